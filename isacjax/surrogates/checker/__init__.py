"""The parts of `check_surrogate`."""

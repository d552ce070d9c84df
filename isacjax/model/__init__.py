"""The problem and its metrics, in JAX alone."""

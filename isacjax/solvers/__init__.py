"""Solvers, and the one `solve` that runs and judges them all."""

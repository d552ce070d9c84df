"""A primal-dual interior-point method in pure JAX."""

from isacjax.solvers.methods.interior_point.solver import InteriorPoint

__all__ = ["InteriorPoint"]

"""A primal-dual interior-point method in pure JAX."""

from isacjax.solvers.interior_point.solver import InteriorPoint

__all__ = ["InteriorPoint"]

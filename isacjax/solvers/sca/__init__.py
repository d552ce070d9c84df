"""Successive convex approximation."""

from isacjax.solvers.sca.solver import SCA

__all__ = ["SCA"]

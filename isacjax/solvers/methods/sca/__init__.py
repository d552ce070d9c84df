"""Successive convex approximation."""

from isacjax.solvers.methods.sca.solver import SCA

__all__ = ["SCA"]

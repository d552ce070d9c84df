"""Successive convex approximation."""

from isacjax.solvers.methods.sca.size import within_size_limit
from isacjax.solvers.methods.sca.solver import SCA

__all__ = ["SCA", "within_size_limit"]

"""The penalty-based alternating optimisation that the paper compares itself with."""

from isacjax.solvers.methods.penalty_ao.solver import PenaltyAO

__all__ = ["PenaltyAO"]

"""The general solver: an augmented Lagrangian, minimised by L-BFGS in well-chosen coordinates."""

from isacjax.solvers.methods.augmented_lagrangian.solver import AugmentedLagrangian

__all__ = ["AugmentedLagrangian"]

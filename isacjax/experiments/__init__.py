"""Monte Carlo sweeps, and the paper's figures."""

from isacjax.experiments.paper import reproduce
from isacjax.experiments.runner import sweep

__all__ = ["reproduce", "sweep"]

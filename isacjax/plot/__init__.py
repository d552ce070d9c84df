"""Pictures of solutions and sweeps. Each draws on the `ax` given, or a new one, and returns it."""

from isacjax.plot.coefficients import amplitudes, phases
from isacjax.plot.pattern import beampattern
from isacjax.plot.solutions import convergence, limits, overview
from isacjax.plot.sweeps import sweep

__all__ = ["amplitudes", "beampattern", "convergence", "limits", "overview", "phases", "sweep"]

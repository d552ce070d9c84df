"""The choice of a method from the problem and its size. The crossovers are measured."""

import math
from typing import ClassVar

from jaxtyping import PRNGKeyArray

from isacjax.model.features import FEATURES, used_extensions
from isacjax.model.goals import radar_beams
from isacjax.model.problem import Problem
from isacjax.solvers.base import Planner, Route, Solver
from isacjax.solvers.methods.augmented_lagrangian import AugmentedLagrangian
from isacjax.solvers.methods.interior_point import InteriorPoint
from isacjax.solvers.methods.sca import SCA

# In antennas × (receivers + beams), which is half the order of a dense Newton system.
_MOST_FOR_NEWTON, _MOST_FOR_SCA = 128, 200
# In receivers × antennas × elements. Past it, SCA takes over ten seconds.
_LARGEST_CASCADE_FOR_SCA = 32_768
# In operations of one gradient. Larger problems have fewer poor optima, and dearer starts.
_SMALL, _LARGE = 30_000, 1_000_000


class Auto(Planner):
    """The best method for this problem and size. `solution.solver` says which one ran.

    It is `InteriorPoint` for the gain on small systems that that solver takes, and otherwise
    `AugmentedLagrangian`. Either gets further starts while the first ones disagree or end
    infeasible. Both are pure JAX, so it works under jit, vmap and grad.
    """

    traceable: ClassVar[bool] = True
    extensions: ClassVar[frozenset[str]] = FEATURES

    def route(self, problem: Problem, key: PRNGKeyArray | None) -> Route:
        method = _method(problem)
        return Route(problem, method, f"Auto({type(method).__name__})")


def default_solver(problem: Problem, stepping: bool = False, traced: bool = False) -> Solver:
    """What `solve` takes when no solver is named: `SCA` for the paper's problem at its sizes.

    Args:
        problem: One problem.
        stepping: Whether a time limit or a report of progress is wanted, which only SCA gives.
        traced: Whether the solve is under jit, vmap or grad.
    """
    channels = problem.channels
    cascade = (channels.users + channels.targets) * channels.antennas * channels.elements
    quick = _order(problem) <= _MOST_FOR_SCA and cascade <= _LARGEST_CASCADE_FOR_SCA
    return SCA() if stepping or (quick and not traced and not used_extensions(problem)) else Auto()


def _method(problem: Problem) -> Solver:
    for_newton = InteriorPoint.extensions - {"objective"}
    if _order(problem) <= _MOST_FOR_NEWTON and not used_extensions(problem, for_newton):
        return InteriorPoint(4, most_starts=32)
    channels = problem.channels
    rows = (
        channels.users * (channels.user_antennas or 1) + channels.targets + channels.eavesdroppers
    )
    turning = math.prod(problem.reflection_shape) * problem.reflection_shape[-1] ** (
        not problem.surface.diagonal
    )
    work = (channels.subcarriers or 1) * rows * channels.antennas * (channels.elements + rows)
    starts, most = (
        (6, 24) if work + turning < _SMALL else (4, 8) if work + turning < _LARGE else (2, 3)
    )
    return AugmentedLagrangian(starts, most_starts=most)


def _order(problem: Problem) -> int:
    channels = problem.channels
    receivers = channels.users + channels.targets + channels.eavesdroppers
    return channels.antennas * (receivers + channels.users + radar_beams(problem))

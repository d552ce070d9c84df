"""The choice of a method from the problem and its size. The crossovers are measured."""

import math
from typing import ClassVar

from jaxtyping import PRNGKeyArray

from isacjax.model.features import FEATURES, used_extensions
from isacjax.model.goals import radar_beams
from isacjax.model.problem import Problem
from isacjax.numerics.memory import MOST_MEMORY, sizes_of
from isacjax.solvers.base import Planner, Route, Solver
from isacjax.solvers.methods.augmented_lagrangian import AugmentedLagrangian
from isacjax.solvers.methods.interior_point import InteriorPoint
from isacjax.solvers.methods.interior_point.solver import solve_memory
from isacjax.solvers.methods.sca import SCA
from isacjax.solvers.methods.sca.size import step_memory

# In antennas × (receivers + beams), which is half the order of a dense Newton system.
_MOST_FOR_NEWTON, _MOST_FOR_RESCUE, _MOST_FOR_SCA = 128, 200, 200
# In receivers × antennas × elements. Past it, SCA takes over ten seconds.
_LARGEST_CASCADE_FOR_SCA = 32_768
_NEWTON_STARTS = 32
# The least and most starts, up to so many operations in a gradient.
_STARTS = {100_000: (6, 24), 1_000_000: (4, 8), math.inf: (2, 3)}


class Auto(Planner):
    """The best method for this problem and size. `solution.solver` says which one ran.

    It is `InteriorPoint` for the gain on small systems that that solver takes, and otherwise
    `AugmentedLagrangian`. Either gets further starts while the first ones disagree or end
    infeasible. Both are pure JAX, so it works under jit, vmap and grad. Outside those, a small
    system on which `AugmentedLagrangian` finds nothing feasible goes to `InteriorPoint` too, whose
    Newton steps can find the deep nulls that a strict limit on leakage may need.
    """

    traceable: ClassVar[bool] = True
    extensions: ClassVar[frozenset[str]] = FEATURES

    def route(self, problem: Problem, key: PRNGKeyArray | None) -> Route:
        order, taken = _order(problem), not used_extensions(problem, InteriorPoint.extensions)
        taken = taken and solve_memory(problem, _NEWTON_STARTS, gradient=True) <= MOST_MEMORY
        newton = Route(problem, InteriorPoint(4, most_starts=_NEWTON_STARTS), "Auto(InteriorPoint)")
        if taken and order <= _MOST_FOR_NEWTON and problem.objective is None:
            return newton
        rescue = newton if taken and order <= _MOST_FOR_RESCUE else None
        return Route(problem, _general(problem), "Auto(AugmentedLagrangian)", fallback=rescue)


def default_solver(
    problem: Problem, stepping: bool = False, traced: bool = False, max_steps: int | None = None
) -> Solver:
    """What `solve` takes when no solver is named: `SCA` for the paper's problem at its sizes.

    Args:
        problem: One problem.
        stepping: Whether a time limit or a report of progress is wanted, which only SCA gives.
        traced: Whether the solve is under jit, vmap or grad.
        max_steps: As given. Cut short, SCA has a feasible design where Newton steps have none.
    """
    channels, order = problem.channels, _order(problem)
    cascade = (channels.users + channels.targets) * channels.antennas * channels.elements
    suits = order <= _MOST_FOR_SCA and cascade <= _LARGEST_CASCADE_FOR_SCA
    if max_steps is not None and order <= _MOST_FOR_NEWTON:
        suits = step_memory("balanced", **sizes_of(channels)) <= MOST_MEMORY
    return SCA() if stepping or (suits and not traced and not used_extensions(problem)) else Auto()


def _general(problem: Problem) -> AugmentedLagrangian:
    channels, shape = problem.channels, problem.reflection_shape
    rows = (
        channels.users * (channels.user_antennas or 1) + channels.targets + channels.eavesdroppers
    )
    work = (channels.subcarriers or 1) * rows * channels.antennas * (channels.elements + rows)
    if not problem.surface.diagonal:
        work += math.prod(shape) * shape[-1]
    starts, most = next(starts for limit, starts in _STARTS.items() if work < limit)
    return AugmentedLagrangian(starts, most_starts=most)


def _order(problem: Problem) -> int:
    channels = problem.channels
    receivers = channels.users + channels.targets + channels.eavesdroppers
    return channels.antennas * (receivers + channels.users + radar_beams(problem))

"""The solver's settings, and the border where precision changes and autodiff is taken over."""

import functools
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jaxtyping import PRNGKeyArray

from isacjax.model.design import Design
from isacjax.model.features import FEATURES
from isacjax.model.metrics import violation
from isacjax.model.problem import Problem
from isacjax.numerics.precision import feasibility_tolerance, in_float64, with_precision
from isacjax.numerics.validation import real, require, whole_number
from isacjax.solvers.base import MOST_STARTS, Outcome, Request, Solver
from isacjax.solvers.methods.augmented_lagrangian.multistart import Settings, optimise
from isacjax.solvers.methods.augmented_lagrangian.results import design_of, outcome_of
from isacjax.solvers.methods.augmented_lagrangian.rounds import Candidate
from isacjax.solvers.methods.augmented_lagrangian.sensitivity import pull_back

# By subcarriers × antennas × streams: in a large problem, the last digits take most of the time.
_TOLERANCES = {128: 1e-6, 512: 1e-5, math.inf: 1e-4}


class AugmentedLagrangian(Solver):
    """The general solver: any links, surface, objective and limits, under jit, vmap and grad.

    It needs only values and gradients of the model, so time and memory grow in proportion to the
    channels. A step is one round of up to 20 gradients, and `max_steps`, 400 by default, is for
    each start. With `phase_bits`, a step is one setting of the surface.

    `solution.gain`, `solution.objective` and `solution.design` have reverse-mode derivatives in
    every array of the problem. They are estimates if the solve is feasible but unfinished, and
    zero if it is infeasible. Beams are rotated as `InteriorPoint` rotates them.

    Args:
        starts: How many starts to run. The best feasible design is kept. `init` is the first.
        most_starts: Run further starts, up to this many in all, until several agree on the best
            design. By default there are none.
        tolerance: The share of the objective that a step must gain for the solve to go on. It is
            1e-6 by default, 1e-5 from 128 subcarriers × antennas × streams, and 1e-4 from 512.
    """

    starts: int = eqx.field(static=True)
    most_starts: int | None = eqx.field(static=True)
    tolerance: float | None = eqx.field(static=True)

    default_max_steps: ClassVar[int] = 400
    traceable: ClassVar[bool] = True
    extensions: ClassVar[frozenset[str]] = FEATURES
    holds_surface: ClassVar[bool] = False

    def __init__(
        self, starts: int = 4, *, most_starts: int | None = None, tolerance: float | None = None
    ) -> None:
        self.starts = whole_number("starts", starts, 1, MOST_STARTS)
        if most_starts is not None:
            most_starts = whole_number("most_starts", most_starts, self.starts, MOST_STARTS)
        self.most_starts = most_starts
        if tolerance is not None:
            value = real("tolerance", tolerance)
            within = lambda x: (x.size == 1) & (x >= 1e-9) & (x <= 1e-2)  # noqa: E731
            require("tolerance", value, within, "one number from 1e-9 to 0.01")
            tolerance = float(value.item())
        self.tolerance = tolerance

    def run(self, problem: Problem, request: Request) -> Outcome:
        size = math.prod(problem.beam_shape[:-1]) * problem.channels.users * problem.streams
        tolerance = self.tolerance or next(t for limit, t in _TOLERANCES.items() if size < limit)
        most = self.most_starts or self.starts
        settings = Settings(self.starts, most, tolerance, self.holds_surface)
        return _solve(settings, request.max_steps, problem, request.init, request.key)


class BeamsAlone(AugmentedLagrangian):
    """For the baselines: the reflection of `init` stays as it is."""

    holds_surface: ClassVar[bool] = True


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _solve(
    settings: Settings, steps: int, problem: Problem, init: Design | None, key: PRNGKeyArray | None
) -> Outcome:
    return _run(settings, steps, problem, init, key)[0]


def _run(
    settings: Settings, steps: int, problem: Problem, init: Design | None, key: PRNGKeyArray | None
) -> tuple[Outcome, tuple[Problem, Candidate]]:
    dtype = problem.power.dtype

    @in_float64
    def run(problem: Problem, init: Design | None, key: PRNGKeyArray | None) -> Any:
        found = optimise(problem, Request(init, steps, key), settings)
        return with_precision(outcome_of(problem, found), dtype), found.best

    outcome, best = run(problem, init, key)
    return outcome, (problem, best)


def _forward(settings: Settings, steps: int, *arguments: Any) -> Any:
    return _run(settings, steps, *custom_vjp_primal_tree_values(arguments))


def _backward(_settings: Settings, _steps: int, saved: Any, cotangent: Any) -> Any:
    dtype = saved[0].power.dtype

    @in_float64
    def run(problem: Problem, best: Candidate, *cotangents: Any) -> Any:
        gradient = pull_back(problem, best, *cotangents)
        design = design_of(problem, best.visit.point, best.visit.effective)
        trusted = violation(problem, design) <= feasibility_tolerance(dtype)
        return with_precision(jax.tree.map(lambda g: jnp.where(trusted, g, 0), gradient), dtype)

    wanted = cotangent.design, cotangent.gain_tangent, cotangent.objective_tangent
    return run(*saved, *map(_unless_unused, wanted)), None, None


def _unless_unused(cotangent: Any) -> Any:
    """None for a result that nobody differentiates, which spares compiling its derivative."""
    if all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(cotangent)):
        return None
    return jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape, leaf.dtype) if isinstance(leaf, SymbolicZero) else leaf,
        cotangent,
    )


_solve.defvjp(_forward, _backward, symbolic_zeros=True)

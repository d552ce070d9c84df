"""The solver's settings, and the border where precision changes and autodiff is taken over."""

import dataclasses
import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from isacjax.model.design import Design
from isacjax.model.features import LINK_FEATURES
from isacjax.model.metrics import has_valid_data
from isacjax.model.problem import Problem
from isacjax.numerics.memory import require_memory, sizes_of
from isacjax.numerics.precision import in_float64, with_precision
from isacjax.numerics.validation import whole_number
from isacjax.solvers.base import MOST_STARTS, Outcome, Request, Solver
from isacjax.solvers.methods.interior_point.formulation import Frame, beam_count
from isacjax.solvers.methods.interior_point.iteration import FEASIBLE, Candidate
from isacjax.solvers.methods.interior_point.multistart import Starts, optimise
from isacjax.solvers.methods.interior_point.sensitivity import Results, pull_back


class InteriorPoint(Solver):
    """A primal-dual interior-point method in pure JAX, for jit, vmap and grad.

    A step costs O(N). It compiles once for each shape. It takes any links on a passive surface or
    none, for users with one antenna on one subcarrier, with every limit of `Problem`. An objective
    or constraint may not read the reflection itself, or need the whole power to be spent.

    Its iterates become feasible only near the end, so `max_steps`, which is for each start and
    is 300 by default, is a safeguard and not a way to get a quick design.

    `solution.gain`, `solution.objective` and `solution.design` have reverse-mode derivatives in
    every array of the problem, by implicit differentiation. They are zero if the solve is
    infeasible. If it is feasible but did not converge, they are estimates that take its design
    for an optimum. Beams are rotated so that each h_k·x_k, and the first
    target's amplitude from the first radar beam, are real and positive.

    Args:
        starts: How many starts to run. The best feasible design is kept. `init` is the first.
        most_starts: Run further starts, up to this many in all, for as long as fewer than two
            are feasible or the best two differ by over 1%. By default there are none.
    """

    starts: int = eqx.field(static=True)
    most_starts: int | None = eqx.field(static=True)

    default_max_steps: ClassVar[int] = 300
    traceable: ClassVar[bool] = True
    extensions: ClassVar[frozenset[str]] = LINK_FEATURES | {
        *("objective", "constraints", "least value"),
        *("phase_bits", "user_error", "antenna_power"),
    }

    def __init__(self, starts: int = 4, *, most_starts: int | None = None) -> None:
        self.starts = whole_number("starts", starts, 1, MOST_STARTS)
        if most_starts is not None:
            most_starts = whole_number("most_starts", most_starts, self.starts, MOST_STARTS)
        self.most_starts = most_starts

    def run(self, problem: Problem, request: Request) -> Outcome:
        starts = Starts(self.starts, self.most_starts or self.starts)
        _check_size(problem, starts, gradient=False)
        return _solve(starts, request.max_steps, problem, request.init, request.key)


def _check_size(problem: Problem, starts: Starts, gradient: bool) -> None:
    needed = solve_memory(problem, starts.most, gradient)
    require_memory("InteriorPoint" + "'s gradient" * gradient, needed, **sizes_of(problem.channels))


def solve_memory(problem: Problem, starts: int, gradient: bool = False) -> float:
    """Bytes at the peak, for a dense Newton system. The factors are measured."""
    channels, beams = problem.channels, beam_count(problem)
    antennas, users, targets, elements, *_ = sizes_of(channels).values()
    rows = users + targets + channels.eavesdroppers
    limits = 1 + targets + users * (1 + (channels.eavesdroppers or targets))
    limits += 0 if problem.antenna_power is None else antennas
    unknowns = 2 * antennas * (rows + beams)
    numbers = unknowns * (2.5 * unknowns + 3 * limits) + 10 * (rows * antennas + 3) * elements
    # The system that is factorised. Its constant parts are copied while it is compiled.
    numbers += 6 * (min(2 * antennas * rows, elements) + 2 * antennas * beams) ** 2
    numbers += 6 * starts * (targets + antennas * beams)
    if gradient:
        numbers += 4 * (unknowns + 2 * antennas * rows + limits) ** 2
        numbers += 8 * unknowns * beams * (antennas * rows + limits)
    if any(
        part is not None for part in (problem.objective, problem.constraints, problem.user_error)
    ):
        numbers += unknowns * (4 * unknowns + 11 * rows * beams)  # Hessians by autodiff.
    return 8 * numbers


def _forward(
    starts: Starts, max_steps: int, problem: Problem, init: Design | None, key: PRNGKeyArray | None
) -> tuple[Outcome, Any]:
    dtype = problem.power.dtype

    @in_float64
    def run(problem: Problem, init: Design | None, key: PRNGKeyArray | None) -> tuple[Outcome, Any]:
        outcome, frame, best = optimise(problem, Request(init, max_steps, key), starts)
        zero = jnp.zeros(())
        outcome = dataclasses.replace(outcome, gain_tangent=zero, objective_tangent=zero)
        trusted = (best.violation <= FEASIBLE) & has_valid_data(problem)
        return with_precision(outcome, dtype), (frame, best, trusted)

    outcome, solved = run(problem, init, key)
    return outcome, (problem, *solved)


def _backward(
    starts: Starts, _max_steps: int, saved: Any, cotangent: Any
) -> tuple[Any, None, None]:
    _check_size(saved[0], starts, gradient=True)
    dtype = saved[0].power.dtype

    @in_float64
    def run(
        problem: Problem, frame: Frame, best: Candidate, trusted: Array, results: Results
    ) -> Any:
        gradient = pull_back(problem, frame, best, results)
        return with_precision(jax.tree.map(lambda g: jnp.where(trusted, g, 0), gradient), dtype)

    results = Results(cotangent.design, cotangent.gain_tangent, cotangent.objective_tangent)
    return run(*saved, results), None, None


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _solve(
    starts: Starts, max_steps: int, problem: Problem, init: Design | None, key: PRNGKeyArray | None
) -> Outcome:
    return _forward(starts, max_steps, problem, init, key)[0]


_solve.defvjp(_forward, _backward)

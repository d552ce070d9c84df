"""The solver's settings, and the border where precision changes and autodiff is taken over."""

import dataclasses
import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from isacjax.model.design import Design
from isacjax.model.metrics import has_valid_data
from isacjax.model.problem import Problem
from isacjax.numerics.memory import require_memory, sizes_of
from isacjax.numerics.precision import in_float64, with_precision
from isacjax.numerics.validation import whole_number
from isacjax.solvers.base import Outcome, Request, Solver
from isacjax.solvers.methods.interior_point.formulation import Frame, beam_count
from isacjax.solvers.methods.interior_point.iteration import Point
from isacjax.solvers.methods.interior_point.multistart import optimise
from isacjax.solvers.methods.interior_point.sensitivity import Results, pull_back

MOST_STARTS = 4096


class InteriorPoint(Solver):
    """A primal-dual interior-point method in pure JAX, for jit, vmap and grad.

    A step costs O(N). It compiles once for each shape, and honours every keyword of `Problem`.
    Its iterates become feasible only near the end, so `max_steps`, which is for each start and
    is 300 by default, is a safeguard and not a way to get a quick design.

    `solution.gain`, `solution.objective` and `solution.design` have reverse-mode derivatives in
    every array of the problem, by implicit differentiation. They are zero if the solve is
    infeasible or did not converge. Beams are rotated so that each h_k·x_k, and the first
    target's amplitude from the first radar beam, are real and positive.

    Args:
        starts: How many starts to run. The best feasible design is kept. `init` is the first.
    """

    starts: int = eqx.field(static=True)

    default_max_steps: ClassVar[int] = 300
    traceable: ClassVar[bool] = True
    extensions: ClassVar[frozenset[str]] = frozenset(
        {"objective", "constraints", "phase_bits", "user_error"}
    )

    def __init__(self, starts: int = 4) -> None:
        self.starts = whole_number("starts", starts, 1, MOST_STARTS)

    def run(self, problem: Problem, request: Request) -> Outcome:
        _check_size(problem, self.starts, gradient=False)
        return _solve(self.starts, request.max_steps, problem, request.init, request.key)


def _check_size(problem: Problem, starts: int, gradient: bool) -> None:
    """The Newton system is dense. The factors are measured, from XLA's plan of its buffers."""
    sizes = sizes_of(problem.channels)
    antennas, users, targets, elements = sizes.values()
    rows, beams, limits = users + targets, beam_count(problem), (users + 1) * (targets + 1)
    unknowns = 2 * antennas * (rows + beams)
    numbers = unknowns * (2.5 * unknowns + 3 * limits) + 10 * (rows * antennas + 3) * elements
    numbers += 6 * starts * (targets + antennas * beams)
    if gradient:
        numbers += 4 * (unknowns + 2 * antennas * rows + limits) ** 2
        numbers += 8 * unknowns * beams * (antennas * rows + limits)
    if any(
        part is not None for part in (problem.objective, problem.constraints, problem.user_error)
    ):
        numbers += unknowns * (4 * unknowns + 11 * rows * beams)  # Hessians by autodiff.
    require_memory("InteriorPoint" + "'s gradient" * gradient, 8 * numbers, **sizes)


def _forward(
    starts: int, max_steps: int, problem: Problem, init: Design | None, key: PRNGKeyArray | None
) -> tuple[Outcome, Any]:
    dtype = problem.power.dtype

    @in_float64
    def run(problem: Problem, init: Design | None, key: PRNGKeyArray | None) -> tuple[Outcome, Any]:
        outcome, frame, best = optimise(problem, Request(init, max_steps, key), starts)
        zero = jnp.zeros(())
        outcome = dataclasses.replace(outcome, gain_tangent=zero, objective_tangent=zero)
        trusted = best.converged & has_valid_data(problem)
        return with_precision(outcome, dtype), (frame, best.point, trusted)

    outcome, solved = run(problem, init, key)
    return outcome, (problem, *solved)


def _backward(starts: int, _max_steps: int, saved: Any, cotangent: Any) -> tuple[Any, None, None]:
    _check_size(saved[0], starts, gradient=True)
    dtype = saved[0].power.dtype

    @in_float64
    def run(problem: Problem, frame: Frame, point: Point, trusted: Array, results: Results) -> Any:
        gradient = pull_back(problem, frame, point, results)
        return with_precision(jax.tree.map(lambda g: jnp.where(trusted, g, 0), gradient), dtype)

    results = Results(cotangent.design, cotangent.gain_tangent, cotangent.objective_tangent)
    return run(*saved, results), None, None


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _solve(
    starts: int, max_steps: int, problem: Problem, init: Design | None, key: PRNGKeyArray | None
) -> Outcome:
    return _forward(starts, max_steps, problem, init, key)[0]


_solve.defvjp(_forward, _backward)

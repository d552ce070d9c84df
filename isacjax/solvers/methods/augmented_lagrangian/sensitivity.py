"""Reverse-mode derivatives of a solution, with no matrix formed.

The optimal value's is that of the Lagrangian at fixed prices. The design's comes from the
optimality conditions, in which a stiff penalty stands for the limits that bind.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from isacjax.model.design import Design
from isacjax.model.metrics import least_gain
from isacjax.model.problem import Problem
from isacjax.numerics.choice import choose
from isacjax.solvers.methods.augmented_lagrangian.chart import move
from isacjax.solvers.methods.augmented_lagrangian.lagrangian import (
    assess,
    chart_around,
    flat,
    in_units,
    merit,
)
from isacjax.solvers.methods.augmented_lagrangian.results import design_of, priced, worth_of_goal
from isacjax.solvers.methods.augmented_lagrangian.rounds import (
    Candidate,
    Start,
    blank_run,
    descend,
    resumed,
)

_POLISH_TOLERANCE, _POLISH_STEPS = 1e-9, 200
_STIFF = 1e5
# Directions in which the solution is arbitrary have no curvature, and this stands in for it. Short
# of convergence, only the directions that are firmly curved can be trusted.
_RIDGE, _ROUGH_RIDGE = 1e-6, 1e-2
_ACCURACY, _MOST_PRODUCTS = 1e-6, 5000


def pull_back(problem: Problem, best: Candidate, design: Any, gain: Any, objective: Any) -> Any:
    """The problem's cotangent, from those of the results. A cotangent that is None is zero."""
    channels = problem.channels
    if problem.objective is None and gain is not None:
        objective, gain = gain + (0 if objective is None else objective), None
    movable = None
    if channels.elements:
        shape = problem.surface.step_shape(channels.elements)
        movable = jnp.full(shape, float(problem.phase_bits is None))
    if design is not None or gain is not None:
        best = _polished(problem, best, movable)
    visit = best.visit
    chart = chart_around(problem, visit, 1.0, movable)
    probes, here = jax.tree.map(jnp.zeros_like, visit.slopes), jnp.zeros(chart.size)
    data, rest = eqx.partition(problem, eqx.is_inexact_array)

    def optimum(data: Problem) -> Float[Array, ""]:
        values = assess(eqx.combine(data, rest), chart, here, probes)[2]
        return objective * worth_of_goal(problem, visit) * priced(visit, values)

    def results(data: Problem, step: Array) -> Any:
        """The inner product of the cotangents with what the design itself decides."""
        changed = eqx.combine(data, rest)
        found: Design = design_of(changed, *move(changed, chart, step, probes))
        pairs = [] if design is None else zip(*map(jax.tree.leaves, (found, design)), strict=True)
        total = sum((value * weight).real.sum() for value, weight in pairs)
        return total + (0 if gain is None else gain * least_gain(changed, found))

    solved = in_units(visit.standing, visit.units)
    binding = jnp.where(visit.prices.margins > 0, flat(solved.margins), 0)
    tied = jnp.where(visit.prices.shares > 1e-7, solved.goals - solved.goals.min(), 0)

    def stiffened(data: Problem, step: Array) -> Float[Array, ""]:
        values = in_units(assess(eqx.combine(data, rest), chart, step, probes)[2], visit.units)
        return merit(values._replace(goals=values.goals - tied), visit.prices, _STIFF, binding)[0]

    parts: list[Callable[[Problem], Array]] = [] if objective is None else [optimum]
    if design is not None or gain is not None:
        curve = jax.linearize(lambda step: jax.grad(stiffened, 1)(data, step), here)[1]
        ridge = jnp.where(best.converged, _RIDGE, _ROUGH_RIDGE)
        response = _solve(curve, jax.grad(results, 1)(data, here), ridge)
        parts.append(lambda data: results(data, here))
        parts.append(lambda data: -jax.jvp(lambda u: stiffened(data, u), (here,), (response,))[1])
    return jax.grad(lambda data: sum((part(data) for part in parts), jnp.zeros(())))(data)


def _polished(problem: Problem, best: Candidate, movable: Array | None) -> Candidate:
    """A design is only as exact as the root of the tolerance, and its derivative less so."""
    still = jnp.zeros(problem.channels.users + 1)
    start = resumed(best, Start(best.visit, best.penalty, still, jnp.zeros(()), movable))
    run = blank_run(start, _POLISH_STEPS)
    run = run._replace(steps=jnp.where(best.converged, run.steps, _POLISH_STEPS))
    found = descend(problem, start, _POLISH_TOLERANCE, run).best
    return choose(best.converged & found.feasible, found._replace(converged=best.converged), best)


class _Descent(NamedTuple):
    solution: Float[Array, " n"]
    residual: Float[Array, " n"]
    direction: Float[Array, " n"]
    ridge: Float[Array, ""]
    products: Int[Array, ""]


def _solve(curve: Callable[[Array], Array], right: Float[Array, " n"], ridge: Array) -> Array:
    """Conjugate gradients on curve + ridge, begun anew with more ridge if that is not convex."""

    def going(state: _Descent) -> Array:
        rough = state.residual @ state.residual > _ACCURACY**2 * (right @ right)
        return rough & (state.products < _MOST_PRODUCTS)

    def step(state: _Descent) -> _Descent:
        solution, residual, direction, ridge, products = state
        pushed = curve(direction) + ridge * direction
        size, curvature = residual @ residual, direction @ pushed
        solution, residual = (
            solution + size / curvature * direction,
            residual - size / curvature * pushed,
        )
        onward = solution, residual, residual + residual @ residual / size * direction, ridge
        convex = curvature > ridge / 2 * (direction @ direction)
        return _Descent(*choose(convex, onward, (0 * right, right, right, 4 * ridge)), products + 1)

    first = _Descent(0 * right, right, right, ridge, jnp.int32(0))
    return jax.lax.while_loop(going, step, first).solution

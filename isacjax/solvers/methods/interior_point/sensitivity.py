"""Reverse-mode derivatives of a solution, by implicit differentiation of its KKT conditions."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from isacjax.model.design import Design
from isacjax.model.metrics import least_gain
from isacjax.model.problem import Problem
from isacjax.numerics.choice import choose
from isacjax.solvers.methods.interior_point.convention import conventional_beams
from isacjax.solvers.methods.interior_point.formulation import (
    Frame,
    formulate,
    objective_unit,
    with_power_share,
)
from isacjax.solvers.methods.interior_point.iteration import Candidate, Point
from isacjax.solvers.methods.interior_point.program import Program
from isacjax.solvers.methods.interior_point.surface import Surface, to_reflection, turned
from isacjax.solvers.methods.scaling import Scaled, scale

# Directions in which the solution is arbitrary have no curvature. This stands in for it.
_RIDGE = 1e-10
_FITS = 4


class Results(NamedTuple):
    """The differentiable results of a solve, or their cotangents."""

    design: Design
    gain: Float[Array, ""]
    objective: Float[Array, ""]


class _Parts(NamedTuple):
    scaled: Scaled
    program: Program
    surface: Surface


class _Unknowns(NamedTuple):
    turn: Float[Array, " N"]
    x: Float[Array, " X"]
    t: Float[Array, ""]


def pull_back(problem: Problem, frame: Frame, best: Candidate, cotangent: Results) -> Any:
    """The problem's cotangent. The objective's share needs only the envelope theorem."""
    inexact, others = eqx.partition(problem, eqx.is_inexact_array)
    own_objective = problem.objective is not None
    objective_weight = cotangent.objective + (0 if own_objective else cotangent.gain)

    def parts_of(inexact: Problem) -> _Parts:
        problem = eqx.combine(inexact, others)
        scaled = with_power_share(scale(problem), frame.power_share)
        return _Parts(scaled, formulate(problem, scaled, frame), Surface.of(scaled))

    _, program, surface = parts_of(inexact)
    tunable = problem.phase_bits is None
    point = _as_if_optimal(program, surface, best, tunable)

    def results(inexact: Problem, y: _Unknowns) -> Float[Array, ""]:
        """The inner product of the cotangent with what the design itself decides."""
        scaled, program, surface = parts_of(inexact)
        phasors = turned(point.phasors, y.turn)
        beams = conventional_beams(program, surface.channels(phasors), y.x)
        design = scaled.to_design(beams, to_reflection(phasors))
        total = (design.beamformers * cotangent.design.beamformers).real.sum()
        total += (design.reflection * cotangent.design.reflection).real.sum()
        return total + (cotangent.gain * least_gain(inexact, design) if own_objective else 0)

    solved = _Unknowns(jnp.zeros(problem.channels.elements), point.x, point.t)
    on_unknowns = jax.grad(results, 1)(inexact, solved)
    direction, weights = _adjoint(program, surface, point, on_unknowns, tunable)

    def total(inexact: Problem) -> Float[Array, ""]:
        scaled, program, surface = parts_of(inexact)

        def margins(y: _Unknowns) -> Float[Array, " Q"]:
            values = program.values(surface.channels(turned(point.phasors, y.turn)), y.x)
            return values - program.goal_mask(len(values)) * y.t

        q, dq = jax.jvp(margins, (solved,), (direction,))
        optimum = objective_unit(program, scaled) * (point.t + point.multipliers @ q)
        through_solution = point.multipliers @ dq + weights @ q
        return results(inexact, solved) + through_solution + objective_weight * optimum

    return jax.grad(total)(inexact)


def _as_if_optimal(program: Program, surface: Surface, best: Candidate, tunable: bool) -> Point:
    """The point, if unfinished with the multipliers that bring it nearest the KKT conditions.

    Its own may be anything: those of a feasible `init` have not taken a single step.
    """
    phasors, x = best.point.phasors, best.point.x
    c = surface.channels(phasors)
    values = program.values(c, x)
    goal = program.goal_mask(len(values))
    slacks = jnp.maximum(values - goal * best.objective, _RIDGE)
    by_c, by_x = jax.jacrev(program.values, (0, 1))(c, x)
    # Each phase has about 1 / N of the beams' curvature.
    by_phase = tunable * phasors.shape[1] ** 0.5 * surface.jacobian(phasors)
    misfit = by_x @ by_x.T + by_c @ (by_phase @ by_phase.T) @ by_c.T + jnp.diag(slacks**2)
    misfit += _RIDGE * jnp.diag(jnp.diagonal(misfit))

    def fit(_: int, z: Float[Array, " Q"]) -> Float[Array, " Q"]:
        """Least squares with the goals' multipliers adding up to 1, without those that were < 0."""
        kept = z > 0
        z = jnp.linalg.solve(jnp.where(kept & kept[:, None], misfit, np.eye(len(z))), goal * kept)
        z = jnp.maximum(z, 0)
        return z / (goal @ z)

    z = jax.lax.fori_loop(0, jnp.where(best.converged, 0, _FITS), fit, jnp.ones_like(values))
    t = best.objective - z @ slacks
    fitted = best.point._replace(c=c, t=t, slacks=slacks, multipliers=z + _RIDGE**2)
    return choose(best.converged, best.point, fitted)


def _adjoint(
    program: Program, surface: Surface, point: Point, cotangent: _Unknowns, tunable: bool
) -> tuple[_Unknowns, Float[Array, " Q"]]:
    """Solve the KKT system for a cotangent, with the phases eliminated: O(N), as a step is."""
    links, z = len(point.c), point.multipliers
    goal = program.goal_mask(len(z))

    def margins(u: Float[Array, " U"]) -> Float[Array, " Q"]:
        return program.values(u[:links], u[links:-1]) - goal * u[-1]

    u = jnp.concatenate([point.c, point.x, point.t[None]])
    jacobian = jax.jacrev(margins)(u)
    hessian = _RIDGE * np.eye(len(u)) - jax.hessian(lambda u: z @ margins(u))(u)
    stiffness = surface.pull((z @ jacobian)[:links], point.phasors)[1]
    least = _RIDGE / max(len(stiffness), 1)
    give = tunable / jnp.where(jnp.abs(stiffness) < least, least, stiffness)
    by_phase = surface.jacobian(point.phasors)
    select, zeros = jnp.eye(len(u), links), jnp.zeros((links, len(z)))
    system = jnp.block(
        [
            [hessian, select, -jacobian.T],
            [select.T, -(by_phase * give) @ by_phase.T, zeros],
            [-jacobian, zeros.T, -jnp.diag(point.slacks / z)],
        ]
    )
    on_u = jnp.pad(cotangent.x, (links, 1))
    on_link = by_phase @ (give * cotangent.turn)
    solution = jnp.linalg.solve(system, jnp.concatenate([on_u, on_link, jnp.zeros_like(z)]))
    change, link, weights = jnp.split(solution, [len(u), len(u) + links])
    turn = give * (cotangent.turn + link @ by_phase)
    return _Unknowns(turn, change[links:-1], change[-1]), weights

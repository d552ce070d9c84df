"""Run every start, and turn the best into an outcome in physical units. All in float64."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from isacjax.model.problem import Problem
from isacjax.numerics.choice import choose, zeros_like_shapes
from isacjax.numerics.complex_math import unit_phasor
from isacjax.solvers.base import Outcome, Request
from isacjax.solvers.methods.interior_point.convention import conventional_beams
from isacjax.solvers.methods.interior_point.formulation import (
    Frame,
    beam_count,
    formulate,
    objective_unit,
    shadow_prices,
    usable_power_share,
    with_power_share,
)
from isacjax.solvers.methods.interior_point.grid_search import search_grid
from isacjax.solvers.methods.interior_point.iteration import FEASIBLE, Candidate, Run, iterate
from isacjax.solvers.methods.interior_point.program import to_real
from isacjax.solvers.methods.interior_point.starts import (
    Start,
    serves_all,
    start_draws,
    start_for_gain,
    start_for_objective,
    start_sinr,
)
from isacjax.solvers.methods.interior_point.surface import (
    Phasors,
    Surface,
    to_phasors,
    to_reflection,
)
from isacjax.solvers.methods.scaling import Scaled, scale
from isacjax.solvers.solution import History
from isacjax.solvers.status import CODES

_COLD_BARRIER, _CAREFUL_BARRIER, _WARM_BARRIER = 0.03, 2e-3, 1e-4
# An objective that spends less than this share of the power is solved again in a smaller unit.
_THRIFTY, _MOST_PASSES = 1e-3, 5
# Two starts agree if their objectives differ by at most this share.
_AGREEMENT = 0.01
_STRICT = 0.5
_HELD_STEPS = 120


class Starts(NamedTuple):
    """How many starts always run, and how many may while those so far leave doubt."""

    least: int
    most: int


def optimise(
    problem: Problem, request: Request, starts: Starts
) -> tuple[Outcome, Frame, Candidate]:
    """The outcome, and what its derivative needs."""
    whole = scale(problem)
    if problem.objective is None:
        frame, run = _best_run(problem, whole, usable_power_share(problem), request, starts)
    else:
        frame, run = _best_run_in_fitting_unit(problem, whole, request, starts)

    scaled = with_power_share(whole, frame.power_share)
    program, best = formulate(problem, scaled, frame), run.best
    reflection = to_reflection(best.point.phasors)
    # Within the tolerance, the power could still be a hair over, and the gain over its bound.
    excess = jnp.clip(jnp.linalg.norm(best.point.x), 1, 1 + FEASIBLE)
    beams = conventional_beams(
        program, to_real(scaled.effective(reflection)), best.point.x / excess
    )
    out_of_steps = run.steps >= request.max_steps
    if problem.phase_bits is None:
        out_of_steps &= ~best.converged
    status = jnp.where(best.converged, CODES["converged"], CODES["stalled"])
    gain, violation, objective = run.history.T
    outcome = Outcome(
        design=scaled.to_design(beams, reflection),
        status=jnp.where(out_of_steps, CODES["max_steps"], status).astype(np.int32),
        steps=run.steps,
        history=History(
            gain * scaled.gain_unit, violation, objective * objective_unit(program, scaled)
        ),
        backend="jax",
        shadow_prices=jax.tree.map(
            lambda price: jnp.where(best.converged, price, jnp.nan),
            shadow_prices(program, scaled, best.point),
        ),
    )
    return outcome, frame, best


def _best_run(
    problem: Problem, whole: Scaled, power_share: Float[Array, ""], request: Request, starts: Starts
) -> tuple[Frame, Run]:
    scaled = with_power_share(whole, power_share)
    surface, beams, for_gain = Surface.of(scaled), beam_count(problem), problem.objective is None
    draws = start_draws(scaled, beams, starts.most, request.key)

    def start(index: Int[Array, ""] | int, wary: Bool[Array, ""] | bool) -> Start:
        draw = jax.tree.map(lambda leaf: leaf[index], draws)
        if for_gain:
            return start_for_gain(scaled, draw, wary)
        return start_for_objective(scaled, draw, index == 0)

    reflection, typical = start(0, False)
    frame = Frame(power_share, surface.channels(to_phasors(reflection)), to_real(typical))
    program = formulate(problem, scaled, frame)

    def run_from(index: Int[Array, ""] | int, wary: Bool[Array, ""] | bool) -> Run:
        reflection, x = start(index, wary)
        barrier = jnp.asarray(_COLD_BARRIER if for_gain else _CAREFUL_BARRIER)
        if (init := request.init) is not None:
            given = unit_phasor(init.reflection), scaled.beams_of(init, beams - scaled.users)
            warm = jnp.asarray(index == 0)
            reflection, x = choose(warm, given, (reflection, x))
            barrier = jnp.where(warm, _WARM_BARRIER, barrier)
        if for_gain or starts.most == 1:
            phasors = to_phasors(reflection)
            run = iterate(program, surface, phasors, to_real(x), barrier, request.max_steps)
        else:
            run = _run_with_users_held(
                problem, scaled, frame, (reflection, x), barrier, request.max_steps, index > 0
            )
        if problem.phase_bits is None:
            return run
        return search_grid(
            program,
            surface,
            problem.phase_bits,
            run.best,
            reflection,
            to_real(x),
            request.max_steps,
        )

    if starts.most == 1:
        return frame, run_from(0, False)

    # The count of starts so far, the best run, and the two best feasible objectives.
    Tally = tuple[Int[Array, ""], Run, Float[Array, " 2"]]

    def in_doubt(tally: Tally) -> Bool[Array, ""]:
        index, _, (second, first) = tally
        agreed = jnp.isfinite(second) & (first - second <= _AGREEMENT * jnp.abs(first))
        return (index < starts.least) | ((index < starts.most) & ~agreed)

    def keep_better(tally: Tally) -> Tally:
        index, kept, leaders = tally
        # The surface alone could give a gain of about 1 / T. Far less shows strict limits.
        strict = (index > 0) & (leaders[1] * scaled.targets < _STRICT)
        run = run_from(index, strict | ((index >= starts.least) & (index % 4 >= 2)))
        reached = jnp.where(run.best.violation <= FEASIBLE, run.best.objective, -jnp.inf)
        second, first = jnp.clip(reached, *leaders), jnp.maximum(reached, leaders[1])
        kept = choose((index == 0) | run.best.beats(kept.best), run, kept)
        return index + 1, kept, jnp.stack([second, first])

    # One after another: in lockstep, every start would take as long as the slowest.
    run_from = jax.jit(run_from)
    blank = zeros_like_shapes(jax.eval_shape(run_from, jnp.int32(0), jnp.array(False)))
    nothing = jnp.int32(0), blank, jnp.full(2, -jnp.inf)
    return frame, jax.lax.while_loop(in_doubt, keep_better, nothing)[1]


def _run_with_users_held(
    problem: Problem,
    scaled: Scaled,
    frame: Frame,
    start: Start,
    barrier: Float[Array, ""],
    max_steps: int,
    hold: Bool[Array, ""] | bool,
) -> Run:
    """If `hold`, first a few steps in which each SINR stays above 0 dB, or its value at the start.

    A user whose beam fades early never returns, since the surface then turns to the others.
    """
    (reflection, beams), surface, sinr = start, Surface.of(scaled), start_sinr(scaled, start)
    floor = jnp.clip(sinr, 1e-6, 1)
    hold &= serves_all(sinr) & (floor > scaled.min_sinr).any()
    Stage = tuple[Int[Array, ""], Phasors, Float[Array, " X"], Run]

    def solve_stage(stages_left: Int[Array, ""], phasors: Phasors, x: Float[Array, " X"]) -> Stage:
        held = stages_left > 1
        limits = dataclasses.replace(scaled, min_sinr=jnp.maximum(scaled.min_sinr, held * floor))
        mu = jnp.where(held, _COLD_BARRIER, jnp.where(hold, _WARM_BARRIER, barrier))
        stop = jnp.where(held, _HELD_STEPS, max_steps)
        run = iterate(formulate(problem, limits, frame), surface, phasors, x, mu, max_steps, stop)
        return stages_left - 1, run.best.point.phasors, run.best.point.x, run

    # A loop, so that the iteration is compiled once.
    solve_stage = jax.jit(solve_stage)
    first = jnp.int32(1 + hold), to_phasors(reflection), to_real(beams)
    stage = *first, zeros_like_shapes(jax.eval_shape(solve_stage, *first)[3])
    return jax.lax.while_loop(lambda s: s[0] > 0, lambda s: solve_stage(*s[:3]), stage)[3]


def _best_run_in_fitting_unit(
    problem: Problem, whole: Scaled, request: Request, starts: Starts
) -> tuple[Frame, Run]:
    """Least power may lie many orders below the budget, where tolerances would swamp it."""
    Pass = tuple[Int[Array, ""], Float[Array, ""], tuple[Frame, Run]]
    solve_at = jax.jit(lambda share: _best_run(problem, whole, share, request, starts))

    def unfinished(state: Pass) -> Bool[Array, ""]:
        return (state[0] < _MOST_PASSES) & (state[1] > 0)

    def another(state: Pass) -> Pass:
        count, share, kept = state
        frame, run = solve_at(share)
        # A smaller budget that turns out too small must not replace a feasible design.
        usable = (count == 0) | (run.best.violation <= FEASIBLE)
        usable |= kept[1].best.violation > FEASIBLE
        spent = (run.best.point.x**2).sum()
        smaller = jnp.where(usable & (spent < _THRIFTY), share * jnp.maximum(30 * spent, 1e-6), 0)
        return count + 1, smaller, choose(usable, (frame, run), kept)

    first = usable_power_share(problem)
    blank = zeros_like_shapes(jax.eval_shape(solve_at, first))
    return jax.lax.while_loop(unfinished, another, (jnp.int32(0), first, blank))[2]

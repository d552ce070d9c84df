"""Run the starts, and polish the best. All in float64."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from isacjax.model import goals
from isacjax.model.bound import focused_phases
from isacjax.model.problem import Problem
from isacjax.numerics.choice import choose, zeros_like_shapes
from isacjax.solvers.base import Request
from isacjax.solvers.methods.augmented_lagrangian import starts
from isacjax.solvers.methods.augmented_lagrangian.grid import search_grid
from isacjax.solvers.methods.augmented_lagrangian.lagrangian import unvisited
from isacjax.solvers.methods.augmented_lagrangian.rounds import (
    Run,
    Start,
    blank_run,
    descend,
    resumed,
)

# Starts are compared at this tolerance, and two that end this close found the same optimum.
_ROUGH, _AGREEMENT = 1e-4, 2e-3
# A design to start from keeps this many radar beams at least, so that it loses nothing.
_WARM_RADAR_BEAMS = 16


class Settings(NamedTuple):
    """Those of `AugmentedLagrangian`, filled in. If `held`, init's reflection stays as it is."""

    starts: int
    most_starts: int
    tolerance: float
    held: bool


class _Starts(NamedTuple):
    kept: Run
    tried: Int[Array, ""]
    agreeing: Int[Array, ""]
    polishing: Bool[Array, ""]
    done: Bool[Array, ""]


def optimise(problem: Problem, request: Request, settings: Settings) -> Run:
    """One start after another: in lockstep, each would take as long as the slowest."""
    channels, init = problem.channels, request.init
    radar_beams, warm = goals.radar_beams(problem), init is not None and not settings.held
    if warm:
        radar_beams = max(radar_beams, min(channels.antennas, _WARM_RADAR_BEAMS))
    moves = channels.elements > 0 and not settings.held
    movable = jnp.ones(problem.surface.step_shape(channels.elements)) if moves else None
    given = init.reflection if init is not None and settings.held else None
    focused = focused_phases(channels) if moves else jnp.ones(channels.elements, complex)
    seed = jnp.uint32(0) if request.key is None else jax.random.bits(request.key, (), np.uint32)
    on_grid = moves and problem.phase_bits is not None
    polishes = settings.most_starts > 1 and settings.tolerance < _ROUGH and not on_grid

    def start(index: Int[Array, ""]) -> Start:
        point, leaning = starts.cold(problem, radar_beams, index, seed, focused, given)
        is_warm = warm & (index == 0)
        if init is not None and warm:
            point = choose(is_warm, starts.warm(problem, radar_beams, init), point)
        penalty, jitter = jnp.where(is_warm, 4.0, 1.0), jnp.where(is_warm, 0.01, 0.0)
        return Start(unvisited(problem, point), penalty, ~is_warm * leaning, jitter, movable)

    def another(state: _Starts) -> _Starts:
        kept, polishing = state.kept, state.polishing
        begin = start(state.tried)
        run = blank_run(begin, request.max_steps)
        tolerance: Float[Array, ""] | float = settings.tolerance
        if polishes:
            begin, run = choose(polishing, (resumed(kept.best, begin), kept), (begin, run))
            tolerance = jnp.where(polishing, tolerance, _ROUGH)
        run = (search_grid if on_grid else descend)(problem, begin, tolerance, run)

        lead, count = run.best.lead_over(kept.best), state.tried + 1
        # A tie goes to the earlier start, so that nearby problems get nearby designs.
        wins = (count == 1) | polishing | (lead > _ROUGH)
        kept = choose(wins, run, kept)
        agreeing = jnp.where(lead > _AGREEMENT, 0, state.agreeing) + (lead > -_AGREEMENT)
        confirmed = kept.best.feasible & (2 * agreeing > jnp.minimum(count, 5))
        enough = (count >= settings.most_starts) | ((count >= settings.starts) & confirmed)
        polish = polishes & enough & ~polishing & kept.best.converged
        return _Starts(kept, count, agreeing, polish, polishing | (enough & ~polish))

    zero, no = jnp.int32(0), jnp.array(False)
    blank = zeros_like_shapes(jax.eval_shape(lambda: blank_run(start(zero), request.max_steps)))
    blank = blank._replace(best=blank.best._replace(violation=jnp.array(np.inf, float)))
    return jax.lax.while_loop(lambda s: ~s.done, another, _Starts(blank, zero, zero, no, no)).kept

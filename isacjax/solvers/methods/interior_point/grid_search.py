"""From a continuous design to phases on a grid: round, solve for the beams, change elements."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from isacjax.model.surface import Passive, on_grid
from isacjax.numerics.choice import choose
from isacjax.solvers.methods.interior_point.iteration import Candidate, Run, history_row, iterate
from isacjax.solvers.methods.interior_point.program import Program
from isacjax.solvers.methods.interior_point.surface import Surface, to_phasors, to_reflection

# Common rotations to try before rounding, in steps of the grid.
_ROTATIONS = np.array([0, 1, -1, 2, -2, 3, -3, 4]) / 8
# Failed single changes in a row after which the search ends.
_PATIENCE = 24
_BEAM_STEPS, _BEAM_BARRIER = 60, 1e-3


class _Search(NamedTuple):
    run: Run
    tried: Bool[Array, "2 N"]
    batch: Int[Array, ""]
    failures: Int[Array, ""]
    improved: Bool[Array, ""]
    finished: Bool[Array, ""]


def search_grid(
    program: Program,
    surface: Surface,
    bits: int,
    continuous: Candidate,
    first_reflection: Complex[Array, " N"],
    first_x: Float[Array, " X"],
    max_steps: int,
) -> Run:
    """Each step solves for the beams at one setting of the surface, and keeps it if it is better.

    The first settings are `first_reflection` and rotations of the continuous design, rounded.
    Then elements move to a neighbouring level, in the order of the gain that the link's
    multiplier predicts: many at once while that works, and one at a time in the end.
    """
    spacing = 2 * np.pi / 2**bits
    moves = np.exp(1j * spacing * np.array([[1], [-1]]))
    smooth = to_reflection(continuous.point.phasors)
    # With one bit, both neighbours are the same level.
    untried = np.broadcast_to(np.array([[False], [bits == 1]]), (2, len(smooth)))
    patience = min(_PATIENCE, int((~untried).sum()))

    def best_moves(search: _Search) -> Bool[Array, "2 N"]:
        point = search.run.best.point
        slope, stiffness = surface.pull(point.link, point.phasors)
        predicted = slope * moves.imag + stiffness * (moves.real - 1)
        predicted = jnp.where(search.tried, -jnp.inf, jnp.nan_to_num(predicted))
        up = predicted[0] >= predicted[1]
        promise = predicted.max(0)
        ranked = -jnp.sort(-promise)
        cut = jnp.minimum(ranked[0], jnp.maximum(ranked[search.batch - 1], 0))
        return jnp.stack([up, ~up]) & (promise >= cut)

    def attempt(search: _Search) -> _Search:
        best, step, history = search.run
        rounding = step <= len(_ROTATIONS)
        chosen = best_moves(search)
        moved = to_reflection(best.point.phasors) * jnp.where(chosen, moves, 1).prod(0)
        rotation = jnp.exp(1j * spacing * jnp.asarray(_ROTATIONS)[step - 1])
        reflection, x = choose(
            step == 0,
            (first_reflection, first_x),
            choose(rounding, (rotation * smooth, continuous.point.x), (moved, best.point.x)),
        )
        phasors = to_phasors(on_grid(Passive(), reflection, bits))
        fixed = Surface.fixed_at(surface.channels(phasors))
        found = iterate(program, fixed, phasors[:, :0], x, _BEAM_BARRIER, _BEAM_STEPS).best
        found = found._replace(point=found.point._replace(phasors=phasors))
        won = (step == 0) | found.beats(best)
        best = choose(won, found, best)
        row = history_row(program, best.point.c, best)
        run = Run(best, step + 1, jax.lax.dynamic_update_index_in_dim(history, row, step, 0))

        count = chosen.sum(dtype=np.int32)
        struck = ~rounding & ~won & (search.batch == 1)
        failures = jnp.where(won, 0, search.failures + struck)
        tried = search.tried | (struck & chosen)
        improved = search.improved | (won & (search.tried != untried).any())
        # Changes that failed before a later success get another chance.
        spent = (failures >= patience) | tried.all()
        batch = jnp.clip(jnp.where(won, 2 * count, jnp.minimum(count, search.batch) // 2), 1, None)
        return _Search(
            run,
            tried=jnp.where(spent, untried, tried),
            batch=jnp.where(rounding, search.batch, jnp.minimum(batch, len(smooth))),
            failures=jnp.where(spent, 0, failures),
            improved=improved & ~spent,
            finished=(spent & ~improved) | (~rounding & ~jnp.isfinite(best.violation)),
        )

    no, zero = jnp.array(False), jnp.int32(0)
    run = Run(continuous, zero, jnp.full((max_steps, 3), jnp.nan))
    search = _Search(run, jnp.asarray(untried), jnp.int32(1 + len(smooth) // 16), zero, no, no)
    return jax.lax.while_loop(
        lambda search: (search.run.steps < max_steps) & ~search.finished, attempt, search
    ).run

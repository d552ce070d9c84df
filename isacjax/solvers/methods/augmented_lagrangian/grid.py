"""Phases on a grid: round the continuous design in several ways, then try neighbouring levels."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from isacjax.model.problem import Problem
from isacjax.model.surface import on_grid
from isacjax.numerics.choice import choose
from isacjax.numerics.complex_math import phasor
from isacjax.solvers.methods.augmented_lagrangian.rounds import (
    Candidate,
    Run,
    Start,
    blank_run,
    descend,
    history_row,
    resumed,
)

# The first steps, as a common rotation in steps of the grid and the share of the elements to fix:
# the continuous design, that rounded after each of eight rotations, and then fixed bit by bit from
# the best rotation while the other elements make up for it.
_ROTATIONS = np.array([0, 0, 1, -1, 2, -2, 3, -3, 4, 0, 0, 0, 0]) / 8
_FIXED = np.array([0, 1, 1, 1, 1, 1, 1, 1, 1, 0.4, 0.7, 0.9, 1])
_GRADUAL = 9
# Failed single changes in a row after which the search ends, and the most rounds of a step.
_PATIENCE, _ROUNDS = 16, 50


class _Search(NamedTuple):
    run: Run
    partial: Candidate
    rotation: Float[Array, ""]
    movable: Float[Array, " N"]
    tried: Bool[Array, "2 N"]
    batch: Int[Array, ""]
    failures: Int[Array, ""]


def search_grid(problem: Problem, start: Start, tolerance: Any, run: Run) -> Run:
    """Like `descend`, but each step is a whole descent, with some or all of the elements fixed."""
    surface, bits, elements = problem.surface, problem.phase_bits, problem.channels.elements
    assert bits is not None and start.movable is not None
    spacing, max_steps = 2 * np.pi / 2**bits, len(run.history)
    # With one bit, both neighbours are the same level.
    untried = jnp.broadcast_to(np.array([[False], [bits == 1]]), (2, elements))
    # A design of the user's that is on the grid is only changed element by element.
    given = start.visit.point.reflection
    ready = (start.jitter > 0) & (jnp.abs(on_grid(surface, given, bits) - given) < 1e-6).all()
    skipped = jnp.where(ready | (max_steps == 1), len(_FIXED) - 1, 0)

    def attempt(search: _Search) -> _Search:
        best, step, history = search.run
        stage = step + skipped
        rounding = stage < len(_FIXED)
        turn, share = jnp.asarray([_ROTATIONS, _FIXED]).at[:, stage].get(mode="clip")
        turn = jnp.where(stage == _GRADUAL, search.rotation, turn)
        begin = choose(step == 0, start, resumed(choose(rounding, search.partial, best), start))
        reflection = surface.nearest(begin.visit.point.reflection * phasor(spacing * turn))
        rounded = on_grid(surface, reflection, bits)
        movable = 1.0 * (_ranks(jnp.abs(rounded - reflection) + search.movable) >= share * elements)

        neighbours = jax.vmap(surface.nearest)(rounded * phasor(spacing * np.array([[1], [-1]])))
        promise = -((neighbours - rounded) * best.visit.slopes.reflection).real
        promise = jnp.where(search.tried, -np.inf, jnp.nan_to_num(promise))
        up, ranks = promise[0] >= promise[1], _ranks(-promise.max(0))
        changed = ~rounding & ((ranks == 0) | ((ranks < search.batch) & (promise.max(0) > 0)))
        reflection = jnp.where(movable > 0, reflection, rounded)
        reflection = jnp.where(changed, jnp.where(up, neighbours[0], neighbours[1]), reflection)

        # The chart's anchor keeps the old channels, so the beams follow the change.
        visit = begin.visit._replace(point=begin.visit.point._replace(reflection=reflection))
        begin = begin._replace(visit=visit, movable=movable * start.movable)
        found = descend(
            problem, begin, jnp.maximum(tolerance, 1e-5), blank_run(begin, _ROUNDS)
        ).best
        won = (share == 1) & ((found.lead_over(best) > 1e-5) | (step <= (skipped == 0)))
        best = choose(won, found, best)

        struck = ~rounding & ~won & (search.batch == 1)
        count = changed.sum(dtype=np.int32)
        batch = jnp.clip(jnp.where(won, 2 * count, count // 2), 1, elements)
        row = history_row(problem, choose(share < 1, found, best))
        return _Search(
            Run(best, step + 1, history.at[step].set(row)),
            partial=choose(share < 1, found, search.partial),
            rotation=jnp.where(won, turn, search.rotation),
            movable=jnp.where(share < 1, movable, search.movable),
            tried=jnp.where(won, untried, search.tried | (struck & changed & jnp.stack([up, ~up]))),
            batch=jnp.where(rounding, search.batch, batch),
            failures=jnp.where(won, 0, search.failures + struck),
        )

    def searching(search: _Search) -> Bool[Array, ""]:
        hopeful = (search.failures < _PATIENCE) & ~search.tried.all()
        return hopeful & (search.run.steps < max_steps)

    batch, zero = jnp.int32(1 + elements // 32), jnp.int32(0)
    search = _Search(run, run.best, jnp.zeros(()), jnp.ones(elements), untried, batch, zero)
    best, steps, history = jax.lax.while_loop(searching, attempt, search).run
    return Run(best._replace(converged=best.converged & (steps < max_steps)), steps, history)


def _ranks(values: Float[Array, " N"]) -> Int[Array, " N"]:
    return jnp.argsort(jnp.argsort(values))

"""Phases on a grid: fix the elements a few at a time, and then try their neighbouring levels."""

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

# The share of the elements that is fixed in each of the first steps.
_FIXED = np.array([0, 0.2, 0.5, 0.75, 0.9, 1])
# Failed single changes in a row after which the search ends, and the most rounds of a step.
_PATIENCE, _ROUNDS = 16, 30


class _Search(NamedTuple):
    run: Run
    movable: Float[Array, " N"]
    tried: Bool[Array, "2 N"]
    batch: Int[Array, ""]
    failures: Int[Array, ""]


def search_grid(problem: Problem, start: Start, tolerance: Any, run: Run) -> Run:
    """Like `descend`, but each step is a whole descent, with more elements fixed or others changed.

    A start that is on the grid already is the first candidate.
    """
    surface, bits, elements = problem.surface, problem.phase_bits, problem.channels.elements
    assert bits is not None
    turns, max_steps = phasor(2 * np.pi / 2**bits * np.array([[1.0], [-1.0]])), len(run.history)
    # With one bit, both neighbours are the same level.
    untried = jnp.broadcast_to(np.array([[False], [bits == 1]]), (2, elements))

    def is_on_grid(candidate: Candidate) -> Bool[Array, ""]:
        reflection = candidate.visit.point.reflection
        return (jnp.abs(on_grid(surface, reflection, bits) - reflection) < 1e-9).all()

    first = run.best._replace(visit=start.visit)
    # Such a start has nothing to fix, and keeps its own phases unless a change is better.
    skipped = jnp.where(is_on_grid(first) & (start.jitter > 0), len(_FIXED) - 1, 0)

    def attempt(search: _Search) -> _Search:
        best, step, history = search.run
        stage = step + skipped
        fixing = (stage < len(_FIXED)) | (step == 0)
        begin = choose(step == 0, start, resumed(best, start))
        reflection = begin.visit.point.reflection

        rounded = on_grid(surface, reflection, bits)
        share = jnp.where(step >= max_steps - 1, 1, jnp.asarray(_FIXED).at[stage].get(mode="clip"))
        distance = jnp.abs(rounded - reflection) + search.movable
        movable = 1.0 * (_ranks(distance) >= share * elements)

        neighbours = jax.vmap(surface.nearest)(reflection * turns)
        promise = -((neighbours - reflection) * best.visit.slopes.reflection).real
        promise = jnp.where(search.tried, -np.inf, jnp.nan_to_num(promise))
        up, ranks = promise[0] >= promise[1], _ranks(-promise.max(0))
        changed = (ranks == 0) | ((ranks < search.batch) & (promise.max(0) > 0))
        changed &= ~fixing & (promise.max(0) > -np.inf)
        reflection = jnp.where(movable > 0, reflection, rounded)
        reflection = jnp.where(changed, jnp.where(up, *neighbours), reflection)

        # The chart's anchor keeps the old channels, so the beams follow the change.
        visit = begin.visit._replace(point=begin.visit.point._replace(reflection=reflection))
        begin = begin._replace(visit=visit, movable=movable)
        found = descend(problem, begin, tolerance, blank_run(begin, _ROUNDS)).best
        won = fixing | (found.lead_over(best) > tolerance)
        best = choose(won, found, best)

        struck = ~won & (search.batch == 1)
        count = changed.sum(dtype=np.int32)
        batch = jnp.clip(jnp.where(won, 2 * count, count // 2), 1, elements)
        return _Search(
            Run(best, step + 1, history.at[step].set(history_row(problem, best))),
            movable,
            tried=jnp.where(won, untried, search.tried | (struck & changed & jnp.stack([up, ~up]))),
            batch=jnp.where(fixing, search.batch, batch),
            failures=jnp.where(won, 0, search.failures + struck),
        )

    def searching(search: _Search) -> Bool[Array, ""]:
        hopeful = (search.failures < _PATIENCE) & ~search.tried.all()
        return hopeful & (search.run.steps < max_steps)

    search = _Search(run, jnp.ones(elements), untried, jnp.int32(1 + elements // 32), jnp.int32(0))
    best, steps, history = jax.lax.while_loop(searching, attempt, search).run
    return Run(best._replace(converged=best.converged & (steps < max_steps)), steps, history)


def _ranks(values: Float[Array, " N"]) -> Int[Array, " N"]:
    return jnp.argsort(jnp.argsort(values))

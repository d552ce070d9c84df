"""The method of multipliers: minimise for a while, update the prices, and anchor anew."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from isacjax.model import goals
from isacjax.model.problem import Problem
from isacjax.model.streams import received_power
from isacjax.numerics.choice import choose
from isacjax.solvers.methods.augmented_lagrangian import lbfgs
from isacjax.solvers.methods.augmented_lagrangian.chart import Probes, physical_beams
from isacjax.solvers.methods.augmented_lagrangian.lagrangian import (
    Prices,
    Visit,
    assess,
    chart_around,
    flat,
    in_units,
    merit,
    stiffness,
    with_fresh_units,
)

FEASIBLE = 1e-7
# The gradients of a round. Making it quiet at the listeners takes longer than one.
_EVALUATIONS, _QUIETING_EVALUATIONS = 20, 80
# A round's fall over the rise from its new prices: below the first, ρ grows; above the second, it
# shrinks. A run that needs more than the most ρ has ended in an infeasible corner.
_PRICES_LAG, _DESIGN_LAGS = 2.0, 20.0
_LEAST_PENALTY, _MOST_PENALTY = 0.5, 1e6


class Candidate(NamedTuple):
    """A design that could be returned."""

    visit: Visit
    penalty: Float[Array, ""]
    violation: Float[Array, ""]
    converged: Bool[Array, ""]

    @property
    def goal(self) -> Float[Array, ""]:
        return self.visit.standing.goals.min()

    @property
    def feasible(self) -> Bool[Array, ""]:
        return self.violation <= FEASIBLE

    def lead_over(self, other: "Candidate") -> Float[Array, ""]:
        """By what share it is better, or ±inf if the two are not both feasible."""
        lead = (self.goal - other.goal) / self.visit.units.goals[0]
        sign = jnp.where(self.violation < other.violation, np.inf, -np.inf)
        return jnp.where(self.feasible & other.feasible, lead, sign)


class Run(NamedTuple):
    """The best design of some steps. Each row of `history` is a gain, violation and objective."""

    best: Candidate
    steps: Int[Array, ""]
    history: Float[Array, "steps 3"]


class Start(NamedTuple):
    """Where and how to begin.

    Attributes:
        leaning: The weight of each of the model's guides in the first round.
        jitter: The size of a first step in no special direction: a silent beam has no gradient.
        movable: 1 for each entry of the surface's step that may change, or None for none.
    """

    visit: Visit
    penalty: Float[Array, ""]
    leaning: Float[Array, " K+1"]
    jitter: Float[Array, ""]
    movable: Float[Array, "..."] | None


class _State(NamedTuple):
    run: Run
    visit: Visit
    penalty: Float[Array, ""]
    residual: Float[Array, ""]
    memory: lbfgs.Memory
    idle: Bool[Array, ""]
    round: Int[Array, ""]
    done: Bool[Array, ""]


def blank_run(start: Start, max_steps: int) -> Run:
    nothing = Candidate(start.visit, start.penalty, jnp.array(np.inf, float), jnp.array(False))
    return Run(nothing, jnp.int32(0), jnp.full((max_steps, 3), np.nan, float))


def resumed(best: Candidate, like: Start) -> Start:
    """A start at the design that a run ended on, with its prices."""
    return like._replace(
        visit=best.visit,
        penalty=jnp.minimum(best.penalty, 100),
        leaning=0 * like.leaning,
        jitter=0 * like.jitter,
    )


def descend(problem: Problem, start: Start, tolerance: Any, run: Run) -> Run:
    """Go on until the run converges or its history is full. Round 0 only looks, and is no step.

    It aims `tolerance` inside each limit, so that it ends truly feasible.
    """
    max_steps = len(run.history)
    probes = jax.tree.map(jnp.zeros_like, start.visit.slopes)
    size = jax.eval_shape(chart_around, problem, start.visit, 1.0, start.movable).size

    def one_round(state: _State) -> _State:
        index, run = state.round, state.run
        steps = run.steps + (index > 0)
        anchor = with_fresh_units(problem, state.visit, index == 0)
        # Iterates approach a limit from either side, so the last two aim well inside it.
        hurried = (steps >= max_steps - 1) & (index > 0) & (state.residual > tolerance)
        penalty = jnp.where(hurried, 8, 1) * state.penalty
        aim = jnp.where(hurried, jnp.clip(state.residual, 10 * tolerance, 0.1), tolerance)
        chart = chart_around(problem, anchor, penalty, start.movable)

        def value_of(step: Array, probes: Probes) -> tuple[Array, Any]:
            point, effective, values, guides = assess(problem, chart, step, probes)
            value, prices = merit(in_units(values, anchor.units), anchor.prices, penalty, aim)
            value -= (index <= 1) * start.leaning @ guides
            return value, (point, effective, values, anchor.units, prices)

        def evaluate(step: Array) -> tuple[Array, Array, Visit]:
            (value, found), slopes = jax.value_and_grad(value_of, (0, 1), True)(step, probes)
            return value, slopes[0], Visit._make((*found, slopes[1]))

        jitter = (index == 1) * start.jitter * jnp.sin(jnp.arange(size) ** 2.0) / size**0.5
        quieting = (index == 1) & (start.leaning[-1] > 0)
        budget = (index > 0) * jnp.where(quieting, _QUIETING_EVALUATIONS, _EVALUATIONS)
        enough = 2e-3 * jnp.clip(state.residual, tolerance, 0.1) ** 1.5
        found = lbfgs.minimise(evaluate, jitter, anchor, state.memory, budget, enough)

        violation, residual, lost = _errors(found.extras, anchor.prices, penalty, aim)
        settled = (violation <= FEASIBLE) & (lost <= tolerance)
        still = found.fall + found.promise <= tolerance / 2
        converged = settled & still & (index > 1) & ~hurried
        candidate = Candidate(found.extras, state.penalty, violation, converged)
        history = run.history.at[jnp.where(index > 0, steps - 1, max_steps)].set(
            history_row(problem, candidate), mode="drop"
        )
        # A larger ρ hurries the prices and slows the design, so it follows whichever lags.
        balance = found.fall / (_price_move(found.extras, anchor.prices, penalty) + 1e-300)
        slow = ~settled & (residual > state.residual / 2) & (balance < _PRICES_LAG)
        eager = (balance > _DESIGN_LAGS) & ~still & (state.penalty > _LEAST_PENALTY)
        growth = jnp.where(index <= 1, 1, jnp.where(slow, 2, jnp.where(eager, 0.6, 1)))
        # At a kink no step succeeds. The memory gets one fresh try.
        idle = (index > 1) & settled & (found.fall < 1e-3 * tolerance)
        hopeless = (state.penalty > _MOST_PENALTY) | ~jnp.isfinite(violation) | (idle & state.idle)
        return _State(
            run=Run(_better(run.best, candidate, index == 0), steps, history),
            visit=_next_anchor(problem, found.extras, anchor.prices, index == 0),
            penalty=growth * state.penalty,
            residual=jnp.where(index == 0, 1, residual),
            memory=found.memory.forgotten(idle),
            idle=idle,
            round=index + 1,
            done=converged | hopeless | (steps >= max_steps),
        )

    memory, no = lbfgs.Memory.empty(size), jnp.array(False)
    first = _State(run, start.visit, start.penalty, jnp.ones(()), memory, no, jnp.int32(0), no)
    return jax.lax.while_loop(lambda state: ~state.done, one_round, first).run


def history_row(problem: Problem, candidate: Candidate) -> Float[Array, " 3"]:
    visit = candidate.visit
    gains = received_power(visit.effective.targets, physical_beams(problem, visit.point))
    gain = gains.min() if gains.size else gains.sum()
    objective = goals.objective_of(problem, candidate.goal)
    return jnp.stack([gain, -jnp.expm1(-candidate.violation), objective])


def _errors(visit: Visit, before: Prices, penalty: Any, aim: Any) -> tuple[Array, Array, Array]:
    """The violation, the distance from complementarity, and what that distance costs."""
    values, prices = in_units(visit.standing, visit.units), visit.prices
    margins, rho = flat(values.margins), penalty * stiffness(values.margins)
    sound = jnp.isfinite(values.goals.min() + margins.min())
    spread = prices.shares @ (values.goals - values.goals.min())
    residual = jnp.abs(jnp.minimum(margins - aim, before.margins / rho)).max()
    return (
        jnp.where(sound, jnp.maximum(-margins.min(), 0), np.inf),
        jnp.maximum(residual, spread),
        prices.margins @ jnp.abs(margins - aim) + spread,
    )


def _price_move(visit: Visit, before: Prices, penalty: Any) -> Float[Array, ""]:
    """How far the last change of the prices raises the Lagrangian."""
    values, prices = in_units(visit.standing, visit.units), visit.prices
    rho = penalty * stiffness(values.margins)
    shift = ((prices.margins - before.margins) ** 2 / rho).sum()
    return shift + (before.shares - prices.shares) @ (values.goals - values.goals.min())


def _better(kept: Candidate, new: Candidate, first: Bool[Array, ""]) -> Candidate:
    """An earlier design that is a hair better stays, but takes the prices that converged."""
    lead = new.lead_over(kept)
    vouched = kept._replace(
        visit=new.visit._replace(
            point=kept.visit.point, effective=kept.visit.effective, standing=kept.visit.standing
        ),
        converged=new.converged,
    )
    return choose(first | (lead >= 0), new, choose(new.converged & (lead > -1e-3), vouched, kept))


def _next_anchor(problem: Problem, visit: Visit, before: Prices, first: Bool[Array, ""]) -> Visit:
    # A share that fell to zero could never come back.
    shares = jnp.maximum(visit.prices.shares, 0.01 * before.shares) + 1e-12
    prices = choose(first, before, Prices(shares / shares.sum(), visit.prices.margins))
    # At full power the level has no gradient, even if less power would be better.
    level = visit.point.level
    trapped = (visit.slopes.power > 0) & (jnp.abs(level) < 0.01) & (not problem.spends_all_power)
    point = visit.point._replace(level=jnp.where(trapped, 0.01, level))
    return visit._replace(point=point, prices=prices)

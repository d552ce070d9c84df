"""The function that is minimised, and what one evaluation of it leaves behind."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from isacjax.model import goals, steepness
from isacjax.model.effective import EffectiveChannels
from isacjax.model.goals import Standing
from isacjax.model.problem import Problem
from isacjax.numerics.choice import zeros_like_shapes
from isacjax.solvers.methods.augmented_lagrangian.chart import (
    Chart,
    Point,
    Probes,
    chart_at,
    move,
    physical_beams,
)

# That of the soft minimum over the goals, as a multiple of ρ.
_SHARPNESS = 4.0
# A limit that does not bind may come to, so the chart counts this share of ρ as its price.
_LEAST_PRICE = 0.15


class Prices(NamedTuple):
    """The multipliers: shares of the goals that sum to 1, and those of all margins in a row."""

    shares: Float[Array, " G"]
    margins: Float[Array, " C"]


class Visit(NamedTuple):
    """A design, with all that one evaluation found out about it.

    `standing` is as the model gives it. The prices and slopes are for it divided by `units`.
    """

    point: Point
    effective: EffectiveChannels
    standing: Standing
    units: Standing
    prices: Prices
    slopes: Probes


def unvisited(problem: Problem, point: Point) -> Visit:
    """A design of which nothing is known yet but its channels."""
    effective = problem.effective(point.reflection)
    shapes = jax.eval_shape(goals.standing, problem, effective, point.beams)
    values = zeros_like_shapes(shapes)
    prices = Prices(values.goals + 1 / len(values.goals), flat(values.margins))
    probes = Probes(
        steepness.no_extra_noise(effective), jnp.zeros_like(point.reflection), jnp.zeros(())
    )
    return Visit(point, effective, values, jax.tree.map(jnp.ones_like, values), prices, probes)


def flat(margins: dict[str, Array]) -> Float[Array, " C"]:
    return ravel_pytree(margins)[0]


def in_units(values: Standing, units: Standing) -> Standing:
    return jax.tree.map(jnp.divide, values, units)


def stiffness(margins: dict[str, Array]) -> Float[np.ndarray, " C"]:
    """Each margin's share of ρ: the margins of one kind share one."""
    sizes = [margins[name].size for name in sorted(margins)]
    return np.repeat(1 / np.maximum(sizes, 1), sizes)


def merit(
    values: Standing, prices: Prices, penalty: Any, aim: Any
) -> tuple[Float[Array, ""], Prices]:
    """−goal + Σ (max(z − ρ·(margin − aim), 0)² − z²) / 2ρ, and the prices that its gradient has.

    The least goal is a soft minimum with exponential multipliers, which make it exact in the end.
    """
    rho = penalty * stiffness(values.margins)
    pressed = jnp.maximum(prices.margins - rho * (flat(values.margins) - aim), 0)
    cost = ((pressed - prices.margins) * (pressed + prices.margins) / (2 * rho)).sum()
    if len(values.goals) == 1:
        return cost - values.goals[0], Prices(prices.shares, pressed)
    sharpness, least = _SHARPNESS * penalty, jax.lax.stop_gradient(values.goals.min())
    weights = prices.shares * jnp.exp(sharpness * (least - values.goals))
    soft = least - jnp.log(weights.sum()) / sharpness
    return cost - soft, Prices(weights / weights.sum(), pressed)


def assess(
    problem: Problem, chart: Chart, step: Float[Array, " n"], probes: Probes
) -> tuple[Point, EffectiveChannels, Standing, Float[Array, " K+1"]]:
    """The design at these coordinates, its channels, its standing and its guides."""
    point, effective = move(problem, chart, step, probes)
    probed = steepness.with_extra_noise(effective, probes.noise)
    beams = physical_beams(problem, point, probes.power)
    return point, effective, goals.standing(problem, probed, beams), goals.guides(probed, beams)


def chart_around(problem: Problem, visit: Visit, penalty: Any, movable: Array | None) -> Chart:
    margins = visit.standing.margins
    by_kind = ravel_pytree(margins)[1]
    likely = _LEAST_PRICE * penalty * stiffness(margins)
    # The slope in the noise holds the SINR limits' own prices already.
    prices = by_kind(likely + visit.prices.margins) | {"min_sinr": by_kind(likely)["min_sinr"]}
    return chart_at(problem, visit.point, visit.effective, visit.slopes, prices, movable)


def with_fresh_units(problem: Problem, visit: Visit, first: Any) -> Visit:
    """Units follow the design, since a least power may lie many orders below the budget."""
    old = visit.units
    fresh = goals.units(problem, visit.effective, physical_beams(problem, visit.point))

    def follow(new: Array, old: Array) -> Array:
        new = jnp.where((new > 0) & (new < np.inf), new, old)
        near = (new < 2 * old) & (old < 2 * new)
        return jnp.where(first, new, jnp.where(near, old, jnp.maximum(new, old / 10)))

    units = jax.tree.map(follow, fresh, old)
    worth = old.goals[0] / units.goals[0]
    margins = visit.prices.margins * worth * flat(units.margins) / flat(old.margins)
    return visit._replace(units=units, prices=visit.prices._replace(margins=margins))

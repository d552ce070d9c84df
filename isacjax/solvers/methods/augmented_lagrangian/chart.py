"""Coordinates around a design, in which the Lagrangian's Hessian is near the identity.

With B(θ) the steep rows, the beams are the X that best fits a step δV of their own, and a step δY
of what those rows hear:

    X = argmin ‖X − X⁰ − δV‖² + ‖B(θ)·X − B⁰·X⁰ − δY‖²

So receivers keep hearing what they heard while the surface moves, and the steps are whitened.
X is then scaled to a power that cannot exceed the budget.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from isacjax.model import steepness
from isacjax.model.effective import EffectiveChannels
from isacjax.model.problem import Problem
from isacjax.model.streams import Beams
from isacjax.numerics.complex_math import abs2, adjoint, nonzero
from isacjax.numerics.linear import ridge_solve


class Point(NamedTuple):
    """A design: beams of norm 1, a reflection, and a level that is 0 at full power."""

    beams: Beams
    reflection: Complex[Array, "..."]
    level: Float[Array, ""]


class Probes(NamedTuple):
    """Zeros added to the users' noise, the reflection and the log power; or their cotangents."""

    noise: Inexact[Array, "..."]
    reflection: Complex[Array, "..."]
    power: Float[Array, ""]


class Chart(NamedTuple):
    """The anchor, its steep rows, and how far a step of 1 goes in each kind of coordinate."""

    anchor: Point
    weights: steepness.Weights
    rows: Complex[Array, "*F R L"]
    turn: Float[Array, "..."] | None
    beams: Float[Array, ""]
    heard: Float[Array, "*F R M"]
    level: Float[Array, ""]

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        turn = (0,) if self.turn is None else self.turn.shape
        return [turn, (2, *self.anchor.beams.shape), (2, *self.heard.shape), ()]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))


def chart_at(
    problem: Problem,
    point: Point,
    effective: EffectiveChannels,
    slopes: Probes,
    least_prices: dict[str, Array],
    movable: Array | None,
) -> Chart:
    """`slopes` are the Lagrangian's. `movable` masks the surface's step; None holds it still."""
    beams = physical_beams(problem, point)
    weights = steepness.weigh(problem, effective, beams, slopes.noise, least_prices)
    # The curvature in a direction that no receiver hears is twice the price of power.
    through_users = jnp.abs((slopes.noise * effective.user_noise.conj()).real.sum())
    # Limits that push back hide a part of each slope, but not of the curvature.
    loads = sum(prices.sum() for name, prices in least_prices.items() if name.startswith("surface"))
    spent = loads + jnp.sum(least_prices.get("antenna_power", 0))
    price = jnp.maximum(jnp.abs(slopes.power) + spent, through_users)
    price = jnp.maximum(price, 0.03 * weights.prices.sum() + 1e-6)
    unit = jnp.sqrt(abs2(beams).sum() / price)
    weights = weights._replace(users=unit * weights.users, listeners=unit * weights.listeners)
    rows = steepness.steep_rows(effective, weights)

    # What is heard loudly, as a user's own signal is, may change in proportion to its size.
    groups = steepness.beam_groups(problem, beams.shape[-1])
    loudness, power = (abs2(part) @ groups for part in (rows @ point.beams, point.beams))
    firmness = 2 * price * power.sum(-2, keepdims=True) + 4 * weights.prices[..., None]
    heard = jnp.sqrt(1 / price + 2 * loudness / nonzero(firmness))

    turn = None
    if movable is not None:
        # An element curves the Lagrangian by about as much as its gradient pulls on it.
        pull = jnp.sqrt(abs2(slopes.reflection).sum() * abs2(point.reflection).sum())
        turn = movable * jnp.sqrt(problem.channels.elements / (pull + 2 * loads + 1e-4 * price))
    whole = jax.lax.rsqrt(2 * price)
    return Chart(point, weights, rows, turn, whole, heard, whole * (not problem.spends_all_power))


def move(
    problem: Problem, chart: Chart, step: Float[Array, " n"], probes: Probes
) -> tuple[Point, EffectiveChannels]:
    """The design at these coordinates, and its effective channels."""
    anchor, shapes = chart.anchor, chart.shapes
    parts = jnp.split(step, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    turn, own, heard, level = (part.reshape(s) for part, s in zip(parts, shapes, strict=True))
    reflection = anchor.reflection
    if chart.turn is not None:
        reflection = problem.surface.move(reflection, chart.turn * turn)
    effective = problem.effective(reflection + probes.reflection)

    own, heard = jax.lax.complex(*chart.beams * own), jax.lax.complex(*chart.heard * heard)
    rows = steepness.steep_rows(effective, chart.weights)
    heard += (chart.rows - rows) @ anchor.beams
    if rows.shape[-2] <= rows.shape[-1]:
        change = own + (adjoint(rows) @ ridge_solve(rows, heard - rows @ own))
    else:
        change = ridge_solve(adjoint(rows), own + adjoint(rows) @ heard)
    beams = anchor.beams + change
    beams *= jax.lax.rsqrt(abs2(beams).sum())
    point = Point(beams, reflection, anchor.level + chart.level * level)
    return point, effective


def physical_beams(problem: Problem, point: Point, log_power: Array | float = 0.0) -> Beams:
    """The amplitude is flat at the budget, and far below it falls by a factor e for each level."""
    return (
        jnp.sqrt(problem.power)
        * jnp.exp(1 - jnp.sqrt(1 + point.level**2) + log_power / 2)
        * point.beams
    )


def level_of(share: Float[Array, ""]) -> Float[Array, ""]:
    """The level at which this share of the power is spent."""
    return jnp.sqrt((1 - jnp.log(jnp.clip(share, 1e-30, 1)) / 2) ** 2 - 1)

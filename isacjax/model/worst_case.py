"""The exact least SINR over a ball of channel errors."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from isacjax.model.streams import own_sinr
from isacjax.numerics.complex_math import abs2, nonzero, safe_sqrt, unit_phasor

_RATIO_STEPS = 30
_BISECTION_STEPS = 80


def least_sinr(
    users: Complex[Array, "K L"],
    beamformers: Complex[Array, "L M"],
    noise: Float[Array, " K"],
    error: Float[Array, " K"],
) -> Float[Array, " K"]:
    """For each user, the minimum of its SINR over all channels within `error` of its own."""
    # The ball is the unit ball times ε, so by Danskin's theorem the minimiser in the unit
    # ball may be held fixed for every derivative.
    row_scale = jnp.sqrt(noise) / nonzero(safe_sqrt(abs2(beamformers).sum()))
    rows, beams, radius = jax.lax.stop_gradient(
        (
            users / row_scale[:, None],
            beamformers * row_scale[0] / jnp.sqrt(noise[0]),
            error / row_scale,
        )
    )
    directions = jax.vmap(_worst_direction, in_axes=(0, None, 0, 0))(
        rows, beams, radius, jnp.arange(len(users))
    )
    return own_sinr(users + error[:, None] * directions, beamformers, noise)


def _worst_direction(
    row: Complex[Array, " L"],
    beams: Complex[Array, "L M"],
    radius: Float[Array, ""],
    user: Int[Array, ""],
) -> Complex[Array, " L"]:
    """The worst error over `radius`, at unit noise, by Dinkelbach's method for ratios."""
    own = jnp.arange(beams.shape[1]) == user

    def ratio(error: Complex[Array, " L"]) -> Float[Array, ""]:
        heard = abs2((row + error) @ beams)
        return jnp.where(own, heard, 0).sum() / (1 + jnp.where(own, 0, heard).sum())

    def improve(_: int, error: Complex[Array, " L"]) -> Complex[Array, " L"]:
        level = ratio(error)
        form = (beams * jnp.where(own, 1, -level)) @ beams.conj().T
        candidate = _minimise_on_ball(form, row, radius)
        return jnp.where(ratio(candidate) < level, candidate, error)

    # Start against the signal. Where the ball can cancel it, this is already the answer.
    beam = beams[:, user]
    length = nonzero(jnp.linalg.norm(beam))
    signal = row @ beam
    against = -unit_phasor(signal) * beam.conj() / length
    start = against * jnp.minimum(radius, jnp.abs(signal) / length)
    return jax.lax.fori_loop(0, _RATIO_STEPS, improve, start) / nonzero(radius)


def _minimise_on_ball(
    form: Complex[Array, "L L"], centre: Complex[Array, " L"], radius: Float[Array, ""]
) -> Complex[Array, " L"]:
    """The e with ‖e‖ ≤ radius that minimises (centre + e) · form · (centre + e)ᴴ."""
    values, vectors = jnp.linalg.eigh(form)
    slope = values * (centre @ vectors)
    gaps = values - jnp.minimum(values[0], 0)

    def step(shift: Float[Array, ""]) -> Complex[Array, " L"]:
        return -slope / nonzero(gaps + shift)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        outside = abs2(step(middle)).sum() > radius**2
        return jnp.where(outside, middle, low), jnp.where(outside, high, middle)

    high = jnp.linalg.norm(slope) / nonzero(radius)
    error = step(jax.lax.fori_loop(0, _BISECTION_STEPS, halve, (0 * high, high))[1])
    # Negative curvature takes what is left of the radius, even where the slope along it is 0.
    rest = safe_sqrt(jnp.maximum(radius**2 - abs2(error[1:]).sum(), 0))
    first = jnp.where(values[0] < 0, rest * unit_phasor(error[0]), error[0])
    return jnp.where(radius > 0, error.at[0].set(first) @ vectors.conj().T, 0)


def safe_sinr_ratio(
    rows: Complex[Array, "K L"],
    beams: Complex[Array, "L M"],
    noise: Float[Array, " K"],
    error: Float[Array, " K"],
    min_sinr: Float[Array, " K"],
) -> Float[Array, " K"]:
    """A smooth ratio that is at least 1 only if the SINR limit holds for every error ≤ ε.

    By the triangle inequality, that is so if |h x_k| ≥ ε‖x_k‖ + √(min_sinr·disturbance), where
    disturbance = σ² + (‖h X₋ₖ‖ + ε‖X₋ₖ‖_F)².
    """
    heard, sent = abs2(rows @ beams) / noise[:, None], abs2(beams).sum(0)
    own, error = jnp.eye(len(heard), len(sent)), error * jax.lax.rsqrt(noise)
    signal, interference = (heard * own).sum(1), (heard * (1 - own)).sum(1)
    slip, spill = (error * safe_sqrt(share @ sent) for share in (own, 1 - own))
    # The kink of ‖h X₋ₖ‖ at zero is rounded off, to the safe side.
    rounded = jnp.sqrt(interference + 1e-3 + 1e-6 * spill**2)
    disturbance = 1 + interference + spill * (2 * rounded + spill)
    return signal / (slip + jnp.sqrt(min_sinr * disturbance)) ** 2

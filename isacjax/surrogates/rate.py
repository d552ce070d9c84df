"""The two best-known bounds for rate maximisation: WMMSE and the quadratic transform.

Each function takes the amplitudes Z = H·X, shape (K, M): Z[k, m] is what user k hears of beam m,
and beam k is user k's own. Z is affine in the beams for a fixed surface, and in θ for fixed beams,
so the bounds are concave in either, but not in both at once. `around` is Z⁰. `noise` is the power
σ² in the units of |Z|², one number or one for each user.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from isacjax.numerics.complex_math import abs2

__all__ = ["quadratic_transform", "sinr", "sum_rate", "wmmse_minorant"]

Amplitudes = Complex[Array, "K M"]
PerUser = Float[ArrayLike, "*#K"]


def sinr(amplitudes: Amplitudes, *, noise: PerUser) -> Float[Array, " K"]:
    """γ_k = |z_kk|² / d_k, with the disturbance d_k = σ² + Σ_{m≠k} |z_km|²."""
    signal, disturbance = _parts(amplitudes, noise)
    return abs2(signal) / disturbance


def sum_rate(amplitudes: Amplitudes, *, noise: PerUser, weights: PerUser = 1.0) -> Float[Array, ""]:
    """Σ α_k·log₂(1 + γ_k), in bit/s/Hz, with `weights` α ≥ 0."""
    return (jnp.log1p(sinr(amplitudes, noise=noise)) * weights).sum() / jnp.log(2)


def quadratic_transform(
    amplitudes: Amplitudes, around: Amplitudes, *, noise: PerUser
) -> Float[Array, " K"]:
    """Shen and Yu's concave bound on each SINR, with y_k = z⁰_kk / d⁰_k:

    γ_k ≥ 2·Re(ȳ_k·z_kk) − |y_k|²·d_k
    """
    signal, disturbance = _parts(amplitudes, noise)
    y = jnp.divide(*_parts(around, noise))
    return 2 * (y.conj() * signal).real - abs2(y) * disturbance


def wmmse_minorant(
    amplitudes: Amplitudes, around: Amplitudes, *, noise: PerUser, weights: PerUser = 1.0
) -> Float[Array, ""]:
    """Shi et al.'s concave bound on `sum_rate`, by each user's mean squared error e_k:

        ln(1 + γ_k) ≥ ln w_k + 1 − w_k·e_k        e_k = |1 − ū_k·z_kk|² + |u_k|²·d_k

    The receiver u_k = z⁰_kk / (|z⁰_kk|² + d⁰_k) and the weight w_k = 1 + γ⁰_k are the best at Z⁰.
    """
    signal, disturbance = _parts(amplitudes, noise)
    signal0, disturbance0 = _parts(around, noise)
    receiver, sinr0 = signal0 / (abs2(signal0) + disturbance0), abs2(signal0) / disturbance0
    error = abs2(1 - receiver.conj() * signal) + abs2(receiver) * disturbance
    return ((jnp.log1p(sinr0) + 1 - (1 + sinr0) * error) * weights).sum() / jnp.log(2)


def _parts(amplitudes: Amplitudes, noise: PerUser) -> tuple[Complex[Array, " K"], Array]:
    """z_kk and d_k. Taking the signal off the total would lose d_k near zero forcing."""
    users, beams = amplitudes.shape
    own = jnp.eye(users, beams, dtype=bool)
    others = jnp.where(own, 0, abs2(amplitudes)).sum(1)
    return jnp.where(own, amplitudes, 0).sum(1), others + noise

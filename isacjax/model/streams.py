"""How well a receiver hears each user's stream, from effective channels and beams."""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from isacjax.numerics.complex_math import abs2, over


def stream_sinr(
    rows: Complex[Array, "R L"],
    beamformers: Complex[Array, "L M"],
    noise: Float[Array, "#R"],
    users: int,
) -> Float[Array, "R K"]:
    """The SINR of each of the first `users` streams at each receiver."""
    # Dividing by the noise first keeps squares and their derivatives within float32's range.
    heard = abs2(over(rows, jnp.sqrt(noise)[..., None]) @ beamformers)
    # Summed, not subtracted from the total, which would lose a weak interference to rounding.
    others = 1 - jnp.eye(beamformers.shape[1], users, dtype=heard.dtype)
    return heard[:, :users] / (1 + heard @ others)


def own_sinr(
    users: Complex[Array, "K L"], beamformers: Complex[Array, "L M"], noise: Float[Array, "#K"]
) -> Float[Array, " K"]:
    """Each user's SINR on its own stream."""
    return jnp.diagonal(stream_sinr(users, beamformers, noise, len(users)))


def received_power(
    rows: Complex[Array, "R L"], beamformers: Complex[Array, "L M"]
) -> Float[Array, " R"]:
    """The power of all beams together at each receiver."""
    return abs2(rows @ beamformers).sum(1)

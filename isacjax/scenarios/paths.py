"""Channels from a ray tracer's list of paths."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from isacjax.numerics.validation import numeric, require, to_jax
from isacjax.scenarios.arguments import common_shape, reals
from isacjax.scenarios.arrays import AntennaArray, require_array

_ELEVATION = (lambda x: np.abs(x) <= 90 + 1e-4, "from -90 to 90 (it is 90 minus a zenith angle)")


def channel_from_paths(
    gains: Any,
    *,
    transmitter: AntennaArray,
    departure_azimuth_deg: Any,
    departure_elevation_deg: Any,
    receiver: AntennaArray | None = None,
    arrival_azimuth_deg: Any = None,
    arrival_elevation_deg: Any = None,
) -> Complex[Array, "..."]:
    """The narrowband channel Σ_p gain_p · a_receiver(arrival_p)ᵀ · a_transmitter(departure_p).

    Each a is a row from `AntennaArray.steering`, and nothing is conjugated. Angles are in the
    scene's coordinates. Both point away from their array along the path, so the arrival is the
    direction that the wave comes from. Paths are on the last axis, and the axes before it, such
    as one for the users, are kept. Fill up a short list with paths of zero gain.

    Args:
        gains: Complex amplitudes between the arrays' positions, with the phase of each path's
            delay, shape (..., P).
        transmitter: The sending array.
        departure_azimuth_deg: Shape (..., P).
        departure_elevation_deg: Shape (..., P), from the horizontal.
        receiver: The receiving array. Leave it and its angles out for a single antenna.
        arrival_azimuth_deg: Shape (..., P).
        arrival_elevation_deg: Shape (..., P), from the horizontal.

    Returns:
        Shape (..., receiver.size, transmitter.size), or (..., transmitter.size) without a receiver.
    """
    amplitudes = numeric("gains", gains)
    require("gains", amplitudes, np.isfinite, "finite")
    amplitudes = jnp.atleast_1d(to_jax("gains", amplitudes, complex))
    require_array("transmitter", transmitter)
    sent = _rows(
        transmitter, "departure", departure_azimuth_deg, departure_elevation_deg, amplitudes
    )
    sent = amplitudes[..., None] * sent
    arrival = (receiver, arrival_azimuth_deg, arrival_elevation_deg)
    if all(part is None for part in arrival):
        return sent.sum(-2)
    if receiver is None or any(part is None for part in arrival):
        raise ValueError(
            "receiver, arrival_azimuth_deg and arrival_elevation_deg go together: "
            "give all three, or none for a single antenna"
        )
    require_array("receiver", receiver)
    heard = _rows(receiver, "arrival", arrival_azimuth_deg, arrival_elevation_deg, amplitudes)
    return heard.mT @ sent


def _rows(
    array: AntennaArray, end: str, azimuth_deg: Any, elevation_deg: Any, gains: Array
) -> Complex[Array, "... P n"]:
    angles = {
        f"{end}_azimuth_deg": reals(f"{end}_azimuth_deg", azimuth_deg, None),
        f"{end}_elevation_deg": reals(f"{end}_elevation_deg", elevation_deg, None, _ELEVATION),
    }
    if common_shape(gains=gains, **angles) != gains.shape:
        shapes = " and ".join(str(angle.shape) for angle in angles.values())
        raise ValueError(f"the {end} angles have shapes {shapes}, expected gains' {gains.shape}")
    return array.steering(*(jnp.broadcast_to(angle, gains.shape) for angle in angles.values()))

"""Users' own objectives and constraints, as parts of a pytree."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from isacjax.model.channels import Channels, EffectiveChannels
from isacjax.numerics.closures import as_pytree, trace

DesignFunction = Callable[[EffectiveChannels, Complex[Array, "L M"]], Float[Array, "..."]]


def checked_function(
    name: str, function: DesignFunction | None, channels: Channels
) -> DesignFunction | None:
    """Check the function's output without running it, and make it a pytree of arrays."""
    if function is None:
        return None
    if not callable(function):
        raise TypeError(f"{name} must be a function of (effective, beamformers), got {function!r}")
    function = as_pytree(function)
    (output,) = trace(function, *sample_arguments(channels)).out_avals
    if not jnp.issubdtype(output.dtype, jnp.floating) or (name == "objective" and output.shape):
        expected = "a real scalar" if name == "objective" else "real values that must be ≥ 0"
        raise ValueError(
            f"{name} must return {expected}, got {output.dtype} of shape {output.shape}"
        )
    return function


def sample_arguments(channels: Channels) -> tuple[Any, Any]:
    """The shapes of the users' and targets' rows, and of all K + L beams."""
    users, antennas = channels.users, channels.antennas
    shapes = (users, antennas), (channels.targets, antennas), (antennas, users + antennas)
    *rows, beams = (jax.ShapeDtypeStruct(shape, channels.bs_irs.dtype) for shape in shapes)
    return EffectiveChannels(*rows), beams

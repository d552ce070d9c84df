"""Users' own objectives and constraints, as parts of a pytree."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Complex, Float

from isacjax.model.channels import Channels, EffectiveChannels

DesignFunction = Callable[[EffectiveChannels, Complex[Array, "L M"]], Float[Array, "..."]]


class PlainFunction(eqx.Module):
    """An ordinary function as a pytree without leaves, so that a problem passes through jit."""

    function: DesignFunction = eqx.field(static=True)

    def __call__(
        self, effective: EffectiveChannels, beamformers: Complex[Array, "L M"]
    ) -> Float[Array, "..."]:
        return self.function(effective, beamformers)


def checked_function(
    name: str, function: DesignFunction | None, channels: Channels
) -> DesignFunction | None:
    """Check the function's output without running it, and make it a pytree of arrays."""
    if function is None:
        return None
    if not callable(function):
        raise TypeError(f"{name} must be a function of (effective, beamformers), got {function!r}")
    if not all(eqx.is_array(leaf) for leaf in jax.tree.leaves(function)):
        function = PlainFunction(_ByIdentity(function))
    (output,) = trace(function, channels, channels.bs_irs.dtype).out_avals
    if not jnp.issubdtype(output.dtype, jnp.floating) or (name == "objective" and output.shape):
        expected = "a real scalar" if name == "objective" else "real values that must be ≥ 0"
        raise ValueError(
            f"{name} must return {expected}, got {output.dtype} of shape {output.shape}"
        )
    return function


def trace(function: DesignFunction, channels: Channels, dtype: Any) -> ClosedJaxpr:
    """The jaxpr in the function's leaves, the users' and targets' rows, and all K + L beams."""
    users, antennas = channels.users, channels.antennas
    shapes = (users, antennas), (channels.targets, antennas), (antennas, users + antennas)

    def flat(function: DesignFunction, users: Array, targets: Array, beamformers: Array) -> Array:
        return jnp.asarray(function(EffectiveChannels(users, targets), beamformers))

    samples = (jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
    return jax.make_jaxpr(flat)(function, *samples)


class _ByIdentity:
    """A callable compared by identity, since the user's own may be unhashable or hold arrays."""

    def __init__(self, function: DesignFunction) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Float[Array, "..."]:
        return self.function(*arguments)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.function is self.function

    def __hash__(self) -> int:
        return id(self.function)

    def __repr__(self) -> str:
        return repr(self.function)

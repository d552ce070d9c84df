"""The user's functions as programs on real vectors, traced in the user's own precision."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from isacjax.surrogates.checker.coordinates import Coordinates


def trace_both(function: Callable, surrogate: Callable, layout: Coordinates) -> ClosedJaxpr:
    """The program (x, x⁰) → (function, surrogate)."""

    def both(x: Array, x0: Any) -> tuple[Array, Array]:
        return (
            _scalar("function", function(layout.unflatten(x))),
            _scalar("surrogate", surrogate(layout.unflatten(x), layout.unflatten(x0))),
        )

    try:
        return jax.make_jaxpr(both)(_vector(layout), _vector(layout))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        pass
    # The surrogate may look at the point's values, with NumPy or an `if`.
    with jax.ensure_compile_time_eval():
        return jax.make_jaxpr(lambda x, _: both(x, layout.origin))(_vector(layout), _vector(layout))


def trace_projection(project: Callable, layout: Coordinates) -> ClosedJaxpr:
    """The program x → project(x)."""
    return jax.make_jaxpr(lambda x: layout.flatten(project(layout.unflatten(x))))(_vector(layout))


def _vector(layout: Coordinates) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(layout.origin.shape, jax.dtypes.canonicalize_dtype(float))


def _scalar(name: str, value: Any) -> Array:
    if not isinstance(value, jax.Array | np.ndarray | np.number | float | int | complex):
        raise ValueError(f"{name} must return a real scalar, got {type(value).__name__}")
    array = jnp.asarray(value)
    if jnp.iscomplexobj(array) or array.size != 1:
        hint = "take its .real" if array.size == 1 else "check one entry at a time, or their sum"
        raise ValueError(
            f"{name} must return a real scalar, got {array.dtype} of shape {array.shape}: {hint}"
        )
    return array.reshape(()).astype(float)

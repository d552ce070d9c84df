"""Conversions between decibels and the linear units that everything else uses."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from isacjax.numerics.validation import is_traced, real, require


def db(decibels: Float[ArrayLike, "*shape"]) -> Any:
    """Decibels to a linear power ratio: `db(10) == 10`, `db(0) == 1`."""
    return 10.0 ** (real("decibels", decibels) / 10)


def dbm(decibel_milliwatts: Float[ArrayLike, "*shape"]) -> Any:
    """dBm to watts: `dbm(40) == 10`."""
    return db(real("decibel_milliwatts", decibel_milliwatts) - 30.0)


def to_db(ratio: Float[ArrayLike, "*shape"]) -> Any:
    """A linear power ratio to decibels; the inverse of `db`."""
    return _decibels("ratio", ratio)


def to_dbm(watts: Float[ArrayLike, "*shape"]) -> Any:
    """Watts to dBm; the inverse of `dbm`."""
    return _decibels("watts", watts) + 30


def _decibels(name: str, value: Float[ArrayLike, "*shape"]) -> Any:
    array = real(name, value)
    require(name, array, lambda x: ~(x < 0), "zero or more")
    with np.errstate(divide="ignore"):
        return 10 * (jnp if is_traced(array) else np).log10(array)

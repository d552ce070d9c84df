"""The values that a sweep can fix or vary, and the arguments of a problem that they stand for."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from isacjax.model.problem import RANGES
from isacjax.model.units import db, dbm

SIZES = ("elements", "antennas", "users")
SCENARIO = (*SIZES, "azimuth_deg", "elevation_deg")
# Key in decibels: the argument in linear units, and the conversion.
DECIBELS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "power_dbm": ("power", dbm),
    "min_sinr_db": ("min_sinr", db),
    "max_leakage_db": ("max_leakage", db),
    "user_noise_dbm": ("user_noise", dbm),
    "target_noise_dbm": ("target_noise", dbm),
}
KEYS = (*SCENARIO, *DECIBELS, *RANGES, "phase_bits")
# The others may have one value for each user or target.
SCALARS = (*SIZES, "power", "power_dbm", "phase_bits")


def argument_name(key: str) -> str:
    """The argument of `paper_problem` that a key sets."""
    return DECIBELS[key][0] if key in DECIBELS else key


def as_arguments(values: Mapping[str, Any]) -> dict[str, Any]:
    """The same values as keywords of `paper_problem`, in linear units."""
    return {argument_name(key): _linear(key, value) for key, value in values.items()}


def _linear(key: str, value: Any) -> Any:
    if key == "phase_bits" and value == math.inf:
        return None
    if key not in DECIBELS:
        return value
    name, convert = DECIBELS[key]
    with np.errstate(over="ignore"):
        linear = convert(value)
    if not np.all(RANGES[name][0](linear)):
        raise ValueError(f"{key} must be a finite level in decibels, got {value}")
    return linear

"""Objectives as limits."""

from typing import Any

import numpy as np

from isacjax.model.functions import AtLeast, DesignFunction, LeastGain, as_objective
from isacjax.numerics.closures import as_pytree
from isacjax.numerics.validation import FINITE, NOT_NEGATIVE, vector

_COST = (
    lambda x: (x < 0) & (x > -np.inf),
    "negative and finite, since this objective is minus a cost: for at most c, give -c",
)


def at_least(objective: DesignFunction, value: Any) -> DesignFunction:
    """The constraint that an objective is at least `value`, in the objective's own unit.

    A least value, as of `least_rate`, becomes one constraint for each term. A cost is maximised
    as its negative, so `at_least(crb(radar), -1e-4)` keeps the bound under 1e-4.

    Args:
        objective: A ready-made objective, or your own function.
        value: A scalar, or for a least value one for each term.
    """
    if not callable(objective):
        raise TypeError(
            f"objective must be a function of (effective, beamformers), got {objective!r}"
        )
    limited = as_objective(as_pytree(objective))
    return AtLeast(limited, vector("value", value, *(_COST if limited.sign < 0 else FINITE)))


def gain() -> DesignFunction:
    """The objective min_t Σ_m |g_t x_m|², in watts: what a problem without one maximises."""
    return LeastGain()


def gain_floor(watts: Any) -> DesignFunction:
    """The constraints Σ_m |g_t x_m|² − watts ≥ 0, one for each target.

    Args:
        watts: The least beampattern gain, a scalar or (T,).
    """
    return AtLeast(LeastGain(), vector("watts", watts, *NOT_NEGATIVE), "watts")

"""Ready-made values for `Problem(objective=...)` and `Problem(constraints=...)`.

Each makes a function of `(effective, beamformers)` in physical units, as you would write it
yourself. Its numbers are array leaves, so they can be mapped over and differentiated, and a new
value does not compile again.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Complex, Float

from isacjax.model.channels import EffectiveChannels
from isacjax.model.functions import DesignFunction
from isacjax.model.problem import RANGES
from isacjax.model.streams import own_sinr, received_power, stream_sinr
from isacjax.numerics.complex_math import abs2
from isacjax.numerics.validation import real, require, to_jax

__all__ = ["gain_floor", "least_power", "secrecy_rate", "sum_rate"]

_NOT_NEGATIVE = (lambda x: (x >= 0) & (x < np.inf), "finite and zero or more")
# In bit/s/Hz: how softly the best of several eavesdroppers is picked.
_SOFTNESS = 0.01


def sum_rate(user_noise: Any, weights: Any = 1.0) -> DesignFunction:
    """The objective Σ_k w_k·log₂(1 + SINR_k), in bit/s/Hz.

    Args:
        user_noise: Noise power in watts, a scalar or (K,); usually `problem.user_noise`.
        weights: w, a scalar or (K,).
    """
    return Partial(_sum_rate, _vector("user_noise", user_noise), _vector("weights", weights))


def secrecy_rate(user_noise: Any, target_noise: Any, weights: Any = 1.0) -> DesignFunction:
    """The objective Σ_k w_k·(log₂(1 + SINR_k) − max_t log₂(1 + leakage_tk)), in bit/s/Hz.

    It is exact for one target. For several, the maximum is a soft one, which understates each
    user's secrecy rate by at most 0.01·ln T. A term is not clipped at zero: switching its user
    off gets the same.

    Args:
        user_noise: Noise power in watts, a scalar or (K,).
        target_noise: Noise power in watts, a scalar or (T,).
        weights: w, a scalar or (K,).
    """
    noises = _vector("user_noise", user_noise), _vector("target_noise", target_noise)
    return Partial(_secrecy_rate, *noises, _vector("weights", weights))


def least_power() -> DesignFunction:
    """The objective −‖X‖², in watts. The problem's `power` still caps it."""
    return Partial(_negative_power)


def gain_floor(watts: Any) -> DesignFunction:
    """The constraints Σ_m |g_t x_m|² − watts ≥ 0, one for each target.

    Args:
        watts: The least beampattern gain, a scalar or (T,).
    """
    return Partial(_gain_margin, _vector("watts", watts))


def _sum_rate(
    noise: Float[Array, "#K"],
    weights: Float[Array, "#K"],
    effective: EffectiveChannels,
    beamformers: Complex[Array, "L M"],
) -> Float[Array, ""]:
    _check_lengths(len(effective.users), "user", user_noise=noise, weights=weights)
    return (weights * _rate(own_sinr(effective.users, beamformers, noise))).sum()


def _secrecy_rate(
    user_noise: Float[Array, "#K"],
    target_noise: Float[Array, "#T"],
    weights: Float[Array, "#K"],
    effective: EffectiveChannels,
    beamformers: Complex[Array, "L M"],
) -> Float[Array, ""]:
    _require_targets("secrecy_rate", effective)
    _check_lengths(len(effective.targets), "target", target_noise=target_noise)
    served = _sum_rate(user_noise, weights, effective, beamformers)
    leaked = _rate(stream_sinr(effective.targets, beamformers, target_noise, len(effective.users)))
    return served - (weights * _SOFTNESS * jax.nn.logsumexp(leaked / _SOFTNESS, axis=0)).sum()


def _negative_power(_: EffectiveChannels, beamformers: Complex[Array, "L M"]) -> Float[Array, ""]:
    return -abs2(beamformers).sum()


def _gain_margin(
    watts: Float[Array, "#T"], effective: EffectiveChannels, beamformers: Complex[Array, "L M"]
) -> Float[Array, " T"]:
    _require_targets("gain_floor", effective)
    _check_lengths(len(effective.targets), "target", watts=watts)
    return received_power(effective.targets, beamformers) - watts


def _rate(sinr: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.log1p(sinr) / jnp.log(2)


def _vector(name: str, value: Any) -> Float[Array, " _"]:
    array = real(name, value)
    if array.ndim > 1:
        raise ValueError(f"{name} must be a scalar or a vector, got shape {array.shape}")
    require(name, array, *RANGES.get(name, _NOT_NEGATIVE))
    return to_jax(name, array.reshape(-1), float)


def _check_lengths(count: int, each: str, **vectors: Float[Array, " _"]) -> None:
    for name, vector in vectors.items():
        if len(vector) not in (1, count):
            raise ValueError(
                f"{name} must be a scalar or one value per {each}, shape ({count},), "
                f"got shape {vector.shape}"
            )


def _require_targets(name: str, effective: EffectiveChannels) -> None:
    if len(effective.targets) == 0:
        raise ValueError(f"{name} needs a target, but the channels have no irs_targets")

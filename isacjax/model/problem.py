"""Channels together with the limits that a design must meet."""

import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from isacjax.model.channels import Channels
from isacjax.model.design import Design
from isacjax.model.functions import DesignFunction, checked_function, sample_arguments
from isacjax.numerics.closures import opened
from isacjax.numerics.validation import is_traced, real, require, require_type, to_jax, whole_number

LIMITS = ("power", "min_sinr", "max_leakage", "user_noise", "target_noise")
EXTENSIONS = ("objective", "constraints", "phase_bits", "user_error")
MAX_PHASE_BITS = 8

_WATTS = (
    lambda x: (x > 0) & (x < np.inf),
    "positive and finite, in watts (convert dBm with isacjax.dbm)",
)
# For each value: the test that it must pass, and how an error words that.
RANGES: dict[str, tuple[Callable[[Any], Any], str]] = {
    "power": _WATTS,
    "min_sinr": (
        lambda x: (x >= 0) & (x < np.inf),
        "a finite linear ratio of zero or more (convert dB with isacjax.db)",
    ),
    "max_leakage": (
        lambda x: x > 0,
        "a positive linear ratio, or inf for no limit (convert dB with isacjax.db)",
    ),
    "user_noise": _WATTS,
    "target_noise": _WATTS,
    "user_error": (lambda x: (x >= 0) & (x < np.inf), "a finite norm of zero or more"),
}


class Problem(eqx.Module):
    """Maximise the least beampattern gain over the targets, within limits.

        maximise    min_t Σ_m |g_t x_m|²
        subject to  |h_k x_k|² / (σ_k² + Σ_{m≠k} |h_k x_m|²) ≥ min_sinr[k]
                    |g_t x_k|² / (σ_t² + Σ_{m≠k} |g_t x_m|²) ≤ max_leakage[k]
                    ‖X‖² ≤ power,  |θ_n| = 1

    Values are watts and linear ratios, never decibels. The defaults are the paper's. A scalar
    given for all users or targets is stored once for each.

    Args:
        channels: The links.
        power: Transmit power budget in watts.
        min_sinr: Least SINR, a scalar or (K,). 0 drops the constraint.
        max_leakage: Most SINR that any target may get on a user's stream, a scalar or (K,).
            `inf` drops the constraint.
        user_noise: Noise power in watts, a scalar or (K,).
        target_noise: Noise power in watts, a scalar or (T,).
        objective: A smooth JAX function `f(effective, beamformers)` in physical units, whose
            scalar value is maximised in place of the gain. See `isacjax.objectives`.
        constraints: A smooth JAX function `g(effective, beamformers)`. Each entry of its value
            must be zero or more, on top of the limits above.
        phase_bits: Restrict each θ_n to the grid exp(j2πi / 2^phase_bits). From 1 to 8.
        user_error: ε, a scalar or (K,). User k's SINR must hold for every effective channel
            within distance ε_k of h_k.

    Raises:
        ValueError: If a value has the wrong shape or is out of range.
    """

    channels: Channels
    power: Float[Array, ""]
    min_sinr: Float[Array, " K"]
    max_leakage: Float[Array, " K"]
    user_noise: Float[Array, " K"]
    target_noise: Float[Array, " T"]
    objective: DesignFunction | None
    constraints: DesignFunction | None
    phase_bits: int | None = eqx.field(static=True)
    user_error: Float[Array, " K"] | None

    def __init__(
        self,
        channels: Channels,
        power: Any = 10.0,
        min_sinr: Any = 10.0,
        max_leakage: Any = 1.0,
        user_noise: Any = 1e-12,
        target_noise: Any = 1e-12,
        *,
        objective: DesignFunction | None = None,
        constraints: DesignFunction | None = None,
        phase_bits: int | None = None,
        user_error: Any = None,
    ) -> None:
        require_type("channels", channels, Channels, "an isacjax.Channels")
        _require_single_draw("channels", channels)
        if objective is None and channels.targets == 0:
            raise ValueError(
                "channels has no irs_targets, so there is no gain to maximise: "
                "give irs_targets, or an objective= for a communication-only problem"
            )
        users, targets = (channels.users,), (channels.targets,)
        self.channels = channels
        self.power = _limit("power", power, ())
        self.min_sinr = _limit("min_sinr", min_sinr, users)
        self.max_leakage = _limit("max_leakage", max_leakage, users)
        self.user_noise = _limit("user_noise", user_noise, users)
        self.target_noise = _limit("target_noise", target_noise, targets)
        self.objective = checked_function("objective", objective, channels)
        self.constraints = checked_function("constraints", constraints, channels)
        if phase_bits is not None:
            phase_bits = whole_number("phase_bits", phase_bits, 1, MAX_PHASE_BITS)
        self.phase_bits = phase_bits
        self.user_error = None if user_error is None else _limit("user_error", user_error, users)

    def replace(self, **changes: Any) -> "Problem":
        """A checked copy with other arguments, as in `problem.replace(power=1.0)`."""
        arguments = {name: getattr(self, name) for name in ("channels", *LIMITS, *EXTENSIONS)}
        return Problem(**arguments | changes)


def used_extensions(problem: Problem) -> list[str]:
    """The optional keywords that this problem was given."""
    return [name for name in EXTENSIONS if getattr(problem, name) is not None]


def with_closures_opened(problem: Problem) -> Problem:
    """The same problem, with each function replaced by its trace, to be called in float64."""
    for name in ("objective", "constraints"):
        if (function := getattr(problem, name)) is not None:
            traced = opened(function, *sample_arguments(problem.channels))
            problem = eqx.tree_at(operator.attrgetter(name), problem, traced)
    return problem


def check_problem(problem: Problem) -> None:
    """Raise unless `problem` is one problem, not a batch."""
    require_type("problem", problem, Problem, "an isacjax.Problem")
    _require_single_draw("problem", problem.channels)


def check_design(problem: Problem, design: Design, name: str = "design") -> None:
    """Raise unless `design` has the shapes that `problem` asks for."""
    check_problem(problem)
    require_type(name, design, Design, "an isacjax.Design, such as solution.design")
    channels, shape = problem.channels, design.beamformers.shape
    if len(shape) != 2 or shape[0] != channels.antennas or shape[1] < channels.users:
        expected = (channels.antennas, channels.users + channels.antennas)
        raise ValueError(f"{name}.beamformers has shape {shape}, expected (L, K + L) = {expected}")
    if design.reflection.shape != (channels.elements,):
        raise ValueError(
            f"{name}.reflection has shape {design.reflection.shape}, "
            f"expected (N,) = ({channels.elements},)"
        )


def _require_single_draw(name: str, channels: Channels) -> None:
    if channels.bs_irs.ndim != 2:
        raise ValueError(
            f"{name} is a batch of shape {channels.bs_irs.shape[:-2]}, expected one draw: "
            "map over it with jax.vmap"
        )


def _limit(name: str, value: Any, shape: tuple[int, ...]) -> Float[Array, "..."]:
    array = real(name, value)
    if array.shape not in ((), (1,), shape):
        each = "target" if name == "target_noise" else "user"
        expected = f"a scalar or one value per {each}, shape {shape}" if shape else "a scalar"
        raise ValueError(f"{name} must be {expected}, got shape {array.shape}")
    require(name, array, *RANGES[name])
    broadcast = jnp.broadcast_to if is_traced(array) else np.broadcast_to
    return to_jax(name, broadcast(array.reshape(()) if array.size == 1 else array, shape), float)

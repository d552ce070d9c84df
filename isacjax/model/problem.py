"""Channels together with the limits that a design must meet."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from isacjax.model.channels import Channels
from isacjax.model.design import Design
from isacjax.model.effective import EffectiveChannels
from isacjax.model.functions import (
    DesignFunction,
    as_objective,
    checked_function,
    objectives_in,
    opened_limits,
)
from isacjax.model.links import RECEIVERS
from isacjax.model.streams import Beams, received_power
from isacjax.model.surface import Passive, Reflection, Surface
from isacjax.numerics.validation import (
    WATTS,
    Range,
    is_traced,
    real,
    require,
    require_type,
    to_jax,
    whole_number,
)

LIMITS = ("power", "min_sinr", "max_leakage", "user_noise", "target_noise")
MAX_PHASE_BITS = 8

RANGES: dict[str, Range] = {
    "power": WATTS,
    "min_sinr": (
        lambda x: (x >= 0) & (x < np.inf),
        "a finite linear ratio of zero or more (convert dB with isacjax.db)",
    ),
    "max_leakage": (
        lambda x: x > 0,
        "a positive linear ratio, or inf for no limit (convert dB with isacjax.db)",
    ),
    "user_noise": WATTS,
    "target_noise": WATTS,
    "user_error": (lambda x: (x >= 0) & (x < np.inf), "a finite norm of zero or more"),
    "antenna_power": (
        lambda x: x > 0,
        "positive, in watts (convert dBm with isacjax.dbm), or inf for no limit",
    ),
    "eavesdropper_noise": WATTS,
}
# What each value of RANGES, apart from the power, has one entry for.
ONE_PER = {
    "min_sinr": "users",
    "max_leakage": "users",
    "user_noise": "users",
    "target_noise": "targets",
    "user_error": "users",
    "antenna_power": "antennas",
    "eavesdropper_noise": "eavesdroppers",
}


class Problem(eqx.Module):
    """Maximise the least beampattern gain over the targets, or another objective, within limits.

        maximise    min_t Σ_m |g_t x_m|²
        subject to  |h_k x_k|² / (σ_k² + Σ_{m≠k} |h_k x_m|²) ≥ min_sinr[k]
                    |g_t x_k|² / (σ_t² + Σ_{m≠k} |g_t x_m|²) ≤ max_leakage[k]
                    ‖X‖² ≤ power,  |θ_n| = 1

    With several antennas or subcarriers, an SINR is 2^rate − 1; power and gain are summed over
    the subcarriers, and noise is that of one. Values are watts and linear ratios, never decibels.
    The defaults are the paper's. A scalar given for all users or targets is stored once for each.

    Args:
        channels: The links.
        power: Transmit power budget in watts.
        min_sinr: Least SINR, a scalar or (K,). 0 drops the constraint.
        max_leakage: Most SINR that any eavesdropper, or without them any target, may get on a
            user's streams, a scalar or (K,). `inf` drops the constraint.
        user_noise: Noise power in watts, a scalar or (K,).
        target_noise: Noise power in watts, a scalar or (T,).
        objective: One of `isacjax.objectives`, or a smooth JAX function
            `f(effective, beamformers)` in physical units, whose scalar value is maximised.
        constraints: Such a function, or a list of them. Each entry of a value must be zero or
            more, on top of the other limits.
        phase_bits: Restrict each phase to the grid 2πi / 2^phase_bits. From 1 to 8.
        user_error: ε, a scalar or (K,). User k's SINR must hold for every effective channel
            within distance ε_k of h_k.
        surface: One of `isacjax.surfaces`; `Passive()` by default.
        streams: S, the number of streams to each user. At most its antennas.
        antenna_power: The most watts from each antenna, a scalar or (L,).
        eavesdropper_noise: In watts, a scalar or (E,). By default, the one value of `target_noise`.

    Raises:
        ValueError: If a value has the wrong shape or is out of range, or a combination has no
            meaning.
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
    surface: Surface
    streams: int = eqx.field(static=True)
    antenna_power: Float[Array, " L"] | None
    eavesdropper_noise: Float[Array, " E"] | None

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
        constraints: DesignFunction | list[DesignFunction] | None = None,
        phase_bits: int | None = None,
        user_error: Any = None,
        surface: Surface | None = None,
        streams: int = 1,
        antenna_power: Any = None,
        eavesdropper_noise: Any = None,
    ) -> None:
        given = locals()
        require_type("channels", channels, Channels, "an isacjax.Channels")
        _require_single_draw("channels", channels)
        if objective is None and channels.targets == 0:
            raise ValueError(
                "channels has no irs_targets, bs_targets or cascaded_targets, so there is no gain "
                "to maximise: give one, or an objective= for a communication-only problem"
            )
        self.channels = channels
        for name in RANGES:
            absent = given[name] is None and name not in LIMITS
            setattr(self, name, None if absent else _limit(name, given[name], channels))
        if phase_bits is not None:
            phase_bits = whole_number("phase_bits", phase_bits, 1, MAX_PHASE_BITS)
        self.phase_bits = phase_bits
        self.surface = _checked_surface(surface)
        self.streams = whole_number("streams", streams)
        self._check_combination()
        samples = functools.cache(lambda: sample_arguments(self))
        self.objective = checked_function("objective", objective, samples)
        self.constraints = checked_function("constraints", constraints, samples)

    def replace(self, **changes: Any) -> "Problem":
        """A checked copy with other arguments, as in `problem.replace(power=1.0)`."""
        arguments = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return Problem(**arguments | changes)

    def effective(self, reflection: Reflection) -> EffectiveChannels:
        """Each receiver's channel and noise at this setting of the surface."""
        return _effective(self.channels, self.surface, self.noises, self.streams, reflection)

    def incident_power(self, beamformers: Beams) -> Float[Array, " N"]:
        """The watts that reach each element, with an active surface's own noise. Shape (N,)."""
        channels, noise = self.channels, self.surface.element_noise()
        if channels.bs_irs is None:
            return jnp.zeros(channels.elements, self.power.dtype)
        watts = received_power(channels.bs_irs, beamformers)
        return watts if noise is None else watts + (channels.subcarriers or 1) * noise

    @property
    def noises(self) -> dict[str, Float[Array, " R"]]:
        """The thermal noise of each of the "users", "targets" and "eavesdroppers"."""
        channels, overheard = self.channels, self.eavesdropper_noise
        if overheard is None:
            overheard = self.target_noise[np.zeros(channels.eavesdroppers, int)]
        own = self.user_noise, self.target_noise[: channels.targets], overheard
        return dict(zip(RECEIVERS, own, strict=True))

    @property
    def beam_shape(self) -> tuple[int, ...]:
        """The shape of the beamformers that solvers return."""
        channels = self.channels
        columns = channels.users * self.streams + channels.antennas
        return (*channels.carrier_shape, channels.antennas, columns)

    @property
    def reflection_shape(self) -> tuple[int, ...]:
        return self.surface.shape(self.channels.elements)

    @property
    def spends_all_power(self) -> bool:
        return any(o.spends_all_power for o in objectives_in(self.objective, self.constraints))

    def _check_combination(self) -> None:
        channels, surface, kind = self.channels, self.surface, type(self.surface).__name__
        surface.check(channels.elements, {who: getattr(channels, who) for who in RECEIVERS})
        cascaded = " and ".join(name for name in channels.links if name.startswith("cascaded"))
        most_streams = min(channels.user_antennas or 1, channels.antennas)
        borrows_noise = channels.eavesdroppers and self.eavesdropper_noise is None
        objections = {
            f"surface={kind} has no meaning without a link to a surface": (
                not channels.elements and not isinstance(surface, Passive)
            ),
            "phase_bits has no meaning without a link to a surface": (
                self.phase_bits and not channels.elements
            ),
            f"phase_bits has no meaning for surface={kind}, whose elements are set by more than "
            "a phase: use Passive or Lossy": self.phase_bits and not surface.set_by_phase,
            f"{cascaded} has no meaning with surface={kind}: cascaded links need a diagonal "
            "surface that adds no noise, so give bs_irs and the irs_ links instead": (
                cascaded and (not surface.diagonal or surface.element_noise() is not None)
            ),
            "user_error is a ball around one row for each user, and has no meaning with "
            "user_antennas or subcarriers": (
                self.user_error is not None and (channels.user_antennas or channels.subcarriers)
            ),
            f"streams must be at most {most_streams}, the fewer of user_antennas and the base "
            f"station's antennas, got {self.streams}": self.streams > most_streams,
            "eavesdropper_noise has no meaning without a link to eavesdroppers": (
                self.eavesdropper_noise is not None and not channels.eavesdroppers
            ),
            "target_noise differs between the targets, so it cannot stand in for "
            "eavesdropper_noise: give that too": (
                borrows_noise
                and not is_traced(self.target_noise)
                and np.ptp(np.asarray(self.target_noise))
            ),
        }
        for objection, applies in objections.items():
            if applies:
                raise ValueError(objection)


def sample_arguments(problem: Problem) -> tuple[Any, Any]:
    """The shapes of what an objective is given, with all the radar beams."""
    channels = problem.channels
    reflection = jax.ShapeDtypeStruct(problem.reflection_shape, channels.dtype)
    noises = {
        who: jax.ShapeDtypeStruct((getattr(channels, who),), problem.power.dtype)
        for who in RECEIVERS
    }
    effective = _shaped.eval_shape(channels, problem.surface, noises, problem.streams, reflection)
    return effective, jax.ShapeDtypeStruct(problem.beam_shape, channels.dtype)


def with_closures_opened(problem: Problem) -> Problem:
    """The same problem, with each user's function replaced by its trace, to run in float64."""
    if problem.objective is None and problem.constraints is None:
        return problem
    samples = sample_arguments(problem)
    objective, constraints = problem.objective, problem.constraints
    return unchecked(
        problem,
        objective=None if objective is None else as_objective(objective).opened(*samples),
        constraints=None if constraints is None else opened_limits(constraints, *samples),
    )


def unchecked(problem: Problem, **changes: Any) -> Problem:
    """`replace` for code that knows what it does: nothing is checked, broadcast or cast."""
    copy = object.__new__(Problem)
    copy.__dict__.update(problem.__dict__, **changes)
    return copy


def check_problem(problem: Problem) -> None:
    """Raise unless `problem` is one problem, not a batch."""
    require_type("problem", problem, Problem, "an isacjax.Problem")
    _require_single_draw("problem", problem.channels)


def check_design(problem: Problem, design: Design, name: str = "design") -> None:
    """Raise unless `design` has the shapes that `problem` asks for."""
    check_problem(problem)
    require_type(name, design, Design, "an isacjax.Design, such as solution.design")
    channels, shape, expected = problem.channels, design.beamformers.shape, problem.beam_shape
    if shape[:-1] != expected[:-1] or shape[-1] < channels.users * problem.streams:
        axes = f"({'F, ' * bool(channels.subcarriers)}L, K{'·S' * (problem.streams > 1)} + L)"
        raise ValueError(f"{name}.beamformers has shape {shape}, expected {axes} = {expected}")
    if design.reflection.shape != (expected := problem.reflection_shape):
        axes = "(N,) =" if len(expected) == 1 else f"{type(problem.surface).__name__}'s"
        raise ValueError(
            f"{name}.reflection has shape {design.reflection.shape}, expected {axes} {expected}"
        )


def _effective(
    channels: Channels, surface: Surface, noises: Any, streams: int, reflection: Reflection
) -> EffectiveChannels:
    rows = channels.effective(reflection, surface)
    return dataclasses.replace(rows, thermal_noise=noises, streams=streams)


# For jit's cache of shapes.
_shaped = jax.jit(_effective, static_argnums=3)


def _checked_surface(surface: Any) -> Surface:
    if surface is None:
        return Passive()
    require_type("surface", surface, Surface, "a surface such as isacjax.surfaces.Lossy()")
    # A user's own class may hold plain numbers.
    return jax.tree.map(
        lambda leaf: (
            to_jax("surface", np.asarray(leaf), type(leaf))
            if type(leaf) in (float, complex)
            else leaf
        ),
        surface,
    )


def _require_single_draw(name: str, channels: Channels) -> None:
    if channels.batch_shape:
        raise ValueError(
            f"{name} is a batch of shape {channels.batch_shape}, expected one draw: "
            "map over it with jax.vmap"
        )


def _limit(name: str, value: Any, channels: Channels) -> Float[Array, "..."]:
    shape = (getattr(channels, ONE_PER[name]),) if name in ONE_PER else ()
    if name == "target_noise" and channels.eavesdroppers and not channels.targets:
        shape = (1,)  # Kept for the eavesdroppers.
    given = real(name, value)
    array = given.squeeze()  # MATLAB has only matrices.
    if array.shape not in ((), shape):
        expected = f" or one value per {ONE_PER[name][:-1]}, shape {shape}" if shape else ""
        raise ValueError(f"{name} must be a scalar{expected}, got shape {given.shape}")
    require(name, array, *RANGES[name])
    broadcast = jnp.broadcast_to if is_traced(array) else np.broadcast_to
    return to_jax(name, broadcast(array, shape), float)

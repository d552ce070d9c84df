"""Objectives and constraints, ready-made or the user's own, as parts of a problem."""

import abc
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from isacjax.model.effective import EffectiveChannels
from isacjax.model.streams import Beams, received_power
from isacjax.numerics.closures import as_pytree, opened, trace
from isacjax.numerics.complex_math import nonzero
from isacjax.numerics.validation import to_jax

DesignFunction = Callable[[EffectiveChannels, Beams], Float[Array, "..."]]


class Objective(eqx.Module):
    """A ready-made objective: the least of some smooth terms, and what a solver may assume of it.

    Attributes:
        sign: 1 if no term is ever negative, −1 if none is ever positive, else 0.
        is_smooth: Whether there is always just one term.
        spends_all_power: Whether it makes the power limit an equation.
    """

    sign: ClassVar[int] = 1
    is_smooth: ClassVar[bool] = True
    spends_all_power: ClassVar[bool] = False

    @abc.abstractmethod
    def terms(self, effective: EffectiveChannels, beamformers: Beams) -> Float[Array, " G"]: ...

    def __call__(self, effective: EffectiveChannels, beamformers: Beams) -> Float[Array, ""]:
        terms = self.terms(effective, beamformers)
        return terms[0] if self.is_smooth else terms.min()

    @property
    def in_logarithms(self) -> bool:
        """Whether solvers may work on the logarithms of its terms."""
        return self.sign != 0

    def radar_beams(self, targets: int, antennas: int) -> int:
        """How many radar beams an optimum can need."""
        return 0

    def own_noises(self) -> dict[str, Float[Array, " _"]]:
        """The noise powers that it was given in place of the problem's, by argument."""
        return {}

    def opened(self, effective: EffectiveChannels, beamformers: Beams) -> "Objective":
        """With each function of the user's inside it replaced by its trace. See `closures`."""
        return self

    def explain_failure(self, effective: EffectiveChannels, beamformers: Beams) -> None:
        """Raise, if there is more to say of a value that is not finite."""


class LeastGain(Objective):
    """The default objective: the least beampattern gain over the targets."""

    is_smooth: ClassVar[bool] = False

    def terms(self, effective: EffectiveChannels, beamformers: Beams) -> Float[Array, " T"]:
        require_receivers("a limit on the gain", effective, "targets")
        return received_power(effective.targets, beamformers)

    def radar_beams(self, targets: int, antennas: int) -> int:
        return targets


class OwnFunction(Objective):
    """A user's function in the guise of an objective, of which nothing may be assumed."""

    function: DesignFunction

    sign: ClassVar[int] = 0

    def terms(self, effective: EffectiveChannels, beamformers: Beams) -> Float[Array, " G"]:
        return jnp.ravel(jnp.asarray(self.function(effective, beamformers)))

    def radar_beams(self, targets: int, antennas: int) -> int:
        return antennas

    def opened(self, effective: EffectiveChannels, beamformers: Beams) -> Objective:
        return OwnFunction(opened(self.function, effective, beamformers))


class AtLeast(eqx.Module):
    """The constraints that each term of an objective is at least `floor`."""

    objective: Objective
    floor: Float[Array, "#G"]
    floor_name: str = eqx.field(static=True, default="value")

    def __call__(self, effective: EffectiveChannels, beamformers: Beams) -> Float[Array, " G"]:
        terms = self.objective.terms(effective, beamformers)
        each = "target" if isinstance(self.objective, LeastGain) else "term of the objective"
        check_lengths(len(terms), each, **{self.floor_name: self.floor})
        return terms - self.floor


class AllOf(eqx.Module):
    """A list of constraints as one function."""

    parts: tuple[AtLeast, ...]

    def __call__(self, effective: EffectiveChannels, beamformers: Beams) -> Float[Array, " C"]:
        return jnp.concatenate([part(effective, beamformers) for part in self.parts])


def as_objective(function: DesignFunction | None) -> Objective:
    if function is None:
        return LeastGain()
    return function if isinstance(function, Objective) else OwnFunction(function)


def as_limits(function: DesignFunction | None) -> tuple[AtLeast, ...]:
    if function is None:
        return ()
    if isinstance(function, AllOf):
        return function.parts
    if isinstance(function, AtLeast):
        return (function,)
    return (AtLeast(OwnFunction(function), to_jax("floor", np.zeros(1), float)),)


def objectives_in(objective: Any, constraints: Any) -> Iterator[Objective]:
    """The objective, and the one under each limit."""
    yield as_objective(objective)
    yield from (limit.objective for limit in as_limits(constraints))


def checked_function(name: str, function: Any, samples: Callable[[], Any]) -> Any:
    """Check the function's output without running it, and make it a pytree of arrays."""
    if name == "constraints" and isinstance(function, list | tuple):
        checked = [checked_function(name, part, samples) for part in function]
        parts = [limit for part in checked for limit in as_limits(part)]
        return AllOf(tuple(parts)) if parts else None
    if function is None:
        return None
    if not callable(function):
        raise TypeError(f"{name} must be a function of (effective, beamformers), got {function!r}")
    function = as_pytree(function)
    (output,) = trace(function, *samples()).out_avals
    if not jnp.issubdtype(output.dtype, jnp.floating) or (name == "objective" and output.shape):
        expected = "a real scalar" if name == "objective" else "real values that must be ≥ 0"
        raise ValueError(
            f"{name} must return {expected}, got {output.dtype} of shape {output.shape}"
        )
    return function


def opened_limits(function: DesignFunction, *samples: Any) -> AllOf:
    return AllOf(
        tuple(
            dataclasses.replace(limit, objective=limit.objective.opened(*samples))
            for limit in as_limits(function)
        )
    )


def reads_reflection(function: DesignFunction, effective: Any, beamformers: Any) -> bool:
    """Whether the function needs more of the surface than the effective channels."""
    try:
        trace(function, dataclasses.replace(effective, reflection=None), beamformers)
    except (TypeError, ValueError, AttributeError):
        return True
    return False


def limit_excess(limit: AtLeast, effective: EffectiveChannels, beamformers: Beams) -> Array:
    """By how much each entry g falls short of 0, without a unit.

    That is −g over the floor. Without one, it is −g / (|g| + ‖∂g/∂X‖·‖X‖).
    """
    values = limit(effective, beamformers)
    if limit.objective.sign:
        return -values / nonzero(jax.lax.stop_gradient(jnp.abs(limit.floor)))
    parts = jnp.stack([beamformers.real, beamformers.imag])
    slopes = jax.jacrev(lambda parts: limit(effective, parts[0] + 1j * parts[1]))(parts)
    slopes = jnp.abs(slopes).reshape(len(values), parts.size)
    peak = nonzero(slopes.max(1))
    reach = peak * jnp.linalg.norm(slopes / peak[:, None], axis=1) * jnp.linalg.norm(parts)
    scale = jnp.abs(values) + jnp.where(jnp.isfinite(reach), reach, 0)
    scale = jnp.where(limit.floor == 0, scale, jnp.abs(limit.floor))
    return -values / nonzero(jax.lax.stop_gradient(scale))


def check_lengths(count: int, each: str, **vectors: Any) -> None:
    """Raise unless each vector that is not None has one entry, or one for each."""
    for name, vector in vectors.items():
        if vector is not None and jnp.size(vector) not in (1, count):
            raise ValueError(
                f"{name} must be a scalar or one value per {each}, shape ({count},), "
                f"got shape {vector.shape}"
            )


def require_receivers(name: str, effective: EffectiveChannels, receivers: str) -> None:
    if not effective.count(receivers):
        raise ValueError(
            f"{name} needs a target, but the channels have no irs_targets, bs_targets or "
            "cascaded_targets"
        )

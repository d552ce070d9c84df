"""Where each run begins."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from isacjax.model.streams import own_sinr
from isacjax.numerics.choice import choose
from isacjax.numerics.complex_math import abs2, nonzero, over, phasor, unit_phasor
from isacjax.solvers.methods.interior_point.program import ridge_solve
from isacjax.solvers.methods.scaling import Scaled

_GOLDEN_TURN = (3 - 5**0.5) / 2
# Starts go round these: the most radians by which a phase is scattered, and the steps that then
# turn the surface to the users.
_SCATTER = (0.8, 0.0, np.pi, np.pi)
_SERVING_STEPS = (0, 60, 0, 60)
_SERVING_RIDGE = 1e-2

Start = tuple[Complex[Array, " N"], Complex[Array, "L M"]]


class Draw(NamedTuple):
    """What sets one start apart, or all along a leading axis."""

    rotation: Complex[Array, "*starts"]
    mix: Complex[Array, "*starts T"]
    noise: Complex[Array, "*starts L+1 M"]
    scatter: Float[Array, "*starts"]
    serving_steps: Int[Array, "*starts"]


def start_draws(scaled: Scaled, beams: int, starts: int, key: PRNGKeyArray | None) -> Draw:
    """Draw i is the same however many starts there are."""
    shape = (starts, 1 + scaled.targets + (scaled.antennas + 1) * beams)
    rotation: Any = np.exp(2j * np.pi * _GOLDEN_TURN * np.arange(starts))
    if key is None:
        # Constants, since JAX's generator takes a good part of a second to compile.
        numbers: Any = np.random.default_rng(0).normal(size=(*shape, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]
    else:
        numbers = jax.random.normal(key, shape, jnp.complex64).astype(complex)
        rotation = rotation * unit_phasor(numbers[0, 0])
    mix, noise = numbers[:, 1 : 1 + scaled.targets], numbers[:, 1 + scaled.targets :]
    later = np.arange(starts) > 0
    kinds = later * np.resize(_SCATTER, starts), np.resize(_SERVING_STEPS, starts).astype(np.int32)
    parts = rotation, mix / abs(mix) * later[:, None], noise.reshape(starts, -1, beams), *kinds
    return Draw(*map(jnp.asarray, parts))


def start_for_gain(scaled: Scaled, draw: Draw, wary: Bool[Array, ""] | bool) -> Start:
    """The focused surface, rotated against the direct paths, and beams of unit power.

    Each beam leans on the targets by a random amount: which users' beams carry the power to them
    is what tells local optima apart. Under strict limits that leads nowhere, so a `wary` start
    scatters the surface and keeps to zero forcing.
    """
    reflection = _surface(scaled, draw, wary * draw.scatter)
    rows, targets, noise = scaled.effective(reflection), scaled.rows("targets"), draw.noise
    # Many targets together count for no more than one, beside the users.
    weights = np.ones((len(rows), 1))
    weights[targets] = scaled.targets**-0.5
    wanted = jnp.eye(len(rows), noise.shape[1], dtype=complex)
    ridge, jitter = _zero_forcing_settings(scaled)
    beams = _unit(ridge_solve(rows * weights, wanted, jnp.where(wary, ridge, 0.1)))
    toward = _unit(rows[targets].sum(0, keepdims=True).conj().T)
    lean, jitter = jnp.where(wary, 0, 0.35), jnp.where(wary, jitter, 0.05)
    return reflection, _unit(beams + lean * toward * noise[0] + jitter * noise[1:])


def start_for_objective(scaled: Scaled, draw: Draw, first: Bool[Array, ""] | bool) -> Start:
    """Beams of unit power close to zero forcing, since an objective may be steep in interference.

    The `first` start has the focused surface, and sets the objective's unit. Others scatter it or
    turn it to the users, and give them equal powers. Past an SINR of about 100 dB the iteration
    makes little headway, so there the best of these starts is itself the result.
    """
    ridge, jitter = _zero_forcing_settings(scaled)
    users, noise = scaled.users, draw.noise[1:]

    def zero_forcing(reflection: Complex[Array, " N"]) -> Complex[Array, "L M"]:
        rows = scaled.effective(reflection)
        count = len(rows) if len(rows) <= scaled.antennas else users
        return ridge_solve(rows[:count], jnp.eye(count, noise.shape[1], dtype=complex), ridge)

    focused = _surface(scaled, draw, jnp.zeros(()))
    plain = focused, _unit(_unit(zero_forcing(focused)) + 0.1 * jnp.sqrt(ridge) * noise)
    if first is True:
        return plain
    reflection = _surface(scaled, draw, draw.scatter)
    if scaled.elements:
        reflection = _turned_to_users(scaled, reflection, draw.serving_steps)
    beams = zero_forcing(reflection)
    beams = _unit(over(beams, jnp.sqrt(nonzero(abs2(beams).sum(0)))))
    fair = reflection, _unit(beams + jitter * noise)
    return choose(first | ~serves_all(start_sinr(scaled, fair)), plain, fair)


def start_sinr(scaled: Scaled, start: Start) -> Float[Array, " K"]:
    users = scaled.rows("users")
    return own_sinr(scaled.effective(start[0])[users], start[1], scaled.noise[users])


def serves_all(sinr: Float[Array, " K"]) -> Bool[Array, ""]:
    """Whether it may pay to serve every user. Under 0 dB, the best designs leave some out."""
    return sinr.mean() >= 1


def _surface(scaled: Scaled, draw: Draw, scatter: Float[Array, ""]) -> Complex[Array, " N"]:
    reflection = scaled.focused
    if scaled.targets > 1:
        # After the first start, the targets share the surface in other relative phases.
        targets = scaled.rows("targets")
        paths = scaled.paths(scaled.effective(reflection)[targets][-1].conj())
        reflection = unit_phasor((draw.mix @ paths[targets]).conj() + 1e-12 * reflection)
    # A chirp of a random rate is as good as N random numbers, and takes no memory.
    chirp = (draw.noise[0, 0].real * jnp.arange(1.0, scaled.elements + 1) ** 2) % 1
    return reflection * draw.rotation * phasor(scatter * (2 * chirp - 1))


def _turned_to_users(
    scaled: Scaled, reflection: Complex[Array, " N"], steps: Int[Array, ""]
) -> Complex[Array, " N"]:
    """Climb the sum rate of zero forcing with equal powers, which leaves no user out."""
    cascade, identity = scaled.cascade()[: scaled.users], jnp.eye(scaled.users, dtype=complex)

    def climb(_: int, reflection: Complex[Array, " N"]) -> Complex[Array, " N"]:
        rows = scaled.direct[: scaled.users] + cascade @ reflection
        filters = ridge_solve(rows, identity, _SERVING_RIDGE)
        errors = identity - rows @ filters
        slope = over(filters, jnp.diagonal(errors).real) @ errors
        pull = jnp.tensordot(slope.T, cascade, 2).conj()
        return unit_phasor(pull + 2 * jnp.abs(pull).mean() * reflection)

    return jax.lax.fori_loop(np.int32(0), steps, climb, reflection)


def _zero_forcing_settings(scaled: Scaled) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The ridge, and how far the beams may stray while their interference stays under the noise."""
    noise = jnp.minimum(scaled.noise[: scaled.users].sum(), 1)
    ridge = jnp.maximum(noise, 1e-8)
    return ridge, 0.1 * noise / jnp.sqrt(ridge)


def _unit(beams: Complex[Array, "L M"]) -> Complex[Array, "L M"]:
    return beams * jax.lax.rsqrt(nonzero(abs2(beams).sum()))

"""Where each run begins. Start i is the same however many starts there are."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int, UInt32

from isacjax.model.design import Design
from isacjax.model.problem import Problem
from isacjax.model.streams import Beams
from isacjax.numerics.complex_math import abs2, adjoint, nonzero, phasor
from isacjax.numerics.linear import ridge_solve
from isacjax.solvers.methods.augmented_lagrangian.chart import Point, level_of

_GOLDEN_TURN = math.pi * (3 - 5**0.5)
# In turn: how far the phases are scattered, in radians.
_SCATTER = np.array([0, 0.5, math.pi])
# Every so many starts, the first round also makes it quiet at the listeners, with this weight.
_QUIET_EVERY, _QUIET = 4, 3.0


def cold(
    problem: Problem,
    radar_beams: int,
    index: Int[Array, ""],
    seed: UInt32[Array, ""],
    focused: Complex[Array, " N"],
    reflection: Array | None,
) -> tuple[Point, Float[Array, " K+1"]]:
    """A design, and the weights of the model's guides.

    Unless a reflection is given, it is the focused surface, turned and scattered. The beams are
    regularised zero forcing at equal powers, and lean on the targets by random amounts: which
    beams carry the power to them is what tells local optima apart.
    """
    channels, users = problem.channels, problem.channels.users
    seed += index.astype(np.uint32) * np.uint32(0x9E3779B9)
    if reflection is None:
        scatter = jnp.asarray(_SCATTER)[index % len(_SCATTER)]
        turn = _GOLDEN_TURN * index + scatter * (2 * _uniform(seed, 0, focused.shape) - 1)
        reflection = reflection_from(problem, focused * phasor(turn))
    effective = problem.effective(reflection)

    rows, noise = effective.users, effective.thermal_noise["users"]
    if effective.has_user_antennas:
        rows = rows[..., : problem.streams, :].reshape(*rows.shape[:-3], -1, channels.antennas)
        noise = jnp.repeat(noise, problem.streams)
    served, each = len(noise), problem.power / (channels.subcarriers or 1) / len(noise)
    rows *= jnp.sqrt(each / noise)[:, None]
    # Past this, zero forcing is exact to rounding, and dependent rows would make it singular.
    rows *= jax.lax.rsqrt(1 + 1e-14 * abs2(rows).sum(-1, keepdims=True))
    shape = (*channels.carrier_shape, channels.antennas, served + radar_beams)
    spread = _unit(phasor(2 * np.pi * _uniform(seed, 1, shape)))
    lean = 0.1 * (np.arange(shape[-1]) >= served) * spread + 1e-3 * spread
    if channels.targets:
        mix = phasor(2 * np.pi * _uniform(seed, 2, (channels.targets, shape[-1])))
        mix *= jnp.where(np.arange(shape[-1]) >= served, 1, _uniform(seed, 3, shape[-1:]))
        toward = _unit(adjoint(effective.targets), -2) @ mix
        lean += 2 * _unit(toward + 0.1 * _unit(spread) * jnp.linalg.norm(toward))
    wanted = jnp.broadcast_to(np.eye(served), (*shape[:-2], served, served))
    solved = adjoint(rows) @ ridge_solve(rows, jnp.concatenate([wanted, (rows @ lean)], -1))
    serving = _unit(_unit(solved[..., :served], -2))
    padding = [(0, 0)] * (len(shape) - 1) + [(0, radar_beams)]
    beams = _unit(jnp.pad(serving, padding) + lean - solved[..., served:] + 1e-12 * spread)

    fairness = jnp.where(index == 0, 1, -jnp.log(_uniform(seed, 4, (users,)))) / users
    quiet = (index % _QUIET_EVERY == _QUIET_EVERY - 1) & (problem.max_leakage < np.inf).any()
    leaning = jnp.append(fairness * (problem.objective is not None), _QUIET * quiet)
    level = jnp.array(0.0 if problem.spends_all_power else 0.1, float)
    return Point(beams, reflection, level), leaning


def warm(problem: Problem, radar_beams: int, init: Design) -> Point:
    """The design itself, with its radar beams mixed into `radar_beams` columns."""
    served = problem.channels.users * problem.streams
    beams, radar = init.beamformers[..., :served], init.beamformers[..., served:]
    if radar.shape[-1] > radar_beams:
        radar @= jnp.linalg.eigh(adjoint(radar) @ radar)[1][..., ::-1][..., :radar_beams]
    padding = [(0, 0)] * (beams.ndim - 1) + [(0, radar_beams - radar.shape[-1])]
    beams = jnp.concatenate([beams, jnp.pad(radar, padding)], -1)
    share = abs2(beams).sum() / problem.power
    level = jnp.where((share > 0) & (not problem.spends_all_power), level_of(share), 0)
    reflection = problem.surface.nearest(init.reflection)
    return Point(_unit(jnp.where(share > 0, beams, 1)), reflection, level)


def reflection_from(problem: Problem, phasors: Complex[Array, " N"]) -> Complex[Array, "..."]:
    """The surface set to these phases, and an active one's gain to suit a uniform pattern."""
    *carriers, antennas, _ = problem.beam_shape
    uniform = jnp.broadcast_to(np.eye(antennas, dtype=complex), (*carriers, antennas, antennas))
    incident = problem.incident_power(jnp.sqrt(problem.power) * _unit(uniform))
    return problem.surface.from_phases(phasors, incident)


def _unit(beams: Beams, axis: int | None = None) -> Beams:
    return beams * jax.lax.rsqrt(nonzero(abs2(beams).sum(axis, keepdims=True)))


def _uniform(seed: UInt32[Array, ""], stream: int, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Numbers in (0, 1) from an integer hash: JAX's generator takes a second to compile."""
    bits = jnp.arange(math.prod(shape), dtype=np.uint32) * np.uint32(8) + np.uint32(stream)
    for shift, factor in ((16, 0x7FEB352D), (15, 0x846CA68B), (16, 0x7FEB352D)):
        bits = ((bits ^ (bits >> shift)) + seed) * np.uint32(factor)
    return ((bits >> 8) + 0.5).reshape(shape) / 2**24

"""Where each run begins. Start i is the same however many starts there are."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from isacjax.numerics.complex_math import abs2, nonzero, unit_phasor
from isacjax.solvers.methods.interior_point.program import ridge_solve
from isacjax.solvers.methods.scaling import Scaled

_GOLDEN_TURN = (3 - 5**0.5) / 2


class Draw(NamedTuple):
    """The random numbers of one start, or of all along a leading axis."""

    rotation: Complex[Array, "*starts"]
    mix: Complex[Array, "*starts T"]
    noise: Complex[Array, "*starts L+1 M"]


def start_draws(scaled: Scaled, beams: int, starts: int, key: PRNGKeyArray | None) -> Draw:
    shape = (starts, 1 + scaled.targets + (scaled.antennas + 1) * beams)
    rotation: Any = np.exp(2j * np.pi * _GOLDEN_TURN * np.arange(starts))
    if key is None:
        # Constants, since JAX's generator takes a good part of a second to compile.
        numbers: Any = np.random.default_rng(0).normal(size=(*shape, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]
    else:
        numbers = jax.random.normal(key, shape, jnp.complex64).astype(complex)
        rotation = rotation * unit_phasor(numbers[0, 0])
    mix, noise = numbers[:, 1 : 1 + scaled.targets], numbers[:, 1 + scaled.targets :]
    mix = mix / abs(mix) * (np.arange(starts) > 0)[:, None]
    return Draw(*map(jnp.asarray, (rotation, mix, noise.reshape(starts, -1, beams))))


def start_from(
    scaled: Scaled, draw: Draw, for_gain: bool
) -> tuple[Complex[Array, " N"], Complex[Array, "L M"]]:
    """The focused surface, rotated against the direct paths, and beams of unit power.

    For the gain, each beam also leans on the targets by a random amount: which users' beams
    carry the power to them is what tells local optima apart. For other objectives, which may be
    steep in the interference, the beams stay close to zero forcing.
    """
    reflection, noise = scaled.focused, draw.noise
    if scaled.targets > 1:
        # After the first start, the targets share the surface in other relative phases.
        targets = scaled.rows("targets")
        paths = scaled.paths(scaled.effective(reflection)[targets][-1].conj())
        shared = (draw.mix @ paths[targets]).conj()
        reflection = unit_phasor(shared + 1e-12 * reflection)
    reflection *= draw.rotation
    rows = scaled.effective(reflection)
    count = len(rows) if len(rows) <= scaled.antennas or for_gain else scaled.users
    wanted = jnp.eye(count, noise.shape[1], dtype=complex)
    if for_gain:
        # Many targets together count for no more than one, beside the users.
        weights = np.ones((count, 1))
        weights[scaled.rows("targets")] = scaled.targets**-0.5
        beams = _unit(ridge_solve(rows * weights, wanted, 0.1))
        toward = _unit(rows[scaled.rows("targets")].sum(0, keepdims=True).conj().T)
        return reflection, _unit(beams + 0.35 * toward * noise[0] + 0.05 * noise[1:])
    ridge: Float[Array, ""] = jnp.clip(scaled.noise[: scaled.users].sum(), 1e-8, 1)
    beams = _unit(ridge_solve(rows[:count], wanted, ridge))
    return reflection, _unit(beams + 0.1 * jnp.sqrt(ridge) * noise[1:])


def _unit(beams: Complex[Array, "L M"]) -> Complex[Array, "L M"]:
    return beams * jax.lax.rsqrt(nonzero(abs2(beams).sum()))

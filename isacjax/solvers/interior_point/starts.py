"""Where each run begins. Start i is the same however many starts there are."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from isacjax.model.complex_math import abs2, nonzero
from isacjax.solvers.interior_point.program import ridge_solve
from isacjax.solvers.scaling import Scaled

_GOLDEN_TURN = (3 - 5**0.5) / 2


def start_draws(
    scaled: Scaled, beams: int, starts: int, key: PRNGKeyArray | None
) -> tuple[Complex[Array, " S"], Complex[Array, "S L+1 M"]]:
    """For each start, a common rotation of the surface, and Gaussian numbers for the beams."""
    shape = (starts, scaled.antennas + 1, beams)
    turns = _GOLDEN_TURN * np.arange(starts)
    if key is None:
        # Constants, since JAX's generator takes a good part of a second to compile.
        noise = np.random.default_rng(0).normal(size=(*shape, 2)) @ np.array([1, 1j]) / 2**0.5
        return jnp.asarray(np.exp(2j * np.pi * turns)), jnp.asarray(noise)
    draws = jax.random.normal(key, (1 + math.prod(shape),), jnp.complex64).astype(complex)
    return jnp.exp(1j * (2 * np.pi * turns + jnp.angle(draws[0]))), draws[1:].reshape(shape)


def start_from(
    scaled: Scaled, rotation: Complex[Array, ""], noise: Complex[Array, "L+1 M"], for_gain: bool
) -> tuple[Complex[Array, " N"], Complex[Array, "L M"]]:
    """The focused surface, rotated against the direct paths, and beams of unit power.

    For the gain, each beam also leans on the targets by a random amount: which users' beams
    carry the power to them is what tells local optima apart. For other objectives, which may be
    steep in the interference, the beams stay close to zero forcing.
    """
    reflection = rotation * scaled.focused
    rows = scaled.effective(reflection)
    count = len(rows) if len(rows) <= scaled.antennas or for_gain else scaled.users
    wanted = jnp.eye(count, noise.shape[1], dtype=complex)
    if for_gain:
        # Many targets together count for no more than one, beside the users.
        weights = np.where(np.arange(count) < scaled.users, 1, scaled.targets**-0.5)[:, None]
        beams = _unit(ridge_solve(rows * weights, wanted, 0.1))
        toward = _unit(rows[scaled.users :].sum(0, keepdims=True).conj().T)
        return reflection, _unit(beams + 0.35 * toward * noise[0] + 0.05 * noise[1:])
    ridge: Float[Array, ""] = jnp.clip(scaled.noise[: scaled.users].sum(), 1e-8, 1)
    beams = _unit(ridge_solve(rows[:count], wanted, ridge))
    return reflection, _unit(beams + 0.1 * jnp.sqrt(ridge) * noise[1:])


def _unit(beams: Complex[Array, "L M"]) -> Complex[Array, "L M"]:
    return beams * jax.lax.rsqrt(nonzero(abs2(beams).sum()))

"""One layer of the warm-start network: a step in the form of the optimality conditions.

At a solution θ = phase(Bᴴλ), each row of λ is a real combination of the z_rm·x_mᴴ, and each beam
is a filtered sum of channel rows. A layer predicts the real coefficients, from quantities that
no change of units, antenna basis or beam phase alters. None has a size that depends on N.

Stored models are weights for exactly these formulas: a change here needs a new format version.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from isacjax.numerics.complex_math import abs2
from isacjax.solvers.methods.scaling import Scaled

FEATURES, _CONTROLS = 24, 6
_TINY = 1e-9


class Guess(NamedTuple):
    """A scaled design, the multiplier λ behind it, and a memory for each pair (r, m)."""

    link: Complex[Array, "R L"]
    reflection: Complex[Array, " N"]
    rows: Complex[Array, "R L"]
    beams: Complex[Array, "L M"]
    memory: Float[Array, "R M W"]


class Refinement(eqx.Module):
    """Weights shared by every pair of a receiver r and a beam m, so users have no order."""

    embed: Float[Array, "F W"]
    own: Float[Array, "W W"]
    by_receiver: Float[Array, "W W"]
    by_beam: Float[Array, "W W"]
    by_all: Float[Array, "W W"]
    bias: Float[Array, " W"]
    update: Float[Array, "W W"]
    controls: Float[Array, "W C"]

    def __init__(self, width: int, key: PRNGKeyArray) -> None:
        keys = iter(jax.random.split(key, 7))

        def dense(inputs: int, outputs: int, size: float = 1.0) -> Float[Array, "inputs outputs"]:
            return size * inputs**-0.5 * jax.random.normal(next(keys), (inputs, outputs), "float32")

        self.embed = dense(FEATURES, width)
        self.own, self.update = dense(width, width), dense(width, width, 0.5)
        self.by_receiver, self.by_beam, self.by_all = (dense(width, width, 0.5) for _ in range(3))
        self.bias = jnp.zeros(width, "float32")
        self.controls = dense(width, _CONTROLS, 0.02)

    def read(
        self, scaled: Scaled, quiet: Float[Array, " K"], guess: Guess
    ) -> Float[Array, "R M W"]:
        """The memory after looking at the guess."""
        memory = guess.memory + jnp.tanh(_features(scaled, quiet, guess) @ self.embed)
        mixed = (
            memory @ self.own
            + memory.mean(1, keepdims=True) @ self.by_receiver
            + memory.mean(0, keepdims=True) @ self.by_beam
            + memory.mean((0, 1)) @ self.by_all
        )
        return 0.8 * memory + jax.nn.silu(mixed + self.bias) @ self.update

    def __call__(self, scaled: Scaled, quiet: Float[Array, " K"], guess: Guess) -> Guess:
        memory = self.read(scaled, quiet, guess)
        steer, forget, turn, weight, power, veer = jnp.moveaxis(memory @ self.controls, -1, 0)
        link = _next_link(scaled, guess, steer, forget.mean(1), veer.mean(1), turn.mean())
        reflection = _phasor((scaled.reflected.conj() * (link @ scaled.incident.conj().T)).sum(0))
        rows = scaled.effective(reflection)
        beams = _next_beams(scaled.users, rows, guess.beams, weight, power.mean(0))
        return Guess(link, reflection, rows, beams, memory)


def first_guess(scaled: Scaled, rotation: Complex[Array, ""], width: int) -> Guess:
    """The focused surface at this rotation, with beams that share the power equally."""
    users, reflection = scaled.users, rotation * scaled.focused
    rows = scaled.effective(reflection)
    toward = jnp.repeat(rows[users:].sum(0, keepdims=True), users, axis=0)
    beams = jnp.concatenate([toward, rows[users : users + scaled.radar_beams]]).conj().T
    neutral = jnp.zeros((len(rows), beams.shape[1]), scaled.noise.dtype)
    beams = _next_beams(users, rows, beams, neutral, neutral[0])
    memory = jnp.zeros((*neutral.shape, width), neutral.dtype)
    return Guess(rows.at[:users].set(0), reflection, rows, beams, memory)


def _next_link(
    scaled: Scaled,
    guess: Guess,
    steer: Float[Array, "R M"],
    forget: Float[Array, " R"],
    veer: Float[Array, " R"],
    turn: Float[Array, ""],
) -> Complex[Array, "R L"]:
    """Ask each row to move along the beams and the targets' rows; its reach turns that into λ."""
    users, directions = scaled.users, _unit(guess.beams, 0)
    aims = _unit(guess.rows[users:], 1)
    wanted = (steer * (guess.rows @ directions)) @ directions.conj().T
    wanted += (veer - 0.2)[:, None] * (guess.rows @ aims.conj().T) @ aims / len(aims)
    is_user = (jnp.arange(len(guess.rows)) < users)[:, None]
    kept = guess.link * (1 - jnp.tanh(forget))[:, None]
    torque = _leverage(scaled, guess).imag
    # Turning the targets' rows of λ turns the whole surface against the direct paths.
    aimed = (kept + wanted + 0.2 * guess.rows) * jnp.exp(1j * jnp.tanh(20 * turn * torque))
    aimed /= jnp.sqrt(abs2(aimed[users:]).sum() + _TINY)
    return jnp.where(is_user, kept + wanted / (_reach(scaled) + 0.3)[:, None], aimed)


def _next_beams(
    users: int,
    rows: Complex[Array, "R L"],
    beams: Complex[Array, "L M"],
    weight: Float[Array, "R M"],
    power: Float[Array, " M"],
) -> Complex[Array, "L M"]:
    """Each beam is drawn to its own user and the targets, and filtered against the other users."""
    own, is_target = _roles(users, *weight.shape)
    size = jnp.exp(5 * jnp.tanh(weight / 2))
    drawn = jnp.where(own, 0.5 * size, jnp.where(is_target, 1 + weight, 0))
    wanted = (drawn * _phasor(rows @ beams)).T @ rows.conj()
    avoided = jnp.where(own | is_target, 0, 20 * size)
    outer = rows.conj()[:, :, None] * rows[:, None, :]
    filters = jnp.eye(rows.shape[1], dtype=rows.dtype) + (
        avoided[..., None, None] * outer[:, None]
    ).sum(0)
    directions = _unit(jnp.linalg.solve(filters, wanted[..., None])[..., 0].T, 0)
    return directions * jnp.exp(jax.nn.log_softmax(6 * jnp.tanh(power / 2)) / 2)


def _features(scaled: Scaled, quiet: Float[Array, " K"], guess: Guess) -> Float[Array, "R M F"]:
    users, rows, beams = scaled.users, guess.rows, guess.beams
    amplitudes = rows @ beams
    heard, noise = abs2(amplitudes), scaled.noise[:, None]
    own, is_target = _roles(users, *heard.shape)

    def by_row(per_user: Float[Array, " K"]) -> Float[Array, "R 1"]:
        return jnp.pad(per_user, (0, scaled.targets))[:, None]

    def by_beam(per_user: Float[Array, " K"]) -> Float[Array, " M"]:
        return jnp.pad(per_user, (0, scaled.radar_beams))

    def level(ratio: Array) -> Array:
        return jnp.log(jnp.clip(ratio, 1e-6, 1e6)) / 4

    def size(z: Array) -> Array:
        return jnp.sqrt(abs2(z).sum(-1, keepdims=True) + _TINY)

    total = heard.sum(1, keepdims=True) + noise
    disturbance = jnp.where(own, 0, heard).sum(1) + scaled.noise
    served = level(jnp.diagonal(heard)[:users] / disturbance[:users] / (scaled.min_sinr + _TINY))
    most_share = 1 - 1 / (1 + scaled.max_leakage)
    leaked = (heard / total)[users:, :users].max(0) / most_share
    directions, reach = _unit(beams, 0), _reach(scaled)[:, None]
    pull = (guess.link @ directions) * _phasor(amplitudes).conj() * jnp.sqrt(reach + 0.3)
    leverage = _leverage(scaled, guess)
    columns = [
        *(own, is_target, jnp.arange(heard.shape[1]) >= users, by_row(quiet), by_beam(quiet)),
        level(heard + 0.01 * noise) + 1,
        2 * heard / total,
        3 * size((_unit(rows, 1) @ directions)[..., None])[..., 0],
        3 * size(_unit(rows, 1) @ _unit(rows[users:], 1).conj().T),
        *(level(noise) + 2, level(reach), size(rows), by_row(level(scaled.min_sinr))),
        *(by_row(jnp.tanh(3 * served)), by_beam(served), by_beam(2 * leaked - 1)),
        *(by_beam(most_share), 2 * size(beams.T)[:, 0], 5 * (total[users:].min() - 0.8)),
        *(
            3 * pull.real,
            3 * size(pull[..., None])[..., 0],
            3 * size(guess.link) * jnp.sqrt(reach + 0.3),
        ),
        *(10 * leverage.real, 10 * size(leverage.imag[None])),
    ]
    return jnp.stack([jnp.broadcast_to(c, heard.shape).astype(heard.dtype) for c in columns], -1)


def _roles(users: int, receivers: int, beams: int) -> tuple[Array, Array]:
    """Whether beam m is receiver r's own, and whether r is a target."""
    is_target = (jnp.arange(receivers) >= users)[:, None]
    return jnp.eye(receivers, beams, dtype=bool) & ~is_target, is_target


def _reach(scaled: Scaled) -> Float[Array, " R"]:
    """About how far each row of the channels moves for a unit of its row of λ."""
    return abs2(scaled.reflected) @ abs2(scaled.incident).sum(1) * scaled.elements / 2


def _leverage(scaled: Scaled, guess: Guess) -> Complex[Array, ""]:
    """Its imaginary part is the Lagrangian's slope in the surface's common phase, up to sign."""
    return (guess.link.conj() * scaled.direct).sum()


def _unit(vectors: Complex[Array, "A B"], axis: int) -> Complex[Array, "A B"]:
    return vectors * jax.lax.rsqrt(abs2(vectors).sum(axis, keepdims=True) + _TINY**2)


def _phasor(z: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
    return z * jax.lax.rsqrt(abs2(z) + _TINY**2)

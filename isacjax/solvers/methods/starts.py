"""Where a method that steps on the host starts. All take a `Scaled` of NumPy arrays.

The problem has separate local optima. A stream may carry at most Γ̂ / (1 + Γ̂) of the gain, so
they differ in which users' beams carry it, and in the common phase of θ against the direct link.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float, PRNGKeyArray

from isacjax.model.links import RECEIVERS
from isacjax.solvers.methods.scaling import Scaled

_PHASES, _BLENDS = 16, 6
# Two starts with the same carriers are alike if their reflections overlap by more than this.
_MOST_OVERLAP = 0.2
# A beam may reach other users with this much power, roughly, so that it exists even if K > L.
_NULL_DEPTH = 1e-2
# A silent beam has no gradient and stays silent, so the radar always gets this share.
_RADAR_SEED = 0.03


class Start(NamedTuple):
    """Scaled beams and a reflection."""

    beams: Complex[np.ndarray, "L M"]
    reflection: Complex[np.ndarray, " N"]


class _Candidate(NamedTuple):
    gain: float
    reflection: Complex[np.ndarray, " N"]
    carriers: tuple[int, ...]
    beams: Complex[np.ndarray, "L M"]


def generator(key: PRNGKeyArray | None) -> np.random.Generator:
    """Random numbers from a JAX key, and fixed ones without."""
    return np.random.default_rng(0 if key is None else np.asarray(jax.random.key_data(key)))


def random_start(scaled: Scaled, radar_beams: int, rng: np.random.Generator) -> Start:
    """Gaussian beams at full power, and uniform phases."""
    beams = rng.normal(size=(scaled.antennas, scaled.users + radar_beams, 2)) @ [1, 1j]
    return Start(beams / np.linalg.norm(beams), random_reflection(scaled, rng))


def random_reflection(scaled: Scaled, rng: np.random.Generator) -> Complex[np.ndarray, " N"]:
    return np.exp(2j * np.pi * rng.uniform(size=scaled.elements))


def focused_reflections(scaled: Scaled, rng: np.random.Generator) -> list[Any]:
    """The surface focused on the targets. Several targets can share it at any relative phases."""
    if scaled.targets == 1 or not scaled.elements:
        return [scaled.focused]
    targets = scaled.rows("targets")
    beam = np.linalg.svd(scaled.effective(scaled.focused)[targets], full_matrices=False)[2][0]
    paths = scaled.paths(beam.conj())[targets]
    # A weak target gets more of the surface.
    paths /= np.sqrt(np.maximum(abs(paths).sum(1, keepdims=True), 1e-12)) ** 3
    steps = np.r_[0, 1, rng.integers(_BLENDS, size=scaled.targets - 2)]
    turns = np.exp(2j * np.pi * np.outer(np.arange(_BLENDS), steps) / _BLENDS)
    # Measured against the focused surface, since the singular vector's own phase is arbitrary.
    turns = turns * np.exp(-1j * np.angle(paths @ scaled.focused))
    return [scaled.focused, *np.exp(-1j * np.angle(turns @ paths))]


def ranked_starts(scaled: Scaled, reflections: list[Any], radar_beams: int) -> Iterator[Start]:
    """Turns of the reflections with zero-forcing beams: unlike one another, and the best first."""
    turns = np.exp(2j * np.pi * np.arange(_PHASES if scaled.elements else 1) / _PHASES)
    candidates = [
        candidate
        for reflection, turn in itertools.product(reflections, turns)
        for candidate in _candidates(scaled, turn * reflection)
    ]
    used: list[_Candidate] = []
    # Rounding keeps the order of ties the same in any units.
    for candidate in sorted(candidates, key=lambda c: -round(c.gain, 6)):
        if not any(_alike(candidate, other) for other in used):
            used.append(candidate)
            padding = ((0, 0), (0, radar_beams - scaled.radar_beams))
            yield Start(np.pad(candidate.beams, padding), candidate.reflection)


def _alike(one: _Candidate, other: _Candidate) -> bool:
    overlap = (one.reflection.conj() * other.reflection).real
    return (overlap - _MOST_OVERLAP).sum() >= 0 and one.carriers == other.carriers


def _candidates(scaled: Scaled, reflection: Any) -> Iterator[_Candidate]:
    """Beams that give the gain to the most efficient users, then to all but one of those."""
    rows = np.asarray(scaled.effective(reflection))
    users, targets = scaled.users, rows[scaled.rows("targets")]
    directions, serving, masking = _directions(scaled, rows)
    efficiency = (abs(targets @ directions) ** 2).mean(0) + 1e-12
    order = list(np.argsort(-efficiency[:users].round(9), kind="stable"))
    carriers = np.flatnonzero(_shares(scaled, order)[:users])
    orders = (sorted(order, key=lambda k: k == last) for last in carriers)
    for ranking in itertools.chain([order], orders):
        shares = _shares(scaled, ranking)
        powers = (shares + _RADAR_SEED * (np.arange(len(shares)) >= users)) / efficiency
        beams = directions * np.sqrt(powers / powers.sum())
        gain = (abs(targets @ beams) ** 2).sum(1).min()
        faint = abs(np.diag(rows[:users] @ beams)) < abs(np.diag(rows[:users] @ serving))
        # Turned to the phase that the user already hears, so that the two cannot cancel.
        in_phase = np.exp(1j * np.angle(np.diag(rows[:users] @ beams)))
        beams[:, :users] += faint * serving * in_phase
        beams = np.column_stack([beams, _RADAR_SEED**0.5 * masking])
        carrying = tuple(np.flatnonzero(shares[:users]).tolist())
        yield _Candidate(gain, reflection, carrying, beams / np.linalg.norm(beams))


def _directions(
    scaled: Scaled, rows: Complex[np.ndarray, "R L"]
) -> tuple[Complex[np.ndarray, "L M"], Complex[np.ndarray, "L K"], Complex[np.ndarray, "L _"]]:
    """Unit beams at the targets, ones that just serve users, and unit ones at the eavesdroppers.

    All miss the other users, and a user's beam misses the eavesdroppers too.
    """
    users, targets, eavesdroppers = (rows[scaled.rows(who)] for who in RECEIVERS)
    own = users.conj()[:, :, None] * users[:, None, :] / _NULL_DEPTH
    grams = np.eye(scaled.antennas) + own.sum(0) - np.concatenate([own, 0 * own[:1]])
    grams[:-1] += eavesdroppers.conj().T @ eavesdroppers / _NULL_DEPTH
    nulling = np.linalg.inv(grams)
    toward = nulling @ targets.conj().T
    # The strongest mixes of the targets: one for each user, and then those for the radar.
    modes = toward @ np.linalg.svd(toward, full_matrices=False)[2].conj().mT
    directions = np.column_stack([*modes[:-1, :, 0], modes[-1]])
    lengths = np.linalg.norm(directions, axis=0)
    directions = np.where(lengths > 0, directions / np.maximum(lengths, 1e-300), 1 / len(own[0]))

    serving = (nulling[:-1] @ users.conj()[:, :, None])[..., 0].T
    needed = np.sqrt(2 * scaled.min_sinr * scaled.noise[: scaled.users])
    heard = np.maximum(np.diag(users @ serving).real, 1e-12)
    serving *= np.minimum(needed / heard, 1 / np.sqrt(heard))
    masking = np.linalg.svd(nulling[-1] @ eavesdroppers.conj().T, full_matrices=False)[0]
    return directions, serving, masking[:, : scaled.radar_beams - modes.shape[2]]


def _shares(scaled: Scaled, order: list[int]) -> Float[np.ndarray, " M"]:
    """Each beam's share of the gain, if users take all they may in turn and the radar the rest."""
    limits = np.full(scaled.users, np.inf) if scaled.eavesdroppers else scaled.max_leakage
    most, radar = 1 - 1 / (1 + np.asarray(limits)[order]), min(scaled.targets, scaled.antennas)
    taken = np.minimum(np.cumsum(most), 1)
    shares = np.full(scaled.users + radar, (1 - taken[-1]) / radar)
    shares[order] = np.diff(taken, prepend=0)
    return shares

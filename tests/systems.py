"""Small random systems of every kind, and their metrics as plain NumPy."""

import numpy as np

import isacjax as ij
from tests.oracle import gaussian

ELEMENTS, ANTENNAS, USERS = 8, 3, 2


def links(seed=0, carriers=(), user_antennas=(), eavesdroppers=0):
    rng, weak = np.random.default_rng(seed), ELEMENTS**-0.5
    drawn = {
        "bs_irs": gaussian(rng, *carriers, ELEMENTS, ANTENNAS),
        "bs_users": gaussian(rng, *carriers, USERS, *user_antennas, ANTENNAS),
        "irs_users": weak * gaussian(rng, *carriers, USERS, *user_antennas, ELEMENTS),
        "irs_targets": weak * gaussian(rng, *carriers, 1, ELEMENTS),
    }
    if eavesdroppers:
        drawn["bs_eavesdroppers"] = gaussian(rng, *carriers, eavesdroppers, ANTENNAS)
        drawn["irs_eavesdroppers"] = weak * gaussian(rng, *carriers, eavesdroppers, ELEMENTS)
    return drawn


def problem(channels=None, **settings):
    """Limits that are easy to meet, on the plain links unless others are given."""
    defaults = {"power": 1.0, "min_sinr": 2.0, "user_noise": 0.01, "target_noise": 0.01}
    return ij.Problem(channels or ij.Channels(**links()), **defaults | settings)


def random_design(problem, seed=0):
    rng, surface = np.random.default_rng(seed), problem.surface
    beams = gaussian(rng, *problem.beam_shape)
    beams *= np.sqrt(float(problem.power)) / np.linalg.norm(beams)
    outputs = rng.normal(size=surface.step_shape(problem.channels.elements))
    return ij.Design(beams, surface.from_outputs(outputs, problem.incident_power(beams)))


def surface_matrix(surface, reflection, behind=False):
    """Φ in full."""
    reflection = np.asarray(reflection)
    if isinstance(surface, ij.surfaces.Star):
        return np.diag(reflection[int(behind)])
    if isinstance(surface, ij.surfaces.BeyondDiagonal):
        blocks = [
            np.kron(np.diag(row), b)
            for row, b in zip(np.eye(len(reflection)), reflection, strict=True)
        ]
        return sum(blocks)
    return np.diag(reflection)


def rates(problem, design):
    """Each user's rate, one user and one subcarrier at a time."""
    channels, surface, streams = problem.channels, problem.surface, problem.streams
    carriers, antennas = channels.subcarriers or 1, channels.user_antennas or 1
    feed = np.reshape(channels.bs_irs, (carriers, -1, channels.antennas))
    direct, via = (
        np.reshape(link, (carriers, channels.users, antennas, -1))
        for link in (channels.bs_users, channels.irs_users)
    )
    beams = np.reshape(design.beamformers, (carriers, channels.antennas, -1))
    found = np.zeros(channels.users)
    for f, k in np.ndindex(carriers, channels.users):
        behind = getattr(surface, "transmitted_users", [False] * channels.users)[k]
        turned = via[f, k] @ surface_matrix(surface, design.reflection, behind)
        heard = (direct[f, k] + turned @ feed[f]) @ beams[f]
        own = heard[:, k * streams : (k + 1) * streams]
        total = float(problem.user_noise[k]) * np.eye(antennas) + heard @ heard.conj().T
        total += float(getattr(surface, "noise", 0)) * turned @ turned.conj().T
        ratio = np.linalg.det(total) / np.linalg.det(total - own @ own.conj().T)
        found[k] += np.log2(ratio.real) / carriers
    return found


def water_filling(gains, power):
    """The most Σ log₂(1 + p_i·gain_i) with Σ p_i = power."""
    floors = np.sort(1 / np.ravel(gains))
    levels = (power + np.cumsum(floors)) / np.arange(1, len(floors) + 1)
    level = levels[levels > floors][-1]
    return np.log2(np.maximum(level / floors, 1)).sum()

"""The problem's definitions as plain NumPy loops, and random problems to try them on."""

import numpy as np

import isacjax as ij


def metrics(problem, design):
    """Gain (T,), SINR (K,) and leakage (T, K)."""
    c = problem.channels
    incident = np.asarray(design.reflection, complex)[:, None] * np.asarray(c.bs_irs, complex)
    beams = np.asarray(design.beamformers, complex).T

    def ratio(row, k, noise):
        heard = [abs(row @ beam) ** 2 for beam in beams]
        return heard[k] / (float(noise) + sum(heard[:k] + heard[k + 1 :]))

    users = np.asarray(c.bs_users) + np.asarray(c.irs_users) @ incident
    targets = np.asarray(c.irs_targets) @ incident
    user_noise, target_noise = np.asarray(problem.user_noise), np.asarray(problem.target_noise)
    gain = [sum(abs(row @ beam) ** 2 for beam in beams) for row in targets]
    sinr = [ratio(row, k, user_noise[k]) for k, row in enumerate(users)]
    leakage = [
        [ratio(row, k, target_noise[t]) for k in range(c.users)] for t, row in enumerate(targets)
    ]
    return np.array(gain), np.array(sinr), np.reshape(leakage, (c.targets, c.users))


def violation(problem, design):
    _, sinr, leakage = metrics(problem, design)
    floors = np.asarray(problem.min_sinr)
    excess = [1 - value / floor for value, floor in zip(sinr, floors, strict=True) if floor > 0]
    excess += list((leakage / np.asarray(problem.max_leakage) - 1).ravel())
    excess.append(np.linalg.norm(np.asarray(design.beamformers)) ** 2 / float(problem.power) - 1)
    excess += list(abs(abs(np.asarray(design.reflection)) - 1))
    return max(0.0, *excess) if np.isfinite(excess).all() else np.inf


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def random_links(seed=0, elements=8, antennas=3, users=2, targets=1):
    rng = np.random.default_rng(seed)
    return {
        "bs_irs": gaussian(rng, elements, antennas),
        "bs_users": gaussian(rng, users, antennas),
        "irs_users": gaussian(rng, users, elements) / np.sqrt(elements),
        "irs_targets": gaussian(rng, targets, elements) / np.sqrt(elements),
    }


def random_problem(seed=0, elements=8, antennas=3, users=2, targets=1, **limits):
    """Unit-sized channels with limits that are easy to meet."""
    channels = ij.Channels(**random_links(seed, elements, antennas, users, targets))
    defaults = {"power": 1.0, "min_sinr": 2.0, "user_noise": 0.01, "target_noise": 0.01}
    return ij.Problem(channels, **defaults | limits)


def random_design(problem, seed=0):
    rng, c = np.random.default_rng(seed + 1000), problem.channels
    beams = gaussian(rng, c.antennas, c.users + c.antennas)
    beams *= np.sqrt(float(problem.power)) / np.linalg.norm(beams)
    return ij.Design(beams, np.exp(2j * np.pi * rng.uniform(size=c.elements)))

"""The peer for the sum rate: WMMSE on the beams and the phases in turn, in plain NumPy.

The beams' step is that of Shi et al. (2011), with the power limit folded into the noise so that it
needs no bisection. The phases' step sets one element after another, as in Guo et al. (2020).
"""

import numpy as np

import isacjax as ij


def wmmse(problem: ij.Problem, tolerance: float = 1e-6, most: int = 1000) -> ij.Design:
    """For users with one antenna and equal weights, a passive surface and no other limit."""
    channels, power = problem.channels, float(problem.power)
    unit = np.sqrt(power / np.asarray(problem.user_noise))[:, None]
    direct, via = unit * np.asarray(channels.bs_users), unit * np.asarray(channels.irs_users)
    feed, phasors = np.asarray(channels.bs_irs), np.ones(channels.elements, complex)
    rows, reached = direct + via @ feed, -np.inf
    beams = _regularised(rows, np.full(len(rows), len(rows)), np.ones(len(rows)))
    for _ in range(most):
        filters, weights, costs = _receivers(rows @ beams)
        beams = _regularised(rows, costs.sum() / (costs + 1e-300), 1 / (filters.conj() + 1e-300))

        heard, lit = rows @ beams, feed @ beams
        filters, weights, costs = _receivers(heard)
        misfit = costs[:, None] * heard - np.diag(weights * filters)
        pull = ((via.conj().T @ misfit) * lit.conj()).sum(1)
        coupling = ((via.conj().T * costs) @ via) * (lit.conj() @ lit.T)
        for n in range(len(phasors)):
            wanted = coupling[n, n] * phasors[n] - pull[n]
            change = wanted / abs(wanted) - phasors[n]
            phasors[n] += change
            pull += change * coupling[:, n]
        rows, nats = direct + (via * phasors) @ feed, np.log(weights).sum()
        if nats - reached < tolerance * nats:
            break
        reached = nats
    return ij.Design(power**0.5 * beams, phasors)


def _receivers(heard: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each user's MMSE filter, its inverse error, and the cost of a unit of power heard."""
    own, total = np.diag(heard), 1 + (abs(heard) ** 2).sum(1)
    weights = total / (total - abs(own) ** 2)
    return own / total, weights, weights * abs(own / total) ** 2


def _regularised(rows: np.ndarray, ridge: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    beams = rows.conj().T @ np.linalg.solve(rows @ rows.conj().T + np.diag(ridge), np.diag(sizes))
    return beams / np.linalg.norm(beams)

"""The cvxpy program against the public JAX surrogates, at random points."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from isacjax.convex.balanced import BalancedFormulation
from isacjax.convex.formulation import Sizes, as_complex, generic_expansion
from isacjax.convex.paper import PaperFormulation
from isacjax.convex.subproblem import subproblem_for
from isacjax.surrogates import balanced, paper
from tests.oracle import gaussian

SIZES = L, K, T, M, _ = Sizes(antennas=3, users=2, targets=2, beams=5)
N = 5
OTHERS = [[m for m in range(M) if m != k] for k in range(K)]
MAJORANTS = (paper.mu, paper.mu_bar, paper.upsilon, paper.upsilon_bar)


class Sample:
    """A subproblem with random data, and random values for its variables."""

    def __init__(self, kind, seed):
        rng, self.formulation = np.random.default_rng(seed), kind(SIZES)
        self.subproblem = subproblem_for(self.formulation, N)
        self.at = at = generic_expansion(SIZES, seed)
        cascade, direct = gaussian(rng, K + T, L, N), gaussian(rng, K + T, L)
        self.reflection, self.around = gaussian(rng, N), gaussian(rng, N)
        table = self.subproblem.table(at)
        values = self.subproblem.values(table, cascade, direct - at.rows, 2 * 0.3 * self.around)
        for parameter, value in zip(self.subproblem.parameters, values, strict=True):
            parameter.value = value
        self.vector = rng.normal(size=self.formulation.width)
        self.unknowns = self.formulation.unpack(self.vector)
        self.rows = direct + cascade @ self.reflection
        move = self.rows - at.rows
        self.unknowns["rows"][:] = np.stack([move.real, move.imag], -1)
        self.beams = at.beams + as_complex(self.unknowns["beams"])

    def cones(self, name):
        self.subproblem.unknowns.value = self.vector
        self.subproblem.reflection.value = np.stack([self.reflection.real, self.reflection.imag])
        cones = self.subproblem.cones
        return (cones.nonnegative | cones.second_order)[name].value

    def room(self, name):
        """t − ‖u‖ of each cone."""
        return self.cones(name)[:, 0] - np.linalg.norm(self.cones(name)[:, 1:], axis=1)

    def squared_room(self, name):
        """t² − ‖u‖² of each cone, which is bound − ‖vector‖² for a square."""
        return self.cones(name)[:, 0] ** 2 - (self.cones(name)[:, 1:] ** 2).sum(1)

    def tighten(self, *names):
        """Put the unknowns that bound a square on the boundary of their cones."""
        for name in names:
            self.unknowns[name] -= self.squared_room(name).reshape(self.unknowns[name].shape)

    def link(self, r, chosen, unit):
        at = self.at
        return (self.rows[r] * unit, self.beams[:, chosen]), (
            at.rows[r] * unit,
            at.beams[:, chosen],
        )


def agree(actual, expected):
    np.testing.assert_allclose(actual, np.ravel(expected), rtol=1e-9, atol=1e-8)


@given(st.integers(1, 10**6))
def test_balanced_constraints_are_the_surrogates(seed):
    sample = Sample(BalancedFormulation, seed)
    sample.tighten("row_moves", "beam_moves")
    at, unknowns, size = sample.at, sample.unknowns, sample.at.row_sizes

    def bound(function, r, chosen, noisy=False):
        link = sample.link(r, chosen, 1.0)
        return function(*link, noise=noisy * at.noise[r], balance=at.balance[r] / size[r]) / size[r]

    lower, upper = balanced.amplitude_minorant, balanced.amplitude_majorant
    sinr = [
        bound(lower, k, [k]) / at.min_sinr[k] ** 0.5 - bound(upper, k, OTHERS[k], True)
        for k in range(K)
    ]
    leakage = [
        [
            bound(lower, r, OTHERS[k], True) - bound(upper, r, [k]) / at.max_leakage[k] ** 0.5
            for k in range(K)
        ]
        for r in range(K, K + T)
    ]
    gain = np.array([bound(lower, r, list(range(M))) for r in range(K, K + T)])
    agree(sample.room("sinr"), sinr + unknowns["sinr_slack"])
    agree(sample.room("leakage"), leakage + unknowns["leakage_slack"])
    agree(sample.cones("gain"), gain - unknowns["gain"] * size[K:].min() / size[K:])


@given(st.integers(1, 10**6))
def test_paper_constraints_are_the_surrogates(seed):
    sample = Sample(PaperFormulation, seed)
    sample.tighten("signal_curvature", "gain_curvature")
    at, unknowns = sample.at, sample.unknowns
    units = np.asarray(sample.formulation.row_units(at))
    noise = at.noise * units**2

    def parts(r, m, slacks):
        values = np.array([majorant(*sample.link(r, m, units[r])) for majorant in MAJORANTS])
        return 4 * (np.repeat(slacks, 2) - values)

    f = np.array([[paper.f(*sample.link(r, m, units[r])) for m in range(M)] for r in range(K + T)])
    wp, tau = unknowns["interference"], unknowns["stream"]
    signal = unknowns["sinr_slack"] + np.diag(f)[:K] / at.min_sinr
    masking = unknowns["leakage_slack"] + noise[K:, None] + f[K:, OTHERS].sum(2)
    agree(sample.cones("gain"), f[K:].sum(1) - unknowns["gain"])
    agree(sample.squared_room("sinr"), signal - noise[:K] - (wp**2).sum((1, 2)))
    agree(sample.squared_room("leakage"), at.max_leakage * masking - (tau**2).sum(2))
    interference = [parts(k, m, wp[k, i]) for k in range(K) for i, m in enumerate(OTHERS[k])]
    agree(sample.squared_room("interference"), interference)
    stream = [parts(K + t, k, tau[t, k]) for t in range(T) for k in range(K)]
    agree(sample.squared_room("stream"), stream)


@pytest.mark.parametrize("kind", [BalancedFormulation, PaperFormulation])
def test_objective_power_and_link(kind):
    sample = Sample(kind, 7)
    at, unknowns, program = sample.at, sample.unknowns, sample.subproblem.program
    agree(sample.room("power"), 1 - np.linalg.norm(sample.beams))
    slack = unknowns["sinr_slack"].sum() + unknowns["leakage_slack"].sum()
    # The regulariser's constant is left out of the program.
    push = paper.regulariser(sample.reflection, sample.around) + np.linalg.norm(sample.around) ** 2
    expected = at.gain_weight * unknowns["gain"] - at.slack_weight * slack + 0.3 * push
    agree(program.objective.value, expected)
    assert max(abs(link.residual).max() for link in program.constraints[:2]) < 1e-12
    agree(np.linalg.norm(program.constraints[2].args[1].value, axis=0), abs(sample.reflection))
    assert program.is_dpp()

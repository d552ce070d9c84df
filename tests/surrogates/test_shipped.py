import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import isacjax as ij
from isacjax.surrogates import balanced, paper, rate
from tests import oracle
from tests.oracle import gaussian

PARTS = {paper.mu: 1, paper.mu_bar: -1, paper.upsilon: -1j, paper.upsilon_bar: 1j}
SCALES = st.sampled_from([1e-7, 1e-3, 1.0, 1e3])


def square(vector):
    return np.linalg.norm(vector) ** 2


@given(st.integers(0, 10**6), st.integers(1, 3))
def test_the_papers_bounds_are_as_printed(seed, antennas):
    h, x, h0, x0 = gaussian(np.random.default_rng(seed), 4, antennas)
    a = h0 @ x0
    b = a * h0.conj() + x0
    f = np.vdot(b, a * h.conj() + x).real - square(b) / 2 - square(a * h.conj() - x) / 2 - square(a)
    assert paper.f((h, x), (h0, x0)) == pytest.approx(f)
    for majorant, w in PARTS.items():
        old, new = h0.conj() - w * x0, h.conj() - w * x
        printed = (square(h.conj() + w * x) - 2 * np.vdot(old, new).real + square(old)) / 4
        assert majorant((h, x), (h0, x0)) == pytest.approx(printed)


@pytest.mark.parametrize(
    ("function", "surrogate", "kind"),
    [
        (lambda p: abs(p[0] @ p[1]) ** 2, paper.f, "minorant"),
        (lambda p: (p[0] @ p[1]).imag, paper.chi, "majorant"),
        (balanced.amplitude, balanced.amplitude_minorant, "minorant"),
        (balanced.amplitude, balanced.amplitude_majorant, "majorant"),
    ],
)
@settings(max_examples=2)
@given(st.integers(0, 10**6), st.integers(1, 5), SCALES, SCALES)
def test_shapes_and_scales(function, surrogate, kind, seed, antennas, row_scale, beam_scale):
    row, beam = gaussian(np.random.default_rng(seed), 2, antennas)
    ij.assert_surrogate(function, surrogate, (row * row_scale, beam * beam_scale), kind)


def test_balanced_bounds_are_finite_at_silence():
    silent = (np.ones(2, complex), np.zeros((2, 3), complex))
    for bound in (balanced.amplitude_minorant, balanced.amplitude_majorant):
        value, slopes = jax.value_and_grad(bound)(silent, silent)
        assert value == 0
        assert all(np.isfinite(slope).all() for slope in slopes)


def test_the_rate_bounds_touch_the_oracles_values_from_below():
    problem, weights = oracle.random_problem(user_noise=[0.01, 0.3]), np.array([2.0, 0.5])
    noise, designs = problem.user_noise, [oracle.random_design(problem, seed) for seed in range(20)]
    heard = [problem.channels.effective(d.reflection).users @ d.beamformers for d in designs]
    for index, (design, z) in enumerate(zip(designs, heard, strict=True)):
        sinr = oracle.metrics(problem, design)[1]
        total = weights @ np.log2(1 + sinr)
        np.testing.assert_allclose(rate.sinr(z, noise=noise), sinr)
        assert rate.sum_rate(z, noise=noise, weights=weights) == pytest.approx(total)
        lower = rate.quadratic_transform(z, heard[0], noise=noise)
        bound = rate.wmmse_minorant(z, heard[0], noise=noise, weights=weights)
        if index:
            assert (lower < sinr).all() and bound < total
        else:
            np.testing.assert_allclose([*lower, bound], [*sinr, total])

import jax
import numpy as np
import pytest

import isacjax as ij
from isacjax.io.formats.npz import read_npz, write_npz
from tests import oracle
from tests.learn import SAMPLES


def draw(seed=0, elements=100):
    return ij.paper_problem(jax.random.key(9000 + seed), elements)


def test_users_have_no_order_and_units_do_not_matter():
    network, order = ij.learn.pretrained(), np.array([2, 0, 1])
    problem = draw().replace(min_sinr=[5, 10, 20])
    c = problem.channels
    channels = ij.Channels(
        1e5 * c.bs_irs, 1e5 * c.bs_users[order], c.irs_users[order], c.irs_targets
    )
    other = ij.Problem(channels, 40, problem.min_sinr[order], 1, 4e-2, 4e-2)
    design, moved = network(problem), network(other)
    np.testing.assert_allclose(moved.reflection, design.reflection, atol=1e-8)
    np.testing.assert_allclose(
        moved.beamformers[:, :3], 2 * design.beamformers[:, order], atol=1e-8
    )


def test_it_takes_any_size_with_x64_off():
    with jax.enable_x64(False):
        problem = draw(elements=400)
        design = ij.learn.pretrained()(problem)
        assert ij.beampattern_gain(problem, design)[0] > 0.9 * ij.upper_bound(problem)
    np.testing.assert_allclose(abs(np.asarray(design.reflection)), 1, rtol=1e-5)
    assert np.linalg.norm(design.beamformers) ** 2 == pytest.approx(10, rel=1e-5)


def test_pretrained_halves_the_steps():
    counts = []
    for seed in range(7):
        problem = draw(seed)
        cold, warm = ij.solve(problem), ij.solve(problem, init=ij.learn.pretrained()(problem))
        assert oracle.violation(problem, warm.design) <= 1e-6
        goal = 0.99 * max(cold.gain, warm.gain)
        reached = [(s.history.gain >= goal) & (s.history.violation <= 1e-6) for s in (cold, warm)]
        counts.append([r.argmax() + 1 if r.any() else np.inf for r in map(np.asarray, reached)])
    cold, warm = np.median(counts, axis=0)
    assert warm <= cold / 2


def test_a_problem_of_other_sizes_is_refused():
    with pytest.raises(ValueError, match=r"\(3, 2, 1\), but this model serves \(4, 3, 1\)"):
        ij.learn.pretrained()(oracle.random_problem())


def test_the_stored_sample_gives_the_design_that_it_gave(tmp_path):
    network = ij.learn.load_model(SAMPLES / "model-v1.npz")
    design = network(oracle.random_problem(elements=4, antennas=2))
    expected = read_npz(SAMPLES / "model-v1-design.npz")
    np.testing.assert_allclose(design.reflection, expected["reflection"], atol=1e-6)
    np.testing.assert_allclose(design.beamformers, expected["beamformers"], atol=1e-6)
    ij.learn.save_model(tmp_path / "copy.npz", network)
    np.testing.assert_equal(read_npz(tmp_path / "copy.npz"), read_npz(SAMPLES / "model-v1.npz"))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"version": 2}, "upgrade isacjax"),
        ({"version": "one"}, "damaged"),
        ({"format": "other"}, "not an isacjax warm start"),
        ({"users": None}, "no entry 'users'"),
        ({"width": 10**9}, "damaged: width"),
        ({"weights.layers.bias": None}, "missing"),
        ({"weights.layers.bias": np.zeros(3, "float32")}, "expected float32 of shape"),
        ({"weights.layers.bias": np.full((2, 4), np.nan, "float32")}, "NaN"),
        ({"weights.layers.bias": np.array([{}])}, "pickle"),
    ],
)
def test_a_wrong_file_gets_a_clear_error(changes, cause, tmp_path):
    arrays = read_npz(SAMPLES / "model-v1.npz") | changes
    write_npz(tmp_path / "bad.npz", {k: v for k, v in arrays.items() if v is not None})
    with pytest.raises(ValueError, match=f"bad.npz.*{cause}"):
        ij.learn.load_model(tmp_path / "bad.npz")


def test_a_truncated_file_gets_a_clear_error(tmp_path):
    (tmp_path / "cut.npz").write_bytes((SAMPLES / "model-v1.npz").read_bytes()[:2000])
    with pytest.raises(ValueError, match=r"cut\.npz"):
        ij.learn.load_model(tmp_path / "cut.npz")

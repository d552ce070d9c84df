import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy.optimize import minimize

import isacjax as ij
from tests import oracle, reference

SHAPES = st.sampled_from([(1, 1, 1, 1), (8, 3, 2, 1), (5, 2, 4, 3)])
SEEDS = st.integers(0, 10_000)


@jax.jit
def all_metrics(problem, design):
    return [f(problem, design) for f in (ij.beampattern_gain, ij.sinr, ij.leakage, ij.violation)]


@given(SEEDS, SHAPES, st.floats(-8, 6))
def test_metrics_equal_their_definitions_in_any_units(seed, shape, exponent):
    rng, unit = np.random.default_rng(seed), 10.0**exponent
    links = oracle.random_links(seed, *shape)
    links |= {name: unit * links[name] for name in ("bs_irs", "bs_users")}
    users, targets = shape[2:]
    noises = unit**2 * rng.random(users), unit**2 * rng.random(targets)
    problem = ij.Problem(ij.Channels(**links), 2.0, rng.random(users), rng.random(users), *noises)
    design = oracle.random_design(problem, seed)
    expected = *oracle.metrics(problem, design), oracle.violation(problem, design)
    for value, wanted in zip(all_metrics(problem, design), expected, strict=True):
        np.testing.assert_allclose(value, wanted, rtol=1e-9, atol=1e-14 * (np.ndim(wanted) == 0))


@pytest.mark.parametrize(
    ("changes", "beam", "theta", "expected"),
    [
        ({}, 1, 1, 0),
        ({"power": 0.8}, 1, 1, 0.25),
        ({"min_sinr": 8}, 1, 1, 0.5),
        ({"max_leakage": 0.5}, 1, 1, 1),
        ({"min_sinr": 0}, 1, 0.7, 0.3),
        ({"min_sinr": 0, "max_leakage": np.inf}, 0, 1, 0),
        ({"min_sinr": 0, "phase_bits": 1}, 1, 1j, 2**0.5),
        ({"min_sinr": 0, "phase_bits": 2}, 1, 1j, 0),
        ({"user_error": 1.0}, 1, 1, 0.75),
        ({"constraints": lambda e, x: abs(x[0, 0]) ** 2 - 2}, 1, 1, 1 / 3),
        ({"constraints": lambda e, x: 1e-20 * (abs(x[0, 0]) ** 2 - 2)}, 1, 1, 1 / 3),
        ({"constraints": lambda e, x: jnp.array(-1e-30)}, 1, 1, 1),
        ({"constraints": lambda e, x: jnp.array(jnp.nan)}, 1, 1, np.inf),
        ({}, np.nan, 1, np.inf),
        ({"min_sinr": 0, "max_leakage": np.inf}, 1, np.nan, np.inf),
    ],
)
def test_violation_of_a_scalar_link(changes, beam, theta, expected):
    problem = ij.Problem(ij.Channels([[1]], [[1]], [[1]], [1]), 1, 4, 1, 1, 1).replace(**changes)
    assert ij.violation(problem, ij.Design([[beam, 0]], [theta])) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["power", "min_sinr", "max_leakage", "user_noise"])
def test_a_negative_limit_that_jit_let_through_is_never_feasible(name):
    problem = oracle.random_problem(min_sinr=0, max_leakage=np.inf)
    design = oracle.random_design(problem)
    excess = jax.jit(lambda value: ij.violation(problem.replace(**{name: value}), design))
    assert excess(-1.0) == np.inf


def test_metrics_and_bound_have_true_derivatives():
    problem = oracle.random_problem()
    design = oracle.random_design(problem)
    check_grads(all_metrics, (problem, design), 1, ["rev"], eps=1e-7)
    check_grads(jax.jit(ij.upper_bound), (problem,), 1, ["rev"], eps=1e-6)
    robust = jax.jit(lambda p, d, error: ij.worst_case_sinr(p, d, error))
    check_grads(robust, (problem, design, jnp.array([0.05, 0.1])), 1, ["rev"], eps=1e-7)


def test_gradients_are_finite_in_float32_at_zero_beams_and_dropped_limits():
    with jax.enable_x64(False):
        problem = ij.paper_problem(jax.random.key(0), 4, min_sinr=[0, 1, 1], max_leakage=np.inf)
        design = ij.Design(np.eye(4, 7), np.ones(4))
        gradient = jax.jit(jax.grad(ij.violation, (0, 1)))(problem, design)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_metrics_map_over_a_batch():
    problems = [oracle.random_problem(seed) for seed in range(3)]
    design = oracle.random_design(problems[0])
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *problems)
    expected = [oracle.metrics(problem, design)[1] for problem in problems]
    np.testing.assert_allclose(jax.vmap(ij.sinr, (0, None))(batch, design), expected)
    np.testing.assert_allclose(
        jax.vmap(ij.upper_bound)(batch), [ij.upper_bound(problem) for problem in problems]
    )


@given(SEEDS)
def test_upper_bound_is_above_brute_force(seed):
    problem = oracle.random_problem(seed, elements=3, antennas=2)
    grid = np.exp(2j * np.pi * np.arange(48) / 48)
    reflections = np.stack(np.meshgrid([1], grid, grid), -1).reshape(-1, 3)
    rows = (reflections * np.asarray(problem.channels.irs_targets)) @ problem.channels.bs_irs
    best = (abs(rows) ** 2).sum(1).max()
    assert best <= ij.upper_bound(problem) * (1 + 1e-12) <= 1.5 * best


def test_upper_bound_is_exact_for_one_antenna_with_a_dead_element():
    channels = ij.Channels([[1], [0], [2j]], [[1]], [[1, 1, 1]], [3, 1, -1])
    assert ij.upper_bound(ij.Problem(channels, power=2)) == pytest.approx(2 * 5**2)
    silent = eqx.tree_at(lambda c: c.bs_irs, channels, 0 * channels.bs_irs)
    assert ij.upper_bound(ij.Problem(silent)) == 0


@reference.needs_reference
@pytest.mark.parametrize("name", ["factory-0", "two-targets-0", "small-irs-1"])
def test_model_agrees_with_the_judge(name):
    case = reference.case(name)
    problem = reference.problem(case)
    arrays = case["best_beamformers"], case["best_reflection"]
    expected = reference.judge().metrics(case, *arrays)
    for value, wanted in zip(all_metrics(problem, ij.Design(*arrays)), expected, strict=False):
        np.testing.assert_allclose(value, wanted, rtol=1e-9)
    assert ij.upper_bound(problem) == pytest.approx(case["upper_bound"], rel=1e-8)


@given(SEEDS, st.sampled_from([0.0, 0.01, 0.2, 0.6, 5.0]))
def test_worst_case_sinr_is_the_minimum_that_a_search_finds(seed, radius):
    problem = oracle.random_problem(seed, user_noise=[0.01, 0.3], power=3)
    design = oracle.random_design(problem, seed)
    row = np.asarray(problem.channels.effective(design.reflection).users[1])
    beams, rng = np.asarray(design.beamformers), np.random.default_rng(seed)

    def sinr_at(v):
        error = radius * (v[:3] + 1j * v[3:]) / max(1, np.linalg.norm(v))
        heard = abs((row + error) @ beams) ** 2
        return heard[1] / (0.3 + heard.sum() - heard[1])

    found = min(minimize(sinr_at, rng.normal(size=6), tol=1e-12).fun for _ in range(3))
    assert ij.worst_case_sinr(problem, design, radius)[1] == pytest.approx(
        found, rel=1e-5, abs=1e-9
    )


def test_units():
    assert ij.dbm(40) == pytest.approx(10)
    assert ij.dbm(-90) == pytest.approx(1e-12, abs=0)
    np.testing.assert_allclose(ij.db([0, 10, -np.inf]), [1, 10, 0])
    assert ij.to_dbm(1) == pytest.approx(30)
    assert ij.to_db(0) == -np.inf
    assert jax.grad(lambda x: ij.to_db(ij.db(x)))(3.0) == pytest.approx(1)
    with pytest.raises(ValueError, match="ratio must be zero or more, got -3"):
        ij.to_db(-3)

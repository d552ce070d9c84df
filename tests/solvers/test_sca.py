import itertools
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import isacjax as ij
from isacjax.convex import subproblem
from isacjax.numerics.precision import with_precision
from tests import oracle, reference


def draw(seed=0, **limits):
    return ij.paper_problem(jax.random.key(seed), 36, **limits)


def with_links(problem, **changes):
    links = {name: np.array(getattr(problem.channels, name)) for name in reference.CASE_LINKS}
    changed = {name: change(links[name]) for name, change in changes.items()}
    return problem.replace(channels=ij.Channels(**links | changed))


def assert_sound(solution):
    """Feasible by the oracle, and a history that stays feasible and never falls."""
    assert oracle.violation(solution.problem, solution.design) <= 1e-6
    history = jax.device_get(solution.history)
    first = np.argmax(history.violation <= 1e-6)
    assert len(history.gain) == solution.steps
    assert (history.violation[first:] <= 1e-6).all()
    for values in (history.gain[first:], history.objective[first:]):
        assert (np.diff(values) >= -1e-12 * values[-1]).all()
    assert solution.gain == pytest.approx(history.gain[-1], rel=1e-5, abs=0)


@pytest.fixture
def solves(monkeypatch):
    """Counts cvxpy's solves, and raises `error` in each after the first `allowed`."""

    class Counter:
        count, allowed, error = 0, np.inf, cp.SolverError("gave up")

    original = cp.Problem.solve

    def solve(self, **options):
        Counter.count += 1
        if Counter.count > Counter.allowed:
            raise Counter.error
        return original(self, **options)

    monkeypatch.setattr(cp.Problem, "solve", solve)
    return Counter


@reference.needs_reference
@pytest.mark.parametrize("name", ["authors-n36-0", "authors-n36-1", "authors-n36-2", "paper-n36-3"])
def test_reaches_the_best_known_gain(name):
    case = reference.case(name)
    solution = ij.solve(reference.problem(case))
    assert_sound(solution)
    assert reference.judged_gain(case, solution.design) >= 0.995 * case["best_gain"]


@reference.needs_reference
@pytest.mark.parametrize(
    ("name", "start"), [("1", "random"), *zip("012", ["focused"] * 3, strict=True)]
)
def test_the_papers_algorithm_matches_the_authors_program(name, start):
    case = reference.case(f"authors-n36-{name}")
    solution = ij.solve(reference.problem(case), ij.SCA("paper", start=start))
    assert_sound(solution)
    assert reference.judged_gain(case, solution.design) >= 0.97 * case["published_gain"]
    assert (solution.history.objective > solution.history.gain).all()


@given(st.integers(0, 1000), st.sampled_from([0, 1, 30]), st.sampled_from([0.05, 1, np.inf]))
def test_every_step_is_sound(seed, min_sinr, max_leakage):
    assert_sound(ij.solve(draw(seed, min_sinr=min_sinr, max_leakage=max_leakage), max_steps=15))


def test_one_antenna_and_element_has_a_closed_form():
    problem = ij.Problem(ij.Channels([[2]], [[1]], [[0.5]], [3]), 1.0, 1.0, np.inf, 0.1, 0.1)
    assert ij.solve(problem).gain == pytest.approx(36, rel=1e-6)


def test_more_users_than_antennas():
    assert_sound(ij.solve(oracle.random_problem(antennas=2, users=3, min_sinr=0.3)))


def test_two_streams_that_mask_each_other_leave_no_room_for_a_margin():
    solution = ij.solve(draw(160, users=2))
    assert_sound(solution)
    assert solution.gain > 0.9 * ij.upper_bound(solution.problem)


@pytest.mark.parametrize(
    "change",
    [
        {"bs_users": np.zeros_like},
        {"bs_irs": lambda link: link * (np.arange(36) > 0)[:, None]},
        dict.fromkeys(reference.CASE_LINKS, np.real),
    ],
)
def test_awkward_channels(change):
    assert_sound(ij.solve(with_links(draw(), **change), max_steps=40))


def test_impossible_problems_fail_in_few_steps():
    twins = with_links(draw(), **dict.fromkeys(["bs_users", "irs_users"], lambda x: x[[0, 0, 1]]))
    for problem in (twins, draw(power=1e-6)):
        with pytest.raises(ij.NoFeasibleDesignError) as raised:
            ij.solve(problem)
        assert raised.value.solution.steps < 120


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_do_not_matter(factor):
    scaled = with_links(draw(), **dict.fromkeys(["bs_irs", "bs_users"], lambda x: x * factor))
    scaled = scaled.replace(user_noise=1e-12 * factor**2, target_noise=1e-12 * factor**2)
    assert ij.solve(scaled).gain / ij.solve(draw()).gain == pytest.approx(factor**2, 1e-4, 0)


def test_without_x64():
    expected, single = float(ij.solve(draw()).gain), with_precision(draw(), np.float32)
    with jax.enable_x64(False):
        solution = ij.solve(single)
        assert solution.gain.dtype == np.float32
        assert float(solution.gain) == pytest.approx(expected, rel=1e-3)


def test_warm_starts():
    problem = draw()
    cold = ij.solve(problem)
    warm = ij.solve(problem, init=cold.design)
    assert warm.steps <= cold.steps / 2
    assert warm.history.gain[0] >= cold.gain * (1 - 1e-9)
    beams, reflection = cold.design.beamformers, cold.design.reflection
    for init in (
        ij.Design(beams[:, :3], reflection),
        ij.Design(np.tile(beams, 3), 2 * reflection),
        ij.Design(0 * beams, 0 * reflection),
        oracle.random_design(problem),
    ):
        solution = ij.solve(problem, init=init)
        assert_sound(solution)
        assert solution.gain > 0.8 * cold.gain


def test_keys_give_other_starts_and_repeat():
    def first(key):
        return ij.solve(draw(), key=key, max_steps=1, throw=False).gain

    gains = [first(key) for key in (None, jax.random.key(1), jax.random.key(2))]
    assert all(a != b for a, b in itertools.combinations(gains, 2))
    assert first(jax.random.key(1)) == gains[1]


def test_steps_count_every_subproblem(solves):
    assert ij.solve(draw()).steps == solves.count


@pytest.mark.parametrize(
    ("error", "status"),
    [(cp.SolverError("gave up"), "backend_failed"), (KeyboardInterrupt(), "interrupted")],
)
def test_an_early_end_keeps_the_best_design(solves, error, status):
    solves.allowed, solves.error = 3, error
    solution = ij.solve(draw())
    assert solution.status == status
    assert_sound(solution)


def test_a_back_end_that_never_works_is_named(solves):
    solves.allowed = 0
    with pytest.warns(RuntimeWarning, match="gave up"):
        assert not ij.solve(draw(power=1e-6), throw=False).feasible


def test_limits_on_steps_and_time():
    assert ij.solve(draw(), max_steps=2).status == "max_steps"
    assert ij.solve(draw(), time_limit=1e-9).status == "time_limit"


def test_threads_share_the_subproblem():
    problems = [draw(seed) for seed in range(4)]

    def gain(problem):
        return float(ij.solve(problem, max_steps=8).gain)

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(gain, problems)) == list(map(gain, problems))


def test_large_surfaces_take_the_same_steps(monkeypatch):
    expected = ij.solve(draw(), max_steps=4).history.gain
    monkeypatch.setattr(subproblem, "_MOST_PAIRS", 0)
    np.testing.assert_allclose(ij.solve(draw(), max_steps=4).history.gain, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"surrogates": "papr"}, "'paper'"), ({"start": 1}, "start"), ({"options": 3}, "options")],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        ij.SCA(**settings)

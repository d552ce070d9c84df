import cvxpy as cp
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import isacjax as ij
from isacjax.solvers.methods.penalty_ao import blocks
from isacjax.solvers.methods.scaling import scale
from tests import oracle, reference

seeds = st.integers(0, 10_000)
user_amplitudes = jax.jit(blocks.user_amplitudes)
target_amplitudes = jax.jit(blocks.target_amplitudes)
nearest_beams = jax.jit(blocks.nearest_beams)


def optimum(objective, constraints):
    return cp.Problem(objective, constraints).solve("CLARABEL")


@given(seeds)
def test_user_amplitudes_are_the_projection_that_a_cone_solver_finds(seed):
    rng = np.random.default_rng(seed)
    heard, noise = oracle.gaussian(rng, 3, 4), rng.uniform(0.01, 1, 3)
    floors = np.array([10, 0.05, 0])
    found = np.asarray(user_amplitudes(heard, noise, floors))
    for k in range(3):
        sizes = cp.Variable(4, nonneg=True)
        rest = cp.hstack([np.sqrt(noise[k]), *(sizes[m] for m in range(4) if m != k)])
        least = optimum(
            cp.Minimize(cp.sum_squares(sizes - abs(heard[k]))),
            [sizes[k] >= np.sqrt(floors[k]) * cp.norm(rest)],
        )
        power = abs(found[k]) ** 2
        assert power[k] >= floors[k] * (noise[k] + power.sum() - power[k]) * (1 - 1e-9)
        assert np.linalg.norm(found[k] - heard[k]) ** 2 == pytest.approx(least, abs=1e-6)


@given(seeds, st.sampled_from([1, 3]), st.sampled_from([1.2, 5, 100]), st.booleans())
def test_target_amplitudes_reach_the_optimum_of_the_convex_form(seed, targets, penalty, radar):
    rng = np.random.default_rng(seed)
    heard, noise = oracle.gaussian(rng, targets, 5), rng.uniform(0.01, 0.3, targets)
    heard[:, 3:] *= radar
    limits = np.array([0.05, 0.3, np.inf if seed % 2 else 0.1])
    power = cp.Variable((targets, 5), nonneg=True)
    total = cp.sum(power, axis=1)
    distance = cp.sum(power - 2 * cp.multiply(abs(heard), cp.sqrt(power)) + abs(heard) ** 2)
    secret = np.flatnonzero(limits < np.inf)
    best = optimum(
        cp.Maximize(cp.min(total) / penalty - distance),
        [power[:, k] <= limits[k] * (noise + total - power[:, k]) for k in secret],
    )
    found = np.asarray(target_amplitudes(heard, noise, limits, float(penalty)))
    size = abs(found) ** 2
    others = (noise + size.sum(1))[:, None] - size[:, :3]
    assert (size[:, :3] / others <= limits * (1 + 1e-9)).all()
    reached = size.sum(1).min() / penalty - np.linalg.norm(found - heard) ** 2
    assert reached == pytest.approx(best, rel=1e-5, abs=1e-5)


@given(seeds, st.sampled_from([0.01, 10]), st.booleans())
def test_nearest_beams_solve_the_least_squares_on_the_ball(seed, size, singular):
    rng = np.random.default_rng(seed)
    rows, wanted = oracle.gaussian(rng, 3, 4), size * oracle.gaussian(rng, 3, 2)
    if singular:
        rows[1] = rows[0]
    beams = cp.Variable((4, 2), complex=True)
    least = optimum(
        cp.Minimize(cp.norm(rows @ beams - wanted, "fro")), [cp.norm(beams, "fro") <= 1]
    )
    found = np.asarray(nearest_beams(rows, wanted))
    assert np.linalg.norm(found) <= 1 + 1e-12
    assert np.linalg.norm(rows @ found - wanted) == pytest.approx(least, abs=1e-6)


def test_each_majorisation_step_lowers_the_mismatch():
    problem = oracle.random_problem()
    scaled, design = jax.jit(scale)(problem), oracle.random_design(problem)
    beams, reflection = design.beamformers, design.reflection
    wanted = oracle.gaussian(np.random.default_rng(0), 3, 5)
    step = jax.jit(blocks.nearer_reflection, static_argnums=4)
    mismatches = []
    for _ in range(10):
        mismatches.append(np.linalg.norm(scaled.effective(reflection) @ beams - wanted))
        reflection = step(scaled, beams, wanted, reflection, 1)
    assert (np.diff(mismatches) < 0).all()
    np.testing.assert_allclose(abs(reflection), 1)


@reference.needs_reference
def test_ends_feasible_and_strong_on_the_papers_cases():
    shares = []
    for name in reference.names("paper-n100-*"):
        case = reference.case(name)
        solution = ij.solve(reference.problem(case), ij.PenaltyAO())
        shares.append(reference.judged_gain(case, solution.design) / case["best_gain"])
    assert min(shares) > 0.9
    assert np.median(shares) > 0.995


def test_history_has_the_augmented_objective_which_falls_to_the_gain():
    solution = ij.solve(oracle.random_problem(), ij.PenaltyAO())
    gain, objective = np.asarray(solution.history.gain), np.asarray(solution.history.objective)
    assert solution.status == "converged"
    assert objective.max() > 2 * gain.max()
    assert objective[-1] == pytest.approx(gain[-1], rel=2e-3)
    assert solution.history.violation[0] > 0.01


def test_one_antenna_without_limits_reaches_the_closed_form():
    problem = oracle.random_problem(antennas=1, users=1, min_sinr=0, max_leakage=np.inf)
    cascade = problem.channels.irs_targets[0] * problem.channels.bs_irs[:, 0]
    assert ij.solve(problem, ij.PenaltyAO()).gain == pytest.approx(abs(cascade).sum() ** 2)


def with_links(**changes):
    links = oracle.random_links()
    links |= {name: change(links[name]) for name, change in changes.items()}
    return oracle.random_problem().replace(channels=ij.Channels(**links))


@pytest.mark.parametrize(
    "make",
    [
        lambda: oracle.random_problem(targets=4),
        lambda: oracle.random_problem(elements=1, antennas=2, users=3, min_sinr=0.2),
        lambda: oracle.random_problem(min_sinr=[20, 0], max_leakage=[0.01, np.inf]),
        lambda: oracle.random_problem(user_noise=1e-9, target_noise=1e-9),
        lambda: with_links(bs_users=np.zeros_like),
        lambda: with_links(bs_irs=lambda link: link * (np.arange(8) > 0)[:, None]),
        lambda: with_links(**dict.fromkeys(oracle.random_links(), np.real)),
    ],
    ids=["targets", "crowded", "per-user", "quiet", "no direct", "dead element", "real"],
)
def test_ordinary_cases_end_feasible_with_the_best_beams_for_their_surface(make):
    problem = make()
    solution = ij.solve(problem, ij.PenaltyAO())
    assert oracle.violation(problem, solution.design) <= 1e-6
    best = ij.solve(problem, ij.FixedSurface(solution.design.reflection)).gain
    assert 0.97 * best <= solution.gain <= best * (1 + 1e-5)


def test_init_is_where_it_starts_and_is_never_made_worse():
    problem = oracle.random_problem()
    cold = ij.solve(problem, ij.PenaltyAO())
    assert ij.solve(problem, ij.PenaltyAO(), init=cold.design, max_steps=1).gain >= cold.gain * (
        1 - 1e-12
    )
    for init in (oracle.random_design(problem), ij.Design(np.zeros((3, 2)), np.zeros(8))):
        warm = ij.solve(problem, ij.PenaltyAO(), init=init)
        assert warm.history.gain[0] != cold.history.gain[0]
        assert warm.gain > 0.8 * cold.gain


def test_impossible_problems_are_reported():
    same = {"bs_users": lambda link: link[[0, 0]], "irs_users": lambda link: link[[0, 0]]}
    for problem in (with_links(**same), oracle.random_problem(power=1e-6)):
        solution = ij.solve(problem, ij.PenaltyAO(), throw=False)
        assert solution.status == "no_feasible_design"
        assert solution.steps < ij.PenaltyAO.default_max_steps


def test_units_and_precision_do_not_matter():
    expected = float(ij.solve(oracle.random_problem(), ij.PenaltyAO()).gain)
    faint = with_links(**dict.fromkeys(("bs_irs", "bs_users"), lambda link: link * 1e-6))
    faint = faint.replace(user_noise=1e-14, target_noise=1e-14)
    assert ij.solve(faint, ij.PenaltyAO()).gain * 1e12 == pytest.approx(expected, rel=1e-3)
    with jax.enable_x64(False):
        gain = float(ij.solve(oracle.random_problem(), ij.PenaltyAO()).gain)
    assert gain == pytest.approx(expected, rel=1e-3)

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import isacjax as ij
from isacjax.numerics.precision import in_float64
from tests import oracle

SOLVER = ij.InteriorPoint(starts=1)


def results(problem):
    """The gain, the objective, and an arbitrary linear view of each part of the design."""
    solution = ij.solve(problem, SOLVER, throw=False)
    rng = np.random.default_rng(0)
    views = [
        (oracle.gaussian(rng, *x.shape) * x).real.sum() for x in jax.tree.leaves(solution.design)
    ]
    return jnp.stack([solution.gain, solution.objective, *views])


@jax.jit
def results_and_gradient(problem, weights):
    values, pull = jax.vjp(results, problem)
    return values, pull(weights)[0]


def assert_central_differences_agree(problem, step=1e-4):
    rng = np.random.default_rng(1)
    gradients = [jax.tree.leaves(results_and_gradient(problem, row)[1]) for row in np.eye(4)]
    leaves, structure = jax.tree.flatten(problem)

    def moved(index, change):
        changed = [leaf + change if i == index else leaf for i, leaf in enumerate(leaves)]
        return results_and_gradient(jax.tree.unflatten(structure, changed), np.eye(4)[0])[0]

    sizes = abs(moved(0, 0)) * np.array([1, 1, 0, 0]) + np.array([0, 0, 1, 1])
    for index, leaf in enumerate(leaves):
        for axis in (1, 1j) if jnp.iscomplexobj(leaf) else (1,):
            direction = axis * abs(leaf) * rng.normal(size=leaf.shape)
            change = moved(index, step * direction) - moved(index, -step * direction)
            claimed = np.array([(g[index] * direction).real.sum() for g in gradients])
            np.testing.assert_allclose(
                claimed / sizes, change / (2 * step) / sizes, 1e-3, 2e-6, err_msg=f"leaf {index}"
            )


def draw(seed, **options):
    return ij.paper_problem(jax.random.key(seed), elements=36, **options)


@pytest.mark.parametrize("seed", range(3))
def test_gradients_equal_central_differences(seed):
    assert_central_differences_agree(draw(seed))


def test_gradients_with_every_smooth_extension():
    problem = oracle.random_problem(
        1,
        min_sinr=[30, 1],
        max_leakage=[2, 2],
        user_error=[0.05, 0.02],
        objective=ij.objectives.sum_rate([0.01, 0.01], [0.1, 2]),
        constraints=ij.objectives.gain_floor(3.0),
    )
    assert_central_differences_agree(problem)


def test_an_unfinished_solve_estimates_the_gradient():
    @jax.jit
    @functools.partial(jax.grad, has_aux=True)
    def slopes(problem, init):
        solution = ij.solve(problem, SOLVER, init, max_steps=2, throw=False)
        return solution.gain, solution.status

    problem = draw(3, power=0.5)
    exact = results_and_gradient(problem, np.eye(4)[0])[1]
    nearby = ij.solve(problem.replace(min_sinr=10.3), SOLVER).design
    estimate, status = slopes(problem, nearby)
    assert status == "max_steps"
    assert estimate.power == pytest.approx(float(exact.power), rel=0.05, abs=0)
    assert estimate.min_sinr.sum() == pytest.approx(float(exact.min_sinr.sum()), rel=0.1, abs=0)
    error = np.linalg.norm(estimate.channels.bs_irs - exact.channels.bs_irs)
    assert error < 0.1 * np.linalg.norm(exact.channels.bs_irs)


def test_beams_follow_the_phase_convention():
    problem = draw(0, max_leakage=0.1)
    design = ij.solve(problem, SOLVER).design
    effective = problem.channels.effective(design.reflection)
    own = np.diag(np.vstack([effective.users, effective.targets]) @ design.beamformers)
    np.testing.assert_allclose(np.angle(own), 0, atol=1e-9)


def test_shadow_prices_are_the_cost_of_a_decibel():
    problem = draw(1, min_sinr=[10, 10, 0], max_leakage=[0.3, 0.3, 0.3])
    prices, tick = ij.solve(problem, SOLVER).shadow_prices, 0.03

    def cost(name, tighter):
        value = getattr(problem, name)
        gains = [
            ij.solve(problem.replace(**{name: value * ij.db(sign * tick * tighter)}), SOLVER).gain
            for sign in (-1, 1)
        ]
        return float(gains[0] - gains[1]) / (2 * tick)

    assert prices.power == pytest.approx(cost("power", -1), rel=1e-4, abs=0)
    for name, sign in (("min_sinr", 1), ("max_leakage", -1)):
        expected = [cost(name, sign * row) for row in np.eye(3)]
        np.testing.assert_allclose(getattr(prices, name), expected, 1e-3, 1e-7 * prices.power)
        assert max(expected) > 1e-4 * prices.power


def test_a_batch_with_x64_off_isolates_its_failures():
    weights = np.array([1e6, 0, 1, 1])
    expected = results_and_gradient(draw(0), weights)[1]
    with jax.enable_x64(False):
        members = draw(0), draw(1, power=1e-9), eqx.tree_at(lambda p: p.power, draw(2), jnp.nan)
        batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *members)
        gradient = jax.jit(jax.vmap(jax.grad(lambda p: weights @ results(p))))(batch)
    for leaf, wanted in zip(jax.tree.leaves(gradient), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(np.asarray(leaf)[1:], 0)
        np.testing.assert_allclose(np.asarray(leaf)[0], wanted, atol=2e-3 * abs(wanted).max())


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_both_ways_of_batching_keep_float64_under_nested_vmap(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    survivor = jax.jit(in_float64(lambda x, y: ((x @ y + 1e-12) - x @ y).astype("float32")))
    with jax.enable_x64(False):
        ones = np.ones((2, 3, 4), "float32")
        kept = jax.vmap(jax.vmap(survivor, (0, None)))(ones, ones[:, 0])
    np.testing.assert_allclose(kept, np.full((2, 3), 1e-12), rtol=1e-3)

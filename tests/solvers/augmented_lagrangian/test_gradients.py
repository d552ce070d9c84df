"""Derivatives against central differences, and the solves that have none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import isacjax as ij
from tests import systems

SOLVER = ij.AugmentedLagrangian(starts=1)
LINKS = systems.links(3)


def active_problem(logs):
    """Each entry of `logs` moves another kind of data."""
    power, budget, floor, direct = jnp.exp(logs)
    return systems.problem(
        ij.Channels(**LINKS | {"bs_users": direct * LINKS["bs_users"]}),
        power=power,
        min_sinr=floor * np.array([1.0, 300.0]),
        surface=ij.surfaces.Active(0.5 * budget, 0.02),
        objective=ij.objectives.sum_rate(weights=[1.0, 0.2]),
    )


def results(logs):
    solution = ij.solve(active_problem(logs), SOLVER, throw=False)
    design = solution.design
    mix = design.beamformers[0, 0].real + (abs(design.reflection) ** 2) @ np.arange(8.0) / 8
    return jnp.stack([solution.objective, solution.gain, mix])


@pytest.fixture(scope="module")
def with_slopes():
    return jax.jit(jax.vmap(lambda logs: (results(logs), jax.jacrev(results)(logs))))


def test_objective_gain_and_design_match_central_differences(with_slopes):
    steps = 0.01 * np.concatenate([np.zeros((1, 4)), np.eye(4), -np.eye(4)])
    values, slopes = with_slopes(steps)
    differences = (values[1:5] - values[5:]).T / 0.02
    np.testing.assert_allclose(slopes[0, 0], differences[0], rtol=0.01)
    for found, expected in zip(slopes[0, 1:], differences[1:], strict=True):
        np.testing.assert_allclose(found, expected, atol=0.03 * abs(expected).max())


def test_an_infeasible_or_invalid_member_gives_zero_and_spares_its_batch(with_slopes):
    logs = np.zeros((9, 4))
    logs[1, 2], logs[2, 3] = 30, np.nan
    slopes = np.asarray(with_slopes(logs)[1])
    assert (slopes[1, :2] == 0).all()
    assert abs(slopes[0]).min() > 0
    np.testing.assert_array_equal(slopes[3], slopes[0])


def test_an_unfinished_solve_in_float32_gives_an_estimate():
    def gain(power, max_steps):
        problem = ij.paper_problem(jax.random.key(0), 16).replace(power=power)
        solution = ij.solve(problem, SOLVER, max_steps=max_steps)
        return solution.gain, solution

    with jax.enable_x64(False):
        (value, solution), slope = jax.value_and_grad(gain, has_aux=True)(10.0, 3)
        assert solution.status == "max_steps"
        assert value.dtype == slope.dtype == np.float32
    prices = ij.solve(ij.paper_problem(jax.random.key(0), 16), ij.InteriorPoint()).shadow_prices
    assert float(slope) == pytest.approx(float(prices.power) / np.log(10), rel=0.2)


@pytest.mark.parametrize("solver", [SOLVER, ij.InteriorPoint(starts=1)])
@pytest.mark.parametrize(
    "transform", [jax.hessian, lambda f: jax.jit(jax.jacfwd(f)), lambda f: jax.grad(jax.grad(f))]
)
def test_derivatives_that_solve_lacks_say_so(solver, transform):
    def gain(power):
        return ij.solve(systems.problem(power=power), solver).gain

    with pytest.raises(TypeError, match="first derivatives in reverse mode only"):
        transform(gain)(1.0)

"""A short run through the libraries that isacjax leans on. Only `make versions` runs it."""

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import isacjax as ij
from isacjax.cli.main import main
from isacjax.surrogates import rate
from tests import oracle


@pytest.fixture(scope="module")
def problem():
    return ij.paper_problem(jax.random.key(0), elements=16)


@pytest.fixture(scope="module")
def solution(problem):
    return ij.solve(problem, ij.SCA())


def test_sca_meets_the_limits(problem, solution):
    assert solution.status.name == "converged"
    assert (oracle.metrics(problem, solution.design)[1] >= 0.9999 * problem.min_sinr).all()


def test_interior_point_agrees_and_its_gradient_is_a_difference(problem, solution):
    @jax.jit
    @jax.value_and_grad
    def gain(power):
        return ij.solve(problem.replace(power=power), ij.InteriorPoint(), throw=False).gain

    (low, _), (value, slope), (high, _) = (gain(problem.power + step) for step in (-0.01, 0, 0.01))
    assert value == pytest.approx(float(solution.gain), rel=0.02)
    assert slope == pytest.approx(float(high - low) / 0.02, rel=1e-3)


def test_auto_finds_the_least_power_and_its_gradient(problem):
    least = problem.replace(objective=ij.objectives.least_power())

    @jax.jit
    @jax.value_and_grad
    def power(scale):
        noises = {"user_noise": problem.user_noise, "target_noise": problem.target_noise}
        noisier = least.replace(**{name: scale * noise for name, noise in noises.items()})
        return jnp.abs(ij.solve(noisier, ij.Auto(), throw=False).objective)

    # The least power is in proportion to the noise.
    value, slope = power(1.0)
    assert 0 < value < problem.power
    assert slope == pytest.approx(float(value), rel=1e-2)


def test_sca_step_stays_at_a_solution_and_has_a_gradient(problem, solution):
    @jax.jit
    @jax.value_and_grad
    def gain(power):
        given = problem.replace(power=power)
        return ij.beampattern_gain(given, ij.learn.sca_step(given, solution.design)).min()

    (low, _), (value, slope), (high, _) = (gain(problem.power + step) for step in (-0.01, 0, 0.01))
    assert value == pytest.approx(float(solution.gain), rel=0.01)
    assert slope == pytest.approx(float(high - low) / 0.02, rel=0.02)


def test_the_checker_replays_float32_code():
    def function(z):
        return jnp.logaddexp(0, jnp.log(rate.sinr(z, noise=0.1))).sum() / jnp.log(2)

    def bound(z, z0):
        return rate.wmmse_minorant(z, z0, noise=0.1) - (jnp.diag(z - z0).real ** 2).sum()

    with jax.enable_x64(False):
        ij.assert_surrogate(function, bound, np.array([[1, 0.1j], [0.2, 2j]], np.complex64))


def test_files_plots_and_the_command_line(solution, tmp_path, capsys):
    ij.save(tmp_path / "saved.mat", solution)
    assert ij.load_solution(tmp_path / "saved.mat").gain == solution.gain
    ij.plot.overview(solution).savefig(tmp_path / "overview.png")
    with h5py.File(tmp_path / "links.mat", "w", userblock_size=512) as file:
        file.create_dataset("links", data=np.ones((3, 2))).attrs["MATLAB_class"] = b"double"
    with open(tmp_path / "links.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert main(["inspect", str(tmp_path / "links.mat")]) == 0
    assert "links" in capsys.readouterr().out.replace("links.mat", "")


def test_a_sweep_on_a_dask_worker():
    config = {"draws": 1, "solvers": ["focused-surface"], "swept": {"elements": [16]}}
    assert list(ij.sweep(config, workers=1, progress=False).status) == ["converged"]

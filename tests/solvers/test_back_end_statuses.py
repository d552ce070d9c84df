"""What becomes of each way in which a back end can end, and of sizes that would not fit."""

import jax
import numpy as np
import pytest

import isacjax as ij
from isacjax.convex import backends, sdr
from isacjax.convex.formulation import Sizes, coefficients, generic_expansion
from isacjax.solvers.methods.sca.families import FAMILIES
from isacjax.solvers.methods.sca.size import table_shape
from tests import oracle


@pytest.fixture(scope="module")
def problem():
    return ij.paper_problem(jax.random.key(0), 36)


@pytest.fixture
def unlicensed_mosek(monkeypatch):
    """As if the licence had been there when the solver was made."""
    pytest.importorskip("mosek")
    if backends.choose_backend() == "mosek":
        pytest.skip("MOSEK is licensed")
    monkeypatch.setattr(backends, "_mosek_obstacle", lambda: None)


@pytest.mark.parametrize(
    ("backend", "options", "reason"),
    [
        ("clarabel", {"max_iter": 3}, "MaxIterations"),
        ("clarabel", {"time_limit": 1e-9}, "MaxTime"),
        ("clarabel", {"min_terminate_step_length": 0.999}, "InsufficientProgress"),
        ("scs", {"max_iters": 3}, "inaccurate"),
    ],
)
def test_a_back_end_that_stops_short_is_not_convergence(problem, backend, options, reason):
    with pytest.warns(RuntimeWarning, match=reason):
        solution = ij.solve(problem, ij.SCA(backend=backend, options=options))
    assert solution.status == "backend_failed"
    assert oracle.violation(problem, solution.design) <= 1e-6


def test_the_reason_is_given_even_if_the_steps_run_out_first(problem):
    with pytest.warns(RuntimeWarning, match="MaxIterations"):
        ij.solve(problem, ij.SCA(backend="clarabel", options={"max_iter": 3}), None, 1, False)


@pytest.mark.parametrize("bad", [{"direct_solve_method": "nope"}, {"max_iter": "many"}])
def test_a_rejected_option_is_named(problem, bad):
    solver = ij.SCA(backend="clarabel", options={"tol_feas": 1e-8} | bad)
    with pytest.raises(ValueError, match=f"options has {bad}, which the back end rejects"):
        ij.solve(problem, solver)


def test_a_misspelt_mosek_parameter_is_named(problem, unlicensed_mosek):
    parameters = {"MSK_IPAR_NUM_THREADS": 1, "MSK_IPAR_NUM_THREDS": 1}
    with pytest.raises(ValueError, match=r"options has \{'mosek_params': \{'MSK_IPAR_NUM_THREDS"):
        ij.solve(problem, ij.SCA(backend="mosek", options={"mosek_params": parameters}))


def test_a_lost_licence_is_the_reason_and_no_fault_of_the_options(problem, unlicensed_mosek):
    solver = ij.SCA(backend="mosek", options={"mosek_params": {"MSK_IPAR_NUM_THREADS": 1}})
    with pytest.warns(RuntimeWarning, match=r"(?i)licen[sc]e"):
        assert ij.solve(problem, solver).status == "backend_failed"


def test_the_relaxation_takes_no_guess_for_its_optimum(problem, monkeypatch):
    def hurried(program, backend, **defaults):
        return backends.solve_with(program, backend, {"max_iter": 6}, **defaults)

    monkeypatch.setattr(sdr, "solve_with", hurried)
    with pytest.warns(RuntimeWarning, match="MaxIterations"):
        solution = ij.solve(problem, ij.FocusedSurface(), throw=False)
    assert solution.status.name in ("backend_failed", "no_feasible_design")


@pytest.mark.parametrize(
    ("solver", "sizes"),
    [
        (ij.SCA("paper"), (16, 32, 16, 1)),
        (ij.SCA(), (64, 40, 32, 1)),
        (ij.FocusedSurface(), (16, 16, 16, 1024)),
        (ij.PenaltyAO(), (1024, 16, 200, 64)),
    ],
)
def test_sizes_that_would_not_fit_are_refused(solver, sizes):
    with pytest.raises(ValueError, match=r"would need about.*size limit of 2 GB.*Auto"):
        ij.solve(oracle.random_problem(0, *sizes), solver)


@pytest.mark.parametrize(("surrogates", "beams"), [("balanced", 5), ("paper", 6)])
def test_the_estimate_of_memory_knows_the_tables_shape(surrogates, beams):
    sizes = Sizes(antennas=4, users=2, targets=1, beams=beams, eavesdroppers=2)
    formulation = FAMILIES[surrogates].kind(sizes)
    table, _ = jax.eval_shape(lambda at: coefficients(formulation, at), generic_expansion(sizes))
    np.testing.assert_array_equal(table_shape(surrogates, 4, 2, 1, 2), table.shape)

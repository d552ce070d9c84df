import importlib.util

import cvxpy as cp
import numpy as np
import pytest

import isacjax as ij
from isacjax.convex import backends
from isacjax.convex.balanced import BalancedFormulation
from isacjax.convex.formulation import Sizes
from isacjax.convex.paper import PaperFormulation
from isacjax.convex.subproblem import subproblem_for
from tests.oracle import random_problem

LICENSED = backends.choose_backend() == "mosek"
SHAPE = {"elements": 5, "antennas": 3, "users": 2, "targets": 2}


@pytest.mark.skipif(LICENSED, reason="MOSEK is licensed")
def test_without_a_licence_auto_is_clarabel_and_mosek_says_what_to_do():
    assert ij.solve(random_problem(**SHAPE), max_steps=5).backend == "clarabel"
    missing = "MOSEKLM_LICENSE_FILE" if importlib.util.find_spec("mosek") else "pip install"
    with pytest.raises(ValueError, match=f"(?s){missing}.*backend='clarabel'"):
        ij.SCA(backend="mosek")


def test_auto_prefers_a_licensed_mosek(monkeypatch):
    monkeypatch.setattr(backends, "_mosek_obstacle", lambda: None)
    assert backends.choose_backend("auto") == "mosek"


@pytest.mark.skipif(not LICENSED, reason="no MOSEK licence")
def test_mosek_agrees_with_clarabel():
    problem = random_problem(**SHAPE)
    mosek, clarabel = (ij.solve(problem, ij.SCA(backend=name)) for name in ("mosek", "clarabel"))
    assert mosek.backend == "mosek"
    assert mosek.gain == pytest.approx(float(clarabel.gain), rel=1e-2)


def test_another_back_end_with_its_options():
    problem = random_problem(**SHAPE)
    solution = ij.solve(problem, ij.SCA(backend="SCS", options={"eps_abs": 1e-6}))
    assert solution.backend == "scs"
    assert solution.gain == pytest.approx(float(ij.solve(problem).gain), rel=1e-2)
    with pytest.raises(ValueError, match="no_such_option"):
        ij.solve(problem, ij.SCA(backend="clarabel", options={"no_such_option": 1}))


@pytest.mark.parametrize("name", ["clarable", "osqp", None])
def test_unusable_back_ends_are_refused(name):
    with pytest.raises(ValueError, match=r"backend must be.*clarabel"):
        ij.SCA(backend=name)


def read_task(mosek, path):
    """The cone program in a MOSEK task file, as cvxpy."""
    with mosek.Task() as task:
        task.readdata(str(path))
        width, height = task.getnumvar(), task.getnumcon()
        x, matrix, constraints = cp.Variable(width), np.zeros((height, width)), []
        rows, columns, entries = task.getatrip()
        matrix[rows, columns] = entries
        key = mosek.boundkey
        for value, (keys, lower, upper) in (
            (matrix @ x, task.getconboundslice(0, height)),
            (x, task.getvarboundslice(0, width)),
        ):
            fixed = np.flatnonzero([each == key.fx for each in keys])
            below = np.flatnonzero([each in (key.lo, key.ra) for each in keys])
            above = np.flatnonzero([each in (key.up, key.ra) for each in keys])
            constraints += [value[i] == lower[i] for i in fixed]
            constraints += [value[i] >= lower[i] for i in below]
            constraints += [value[i] <= upper[i] for i in above]
        assert task.getnumacc() == 0
        for index in range(task.getnumcone()):
            kind, _, _, members = task.getcone(index)
            assert kind == mosek.conetype.quad
            constraints.append(cp.SOC(x[members[0]], x[list(members[1:])]))
        sense = cp.Maximize if task.getobjsense() == mosek.objsense.maximize else cp.Minimize
        return cp.Problem(sense(np.array(task.getc()) @ x + task.getcfix()), constraints)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("surrogates", "formulation"),
    [
        ("balanced", BalancedFormulation(Sizes(3, 2, 2, 4))),
        ("paper", PaperFormulation(Sizes(3, 2, 2, 5))),
    ],
)
def test_the_task_that_mosek_receives_has_the_same_optimum(
    surrogates, formulation, tmp_path, monkeypatch
):
    mosek = pytest.importorskip("mosek")
    problem, path = random_problem(**SHAPE), tmp_path / "step.task"
    init = ij.solve(problem, max_steps=5).design
    ij.solve(problem, ij.SCA(surrogates, "clarabel"), init=init, max_steps=1)
    optimum = subproblem_for(formulation, SHAPE["elements"]).program.value

    monkeypatch.setattr(backends, "_mosek_obstacle", lambda: None)
    solver = ij.SCA(surrogates, "mosek", options={"save_file": str(path)})
    ij.solve(problem, solver, init=init, max_steps=1)
    # cvxpy hands MOSEK the dual of minimising the negated objective.
    assert -read_task(mosek, path).solve(solver="CLARABEL") == pytest.approx(optimum, rel=1e-5)

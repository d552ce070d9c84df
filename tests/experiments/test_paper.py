import numpy as np
import pandas as pd
import pytest
import scipy.stats

import isacjax as ij
from isacjax.cli.main import main
from isacjax.experiments import runner, task
from isacjax.experiments.claims import claims_markdown
from isacjax.experiments.summary import summarise


@pytest.fixture
def solved(monkeypatch):
    """Answer each task with a formula, and list those that were asked."""
    asked = []

    def run(own):
        asked.append(own)
        if own.draw == 2 and own.method.name == "sca":
            return task.failure("lost")
        factor = {"penalty-ao": 1, "sca": 1.25}.get(own.method.name, 0.5)
        gain = factor * own.values["elements"] * own.values["power_dbm"] * (1 + own.draw)
        result = task.failure("") | {"gain": gain, "feasible": True, "status": "converged"}
        history = {"gain": [1, gain], "objective": [2 * gain, gain], "violation": [np.inf, 0]}
        seconds = own.values["users"] ** (2 * factor)
        return result | {"seconds": seconds, "steps": 2, "history": history}

    monkeypatch.setattr(runner, "run_task", run)
    return asked


def test_the_default_covers_the_papers_settings_and_resumes(tmp_path, solved, capsys):
    assert main(["reproduce", "--out", str(tmp_path), "--draws", "3", "--workers", "1"]) == 0
    settings = {
        tuple(own.values[key] for key in ("users", "power_dbm", "elements")) for own in solved
    }
    curves = [(3, 35), (3, 40), (3, 45), (2, 40), (4, 40)]
    assert settings == {(3, 40, 100)} | {(*c, n * n) for c in curves for n in (8, 12, 16, 20, 24)}
    assert len(solved) == len(pd.read_csv(tmp_path / "results.csv")) == 26 * 4 * 3
    assert "312 solves: 0 infeasible, 26 raised" in capsys.readouterr().out
    for name in ("convergence", "gain", "time"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    gain = pd.read_csv(tmp_path / "gain.csv").set_index(["solver", "power_dbm", "elements"])
    assert list(gain.loc[("sca", 35, 64), ["gain", "draws", "errors"]]) == [
        1.25 * 35 * 64 * 1.5,
        3,
        1,
    ]
    steps = pd.read_csv(tmp_path / "convergence.csv")
    assert list(steps.objective[steps.solver == "penalty-ao"]) == [8000, 4000]
    assert "1.250 ± 0.000 (2)" in (tmp_path / "claims.md").read_text(encoding="utf-8")

    solved.clear()
    options = {"draws": 3, "figures": ["convergence"], "solvers": ["penalty-ao"]}
    tables = ij.experiments.reproduce(tmp_path, **options)
    assert not solved
    assert list(tables["convergence"].gain) == [4000, 8000, 12000]


def test_the_convergence_figure_is_the_solvers_own_history(tmp_path):
    options = {"draws": 1, "figures": ["convergence"], "solvers": ["penalty-ao"]}
    (row,) = ij.experiments.reproduce(tmp_path, **options)["convergence"].itertuples()
    steps = pd.read_csv(tmp_path / "convergence.csv")
    assert len(steps) == row.steps
    assert steps.gain[steps.violation <= 1e-6].max() == pytest.approx(row.gain)


def test_intervals_are_students_and_ratios_pair_the_draws():
    table = pd.DataFrame(
        {
            "solver": ["penalty-ao"] * 4 + ["sca"] * 4,
            "draw": [0, 1, 2, 3] * 2,
            "gain": [1, 2, 4, 100, 1.5, 3, 6, np.nan],
            "feasible": [True] * 7 + [False],
        }
    ).assign(seconds=1.0, steps=5, status="")
    row = summarise(table, ["solver"]).iloc[1]
    low, high = scipy.stats.ttest_1samp([1.5, 3, 6], 0).confidence_interval()
    assert (row.gain - row.gain_ci95, row.gain + row.gain_ci95) == pytest.approx((low, high))
    assert row.infeasible == 1
    assert "1.500 ± 0.000 (3)" in claims_markdown({"convergence": table})


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--figures", "gains"], "Did you mean 'gain'?"),
        (["--solvers", "sca,penalty"], "Did you mean 'penalty-ao'?"),
        (["--solvers", ""], "solvers is empty"),
        (["--draws", "0"], "draws must be"),
        (["--elements", "0"], "elements must be"),
    ],
)
def test_wrong_flags_are_named(tmp_path, capsys, flags, message):
    assert main(["reproduce", "--out", str(tmp_path), *flags]) == 2
    assert message in capsys.readouterr().err

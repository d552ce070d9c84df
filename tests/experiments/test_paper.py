import numpy as np
import pandas as pd
import pytest
import scipy.stats
from matplotlib.figure import Figure

import isacjax as ij
from isacjax.cli.main import main
from isacjax.experiments import runner, task
from isacjax.experiments.claims import claims_markdown, paired_ratios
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


@pytest.fixture
def drawn(monkeypatch):
    """Keep each figure by its first title word, and skip the cost of writing it."""
    figures = {}

    def keep(figure, path, **_):
        figures[figure.get_suptitle().split()[0].lower()] = figure
        path.write_bytes(b"")

    monkeypatch.setattr(Figure, "savefig", keep)
    return figures


def test_the_default_covers_the_papers_settings_and_resumes(tmp_path, solved, drawn, capsys):
    assert main(["reproduce", "--out", str(tmp_path), "--draws", "3", "--workers", "1"]) == 0
    settings = {
        tuple(own.values[key] for key in ("users", "power_dbm", "elements")) for own in solved
    }
    curves = [(3, 35), (3, 40), (3, 45), (2, 40), (4, 40)]
    assert settings == {(3, 40, 100)} | {(*c, n * n) for c in curves for n in (8, 12, 16, 20, 24)}
    assert len(solved) == len(pd.read_csv(tmp_path / "results.csv")) == 26 * 4 * 3
    assert "312 solves: 0 infeasible, 26 raised" in capsys.readouterr().out
    assert {name: len(figure.axes) for name, figure in drawn.items()} == {
        "convergence": 2,
        "gain": 6,
        "time": 6,
    }
    gain = pd.read_csv(tmp_path / "gain.csv").set_index(["solver", "power_dbm", "elements"])
    assert list(gain.loc[("sca", 35, 64), ["gain", "draws", "errors"]]) == [
        1.25 * 35 * 64 * 1.5,
        3,
        1,
    ]
    steps = pd.read_csv(tmp_path / "convergence.csv")
    assert list(steps.objective[steps.solver == "penalty-ao"]) == [8000, 4000]
    assert "1.250 (1.250–1.250), 2 of 3 draws" in (tmp_path / "claims.md").read_text(
        encoding="utf-8"
    )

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
    assert (tmp_path / "convergence.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "convergence.pdf").read_bytes().startswith(b"%PDF")


def test_one_power_and_one_count_of_users_share_their_solves(tmp_path, solved, drawn):
    flags = "--figures gain,time --power-dbm 40.0 --users 3 --elements 64,16 --workers 1"
    assert main(["reproduce", "--out", str(tmp_path), *flags.split()]) == 0
    assert len(solved) == 2 * 4 * 2
    assert {(own.values["users"], own.values["power_dbm"]) for own in solved} == {(3, 40)}
    means, ratios = drawn["gain"].axes
    curves = {tuple(line.get_ydata()) for line, *_ in means.containers}
    assert means.get_ylabel() == "mean gain (µW)"
    assert (16 * 40 * 1.5e6, 64 * 40 * 1.5e6) in curves
    heights = sorted(line.get_ydata()[0] for line, *_ in ratios.containers)
    assert heights == pytest.approx([0.5, 0.5, 1, 1.25])

    solved.clear()
    ij.experiments.reproduce(tmp_path, figures=["gain"], power_dbm=[40], elements=[64, 16])
    assert not solved


@pytest.mark.parametrize("solvers", [["sca"], ["sca", "penalty-ao", "sca-paper", "interior-point"]])
def test_legends_are_whole_and_clear_of_the_panels(tmp_path, solved, drawn, solvers):
    options = {"elements": [16, 64], "power_dbm": [40], "users": [3]}
    ij.experiments.reproduce(tmp_path, draws=3, solvers=solvers, **options)
    assert len(drawn) == 3
    for figure in drawn.values():
        figure.draw_without_rendering()
        (legend,) = figure.legends
        box = legend.get_window_extent()
        assert all(figure.bbox.contains(*corner) for corner in box.corners())
        for ax in figure.axes:
            assert not box.overlaps(ax.get_tightbbox())
            assert ax.get_xlabel()
            assert ax.get_ylabel()
    assert drawn["gain"].legends[0].texts[0].get_text() == "sca, 2 of 6 solves failed"


@pytest.fixture
def four_draws():
    """`sca` loses the last draw, and is feasible from its second step on the others."""
    gains = [1, 2, 4, 100, 1.5, 2, 9, np.nan]
    table = {
        "solver": ["penalty-ao"] * 4 + ["sca"] * 4,
        "draw": [0, 1, 2, 3] * 2,
        "gain": gains,
        "feasible": [True] * 7 + [False],
        "seconds": [1, 1, 1, 1, 0.1, 1, 1000, 5],
        "steps": [5, 5, 5, 5, 5, 6, 10, 500],
        "history": [
            {"gain": gain * np.array([2, 0.5, 0.98, 0.995, 1]), "violation": [1, 0, 0, 0, 0]}
            for gain in gains
        ],
    }
    return pd.DataFrame(table).assign(users=3, power_dbm=40, elements=100, status="")


def test_the_interval_of_a_mean_is_students(four_draws):
    row = summarise(four_draws, ["solver"]).iloc[1]
    low, high = scipy.stats.ttest_1samp([1.5, 2, 9], 0).confidence_interval()
    assert (row.gain - row.gain_ci95, row.gain + row.gain_ci95) == pytest.approx((low, high))
    assert row.infeasible == 1


@pytest.mark.parametrize(
    ("column", "ours", "theirs"),
    [("gain", [1.5, 2, 9], [1, 2, 4]), ("seconds", [0.1, 1, 1000], [1, 1, 1])],
)
def test_ratios_are_a_paired_test_of_the_logarithms(four_draws, column, ours, theirs):
    row = paired_ratios(four_draws.sample(frac=1, random_state=0), column).iloc[1]
    interval = scipy.stats.ttest_rel(np.log(ours), np.log(theirs)).confidence_interval()
    assert (row.solver, row.pairs) == ("sca", 3)
    assert row.ratio == pytest.approx(scipy.stats.gmean(np.divide(ours, theirs)))
    assert [row.ratio_low, row.ratio_high] == pytest.approx(np.exp(interval))


def test_the_tables_count_only_feasible_steps_and_draws(four_draws):
    text = claims_markdown({"convergence": four_draws})
    assert "| `sca` | 3 of 4 | 2 (2–2) | 4 (4–4) | 6 (5–10) |" in text
    assert "| `sca` | 1.500 (0.548–4.1), 3 of 4 draws | 1.000 | 2.2 |" in text
    text = claims_markdown({"convergence": four_draws[four_draws.draw == 3]})
    assert "| `sca` | 0 of 1 | - | - | - |" in text
    assert "| `sca` | - | - | - | - |" in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--figures", "gains"], "Did you mean 'gain'?"),
        (["--solvers", "sca,penalty"], "Did you mean 'penalty-ao'?"),
        (["--solvers", ""], "solvers is empty"),
        (["--draws", "0"], "draws must be"),
        (["--elements", "0"], "elements must be"),
        (["--users", "0"], "users must be"),
        (["--power-dbm", ""], "power_dbm must be one or more numbers"),
        (["--power-dbm", "nan"], "power_dbm"),
    ],
)
def test_wrong_flags_are_named(tmp_path, capsys, flags, message):
    assert main(["reproduce", "--out", str(tmp_path), *flags]) == 2
    assert message in capsys.readouterr().err

import json
import re
import signal
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import isacjax as ij
from isacjax.solvers import stepping
from tests import oracle, reference
from tests.io import writers

MANUAL = Path(__file__).parents[2] / "docs" / "your-own-channels.md"


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.parametrize("solver", ["sca", "interior-point --starts 1"])
def test_it_prints_and_saves_a_feasible_design(run, solver):
    code, out, err = run(f"solve case.npz --solver {solver} --out result.mat")
    assert (code, err) == (0, "")
    assert "8 elements, 3 antennas, 2 users, 1 target\n" in out and "of the upper bound" in out
    problem, design = oracle.random_problem(), ij.load_design("result.mat")
    assert oracle.violation(problem, design) <= 1e-6
    gain = oracle.metrics(problem, design)[0][0]
    assert f"{gain:.4e} W" in out
    restarted = strict(run("solve result.mat --init result.mat --max-steps 1 --json")[1])
    assert restarted["gain"] >= 0.9999 * gain


def test_starts_reach_the_method_that_the_default_takes(run):
    report = strict(run("solve case.npz --phase-bits 3 --starts 1 --json")[1])
    assert (report["solver"], report["feasible"]) == ("InteriorPoint", True)


def test_the_scenario_and_limits_in_decibels(run):
    code, out, _ = run(
        "solve --elements 8 --antennas 3 --users 2 --azimuth-deg -30,20 --seed 5 --power-dbm 50 "
        "--min-sinr-db -inf,-3 --max-leakage-db inf --user-noise-dbm -90 --target-noise-dbm -8e1 "
        "--max-steps 3 --json --out a.npz"
    )
    report, saved = strict(out), ij.load_solution("a.npz")
    assert (code, report["feasible"], report["status"]) == (0, True, "max_steps")
    assert report["limits"] == {
        "power": pytest.approx(100),
        "min_sinr": pytest.approx([0, 10**-0.3]),
        "max_leakage": [None, None],
        "user_noise": pytest.approx([1e-12] * 2, rel=1e-12, abs=0),
        "target_noise": pytest.approx([1e-11] * 2, rel=1e-12, abs=0),
        "user_error": None,
    }
    drawn = ij.paper_problem(jax.random.key(5), 8, 3, 2, azimuth_deg=[-30, 20]).channels
    writers.assert_links(saved.problem, drawn.links)
    gain, sinr, leakage = oracle.metrics(saved.problem, saved.design)
    for name, expected in (("gain", gain.min()), ("sinr", sinr), ("leakage", leakage)):
        np.testing.assert_allclose(report[name], expected)


def test_no_feasible_design_exits_with_1(run):
    code, out, err = run("solve case.npz --power-dbm -60 --json --out a.npz")
    assert code == 1 and strict(out)["feasible"] is False
    assert "no feasible design found" in err and "SINR of user" in err
    assert not ij.load_solution("a.npz").feasible


def test_without_its_surface_a_problem_fails_for_its_own_reason(run):
    code, _, err = run("solve case.npz --solver no-surface --power-dbm -60")
    assert code == 1 and "SINR of user" in err and "unit modulus" not in err


def test_ctrl_c_keeps_the_best_design_so_far(run, monkeypatch):
    add = stepping._Record.add

    def interrupt(record, iterate):
        if len(record.rows) == 4:
            raise KeyboardInterrupt
        return add(record, iterate)

    monkeypatch.setattr(stepping._Record, "add", interrupt)
    assert run("solve case.npz --out a.npz")[0] == 130
    saved = ij.load_solution("a.npz")
    assert saved.feasible and saved.status == "interrupted"


def test_progress_on_a_terminal_stays_off_stdout(run, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    _, out, err = run("solve case.npz --max-steps 3 --json")
    assert strict(out)["steps"] == 3 and "step 3, gain" in err


def test_plots_overwrite_only_a_file_that_is_named(run):
    Path("solution.png").write_text("mine")
    assert run("solve case.npz --max-steps 3 --plot a.svg")[0] == 0
    assert "<svg" in Path("a.svg").read_text()
    assert "solution-2.png" in run("solve case.npz --max-steps 3 --plot")[2]
    assert Path("solution-2.png").read_bytes().startswith(b"\x89PNG")
    assert Path("solution.png").read_text() == "mine"


def test_the_plot_marks_the_targets_where_they_were_asked_for(run, monkeypatch):
    figures = []
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda own, *_: figures.append(own))
    run("solve --elements 8 --antennas 3 --users 2 --azimuth-deg -45,20 --max-steps 1 --plot a.png")
    pattern = figures[0].axes[0]
    (marks,) = (line for line in pattern.lines if line.get_label() == "targets")
    assert list(marks.get_xdata()) == [-45, 20] and "elevation 40°" in pattern.get_xlabel()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.npz", "missing.npz: no such file"),
        ("case.npz --elements 4", "--elements: only for the paper's scenario"),
        ("--draw 0", "--draw: only for channels from a file"),
        ("--elements 0", "elements must be"),
        ("--seed -1", "--seed"),
        ("--power-dbm inf", "--power-dbm"),
        ("--power-dbm nan", "expected a number"),
        ("case.npz --min-sinr-db 1,2,3", "one value per user"),
        ("case.npz --solver interior", "Did you mean 'interior-point'"),
        ("case.npz --solver interior-point --backend clarabel", "--backend: not for"),
        ("case.npz --solver interior-point --time-limit 1", "--time-limit: not for"),
        ("case.npz --solver focused-surface --init case.npz", "--init: not for"),
        ("case.npz --solver sca --phase-bits 2", "phase_bits: use --solver auto"),
        ("case.npz --solver sca --user-error 0.1", "user_error: use --solver auto"),
        ("case.npz --init case.npz", "holds no design"),
        ("case.npz --out ./case.npz", "would overwrite the input"),
        ("--bs-irs case.npz:bs_irs --out case.npz", "would overwrite the input"),
        ("--init case.npz --out case.npz", "would overwrite the input"),
        ("case.npz --out nowhere/a.npz", "no folder"),
        ("case.npz --out a.csv", ".npz or .mat"),
        ("--plot case.npz", "goes before --plot"),
        ("--bs-irs case.npz", "--bs-users FILE:VARIABLE"),
        ("case.npz --bs-users transpose", "--bs-users bs_users\n"),
    ],
)
def test_mistakes_are_refused_before_solving(run, monkeypatch, arguments, message):
    monkeypatch.setattr("isacjax.cli.commands.solve.solve", pytest.fail)
    code, out, err = run(f"solve {arguments}")
    assert (code, out) == (2, "") and message in err


def test_missing_limits_and_batches_name_their_flags(run):
    writers.npz("many.npz", {name: np.stack([a, a]) for name, a in oracle.random_links().items()})
    assert "--min-sinr-db DB\n" in run("solve many.npz --draw-axis first")[2]
    ij.save("batch.npz", ij.load_problem("many.npz", draw_axis=0, **writers.LIMITS))
    assert "--draw 0" in run("solve batch.npz")[2]
    assert run("solve batch.npz --draw 1 --max-steps 3")[0] == 0


def test_inspect(run):
    writers.v73("a.mat", {"s": {"G": np.ones((4, 3, 2), np.complex64)}})
    code, out, _ = run("inspect a.mat case.npz")
    assert code == 0 and "  s.G  (4, 3, 2)  complex64" in out and "irs_targets" in out


@reference.needs_reference
def test_the_manuals_command_for_published_matlab_files(run):
    for file in (reference.ROOT / "public").glob("*.mat"):
        Path(file.name).symlink_to(file)
    documented = re.search(r"isacjax (solve --bs-irs H_BI_ALL.*?)```", MANUAL.read_text(), re.S)
    command = documented[1].replace("\\\n", " ")
    assert run(f"{command} --out a.npz")[0] == 0
    case = reference.case("small-irs-0")
    assert reference.judged_gain(case, ij.load_design("a.npz")) >= 0.995 * case["best_gain"]
    code, _, err = run(command.replace(",ctranspose", ""))
    assert code == 2 and "--bs-users H_BU_ALL.mat,ctranspose,users=0-2" in err


@pytest.mark.parametrize(("solver", "at_once"), [("interior-point", True), ("sca", False)])
def test_ctrl_c_ends_only_a_compiled_solve_at_once(run, monkeypatch, solver, at_once):
    def solve(*arguments, **options):
        assert (signal.getsignal(signal.SIGINT) is signal.SIG_DFL) == at_once
        raise KeyboardInterrupt

    monkeypatch.setattr("isacjax.cli.commands.solve.solve", solve)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert run(f"solve case.npz --solver {solver}")[0] == 130
    finally:
        assert signal.signal(signal.SIGINT, before) is signal.default_int_handler

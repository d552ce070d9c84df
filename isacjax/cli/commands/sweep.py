"""Run a Monte Carlo sweep from a TOML config.

Each finished solve is saved in DIR, so the same command resumes after any interruption.
DIR/results.csv gets one row for each solve, and DIR/results.png their means. A config:

    draws = 10
    solvers = ["auto", "random-phases", "no-surface"]

    [fixed]
    objective = "sum-rate"
    min_sinr_db = -inf

    [swept]
    elements = [36, 64, 100]
    surface = ["passive", "lossy"]
"""

import argparse
from pathlib import Path
from typing import Any


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG.toml", help="what to solve")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for the results")
    add_cluster_arguments(parser)


def add_cluster_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="run on N local Dask processes")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")


def run(arguments: argparse.Namespace) -> int:
    from isacjax.experiments.overview import save_overview
    from isacjax.experiments.runner import plan_of, run_plans
    from isacjax.experiments.summary import summarise

    plan, out = plan_of(arguments.config), Path(arguments.out)
    (table,) = run_plans([(plan, out)], arguments.workers, arguments.scheduler, progress=True)
    is_gain = table.gain.equals(table.objective_value)
    value, digits = ("gain", "{:.4e}") if is_gain else ("objective_value", "{:#.5g}")
    summary = summarise(table, [*plan.config.swept, "solver"], (value, "seconds", "steps"))
    summary = summary.drop(columns=["seconds_ci95", "steps_ci95"])
    formats = {value: digits, f"{value}_ci95": "±{:.1e}", "seconds": "{:.3f}", "steps": "{:.0f}"}
    formatters = {column: text.format for column, text in formats.items()}
    print(summary.to_string(index=False, formatters=formatters, na_rep="-"))
    print("Means are over the feasible draws.\n")
    print_failures(table)
    save_overview(plan, table, out / "results.png")
    print(f"Wrote {out / 'results.csv'} and {out / 'results.png'}")
    return 0


def print_failures(table: Any) -> None:
    """Count the solves that are infeasible or raised, and show the commonest errors."""
    errors = table.error[table.error != ""]
    infeasible = (~table.feasible).sum() - len(errors)
    print(f"{len(table):,} solves: {infeasible:,} infeasible, {len(errors):,} raised an error")
    for message, count in errors.value_counts().head(3).items():
        print(f"  {count:,} × {message}")

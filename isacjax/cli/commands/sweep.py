"""Run a Monte Carlo sweep from a TOML config.

Each finished solve is saved in DIR, so the same command resumes after any interruption.
DIR/results.csv gets one row for each solve. A config looks like this:

    draws = 10
    solvers = ["interior-point", "penalty-ao"]

    [fixed]
    power_dbm = 35

    [swept]
    elements = [36, 64, 100]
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
    from isacjax.experiments import sweep
    from isacjax.experiments.summary import summarise

    table = sweep(
        arguments.config, arguments.out, workers=arguments.workers, scheduler=arguments.scheduler
    )
    by = list(table.columns[: table.columns.get_loc("draw")])
    summary = summarise(table, by).drop(columns=["seconds_ci95", "steps_ci95"])
    formats = {"gain": "{:.4e}", "gain_ci95": "±{:.1e}", "seconds": "{:.3f}", "steps": "{:.0f}"}
    formatters = {column: text.format for column, text in formats.items()}
    print(summary.to_string(index=False, formatters=formatters, na_rep="-"))
    print("Means are over the feasible draws.\n")
    print_failures(table)
    print(f"Wrote {Path(arguments.out, 'results.csv')}")
    return 0


def print_failures(table: Any) -> None:
    """Count the solves that are infeasible or raised, and show the commonest errors."""
    errors = table.error[table.error != ""]
    infeasible = (~table.feasible).sum() - len(errors)
    print(f"{len(table):,} solves: {infeasible:,} infeasible, {len(errors):,} raised an error")
    for message, count in errors.value_counts().head(3).items():
        print(f"  {count:,} × {message}")

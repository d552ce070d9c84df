"""Measure and draw the paper's three result figures.

DIR gets each figure as PNG, PDF and CSV, every solve in results.csv, and the numbers behind the
paper's claims in claims.md. The same command resumes after any interruption.
If Dask is installed, it uses a worker for each core, up to 4. --workers 1 stays in this process.
"""

import argparse
import importlib.util
import os
from pathlib import Path

from isacjax.cli.commands.sweep import add_cluster_arguments, print_failures
from isacjax.cli.options import given


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", default="results/paper", metavar="DIR", help="the folder (results/paper)")
    add("--draws", type=int, metavar="D", help="draws for each point (2; the paper has 100)")
    add("--figures", type=_words, metavar="F,...", help="figures (convergence,gain,time)")
    add(
        "--solvers",
        type=_words,
        metavar="S,...",
        help="solvers (sca-paper,penalty-ao,sca,interior-point)",
    )
    add("--elements", type=sizes, metavar="N,...", help="surface sizes (64,144,256,400,576)")
    add("--power-dbm", type=powers, metavar="P,...", help="powers of the gain figure (35,40,45)")
    add("--users", type=sizes, metavar="K,...", help="users of the time figure (2,3,4)")
    add("--seed", type=int, metavar="N", help="seed of the draws (0)")
    add_cluster_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    import pandas as pd

    from isacjax.experiments import reproduce

    names = ("draws", "figures", "solvers", "elements", "power_dbm", "users", "seed", "scheduler")
    tables = reproduce(arguments.out, workers=_workers(arguments), **given(arguments, names))
    print(Path(arguments.out, "claims.md").read_text(encoding="utf-8"))
    print_failures(pd.concat(tables.values()).drop_duplicates())
    print(f"Wrote {', '.join(tables)} as PNG, PDF and CSV to {arguments.out}")
    return 0


def _workers(arguments: argparse.Namespace) -> int | None:
    count = arguments.workers
    if count is None and arguments.scheduler is None and importlib.util.find_spec("distributed"):
        count = min(os.cpu_count() or 1, 4)
    return None if count == 1 else count


def sizes(text: str) -> list[int]:
    return [int(word) for word in _words(text)]


def powers(text: str) -> list[float]:
    return [float(word) for word in _words(text)]


def _words(text: str) -> list[str]:
    return text.replace(",", " ").split()

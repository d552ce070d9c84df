"""Run the solves that a sweep still lacks, and gather its table."""

import contextlib
import os
import reprlib
from collections.abc import Generator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from isacjax.experiments.config import parse_config, read_toml
from isacjax.experiments.plan import Plan
from isacjax.experiments.progress import progress_bar
from isacjax.experiments.store import COLUMNS, Store, write_csv
from isacjax.experiments.task import Result, Task, run_task
from isacjax.model.validation import whole_number

_MOST_WORKERS = 512


def sweep(
    config: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Solve every combination of swept values, with every solver, on the same channel draws.

    Draw i of the paper's scenario is `paper_problem(jax.random.fold_in(jax.random.key(seed), i))`.
    The work is done in float64, and no result depends on the workers or on the order.

    Args:
        config: A TOML file, or a mapping with the same keys: `draws`, `solvers`, `seed`, and the
            tables `fixed`, `swept` and `channels`.
        out: A folder for `results.csv`, `sweep.json` and each finished solve. If it holds this
            sweep already, only the missing solves run. Without it nothing is saved.
        workers: Run on this many local Dask processes. A script that uses it needs the guard
            `if __name__ == "__main__":`.
        scheduler: Run on the Dask cluster at this address instead.
        progress: Whether to show the progress and the time left on standard error.

    Returns:
        One row for each solve: the swept values, `solver`, `draw`, `gain` (watts; NaN unless
        feasible), `feasible`, `seconds`, `steps`, `status`, `violation`, `compile_seconds` and
        `error`. A solve that raised has the status `"error"`.

    Raises:
        ValueError: If the config is wrong, or `out` holds a sweep of another config or other data.
    """
    plan = _plan(config)
    (table,) = run_plans([(plan, None if out is None else Path(out))], workers, scheduler, progress)
    return table


def run_plans(
    plans: Sequence[tuple[Plan, Path | None]],
    workers: int | None,
    scheduler: str | None,
    progress: bool,
) -> list[pd.DataFrame]:
    """Run several sweeps, each in its own folder, on the same workers and under one bar."""
    _check_cluster(workers, scheduler)
    stores = [folder and Store(folder, plan) for plan, folder in plans]
    tasks = [list(plan.tasks()) for plan, _ in plans]
    results: list[dict[str, Result]] = [{} for _ in plans]
    missing = []
    for store, own_tasks, found in zip(stores, tasks, results, strict=True):
        for task in own_tasks:
            if store and (result := store.finished(task.name)):
                found[task.name] = result
            else:
                missing.append((task, store, found))

    if missing:
        finishing = _execute([task for task, _, _ in missing], workers, scheduler)
        for store in {store for _, store, _ in missing if store}:
            store.begin()
        total = sum(map(len, tasks))
        bar = progress_bar(total - len(missing), total, progress)
        with bar as advance, contextlib.closing(finishing):
            for index, result in finishing:
                task, store, found = missing[index]
                found[task.name] = result
                if store:
                    store.save(task.name, result)
                advance()

    tables = [_table(plan, *own) for (plan, _), *own in zip(plans, tasks, results, strict=True)]
    for store, table in zip(stores, tables, strict=True):
        if store:
            write_csv(table.drop(columns="history", errors="ignore"), store.folder / "results.csv")
    return tables


def _plan(config: Any) -> Plan:
    if isinstance(config, Mapping):
        return Plan(parse_config(config))
    if not isinstance(config, str | os.PathLike):
        raise TypeError(f"config must be a TOML file's path or a dict, got {reprlib.repr(config)}")
    try:
        return Plan(parse_config(read_toml(config)), Path(config).parent)
    except ValueError as error:
        raise ValueError(f"{config}: {error}") from None


def _check_cluster(workers: int | None, scheduler: str | None) -> None:
    if workers is not None:
        whole_number("workers", workers, 1, _MOST_WORKERS)
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler):
        raise ValueError(
            f"scheduler must be an address such as tcp://127.0.0.1:8786, got {scheduler!r}"
        )
    if workers and scheduler:
        raise ValueError("give workers or scheduler, not both: a scheduler has its own workers")


def _execute(
    tasks: Sequence[Task], workers: int | None, scheduler: str | None
) -> Generator[tuple[int, Result], None, None]:
    if not (workers or scheduler):
        return ((index, run_task(task)) for index, task in enumerate(tasks))
    from isacjax.experiments.cluster import run_on_cluster

    return run_on_cluster(tasks, workers, scheduler)


def _table(plan: Plan, tasks: list[Task], results: dict[str, Result]) -> pd.DataFrame:
    table: dict[str, list[Any]] = {}
    for key, options in plan.config.swept.items():
        # Lists, with a value for each user, could be neither grouped nor read back from CSV.
        as_text = any(isinstance(option, list) for option in options)
        table[key] = [str(task.values[key]) if as_text else task.values[key] for task in tasks]
    table["solver"] = [task.method.label for task in tasks]
    table["draw"] = [task.draw for task in tasks]
    for column in [*COLUMNS, *["history"] * tasks[0].keep_history]:
        table[column] = [results[task.name].get(column) for task in tasks]
    return pd.DataFrame(table)

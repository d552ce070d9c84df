"""The paper's three result figures, as sweeps."""

import itertools
import os
import reprlib
from collections.abc import Iterable, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from isacjax.experiments.claims import claims_markdown
from isacjax.experiments.config import parse_config
from isacjax.experiments.plan import Plan
from isacjax.experiments.runner import run_plans
from isacjax.experiments.store import write_csv
from isacjax.io.atomic import atomic_write
from isacjax.numerics.validation import unknown_word
from isacjax.solvers.registry import SOLVERS


class _Curve(NamedTuple):
    """A setting of the paper. It runs over the surface's sizes unless it names one."""

    users: int
    power_dbm: float
    elements: int | None = None


_SETTINGS = {"sca-paper": {"start": "random"}}


def reproduce(
    out: str | os.PathLike[str],
    *,
    draws: int = 2,
    figures: Sequence[str] = ("convergence", "gain", "time"),
    solvers: Sequence[str] = ("sca-paper", "penalty-ao", "sca", "interior-point"),
    elements: Sequence[int] = (64, 144, 256, 400, 576),
    power_dbm: Sequence[float] = (35, 40, 45),
    users: Sequence[int] = (2, 3, 4),
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> dict[str, pd.DataFrame]:
    """Measure and draw the paper's figures. Solves that `out` holds already are not repeated.

    For each figure, `out` gets NAME.png, NAME.pdf and the plotted numbers in NAME.csv. It also
    gets `results.csv`, with every solve, and `claims.md`, with each solver's steps, and its gain
    and time as multiples of those of `PenaltyAO`, our reconstruction of the paper's benchmark.

    Args:
        out: The folder to write to.
        draws: Channel draws for each point. The paper has 100.
        figures: Any of `"convergence"` (N = 100), `"gain"` (against N, with 3 users) and
            `"time"` (against N, at 40 dBm).
        solvers: Names, as in a sweep. `"sca-paper"` starts at random, as in the paper.
        elements: The values of N for `"gain"` and `"time"`.
        power_dbm: The power budgets for `"gain"`.
        users: The numbers of users for `"time"`.
        seed: The seed of the draws.
        workers: As for `sweep`.
        scheduler: As for `sweep`.
        progress: As for `sweep`.

    Returns:
        For each figure, its solves as a table like that of `sweep`.
    """
    folder = Path(out)
    every = {
        "convergence": [_Curve(3, 40, 100)],
        "gain": [_Curve(3, power) for power in _numbers("power_dbm", power_dbm)],
        "time": [_Curve(count, 40) for count in _numbers("users", users)],
    }
    curves = {figure: every[figure] for figure in _chosen("figure", figures, every)}
    solvers = _chosen("solver", solvers, SOLVERS)
    # A sweep for each curve and solver, so that another choice of them reuses what is there.
    parts = list(dict.fromkeys((c, s) for own in curves.values() for c in own for s in solvers))
    plans = []
    for curve, solver in parts:
        plan = _plan(curve, solver, elements, draws, seed)
        sizes = "-".join(map(str, plan.config.swept["elements"]))
        name = f"seed{seed}-draws{draws}-users{curve.users}-{curve.power_dbm}dbm-n{sizes}"
        plans.append((plan, folder / "sweeps" / solver / name))
    found = dict(zip(parts, run_plans(plans, workers, scheduler, progress), strict=True))

    def gathered(chosen: Iterable[tuple[_Curve, str]]) -> pd.DataFrame:
        return pd.concat([found[part] for part in chosen], ignore_index=True)

    from isacjax.experiments.figures import save_figure

    tables = {figure: gathered(itertools.product(own, solvers)) for figure, own in curves.items()}
    for figure, table in tables.items():
        save_figure(figure, table, folder)
    write_csv(gathered(parts).drop(columns="history", errors="ignore"), folder / "results.csv")
    with atomic_write(folder / "claims.md") as temporary:
        temporary.write_text(claims_markdown(tables), encoding="utf-8")
    return {name: table.drop(columns="history", errors="ignore") for name, table in tables.items()}


def _numbers(name: str, given: Any) -> list[Any]:
    """Each once, and 40.0 as 40, so that either spelling finds the same folder."""
    values = list(given) if np.iterable(given) else [given]
    if not values or not all(isinstance(v, Real) and not isinstance(v, bool) for v in values):
        raise ValueError(f"{name} must be one or more numbers, got {reprlib.repr(given)}")
    return list(dict.fromkeys(int(v) if float(v).is_integer() else float(v) for v in values))


def _chosen(what: str, names: Sequence[str], valid: Iterable[str]) -> list[str]:
    names = [names] if isinstance(names, str) else list(dict.fromkeys(names))
    if not names:
        raise ValueError(f"{what}s is empty, expected some of: {', '.join(valid)}")
    for name in names:
        if name not in valid:
            raise ValueError(unknown_word(what, name, list(valid)))
    return names


def _plan(curve: _Curve, solver: str, elements: Any, draws: int, seed: int) -> Plan:
    config = {
        "seed": seed,
        "draws": draws,
        "solvers": [{"name": solver, **_SETTINGS.get(solver, {})}],
        # Swept over one value, so that they are columns of the table.
        "swept": {
            "users": [curve.users],
            "power_dbm": [curve.power_dbm],
            "elements": [curve.elements] if curve.elements else elements,
        },
    }
    return Plan(parse_config(config), histories=curve.elements is not None)

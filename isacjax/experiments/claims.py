"""The numbers behind the paper's claims, as Markdown tables."""

import math
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from isacjax.experiments.summary import half_width, summarise

BENCHMARK = "penalty-ao"
# For each figure against N: the column that is compared, and what sets its curves apart.
_RATIOS = {"gain": ("gain", "power_dbm", "dBm"), "time": ("seconds", "users", "users")}


def claims_markdown(tables: Mapping[str, pd.DataFrame]) -> str:
    """A table for each figure. Ratios need the benchmark and another solver."""
    draws = next(iter(tables.values())).draw.nunique()
    sections = [
        f"Draws for each point: {draws}. Entries are means over the feasible draws, ± a 95% "
        "confidence interval. A ratio compares the means over the draws that both solvers "
        "made feasible, whose number is in brackets if it is not all."
    ]
    for figure, table in tables.items():
        if figure == "convergence":
            sections += ["At N = 100, with 3 users and 40 dBm:", _one_size(table)]
        elif {BENCHMARK} < set(table.solver):
            title = f"{figure.capitalize()} as a multiple of `{BENCHMARK}`'s:"
            sections += [title, _all_sizes(table, *_RATIOS[figure])]
    return "\n\n".join(sections) + "\n"


def _one_size(table: pd.DataFrame) -> str:
    header = ["solver", "feasible", "steps", f"gain / `{BENCHMARK}`", f"time / `{BENCHMARK}`"]
    rows = [
        [
            f"`{row.solver}`",
            f"{row.draws - row.infeasible - row.errors} of {row.draws}",
            _estimate(row.steps, row.steps_ci95, 0),
            _ratio(table, row.solver, "gain"),
            _ratio(table, row.solver, "seconds"),
        ]
        for row in summarise(table, ["solver"]).itertuples()
    ]
    return _markdown(header, rows)


def _all_sizes(table: pd.DataFrame, column: str, curve: str, unit: str) -> str:
    header = ["solver", unit, *(f"N = {size}" for size in sorted(table.elements.unique()))]
    rows = [
        [
            f"`{solver}`",
            str(value),
            *(_ratio(at, solver, column) for _, at in own.groupby("elements")),
        ]
        for solver in table.solver.unique()
        if solver != BENCHMARK
        for value, own in table.groupby(curve)
    ]
    return _markdown(header, rows)


def _ratio(table: pd.DataFrame, solver: str, column: str) -> str:
    """The ratio of two means over the same draws, with its interval by the delta method."""
    if solver == BENCHMARK:
        return "1"
    by_draw = table[table.feasible].pivot(index="draw", columns="solver", values=column)
    pairs = by_draw.reindex(columns=[solver, BENCHMARK]).dropna()
    ours, theirs = pairs[solver], pairs[BENCHMARK]
    if pairs.empty:
        return "-"
    ratio = ours.mean() / theirs.mean()
    spread = half_width(ours - ratio * theirs) / theirs.mean()
    count = f" ({len(pairs)})" if len(pairs) < table.draw.nunique() else ""
    return _estimate(ratio, spread, 3 if ratio < 2 else 1) + count


def _estimate(mean: float, spread: float, decimals: int) -> str:
    parts = [f"{value:.{decimals}f}" for value in (mean, spread) if not math.isnan(value)]
    return " ± ".join(parts) or "-"


def _markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)

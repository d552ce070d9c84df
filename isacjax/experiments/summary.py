"""Means and confidence intervals of a sweep's table."""

import math
from collections.abc import Sequence

import pandas as pd
from scipy.special import stdtrit


def summarise(
    table: pd.DataFrame, by: list[str], averaged: Sequence[str] = ("gain", "seconds", "steps")
) -> pd.DataFrame:
    """For each group: the counts, and the means over its feasible draws with 95% half-widths."""
    groups = table.assign(
        infeasible=~table.feasible & (table.status != "error"),
        errors=table.status == "error",
        **{column: table[column].where(table.feasible) for column in averaged},
    ).groupby(by, sort=False)
    summary = groups[["infeasible", "errors"]].sum()
    summary.insert(0, "draws", groups.size())
    for column in averaged:
        summary[column] = groups[column].mean()
        summary[f"{column}_ci95"] = groups[column].agg(half_width)
    return summary.reset_index()


def half_width(sample: pd.Series) -> float:
    """Half the 95% confidence interval of the mean, by Student's t. NaN entries are left out."""
    count = sample.count()
    return stdtrit(count - 1, 0.975) * sample.sem() if count > 1 else math.nan

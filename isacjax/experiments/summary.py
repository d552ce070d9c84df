"""Means and confidence intervals of a sweep's table."""

import numpy as np
import pandas as pd
from scipy import stats


def summarise(table: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """For each group: the counts, and the means over its feasible draws with 95% half-widths."""
    groups = table.assign(
        infeasible=~table.feasible & (table.status != "error"),
        errors=table.status == "error",
        seconds=table.seconds.where(table.feasible),
        steps=table.steps.where(table.feasible),
    ).groupby(by, sort=False)
    summary = groups[["infeasible", "errors"]].sum()
    summary.insert(0, "draws", groups.size())
    for column in ("gain", "seconds", "steps"):
        count = groups[column].count()
        summary[column] = groups[column].mean()
        summary[f"{column}_ci95"] = (
            stats.t.ppf(0.975, count - 1) * groups[column].std() / np.sqrt(count)
        )
    return summary.reset_index()

"""Draw the paper's figures from their tables, and save each with its numbers."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from isacjax import plot
from isacjax.experiments.store import write_csv
from isacjax.experiments.summary import summarise
from isacjax.io.atomic import atomic_write
from isacjax.model.precision import feasibility_tolerance

_SETTING = ["users", "power_dbm", "elements", "solver"]
# For each figure against N: what is plotted, its scale, and what sets its panels apart.
_PANELS = {
    "gain": ("gain", "linear", "power_dbm", "{} dBm, 3 users"),
    "time": ("seconds", "log", "users", "{} users, 40 dBm"),
}


def save_figure(name: str, table: pd.DataFrame, folder: Path) -> None:
    """Write NAME.png, NAME.pdf and NAME.csv."""
    if name == "convergence":
        numbers = _first_draw(table)
        figure = _convergence(numbers)
    else:
        numbers = summarise(table, _SETTING)
        figure = _against_size(table, *_PANELS[name])
    write_csv(numbers, folder / f"{name}.csv")
    for suffix in ("png", "pdf"):
        with atomic_write(folder / f"{name}.{suffix}") as temporary:
            figure.savefig(temporary, dpi=120)


def _first_draw(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each step of each solver. One that raised has none."""
    rows = [
        (solve.solver, step, *state)
        for solve in table[(table.draw == 0) & table.history.notna()].itertuples()
        for step, state in enumerate(
            np.array([solve.history[key] for key in ("gain", "objective", "violation")], float).T, 1
        )
    ]
    return pd.DataFrame(rows, columns=["solver", "step", "gain", "objective", "violation"])


def _convergence(steps: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    ax = figure.subplots()
    for solver, own in steps.groupby("solver", sort=False):
        feasible = own.gain.where(own.violation <= feasibility_tolerance(np.float64))
        (line,) = ax.plot(own.step, feasible, linewidth=2, marker="o", markevery=[-1], label=solver)
        ax.plot(own.step, own.gain, ":", color=line.get_color())
        if solver == "penalty-ao":
            label = f"{solver}, augmented objective"
            ax.plot(own.step, own.objective, "-.", color=line.get_color(), linewidth=1, label=label)
    ax.plot([], [], ":", color="grey", label="dotted: not yet feasible")
    # The augmented objective starts at several times any gain.
    top = 1.4 * steps.gain.max() if steps.gain.max() > 0 else None
    ax.set(xscale="log", xlabel="step", ylabel="gain (W)", ylim=(0, top))
    ax.set_title("Convergence on one draw: 100 elements, 3 users, 40 dBm")
    ax.legend(fontsize="small", loc="lower right")
    return figure


def _against_size(table: pd.DataFrame, y: str, scale: str, panel: str, title: str) -> Figure:
    figure = Figure(figsize=(12, 4), layout="constrained")
    panels = figure.subplots(1, table[panel].nunique(), sharey=scale == "log")
    for ax, (value, own) in zip(panels, table.groupby(panel), strict=True):
        plot.sweep(own, "elements", y, ax=ax)
        ax.set(title=title.format(value), yscale=scale, xticks=own.elements.unique())
        if scale == "linear":
            ax.ticklabel_format(axis="y", scilimits=(0, 0))
    draws = table.draw.nunique()
    figure.suptitle(f"Mean over the feasible ones of {draws} draws, with 95% confidence intervals")
    return figure

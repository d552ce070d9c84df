"""Draw the paper's figures from their tables, and save each with its numbers."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from isacjax import plot
from isacjax.experiments.claims import BENCHMARK
from isacjax.experiments.store import write_csv
from isacjax.experiments.summary import summarise
from isacjax.io.atomic import atomic_write
from isacjax.numerics.precision import feasibility_tolerance

_SETTING = ["users", "power_dbm", "elements", "solver"]


def save_figure(name: str, table: pd.DataFrame, folder: Path) -> None:
    """Write NAME.png, NAME.pdf and NAME.csv."""
    if name == "convergence":
        numbers = _first_draw(table)
        figure = _convergence(numbers)
    else:
        numbers = summarise(table, _SETTING)
        figure = _gain(table) if name == "gain" else _time(table)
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
    figure = Figure(figsize=(12, 4), layout="constrained")
    panels = figure.subplots(1, 1 + (steps.solver == BENCHMARK).any(), squeeze=False)[0]
    for solver, own in steps.groupby("solver", sort=False):
        feasible = own.gain.where(own.violation <= feasibility_tolerance(np.float64))
        (line,) = panels[0].plot(own.step, feasible, "o-", markevery=[-1], label=solver)
        colour = line.get_color()
        panels[0].plot(own.step, own.gain, ":", color=colour)
        if solver == BENCHMARK:
            panels[1].plot(own.step, own.objective, "-.", color="grey", label="augmented objective")
            panels[1].plot(own.step, own.gain, color=colour, label="true objective (the gain)")
            panels[1].set_title(solver)
    panels[0].plot([], [], ":", color="grey", label="not yet feasible")
    panels[0].set(xscale="log", title="Gain after each step")
    for ax in panels:
        ax.set(xlabel="step", ylabel="W", ylim=(0, None))
        ax.legend(fontsize="small")
    figure.suptitle("Convergence on one draw: 100 elements, 3 users, 40 dBm")
    return figure


def _gain(table: pd.DataFrame) -> Figure:
    """The curves nearly coincide, so a second row shows each solve against the best of its draw."""
    share = "share of the draw's best gain"
    best = table.groupby(["power_dbm", "elements", "draw"]).gain.transform("max")
    table = table.assign(**{share: table.gain / best})
    return _against_size(table, {"gain": "linear", share: "linear"}, "power_dbm", "{} dBm, 3 users")


def _time(table: pd.DataFrame) -> Figure:
    return _against_size(table, {"seconds": "log"}, "users", "{} users, 40 dBm")


def _against_size(table: pd.DataFrame, scales: dict[str, str], panel: str, title: str) -> Figure:
    """A row of panels for each column in `scales`, with a panel for each value of `panel`."""
    figure = Figure(figsize=(12, 1 + 3 * len(scales)), layout="constrained")
    grid = figure.subplots(len(scales), table[panel].nunique(), squeeze=False)
    for column, (value, own) in zip(grid.T, table.groupby(panel), strict=True):
        for ax, (y, scale) in zip(column, scales.items(), strict=True):
            plot.sweep(own, "elements", y, ax=ax)
            ax.set(yscale=scale, xticks=own.elements.unique())
            if y == "gain":
                ax.ticklabel_format(axis="y", scilimits=(0, 0))
        column[0].set_title(title.format(value))
        for ax in column[1:]:
            ax.get_legend().remove()
    draws = table.draw.nunique()
    figure.suptitle(f"Mean over the feasible ones of {draws} draws, with 95% confidence intervals")
    return figure

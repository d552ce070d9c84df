"""Draw the paper's figures from their tables, and save each with its numbers.

Each figure has one legend, below its panels, where it can cover no data.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import StrMethodFormatter

from isacjax.experiments.claims import AGAINST_SIZE, BENCHMARK, SETTING, paired_ratios
from isacjax.experiments.store import write_csv
from isacjax.experiments.summary import summarise
from isacjax.io.atomic import atomic_write
from isacjax.numerics.precision import feasibility_tolerance

_MICROWATTS = 1e6
# For each figure against N: the label of its mean, the factor to that unit, and the scale.
_AXES = {"gain": ("mean gain (µW)", _MICROWATTS, "linear"), "time": ("mean time (s)", 1, "log")}
_MARKERS = "osD^vP"


def save_figure(name: str, table: pd.DataFrame, folder: Path) -> None:
    """Write NAME.png, NAME.pdf and NAME.csv."""
    if name == "convergence":
        numbers = _first_draw(table)
        figure = _convergence(numbers, list(table.solver.unique()))
    else:
        numbers = summarise(table, [*SETTING, "solver"])
        if {BENCHMARK} < set(table.solver):
            numbers = numbers.merge(paired_ratios(table, AGAINST_SIZE[name][0]))
        figure = _against_size(name, numbers)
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


def _convergence(steps: pd.DataFrame, solvers: list[str]) -> Figure:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    panels = figure.subplots(1, 1 + (steps.solver == BENCHMARK).any(), squeeze=False)[0]
    handles = []
    for solver, own in steps.groupby("solver", sort=False):
        style, gain = _style(solver, solvers), _MICROWATTS * own.gain
        feasible = gain.where(own.violation <= feasibility_tolerance(np.float64))
        handles += panels[0].plot(own.step, feasible, markevery=[-1], label=_name(solver), **style)
        panels[0].plot(own.step, gain, ":", color=style["color"])
        if solver == BENCHMARK:
            panels[1].plot(own.step, _MICROWATTS * own.objective, "-.", color="black")
            panels[1].plot(own.step, gain, ":", color=style["color"])
            panels[1].plot(own.step, feasible, markevery=[-1], **style)
            panels[1].set(title=_name(solver), ylabel="gain and augmented objective (µW)")
    handles.append(Line2D([], [], linestyle=":", color="grey", label="not feasible"))
    if len(panels) > 1:
        handles.append(Line2D([], [], linestyle="-.", color="black", label="augmented objective"))
    panels[0].set(xscale="log", title="Gain after each step", ylabel="gain (µW)")
    panels[0].xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    for ax in panels:
        ax.set(xlabel="step", ylim=(0, None))
    return _finished(figure, handles, "Convergence on one draw: 100 elements, 3 users, 40 dBm")


def _against_size(name: str, numbers: pd.DataFrame) -> Figure:
    """A row for each setting: the means, and beside them the ratios that tell close means apart."""
    column, curve, _ = AGAINST_SIZE[name]
    label, factor, scale = _AXES[name]
    solvers, settings = list(numbers.solver.unique()), numbers.groupby(curve)
    figure = Figure(figsize=(10, 1.2 + 3 * len(settings)), layout="constrained")
    grid = figure.subplots(len(settings), 1 + ("ratio" in numbers), squeeze=False)
    for panels, (_, setting) in zip(grid, settings, strict=True):
        for solver, own in setting.sort_values("elements").groupby("solver"):
            style = _style(solver, solvers) | {"capsize": 3}
            mean, spread = factor * own[column], factor * own[f"{column}_ci95"]
            panels[0].errorbar(own.elements, mean, spread, **style)
            if "ratio" in own:
                spread = [own.ratio - own.ratio_low, own.ratio_high - own.ratio]
                panels[1].errorbar(own.elements, own.ratio, spread, **style)
        title = f"{setting.users.iloc[0]} users, {setting.power_dbm.iloc[0]:g} dBm"
        for ax, ylabel in zip(panels, [label, f"{name} / {BENCHMARK}'s {name}"], strict=False):
            ax.set(title=title, xlabel="surface elements N", ylabel=ylabel, yscale=scale)
            ax.set_xticks(setting.elements.unique())
            if scale == "log":
                ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    handles = []
    for solver, own in numbers.groupby("solver", sort=False):
        lost = own.infeasible.sum() + own.errors.sum()
        note = f", {lost} of {own.draws.sum()} solves failed" if lost else ""
        handles.append(Line2D([], [], label=_name(solver) + note, **_style(solver, solvers)))
    title = f"{name.capitalize()} on {numbers.draws.max()} draws, with 95% confidence intervals"
    return _finished(figure, handles, title)


def _style(solver: str, solvers: list[str]) -> dict[str, Any]:
    """Hollow markers of different shapes keep curves that coincide visible."""
    index = solvers.index(solver)
    return {"color": f"C{index}", "marker": _MARKERS[index % len(_MARKERS)], "fillstyle": "none"}


def _name(solver: str) -> str:
    return f"{solver} (reconstructed benchmark)" if solver == BENCHMARK else solver


def _finished(figure: Figure, handles: list[Line2D], title: str) -> Figure:
    for ax in figure.axes:
        ax.grid(alpha=0.3)
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle(title)
    return figure

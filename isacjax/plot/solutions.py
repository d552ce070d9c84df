"""Plots of one solution."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from isacjax.model.units import to_db, to_dbm
from isacjax.numerics.precision import feasibility_tolerance
from isacjax.plot.common import axes, check_solution
from isacjax.plot.pattern import beampattern
from isacjax.scenarios.arrays import AntennaArray, require_array
from isacjax.scenarios.bearings import paper_cosines
from isacjax.solvers.report import measurements
from isacjax.solvers.solution import Solution


def convergence(solution: Solution, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """The gain in watts after each step, or the problem's own objective if it has one.

    Crosses mark infeasible iterates, whose gain no design need reach. Call it again with the
    same `ax` to compare solvers.

    Args:
        solution: What to draw.
        ax: Where to draw.
        label: The line's name; the solver's by default.
    """
    check_solution(solution)
    ax, history, count = axes(ax), solution.history, int(solution.steps)
    custom = solution.problem.objective is not None
    values = np.asarray(history.objective if custom else history.gain)[:count]
    steps = np.arange(1, len(values) + 1)
    (line,) = ax.plot(steps, values, marker="o", markevery=[-1] if len(values) else None)
    line.set_label(solution.solver if label is None else label)
    broken = ~(np.asarray(history.violation)[:count] <= feasibility_tolerance(solution.gain.dtype))
    if broken.any():
        name = f"{line.get_label()}, infeasible"
        ax.plot(
            steps[broken], values[broken], "x", markersize=4, color=line.get_color(), label=name
        )
    ax.set(xlabel="step", ylabel="objective" if custom else "gain (W)", title="Convergence")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(fontsize="small")
    return ax


def phases(
    solution: Solution, ax: Axes | None = None, *, surface: AntennaArray | None = None
) -> Axes:
    """The phase of each θ_n in degrees: over the element's index, or on the face of `surface`.

    Args:
        solution: What to draw.
        ax: Where to draw.
        surface: The surface's array. Without it, no layout is assumed.
    """
    check_solution(solution)
    degrees = np.angle(np.asarray(solution.design.reflection), deg=True)
    if surface is not None:
        require_array("surface", surface)
        if surface.size != len(degrees):
            raise ValueError(f"surface has {surface.size} elements, expected N = {len(degrees)}")
    ax, ticks = axes(ax), np.arange(-180, 181, 90)
    ax.set_title("Surface phases")
    if surface is None:
        ax.plot(degrees, ".", markersize=4)
        ax.set(xlabel="element", ylabel="phase (°)", yticks=ticks, ylim=(-190, 190))
        return ax
    _, across, up = np.asarray(surface.offsets).T
    (columns, column), (rows, row) = (np.unique(v, return_inverse=True) for v in (across, up))
    colours: Any = {"cmap": "twilight", "vmin": -180, "vmax": 180}
    if len(rows) * len(columns) == surface.size and min(len(rows), len(columns)) > 1:
        face = np.full((len(rows), len(columns)), np.nan)
        face[row, column] = degrees
        drawn: Any = ax.pcolormesh(columns, rows, face, **colours)
    else:
        drawn = ax.scatter(across, up, c=degrees, marker="s", edgecolors="grey", **colours)
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label="phase (°)", ticks=ticks)
    ax.set(xlabel="across (wavelengths)", ylabel="up (wavelengths)", aspect="equal")
    return ax


def limits(solution: Solution, ax: Axes | None = None) -> Axes:
    """Each user's SINR and largest leakage in dB, against their limits. Violations are ringed.

    The SINR is the worst case if the problem has a `user_error`. A value more than 60 dB under
    the lowest limit, or under 0 dB if that is lower, is drawn at that floor.
    """
    check_solution(solution)
    ax, problem, design = axes(ax), solution.problem, solution.design
    excess, sinr, leakage, *_ = measurements(problem, design)
    name = "SINR" if problem.user_error is None else "worst-case SINR"
    series = [
        (
            name,
            "least",
            sinr,
            problem.min_sinr,
            excess["min_sinr"],
        )
    ]
    if problem.channels.targets:
        worst = leakage.max(0)
        series.append(("leakage", "most", worst, problem.max_leakage, excess["max_leakage"].max(0)))
    bounds = to_db(np.array([problem.min_sinr, problem.max_leakage]))
    floor = bounds[np.isfinite(bounds)].min(initial=0) - 60

    for i, (name, side, values, limit, over) in enumerate(series):
        places = np.arange(problem.channels.users) + 0.3 * (i - (len(series) - 1) / 2)
        levels, limit_db = np.maximum(to_db(values), floor), to_db(limit)
        ax.plot(places, levels, "os"[i], color=f"C{i}", label=name)
        if (kept := np.isfinite(limit_db)).any():
            ends = places[kept] - 0.2, places[kept] + 0.2
            ax.hlines(limit_db[kept], *ends, color=f"C{i}", label=f"{side} allowed")
        if (broken := ~(np.asarray(over) <= feasibility_tolerance(solution.gain.dtype))).any():
            style: Any = {"markersize": 13, "fillstyle": "none", "label": f"{name} violated"}
            ax.plot(places[broken], levels[broken], "ro", **style)
    ax.set(xlabel="user", ylabel="dB", title="SINR and leakage")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.margins(y=0.15)
    ax.legend(fontsize="small", ncols=2)
    return ax


def overview(
    solution: Solution, *, surface: AntennaArray | None = None, targets_deg: Any = None
) -> Figure:
    """A figure of beampattern, convergence, limits and phases, for any solution.

    Where the geometry is unknown, each beam's transmit power takes the beampattern's place.

    Args:
        solution: What to draw.
        surface: The surface's array, if it is known.
        targets_deg: As for `beampattern`.
    """
    check_solution(solution)
    figure, panels = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    rows = np.asarray(solution.problem.channels.irs_targets, complex)
    try:
        if surface is None and targets_deg is None and paper_cosines(rows) is None:
            _beam_powers(solution, panels[0, 0])
        else:
            beampattern(solution, panels[0, 0], surface=surface, targets_deg=targets_deg)
    except (TypeError, ValueError):
        plt.close(figure)
        raise
    convergence(solution, panels[0, 1])
    limits(solution, panels[1, 0])
    phases(solution, panels[1, 1], surface=surface)
    if solution.problem.objective is None:
        result = f"gain {to_dbm(float(solution.gain)):.2f} dBm"
    else:
        result = f"objective {float(solution.objective):.4g}"
    figure.suptitle(
        f"{solution.solver}: {result}, {'feasible' if solution.feasible else 'INFEASIBLE'}"
    )
    return figure


def _beam_powers(solution: Solution, ax: Axes) -> None:
    powers = (np.abs(np.asarray(solution.design.beamformers)) ** 2).sum(0)
    users = solution.problem.channels.users
    ax.bar(np.arange(users), powers[:users], label="users' beams")
    ax.bar(np.arange(users, len(powers)), powers[users:], label="radar beams")
    ax.set(xlabel="beam", ylabel="transmit power (W)", title="Power of each beam")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(fontsize="small")

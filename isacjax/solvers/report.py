"""A design as a table: each constraint's value beside its limit."""

import html
from typing import Any, NamedTuple

import jax
import numpy as np

from isacjax.model import metrics
from isacjax.model.bound import upper_bound
from isacjax.model.design import Design
from isacjax.model.problem import Problem, with_closures_opened
from isacjax.model.units import to_db, to_dbm
from isacjax.numerics.precision import feasibility_tolerance, with_precision

_COLUMNS = ("constraint", "value", "limit", "")


class Row(NamedTuple):
    """One constraint, worded for people. `excess` is its relative violation."""

    name: str
    value: str
    limit: str
    excess: float


def constraint_rows(problem: Problem, design: Design) -> list[Row]:
    """A row for each limit. Of a user's leakage to several targets, it shows the largest."""
    excess, sinr, leakage, custom = measurements(problem, design)
    label = "SINR" if problem.user_error is None else "worst-case SINR"
    rows = []
    for k, limit in enumerate(np.asarray(problem.min_sinr)):
        bound = f"≥ {_db(limit)}" if limit else "none"
        rows.append(Row(f"{label} of user {k}", _db(sinr[k]), bound, excess["min_sinr"][k]))
    for k, limit in enumerate(np.asarray(problem.max_leakage) if len(leakage) else ()):
        t = leakage[:, k].argmax()
        name = f"leakage of user {k}" + (f" to target {t}" if len(leakage) > 1 else "")
        bound = "none" if limit == np.inf else f"≤ {_db(limit)}"
        rows.append(Row(name, _db(leakage[t, k]), bound, excess["max_leakage"][t, k]))
    spent = np.linalg.norm(np.asarray(design.beamformers)) ** 2
    rows.append(Row("power", _dbm(spent), f"≤ {_dbm(problem.power)}", excess["power"]))
    n = excess["unit modulus"].argmax()
    modulus = abs(np.asarray(design.reflection)[n])
    rows.append(Row("unit modulus", f"{modulus:.6f}", "= 1", excess["unit modulus"][n]))
    if problem.phase_bits is not None:
        distance = excess["phase_bits"].max()
        name = f"distance from the {problem.phase_bits}-bit grid"
        rows.append(Row(name, f"{distance:.6f}", "= 0", distance))
    for i, value in enumerate(custom):
        rows.append(Row(f"constraints[{i}]", f"{value:.4g}", "≥ 0", excess["constraints"][i]))
    return rows


def failure_message(problem: Problem, design: Design) -> str:
    """Why there is no design to return, with the worst constraint."""
    worst = max(constraint_rows(problem, design), key=lambda row: row.excess)
    return (
        f"no feasible design found: the worst constraint is the {worst.name}, at {worst.value} "
        f"against a limit of {worst.limit}. This does not prove that the problem is infeasible: "
        "try more power, looser limits, more steps or starts, or another solver. "
        "throw=False returns the least violating design."
    )


def as_text(headline: list[str], problem: Problem, design: Design) -> str:
    """The table for a terminal."""
    cells = [_COLUMNS, *_cells(problem, design)]
    name, value, limit = (max(len(row[i]) for row in cells) for i in range(3))
    table = [f"  {a:<{name}}  {b:>{value}}  {c:>{limit}}  {d}".rstrip() for a, b, c, d in cells]
    return "\n".join([*headline, "", *table])


def as_html(headline: list[str], problem: Problem, design: Design) -> str:
    """The table for Jupyter."""

    def line(tag: str, cells: tuple[str, ...]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    opening = "<br>".join(map(html.escape, headline))
    body = "".join(line("td", cells) for cells in _cells(problem, design))
    return (
        f"<p>{opening}</p><table><thead>{line('th', _COLUMNS)}</thead><tbody>{body}</tbody></table>"
    )


def measurements(problem: Problem, design: Design) -> tuple[Any, ...]:
    """In float64: the violations by kind, worst-case SINR, leakage and own constraints' values."""
    opened = with_closures_opened(problem)
    with jax.enable_x64(True):
        return jax.device_get(_measure(opened, design))


@jax.jit
def _measure(problem: Problem, design: Design) -> tuple[Any, ...]:
    problem, design = with_precision((problem, design), np.float64)
    return (
        metrics.violations(problem, design),
        metrics.worst_case_sinr(problem, design),
        metrics.leakage(problem, design),
        metrics.constraint_values(problem, design),
    )


def achievements(problem: Problem, gain: float, objective: float) -> list[str]:
    """The lines above the table that say what the design reaches."""
    lines = [] if problem.objective is None else [f"objective {objective:.6g}"]
    if problem.channels.targets:
        bound = float(upper_bound(problem))
        share = f", {gain / bound:.1%} of the upper bound" if bound > 0 else ""
        lines.append(f"gain {gain:.4e} W ({_dbm(gain)}){share}")
    return lines


def _cells(problem: Problem, design: Design) -> list[tuple[str, ...]]:
    tolerance = feasibility_tolerance(problem.power.dtype)
    return [
        (*row[:3], "ok" if row.excess <= tolerance else "VIOLATED")
        for row in constraint_rows(problem, design)
    ]


def _db(ratio: Any) -> str:
    return f"{to_db(np.maximum(float(ratio), 0)):z.2f} dB"


def _dbm(watts: Any) -> str:
    return f"{to_dbm(np.maximum(float(watts), 0)):z.2f} dBm"

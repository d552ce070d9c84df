"""A design as a table: each constraint's value beside its limit."""

import html
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from isacjax.model import metrics, streams
from isacjax.model.bound import has_upper_bound, upper_bound
from isacjax.model.design import Design
from isacjax.model.functions import AllOf, OwnFunction, as_limits, objectives_in
from isacjax.model.problem import Problem, with_closures_opened
from isacjax.model.surface import Passive
from isacjax.model.units import to_db, to_dbm
from isacjax.numerics.precision import feasibility_tolerance, with_precision
from isacjax.surfaces import Absent, Star

_COLUMNS = ("constraint", "value", "limit", "")
# Of one kind of limit, a table shows no more rows than this.
_MOST_ROWS = 8


class Row(NamedTuple):
    """One constraint, worded for people. `excess` is its relative violation."""

    name: str
    value: str
    limit: str
    excess: float


class Measurements(NamedTuple):
    """What the metrics say of a design. `excess` is `metrics.violations`."""

    excess: dict[str, Any]
    sinr: Any
    leakage: Any
    rate: Any
    antenna_power: Any
    distances: dict[str, Any]
    loads: dict[str, Any]
    terms: list[Any]


def measurements(problem: Problem, design: Design) -> Measurements:
    """Measured in float64, as NumPy arrays."""
    opened = with_closures_opened(problem)
    with jax.enable_x64(True):
        return jax.device_get(_measure(opened, design))


@jax.jit
def _measure(problem: Problem, design: Design) -> Measurements:
    problem, design = with_precision((problem, design), np.float64)
    beams, effective = design.beamformers, problem.effective(design.reflection)
    return Measurements(
        metrics.violations(problem, design),
        metrics.worst_case_sinr(problem, design),
        metrics.leakage(problem, design),
        metrics.rate(problem, design),
        streams.antenna_power(beams),
        problem.surface.distances(design.reflection),
        problem.surface.loads(design.reflection, problem.incident_power(beams)),
        [limit.objective.terms(effective, beams) for limit in as_limits(problem.constraints)],
    )


def constraint_rows(problem: Problem, design: Design) -> list[Row]:
    """A row for each limit. Of one that holds at each listener or element, it shows the worst."""
    return [row for rows in _rows_by_kind(problem, design).values() for row in rows]


def failure_reason(problem: Problem, design: Design) -> str:
    """What stands between this design and a feasible one."""
    if (certain := _unreachable(problem)) is not None:
        return certain
    if not all(np.isfinite(part).all() for part in (design.beamformers, design.reflection)):
        return "the solver ended with a design that is not finite"
    worst = max(constraint_rows(problem, design), key=_severity)
    if not np.isfinite(worst.excess) or _holds(problem, worst):
        try:
            for objective in objectives_in(problem.objective, problem.constraints):
                objective.explain_failure(problem.effective(design.reflection), design.beamformers)
        except ValueError as error:
            return str(error)
    if _holds(problem, worst):
        return "every limit holds, but the objective is not finite"
    return (
        f"the worst constraint is the {worst.name}, at {worst.value} "
        f"against a limit of {worst.limit}"
    )


def failure_message(problem: Problem, design: Design) -> str:
    """Why there is no design to return, and what to try."""
    advice = (
        "This does not prove that the problem is infeasible: try more power, looser limits, "
        "more steps or starts, or another solver"
        if _unreachable(problem) is None
        else "Check the links, or set min_sinr to 0 there"
    )
    return (
        f"no feasible design found: {failure_reason(problem, design)}. {advice}. "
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


def achievements(problem: Problem, design: Design, gain: float, objective: float) -> list[str]:
    """The lines above the table that say what the design reaches."""
    lines = [] if problem.objective is None else [f"objective {objective:.6g}"]
    absent = isinstance(problem.surface, Absent)
    if problem.channels.targets:
        bound = float(upper_bound(problem)) if has_upper_bound(problem) and not absent else 0
        share = f", {gain / bound:.1%} of the upper bound" if bound > 0 else ""
        lines.append(f"gain {gain:.4e} W ({_dbm(gain)}){share}")
    rates = measurements(problem, design).rate
    each = " + ".join(f"{rate:z.2f}" for rate in rates)
    each = each if len(rates) <= _MOST_ROWS else f"each from {_span(rates)}"
    lines.append(f"sum rate {rates.sum():z.2f} bit/s/Hz" + f" ({each})" * (len(rates) > 1))
    if absent or not problem.channels.elements:
        lines.append("no surface")
    elif type(problem.surface) is not Passive:
        sizes = [f"{name} {_span(size)}" for name, size in amplitudes(problem, design).items()]
        lines.append(", ".join([f"{type(problem.surface).__name__} surface", *sizes]))
    if (certain := _unreachable(problem)) is not None:
        lines.append(certain)
    return lines


def amplitudes(problem: Problem, design: Design) -> dict[str, Any]:
    """The amplitude of each element by name, for a surface whose reflection holds them."""
    sizes = abs(np.asarray(design.reflection))
    if isinstance(problem.surface, Star):
        return {"reflected amplitude": sizes[0], "transmitted amplitude": sizes[1]}
    return {"amplitude": sizes} if problem.surface.diagonal else {}


def batch_summary(name: str, statuses: Any, feasible: Any, objective: Any, label: str) -> str:
    """Some lines in place of a table for each solution of a batch."""
    counts = Counter(statuses.ravel()).most_common()
    values = np.asarray(objective)[np.asarray(feasible)]
    lines = [
        f"{name}, a batch of shape {statuses.shape}: {values.size} of {statuses.size} feasible",
        "status: " + ", ".join(f"{count} {status}" for status, count in counts),
    ]
    if values.size:
        least, median, most = np.percentile(values, [0, 50, 100])
        lines.append(f"{label} of those: median {median:.4g}, from {least:.4g} to {most:.4g}")
    return "\n".join([*lines, "Index it for the table of one, as in solutions[0]."])


def _rows_by_kind(problem: Problem, design: Design) -> dict[str, list[Row]]:
    measured = measurements(problem, design)
    return {
        "users": list(_sinr_rows(problem, measured)),
        "leakages": list(_leakage_rows(problem, measured)),
        "powers": list(_power_rows(problem, measured)),
        "surface limits": list(_surface_rows(problem, design, measured)),
        "constraints": list(_own_rows(problem, measured)),
    }


def sinr_name(problem: Problem) -> str:
    """What `Measurements.sinr` is for this problem."""
    if problem.channels.user_antennas or problem.channels.subcarriers:
        return "equivalent SINR"
    return "SINR" if problem.user_error is None else "worst-case SINR"


def _sinr_rows(problem: Problem, measured: Measurements) -> Iterator[Row]:
    for k, limit in enumerate(np.asarray(problem.min_sinr)):
        name, bound = f"{sinr_name(problem)} of user {k}", f"≥ {_db(limit)}" if limit else "none"
        yield Row(name, _db(measured.sinr[k]), bound, measured.excess["min_sinr"][k])


def _leakage_rows(problem: Problem, measured: Measurements) -> Iterator[Row]:
    leakage, apart = measured.leakage, problem.channels.eavesdroppers
    for k, limit in enumerate(np.asarray(problem.max_leakage) if len(leakage) else ()):
        t = leakage[:, k].argmax()
        listener = f" to eavesdropper {t}" if apart else f" to target {t}" * (len(leakage) > 1)
        bound = "none" if limit == np.inf else f"≤ {_db(limit)}"
        excess = measured.excess["max_leakage"][t, k]
        yield Row(f"leakage of user {k}{listener}", _db(leakage[t, k]), bound, excess)


def _power_rows(problem: Problem, measured: Measurements) -> Iterator[Row]:
    spent, relation = measured.antenna_power, "=" if problem.spends_all_power else "≤"
    bound = f"{relation} {_dbm(problem.power)}"
    yield Row("power", _dbm(spent.sum()), bound, measured.excess["power"])
    if problem.antenna_power is not None:
        excess = measured.excess["antenna_power"]
        i = excess.argmax()
        limit = np.asarray(problem.antenna_power)[i]
        bound = "none" if limit == np.inf else f"≤ {_dbm(limit)}"
        yield Row(f"power of antenna {i}", _dbm(spent[i]), bound, excess[i])


def _surface_rows(problem: Problem, design: Design, measured: Measurements) -> Iterator[Row]:
    distances = dict(measured.distances)
    if problem.phase_bits is not None:
        distances[f"the {problem.phase_bits}-bit grid"] = measured.excess["phase_bits"]
    for name, distance in distances.items():
        if not distance.size or (isinstance(problem.surface, Absent) and not distance.any()):
            continue
        worst = distance.max()
        if type(problem.surface) is Passive and name == "unit modulus":
            modulus = abs(np.asarray(design.reflection)[distance.argmax()])
            yield Row(name, f"{modulus:.6f}", "= 1", worst)
        else:
            yield Row(f"distance from {name}", f"{worst:.6f}", "= 0", worst)
    for name, load in measured.loads.items():
        if load.size:
            yield Row(f"load on {name}", f"{load.max():.2%}", "≤ 100%", load.max() - 1)


def _own_rows(problem: Problem, measured: Measurements) -> Iterator[Row]:
    listed, excess = isinstance(problem.constraints, AllOf), measured.excess.get("constraints", ())
    excesses = iter(excess)
    limits = zip(as_limits(problem.constraints), measured.terms, strict=True)
    for j, (limit, terms) in enumerate(limits):
        words = re.sub("(?<=.)(?=[A-Z])", " ", type(limit.objective).__name__).lower()
        kind = "" if isinstance(limit.objective, OwnFunction) else f" ({words})"
        floors = np.broadcast_to(np.asarray(limit.floor), terms.shape)
        for i, (term, floor) in enumerate(zip(terms, floors, strict=True)):
            index = f"[{j}]" * listed + f"[{i}]" * (not listed or len(terms) > 1)
            yield Row(f"constraints{index}{kind}", f"{term:.4g}", f"≥ {floor:.4g}", next(excesses))


def _unreachable(problem: Problem) -> str | None:
    """Name the users who must be served, and whom no design can reach."""
    channels = problem.channels
    links = {name: np.asarray(link) for name, link in channels.links.items()}
    if isinstance(problem.surface, Absent):
        links = {name: link for name, link in links.items() if name == "bs_users"}
    elif not np.any(links.get("bs_irs", 0)):
        links.pop("irs_users", None)
    cut_off = np.asarray(problem.min_sinr) > 0
    for name, link in links.items():
        if "K" in (axes := channels.axes(name)):
            cut_off &= ~link.any(tuple(i for i, axis in enumerate(axes) if axis != "K"))
    if not (count := int(cut_off.sum())):
        return None
    who = " and ".join(f"user {k}" for k in np.flatnonzero(cut_off)[:3])
    who += f" and {count - 3} more" * (count > 3)
    without = " without the surface" * isinstance(problem.surface, Absent)
    return f"the channel of {who} is zero{without}, so no power can meet min_sinr"


def _cells(problem: Problem, design: Design) -> list[tuple[str, ...]]:
    shown = []
    for kind, rows in _rows_by_kind(problem, design).items():
        if len(rows) > _MOST_ROWS:
            ranked = sorted(range(len(rows)), key=lambda i: -_severity(rows[i]))
            kept, rest = ranked[: _MOST_ROWS // 2], [rows[i] for i in ranked[_MOST_ROWS // 2 :]]
            broken = sum(not _holds(problem, row) for row in rest)
            name = f"… {len(rest)} more {kind}" + f", {broken} violated" * bool(broken)
            rows = [*(rows[i] for i in sorted(kept)), Row(name, "", "", rest[0].excess)]
        shown += rows
    return [(*row[:3], "ok" if _holds(problem, row) else "VIOLATED") for row in shown]


def _holds(problem: Problem, row: Row) -> bool:
    return bool(_severity(row) <= feasibility_tolerance(problem.power.dtype))


def _severity(row: Row) -> float:
    return row.excess if np.isfinite(row.excess) else np.inf


def _span(values: Any) -> str:
    return f"{values.min():.3g} to {values.max():.3g}"


def _db(ratio: Any) -> str:
    return f"{to_db(np.maximum(float(ratio), 0)):z.2f} dB"


def _dbm(watts: Any) -> str:
    return f"{to_dbm(np.maximum(float(watts), 0)):z.2f} dBm"

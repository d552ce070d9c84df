"""Algorithm 1 and its feasibility phase, from one start."""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex

from isacjax.convex.backends import BackendError
from isacjax.convex.formulation import as_complex
from isacjax.convex.subproblem import subproblem_for
from isacjax.numerics.precision import feasibility_tolerance
from isacjax.solvers.methods.sca.families import MARGIN, SLACK_WEIGHT, Family, expansion, row_sizes
from isacjax.solvers.methods.scaling import Scaled
from isacjax.solvers.methods.starts import Start

# Half the public tolerance, which leaves room for the change of units.
_TOLERANCE = feasibility_tolerance(np.float64) / 2
_WINDOW = 4
_MOST_REJECTIONS = 8
_MOST_FEASIBILITY_STEPS = 80
_LEAST_GAIN_WEIGHT = 1e-3
_NO_SLACK = 1e-7
# From a local optimum a step leads back to it. One that loses more than this share shows nothing.
_MOST_LOSS = 1e-2


class Point(NamedTuple):
    """A scaled design, with what it achieves."""

    beams: Complex[np.ndarray, "L M"]
    reflection: Complex[np.ndarray, " N"]
    gain: float
    feasible: bool


Steps = Generator[Point, None, str]


class Ascent:
    """Takes steps on one problem. `run` yields once for every subproblem, solved or failed."""

    def __init__(self, scaled: Scaled, family: Family, backend: str, options: dict) -> None:
        self.scaled, self.family, self.backend, self.options = scaled, family, backend, options
        self.formulation = family.formulation(scaled, family.radar_beams(scaled))
        self.subproblem = subproblem_for(self.formulation, scaled.elements)
        self.cascade, self.sizes = scaled.cascade(), jax.device_get(_row_sizes(scaled))
        self.least_push = family.regulariser_weight(scaled.elements)
        self.push, self.margin = self.least_push, MARGIN
        # Why the last subproblem has no optimal solution. A guess is still tried as a step.
        self.failure: BackendError | None = None

    def run(self, start: Start, hopeless: Callable[[list[float]], bool]) -> Steps:
        """Yield the accepted point after each step, and return a status's name.

        `hopeless` sees the gains of the feasible points so far, and ends the run early.
        """
        self.push, self.margin = self.least_push, MARGIN
        point = self._judged(*start)
        if not point.feasible:
            point = yield from self._find_feasible(point)
        if not point.feasible:
            return "no_feasible_design"
        return (yield from self._climb(point, hopeless))

    def _find_feasible(self, point: Point) -> Generator[Point, None, Point]:
        """Drive the slacks to 0. The gain counts too, for as long as they fall quickly."""
        gain_weight, slacks = 0.0 if self.family.as_written else 1.0, [np.inf] * _WINDOW
        for _ in range(_MOST_FEASIBILITY_STEPS):
            stepped = self._step(point.beams, point.reflection, gain_weight, SLACK_WEIGHT)
            if stepped is None:
                yield point
                break
            point, slack = stepped
            yield point
            stuck = gain_weight <= _LEAST_GAIN_WEIGHT and slack > 0.98 * slacks[-_WINDOW]
            if point.feasible or (stuck and slack > _NO_SLACK):
                break
            if slack > 0.7 * slacks[-1] and gain_weight > _LEAST_GAIN_WEIGHT:
                gain_weight /= 10
            slacks.append(slack)
        return point

    def _climb(self, point: Point, hopeless: Callable[[list[float]], bool]) -> Steps:
        """Accept only feasible points of more gain. A rejection resets the extrapolation."""
        as_written = self.family.as_written
        previous, streak, rejections, gains = point, 0, 0, [point.gain]
        slack_weight = 0.0 if as_written else SLACK_WEIGHT
        while rejections < _MOST_REJECTIONS:
            momentum = 0.0 if as_written else streak / (streak + 3)
            stepped = self._step(*_extrapolated(point, previous, momentum), 1.0, slack_weight)
            if stepped is None:
                yield point
                if not momentum:
                    return "backend_failed"
                streak = 0
                continue
            candidate, slack = stepped
            if candidate.feasible and candidate.gain > point.gain:
                previous, point, streak, rejections = point, candidate, streak + 1, 0
                gains.append(point.gain)
            else:
                streak, rejections = 0, rejections + 1
            yield point
            if not momentum and slack > _NO_SLACK:
                slack_weight *= 10
            at_rest = not momentum and candidate.feasible and point is not candidate
            rise = gains[-1] - gains[-1 - _WINDOW] if len(gains) > _WINDOW else np.inf
            if hopeless(gains):
                return "stalled"
            if at_rest or rise <= self.family.tolerance * point.gain:
                if self.failure is None:
                    lost = at_rest and candidate.gain < (1 - _MOST_LOSS) * point.gain
                    return "stalled" if lost else "converged"
                if at_rest:
                    return "backend_failed"
        return "stalled"

    def _step(
        self, beams: np.ndarray, reflection: np.ndarray, gain_weight: float, slack_weight: float
    ) -> tuple[Point, float] | None:
        """The subproblem's solution on the unit circle, with its slack; None if it failed."""
        scaled = self.scaled
        at = expansion(
            scaled, self.sizes, beams, reflection, self.margin, gain_weight, slack_weight
        )
        table = self.subproblem.table(at)
        values = self.subproblem.values(
            table, self.cascade, scaled.direct - at.rows, 2 * self.push * reflection
        )
        try:
            vector, relaxed, doubt = self.subproblem.solve(values, self.backend, self.options)
        except BackendError as error:
            self.failure = error
            return None
        self.failure = doubt
        unknowns = self.formulation.unpack(vector)
        beams = beams + as_complex(unknowns["beams"])
        point = self._judged(beams / max(1, np.linalg.norm(beams)), np.exp(1j * np.angle(relaxed)))
        slack = float(unknowns["sinr_slack"].sum() + unknowns["leakage_slack"].sum())
        self._adapt(point.feasible, slack, 1 - abs(relaxed).min(initial=1))
        return point, slack

    def _adapt(self, feasible: bool, slack: float, inside: float) -> None:
        """Answer what made a step infeasible: a θ inside the circle, or the back end's rounding."""
        if feasible:
            self.push = max(0.7 * self.push, self.least_push)
        elif inside > 1e-4:
            self.push = min(5 * self.push, 1e6 * self.least_push)
        if not feasible and inside < 1e-2 and slack < _NO_SLACK:
            self.margin = min(10 * self.margin, 0.1)

    def _judged(self, beams: np.ndarray, reflection: Any) -> Point:
        scaled, users = self.scaled, self.scaled.users
        heard = abs(scaled.effective(reflection) @ beams) ** 2
        others = 1 - np.eye(beams.shape[1], users)
        ratios = heard[:, :users] / (scaled.noise[:, None] + heard @ others)
        feasible = (
            (np.diag(ratios) >= (1 - _TOLERANCE) * scaled.min_sinr).all()
            and (ratios[-scaled.listeners :] <= (1 + _TOLERANCE) * scaled.max_leakage).all()
            and np.linalg.norm(beams) ** 2 <= 1 + _TOLERANCE
            and abs(abs(reflection) - 1).max(initial=0) <= _TOLERANCE
        )
        gain = heard[scaled.rows("targets")].sum(1).min()
        return Point(beams, reflection, float(gain), bool(feasible))


def _extrapolated(point: Point, previous: Point, momentum: float) -> Start:
    """Further along the last move, within the power budget and on the unit circle."""
    if not momentum:
        return Start(point.beams, point.reflection)
    beams = point.beams + momentum * (point.beams - previous.beams)
    turn = np.exp(1j * momentum * np.angle(point.reflection / previous.reflection))
    return Start(beams / max(1, np.linalg.norm(beams)), point.reflection * turn)


_row_sizes = jax.jit(row_sizes)

"""Is a minorant concave, or a majorant convex?"""

import numpy as np

from isacjax.surrogates.checker.bound import FARTHEST, random_steps, spread
from isacjax.surrogates.checker.coordinates import Rows, Vector
from isacjax.surrogates.checker.eigen import lowest_curvatures
from isacjax.surrogates.checker.pair import BATCH, SURROGATE, Pair
from isacjax.surrogates.checker.report import Check

# Never 0: at the point itself, autodiff gets the Hessian of |x − x⁰|² wrong.
_RADII = np.array([1e-6, 1e-2, 0.3, 1.0, 3.0, 30.0, 1e3])


def check_curvature(pair: Pair, rng: np.random.Generator) -> tuple[Check, Vector | None]:
    """The check, and a point where the surrogate bends the wrong way.

    An eigenvalue of the wrong sign counts once a chord along its eigenvector confirms it, since
    a Hessian whose terms cancel is all rounding. Random chords find kinks, which no Hessian shows.
    """
    shape = "concave" if pair.sign > 0 else "convex"
    convex = -pair.sign * SURROGATE
    # Stop short of the domain's edge, where derivatives may not exist.
    edge = pair.project(pair.origin + random_steps(pair, rng, _RADII))
    places = pair.origin + 0.9 * (edge - pair.origin)
    found = [(*pick, x) for x in places for pick in lowest_curvatures(pair, x, convex, rng)]
    if not found:
        return Check(False, np.nan, "autodiff gives no finite Hessian"), None

    found.sort(key=lambda pick: pick[0])
    for eigenvalue, step, x in found:
        if eigenvalue < -pair.tolerance:
            halves = spread(rng, 1e-6, FARTHEST)[:, None] * step
            if _bent_chord(pair, x - halves, x + halves) is not None:
                detail = f"not {shape}: the Hessian has an eigenvalue of the wrong sign"
                return Check(False, -eigenvalue, detail), x

    for _ in range(8):
        radii = spread(rng, 1e-3, FARTHEST)
        centres = pair.origin + random_steps(pair, rng, radii)
        halves = random_steps(pair, rng, radii * 10 ** rng.uniform(-1, 1, BATCH))
        # Along a single axis, the other coordinates' curvature cannot cover a kink.
        axes = rng.integers(len(pair.origin), size=(BATCH, 1)) == np.arange(len(pair.origin))
        halves[::2] *= axes[::2]
        if (bent := _bent_chord(pair, centres - halves, centres + halves)) is not None:
            return Check(False, bent[0], f"not {shape}: it crosses one of its chords"), bent[1]
    detail = f"{shape} at {len(found) // 2} Hessians and along {8 * BATCH} chords"
    return Check(True, max(0.0, -found[0][0]), detail), None


def _bent_chord(pair: Pair, starts: Rows, ends: Rows) -> tuple[float, Vector] | None:
    """The relative depth and the midpoint of the chord that most clearly breaks the curvature."""
    starts, ends = pair.project(starts), pair.project(ends)
    start, middle, end = probes = [
        pair.probe(points, -pair.sign * SURROGATE) for points in (starts, (starts + ends) / 2, ends)
    ]
    depth = middle.value - (start.value + end.value) / 2
    size = sum(np.abs(probe.value) for probe in probes)
    # The midpoint is itself rounded, which matters where the surrogate is steep.
    shift = np.abs(middle.gradient * middle.points).sum(1) * np.finfo(float).eps
    allowed = pair.tolerance * size + sum(probe.rounding for probe in probes) + np.nan_to_num(shift)
    figures = np.where(depth > allowed, depth / size, 0)
    worst = figures.argmax()
    return (float(figures[worst]), middle.points[worst]) if figures[worst] else None

"""Does the surrogate touch the function at the point, and with the same slope?"""

import numpy as np

from isacjax.surrogates.checker.pair import FUNCTION, Pair
from isacjax.surrogates.checker.report import Check

_STEPS = 10.0 ** -np.arange(15)
_DIRECTIONS = 6
_LEAST_ORDER = 1.75


def check_value(pair: Pair) -> Check:
    """Compare the two values at the point."""
    at = pair.at_point
    function, surrogate, difference = at.function[0], at.surrogate[0], abs(at.value[0])
    return Check(
        ok=bool(np.isfinite(difference) and difference <= pair.allowance(at)[0]),
        figure=relative(difference, max(abs(function), abs(surrogate))),
        detail=f"function {function:.9g}, surrogate {surrogate:.9g}",
    )


def check_gradient(pair: Pair, rng: np.random.Generator) -> tuple[Check, int]:
    """Compare the gradients leaf by leaf, and give the coordinate where they differ most."""
    origin, full = pair.origin, pair.at_point.gradient[0]
    if not np.isfinite(full).all():
        detail = (
            "autodiff gives no finite gradient at the point. A norm or root of zero does that: "
            "write jnp.sum(jnp.abs(d) ** 2) for jnp.linalg.norm(d) ** 2"
        )
        return Check(False, np.nan, detail), int(np.isfinite(full).argmin())
    mismatch = np.abs(pair.along_domain(origin[None], full[None])[0])
    sizes = np.maximum(abs(pair.function_gradient), abs(pair.function_gradient - pair.sign * full))
    # A point that is stationary only up to its own rounding has a gradient of about this size.
    nudge = pair.point_error * origin * rng.choice([-1, 1], len(origin))
    drift = np.abs(np.nan_to_num(pair.hessian_product(origin, FUNCTION, nudge), posinf=0, neginf=0))

    leaves = []
    for span in pair.coordinates.spans:
        worst = int(span.start + mismatch[span].argmax())
        excess = (
            mismatch[worst] - max(1e-6, 10 * pair.tolerance) * sizes[span].max() - drift[span].max()
        )
        failed = excess > 0 and excess > pair.slope_rounding(worst)
        leaves.append((bool(failed), relative(mismatch[worst], sizes[span].max()), worst))
    failed, figure, worst = max(leaves)
    leaf, index = pair.coordinates.locate(worst)
    place = f"{leaf} at index {list(index)}" if index else leaf
    return Check(not failed, figure, f"largest mismatch in {place}"), worst


def check_order(pair: Pair, rng: np.random.Generator, gradients_agree: bool) -> Check:
    """Measure p in gap ∝ stepᵖ, from values alone, at the shortest steps that rounding allows."""
    at, origin = pair.at_point, pair.origin
    # A mismatch that was small enough to forgive would still dominate the shortest steps.
    forgiven = pair.along_domain(at.points, at.gradient)[0] if gradients_agree else 0 * origin
    orders = []
    for direction in rng.normal(size=(_DIRECTIONS // 2, len(origin))) * pair.scale:
        for side in (direction, -direction):
            line = pair.probe(pair.project(origin + _STEPS[:, None] * side), pair.gap)
            gaps = np.abs(line.value - at.value - (line.points - origin) @ forgiven)
            clear = np.flatnonzero((gaps > 1e3 * (line.jitter + at.jitter))[:-1])
            if len(clear):
                orders.append(np.log10(gaps[clear[-1]] / gaps[clear[-1] + 1]))
    order = float(np.min(orders, initial=np.inf))
    if order == np.inf:
        return Check(True, order, "the gap vanishes near the point")
    detail = f"the gap shrinks as step^{order:.2f}; {_LEAST_ORDER} or more passes"
    return Check(order >= _LEAST_ORDER, order, detail)


def relative(difference: float, size: float) -> float:
    """difference / size, and 0 where there is no difference."""
    return float(np.divide(difference, size)) if difference else 0.0

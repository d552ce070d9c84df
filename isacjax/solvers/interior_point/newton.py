"""The Newton system of one step, with the phases eliminated."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

_DAMPING_GROWTH = 5.0
_MOST_DAMPING = 1e20


class NewtonStep(NamedTuple):
    """The change in u = (c, x, t), the link's new multiplier, and the damping that it took."""

    change: Float[Array, " U"]
    link: Float[Array, " C"]
    damping: Float[Array, ""]


def newton_step(
    hessian: Float[Array, "U U"],
    gradient: Float[Array, " U"],
    reach: Float[Array, "C N"],
    link_error: Float[Array, " C"],
    damping: Float[Array, ""],
) -> NewtonStep:
    """Minimise g·Δu + ½ Δu·(H + δI)·Δu + ½‖w‖², where Δc = reach·w − link_error.

    `reach` is J·D^(−1/2), so w is the step in the phases, measured by their curvature D. Only
    S = reach·reachᵀ matters, so a square root of S stands in for it if that is smaller. Nothing
    is inverted, and S may be singular. δ grows from `damping` until the model is convex.
    """
    links, elements = reach.shape
    if elements > links:
        gram = reach @ reach.T
        root = _upper_cholesky(gram + (1e-14 * jnp.trace(gram) + 1e-30) * np.eye(links))
    else:
        root = reach.T
    free, rest = len(root), len(gradient) - links

    rows = root @ hessian[:links]
    coupling = rows[:, links:]
    corner = rows[:, :links] @ root.T + np.eye(free)
    reduced = jnp.block([[corner, coupling], [coupling.T, hessian[links:, links:]]])
    metric = jnp.pad(root @ root.T, (0, rest)) + np.diag(np.arange(free + rest) >= free)
    factor, damping = _factor_damped(reduced, metric, damping)

    def slope_at(change: Float[Array, " U"]) -> Float[Array, " U"]:
        return gradient + hessian @ change + damping * change

    repair = jnp.pad(-link_error, (0, rest))
    slope = slope_at(repair)
    solved = -jax.scipy.linalg.cho_solve(
        (factor.T, True), jnp.concatenate([root @ slope[:links], slope[links:]])
    )
    change = repair + jnp.concatenate([solved[:free] @ root, solved[free:]])
    return NewtonStep(change, -slope_at(change)[:links], damping)


def _factor_damped(
    matrix: Float[Array, "A A"], metric: Float[Array, "A A"], damping: Float[Array, ""]
) -> tuple[Float[Array, "A A"], Float[Array, ""]]:
    State = tuple[Float[Array, "A A"], Float[Array, ""]]

    def indefinite(state: State) -> Bool[Array, ""]:
        return jnp.isnan(state[0][-1, -1]) & (state[1] < _MOST_DAMPING)

    def attempt(state: State) -> State:
        raised = _DAMPING_GROWTH * state[1]
        return _upper_cholesky(matrix + raised * metric), raised

    untried = jnp.full_like(matrix, jnp.nan), damping / _DAMPING_GROWTH
    return jax.lax.while_loop(indefinite, attempt, untried)


def _upper_cholesky(matrix: Float[Array, "A A"]) -> Float[Array, "A A"]:
    """NaN if not positive definite. The transposes are free, and spare LAPACK two copies."""
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False).T

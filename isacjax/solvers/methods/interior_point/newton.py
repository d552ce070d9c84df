"""The Newton system of one step, with the phases eliminated."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from isacjax.solvers.methods.interior_point.program import Curvature

_DAMPING_GROWTH = 5.0
_MOST_DAMPING = 1e20


class Hessian(NamedTuple):
    """H = Aᵀ·diag(weights)·A − curvature over u = (c, x, t), in parts: it is too big to add up."""

    jacobian: Float[Array, "Q U"]
    weights: Float[Array, " Q"]
    curvature: Curvature

    def times(self, u: Float[Array, " U"]) -> Float[Array, " U"]:
        _, cx, xx = self.curvature
        c, x = u[: len(cx)], u[len(cx) : -1]
        curved = jnp.concatenate(
            [self.curvature.times_cc(c[None])[0] + cx @ x, c @ cx + xx @ x, jnp.zeros(1)]
        )
        return (self.weights * (self.jacobian @ u)) @ self.jacobian - curved

    def restricted(self, basis: Float[Array, "W C"]) -> Float[Array, "V V"]:
        """The matrix over (w, x, t), where c = w·basis."""
        _, cx, xx = self.curvature
        jacobian = jnp.concatenate(
            [basis @ self.jacobian[:, : len(cx)].T, self.jacobian[:, len(cx) :].T]
        )
        coupling = basis @ cx
        curved = jnp.block([[self.curvature.times_cc(basis) @ basis.T, coupling], [coupling.T, xx]])
        return (jacobian * self.weights) @ jacobian.T - jnp.pad(curved, (0, 1))


class NewtonStep(NamedTuple):
    """The change in u = (c, x, t), the link's new multiplier, and the damping that it took."""

    change: Float[Array, " U"]
    link: Float[Array, " C"]
    damping: Float[Array, ""]


def newton_step(
    hessian: Hessian,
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
    # XLA would fold the transpose into each product, and those run at half the speed.
    root = jax.lax.optimization_barrier(root)
    free, rest = len(root), len(gradient) - links

    reduced = hessian.restricted(root) + np.diag(np.arange(free + rest) < free)
    metric = jnp.pad(root @ root.T, (0, rest)) + np.diag(np.arange(free + rest) >= free)
    factor, damping = _factor_damped(reduced, metric, damping)

    def slope_at(change: Float[Array, " U"]) -> Float[Array, " U"]:
        return gradient + hessian.times(change) + damping * change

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

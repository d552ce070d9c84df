"""Linear algebra on stacks of small matrices, where calling LAPACK costs more than the work."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from isacjax.numerics.complex_math import adjoint, gram

_MOST_BY_ELIMINATION = 20


@jax.custom_jvp
def inverse(matrix: Complex[Array, "*batch A A"]) -> Complex[Array, "*batch A A"]:
    """The inverse of a matrix whose Hermitian part is positive definite, which needs no pivots."""
    size = matrix.shape[-1]
    if size > _MOST_BY_ELIMINATION:
        return jnp.linalg.inv(matrix)

    def eliminate(index: Array, rest: Array) -> Array:
        here = jnp.arange(size, dtype=np.int32) == index
        row, column = (jax.lax.dynamic_index_in_dim(rest, index, axis) for axis in (-2, -1))
        row = jnp.where(here, 1, row) / jax.lax.dynamic_index_in_dim(row, index, -1)
        return jnp.where(here[:, None], row, jnp.where(here, 0, rest) - column * row)

    return jax.lax.fori_loop(np.int32(0), np.int32(size), eliminate, matrix)


@inverse.defjvp
def _inverse_slope(primals: Any, tangents: Any) -> Any:
    inverted = inverse(*primals)
    return inverted, -inverted @ tangents[0] @ inverted


@jax.custom_jvp
def log_det(matrix: Complex[Array, "*batch A A"]) -> Float[Array, "*batch"]:
    """The logarithm of the determinant of a positive definite matrix."""
    return 2 * jnp.log(jnp.diagonal(jax.lax.linalg.cholesky(matrix), 0, -2, -1).real).sum(-1)


@log_det.defjvp
def _log_det_slope(primals: Any, tangents: Any) -> Any:
    return log_det(*primals), (inverse(*primals).mT * tangents[0]).real.sum((-2, -1))


def ridge_solve(
    rows: Complex[Array, "*batch A B"], right: Complex[Array, "*batch A C"]
) -> Complex[Array, "*batch A C"]:
    """(I + rows·rowsᴴ)⁻¹·right. Its derivatives reuse the inverse."""
    inverted = inverse(np.eye(rows.shape[-2]) + gram(jax.lax.stop_gradient(rows)))
    return jax.lax.custom_linear_solve(
        lambda x: x + rows @ (adjoint(rows) @ x),
        right,
        lambda _, b: inverted @ b,
        lambda _, b: inverted.mT @ b,
    )

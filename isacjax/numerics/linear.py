"""Linear algebra on stacks of small matrices, where calling a library costs more than the work."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from isacjax.numerics.complex_math import adjoint


def product(
    left: Complex[Array, "*batch A B"], right: Complex[Array, "*batch B C"]
) -> Complex[Array, "*batch A C"]:
    """left @ right."""
    return left @ right


def inverse(matrix: Complex[Array, "*batch A A"]) -> Complex[Array, "*batch A A"]:
    """The inverse of a matrix whose Hermitian part is positive definite."""
    return jnp.linalg.inv(matrix)


def log_det(matrix: Complex[Array, "*batch A A"]) -> Float[Array, "*batch"]:
    """The logarithm of the determinant of a positive definite matrix."""
    return 2 * jnp.log(jnp.diagonal(jax.lax.linalg.cholesky(matrix), 0, -2, -1).real).sum(-1)


def ridge_solve(
    rows: Complex[Array, "*batch A B"], right: Complex[Array, "*batch A C"]
) -> Complex[Array, "*batch A C"]:
    """(I + rows·rowsᴴ)⁻¹·right. Its derivatives reuse the inverse."""
    fixed = jax.lax.stop_gradient(rows)
    inverted = inverse(np.eye(rows.shape[-2]) + product(fixed, adjoint(fixed)))
    return jax.lax.custom_linear_solve(
        lambda x: x + product(rows, product(adjoint(rows), x)),
        right,
        lambda _, b: product(inverted, b),
        lambda _, b: product(inverted.mT, b),
    )

"""Linear algebra on stacks of small matrices, where calling a library costs more than the work."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float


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

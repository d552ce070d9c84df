import jax
import jax.numpy as jnp
import numpy as np
import pytest

from isacjax.numerics.derivatives import first_in_reverse_only

POINT = np.array([1.0, 2.0])


def cube(x):
    return first_in_reverse_only(x) ** 3


SUMS = {
    "plain": lambda x: cube(x).sum(),
    "vmap": lambda x: jax.vmap(cube)(x).sum(),
    "vmap of jit": lambda x: jax.vmap(jax.jit(cube))(x).sum(),
    "scan": lambda x: jax.lax.map(cube, x).sum(),
    "checkpoint": lambda x: jax.checkpoint(jax.vmap(cube))(x).sum(),
}


@pytest.mark.parametrize("inside", SUMS)
def test_reverse_mode_passes_through_any_other_transformation(inside):
    for derivative in (jax.grad, jax.jacrev, lambda f: jax.jit(jax.grad(f))):
        np.testing.assert_allclose(derivative(SUMS[inside])(POINT), 3 * POINT**2)


@pytest.mark.parametrize("inside", ["plain", "vmap"])
def test_forward_mode_and_second_derivatives_are_refused_by_name(inside):
    function = SUMS[inside]
    for derivative in (
        jax.jacfwd(function),
        jax.jit(jax.jacfwd(function)),
        jax.hessian(function),
        jax.jacrev(jax.grad(function)),
        lambda x: jax.jvp(function, (x,), (jnp.ones(2),)),
    ):
        with pytest.raises(TypeError, match="reverse mode only"):
            derivative(POINT)

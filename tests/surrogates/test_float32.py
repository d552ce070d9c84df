"""With x64 off, all of the user's code is replayed in float64, whatever JAX wraps it in."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import isacjax as ij
from isacjax.numerics.widening import widened
from isacjax.surrogates import rate
from tests.oracle import gaussian

NOISE = 1e-12
ROWS = 1e-2 * gaussian(np.random.default_rng(0), 3, 4)


def zero_forcing():
    beams = np.linalg.pinv(ROWS)
    return jnp.asarray(beams / np.linalg.norm(beams))


def textbook_rate(beams):
    power = jnp.abs(jnp.array(ROWS) @ beams) ** 2
    return jnp.log(1 + jnp.diag(power) / (power.sum(1) - jnp.diag(power) + NOISE)).sum()


def textbook_wmmse(beams, around, conjugate=jnp.conj):
    z, z0 = jnp.array(ROWS) @ beams, jnp.array(ROWS) @ around
    u = jnp.diag(z0) / ((jnp.abs(z0) ** 2).sum(1) + NOISE)

    def error(z):
        total = (jnp.abs(z) ** 2).sum(1) + NOISE
        return jnp.abs(u) ** 2 * total - 2 * (conjugate(u) * jnp.diag(z)).real + 1

    return (1 - jnp.log(error(z0)) - error(z) / error(z0)).sum()


def test_wmmse_with_jnp_diag_passes_at_zero_forcing():
    with jax.enable_x64(False):
        report = ij.assert_surrogate(textbook_rate, textbook_wmmse, zero_forcing())
        slip = functools.partial(textbook_wmmse, conjugate=lambda u: u)
        assert not ij.check_surrogate(textbook_rate, slip, zero_forcing() * 1j)
    assert "needed" not in str(report)


@pytest.mark.parametrize(
    ("function", "bound"),
    [(rate.sum_rate, rate.wmmse_minorant), (rate.sinr, rate.quadratic_transform)],
)
def test_the_shipped_rate_bounds_pass_at_zero_forcing(function, bound):
    with jax.enable_x64(False):
        ij.assert_surrogate(
            lambda z: function(z, noise=NOISE).sum(),
            lambda z, z0: bound(z, z0, noise=NOISE).sum(),
            jnp.array(ROWS) @ zero_forcing(),
        )


@jax.jit
def weighted(x):
    return x * np.array([1, 2], np.float32)


WRAPPED = {
    "diag": lambda x: jnp.diag(jnp.outer(x, x)),
    "cond": lambda x: jax.lax.cond(x[0] > 0, weighted, jnp.cos, x),
    "scan": lambda x: jax.lax.scan(lambda c, v: (c * v, c + v), x[0], weighted(x))[1],
    "while": lambda x: jax.lax.while_loop(lambda v: v[0] < 9, lambda v: 2 * weighted(v), x),
    "solve": lambda x: jnp.linalg.solve(jnp.outer(x, x) + jnp.eye(2), x),
    "checkpoint": jax.checkpoint(jnp.sin),
    "custom_jvp": lambda x: jnp.logaddexp(x, 0.5) + jnp.linalg.slogdet(jnp.eye(2) + x)[1],
}


@pytest.mark.parametrize("name", WRAPPED)
def test_values_and_slopes_have_double_precision(name):
    with jax.enable_x64(False):
        program = jax.make_jaxpr(WRAPPED[name])(jnp.ones(2))

    def with_slope(function):
        return jax.jit(lambda x: jax.jvp(function, (x,), (x,)))(np.array([1 / 3, 1 / 7]))

    replayed = with_slope(lambda x: widened(program)(x)[0])
    np.testing.assert_allclose(replayed, with_slope(WRAPPED[name]), rtol=1e-13)


def fill(x):
    out = np.zeros(1)
    out[0] = x[0]
    return out[0]


@pytest.mark.parametrize(
    ("name", "function", "line"),
    [
        ("function", lambda x: np.log(x).sum(), "np.log"),
        ("function", fill, r"out\[0\] = x"),
        ("surrogate", lambda x, x0: math.exp(x[0]), "math.exp"),
        ("surrogate", lambda x, x0: x[0] if x[0] > 0 else 0.0, "if x"),
        ("project", lambda x: np.maximum(x, 0), "np.maximum"),
    ],
)
def test_code_that_is_not_jax_gets_a_plain_message(name, function, line):
    arguments = {"function": jnp.sum, "surrogate": lambda x, x0: x.sum(), "point": np.ones(2)}
    with pytest.raises(TypeError, match=f"^{name} must be written with jax.numpy.*{line}.*jnp"):
        ij.check_surrogate(**arguments | {name: function})

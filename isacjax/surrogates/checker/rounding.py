"""How far rounding can move a function's value: a running error bound, by autodiff.

To first order the error is at most Σ ε·|v|·|∂output/∂v| over every operand v of every operation.
Unlike a tolerance relative to the result, this sees large terms that cancel.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array, Bool, Float

from isacjax.numerics.widening import apply

_EXACT = frozenset(
    {"broadcast_in_dim", "concatenate", "gather", "pad", "reshape", "slice", "split", "squeeze"}
    | {"complex", "conj", "imag", "neg", "real", "select_n", "transpose"}
    | {"copy", "optimization_barrier", "stop_gradient"}
)
_GROWING = frozenset({"exp", "exp2", "expm1", "sinh", "cosh", "pow", "integer_pow"})

# A value, and whether it depends on the first argument.
Tracked = tuple[Any, bool]


def run_metered(
    program: ClosedJaxpr, meter: Float[Array, "2"], *arguments: Array
) -> tuple[list[Array], Bool[Array, ""]]:
    """The program's outputs, and whether a step overflowed or underflowed.

    An output's gradient in `meter` is its rounding bound, in two parts: what changes erratically
    with the first argument, and what single-precision constants shift smoothly.
    """
    out_of_range: list[Array] = []
    meters = list(meter)

    def run(closed: ClosedJaxpr, inputs: Sequence[Tracked]) -> list[Tracked]:
        jaxpr = closed.jaxpr
        known = {v: (c, False) for v, c in zip(jaxpr.constvars, closed.consts, strict=True)}
        known.update(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any) -> Tracked:
            return (atom.val, False) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            operands = [read(atom) for atom in equation.invars]
            if equation.primitive.name == "jit":
                results = run(equation.params["jaxpr"], operands)
            else:
                values = apply(equation, _metered(equation, operands, meters))
                out_of_range.extend(_left_range(equation, operands, values[0]) if values else ())
                results = [(value, any(varies for _, varies in operands)) for value in values]
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    outputs = run(program, [(argument, i == 0) for i, argument in enumerate(arguments)])
    return [value for value, _ in outputs], jnp.any(jnp.array(out_of_range, bool))


def rounding_bound(function: Callable[..., Array]) -> Callable[..., Float[Array, ""]]:
    """A function of the same arrays that bounds the rounding error of a scalar `function`."""

    def bound(*arguments: Array) -> Float[Array, ""]:
        program = jax.make_jaxpr(function)(*arguments)
        return jax.grad(lambda m: run_metered(program, m, *arguments)[0][0])(jnp.zeros(2)).sum()

    return bound


def _metered(equation: JaxprEqn, operands: list[Tracked], meters: list[Array]) -> list[Any]:
    values = [value for value, _ in operands]
    if equation.primitive.name in _EXACT or not equation.outvars:
        return values
    results = max(getattr(equation.outvars[0].aval, "size", 1), 1)
    for i, (atom, (value, varies)) in enumerate(zip(equation.invars, operands, strict=True)):
        aval: Any = atom.aval
        if not jnp.issubdtype(aval.dtype, jnp.inexact):
            continue
        precision = jnp.finfo(aval.dtype)
        single_constant = precision.bits < 64 and not varies
        if single_constant or not isinstance(atom, Literal):
            # A sum's error grows with the root of its length.
            error = float(precision.eps) * (1 + (aval.size / results) ** 0.5 / 8)
            values[i] = _tap(error, value, meters[single_constant])
    return values


def _left_range(equation: JaxprEqn, operands: list[Tracked], result: Array) -> list[Array]:
    name = equation.primitive.name
    if name not in _GROWING or not any(varies for _, varies in operands):
        return []
    lost = jnp.isinf(result) | ((result == 0) & (name in ("exp", "exp2")))
    return [jnp.any(lost & (jnp.abs(operands[0][0]) > 1))]


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _tap(error: float, value: Array, meter: Array) -> Array:
    """The identity, whose derivative in `meter` is error · Σ |value|·|cotangent|."""
    return value


@jax.jit
def _effect(error: float, value: Array, cotangent: Array) -> Array:
    effect = value * cotangent
    size = abs(effect.real) + abs(effect.imag) if jnp.iscomplexobj(effect) else abs(effect)
    return error * jnp.where(size < jnp.inf, size, 0).sum().astype(float)


_tap.defvjp(
    lambda error, value, meter: (value, value),
    lambda error, value, cotangent: (cotangent, _effect(error, value, cotangent)),
)

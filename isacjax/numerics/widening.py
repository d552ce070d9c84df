"""Run code that was written for float32 in float64.

A trace of the code is replayed in double precision. Merely running
it under `jax.enable_x64` breaks on loops over float32 constants, and on NumPy arrays
whose float32 copies JAX has cached.
"""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import Array

_WIDE = {np.dtype(np.float32): np.dtype(float), np.dtype(np.complex64): np.dtype(complex)}
_NEEDS_ITS_BITS = ("bitcast_convert_type", "nextafter", "pure_callback")


def widened(program: ClosedJaxpr) -> Callable[..., list[Array]]:
    """The program as a function of double-precision arrays."""

    def replay(*arguments: Array) -> list[Array]:
        # Each constant is widened once, so that its rounding cancels where its uses do.
        scalars: dict[Any, Any] = {}

        def run(closed: ClosedJaxpr, inputs: list[Any]) -> list[Array]:
            jaxpr = closed.jaxpr
            known = dict(zip(jaxpr.constvars, map(_widen, closed.consts), strict=True))
            known.update(zip(jaxpr.invars, inputs, strict=True))

            def read(atom: Any) -> Any:
                if not isinstance(atom, Literal):
                    return known[atom]
                value = np.array(atom.val, cast(Any, atom.aval).dtype)
                if value.ndim or value.dtype not in _WIDE:
                    return _widen(value)
                if (name := (value.dtype, value.item())) not in scalars:
                    scalars[name] = _widen_scalar(value)
                return scalars[name]

            for equation in jaxpr.eqns:
                operands = [read(atom) for atom in equation.invars]
                if equation.primitive.name == "jit":
                    results = run(equation.params["jaxpr"], operands)
                else:
                    results = _apply_wide(equation, operands)
                known.update(zip(equation.outvars, results, strict=True))
            return [read(atom) for atom in jaxpr.outvars]

        return run(program, list(arguments))

    return replay


def apply(equation: JaxprEqn, operands: list[Any], **changes: Any) -> list[Array]:
    """Run one operation of a trace on other operands."""
    primitive = equation.primitive
    result = primitive.bind(*operands, **primitive.get_bind_params(equation.params | changes))
    return result if primitive.multiple_results else [result]


def is_opaque(equation: JaxprEqn) -> bool:
    """Whether the operation holds a program of its own, as a loop or a branch does."""
    return any(isinstance(p, Jaxpr | ClosedJaxpr) for p in jax.tree.leaves(equation.params))


def _apply_wide(equation: JaxprEqn, operands: list[Any]) -> list[Array]:
    if is_opaque(equation) or equation.primitive.name in _NEEDS_ITS_BITS:
        atoms: list[Any] = list(equation.invars)
        narrow = [
            jnp.asarray(value).astype(atom.aval.dtype) if atom.aval.dtype in _WIDE else value
            for value, atom in zip(operands, atoms, strict=True)
        ]
        return [_widen(result) for result in apply(equation, narrow)]
    types = {
        name: _WIDE.get(value, value)
        for name, value in equation.params.items()
        if isinstance(value, np.dtype)
    }
    return apply(equation, operands, **types)


def _widen(value: Any) -> Any:
    if value.dtype not in _WIDE:
        return value
    # The barrier keeps the cast in the trace, where the rounding bound looks for it.
    return jax.lax.optimization_barrier(jnp.asarray(value)).astype(_WIDE[value.dtype])


def _widen_scalar(value: np.ndarray) -> Any:
    """A short decimal such as 0.1 is taken to be exactly that."""
    short = np.array(f"{value.item():.5g}").astype(_WIDE[value.dtype])
    return short if short.astype(value.dtype) == value else _widen(value)

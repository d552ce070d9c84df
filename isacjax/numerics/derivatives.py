"""Say so, by name, when a derivative is asked for that a solve does not have."""

import contextlib
from collections.abc import Iterator
from typing import Any, NoReturn, TypeVar

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Tree = TypeVar("Tree")


def first_in_reverse_only(arguments: Tree) -> Tree:
    """The arguments, unchanged. Forward mode or a second derivative through them raises."""
    return jax.tree.map(lambda leaf: _once(leaf) if eqx.is_inexact_array(leaf) else leaf, arguments)


@contextlib.contextmanager
def naming_forward_mode() -> Iterator[None]:
    """Under jit, `jax.jacfwd` meets JAX's own refusal before ours."""
    try:
        yield
    except TypeError as error:
        if "forward-mode autodiff" in str(error):
            _refuse()
        raise


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise TypeError(
        "solve has first derivatives in reverse mode only: use jax.grad, jax.vjp or jax.jacrev, "
        "not jax.jvp, jax.jacfwd or jax.hessian. For a second derivative, take finite "
        "differences of the gradient."
    )


# Marks a tangent. Reverse mode transposes it away; only forward mode would compute it.
_tangent = Primitive("reverse_mode_only")
_tangent.def_abstract_eval(lambda tangent: tangent)
ad.deflinear2(_tangent, lambda cotangent, _: [cotangent])
_tangent.def_impl(_refuse)
mlir.register_lowering(_tangent, _refuse)
batching.defvectorized(_tangent)  # grad of vmap batches a tangent before it transposes it.

_once: Any = jax.custom_jvp(lambda value: value)
_never: Any = jax.custom_jvp(lambda value: value)
_once.defjvp(lambda values, tangents: (_never(*values), _tangent.bind(*tangents)))
_never.defjvp(_refuse)

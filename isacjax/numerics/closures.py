"""Prepare a user's function for compiled float64 code.

A function may close over traced values, as in `vmap(lambda floor: solve(... floor ...))`, or
over variables that change between solves. Compiled code must see the first as arguments, and
must not go on using old values of the second. So each solve traces the function afresh.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import Array

from isacjax.numerics.widening import widened


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as a pytree whose leaves are all arrays, so that it passes through jit."""
    if all(eqx.is_array(leaf) for leaf in jax.tree.leaves(function)):
        return function
    return PlainFunction(_ByIdentity(function))


def trace(function: Callable[..., Any], *samples: Any) -> ClosedJaxpr:
    """The jaxpr in the function's leaves and then the samples', which need only have shapes."""
    return jax.make_jaxpr(lambda f, *arguments: jnp.asarray(f(*arguments)))(function, *samples)


def opened(function: Callable[..., Any], *samples: Any) -> Callable[..., Array]:
    """The function replaced by its trace at arguments like `samples`, to be called in float64."""
    try:
        with jax.enable_x64(True):
            closed = trace(function, *jax.tree.map(_widest, samples))
    except TypeError:
        # A loop that starts from float32 constants can only be traced as its author runs it.
        closed = trace(function, *samples)
    leaves, structure = jax.tree.flatten(function)
    paths = tuple(path for path, _ in jax.tree.leaves_with_path(samples))
    return _Opened(closed.consts, leaves, _Code(structure, paths, str(closed.jaxpr), closed.jaxpr))


class PlainFunction(eqx.Module):
    """An ordinary function as a pytree without leaves."""

    function: Callable[..., Any] = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def _widest(sample: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(sample.shape, np.result_type(sample.dtype, np.float64))


class _ByIdentity:
    """A callable compared by identity, since the user's own may be unhashable or hold arrays."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.function is self.function

    def __hash__(self) -> int:
        return id(self.function)

    def __repr__(self) -> str:
        return repr(self.function)


@dataclasses.dataclass(frozen=True)
class _Code:
    """Equal for two traces of one function that differ only in the values of its arrays."""

    function: Any
    paths: tuple[Any, ...]
    text: str
    jaxpr: Jaxpr = dataclasses.field(compare=False)


class _Opened(eqx.Module):
    constants: list[Array]
    leaves: list[Array]
    code: _Code = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Array:
        replay = widened(ClosedJaxpr(self.code.jaxpr, self.constants))
        # By path, since a solver may pass entries that the samples did not have.
        given = dict(jax.tree.leaves_with_path(arguments))
        return replay(*self.leaves, *(given[path] for path in self.code.paths))[0]

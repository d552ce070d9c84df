"""Solvers compute in float64 whatever JAX's setting is. These helpers cross that border."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")


def with_precision(tree: Tree, real_dtype: Any) -> Tree:
    """Cast every real and complex array. Widening needs `jax.enable_x64(True)` around it."""
    complex_dtype = np.result_type(real_dtype, np.complex64)

    def cast(leaf: Any) -> Any:
        if not hasattr(leaf, "dtype") or not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        return leaf.astype(complex_dtype if jnp.iscomplexobj(leaf) else real_dtype)

    return jax.tree.map(cast, tree)


def in_float64(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """`function` with x64 on and its arguments widened, under jit and vmap too, but not grad.

    vmap rewrites a compiled function after the setting has been switched back, so the batch is
    unpacked here. A CPU takes its members in turn, and none waits for the slowest one's loops.
    """

    @jax.custom_batching.custom_vmap
    def widened(*arguments: Any) -> Tree:
        with jax.enable_x64(True):
            return function(*with_precision(arguments, np.float64))

    @widened.def_vmap
    def over_batch(_: int, batched: list[Any], *arguments: Any) -> tuple[Tree, Any]:
        mapped, shared = eqx.partition(list(arguments), batched)
        with jax.enable_x64(True):
            if jax.default_backend() == "cpu":
                results = jax.lax.map(lambda one: widened(*eqx.combine(one, shared)), mapped)
            else:
                member = lambda one, rest: function(*eqx.combine(one, rest))  # noqa: E731
                results = in_float64(jax.vmap(member, (0, None)))(mapped, shared)
        return results, jax.tree.map(lambda _: True, results)

    return widened


def feasibility_tolerance(dtype: Any) -> float:
    """The largest relative violation that still counts as feasible at this precision."""
    return 1e-6 if np.finfo(dtype).bits == 64 else 1e-4

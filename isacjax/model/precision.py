"""Solvers compute in float64 whatever JAX's setting is. These helpers cross that border."""

from typing import Any, TypeVar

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


def feasibility_tolerance(dtype: Any) -> float:
    """The largest relative violation that still counts as feasible at this precision."""
    return 1e-6 if np.finfo(dtype).bits == 64 else 1e-4

"""Small tools for loops whose state is a pytree."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")


def choose(condition: Bool[Array, ""] | bool, chosen: Tree, other: Tree) -> Tree:
    """`chosen` if the condition holds, else `other`, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def zeros_like_shapes(shapes: Any) -> Any:
    """Zeros in place of what `jax.eval_shape` returned."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

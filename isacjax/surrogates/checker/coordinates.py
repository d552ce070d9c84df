"""A pytree of real and complex arrays as one real vector."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from isacjax.numerics.validation import is_traced, numeric, require

Vector = Float[np.ndarray, " n"]
Rows = Float[np.ndarray, "rows n"]


class Coordinates:
    """The layout of a point: each leaf's real parts, then its imaginary parts if it has any.

    Attributes:
        origin: The point itself.
        scale: For each coordinate, the root mean square of its leaf, or 1 if that is zero.
        spans: Each leaf's coordinates.
        single: Whether JAX would hold any leaf in single precision.
    """

    def __init__(self, point: PyTree) -> None:
        if is_traced(point):
            raise TypeError("point is traced: check a surrogate outside jit, vmap and grad")
        self._structure: Any
        entries, self._structure = jax.tree.flatten_with_path(point)
        self.names = [f"point{jax.tree_util.keystr(path)}" for path, _ in entries]
        self._leaves = []
        for name, (_, leaf) in zip(self.names, entries, strict=True):
            array = numeric(name, leaf)
            require(name, array, np.isfinite, "finite")
            array = array if jnp.issubdtype(array.dtype, jnp.inexact) else array * 1.0
            dtype = jax.dtypes.canonicalize_dtype(np.promote_types(array.dtype, np.float32))
            self._leaves.append(array.astype(dtype))
        sizes = [leaf.size * (1 + np.iscomplexobj(leaf)) for leaf in self._leaves]
        if not sum(sizes):
            raise ValueError(f"point must hold at least one number, got {point!r}")
        self.single = any(jnp.finfo(leaf.dtype).bits < 64 for leaf in self._leaves)
        self.leaf_of = np.repeat(np.arange(len(sizes)), sizes)
        ends = np.cumsum(sizes)
        self.spans = [slice(end - size, end) for size, end in zip(sizes, ends, strict=True) if size]
        self._starts = ends - sizes
        self.origin = self.flatten(self._structure.unflatten(self._leaves), np)
        self.scale = np.ones_like(self.origin)
        for span in self.spans:
            values = self.origin[span]
            self.scale[span] = np.hypot.reduce(np.abs(values)) / len(values) ** 0.5 or 1.0

    def flatten(self, tree: PyTree, xp: Any = jnp) -> Any:
        """The vector of a tree like the point, such as a projection returns."""
        structure: Any
        leaves, structure = jax.tree.flatten(tree)
        shapes, expected = ([np.shape(a) for a in arrays] for arrays in (leaves, self._leaves))
        if structure != self._structure or shapes != expected:
            raise ValueError(
                f"project must return a pytree like point, {self._structure} with shapes "
                f"{expected}, got {structure} with shapes {shapes}"
            )
        parts = []
        for leaf, model in zip(leaves, self._leaves, strict=True):
            parts += [xp.real(leaf), xp.imag(leaf)] if np.iscomplexobj(model) else [leaf]
        return xp.concatenate([xp.ravel(part).astype(float) for part in parts])

    def unflatten(self, vector: Any) -> PyTree:
        """The tree of a vector: NumPy arrays of its precision, or traced ones like the point's."""
        leaves = []
        for start, model in zip(self._starts, self._leaves, strict=True):
            middle = start + model.size
            leaf = vector[start:middle]
            if np.iscomplexobj(model):
                leaf = leaf + 1j * vector[middle : middle + model.size]
            leaves.append(
                (leaf.astype(model.dtype) if is_traced(leaf) else leaf).reshape(model.shape)
            )
        return self._structure.unflatten(leaves)

    def locate(self, coordinate: int) -> tuple[str, tuple[int, ...]]:
        """The name of a coordinate's leaf, and its index there."""
        leaf = self.leaf_of[coordinate]
        model = self._leaves[leaf]
        index = np.unravel_index((coordinate - self._starts[leaf]) % model.size, model.shape)
        return self.names[leaf], tuple(map(int, index))

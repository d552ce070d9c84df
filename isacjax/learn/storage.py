"""Model files: NumPy archives of named arrays, with a version and no pickle."""

import functools
from collections.abc import Mapping
from importlib import resources
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from isacjax.io.formats.npz import read_npz, write_npz
from isacjax.io.formats.variables import FilePath
from isacjax.learn.network import WarmStart
from isacjax.numerics.validation import require_type

Tree = TypeVar("Tree")

MODEL_FORMAT, MODEL_VERSION = "isacjax warm start", 1
_SIZES = ("antennas", "users", "targets", "width", "depth")


def save_model(path: FilePath, network: WarmStart) -> None:
    """Write a network atomically, with the L, K and T that it serves."""
    require_type("network", network, WarmStart, "an isacjax.learn.WarmStart")
    depth, width = network.layers.bias.shape
    sizes = network.antennas, network.users, network.targets, width, depth
    header = {"format": MODEL_FORMAT, "version": MODEL_VERSION}
    write_npz(path, header | dict(zip(_SIZES, sizes, strict=True)) | flatten("weights", network))


def load_model(path: FilePath) -> WarmStart:
    """Read a network that `save_model` or `isacjax train` wrote.

    Raises:
        ValueError: If the file is something else, is damaged, or comes from a newer isacjax.
    """
    arrays = read_versioned(path, MODEL_FORMAT, MODEL_VERSION)
    try:
        sizes: dict[str, Any] = {name: arrays[name][()] for name in _SIZES}
        like = eqx.filter_eval_shape(lambda: WarmStart(**sizes, key=jax.random.key(0)))
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it has no entry {error}") from None
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    return unflatten(path, arrays, "weights", like)


@functools.cache
def pretrained() -> WarmStart:
    """The shipped network for the paper's scenario: 4 antennas, 3 users, one target, any N."""
    with (
        resources.as_file(resources.files("isacjax.learn") / "pretrained.npz") as path,
        jax.ensure_compile_time_eval(),
    ):
        return load_model(path)


def read_versioned(path: FilePath, name: str, newest: int) -> dict[str, np.ndarray]:
    """The arrays of a file, if it is of this format and of a version that can be read."""
    arrays = read_npz(path)
    if (found := str(arrays.get("format", ""))) != name:
        held = f"it holds an {found}" if found.startswith("isacjax") else "it has no such mark"
        raise ValueError(f"{path} is not an {name} file: {held}")
    version = arrays.get("version", np.array(0))
    if version.shape or version.dtype.kind not in "iu" or version < 1:
        raise ValueError(f"{path} is damaged: its version is {version}")
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, and this isacjax reads up to {newest}: "
            "upgrade isacjax"
        )
    return arrays


def flatten(prefix: str, tree: Any) -> dict[str, np.ndarray]:
    """A pytree's arrays, named by their paths."""
    leaves = jax.tree.leaves_with_path(tree)
    return {_entry(prefix, place): np.asarray(leaf) for place, leaf in leaves}


def unflatten(path: FilePath, arrays: Mapping[str, np.ndarray], prefix: str, like: Tree) -> Tree:
    """The inverse of `flatten`, checked against the shapes of `like`."""

    def restore(place: Any, expected: Any) -> jax.Array:
        name = _entry(prefix, place)
        array = arrays.get(name)
        if (
            array is None
            or array.shape != expected.shape
            or array.dtype.kind != expected.dtype.kind
        ):
            found = "missing" if array is None else f"{array.dtype} of shape {array.shape}"
            raise ValueError(
                f"{path} is damaged: {name} is {found}, "
                f"expected {expected.dtype} of shape {expected.shape}"
            )
        if not np.isfinite(array).all():
            raise ValueError(f"{path} is damaged: {name} holds NaN or infinity")
        return jax.device_put(array)

    return jax.tree.map_with_path(restore, like)


def _entry(prefix: str, place: Any) -> str:
    return f"{prefix}.{jax.tree_util.keystr(place, simple=True, separator='.')}"

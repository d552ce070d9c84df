"""MATLAB's version 7.3 format: HDF5 with reversed axes and complex numbers as compounds."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import h5py
import numpy as np

from isacjax.io.formats.variables import (
    MAX_DEPTH,
    MAX_ENTRIES,
    MAX_MEMBERS,
    FilePath,
    Variable,
    dense_from_columns,
    join_parts,
    reporting_damage,
    text_rows,
)


def mat73_variables(path: FilePath) -> dict[str, Variable]:
    """The variables of a file, with structs and cells opened by dots."""
    with reporting_damage(path), _opened(path) as file:
        return {
            variable.name: variable
            for name, node in _children(file)
            if not name.startswith("#")
            for variable in _walk(str(path), node, name, ())
        }


def _opened(path: FilePath) -> h5py.File:
    # Locks fail on many network file systems, and nothing is written.
    return h5py.File(path, "r", locking=False)


def _children(group: h5py.Group) -> Iterator[tuple[str, Any]]:
    """The members of a group, without links, which may lead to other files."""
    for name in group:
        if isinstance(group.get(name, getlink=True), h5py.HardLink):
            yield name, group[name]


def _walk(path: str, node: Any, name: str, parents: tuple[Any, ...]) -> Iterator[Variable]:
    members = [] if len(parents) >= MAX_DEPTH or node in parents else _members(node)
    for member, child in members:
        yield from _walk(path, child, f"{name}.{member}", (*parents, node))
    if not members:
        shape, kind, read = _describe(node)
        load = read and functools.partial(_load, path, node.ref, read)
        yield Variable(path, name, shape, kind, load)


def _members(node: Any) -> list[tuple[str, Any]]:
    """What a struct or cell holds, by the text that follows the dot in its name."""
    if "MATLAB_object_decode" in node.attrs or "MATLAB_sparse" in node.attrs:
        return []
    if not isinstance(node, h5py.Group):
        return [(str(index), child) for index, child in enumerate(_referred(node))]
    members = []
    for field, child in _children(node):
        # A struct array stores each field as references without a class, one for each member.
        column = [] if "MATLAB_class" in child.attrs else _referred(child)
        members += [(f"{i}.{field}", item) for i, item in enumerate(column)] or [(field, child)]
    return members


def _referred(node: Any) -> list[Any]:
    if not _is_plain(node) or not h5py.check_ref_dtype(node.dtype) or node.size > MAX_MEMBERS:
        return []
    return [node.file[reference] for reference in np.ravel(node[()])]


def _is_plain(node: Any) -> bool:
    """Whether this is a dataset whose values lie in the file itself."""
    is_dataset = isinstance(node, h5py.Dataset) and node.shape is not None
    return is_dataset and not node.external and not node.is_virtual


def _describe(node: Any) -> tuple[tuple[int, ...], str, Callable[[Any], np.ndarray] | None]:
    matlab_class = np.asarray(node.attrs.get("MATLAB_class", "object")).astype(str).item()
    if "MATLAB_sparse" in node.attrs:
        parts = dict(_children(node))
        dtype = _number_type(parts["data"]) if "data" in parts else np.dtype(float)
        return _sparse_shape(node), f"sparse {dtype}", _read_sparse
    if not _is_plain(node) or "MATLAB_object_decode" in node.attrs:
        return (), matlab_class, None
    if node.attrs.get("MATLAB_empty", 0):
        # An empty array stores its shape as its data.
        shape = tuple(int(size) for size in node[:32].ravel())
        return shape, "float64", lambda _: np.zeros(0).reshape(shape)
    shape = node.shape[::-1]
    if matlab_class == "char":
        return shape, "text", lambda text: text_rows(text[()].ravel(), shape)
    if (dtype := _number_type(node)) is None:
        return shape, matlab_class, None
    return shape, dtype.name, lambda dataset: _read_numbers(dataset).T


def _number_type(dataset: h5py.Dataset) -> np.dtype | None:
    if set(dataset.dtype.names or ()) == {"real", "imag"}:
        return np.result_type(dataset.dtype["real"], np.complex64)
    return dataset.dtype if dataset.dtype.kind in "biufc" else None


def _load(path: str, reference: Any, read: Callable[[Any], np.ndarray]) -> np.ndarray:
    with _opened(path) as file:
        return read(file[reference])


def _read_numbers(dataset: Any) -> np.ndarray:
    if not _is_plain(dataset) or dataset.size > MAX_ENTRIES:
        raise ValueError(f"{dataset.name} is no plain array within the size limit")
    stored = np.asarray(dataset[()])
    if stored.dtype.names:
        return join_parts(stored["real"], stored["imag"])
    return stored.astype(stored.dtype.newbyteorder("="), copy=False)


def _sparse_shape(group: h5py.Group) -> tuple[int, int]:
    return np.asarray(group.attrs["MATLAB_sparse"]).item(), dict(_children(group))["jc"].size - 1


def _read_sparse(group: h5py.Group) -> np.ndarray:
    parts = {name: _read_numbers(part).ravel() for name, part in _children(group)}
    # A matrix of zeros stores neither values nor rows.
    values, rows = (parts.get(name, np.zeros(0)) for name in ("data", "ir"))
    return dense_from_columns(_sparse_shape(group), values, rows, parts["jc"])

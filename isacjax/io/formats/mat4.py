"""MATLAB's level 4 format, which `save -v4` writes: matrices one after the other.

SciPy's reader allocates whatever a header declares, and turns an infinite imaginary part into NaN.
"""

import functools
import os
import re
import struct
from typing import IO, NamedTuple

import numpy as np
import scipy.sparse

from isacjax.io.formats.variables import (
    FilePath,
    Variable,
    join_parts,
    reporting_damage,
    text_rows,
)

_HEADER_BYTES = 20
_NUMBER_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_FULL, _TEXT, _SPARSE = range(3)


class _Header(NamedTuple):
    dtype: np.dtype
    layout: int
    shape: tuple[int, int]
    is_complex: bool
    name_bytes: int

    @property
    def data_bytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.dtype.itemsize * (1 + self.is_complex)


def is_mat4(head: bytes) -> bool:
    """The format has no signature, so this asks for a valid header and the start of a name."""
    return _parse_header(head) is not None and bool(re.match(rb"[A-Za-z_]", head[_HEADER_BYTES:]))


def mat4_variables(path: FilePath) -> dict[str, Variable]:
    """The matrices of a file, each to be read on demand."""
    variables = {}
    with reporting_damage(path), open(path, "rb") as file:
        while head := file.read(_HEADER_BYTES):
            if (header := _parse_header(head)) is None:
                raise ValueError("a variable has no valid header")
            name = file.read(header.name_bytes).partition(b"\0")[0].decode(errors="replace")
            start = file.tell()
            if start + header.data_bytes > os.path.getsize(path):
                raise ValueError("the file ends in the middle of a variable")
            shape, kind = _describe(file, header)
            load = functools.partial(_load, path, start, header, shape)
            variables[name] = Variable(str(path), name, shape, kind, load)
            file.seek(start + header.data_bytes)
    return variables


def _parse_header(head: bytes) -> _Header | None:
    if len(head) < _HEADER_BYTES:
        return None
    for machine, order in enumerate("<>"):
        code, rows, columns, imaginary, name_bytes = struct.unpack_from(f"{order}5I", head)
        # The decimal digits of the code: byte order, zero, type of the numbers, layout.
        number_type, layout = divmod(code - 1000 * machine, 10)
        known = 0 <= number_type < len(_NUMBER_TYPES) and layout <= _SPARSE
        if known and imaginary <= 1 and 1 < name_bytes <= 4096:
            dtype = np.dtype(order + _NUMBER_TYPES[number_type])
            return _Header(dtype, layout, (rows, columns), bool(imaginary), name_bytes)
    return None


def _describe(file: IO[bytes], header: _Header) -> tuple[tuple[int, ...], str]:
    if header.layout == _TEXT:
        return header.shape, "text"
    if header.layout == _FULL:
        return header.shape, "complex128" if header.is_complex else "float64"
    # A row for each entry: its row, its column and its parts. One more row holds the shape.
    entries, columns = header.shape
    if not entries or columns not in (3, 4):
        raise ValueError(f"a sparse matrix is stored with the shape {header.shape}")
    shape = []
    for _ in range(2):
        file.seek((entries - 1) * header.dtype.itemsize, os.SEEK_CUR)
        shape.append(int(np.fromfile(file, header.dtype, 1)[0]))
    return tuple(shape), "sparse complex128" if columns == 4 else "sparse float64"


def _load(path: FilePath, start: int, header: _Header, shape: tuple[int, ...]) -> np.ndarray:
    numbers = np.fromfile(path, header.dtype, header.data_bytes // header.dtype.itemsize, "", start)
    if header.layout == _TEXT:
        return text_rows(numbers.astype(np.uint16), shape)
    numbers = numbers.astype(float, copy=False)
    numbers = join_parts(*np.split(numbers, 2)) if header.is_complex else numbers
    matrix = numbers.reshape(header.shape, order="F")
    if header.layout == _FULL:
        return matrix
    rows, columns, *parts = matrix[:-1].T
    values = join_parts(*parts) if len(parts) == 2 else parts[0]
    places = rows.astype(np.int64) - 1, columns.astype(np.int64) - 1
    return scipy.sparse.coo_array((values, places), shape).toarray()

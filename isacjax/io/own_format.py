"""Our own file format: its version, and how its values come back from NumPy and MATLAB."""

import numpy as np

from isacjax.io.formats.detection import listing, open_variables
from isacjax.io.formats.variables import FileContentError, FilePath

FORMAT_VERSION = 1
VERSION_KEY, DRAWS_KEY = "isacjax_format", "isacjax_draws"
# Functions are not stored. These keys say that the problem had one.
FUNCTION_KEYS = {"objective": "has_custom_objective", "constraints": "has_custom_constraints"}


class StoredFile:
    """A file's values under our names. MATLAB makes a matrix of every scalar and vector."""

    def __init__(self, path: FilePath) -> None:
        self.variables = open_variables(path)
        self.path = str(path)
        if (version := self.whole_number(VERSION_KEY) or 0) > FORMAT_VERSION:
            raise FileContentError(
                f"{path} has format version {version}, but this isacjax reads up to version "
                f"{FORMAT_VERSION}: upgrade isacjax"
            )
        draws = self.whole_number(DRAWS_KEY)
        self.batch_shape: tuple[int, ...] = () if draws is None else (draws,)

    def __contains__(self, name: str) -> bool:
        return name in self.variables

    def require(self, what: str, *names: str) -> None:
        if missing := [name for name in names if name not in self]:
            raise FileContentError(
                f"{self.path} holds no {what}: it lacks {', '.join(missing)}.\n"
                + listing(self.path, self.variables)
            )

    def array(self, name: str, axes: int) -> np.ndarray:
        """A scalar, vector or matrix, after the leading axis if the file holds a batch."""
        stored = self.variables[name].as_numeric()
        lead = len(self.batch_shape)
        shape = stored.shape[lead:]
        if len(shape) > axes:
            shape = (0,) if 0 in shape else tuple(size for size in shape if size != 1)
        if len(shape) > axes or stored.shape[:lead] != self.batch_shape:
            expected = ("a scalar", "a scalar or a vector", "a matrix")[axes]
            each = f" for each of {self.batch_shape[0]} draws" if lead else ""
            raise FileContentError(
                f"{self.path}: {name} has shape {stored.shape}, expected {expected}{each}"
            )
        return stored.read().reshape(self.batch_shape + shape + (1,) * (axes - len(shape)))

    def whole_number(self, name: str) -> int | None:
        if name not in self:
            return None
        value = self.variables[name].as_numeric().read()
        if value.size != 1 or value.dtype.kind == "c" or not float(value.item()).is_integer():
            raise FileContentError(f"{self.path}: {name} must be a whole number, got {value}")
        return int(value.item())

    def text(self, name: str) -> str:
        variable = self.variables[name]
        if variable.kind != "text":
            raise FileContentError(f"{self.path}: {name} is {variable.kind}, expected text")
        return " ".join(variable.read().ravel())

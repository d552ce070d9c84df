"""A surface in a file: `surface` names its kind, and `surface_FIELD` holds each field."""

import dataclasses
import inspect
from typing import Any

import numpy as np

from isacjax.io.formats.variables import FileContentError
from isacjax.io.link_search import LinkReader
from isacjax.io.own_format import OWN_SURFACE_KEY, StoredFile, static_fields
from isacjax.io.stored_limits import picked_draws, picked_rows
from isacjax.model.links import RECEIVERS
from isacjax.model.problem import RANGES
from isacjax.numerics.validation import unknown_word
from isacjax.surfaces import SURFACES, Passive, Surface


def surface_entries(surface: Surface) -> dict[str, Any]:
    """What `save` writes. That is nothing for the default, and only a mark for a user's class."""
    if type(surface) is Passive:
        return {}
    names = {kind: name for name, kind in SURFACES.items()}
    if type(surface) not in names:
        return {OWN_SURFACE_KEY: True}
    fields = {f"surface_{f.name}": getattr(surface, f.name) for f in dataclasses.fields(surface)}
    return {"surface": names[type(surface)], **fields}


def stored_surface(
    file: StoredFile, reader: LinkReader
) -> tuple[Surface | None, dict[str, np.ndarray]]:
    """The surface of the first draw, and a stack for each field that differs between draws."""
    if file.whole_number(OWN_SURFACE_KEY):
        raise FileContentError(
            f"{file.path} was saved from a problem with its own class of surface, which no file "
            "can hold. In Python, pass it again as surface=...; load_design does not need it"
        )
    if "surface" not in file or file.variables["surface"].kind != "text":
        return None, {}
    name = file.text("surface").strip().lower().replace("_", "-")
    if name not in SURFACES:
        known = unknown_word("surface", name[:80], list(SURFACES))
        raise FileContentError(f"{file.path}: {known}; or give a surface in place of the file's")
    kind, first = SURFACES[name], {}
    stacks: dict[str, np.ndarray] = {}
    for field, parameter in inspect.signature(kind.__init__).parameters.items():
        # The prefix may be left out where the problem has no value of that name.
        key = field if field in file and field not in RANGES else f"surface_{field}"
        key = f"surface_{field}" if f"surface_{field}" in file else key
        if field == "self" or (key not in file and parameter.default is not parameter.empty):
            continue
        file.require(f"whole {name} surface", key)
        label, value = f"{key} of {file.path}", file.variables[key].as_numeric().read()
        if field in static_fields(kind):
            first[field] = _plain(label, value, reader, field.rpartition("_")[2])
            continue
        value, varies = picked_draws(label, value, reader) if file.batch_shape else (value, False)
        first[field] = value[0] if varies else value
        stacks |= {field: value} if varies else {}
    try:
        return kind(**first), stacks
    except ValueError as error:
        raise FileContentError(f"{file.path}: the surface's {error}") from None


def _plain(label: str, value: np.ndarray, reader: LinkReader, who: str) -> Any:
    """A field that is no array, as Python's numbers. One that ends in `_users` follows a pick."""
    if who in RECEIVERS and value.squeeze().ndim < 2:
        value = picked_rows(label, value.ravel(), reader, who)
    whole = value.dtype.kind == "f" and (abs(value) < 2**53).all() and not (value % 1).any()
    return (value.astype(int) if whole else value).squeeze().tolist() if value.size else []

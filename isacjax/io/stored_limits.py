"""A file's limits and noise powers, for the receivers and draws that its links pick."""

from typing import Any

import numpy as np

from isacjax.io.link_search import LinkReader
from isacjax.io.link_spelling import Pick
from isacjax.io.own_format import StoredFile
from isacjax.model.links import RECEIVERS
from isacjax.model.problem import ONE_PER, RANGES
from isacjax.numerics.validation import real, require


def stored_limit(file: StoredFile, name: str, reader: LinkReader) -> np.ndarray:
    """One value of `RANGES`. It has a leading axis only if it differs between the draws."""
    label = f"{name} of {file.path}"
    value = real(label, file.array(name, int(name in ONE_PER)))
    require(label, value, *RANGES[name])
    if file.batch_shape:
        value, _ = picked_draws(label, value, reader)
    return picked_rows(label, value, reader, ONE_PER[name]) if name in ONE_PER else value


def picked_draws(label: str, value: np.ndarray, reader: LinkReader) -> tuple[Any, bool]:
    """The part of a stack that belongs to the links' draws, and whether it is still a stack."""
    if (value == value[:1]).all():
        return value[0], False
    stacks = (source for source in reader.sources.values() if source.draw_axis)
    picks = {(source.draws, source.stored_sizes(reader.sizes)["draws"]) for source in stacks}
    if (pick := _common_pick(label, picks, len(value))) is None:
        return value, True
    return value[pick.largest if pick.is_single else pick.indices()], not pick.is_single


def picked_rows(label: str, value: np.ndarray, reader: LinkReader, who: str) -> np.ndarray:
    """The entries of the last axis that belong to the "users", or the others, that are picked."""
    rows = RECEIVERS.get(who)
    owners = (source for source in reader.sources.values() if rows and source.receivers == rows)
    picks = {(s.link.rows, s.stored_sizes(reader.sizes)[rows or ""]) for s in owners}
    if all(length != value.shape[-1] for _, length in picks):
        # One value for all, or one for each row that is picked. `Problem` refuses the rest.
        return value
    if (value == value[..., :1]).all():
        return np.repeat(value[..., :1], reader.sizes[rows or ""], -1)
    pick = _common_pick(label, picks, value.shape[-1])
    return value[..., pick.indices()] if pick else value


def _common_pick(label: str, picks: set[tuple[Pick | None, int]], length: int) -> Pick | None:
    """What the links all pick from an axis of this length, which a limit must follow."""
    if len(picks) != 1 or (only := picks.pop())[1] != length:
        raise ValueError(
            f"{label} has {length} different values, and it is unclear which of them belong to "
            "what the links pick: give it as an argument"
        )
    return only[0]

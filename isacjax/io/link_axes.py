"""From stored arrays to stacks of matrices, and the spellings that would make shapes agree."""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from isacjax.io.formats.variables import Variable
from isacjax.io.link_spelling import ROWS, Link, Pick
from isacjax.model.channels import AXIS_NAMES, LINK_AXES

# In place of a file's name, for a link that is given as an array.
IN_MEMORY = "the arguments"
_MOST_TRIALS = 20_000

Sizes = dict[str, int]


class MisfitError(ValueError):
    """A link's shape does not fit its options or the other links."""


class Source(NamedTuple):
    """A link as the user spelt it, its variable, and the defaults that all links share."""

    link: Link
    variable: Variable
    default_axis: str | None = None
    default_draws: Pick | None = None

    @property
    def draw_axis(self) -> str | None:
        default = self.default_axis if len(self.variable.shape) > 2 else None
        axis = self.link.draw_axis or default
        return None if axis == "none" else axis

    @property
    def draws(self) -> Pick | None:
        return self.link.draws or (self.default_draws if self.draw_axis else None)

    @property
    def is_batch(self) -> bool:
        return self.draw_axis is not None and not (self.draws and self.draws.is_single)

    def stored_shape(self, elements: int | None) -> tuple[int, ...]:
        """(draws, rows, columns) before anything is picked."""
        return self._stacked(np.broadcast_to(False, self.variable.shape), elements).shape

    def sizes(self, elements: int | None) -> Sizes:
        """The sizes that the other links must share."""
        name = self.link.name
        draws, rows, columns = self.stored_shape(elements)
        if self.link.draws and not self.draw_axis:
            raise MisfitError(f"{name} picks draws, but names no draw-axis")
        picked_rows = _count(name, ROWS.get(name), self.link.rows, rows)
        sizes = dict(zip(LINK_AXES[name], (picked_rows, columns), strict=True))
        picked_draws = _count(name, "draws", self.draws, draws)
        if self.draw_axis and not self.link.draws:
            sizes["stored draws"] = draws
        if self.is_batch:
            sizes["draws"] = picked_draws
        return sizes

    def arrange(self, stored: np.ndarray, elements: int) -> np.ndarray:
        """The link in our convention, with a leading axis if it is a batch."""
        stack = self._stacked(stored, elements)
        if self.draws:
            stack = stack[self.draws.indices()]
        if self.link.rows:
            stack = stack[:, self.link.rows.indices()]
        if stack.dtype.kind not in "fc":
            stack = stack.astype(float)
        if self.link.is_conjugated:
            stack = stack.conj()
        return stack if self.is_batch else stack[0]

    def _stacked(self, array: np.ndarray, elements: int | None) -> np.ndarray:
        name = self.link.name
        if self.draw_axis is None:
            array = array[None]
        else:
            axis = int({"first": 0, "last": -1}.get(self.draw_axis, self.draw_axis))
            # MATLAB drops trailing axes of length 1.
            array = array[(..., *[None] * (max(axis, 0) + 1 - array.ndim))]
            array = np.moveaxis(array, axis, 0)
        if array.ndim > 3:
            advice = "" if self.draw_axis else ", or a stack of them with its draw-axis named"
            raise MisfitError(f"{name} has shape {self.variable.shape}, expected a matrix{advice}")
        if array.ndim < 3:
            vectors = array if array.ndim == 2 else array[:, None]
            return vectors[:, :, None] if name == "bs_irs" else vectors[:, None, :]
        if self.link.is_transposed:
            array = array.mT
        one_target_as_column = name == "irs_targets" and array.shape[1:] == (elements, 1)
        return array.mT if one_target_as_column else array


def agreed_sizes(sources: Sequence[Source]) -> Sizes:
    """N, L, K, T and, for a batch, "draws". `bs_irs` comes first."""
    agreed: Sizes = {}
    witness: dict[str, str] = {}
    for source in sources:
        for axis, size in source.sizes(agreed.get("N")).items():
            told = f"{source.link.name} {source.variable.shape} has {size}"
            if agreed.setdefault(axis, size) != size:
                raise MisfitError(
                    f"the links disagree on the number of {AXIS_NAMES.get(axis, 'draws')}: "
                    f"{witness[axis]}, but {told}. Expected bs_irs (N, L), bs_users (K, L), "
                    "irs_users (K, N) and irs_targets (T, N)"
                )
            witness.setdefault(axis, told)
    _refuse_half_conjugation({source.link.name: source for source in sources}, agreed.get("N"))
    return agreed


def _refuse_half_conjugation(sources: Mapping[str, Source], elements: int | None) -> None:
    """A column fits as one target by itself, which would hide a forgotten conjugate."""
    users, targets = sources.get("irs_users"), sources.get("irs_targets")
    if not (users and targets and users.link.is_conjugated) or targets.link.transform:
        return
    if targets.stored_shape(elements) != targets.stored_shape(None):
        raise MisfitError(
            "irs_users is conjugated and irs_targets is a column: say whether that takes "
            "ctranspose too, or only transpose"
        )


def fitting_links(choices: Mapping[str, Sequence[Source]], unnamed: Collection[str]) -> list[Link]:
    """The least changed spellings under which all shapes agree; empty if there are none.

    `choices` holds, for each link, a source for every variable that it could be. Links in
    `unnamed` were not found, and get variables that no earlier link has.
    """
    variants = [[v for source in group for v in _variants(source)] for group in choices.values()]
    trials = itertools.count()

    def extend(chosen: list[tuple[int, Source]]) -> Iterator[tuple[tuple[int, ...], list[Source]]]:
        sources = [source for _, source in chosen]
        try:
            sizes = agreed_sizes(sources)
        except MisfitError:
            return
        if len(chosen) == len(variants):
            # Shapes alone let elements, antennas and users swap roles. Rank them in that order.
            roles = (-sizes["N"], sizes.get("T", 0), sizes["K"]) if unnamed else ()
            yield (*roles, sum(changes for changes, _ in chosen)), sources
            return
        taken = {source.variable for source in sources}
        for changes, source in variants[len(chosen)]:
            reused = source.variable in taken and source.link.name in unnamed
            if not reused and next(trials) < _MOST_TRIALS:
                yield from extend([*chosen, (changes, source)])

    _, best = min(extend([]), key=lambda fit: fit[0], default=((), []))
    return [source.link for source in best]


def _variants(source: Source) -> Iterator[tuple[int, Source]]:
    """The source with each orientation and axis of draws, and how many options that changes."""
    if source.variable.file == IN_MEMORY:
        yield 0, source
        return
    link = source.link
    flipped = None if link.is_transposed else "ctranspose"
    others = ("last", "first", "1") if len(source.variable.shape) > 2 else ("none",)
    for axis, transform in itertools.product((link.draw_axis, *others), (link.transform, flipped)):
        changes = (axis != link.draw_axis) + (transform != link.transform)
        yield changes, source._replace(link=link._replace(draw_axis=axis, transform=transform))


def _count(name: str, what: str | None, pick: Pick | None, stored: int) -> int:
    if pick is None:
        return stored
    if pick.largest >= stored:
        raise MisfitError(
            f"{what}={pick.text} is out of range: {name} has {stored} {what}, counted from 0"
        )
    return pick.count

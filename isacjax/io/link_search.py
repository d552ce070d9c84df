"""Find each link's variable, and say what would fit when names or shapes do not."""

import functools
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from isacjax.io.formats.detection import listing, open_variables
from isacjax.io.formats.variables import MAX_ENTRIES, Variable, Variables
from isacjax.io.link_axes import IN_MEMORY, MisfitError, Sizes, Source, agreed_sizes, fitting_links
from isacjax.io.link_spelling import NO_DIRECT_PATH, Link, Pick, parse_link
from isacjax.model.channels import LINK_AXES, check_link_shapes
from isacjax.numerics.validation import numeric

_MOST_CANDIDATES = 24


class ArgumentsNeededError(ValueError):
    """An error that ends in arguments to give, which the command line spells in its own way."""

    def __init__(self, explanation: str, arguments: Mapping[str, str | None]) -> None:
        super().__init__(explanation, arguments)
        self.explanation, self.arguments = explanation, arguments

    def worded(self, spell: Callable[[str, str | None], str]) -> str:
        lines = (f"  {spell(name, value)}" for name, value in self.arguments.items())
        return "\n".join([self.explanation, *lines])

    def __str__(self) -> str:
        return self.worded(lambda name, value: f"{name}={'...' if value is None else repr(value)}")


class LinkReader:
    """The links of one problem, each matched to a variable whose shape fits the others."""

    def __init__(
        self,
        path: str | None,
        variables: Variables,
        given: Mapping[str, Any],
        draw_axis: str | None,
        draws: Pick | None,
    ) -> None:
        self.path = path
        self.files = {} if path is None else {path: variables}
        self.source = functools.partial(Source, default_axis=draw_axis, default_draws=draws)
        self.unnamed: dict[str, str] = {}
        self.choices = {name: self._choices(name, value) for name, value in given.items()}
        if self.unnamed:
            raise self._with_advice("; ".join(self.unnamed.values()))
        self.sources = {name: group[0] for name, group in self.choices.items()}
        try:
            self.sizes = agreed_sizes(list(self.sources.values()))
        except MisfitError as error:
            raise self._with_advice(str(error)) from None
        try:
            _check_sizes(self.sizes)
        except ValueError as error:
            raise ValueError(f"{', '.join(self.files) or 'the links'}: {error}") from None
        self._refuse_unclear_draws()

    def read(self) -> dict[str, np.ndarray]:
        """Each link in our convention. Those that vary over a batch have a leading axis."""
        links = {"bs_users": np.zeros((self.sizes["K"], self.sizes["L"]))}
        for name, source in self.sources.items():
            links[name] = source.arrange(source.variable.read(), self.sizes["N"])
        return links

    def _choices(self, name: str, value: Any) -> list[Source]:
        """The link's one source or, if its variable is not found, all that it could be."""
        if value is not None and not isinstance(value, str | os.PathLike):
            array = np.asarray(numeric(name, value))
            variable = Variable(IN_MEMORY, name, array.shape, array.dtype.name, lambda: array)
            return [self.source(Link(name), variable)]
        link = Link(name) if value is None else parse_link(name, os.fspath(value))
        file = link.file or self.path
        if file is None:
            raise ArgumentsNeededError(
                f"{name} names no .mat, .npz or .npy file, and there is no main file to look in. "
                "Give one, or:",
                {name: f"FILE:{link.variable or 'VARIABLE'}"},
            )
        if file not in self.files:
            self.files[file] = open_variables(file)
        variables = self.files[file]
        wanted = link.variable or name
        if len(variables) == 1:
            (only,) = variables.values()
            only.check()
            if link.file and not link.variable:
                wanted = only.name
        if wanted in variables:
            return [self.source(link, variables[wanted].as_numeric())]
        self.unnamed[name] = f"{file} has no variable {wanted!r}" + f" for {name}" * (
            wanted != name
        )
        candidates = [v for v in variables.values() if _could_be_link(v)][:_MOST_CANDIDATES]
        return [self.source(link._replace(variable=v.name), v) for v in candidates]

    def _with_advice(self, cause: str) -> ValueError:
        lines = [f"{cause}.", *(listing(*entry) for entry in self.files.items())]
        links = fitting_links(self.choices, self.unnamed)
        if not links and "irs_targets" in self.unnamed:
            others = {name: group for name, group in self.choices.items() if name != "irs_targets"}
            links = fitting_links(others, self.unnamed)
        changed = [
            link
            for link in links
            if link.name in self.unnamed or link != self.choices[link.name][0].link
        ]
        arguments = {link.name: str(link) or link.name for link in changed}
        if any(link.transform == "ctranspose" for link in changed):
            lines.append(
                "Shapes cannot tell a conjugate transpose (ctranspose: the model has Hᴴ) from a "
                "plain one (transpose), nor whether a square matrix needs either."
            )
        if arguments:
            lines.append("By shape alone these would fit; check them against your model:")
        elif self.unnamed:
            if "bs_users" in self.unnamed:
                lines.append(f"If there is no direct path, give bs_users as {NO_DIRECT_PATH}.")
            lines.append("Say where each link is:")
        else:
            lines.append("No transposition or axis of draws in these files makes the shapes agree.")
        arguments |= {name: "FILE:VARIABLE" for name in self.unnamed if name not in arguments}
        return ArgumentsNeededError("\n".join(lines), arguments)

    def _refuse_unclear_draws(self) -> None:
        """Refuse an option that would do nothing, and a matrix that may be a vector per draw."""
        sources = list(self.sources.values())
        stored = self.sizes.get("stored draws")
        if sources[0].default_draws and stored is None:
            raise ValueError(
                "draws are picked, but no link has an axis of draws without a pick of its own"
            )
        axis = sources[0].default_axis
        if axis in (None, "none"):
            return
        if not any(source.draw_axis for source in sources):
            raise ValueError("the axis of the draws is named, but no link has three axes")
        for link, variable, *_ in sources[1:]:
            unclear = link.draw_axis is None and len(variable.shape) == 2 and stored != 1
            if unclear and variable.shape[0 if axis in ("first", "0") else 1] == stored:
                raise ArgumentsNeededError(
                    f"{link.name} has shape {variable.shape}, and there are {stored} draws. If it "
                    "is one matrix for all draws, add draw-axis=none to it. If it holds a vector "
                    "for each draw, give:",
                    {link.name: str(link._replace(draw_axis="last" if axis == "2" else axis))},
                )


def _could_be_link(variable: Variable) -> bool:
    return variable.is_numeric and 1 < variable.size <= MAX_ENTRIES and len(variable.shape) <= 3


def _check_sizes(sizes: Sizes) -> None:
    shapes = {name: tuple(sizes.get(axis, 0) for axis in axes) for name, axes in LINK_AXES.items()}
    check_link_shapes(shapes)
    draws = sizes.get("draws", 1)
    if not 0 < draws * max(rows * columns for rows, columns in shapes.values()) <= MAX_ENTRIES:
        raise ValueError(
            f"there are {draws:,} draws, expected at least one, and no more than keep each link "
            f"within the size limit of {MAX_ENTRIES:,} entries"
        )

"""Which variables and options would fit, for an error to offer. Nothing here is ever applied."""

import collections
import difflib
import itertools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from isacjax.io.formats.variables import MAX_ENTRIES, Variable, Variables
from isacjax.io.link_axes import MisfitError, Sizes, Source, agreed_sizes
from isacjax.io.link_spelling import DIRECT_LINKS
from isacjax.model.links import LINKS

_MOST_CANDIDATES, _MOST_ALIKE, _MOST_TRIALS = 32, 4, 100_000
# Stored designs have the shapes of links: θ that of a target's, and the beams that of the users'.
_DESIGN = re.compile(r"theta|phi|reflection|beamform|precod", re.IGNORECASE)


class Fit(NamedTuple):
    """The best source for each link, and the other variables that fit as well as it does."""

    sources: list[Source]
    rivals: dict[str, list[str]]


def nearest_name(variable: str, names: Collection[str]) -> str | None:
    """The name that a variable's was probably meant to be, such as irs_targets for IRS_target."""
    plain = {name.replace("_", ""): name for name in names}
    word = variable.rpartition(".")[2].lower().replace("_", "").replace("-", "")
    return next((plain[near] for near in difflib.get_close_matches(word, plain, 1, 0.85)), None)


def candidates(variables: Variables) -> list[Variable]:
    """The variables that could be links, the likeliest first."""
    found = [v for v in variables.values() if v.is_numeric and 1 < v.size <= MAX_ENTRIES]
    return sorted(
        found, key=lambda v: (not is_complex(v), not nearest_name(v.name, LINKS), -v.size)
    )


def is_complex(variable: Variable) -> bool:
    return "complex" in variable.kind


def is_design(variable: Variable) -> bool:
    return bool(_DESIGN.search(variable.name))


def best_fit(choices: Mapping[str, Sequence[Source]], sought: Collection[str]) -> Fit:
    """The likeliest spellings under which all shapes agree; none if there are none.

    `choices` holds, for each link, a source for every variable that it could be. Links in
    `sought` were not found. Each gets a variable that no other link has, or stays out.
    """
    has_complex = any(is_complex(s.variable) for group in choices.values() for s in group)

    def merit(source: Source) -> int:
        # Beside complex arrays, a real one is a table of path losses or angles.
        is_likely = is_complex(source.variable) or not has_complex
        return 1 if is_likely and not is_design(source.variable) else -1

    def rank(fit: tuple[list[tuple[int, Source]], Sizes]) -> tuple[int, ...]:
        chosen, sizes = fit
        guessed = [source for _, source in chosen if source.link.name in sought]
        changes = sum(changes for changes, _ in chosen)
        if not guessed:
            return 0, 0, 0, 0, 0, 0, 0, changes
        return (
            -sum(map(merit, guessed)),
            -sum(named.get(source.variable.name) == source.link.name for source in guessed),
            -sum(source.is_batch for source in guessed),
            len({source.draw_axis for source in guessed if source.is_batch}),
            # Shapes alone let elements, antennas and users swap roles. Rank them in that order.
            -sizes.get("N", 0),
            sizes.get("T", 0),
            sizes["K"],
            changes,
        )

    names = {source.variable.name for name in sought for source in choices[name]}
    named = {name: nearest_name(name, LINKS) for name in names}
    fits = sorted(_fits(choices, sought), key=rank)
    whole = (fit for fit in fits if _is_whole([source for _, source in fit[0]]))
    if (best := next(whole, None)) is None:
        return Fit([], {})
    sources = [source for _, source in best[0]]
    as_good = itertools.takewhile(lambda fit: rank(fit)[:5] == rank(best)[:5], whole)
    seen = {
        (s.link.name, s.variable.name) for fit in itertools.islice(as_good, 500) for _, s in fit[0]
    }
    rivals = {}
    for link, variable, *_ in sources:
        others = [s.variable for s in choices[link.name] if s.variable != variable]
        rivals[link.name] = [
            other.name
            for other in others
            if (link.name, other.name) in seen
            or (_looks(other) == _looks(variable) and named.get(variable.name) != link.name)
        ]
    return Fit(sources, {name: others for name, others in rivals.items() if others})


def _fits(
    choices: Mapping[str, Sequence[Source]], sought: Collection[str]
) -> Iterator[tuple[list[tuple[int, Source]], Sizes]]:
    """Every choice whose sizes agree, each source with the number of options that it changes."""
    names = list(choices)
    variants = [[v for source in _few(choices[name]) for v in _variants(source)] for name in names]
    given = {choices[name][0].variable for name in names if name not in sought}
    cache: dict[tuple[int | None, ...], Sizes | None] = {}
    trials = itertools.count()

    def sizes_of(source: Source, known: Sizes) -> Sizes | None:
        if (key := (id(source), known.get("N"), known.get("L"))) not in cache:
            try:
                cache[key] = source.sizes(known)
            except MisfitError:
                cache[key] = None
        return cache[key]

    def extend(
        chosen: list[tuple[int, Source]], known: Sizes, depth: int
    ) -> Iterator[tuple[list[tuple[int, Source]], Sizes]]:
        if depth == len(names):
            yield from [(chosen, known)] * ("K" in known)
            return
        is_sought = names[depth] in sought
        taken = given | {source.variable for _, source in chosen} if is_sought else set()
        for changes, source in variants[depth]:
            if source.variable in taken or next(trials) > _MOST_TRIALS:
                continue
            sizes = sizes_of(source, known)
            if sizes and all(known.get(axis, size) == size for axis, size in sizes.items()):
                yield from extend([*chosen, (changes, source)], known | sizes, depth + 1)
        if is_sought:
            yield from extend(chosen, known, depth + 1)

    return extend([], {}, 0)


def _is_whole(sources: list[Source]) -> bool:
    """Whether the links make channels: those from a surface come with the one to it."""
    try:
        agreed_sizes(sources)
    except MisfitError:
        return False
    axes = [LINKS[source.link.name] for source in sources]
    return ("NL" in axes) == any(letters.endswith("N") for letters in axes)


def _looks(variable: Variable) -> tuple[tuple[int, ...], bool]:
    return variable.shape, is_complex(variable)


def _few(sources: Sequence[Source]) -> list[Source]:
    """Variables that look alike fit alike, so a few of them stand for all."""
    counts: dict[object, Iterator[int]] = collections.defaultdict(itertools.count)
    return [s for s in sources if next(counts[_looks(s.variable)]) < _MOST_ALIKE][:_MOST_CANDIDATES]


def _variants(source: Source) -> Iterator[tuple[int, Source]]:
    """The source with each order of axes and axis of draws, and how many options that changes."""
    link, axes = source.link, source.axes
    if not source.is_spelt:
        yield 0, source
        return
    orders = [link]
    if not link.axes:
        orders += [link._replace(transform=None if link.is_transposed else "ctranspose")]
    if not link.is_transposed and len(axes) > 2:
        # Of more than three axes, only the subcarriers are tried in another place.
        others = [axes[1:] + axes[0], *(itertools.permutations(axes) if len(axes) == 3 else ())]
        tried = orders[1:] * (len(axes) == 3 and "F" not in axes)
        orders = [link, *tried, *(link._replace(axes="".join(order)) for order in others)]
    draw_axes = ("last", "first", "1") * source.has_spare_axis or ("none",)
    directs = (link.direct, *["last"] * (link.name in DIRECT_LINKS and not link.direct))
    for order, axis, direct in itertools.product(orders, (link.draw_axis, *draw_axes), directs):
        variant = order._replace(draw_axis=axis, direct=direct)
        yield sum(a != b for a, b in zip(variant, link, strict=True)), source._replace(link=variant)

"""A sweep's config: its keys and the form of its values."""

import dataclasses
import itertools
import os
import reprlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from isacjax.experiments import values
from isacjax.model.channels import LINK_AXES
from isacjax.numerics.validation import unknown_word, whole_number
from isacjax.solvers.base import Solver
from isacjax.solvers.registry import solver_named

VERSION = 1
MOST_SOLVES = 1_000_000
_MOST_SEED = 2**32 - 1
_TOP_KEYS = ("version", "seed", "draws", "solvers", "fixed", "swept", "channels")
_CHANNEL_KEYS = ("file", *LINK_AXES, "draw_axis")


class Method(NamedTuple):
    """One entry of `solvers`."""

    label: str
    name: str
    settings: dict[str, Any]
    max_steps: int | None = None

    def solver(self) -> Solver:
        return solver_named(self.name, **self.settings)


@dataclasses.dataclass(frozen=True)
class Config:
    """What to solve. With `channels`, `draws` may be None for all that the files hold."""

    seed: int
    draws: int | None
    solvers: list[Method]
    fixed: dict[str, Any]
    swept: dict[str, list[Any]]
    channels: dict[str, Any]

    def points(self) -> Iterator[dict[str, Any]]:
        """Each combination of the swept values; the last key varies fastest."""
        for combination in itertools.product(*self.swept.values()):
            yield dict(zip(self.swept, combination, strict=True))

    def as_data(self) -> dict[str, Any]:
        return vars(self) | {"solvers": [method._asdict() for method in self.solvers]}


def parse_config(given: Mapping[str, Any]) -> Config:
    """Check the keys and the form of the values. `Plan` checks that they make problems."""
    data = _plain(given)
    if (version := whole_number("version", data.get("version", VERSION))) > VERSION:
        raise ValueError(
            f"the config has version {version}, and this isacjax reads up to {VERSION}: upgrade it"
        )
    _check_keys(data, _TOP_KEYS, "at the top")
    fixed = _table(data, "fixed", values.KEYS)
    swept = _table(data, "swept", values.KEYS)
    channels = _table(data, "channels", _CHANNEL_KEYS)
    _check_values(fixed, swept)
    _check_channels(channels, [*fixed, *swept])
    draws = data.get("draws")
    if draws is not None:
        draws = whole_number("draws", draws, 1, MOST_SOLVES)
    elif not channels:
        raise ValueError("draws is missing: give the number of channel draws, as in draws = 10")
    seed = whole_number("seed", data.get("seed", 0), 0, _MOST_SEED)
    return Config(seed, draws, _methods(data.get("solvers")), fixed, swept, channels)


def _plain(value: Any) -> Any:
    """Arrays, ranges, tuples and paths from Python, as TOML would give them."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def _check_keys(table: Mapping[str, Any], valid: Iterable[str], place: str) -> None:
    homes = {
        **dict.fromkeys(_TOP_KEYS, "at the top, before any [table]"),
        **dict.fromkeys(values.KEYS, "under [fixed] or [swept]"),
        **dict.fromkeys(_CHANNEL_KEYS, "under [channels]"),
    }
    for key in table:
        if key not in valid:
            if key in homes:
                raise ValueError(f"{key} stands {place}, but belongs {homes[key]}")
            raise ValueError(unknown_word(f"key {place}:", key, list(valid)))


def _table(data: Mapping[str, Any], name: str, valid: Iterable[str]) -> dict[str, Any]:
    table = data.get(name, {})
    if not isinstance(table, dict):
        raise ValueError(f"{name} must be a table, [{name}], got {reprlib.repr(table)}")
    _check_keys(table, valid, f"under [{name}]")
    return table


def _check_values(fixed: Mapping[str, Any], swept: Mapping[str, Any]) -> None:
    setters: dict[str, str] = {}
    for table, key in [*(("fixed", key) for key in fixed), *(("swept", key) for key in swept)]:
        name, setter = values.argument_name(key), f"{key} under [{table}]"
        if setters.setdefault(name, setter) != setter:
            raise ValueError(f"{setters[name]} and {setter} both set {name}: keep one")
    for key, value in fixed.items():
        if key in values.SCALARS and isinstance(value, list):
            raise ValueError(f"{key} under [fixed] must be one number; move a list to [swept]")
        _check_value(key, value)
    for key, options in swept.items():
        if not isinstance(options, list) or not options:
            raise ValueError(
                f"{key} under [swept] must be a list of values to try, got {reprlib.repr(options)}"
            )
        for index, value in enumerate(options):
            _check_value(key, value)
            if options.index(value) != index:
                raise ValueError(f"{key} under [swept] lists {value} twice")


def _check_value(key: str, value: Any) -> None:
    several = key not in values.SCALARS
    for item in value if several and isinstance(value, list) and value else [value]:
        if type(item) not in (int, float) or item != item:
            expected = "a number, or a list with one for each user or target"
            raise ValueError(
                f"{key} must be {expected if several else 'a number'}, got {reprlib.repr(value)}"
            )


def _check_channels(channels: Mapping[str, Any], keys: Iterable[str]) -> None:
    for key, value in channels.items():
        if key != "draw_axis" and not isinstance(value, str):
            raise ValueError(f"{key} under [channels] must be a string, got {reprlib.repr(value)}")
    if channels and (drawn := [key for key in keys if key in values.SCENARIO]):
        raise ValueError(
            f"{', '.join(drawn)}: only for the paper's scenario, not with [channels] from files"
        )


def _methods(entries: Any) -> list[Method]:
    if not isinstance(entries, list) or not entries:
        raise ValueError(
            'solvers must be a list such as ["interior-point", "penalty-ao"], '
            f"got {reprlib.repr(entries)}"
        )
    methods = [_method(entry) for entry in entries]
    labels = [method.label for method in methods]
    for label in labels:
        if labels.count(label) > 1:
            raise ValueError(f"two solvers are called {label!r}: give each its own label")
    return methods


def _method(entry: Any) -> Method:
    settings = dict(entry) if isinstance(entry, dict) else {"name": entry}
    name = settings.pop("name", None)
    if not isinstance(name, str):
        raise ValueError(
            'each of solvers must be a name or a table such as {name = "interior-point", '
            f"starts = 1}}, got {reprlib.repr(entry)}"
        )
    label, max_steps = settings.pop("label", name), settings.pop("max_steps", None)
    if not isinstance(label, str) or not label.strip() or not label.isprintable():
        raise ValueError(f"the label of {name} must be one line of text, got {reprlib.repr(label)}")
    if max_steps is not None:
        max_steps = whole_number(f"max_steps of {label}", max_steps, 1, 1_000_000)
    valid = [
        "name",
        "label",
        "max_steps",
        *(f.name for f in dataclasses.fields(solver_named(name))),
    ]
    _check_keys(settings, valid, f"in the solver {label!r}")
    method = Method(label, name, settings, max_steps)
    try:
        method.solver()
    except TypeError as error:
        raise ValueError(f"solver {label!r}: {error}") from None
    return method

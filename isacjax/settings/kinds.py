"""Surfaces, objectives and floors from a name, or from a table with a name and settings."""

import reprlib
from collections.abc import Callable, Mapping
from typing import Any

from isacjax.model.functions import DesignFunction, LeastGain
from isacjax.model.radar import Radar
from isacjax.model.surface import Surface
from isacjax.numerics.validation import known_word
from isacjax.objectives import OBJECTIVES, at_least
from isacjax.settings.calls import call, checked_numbers, parameters
from isacjax.settings.decibels import linear
from isacjax.surfaces import SURFACES

# Only called for an objective that needs it.
RadarMaker = Callable[[], Radar]
_FLOOR_KEYS = ("value", "value_db", "value_dbm")


def surface_from(entry: Any) -> Surface:
    name, settings = named("surface", entry, SURFACES)
    return call(f"the surface {name}", SURFACES[name], settings)


def objective_from(entry: Any, radar: RadarMaker | None) -> DesignFunction | None:
    """None for the gain, which is what a problem without an objective maximises."""
    objective = _objective(*named("objective", entry, OBJECTIVES), radar)
    return None if isinstance(objective, LeastGain) else objective


def floors_from(entries: Any, radar: RadarMaker | None) -> list[DesignFunction]:
    """A constraint for each table: an objective's name and settings, and its least `value`."""
    return [_floor(entry, radar) for entry in (entries if isinstance(entries, list) else [entries])]


def named(what: str, entry: Any, kinds: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """The kind's name as `kinds` spells it, and its settings. Case, - and _ do not matter."""
    settings = dict(entry) if isinstance(entry, dict) else {"name": entry}
    name = settings.pop("name", None)
    if not isinstance(name, str):
        raise ValueError(
            f"{what} must be a name, or a table with name = ..., got {reprlib.repr(entry)}. "
            f"The names are: {', '.join(kinds)}"
        )
    settings.pop("label", None)
    return known_word(what, name, kinds), settings


def _objective(name: str, settings: dict[str, Any], radar: RadarMaker | None) -> DesignFunction:
    made: dict[str, Any] = {}
    if "radar" in parameters(OBJECTIVES[name]):
        if radar is None:
            raise ValueError(
                f"{name} needs a radar: use a sweep with a [scene], or isacjax.Radar in Python"
            )
        made["radar"] = radar()
    return call(f"the objective {name}", OBJECTIVES[name], settings, **made)


def _floor(entry: Any, radar: RadarMaker | None) -> DesignFunction:
    name, settings = named("objective in at_least", entry, OBJECTIVES)
    keys = [key for key in _FLOOR_KEYS if key in settings]
    if len(keys) != 1:
        raise ValueError(
            f"at_least needs one floor for {name}, as one of {', '.join(_FLOOR_KEYS)}; "
            f"got {reprlib.repr(entry)}"
        )
    value = checked_numbers(f"{keys[0]} of at_least", settings.pop(keys[0]))
    objective = _objective(name, settings, radar)
    try:
        return at_least(objective, value if keys == ["value"] else linear(keys[0], value))
    except ValueError as error:
        raise ValueError(f"at_least {name}: {error}") from None

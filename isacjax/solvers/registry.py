"""Solvers by name, for the command line and sweep configs."""

import dataclasses
import difflib
import importlib
from typing import Any

from isacjax.solvers.base import Solver

# Name: module under isacjax.solvers, class, and the settings that the name implies.
SOLVERS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "sca": ("sca", "SCA", {}),
    "sca-paper": ("sca", "SCA", {"surrogates": "paper"}),
    "interior-point": ("interior_point", "InteriorPoint", {}),
    "penalty-ao": ("penalty_ao", "PenaltyAO", {}),
    "random-phases": ("fixed_surface", "RandomPhases", {}),
    "focused-surface": ("fixed_surface", "FocusedSurface", {}),
}


def solver_named(name: str, **settings: Any) -> Solver:
    """The solver of that name. Case, hyphens and underscores do not matter."""
    spellings = {known.replace("-", ""): known for known in SOLVERS}
    known = spellings.get(str(name).lower().replace("-", "").replace("_", ""))
    if known is None:
        raise ValueError(unknown_word("solver", name, list(SOLVERS)))
    module, class_name, implied = SOLVERS[known]
    kind = getattr(importlib.import_module(f"isacjax.solvers.{module}"), class_name)
    fields = [field.name for field in dataclasses.fields(kind)]
    for setting in settings.keys() - fields:
        raise ValueError(unknown_word(f"setting of {known}", setting, fields))
    return kind(**implied | settings)


def unknown_word(what: str, word: Any, valid: list[str]) -> str:
    """An error message that offers the nearest valid word."""
    nearest = difflib.get_close_matches(str(word).lower(), valid, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"unknown {what} {word!r}.{hint} Expected one of: {', '.join(valid) or 'none'}"

"""Solvers by name, for the command line and sweep configs."""

import dataclasses
from typing import Any

from isacjax.numerics.validation import known_word, unknown_word
from isacjax.solvers.base import Solver
from isacjax.solvers.methods.augmented_lagrangian import AugmentedLagrangian
from isacjax.solvers.methods.auto import Auto
from isacjax.solvers.methods.fixed_surface import FocusedSurface, NoSurface, RandomPhases
from isacjax.solvers.methods.interior_point import InteriorPoint
from isacjax.solvers.methods.penalty_ao import PenaltyAO
from isacjax.solvers.methods.sca import SCA

# For each name: the class, and the settings that the name implies.
SOLVERS: dict[str, tuple[type[Solver], dict[str, Any]]] = {
    "auto": (Auto, {}),
    "augmented-lagrangian": (AugmentedLagrangian, {}),
    "sca": (SCA, {}),
    "sca-paper": (SCA, {"surrogates": "paper"}),
    "interior-point": (InteriorPoint, {}),
    "penalty-ao": (PenaltyAO, {}),
    "random-phases": (RandomPhases, {}),
    "focused-surface": (FocusedSurface, {}),
    "no-surface": (NoSurface, {}),
}


def solver_named(name: str, **settings: Any) -> Solver:
    """The solver of that name. Case, hyphens and underscores do not matter."""
    known = known_word("solver", name, SOLVERS)
    kind, implied = SOLVERS[known]
    fields = [field.name for field in dataclasses.fields(kind)]
    for setting in settings.keys() - fields:
        raise ValueError(unknown_word(f"setting of {known}", setting, fields))
    return kind(**implied | settings)

"""Differentiable beam design for IRS-aided secure integrated sensing and communication."""

import importlib
from typing import Any

from isacjax.model.bound import upper_bound
from isacjax.model.channels import Channels, EffectiveChannels
from isacjax.model.design import Design
from isacjax.model.metrics import beampattern_gain, leakage, sinr, violation, worst_case_sinr
from isacjax.model.problem import Problem
from isacjax.model.units import db, dbm, to_db, to_dbm
from isacjax.scenarios.paper import paper_problem
from isacjax.solvers.solution import History, NoFeasibleDesignError, ShadowPrices, Solution
from isacjax.solvers.solve import solve
from isacjax.solvers.status import Status

__version__ = "0.1.0"

_LAZY = {
    "SCA": "solvers.sca",
    "InteriorPoint": "solvers.interior_point",
    "PenaltyAO": "solvers.penalty_ao",
    "RandomPhases": "solvers.fixed_surface",
    "FocusedSurface": "solvers.fixed_surface",
    "FixedSurface": "solvers.fixed_surface",
    "check_surrogate": "surrogates",
    "assert_surrogate": "surrogates",
    "load_problem": "io",
    "load_design": "io",
    "load_solution": "io",
    "save": "io",
    "sweep": "experiments",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(importlib.import_module(f"isacjax.{_LAZY[name]}"), name)
    if name in ("learn", "plot", "experiments", "surrogates", "io", "objectives"):
        return importlib.import_module(f"isacjax.{name}")
    raise AttributeError(f"module 'isacjax' has no attribute {name!r}")

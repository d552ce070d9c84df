"""Bounds for successive convex approximation, and a checker for yours."""

import importlib
from types import ModuleType

from isacjax.surrogates.checker.check import assert_surrogate, check_surrogate
from isacjax.surrogates.checker.report import Check, SurrogateReport

__all__ = ["Check", "SurrogateReport", "assert_surrogate", "check_surrogate"]


def __getattr__(name: str) -> ModuleType:
    if name in ("paper", "balanced"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(name)

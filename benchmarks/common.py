"""Timing and tables."""

import os
import platform
import time
from collections.abc import Callable, Iterable
from importlib.metadata import version
from typing import Any

import jax

import isacjax as ij


def begin() -> None:
    """Switch on float64, and say what the figures are measured on."""
    jax.config.update("jax_enable_x64", True)
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("jax", "cvxpy", "clarabel", "casadi")
    )
    python = platform.python_version()
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {python}, {packages}")


def timed(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    """The result, and the seconds of wall time until it was ready."""
    begun = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **keywords))
    return result, time.perf_counter() - begun


def draws(count: int, elements: int = 100, **options: Any) -> list[ij.Problem]:
    """Draws of the paper's scenario on which nothing was tuned or trained."""
    return [ij.paper_problem(jax.random.key(7000 + i), elements, **options) for i in range(count)]


def heading(*columns: str) -> None:
    print()
    row(columns)
    row(["---"] * len(columns))


def row(cells: Iterable[Any]) -> None:
    """One line of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)

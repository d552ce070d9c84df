"""Which cone solver does the work, and one way to call any of them."""

import functools
import importlib.util
import warnings
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC


class BackendError(RuntimeError):
    """The back end returned no solution."""


def choose_backend(backend: str = "auto") -> str:
    """The lower-case name of a usable back end: for "auto", MOSEK if licensed, else Clarabel.

    Raises:
        ValueError: If the named one is unknown, not installed, unlicensed or has no cones.
    """
    name = backend.lower() if isinstance(backend, str) else backend
    if name == "auto":
        return "clarabel" if _mosek_obstacle() else "mosek"
    if name == "mosek":
        if obstacle := _mosek_obstacle():
            raise ValueError(f"backend='mosek' {obstacle}, or use backend='clarabel'")
    elif name != "clarabel" and name not in _installed():
        raise ValueError(
            "backend must be 'auto' or an installed cvxpy solver of second-order cone programs "
            f"({', '.join(_installed())}), got {backend!r}"
        )
    return name


def solve_with(
    program: cp.Problem, backend: str, options: Mapping[str, Any] | None = None, **defaults: Any
) -> None:
    """Solve in place with a back end from `choose_backend`. The caller must check the answer.

    `options` are the user's keywords, which override the caller's `defaults`.

    Raises:
        BackendError: If it fails, or finds the program infeasible or unbounded.
        ValueError: If it rejects `options`.
    """
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            # A warm start would make a result depend on whatever was solved before it.
            program.solve(
                solver=backend.upper(), **{"warm_start": False, **defaults, **(options or {})}
            )
    except (TypeError, ValueError, AttributeError) as error:
        if options:
            raise ValueError(f"{backend} rejected options={dict(options)}: {error}") from error
        raise BackendError(f"{backend} failed: {error}") from error
    except Exception as error:  # Back ends raise their own types, such as mosek.Error.
        raise BackendError(f"{backend} failed: {error}") from error
    if program.status not in cp.settings.SOLUTION_PRESENT:
        raise BackendError(f"{backend} ended with the status {program.status}")


@functools.cache
def _installed() -> list[str]:
    return [
        name.lower()
        for name, solver in SOLVER_MAP_CONIC.items()
        if cp.SOC in solver.SUPPORTED_CONSTRAINTS and solver.is_installed()
    ]


@functools.cache
def _mosek_obstacle() -> str | None:
    """What keeps MOSEK from solving and what to do about it, or None."""
    if importlib.util.find_spec("mosek") is None:
        return 'needs the mosek package: run pip install ".[mosek]" in a clone of isacjax'
    try:
        import mosek

        with mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pts)
    except Exception as error:  # A broken installation must not break backend="auto".
        return (
            f"found no usable MOSEK licence ({error}). Put a licence file at ~/mosek/mosek.lic "
            "or name it in MOSEKLM_LICENSE_FILE, and restart Python"
        )
    return None

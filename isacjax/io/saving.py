"""Write problems, designs and solutions."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from isacjax.io.atomic import atomic_write, check_writable
from isacjax.io.formats.npz import write_npz
from isacjax.io.formats.variables import MAX_ENTRIES, FilePath, check_path
from isacjax.io.own_format import DRAWS_KEY, FORMAT_VERSION, FUNCTION_KEYS, VERSION_KEY
from isacjax.model.channels import LINK_AXES
from isacjax.model.design import Design
from isacjax.model.problem import RANGES, Problem
from isacjax.numerics.validation import is_traced
from isacjax.solvers.solution import Solution


def save(path: FilePath, value: Solution | Problem | Design) -> None:
    """Write a solution with its problem, a problem or a design, atomically.

    Values are stored under their own names, in watts and linear ratios. A problem's `objective`
    and `constraints` functions cannot be stored; the file records that there were some.

    Args:
        path: A file name that ends in .npz, or in .mat for MATLAB. An existing file is replaced.
        value: What to write. It may be a batch with one leading axis, as `jax.vmap` returns it.
    """
    check_destination(path)
    arrays = _arrays(value)
    if Path(path).suffix.lower() == ".npz":
        write_npz(path, arrays)
        return
    # MATLAB rounds whatever it computes from an integer, and it expects doubles.
    arrays = {n: a.astype(float) if a.dtype.kind == "i" else a for n, a in arrays.items()}
    with atomic_write(path) as temporary, open(temporary, "wb") as stream:
        scipy.io.savemat(stream, arrays, oned_as="column", do_compression=True)


def check_destination(path: FilePath) -> None:
    """Raise now whatever `save` would raise about this path."""
    check_path(path)
    if Path(path).suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"cannot save as {path}: expected a name that ends in .npz or .mat")
    check_writable(path)


def _arrays(value: Any) -> dict[str, np.ndarray]:
    if is_traced(value):
        raise TypeError("save needs values, so it cannot run under jit, vmap or grad")
    if isinstance(value, Solution):
        entries, batch = _solution_entries(value), value.gain.shape
    elif isinstance(value, Problem):
        entries, batch = _problem_entries(value), value.power.shape
    elif isinstance(value, Design):
        entries, batch = _fields(value), value.reflection.shape[:-1]
    else:
        raise TypeError(f"value must be a Solution, Problem or Design, got {type(value).__name__}")
    if len(batch) > 1:
        raise ValueError(f"value is a batch of shape {batch}, expected at most one leading axis")
    entries |= {VERSION_KEY: FORMAT_VERSION, DRAWS_KEY: batch[0] if batch else None}
    arrays = {name: np.asarray(entry) for name, entry in entries.items() if entry is not None}
    for name, array in arrays.items():
        if array.size > MAX_ENTRIES:
            raise ValueError(
                f"{name} has shape {array.shape}, past the size limit of {MAX_ENTRIES:,} entries: "
                "save fewer draws in each file"
            )
    return arrays


def _fields(module: Any, prefix: str = "") -> dict[str, Any]:
    fields = () if module is None else dataclasses.fields(module)
    return {prefix + field.name: getattr(module, field.name) for field in fields}


def _problem_entries(problem: Problem) -> dict[str, Any]:
    return {
        **{name: getattr(problem.channels, name) for name in LINK_AXES},
        **{name: getattr(problem, name) for name in (*RANGES, "phase_bits")},
        **{key: True for name, key in FUNCTION_KEYS.items() if getattr(problem, name) is not None},
    }


def _solution_entries(solution: Solution) -> dict[str, Any]:
    plain = ("gain", "objective", "violation", "feasible", "steps", "solver", "backend")
    return {
        **_problem_entries(solution.problem),
        **_fields(solution.design),
        **{name: getattr(solution, name) for name in plain},
        "status": " ".join(np.ravel(solution.status.name)),
        **_fields(solution.history, "history_"),
        **_fields(solution.shadow_prices, "shadow_price_"),
    }

"""Write problems, designs and solutions."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from isacjax.io.atomic import atomic_write, check_writable
from isacjax.io.formats.npz import write_npz
from isacjax.io.formats.variables import MAX_ENTRIES, FilePath, check_path
from isacjax.io.own_format import (
    DESIGN_AXES,
    DRAWS_KEY,
    FORMAT_VERSION,
    FUNCTION_KEYS,
    VERSION_KEY,
    axes_key,
)
from isacjax.io.stored_surface import surface_entries
from isacjax.model.design import Design
from isacjax.model.problem import Problem
from isacjax.numerics.validation import is_traced
from isacjax.solvers.solution import Solution

# What readers of version 1 need of a problem, and all else that they heed. Neither ever changes.
_VERSION_1_LINKS = {"bs_irs", "bs_users", "irs_users", "irs_targets"}
_VERSION_1_SETTINGS = {
    *("power", "min_sinr", "max_leakage", "user_noise", "target_noise", "user_error"),
    *("phase_bits", "has_custom_objective", "has_custom_constraints"),
}


def save(path: FilePath, value: Solution | Problem | Design) -> None:
    """Write a solution with its problem, a problem or a design, atomically.

    Values are stored under their own names, in watts and linear ratios. A problem's `objective`
    and `constraints` functions, and a surface of your own class, cannot be stored; the file
    records that there were some. It has the oldest version of the format that holds the value.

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
    problem, design, results = {}, {}, {}
    if isinstance(value, Solution):
        batch, results = value.gain.shape, _result_entries(value)
        problem, design = _problem_entries(value.problem), _design_entries(value.design, batch)
    elif isinstance(value, Problem):
        batch, problem = value.power.shape, _problem_entries(value)
    elif isinstance(value, Design):
        batch = _design_batch(value)
        design = _design_entries(value, batch)
    else:
        raise TypeError(f"value must be a Solution, Problem or Design, got {type(value).__name__}")
    if len(batch) > 1:
        raise ValueError(f"value is a batch of shape {batch}, expected at most one leading axis")
    is_plain = design.keys() <= DESIGN_AXES.keys() and (
        not problem or problem.keys() - _VERSION_1_SETTINGS == _VERSION_1_LINKS
    )
    entries = problem | design | results
    entries |= {
        VERSION_KEY: 1 if is_plain else FORMAT_VERSION,
        DRAWS_KEY: batch[0] if batch else None,
    }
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
    """Every field that is not at its default of None, or of one stream."""
    entries = _fields(problem)
    channels, surface = entries.pop("channels"), entries.pop("surface")
    entries = _fields(channels) | entries | surface_entries(surface)
    entries |= {key: entries.pop(name) is not None or None for name, key in FUNCTION_KEYS.items()}
    if problem.streams == 1:
        del entries["streams"]
    return {name: entry for name, entry in entries.items() if entry is not None}


def _design_batch(design: Design) -> tuple[int, ...]:
    """A design does not say that it is a batch, so one whose arrays are equally long counts as one.

    One design may look so too, on subcarriers. Its arrays still load back as they were.
    """
    beams, reflection = design.beamformers.shape, design.reflection.shape
    is_stack = len(beams) > 2 and len(reflection) > 1 and beams[0] == reflection[0]
    return beams[: max(is_stack, len(beams) - 3, len(reflection) - 3)]


def _design_entries(design: Design, batch: tuple[int, ...]) -> dict[str, Any]:
    entries = _fields(design)
    for name, usual in DESIGN_AXES.items():
        axes = entries[name].ndim - len(batch)
        if axes != usual or not entries[name].size:
            entries[axes_key(name)] = axes
    return entries


def _result_entries(solution: Solution) -> dict[str, Any]:
    plain = ("gain", "objective", "violation", "feasible", "steps", "solver", "backend")
    return {
        **{name: getattr(solution, name) for name in plain},
        "status": " ".join(np.ravel(solution.status.name)),
        **_fields(solution.history, "history_"),
        **_fields(solution.shadow_prices, "shadow_price_"),
    }

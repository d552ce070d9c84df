"""One solve of a sweep. It needs nothing but its task, so any worker gives the same result."""

import contextlib
import math
import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from isacjax.experiments.config import Method
from isacjax.experiments.values import SIZES, as_arguments
from isacjax.model.problem import Problem
from isacjax.scenarios.paper import paper_problem
from isacjax.solvers.solution import Solution
from isacjax.solvers.solve import solve

Result = dict[str, Any]

_WARM_UP_STEPS = 3
# Solves that shared a process would spoil each other's times, and share cached cone programs.
_ONE_AT_A_TIME = threading.Lock()
warmed_up: set[str] = set()


class Task(NamedTuple):
    """`stored` is the draw as read from files, or None to draw the paper's scenario."""

    name: str
    method: Method
    values: dict[str, Any]
    seed: int
    draw: int
    stored: Problem | None = None
    keep_history: bool = False

    @property
    def kind(self) -> tuple[list[int], str]:
        """The sizes and the solver. Tasks of one kind share what is compiled for them."""
        return [self.values.get(size, 0) for size in SIZES], repr(self.method[1:])


def problem_of(values: dict[str, Any], stored: Problem | None, key: PRNGKeyArray) -> Problem:
    """The stored draw, or the scenario's draw for this key, with these values."""
    if stored is None:
        return paper_problem(key, **as_arguments(values))
    return jax.device_put(stored).replace(**as_arguments(values))


def run_task(task: Task) -> Result:
    """Solve in float64. An error becomes a result, so that it ends no sweep."""
    with _ONE_AT_A_TIME, jax.enable_x64(True):
        try:
            return _measure(task)
        except Exception as error:
            return failure(f"{type(error).__name__}: {error}")


def failure(message: str) -> Result:
    """The result of a solve that raised."""
    unknown = dict.fromkeys(("gain", "violation", "seconds", "compile_seconds"), math.nan)
    error = " ".join(message.split())
    return unknown | {"feasible": False, "steps": 0, "status": "error", "error": error}


def _measure(task: Task) -> Result:
    key = jax.random.fold_in(jax.random.key(task.seed, impl="threefry2x32"), task.draw)
    problem, solver = problem_of(task.values, task.stored, key), task.method.solver()
    # The scenario splits the key, so the solver's must be none of its first few children.
    solver_key = jax.random.fold_in(key, 2**31)

    def run(max_steps: int | None) -> Solution:
        solution = solve(problem, solver, max_steps=max_steps, throw=False, key=solver_key)
        if solution.status.name == "interrupted":
            raise KeyboardInterrupt
        return jax.block_until_ready(solution)

    shapes = [leaf.shape for leaf in jax.tree.leaves(problem)]
    variant = repr((task.kind, shapes, problem.phase_bits))
    begun = time.perf_counter()
    if variant not in warmed_up:
        # This also builds cvxpy's programs. A compiled solver is compiled for its max_steps.
        run(task.method.max_steps if solver.traceable else _WARM_UP_STEPS)
        warmed_up.add(variant)
    with _compilations() as spans:
        warm = time.perf_counter()
        solution = run(task.method.max_steps)
        seconds = time.perf_counter() - warm - _covered(spans)
    result = {
        "gain": float(solution.gain) if solution.feasible else math.nan,
        "feasible": bool(solution.feasible),
        "seconds": seconds,
        "steps": int(solution.steps),
        "status": solution.status.name,
        "violation": float(solution.violation),
        "compile_seconds": warm - begun + _covered(spans),
        "error": "",
    }
    if task.keep_history:
        result["history"] = {k: np.asarray(v).tolist() for k, v in vars(solution.history).items()}
    return result


@contextlib.contextmanager
def _compilations() -> Iterator[list[tuple[float, float]]]:
    """When JAX traces or compiles, which it may still do for a path that the warm-up missed."""
    spans = []

    def listen(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        yield spans
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)


def _covered(spans: list[tuple[float, float]]) -> float:
    """The length of the union of the spans, which nest."""
    total, reached = 0.0, -math.inf
    for start, end in sorted(spans):
        total += max(0, end - max(start, reached))
        reached = max(reached, end)
    return total

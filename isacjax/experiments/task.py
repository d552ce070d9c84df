"""One solve of a sweep. It needs nothing but its task, so any worker gives the same result."""

import contextlib
import math
import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from isacjax.experiments.config import Method
from isacjax.experiments.draws import Scenario, draw_key, problem_of
from isacjax.model import metrics
from isacjax.model.design import Design
from isacjax.model.problem import Problem, unchecked
from isacjax.numerics.complex_math import abs2
from isacjax.solvers.methods.auto import default_solver
from isacjax.solvers.solution import Solution
from isacjax.solvers.solve import solve

Result = dict[str, Any]

# The sizes of a problem, and the rest of what a solver is compiled for.
Shape = tuple[tuple[int, ...], str]

# What a design achieves. Each is NaN unless it is feasible, so that no mean includes it.
ACHIEVEMENTS = ("gain", "objective_value", "sum_rate", "least_sinr", "power_used")
_WARM_UP_STEPS = 3
# Solves that shared a process would spoil each other's times, and share cached cone programs.
_ONE_AT_A_TIME = threading.Lock()
warmed_up: set[str] = set()


class Task(NamedTuple):
    """`source` is as for `problem_of`. Tasks with one name are one solve."""

    name: str
    method: Method
    values: dict[str, Any]
    seed: int
    draw: int
    shape: Shape
    source: Problem | Scenario | None = None
    keep_history: bool = False

    @property
    def kind(self) -> tuple[Shape, str]:
        """The shape and the solver. Tasks of one kind share what is compiled for them."""
        return self.shape, repr(self.method[1:])


def run_task(task: Task) -> Result:
    """Solve in float64. An error becomes a result, so that it ends no sweep."""
    with _ONE_AT_A_TIME, jax.enable_x64(True):
        try:
            return _measure(task)
        except Exception as error:
            return failure(f"{type(error).__name__}: {error}")


def failure(message: str) -> Result:
    """The result of a solve that raised."""
    unknown = dict.fromkeys((*ACHIEVEMENTS, "violation", "seconds", "compile_seconds"), math.nan)
    error = " ".join(message.split())
    return unknown | {"feasible": False, "steps": 0, "status": "error", "error": error}


def _measure(task: Task) -> Result:
    key = draw_key(task.seed, task.draw)
    problem = problem_of(task.values, task.source, key)
    solver = task.method.solver() or default_solver(problem)
    # The scenario splits the key, so the solver's must be none of its first few children.
    solver_key = jax.random.fold_in(key, 2**31)

    def run(max_steps: int | None) -> Solution:
        solution = solve(problem, solver, max_steps=max_steps, throw=False, key=solver_key)
        if solution.status.name == "interrupted":
            raise KeyboardInterrupt
        return jax.block_until_ready(solution)

    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(problem)]
    variant = repr((task.kind, shapes))
    begun = time.perf_counter()
    if variant not in warmed_up:
        # This also builds cvxpy's programs. A compiled solver is compiled for its max_steps.
        is_compiled = solver.route(problem, solver_key).method.traceable
        run(task.method.max_steps if is_compiled else _WARM_UP_STEPS)
        warmed_up.add(variant)
    with _compilations() as spans:
        warm = time.perf_counter()
        solution = run(task.method.max_steps)
        seconds = time.perf_counter() - warm - _covered(spans)
    result = _achievements(solution) | {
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


def _achievements(solution: Solution) -> Result:
    if not solution.feasible:
        return dict.fromkeys(ACHIEVEMENTS, math.nan)
    problem = unchecked(solution.problem, objective=None, constraints=None)
    gain = solution.gain if problem.channels.targets else math.nan
    found = gain, solution.objective, *_service(problem, solution.design)
    return dict(zip(ACHIEVEMENTS, map(float, found), strict=True))


@jax.jit
def _service(problem: Problem, design: Design) -> tuple[jax.Array, ...]:
    rates, sinr = metrics.rate(problem, design), metrics.sinr(problem, design)
    return rates.sum(), sinr.min(), abs2(design.beamformers).sum()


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

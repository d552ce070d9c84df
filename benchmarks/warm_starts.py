"""Steps and time that SCA needs from each kind of start, on draws that no network has seen.

python -m benchmarks.warm_starts [NAME=MODEL.npz ...]    adds models to the shipped one
"""

import sys
import time
from collections.abc import Callable

import jax
import numpy as np

import isacjax as ij
from benchmarks.common import begin, draws, heading, row

DRAWS, SIZES = 50, (100, 49)
Network = Callable[[ij.Problem], ij.Design]


def run(problem: ij.Problem, start: str | Network, seed: int) -> np.ndarray:
    """For each step, the seconds so far, inference included, and the feasible gain."""
    trace, begun = [], time.perf_counter()

    def record(_: int, gain: float, violation: float) -> None:
        trace.append((time.perf_counter() - begun, gain * (violation <= 1e-6)))

    if start == "random":
        options = {"solver": ij.SCA(start="random"), "key": jax.random.key(seed)}
    else:
        options = {} if start == "default" else {"init": start(problem)}
    ij.solve(problem, throw=False, progress=record, **options)
    return np.array(trace)


def compare(starts: dict[str, str | Network], elements: int) -> None:
    problems, traces = draws(DRAWS, elements), {}
    for name, start in starts.items():
        run(problems[0], start, 0)
        traces[name] = [run(problem, start, seed) for seed, problem in enumerate(problems)]
    final = {name: np.array([trace[:, 1].max() for trace in traces[name]]) for name in starts}
    many_starts = [ij.solve(problem, ij.InteriorPoint(16)).gain for problem in problems]
    best = np.max([many_starts, *final.values()], axis=0)
    for name in starts:
        steps, seconds = np.full((2, DRAWS), np.inf)
        for i, trace in enumerate(traces[name]):
            if (reached := np.flatnonzero(trace[:, 1] >= 0.99 * best[i])).size:
                steps[i], seconds[i] = reached[0] + 1, trace[reached[0], 0]
        shares = final[name] / best
        row(
            (
                *(elements, name, f"{np.median(steps):g}", f"{1e3 * np.median(seconds):.0f}"),
                *(np.isfinite(steps).sum(), f"{np.median(shares):.3%}", f"{shares.mean():.2%}"),
                *((shares > 0).sum(), f"{1e3 * np.median([t[-1, 0] for t in traces[name]]):.0f}"),
            )
        )


if __name__ == "__main__":
    begin()
    starts = {"random": "random", "default": "default", "imitation": ij.learn.pretrained()}
    for argument in sys.argv[1:]:
        name, _, path = argument.partition("=")
        starts[name] = ij.learn.load_model(path)
    heading(
        *("N", "start", "steps to 99%", "time to 99% (ms)", f"reach 99%, of {DRAWS}"),
        *("final gain / best, median", "mean", "feasible", "whole solve (ms)"),
    )
    for elements in SIZES:
        compare(starts, elements)

"""The paper's problem, beside IPOPT on the same draws: gain, time, steps and memory."""

from typing import NamedTuple

import jax
import numpy as np

import isacjax as ij
from benchmarks.common import begin, draws, heading, in_fresh_process, peak_megabytes, row, timed
from isacjax.solvers.registry import solver_named

PEER = "IPOPT, one start"
SOLVERS = {
    "InteriorPoint(starts=1)": ("interior-point", {"starts": 1}),
    "InteriorPoint()": ("interior-point", {}),
    "Auto()": ("auto", {}),
    "SCA()": ("sca", {"backend": "clarabel"}),
}
# N: how many draws, and who runs on them. At N = 10,000, SCA needs minutes for one.
SIZES = {
    100: (20, [PEER, *SOLVERS]),
    576: (5, [PEER, *SOLVERS]),
    10_000: (3, ["InteriorPoint(starts=1)", "Auto()"]),
}
BATCH = 200


class Measured(NamedTuple):
    """For each draw: the feasible gain over the upper bound, seconds and steps."""

    shares: np.ndarray
    seconds: np.ndarray
    steps: np.ndarray
    set_up: float
    megabytes: float


def measure(name: str, elements: int) -> Measured:
    problems, results = draws(SIZES[elements][0], elements), []
    if name == PEER:
        from benchmarks.ipopt import Ipopt

        for problem in problems:
            peer, set_up = timed(Ipopt, problem)
            found, seconds = timed(peer.solve, peer.start(0))
            results.append((peer.design(found), seconds, peer.steps))
    else:
        solver = solver_named(SOLVERS[name][0], **SOLVERS[name][1])
        first = timed(ij.solve, problems[0], solver, throw=False)[1]
        for problem in problems:
            solution, seconds = timed(ij.solve, problem, solver, throw=False)
            results.append((solution.design, seconds, int(solution.steps)))
        set_up = first - results[0][1]
    peak = peak_megabytes()
    designs, times, steps = zip(*results, strict=True)
    shares = [
        (ij.violation(p, d) <= 1e-6) * ij.beampattern_gain(p, d)[0] / ij.upper_bound(p)
        for p, d in zip(problems, designs, strict=True)
    ]
    return Measured(np.array(shares), np.array(times), np.array(steps), set_up, peak)


def compare() -> None:
    heading(
        *("N", "solver", "feasible", "gain / bound", "gain / best", "time (ms)"),
        *("IPOPT's time / this", "set-up (s)", "steps", "peak memory (MB)"),
    )
    for elements, (_, names) in SIZES.items():
        with_peer = PEER in names
        results = {name: in_fresh_process(measure, name, elements) for name in names}
        best = np.max([result.shares for result in results.values()], axis=0)
        for name, result in results.items():
            seconds, count = np.median(result.seconds), len(result.shares)
            ratio = f"{np.median(results[PEER].seconds) / seconds:.3g}" if with_peer else ""
            shares = np.median(result.shares), np.mean(result.shares / best)
            cells = [f"{elements:,}", name, f"{(result.shares > 0).sum()}/{count}"]
            cells += [*(f"{share:.2%}" for share in shares), f"{1e3 * seconds:,.1f}", ratio]
            cells += [f"{result.set_up:.1f}"]
            row([*cells, f"{np.median(result.steps):.0f}", f"{result.megabytes:.0f}"])


def batches() -> None:
    heading("N", f"solves per second in a batch of {BATCH}", "with the gain's gradient")

    def gain(problem: ij.Problem) -> jax.Array:
        return ij.solve(problem, ij.InteriorPoint(starts=1), throw=False).gain

    for elements in (100, 576):
        keys = jax.random.split(jax.random.key(7000), BATCH)
        problems = jax.vmap(lambda key, n=elements: ij.paper_problem(key, n))(keys)
        rates = []
        for function in (gain, jax.value_and_grad(gain)):
            compiled = jax.jit(jax.vmap(function)).lower(problems).compile()
            rates.append(BATCH / min(timed(compiled, problems)[1] for _ in range(2)))
        row((elements, *(f"{rate:.0f}" for rate in rates)))


def main() -> None:
    compare()
    batches()


if __name__ == "__main__":
    begin()
    main()

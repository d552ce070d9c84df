"""The trade-off between sum rate and gain, from one vmap. Draws rate_and_gain.png."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import isacjax as ij


def main(quick: bool = False):
    elements, points = (16, 2) if quick else (100, 20)
    problem = ij.paper_problem(jax.random.key(0), elements, min_sinr=0, max_leakage=np.inf)

    def best_rate(floor):
        objective = ij.objectives.sum_rate()
        floored = problem.replace(objective=objective, constraints=ij.objectives.gain_floor(floor))
        solution = ij.solve(floored, throw=False)
        return solution.gain, solution.objective, solution.feasible

    bound = ij.upper_bound(problem)
    gain, rate, feasible = jax.vmap(best_rate)(bound * np.linspace(0.02, 0.97, points))
    print(
        f"{feasible.sum()} of {points} floors met, at {rate.min():.1f} to {rate.max():.1f} bit/s/Hz"
    )

    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    ax.plot(1e6 * gain[feasible], rate[feasible], "o-")
    ax.axvline(1e6 * bound, color="0.4", linestyle="--", label="upper bound on the gain")
    ax.set(xlabel="beampattern gain (µW)", ylabel="sum rate (bit/s/Hz)")
    ax.legend(loc="lower left")
    ax.grid(alpha=0.3)
    figure.savefig("rate_and_gain.png", dpi=100)


if __name__ == "__main__":
    main()

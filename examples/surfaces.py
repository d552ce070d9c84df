"""The sum rate with every kind of surface, on the same draws. Draws surfaces.png."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import isacjax as ij
from isacjax.scenarios import Scene, line_array, planar_array
from isacjax.surfaces import Active, BeyondDiagonal, Lossy, Star

POWER, NOISE = ij.dbm(20), ij.dbm(-80)
BEHIND = [False, False, True]


def main(quick: bool = False):
    side, draws = (4, 2) if quick else (8, 20)
    scene = Scene(
        base_station=line_array(4, position=(0, 0, 10)),
        surface=planar_array(side, side, position=(50, 10, 5), azimuth_deg=-90),
        users=[(45, 4, 1.5), (50, 2, 1.5), (56, 5, 1.5)],
        direct_gain=ij.db(-10),
    )
    settings = {"min_sinr": 0, "user_noise": NOISE, "objective": ij.objectives.sum_rate()}
    keys = jax.random.split(jax.random.key(0), draws)
    problems = [ij.Problem(scene.channels(key), POWER, **settings) for key in keys]

    kinds = {
        "lossy": {"surface": Lossy()},
        "STAR, coupled phases": {"surface": Star(BEHIND, coupled=True)},
        "STAR": {"surface": Star(BEHIND)},
        "passive": {},
        "beyond-diagonal, groups of 4": {"surface": BeyondDiagonal(4)},
        "beyond-diagonal, fully connected": {"surface": BeyondDiagonal(side**2)},
        # The surface's power comes out of the same budget.
        "active": {"surface": Active(0.1 * POWER, NOISE), "power": 0.9 * POWER},
    }
    rows = {"no surface": ({}, ij.NoSurface()), "passive, random phases": ({}, ij.RandomPhases())}
    rows |= {name: (changes, ij.Auto()) for name, changes in kinds.items()}
    if quick:
        rows = {"passive": rows["passive"]}  # Each kind compiles for some seconds.

    figure, ax = plt.subplots(figsize=(7, 3.8), layout="constrained")
    for name, (changes, solver) in rows.items():
        rates = [ij.solve(problem.replace(**changes), solver).objective for problem in problems]
        print(f"{name}: {np.mean(rates):.2f} bit/s/Hz")
        (dots,) = ax.plot(rates, [name] * draws, "o", color="C0", alpha=0.35, markersize=5)
        (mean,) = ax.plot(np.mean(rates), name, "k|", markersize=16, markeredgewidth=2)
    ax.legend([dots, mean], ["one draw", "mean"], loc="lower right")
    ax.set(xlabel="sum rate (bit/s/Hz)", xlim=(0, None))
    ax.grid(alpha=0.3)
    figure.savefig("surfaces.png", dpi=100)


if __name__ == "__main__":
    main()

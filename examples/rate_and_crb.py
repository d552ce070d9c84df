"""Sum rate against the bound on an angle, with and without a surface. Draws rate_and_crb.png."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import isacjax as ij
from isacjax.scenarios import Scene, line_array, planar_array


def main(quick: bool = False):
    side, points = (2, 2) if quick else (10, 12)
    scene = Scene(
        base_station=line_array(8, position=(0, 0, 3)),
        surface=planar_array(side, side, position=(48, -25, 3), azimuth_deg=90),
        users=[(45, -20, 1), (50, -21, 1), (53, -22, 1)],
        targets=(25, 12, 3),
        direct_gain=ij.db(-10),
        direct_target_gain=1.0,
    )
    channels = scene.channels(jax.random.key(0))
    problem = ij.Problem(channels, power=1.0, min_sinr=0, max_leakage=np.inf)
    radar = scene.radar(problem, snapshots=64)
    bound = ij.objectives.crb(radar, of=[0])
    variance = jax.jit(lambda design: ij.crb(radar, design)[0, 0])

    # All power on the target comes close to the least bound, so the limits start just above it.
    beam = channels.bs_targets.conj().T / np.linalg.norm(channels.bs_targets)
    least = variance(ij.Design(beam, np.zeros(channels.elements)))
    limits = least * (1 + np.geomspace(0.01, 4, points))

    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    solvers = {f"{side**2} elements": ij.Auto(), "no surface": ij.NoSurface()}
    if quick:
        del solvers["no surface"]  # Each one compiles for some seconds.
    for name, solver in solvers.items():
        curve = []
        for limit in limits:
            within = ij.objectives.at_least(bound, -limit)
            limited = problem.replace(objective=ij.objectives.sum_rate(), constraints=within)
            solution = ij.solve(limited, solver)
            curve.append((limit**0.5, solution.objective))
        deviation, rate = np.transpose(curve)
        print(f"{name}: {rate.min():.1f} to {rate.max():.1f} bit/s/Hz")
        ax.plot(deviation, rate, "o-", label=name)
    ax.set(xlabel="limit on the root CRB of the azimuth (°)", ylabel="sum rate (bit/s/Hz)")
    ax.legend(loc="lower right")
    ax.grid(alpha=0.3)
    figure.savefig("rate_and_crb.png", dpi=100)


if __name__ == "__main__":
    main()

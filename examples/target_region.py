"""Light up a whole region, and compare with aiming at its centre. Draws target_region.png."""

import jax
import matplotlib.pyplot as plt

import isacjax as ij
from isacjax.scenarios import Scene, TargetRegion, line_array, planar_array

AZIMUTHS, ELEVATIONS, CENTRE = (-40, -20), (10, 30), (-30, 20)


def main(quick: bool = False):
    side, points = (4, 2) if quick else (10, 5)
    surface = planar_array(side, side, position=(0, 0, 2.5))
    station = line_array(4, position=(12, 16, 2.5), azimuth_deg=-90)
    users = [(68, -18, 0), (70, -22, 0), (66, -25, 0)]
    links = Scene(station, surface, users).channels(jax.random.key(0))
    region = TargetRegion(surface, AZIMUTHS, ELEVATIONS, points=points)

    figure, panels = plt.subplots(1, 2, figsize=(11, 4.2), sharey=True, layout="constrained")
    aims = {"the centre": TargetRegion(surface, *CENTRE), "the region": region}
    for ax, (name, aim) in zip(panels, aims.items(), strict=True):
        problem = ij.Problem(links.replace(irs_targets=aim.irs_targets))
        solution = ij.solve(problem, ij.InteriorPoint())
        worst = region.worst_case(problem, solution.design)
        print(
            f"Designed for {name}: gain {ij.to_dbm(solution.gain):.1f} dBm on its own grid. "
            f"Over the region: gain {ij.to_dbm(worst.gain):.1f} dBm, "
            f"leakage {ij.to_db(worst.leakage.max()):.2f} dB against a limit of 0 dB."
        )
        ij.plot.beampattern(solution, ax, surface=surface, elevation_deg=(10, 20, 30))
        ax.axvspan(*AZIMUTHS, color="0.9", zorder=0)
        ax.set_title(f"Designed for {name}")
    ax.set_ylim(top=ij.to_dbm(ij.upper_bound(problem)) + 3)
    figure.savefig("target_region.png", dpi=100)


if __name__ == "__main__":
    main()

"""Design for a 10 × 10 planar surface, and draw the result to overview.png."""

import jax

import isacjax as ij
from isacjax.scenarios import Scene, line_array, planar_array


def main(quick: bool = False):
    side = 6 if quick else 10
    surface = planar_array(side, side, position=(0, 0, 2.5))
    scene = Scene(
        base_station=line_array(4, position=(12, 16, 2.5), azimuth_deg=-90),
        surface=surface,
        users=[(68, -18, 0), (70, -22, 0), (66, -25, 0)],
        targets=(8, -4, 6),
    )
    problem = ij.Problem(scene.channels(jax.random.key(0)))
    solution = ij.solve(problem)
    print(solution)
    ij.plot.overview(solution, surface=surface).savefig("overview.png", dpi=90)


if __name__ == "__main__":
    main()

"""Slide the surface along a wall and turn it, by gradient ascent through `solve`."""

import jax
import jax.numpy as jnp
import optax

import isacjax as ij
from isacjax.scenarios import Scene, line_array, planar_array

# One unit of each parameter, so that one learning rate suits both.
METRES, DEGREES = 1.0, 5.0


def main(quick: bool = False):
    side, draws, steps = (4, 2, 4) if quick else (8, 16, 40)
    station = line_array(4, position=(0, 10, 2.5))
    users = [(18, 70, 0), (22, 68, 0), (20, 73, 0)]

    def gain_dbm(placement, key):
        position = jnp.array([METRES * placement[0], 0, 2.5])
        facing = DEGREES * placement[1]
        surface = planar_array(side, side, position=position, azimuth_deg=facing, directivity=1)
        channels = Scene(station, surface, users, targets=(14, 8, 6)).channels(key)
        solution = ij.solve(ij.Problem(channels), ij.InteriorPoint(starts=1), throw=False)
        return ij.to_dbm(solution.gain), solution.feasible

    @jax.jit
    @jax.value_and_grad
    def mean_gain(placement, keys):
        gains, feasible = jax.vmap(gain_dbm, (None, 0))(placement, keys)
        return jnp.mean(gains, where=feasible)

    placement = jnp.array([20 / METRES, 90 / DEGREES])
    optimiser = optax.adam(optax.cosine_decay_schedule(0.7, steps))
    state, keys = optimiser.init(placement), jax.random.split(jax.random.key(0), draws)
    for step in range(steps):
        gain, slope = mean_gain(placement, keys)
        x, facing = placement * jnp.array([METRES, DEGREES])
        print(f"step {step:2}: at x = {x:5.2f} m, facing {facing:5.1f}°, gain {gain:.2f} dBm")
        updates, state = optimiser.update(-slope, state)
        placement = optax.apply_updates(placement, updates)


if __name__ == "__main__":
    main()

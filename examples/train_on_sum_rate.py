"""Train a small network on the sum rate, with no labels, and compare it with `solve`."""

import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import isacjax as ij
from isacjax.scenarios import Scene, line_array, planar_array

ANTENNAS, USERS, SIDE, BATCH = 4, 3, 4, 64
POWER, NOISE = ij.dbm(30), ij.dbm(-80)
SURFACE = ij.surfaces.Passive()
STEP_SHAPE = SURFACE.step_shape(SIDE**2)
SCENE = Scene(
    base_station=line_array(ANTENNAS, position=(0, 0, 10)),
    surface=planar_array(SIDE, SIDE, position=(50, 10, 5), azimuth_deg=-90),
    users=[(45, 4, 1.5), (50, 2, 1.5), (56, 5, 1.5)],
    direct_gain=ij.db(-10),
)


def draw(key):
    settings = {"min_sinr": 0, "user_noise": NOISE, "objective": ij.objectives.sum_rate()}
    return ij.Problem(SCENE.channels(key), POWER, surface=SURFACE, **settings)


def features(problem):
    """For each user and element: the path by way of it, against the user's direct path."""
    links = problem.channels
    overlaps = links.irs_users * (links.bs_users.conj() @ links.bs_irs.T)
    scaled = overlaps.ravel() / jnp.abs(overlaps).mean()
    return jnp.concatenate([scaled.real, scaled.imag])


def design_by(network, problem):
    """The network sets the surface, and the beams are regularised zero forcing for it."""
    reflection = problem.surface.from_outputs(network(features(problem)).reshape(STEP_SHAPE))
    rows = problem.effective(reflection).users * (POWER / NOISE) ** 0.5
    beams = jnp.linalg.solve(rows @ rows.conj().T + USERS * jnp.eye(USERS), rows).conj().T
    return ij.Design(beams * (POWER / USERS) ** 0.5 / jnp.linalg.norm(beams, axis=0), reflection)


def main(quick: bool = False):
    steps, trials = (3, 2) if quick else (10_000, 50)
    first, training, testing = jax.random.split(jax.random.key(0), 3)
    problems = [draw(key) for key in jax.random.split(testing, trials)]
    network = eqx.nn.MLP(len(features(problems[0])), int(np.prod(STEP_SHAPE)), 128, 2, key=first)
    optimiser = optax.adam(optax.cosine_decay_schedule(2e-3, steps))
    state = optimiser.init(eqx.filter(network, eqx.is_array))

    def loss(network, batch):
        return -jax.vmap(lambda one: ij.rate(one, design_by(network, one)).sum())(batch).mean()

    @eqx.filter_jit
    def learn(network, state, key):
        slopes = eqx.filter_grad(loss)(network, jax.vmap(draw)(jax.random.split(key, BATCH)))
        updates, state = optimiser.update(slopes, state)
        return eqx.apply_updates(network, updates), state

    untrained = network
    for key in jax.random.split(training, steps):
        network, state = learn(network, state, key)

    infer = eqx.filter_jit(design_by)
    methods = {
        "untrained network": lambda problem: infer(untrained, problem),
        "trained network": lambda problem: infer(network, problem),
        "solve": lambda problem: ij.solve(problem).design,
    }
    for name, method in methods.items():
        method(problems[0])  # Compiles.
        start = time.process_time()
        designs = jax.block_until_ready([method(problem) for problem in problems])
        milliseconds = 1e3 * (time.process_time() - start) / trials
        rate = np.mean([ij.rate(*pair).sum() for pair in zip(problems, designs, strict=True)])
        print(f"{name}: {rate:.2f} bit/s/Hz, in {milliseconds:.1f} ms of CPU time for each draw")


if __name__ == "__main__":
    main()

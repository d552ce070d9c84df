"""Train a small warm-start network, and count the SCA steps that it saves."""

import functools

import jax
import numpy as np

import isacjax as ij


def steps_to(share, best, solution):
    history = solution.history
    reached = (history.gain >= share * best) & (history.violation <= 1e-6)
    return int(reached.argmax()) + 1 if reached.any() else np.inf


def main(quick: bool = False):
    draws, steps, trials = (24, 10, 1) if quick else (1000, 1000, 15)
    draw = functools.partial(ij.paper_problem, elements=36)
    problems = jax.vmap(draw)(jax.random.split(jax.random.key(0), draws))
    training = ij.learn.train(problems, steps=steps, batch_size=16)
    print("validation loss:", training.validation_loss.round(3))
    ij.learn.save_model("warm_start.npz", training.network)

    counts = []
    for key in jax.random.split(jax.random.key(1), trials):
        problem = draw(key)
        solutions = ij.solve(problem), ij.solve(problem, init=training.network(problem))
        best = max(solution.gain for solution in solutions)
        counts.append([steps_to(0.99, best, solution) for solution in solutions])
    cold, warm = np.median(counts, axis=0)
    print(f"median steps to 99%: {cold:g} from the default start, {warm:g} from the network")


if __name__ == "__main__":
    main()

"""Train a warm-start network on draws of the paper's scenario.

The run is saved beside the model as MODEL.checkpoint.npz. After an interruption, the same command
resumes from there. To train on your own channels, use isacjax.learn.train from Python.
"""

import argparse
import functools
from pathlib import Path

import jax
import numpy as np

from isacjax.model.units import dbm
from isacjax.numerics.validation import MOST_SEED, whole_number
from isacjax.scenarios.paper import paper_problem

# Each draw's power is uniform in this range, which is that of the paper's figures.
_POWER_DBM = (35.0, 45.0)
# The most channel entries to hold, over all draws of one N: 2 GiB.
_MOST_ENTRIES = 2**27


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="MODEL.npz", help="where to write the model")
    add("--loss", choices=("imitation", "unsupervised"), default="imitation")
    add("--init", type=Path, metavar="MODEL.npz", help="a model to train further")
    add("--elements", type=int, nargs="+", default=[100], metavar="N", help="default 100")
    add("--antennas", type=int, default=4, metavar="L", help="default 4")
    add("--users", type=int, default=3, metavar="K", help="default 3")
    add("--draws", type=int, default=2000, help="problems for each N; default 2000")
    add("--steps", type=int, default=2000, help="default 2000")
    add("--batch-size", type=int, default=32, help="default 32")
    add("--learning-rate", type=float, default=3e-3, help="default 0.003")
    add("--validation", type=float, default=0.05, help="share of draws held out; default 0.05")
    add("--seed", type=int, default=0, help="default 0")
    add("--overwrite", action="store_true", help="replace an existing model file")


def run(arguments: argparse.Namespace) -> int:
    from isacjax import learn
    from isacjax.io.atomic import check_writable

    out: Path = arguments.out
    check_writable(out)
    if out.exists() and not arguments.overwrite:
        raise ValueError(f"--out {out} exists: choose another name, or pass --overwrite")
    init = None if arguments.init is None else learn.load_model(arguments.init)
    draws = whole_number("--draws", arguments.draws, 2)
    entries = draws * max(arguments.elements) * (arguments.antennas + arguments.users + 1)
    if entries > _MOST_ENTRIES:
        raise ValueError(
            f"--draws × elements × (antennas + users + 1) is {entries:,}, "
            f"past the size limit of {_MOST_ENTRIES:,}"
        )
    seed = whole_number("--seed", arguments.seed, 0, MOST_SEED)
    data_key, training_key = jax.random.split(jax.random.key(seed))
    rng, groups = np.random.default_rng(seed), []
    for elements in arguments.elements:
        whole_number("--elements", elements)
        draw = functools.partial(
            paper_problem, elements=elements, antennas=arguments.antennas, users=arguments.users
        )
        keys = jax.random.split(jax.random.fold_in(data_key, elements), draws)
        groups.append(jax.vmap(draw)(keys, power=dbm(rng.uniform(*_POWER_DBM, draws))))

    checkpoint = out.with_name(f"{out.stem}.checkpoint.npz")
    if checkpoint.exists():
        print(f"resuming from {checkpoint}", flush=True)
    training = learn.train(
        groups,
        loss=arguments.loss,
        steps=arguments.steps,
        batch_size=arguments.batch_size,
        learning_rate=arguments.learning_rate,
        validation=arguments.validation,
        init=init,
        key=training_key,
        checkpoint=checkpoint,
    )
    learn.save_model(out, training.network)
    checkpoint.unlink()
    print(f"{'step':>8}{'training loss':>16}{'validation loss':>18}")
    for step, trained, held_out in zip(*training[1:], strict=True):
        print(f"{step:8}{trained:16.4f}{held_out:18.4f}")
    print(f"wrote {out}")
    return 0

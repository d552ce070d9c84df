"""From a config to the list of its solves, with every mistake found before the first one."""

import dataclasses
import hashlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from isacjax.experiments import values
from isacjax.experiments.config import MOST_SOLVES, Config
from isacjax.experiments.task import Task, problem_of
from isacjax.io.link_search import ArgumentsNeededError
from isacjax.io.link_spelling import parse_link
from isacjax.io.problems import load_problem
from isacjax.model.channels import LINK_AXES
from isacjax.model.features import used_extensions
from isacjax.model.problem import Problem


class Plan:
    """The solves of one sweep. Files are found from `folder`.

    Attributes:
        config: The config, with its number of draws filled in.
        fingerprint: A hash of what was read from files, or None for the paper's scenario.
    """

    def __init__(self, config: Config, folder: Path = Path(), *, histories: bool = False) -> None:
        self._histories = histories
        self._batch: Problem | None = None
        self.fingerprint: str | None = None
        if config.channels:
            self._batch = _load_batch(config, folder)
            self.fingerprint = _fingerprint(self._batch)
            config = dataclasses.replace(config, draws=len(self._batch.power))
        self.config, self.draws = config, config.draws or 0
        size = self.draws * len(config.solvers) * math.prod(map(len, config.swept.values()))
        if size > MOST_SOLVES:
            raise ValueError(f"the sweep has {size:,} solves, past the limit of {MOST_SOLVES:,}")
        self._check_points()

    def tasks(self) -> Iterator[Task]:
        """Every solve, in the order of the table."""
        config = self.config
        stored = [self._stored(draw) for draw in range(self.draws)]
        for point in config.points():
            # Sorted, so that reordering the config's keys renames no piece.
            place = "".join(f"{config.swept[key].index(point[key])}-" for key in sorted(point))
            for index, method in enumerate(config.solvers):
                for draw in range(self.draws):
                    yield Task(
                        name=f"{place}solver{index}-draw{draw}",
                        method=method,
                        values=config.fixed | point,
                        seed=config.seed,
                        draw=draw,
                        stored=stored[draw],
                        keep_history=self._histories,
                    )

    def _stored(self, draw: int) -> Problem | None:
        return jax.tree.map(lambda leaf: leaf[draw], self._batch)

    def _check_points(self) -> None:
        solvers = {method.label: method.solver() for method in self.config.solvers}
        for point in self.config.points():
            try:
                extensions = _used_extensions(self.config.fixed | point, self._stored(0))
            except (ValueError, OverflowError) as error:
                place = ", ".join(f"{key} = {value}" for key, value in point.items())
                raise ValueError(f"at {place}: {error}" if point else str(error)) from None
            for label, solver in solvers.items():
                if unsupported := sorted(set(extensions) - solver.extensions):
                    raise ValueError(
                        f"the solver {label!r} cannot honour {' and '.join(unsupported)}: "
                        'use "interior-point"'
                    )


def _used_extensions(given: dict[str, Any], stored: Problem | None) -> list[str]:
    """Build the problem without running anything, which checks its values."""
    with jax.enable_x64(True):
        return used_extensions(jax.eval_shape(lambda: problem_of(given, stored, jax.random.key(0))))


def _load_batch(config: Config, folder: Path) -> Problem:
    """The draws to solve, as NumPy arrays with a leading axis."""
    options = dict(config.channels)
    for name in options.keys() & LINK_AXES:
        link = parse_link(name, options[name])
        if link.file:
            options[name] = str(link._replace(file=str(folder / Path(link.file).expanduser())))
    file = options.pop("file", None)
    limits = values.as_arguments(config.fixed | next(config.points()))
    try:
        with jax.enable_x64(True):
            path = None if file is None else folder / Path(file).expanduser()
            batch = jax.device_get(load_problem(path, **options, **limits))
    except ArgumentsNeededError as error:
        raise ValueError(error.worded(_spelt)) from None
    if batch.power.ndim == 0:
        batch = jax.tree.map(lambda leaf: leaf[None], batch)
    if (config.draws or 0) > len(batch.power):
        raise ValueError(
            f"draws is {config.draws}, but the channels hold {len(batch.power)}: "
            "leave draws out to take them all"
        )
    return jax.tree.map(lambda leaf: leaf[: config.draws], batch)


def _spelt(name: str, value: str | None) -> str:
    if value is not None:
        return f"{name} = '{value}'"
    key = next((key for key in values.DECIBELS if values.argument_name(key) == name), name)
    return f"[fixed] {key} = ..."


def _fingerprint(batch: Problem) -> str:
    digest = hashlib.sha256(repr(batch.phase_bits).encode())
    for leaf in jax.tree.leaves(batch):
        digest.update(repr(leaf.shape).encode())
        digest.update(np.ascontiguousarray(leaf).tobytes())
    return digest.hexdigest()

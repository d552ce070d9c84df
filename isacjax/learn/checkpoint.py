"""The state of a training run, and the file from which it resumes."""

import dataclasses
import hashlib
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from isacjax.io.formats.npz import write_npz
from isacjax.io.formats.variables import FilePath
from isacjax.learn.losses import Label
from isacjax.learn.network import WarmStart
from isacjax.learn.storage import flatten, read_versioned, unflatten

CHECKPOINT_FORMAT, CHECKPOINT_VERSION = "isacjax training checkpoint", 1
_SECONDS_BETWEEN_SAVES = 20


@dataclasses.dataclass(frozen=True)
class Weights:
    """The network, and Adam's running means of its gradient and of the gradient's square."""

    network: WarmStart
    mean: WarmStart
    variance: WarmStart


jax.tree_util.register_dataclass(Weights)


@dataclasses.dataclass(frozen=True)
class State:
    """Everything that a run has computed. Each row of `log` is a step and its two losses."""

    weights: Weights
    best: WarmStart
    step: int = 0
    labels: tuple[Label, ...] = ()
    log: tuple[tuple[float, float, float], ...] = ()


class Checkpoint:
    """Holds the latest whole state, and writes it now and then if there is a path."""

    def __init__(self, path: FilePath | None, settings: dict[str, Any], fresh: State) -> None:
        self.path, self.state, self.saved_at = path, fresh, time.monotonic()
        self.settings = {name: str(value) for name, value in settings.items()}
        if path is not None and Path(path).exists():
            self.state = self._read(path)
        self.save()

    def update(self, **changes: Any) -> None:
        self.state = dataclasses.replace(self.state, **changes)
        if time.monotonic() > self.saved_at + _SECONDS_BETWEEN_SAVES:
            self.save()

    def save(self) -> None:
        if self.path is None:
            return
        state = self.state
        arrays: dict[str, Any] = {
            "format": CHECKPOINT_FORMAT,
            "version": CHECKPOINT_VERSION,
            "step": state.step,
            "log": np.reshape(state.log, (-1, 3)),
            "label_chunks": len(state.labels),
        }
        parts = {"settings": self.settings, "weights": state.weights, "best": state.best}
        for prefix, tree in (parts | {"labels": state.labels}).items():
            arrays |= flatten(prefix, tree)
        write_npz(self.path, arrays)
        self.saved_at = time.monotonic()

    def _read(self, path: FilePath) -> State:
        arrays = read_versioned(path, CHECKPOINT_FORMAT, CHECKPOINT_VERSION)
        try:
            for name, value in self.settings.items():
                if (stored := str(arrays[f"settings.{name}"])) != value:
                    raise ValueError(
                        f"{path} is the checkpoint of another run: its {name} is {stored}, not "
                        f"{value}. Use the same settings to resume, or another checkpoint file"
                    )
            labels = tuple(
                Label(*(arrays[f"labels.{chunk}.{field}"] for field in Label._fields))  # type: ignore[arg-type]
                for chunk in range(int(arrays["label_chunks"]))
            )
            return State(
                weights=unflatten(path, arrays, "weights", self.state.weights),
                best=unflatten(path, arrays, "best", self.state.best),
                step=int(arrays["step"]),
                labels=labels,
                log=tuple(map(tuple, arrays["log"].tolist())),
            )
        except KeyError as error:
            raise ValueError(f"{path} is damaged: it has no entry {error}") from None


def fingerprint(tree: Any) -> str:
    """A short digest of a pytree's arrays."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        digest.update(str(leaf.shape).encode() + np.asarray(leaf).tobytes())
    return digest.hexdigest()[:16]

"""The four links between base station, surface, users and targets."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex

from isacjax.numerics.validation import numeric, require, to_jax

LINK_AXES = {"bs_irs": "NL", "bs_users": "KL", "irs_users": "KN", "irs_targets": "TN"}
AXIS_NAMES = {"N": "elements", "L": "antennas", "K": "users", "T": "targets"}
SIZE_LIMITS = {"N": 2**20, "L": 256, "K": 256, "T": 4096}
# Solvers hold the cascaded channel, of (K + T)·L·N complex entries: 2 GiB at this limit.
MAX_CASCADE_ENTRIES = 2**27

Shapes = Mapping[str, tuple[int, ...]]


class EffectiveChannels(eqx.Module):
    """The channels that the base station sees through a given reflection.

    Attributes:
        users: The rows h_k, shape (K, L).
        targets: The rows g_t, shape (T, L).
    """

    users: Complex[Array, "K L"]
    targets: Complex[Array, "T L"]


class Channels(eqx.Module):
    """Amplitude gains of the links, for L antennas, N elements, K users and T targets.

    Channels are rows, and nothing is conjugated:

        h_k = bs_users[k] + irs_users[k] · diag(θ) · bs_irs
        g_t = irs_targets[t] · diag(θ) · bs_irs

    Args:
        bs_irs: Base station to surface, shape (N, L).
        bs_users: Base station to users, shape (K, L). All zeros if the path is blocked.
        irs_users: Surface to users, shape (K, N).
        irs_targets: Surface to targets, shape (T, N), or (N,) for one. Leave it out of a
            communication-only problem.

    Raises:
        ValueError: If shapes disagree, an entry is not finite or a size is past its limit.
    """

    bs_irs: Complex[Array, "N L"]
    bs_users: Complex[Array, "K L"]
    irs_users: Complex[Array, "K N"]
    irs_targets: Complex[Array, "T N"]

    def __init__(self, bs_irs: Any, bs_users: Any, irs_users: Any, irs_targets: Any = None) -> None:
        given = {"bs_irs": bs_irs, "bs_users": bs_users, "irs_users": irs_users}
        if irs_targets is not None:
            targets = numeric("irs_targets", irs_targets)
            given["irs_targets"] = targets[None] if targets.ndim == 1 else targets
        links = {name: numeric(name, value) for name, value in given.items()}
        check_link_shapes({name: link.shape for name, link in links.items()})
        links.setdefault("irs_targets", np.zeros((0, len(links["bs_irs"]))))
        for name, link in links.items():
            require(name, link, np.isfinite, "finite (no NaN or infinity)")
            setattr(self, name, to_jax(name, link, complex))

    @property
    def elements(self) -> int:
        """N, the number of surface elements."""
        return self.bs_irs.shape[-2]

    @property
    def antennas(self) -> int:
        """L, the number of base station antennas."""
        return self.bs_irs.shape[-1]

    @property
    def users(self) -> int:
        """K, the number of users."""
        return self.bs_users.shape[-2]

    @property
    def targets(self) -> int:
        """T, the number of targets."""
        return self.irs_targets.shape[-2]

    def effective(self, reflection: Complex[Array, " N"]) -> EffectiveChannels:
        """The users' and targets' channels through the surface set to `reflection`."""
        return EffectiveChannels(
            users=self.bs_users + (self.irs_users * reflection) @ self.bs_irs,
            targets=(self.irs_targets * reflection) @ self.bs_irs,
        )


def check_link_shapes(shapes: Shapes) -> None:
    """Raise unless the shapes are those of one set of channels, within the size limits."""
    for name, shape in shapes.items():
        if len(shape) != 2 or 0 in shape[name == "irs_targets" :]:
            hint = "; for a batch of draws, use jax.vmap" if len(shape) > 2 else ""
            raise ValueError(f"{name} must be a matrix of shape {_axes(name)}, got {shape}{hint}")
    sizes = _agreed_sizes(shapes)
    if sizes is None:
        raise ValueError(_explain_disagreement(shapes))
    check_sizes(sizes)


def check_sizes(sizes: Mapping[str, int]) -> None:
    """Raise if N, L, K or T, or their product, is past its limit."""
    for axis, size in sizes.items():
        if size > SIZE_LIMITS[axis]:
            links = ", ".join(name for name, axes in LINK_AXES.items() if axis in axes)
            raise ValueError(
                f"{AXIS_NAMES[axis]} ({axis} of {links}) is {size:,}, "
                f"past the size limit of {SIZE_LIMITS[axis]:,}"
            )
    entries = (sizes["K"] + sizes.get("T", 0)) * sizes["L"] * sizes["N"]
    if entries > MAX_CASCADE_ENTRIES:
        raise ValueError(
            f"(users + targets) × antennas × elements is {entries:,}, "
            f"past the size limit of {MAX_CASCADE_ENTRIES:,}"
        )


def _axes(name: str) -> str:
    return "({}, {})".format(*LINK_AXES[name])


def _agreed_sizes(shapes: Shapes) -> dict[str, int] | None:
    sizes: dict[str, int] = {}
    for name, shape in shapes.items():
        for axis, size in zip(LINK_AXES[name], shape, strict=True):
            if sizes.setdefault(axis, size) != size:
                return None
    return sizes


def _explain_disagreement(shapes: Shapes) -> str:
    for name, shape in shapes.items():
        if _agreed_sizes({**shapes, name: shape[::-1]}):
            return (
                f"{name} has shape {shape}, expected {_axes(name)} = {shape[::-1]}: "
                "it looks transposed"
            )
    listing = ", ".join(f"{name} {shape} as {_axes(name)}" for name, shape in shapes.items())
    if _agreed_sizes({name: shape[::-1] for name, shape in shapes.items()}):
        return f"the channels' shapes disagree, and all look transposed: got {listing}"
    return (
        f"the channels' shapes disagree: got {listing}; expected the same N elements, "
        "L antennas and K users throughout"
    )

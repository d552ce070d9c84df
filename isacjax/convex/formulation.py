"""How a family of surrogates states its subproblem in JAX, and the coefficients that follow."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

Unknowns = dict[str, Array]

_COLUMNS_AT_ONCE = 256


class Sizes(NamedTuple):
    """L, K, T, the number M of beams in all, and E."""

    antennas: int
    users: int
    targets: int
    beams: int
    eavesdroppers: int = 0

    @property
    def receivers(self) -> int:
        return self.users + self.targets + self.eavesdroppers

    @property
    def target_rows(self) -> np.ndarray:
        return self.users + np.arange(self.targets)

    @property
    def listener_rows(self) -> np.ndarray:
        """The rows at which leakage is measured."""
        return np.arange(self.receivers - (self.eavesdroppers or self.targets), self.receivers)


class Expansion(NamedTuple):
    """The point that the surrogates touch, and the limits, at power 1.

    The R rows are the effective channels of the users, the targets and the eavesdroppers.

    Attributes:
        row_sizes: The norm that is typical of each row. It sets the units of the bounds.
        balance: For each row, the s of the balanced bounds in those units.
        gain_weight: The objective's weight on the gain.
        slack_weight: Its weight on the slacks; at 0 the constraints have none.
    """

    rows: Complex[ArrayLike, "R L"]
    beams: Complex[ArrayLike, "L M"]
    noise: Float[ArrayLike, " R"]
    min_sinr: Float[ArrayLike, " K"]
    max_leakage: Float[ArrayLike, " K"]
    row_sizes: Float[ArrayLike, " R"]
    balance: Float[ArrayLike, " R"]
    gain_weight: Float[ArrayLike, ""]
    slack_weight: Float[ArrayLike, ""]


class Cones(NamedTuple):
    """Affine functions of the unknowns.

    `objective` is maximised. Each entry of `nonnegative` is at least 0, and each row (t, u) of
    `second_order` has ‖u‖ ≤ t.
    """

    objective: Any
    nonnegative: dict[str, Any]
    second_order: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Formulation(abc.ABC):
    """The part of a subproblem that does not depend on N.

    Its unknowns are the moves of the rows and the beams from the expansion point, with real and
    imaginary parts on the last axis, the least gain, the slacks, and any that the family adds.
    """

    sizes: Sizes

    @abc.abstractmethod
    def own_unknowns(self) -> dict[str, tuple[int, ...]]:
        """The shapes of the family's own unknowns."""

    @abc.abstractmethod
    def own_cones(self, at: Any, unknowns: Unknowns) -> tuple[dict[str, Array], dict[str, Array]]:
        """The family's `nonnegative` and `second_order`, at an `Expansion` of JAX arrays."""

    def shapes(self) -> dict[str, tuple[int, ...]]:
        sizes = self.sizes
        return {
            "rows": (sizes.receivers, sizes.antennas, 2),
            "beams": (sizes.antennas, sizes.beams, 2),
            "gain": (),
            "sinr_slack": (sizes.users,),
            "leakage_slack": (len(sizes.listener_rows), sizes.users),
            **self.own_unknowns(),
        }

    @property
    def width(self) -> int:
        """The number of unknowns."""
        return sum(map(math.prod, self.shapes().values()))

    def unpack(self, vector: Any) -> Unknowns:
        """Name the parts of a NumPy or JAX vector of all unknowns."""
        parts, begin = {}, 0
        for name, shape in self.shapes().items():
            parts[name] = vector[begin : begin + math.prod(shape)].reshape(shape)
            begin += math.prod(shape)
        return parts

    def cones(self, at: Expansion, vector: Float[Array, " V"]) -> Cones:
        unknowns = self.unpack(vector)
        slacks = {name: unknowns[name] for name in ("sinr_slack", "leakage_slack")}
        has_slack = jnp.greater(at.slack_weight, 0)
        allowed = {name: slack * has_slack for name, slack in slacks.items()}
        nonnegative, second_order = self.own_cones(at, unknowns | allowed)
        beams = (as_real(at.beams) + unknowns["beams"]).ravel()
        # A slack that is switched off keeps a price, which holds it at 0.
        price = jnp.where(has_slack, at.slack_weight, 1)
        return Cones(
            at.gain_weight * unknowns["gain"] - price * sum(part.sum() for part in slacks.values()),
            nonnegative | slacks,
            second_order | {"power": cone(jnp.ones(()), beams)},
        )


def coefficients(formulation: Formulation, at: Expansion) -> tuple[Float[Array, "C V+1"], Cones]:
    """[A b], where A·unknowns + b lists the leaves of the cones, and the cones at 0.

    Autodiff reads A off the cones, so it cannot disagree with the surrogates' slopes.
    """

    def flat(vector: Float[Array, " V"]) -> tuple[Array, Cones]:
        cones = formulation.cones(at, vector)
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(cones)]), cones

    width = formulation.width
    offset, slope, cones = jax.linearize(flat, jnp.zeros(width), has_aux=True)
    if width <= _COLUMNS_AT_ONCE:
        columns = jax.vmap(slope)(jnp.eye(width))
    else:
        # All columns at once would have intermediates many times the size of the table.
        blocks = jnp.arange(-(-width // _COLUMNS_AT_ONCE) * _COLUMNS_AT_ONCE)
        columns = jax.lax.map(
            lambda block: jax.vmap(slope)(jax.nn.one_hot(block, width, dtype=offset.dtype)),
            blocks.reshape(-1, _COLUMNS_AT_ONCE),
        ).reshape(-1, len(offset))[:width]
    return jnp.column_stack([columns.T, offset]), cones


def generic_expansion(sizes: Sizes, seed: int = 0) -> Expansion:
    """Random data, at which no coefficient vanishes by chance."""
    antennas, users, _, beams, _ = sizes
    rng, rows = np.random.default_rng(seed), sizes.receivers
    return Expansion(
        as_complex(rng.normal(size=(rows, antennas, 2))),
        as_complex(rng.normal(size=(antennas, beams, 2))),
        *(rng.uniform(0.5, 2, shape) for shape in (rows, users, users, rows, rows, (), ())),
    )


def tangent(function: Callable[[Any], Array], point: Any, move: Any) -> Array:
    """The function's first-order expansion around `point`, at `point + move`."""
    value, slope = jax.jvp(function, (point,), (move,))
    return value + slope


def cone(head: Float[Array, "*batch"], tail: Float[Array, "*batch D"]) -> Array:
    """‖tail‖ ≤ head."""
    return jnp.concatenate([head[..., None], tail], -1)


def square_cone(
    bound: Float[Array, "*batch"], vector: Float[Array, "*batch D"], size: Any = 1.0
) -> Array:
    """‖vector‖² ≤ bound. It is best conditioned where `size` is near ‖vector‖."""
    return cone((bound / size + size) / 2, cone((bound / size - size) / 2, vector))


def as_real(z: Any) -> Float[Array, "... 2"]:
    return jnp.stack([z.real, z.imag], -1)


def as_complex(parts: Any) -> Any:
    return parts[..., 0] + 1j * parts[..., 1]


def other_beams(sizes: Sizes) -> np.ndarray:
    """For each user, the indices of all beams but its own. Shape (K, M − 1)."""
    return np.array([np.delete(np.arange(sizes.beams), k) for k in range(sizes.users)])

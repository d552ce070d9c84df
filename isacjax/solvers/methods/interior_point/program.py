"""What the iteration needs to know of a problem, in real coordinates."""

import abc
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float


def to_real(z: Complex[Array, "A B"]) -> Float[Array, " 2*A*B"]:
    """All real parts, then all imaginary parts."""
    return jnp.stack([z.real, z.imag]).ravel()


def to_complex(parts: Float[Array, " 2*A*B"], rows: int) -> Complex[Array, "A B"]:
    return jax.lax.complex(*parts.reshape(2, rows, -1))


def ridge_solve(
    rows: Complex[Array, "R L"], wanted: Complex[Array, "R M"], ridge: float | Float[Array, ""]
) -> Complex[Array, "L M"]:
    """The X that minimises ‖rows·X − wanted‖² + ridge·‖X‖²."""
    adjoint = rows.conj().T
    gram = adjoint @ rows + ridge * np.eye(len(adjoint))
    factor = jax.lax.linalg.cholesky(gram, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), adjoint @ wanted)


class Curvature(NamedTuple):
    """The blocks of a Hessian in (c, x).

    If no function couples two receivers, `cc` holds only each receiver's own block.
    """

    cc: Float[Array, "C C"] | Float[Array, "2 L 2 R L"]
    cx: Float[Array, "C X"]
    xx: Float[Array, "X X"]

    def times_cc(self, vectors: Float[Array, "W C"]) -> Float[Array, "W C"]:
        if self.cc.ndim == 2:
            return vectors @ self.cc
        receivers, antennas = self.cc.shape[-2:]
        parts = vectors.reshape(len(vectors), 2, receivers, antennas)
        terms = (
            parts[:, a, None, :, k, None] * self.cc[a, k] for a in range(2) for k in range(antennas)
        )
        return functools.reduce(jnp.add, terms).reshape(vectors.shape)

    def plus(self, other: "Curvature") -> "Curvature":
        if self.cc.shape == other.cc.shape:
            return jax.tree.map(jnp.add, self, other)
        identity = jnp.eye(len(self.cx))
        dense = [
            part.cc if part.cc.ndim == 2 else part.times_cc(identity) for part in (self, other)
        ]
        return Curvature(dense[0] + dense[1], self.cx + other.cx, self.xx + other.xx)


class Block(eqx.Module):
    """Smooth functions q(c, x) of the effective channels and the beams, both in real form."""

    @property
    @abc.abstractmethod
    def count(self) -> int:
        """How many functions there are."""

    @abc.abstractmethod
    def values(self, c: Float[Array, " C"], x: Float[Array, " X"]) -> Float[Array, " Q"]: ...

    @abc.abstractmethod
    def sizes(self, c: Float[Array, " C"], x: Float[Array, " X"]) -> Float[Array, " Q"]:
        """What to divide each value by to get a relative margin."""

    def derivatives(
        self, c: Float[Array, " C"], x: Float[Array, " X"], weights: Float[Array, " Q"]
    ) -> tuple[Float[Array, "Q C+X"], Curvature]:
        """The Jacobian of the values, and the Hessian of their weighted sum."""

        def values(u: Float[Array, " C+X"]) -> Float[Array, " Q"]:
            return self.values(u[: len(c)], u[len(c) :])

        u = jnp.concatenate([c, x])
        hessian, n = jax.hessian(lambda u: weights @ values(u))(u), len(c)
        return jax.jacrev(values)(u), Curvature(hessian[:n, :n], hessian[:n, n:], hessian[n:, n:])


class Program(eqx.Module):
    """Maximise t, with the last `goals` values of the blocks at least t and the rest at least 0."""

    blocks: tuple[Block, ...]
    goals: int = eqx.field(static=True)
    users: int = eqx.field(static=True)
    targets: int = eqx.field(static=True)
    antennas: int = eqx.field(static=True)
    # Nothing is known of a user's function, so steps on it are taken with more care.
    own_objective: bool = eqx.field(static=True)
    own_functions: bool = eqx.field(static=True)

    def values(self, c: Float[Array, " C"], x: Float[Array, " X"]) -> Float[Array, " Q"]:
        return jnp.concatenate([block.values(c, x) for block in self.blocks])

    def sizes(self, c: Float[Array, " C"], x: Float[Array, " X"]) -> Float[Array, " Q"]:
        return jnp.concatenate([block.sizes(c, x) for block in self.blocks])

    def goal_mask(self, count: int) -> Float[np.ndarray, " Q"]:
        return (np.arange(count) >= count - self.goals).astype(float)

    def rows(self, c: Float[Array, " C"]) -> Complex[Array, "R L"]:
        return to_complex(c, len(c) // (2 * self.antennas))

    def beams(self, x: Float[Array, " X"]) -> Complex[Array, "L M"]:
        return to_complex(x, self.antennas)

    def bend(
        self, c: Float[Array, " C"], c_step: Float[Array, " C"], x_step: Float[Array, " X"]
    ) -> Float[Array, " X"]:
        """The further change of the beams that cancels Δc·ΔX, on arriving at the channels c.

        At high SINR the good designs lie in a narrow curved valley, where the interference
        h·x is nearly zero. A straight step leaves it, and a step bent by this stays in it.
        """
        rows = self.rows(c)
        count = len(rows) if self.own_objective and len(rows) <= self.antennas else self.users
        stray = self.rows(c_step)[:count] @ self.beams(x_step)
        return -to_real(ridge_solve(rows[:count], stray, 1e-5 if self.own_objective else 1e-3))

    def assess(
        self, c: Float[Array, " C"], x: Float[Array, " X"]
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The objective and the largest relative violation, which is `inf` if not finite."""
        values = self.values(c, x)
        excess = jnp.max((-values / self.sizes(c, x))[: -self.goals], initial=0)
        objective = values[-self.goals :].min()
        return objective, jnp.where(jnp.isfinite(excess + objective), excess, jnp.inf)

    def derivatives(
        self, c: Float[Array, " C"], x: Float[Array, " X"], weights: Float[Array, " Q"]
    ) -> tuple[Float[Array, "Q C+X"], Curvature]:
        jacobians, hessians, first = [], [], 0
        for block in self.blocks:
            last = first + block.count
            jacobian, hessian = block.derivatives(c, x, weights[first:last])
            jacobians.append(jacobian)
            hessians.append(hessian)
            first = last
        return jnp.concatenate(jacobians), functools.reduce(Curvature.plus, hessians)

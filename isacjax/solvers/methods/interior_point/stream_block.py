"""Power, SINR, leakage and gain: weighted sums of |c_r x_m|², with derivatives in closed form."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from isacjax.solvers.methods.interior_point.program import Block, Curvature
from isacjax.solvers.methods.scaling import Scaled


class StreamBlock(Block):
    """q_j = offset_j + Σ_m weights[j, m]·|c_r x_m|² at receiver r = rows[j], less ‖X‖² in row 0.

    The rows are the power, K SINRs, K leakages at each listener and, as the goal, T gains.
    """

    weights: Float[Array, "Q M"]
    offsets: Float[Array, " Q"]
    rows: tuple[int, ...] = eqx.field(static=True)
    antennas: int = eqx.field(static=True)

    @classmethod
    def of(cls, scaled: Scaled, beams: int, with_gains: bool) -> "StreamBlock":
        users, listeners, receivers = scaled.users, scaled.listeners, len(scaled.noise)
        own = np.eye(users, beams)
        # A dropped limit becomes 1 ≥ 0, which keeps the shapes free of the data.
        served, guarded = scaled.min_sinr > 0, jnp.isfinite(scaled.max_leakage)
        floor = jnp.where(served, scaled.min_sinr, 1)[:, None]
        ceiling = jnp.where(guarded, scaled.max_leakage, 1)[:, None]
        gains = scaled.targets if with_gains else 0
        weights = [
            jnp.zeros((1, beams)),
            served[:, None] * (own / floor - (1 - own)),
            jnp.tile(guarded[:, None] * ((1 - own) - own / ceiling), (listeners, 1)),
            jnp.ones((gains, beams)),
        ]
        offsets = [
            jnp.ones(1),
            jnp.where(served, -scaled.noise[:users], 1),
            jnp.where(guarded, scaled.noise[receivers - listeners :, None], 1).ravel(),
            jnp.zeros(gains),
        ]
        overhearing = np.repeat(np.arange(receivers - listeners, receivers), users)
        rows = [0, *range(users), *overhearing, *range(users, users + gains)]
        return cls(
            jnp.concatenate(weights),
            jnp.concatenate(offsets),
            tuple(map(int, rows)),
            scaled.antennas,
        )

    @property
    def count(self) -> int:
        return len(self.rows)

    def values(self, c: Float[Array, " C"], x: Float[Array, " X"]) -> Float[Array, " Q"]:
        heard = (self.weights * self._heard(c, x)).sum(1)
        return self.offsets + heard - self._is_power * (x**2).sum()

    def sizes(self, c: Float[Array, " C"], x: Float[Array, " X"]) -> Float[Array, " Q"]:
        # Noise plus interference: the offset, and the terms that share its sign.
        alike = jnp.where(self.weights * self.offsets[:, None] > 0, self.weights, 0)
        return jnp.abs(self.offsets + (alike * self._heard(c, x)).sum(1))

    def derivatives(
        self, c: Float[Array, " C"], x: Float[Array, " X"], weights: Float[Array, " Q"]
    ) -> tuple[Float[Array, "Q C+X"], Curvature]:
        by_c, by_x, z = self._amplitudes(c, x)
        receivers, beams = z.shape[1:]
        at_row = np.eye(receivers)[list(self.rows)]
        same_beam = np.eye(beams)[None, None, :, None, None, :]

        # Axes: j constraint, p part of z, a and b parts of c and x, r row, l antenna, m beam.
        pull = 2 * self.weights[:, None] * jnp.moveaxis(z[:, list(self.rows)], 0, 1)  # j p m
        slope_c = (pull[:, :, None, None] * by_c).sum((1, 4))  # j a l
        at_rows = jnp.moveaxis(by_x[:, :, list(self.rows)], 2, 0)  # j p b l
        slope_x = (pull[:, :, None, None] * at_rows[..., None]).sum(1)  # j b l m
        jacobian = jnp.concatenate(
            [
                (slope_c[:, :, None] * at_row[:, None, :, None]).reshape(len(at_row), -1),
                slope_x.reshape(len(at_row), -1) - 2 * self._is_power[:, None] * x,
            ],
            axis=1,
        )

        w = 2 * (at_row[:, :, None] * (weights[:, None] * self.weights)[:, None]).sum(0)  # r m
        cc = _contract("palm,pbkm,rm->albrk", by_c, by_c, w)
        xx = _contract("parl,pbrk,rm->almbk", by_x, by_x, w)[..., None] * same_beam
        cx = _contract("palm,pbrk,rm->arlbkm", by_c, by_x, w) + _contract(
            "prm,pab,lk->arlbkm", w * z, _PRODUCT, np.eye(self.antennas)
        )
        cx, xx = cx.reshape(len(c), -1), xx.reshape(len(x), -1)
        return jacobian, Curvature(cc, cx, xx - 2 * weights[0] * np.eye(len(x)))

    @property
    def _is_power(self) -> Float[np.ndarray, " Q"]:
        return np.eye(1, len(self.rows))[0]

    def _amplitudes(
        self, c: Float[Array, " C"], x: Float[Array, " X"]
    ) -> tuple[Float[Array, "2 2 L M"], Float[Array, "2 2 R L"], Float[Array, "2 R M"]]:
        """∂z/∂c and ∂z/∂x, and z = c·x itself, all by real and imaginary part."""
        rows, beams = c.reshape(2, -1, self.antennas), x.reshape(2, self.antennas, -1)
        by_c = _contract("pab,blm->palm", _PRODUCT, beams)
        by_x = _contract("pab,arl->pbrl", _PRODUCT, rows)
        return by_c, by_x, _contract("palm,arl->prm", by_c, rows)

    def _heard(self, c: Float[Array, " C"], x: Float[Array, " X"]) -> Float[Array, "Q M"]:
        return (self._amplitudes(c, x)[2] ** 2).sum(0)[np.array(self.rows)]


class AntennaBlock(Block):
    """Each antenna's limit less its power, over the limit's root, which gives slopes of order 1."""

    limits: Float[Array, " L"]

    @classmethod
    def of(cls, scaled: Scaled, antenna_power: Float[Array, " L"]) -> "AntennaBlock":
        # A limit above the whole power never binds, and an infinite one would have no slope.
        return cls(jnp.minimum(antenna_power, 2 * scaled.power) / scaled.power)

    @property
    def count(self) -> int:
        return len(self.limits)

    def values(self, c: Float[Array, " C"], x: Float[Array, " X"]) -> Float[Array, " L"]:
        return self.sizes(c, x) * (
            1 - (x.reshape(2, self.count, -1) ** 2).sum((0, 2)) / self.limits
        )

    def sizes(self, c: Float[Array, " C"], x: Float[Array, " X"]) -> Float[Array, " L"]:
        return jnp.sqrt(jax.lax.stop_gradient(self.limits))

    def derivatives(
        self, c: Float[Array, " C"], x: Float[Array, " X"], weights: Float[Array, " L"]
    ) -> tuple[Float[Array, "L C+X"], Curvature]:
        antennas = self.count
        own = np.tile(np.repeat(np.eye(antennas), len(x) // (2 * antennas), 1), 2)
        bends = -2 * own * (self.sizes(c, x) / self.limits)[:, None]
        cc = jnp.zeros((2, antennas, 2, len(c) // (2 * antennas), antennas))
        curvature = Curvature(cc, jnp.zeros((len(c), len(x))), jnp.diag(weights @ bends))
        return jnp.pad(bends * x, ((0, 0), (len(c), 0))), curvature


# Complex multiplication: part p of u·v is Σ_ab _PRODUCT[p, a, b]·u_a·v_b.
_PRODUCT = np.array([[[1.0, 0.0], [0.0, -1.0]], [[0.0, 1.0], [1.0, 0.0]]])


def _contract(subscripts: str, *operands: Array | np.ndarray) -> Array:
    """`einsum` as products and sums, which XLA fuses; its matrix products cost more to call."""
    inputs, output = subscripts.split("->")
    summed = sorted(set(inputs) - {","} - set(output))
    axes = output + "".join(summed)
    product = jnp.ones(())
    for letters, operand in zip(inputs.split(","), operands, strict=True):
        order = sorted(range(len(letters)), key=lambda i: axes.index(letters[i]))
        shape = [operand.shape[letters.index(a)] if a in letters else 1 for a in axes]
        product = product * operand.transpose(order).reshape(shape)
    if product.shape[len(output) :] == (2,):
        return product[..., 0] + product[..., 1]
    return product.sum(tuple(range(len(output), len(axes))))

"""The place where a surface was."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from isacjax.model.surface import Reflection, Surface
from isacjax.numerics.validation import whole_number


class Absent(Surface):
    """Φ = 0: the surface of a problem that `NoSurface` solved.

    Args:
        reflection_shape: That of the surface that was taken away, which a radar's response may
            count on. By default (N,).
    """

    reflection_shape: tuple[int, ...] = eqx.field(static=True)

    amplifies: ClassVar[bool] = False

    def __init__(self, reflection_shape: Sequence[int] = ()) -> None:
        sizes = np.ravel(reflection_shape).astype(int)
        self.reflection_shape = tuple(whole_number("reflection_shape", n, 0) for n in sizes)

    def shape(self, elements: int) -> tuple[int, ...]:
        return self.reflection_shape or (elements,)

    def nearest(self, reflection: Reflection) -> Reflection:
        return jnp.zeros_like(reflection)

    def act(
        self, reflection: Reflection, via: Complex[Array, "*F R A N"], receivers: str
    ) -> Complex[Array, "*F R A N"]:
        return jnp.zeros_like(via)

    def from_phases(
        self, phasors: Complex[Array, " N"], incident: Float[Array, " N"] | None = None
    ) -> Reflection:
        return jnp.zeros(self.shape(len(phasors)), phasors.dtype)

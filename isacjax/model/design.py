"""What a solver chooses."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Complex

from isacjax.numerics.validation import numeric, to_jax


class Design(eqx.Module):
    """Transmit beams and surface coefficients.

    Args:
        beamformers: X in √watts, shape (L, K + L): a column for each user, then the radar beams.
            Solvers return all L radar columns; any number of them is accepted.
        reflection: θ, shape (N,). These are the complex coefficients exp(jφ), not the phases.
    """

    beamformers: Complex[Array, "L M"]
    reflection: Complex[Array, " N"]

    def __init__(self, beamformers: Any, reflection: Any) -> None:
        for name, value, axes, expected in (
            ("beamformers", beamformers, 2, "(L, K + L)"),
            ("reflection", reflection, 1, "(N,)"),
        ):
            array = numeric(name, value)
            if array.ndim != axes:
                raise ValueError(f"{name} must have shape {expected}, got {array.shape}")
            setattr(self, name, to_jax(name, array, complex))

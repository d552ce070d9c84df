"""Blocks that autodiff differentiates: the user's own functions, and SINR under channel error."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from isacjax.model.effective import EffectiveChannels
from isacjax.model.functions import DesignFunction, Objective, as_objective
from isacjax.model.streams import Beams
from isacjax.numerics.complex_math import abs2, nonzero
from isacjax.solvers.methods.interior_point.program import Block, Curvature, to_complex
from isacjax.solvers.methods.scaling import Scaled, row_groups

# How far the kink of ‖h·X‖ at zero is rounded off, as a share of the noise's amplitude.
_ROUNDING = 0.03
# Newton's method zigzags across that kink. Mixing in this share of the curvature of the norm's
# quadratic majorant stops it, and changes neither values nor slopes.
_MAJORANT_SHARE = 0.4


class _Terms(eqx.Module):
    objective: Objective

    def __call__(self, effective: EffectiveChannels, beamformers: Beams) -> Float[Array, " G"]:
        return self.objective.terms(effective, beamformers)


class FunctionBlock(Block):
    """A function of the physical channels and beams, over `unit`."""

    function: DesignFunction
    row_scale: Float[Array, " R"]
    amplitude: Float[Array, ""]
    unit: Float[Array, " Q"]
    noise: Float[Array, " R"]
    users: int = eqx.field(static=True)
    targets: int = eqx.field(static=True)
    elements: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, function: DesignFunction, scaled: Scaled, c: Float[Array, " C"], x: Float[Array, " X"]
    ) -> "FunctionBlock":
        """The function in the unit that gives it a slope of about 1 around (c, x)."""
        raw = cls(
            function,
            scaled.row_scale,
            jnp.sqrt(scaled.power),
            jnp.ones(1),
            scaled.noise * scaled.power * scaled.row_scale**2,
            scaled.users,
            scaled.targets,
            scaled.elements,
        )
        c, x, fixed = jax.lax.stop_gradient((c, x, raw))
        slopes = jnp.concatenate(jax.jacrev(fixed.values, (0, 1))(c, x), axis=1)
        unit = nonzero(jnp.linalg.norm(slopes, axis=1)) / 2
        return eqx.tree_at(lambda block: block.unit, raw, unit)

    @classmethod
    def of_terms(
        cls, objective: DesignFunction, scaled: Scaled, c: Float[Array, " C"], x: Float[Array, " X"]
    ) -> "FunctionBlock":
        """The terms whose least is the objective. To be compared, they share one unit."""
        block = cls.of(_Terms(as_objective(objective)), scaled, c, x)
        return eqx.tree_at(lambda b: b.unit, block, jnp.full_like(block.unit, block.unit.mean()))

    @property
    def count(self) -> int:
        return len(self.unit)

    def values(self, c: Float[Array, " C"], x: Float[Array, " X"]) -> Float[Array, " Q"]:
        rows = to_complex(c, len(self.row_scale)) * self.row_scale[:, None]
        groups = row_groups(self.users, self.targets)
        effective = EffectiveChannels(
            users=rows[groups["users"]],
            targets=rows[groups["targets"]],
            eavesdroppers=rows[groups["eavesdroppers"]],
            # Never read: a function that reads it is refused.
            reflection=jnp.zeros(self.elements, rows.dtype),
            thermal_noise={who: self.noise[group] for who, group in groups.items()},
        )
        beamformers = self.amplitude * to_complex(x, rows.shape[1])
        return jnp.ravel(jnp.asarray(self.function(effective, beamformers))) / self.unit

    def sizes(self, c: Float[Array, " C"], x: Float[Array, " X"]) -> Float[Array, " Q"]:
        return jnp.ones_like(self.unit)


class RobustBlock(Block):
    """Each user's SINR limit for all channel errors of norm ≤ ε, by the triangle inequality:

    (|h x_k| − ε‖x_k‖)₊² / min_sinr ≥ σ² + (‖h X₋ₖ‖ + ε‖X₋ₖ‖_F)²
    """

    error: Float[Array, " K"]
    min_sinr: Float[Array, " K"]
    noise: Float[Array, " K"]
    antennas: int = eqx.field(static=True)
    majorant_share: float = eqx.field(static=True, default=0.0)

    @classmethod
    def of(cls, scaled: Scaled, user_error: Float[Array, " K"]) -> "RobustBlock":
        users = scaled.users
        error = user_error / scaled.row_scale[:users]
        return cls(error, scaled.min_sinr, scaled.noise[:users], scaled.antennas)

    @property
    def count(self) -> int:
        return len(self.noise)

    def derivatives(
        self, c: Float[Array, " C"], x: Float[Array, " X"], weights: Float[Array, " K"]
    ) -> tuple[Float[Array, "K C+X"], Curvature]:
        steadied = dataclasses.replace(self, majorant_share=_MAJORANT_SHARE)
        return Block.derivatives(steadied, c, x, weights)

    def values(self, c: Float[Array, " C"], x: Float[Array, " X"]) -> Float[Array, " K"]:
        signal, disturbance = self._powers(c, x)
        return jnp.where(self.min_sinr > 0, signal / nonzero(self.min_sinr) - disturbance, 1)

    def sizes(self, c: Float[Array, " C"], x: Float[Array, " X"]) -> Float[Array, " K"]:
        return self._powers(c, x)[1]

    def _powers(
        self, c: Float[Array, " C"], x: Float[Array, " X"]
    ) -> tuple[Float[Array, " K"], Float[Array, " K"]]:
        users, beams = len(self.noise), to_complex(x, self.antennas)
        rows = to_complex(c, len(c) // (2 * self.antennas))[:users]
        heard, sent = abs2(rows @ beams), abs2(beams).sum(0)
        own = jnp.eye(users, heard.shape[1])
        signal, interference = (heard * own).sum(1), (heard * (1 - own)).sum(1)
        slip = self.error * jnp.sqrt(own @ sent + 1e-30)
        spill = self.error * jnp.sqrt((1 - own) @ sent + 1e-30)
        rounded = jnp.sqrt(interference + _ROUNDING**2 * self.noise)
        held = jax.lax.stop_gradient(rounded)
        rounded += self.majorant_share * (rounded - held) ** 2 / (2 * held)
        # The signed square keeps a slope where the error could cancel the whole signal.
        margin = jnp.sqrt(signal + 1e-30) - slip
        return margin * jnp.abs(margin), self.noise + interference + spill * (2 * rounded + spill)

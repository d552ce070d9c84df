"""The one change of units that all solvers share: power 1, and channel rows of order 1."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from isacjax.model.bound import focus
from isacjax.model.design import Design
from isacjax.model.problem import Problem
from isacjax.numerics.complex_math import abs2, nonzero, over, unit_phasor

_FOCUS_ITERATIONS = 12


class Scaled(eqx.Module):
    """A problem with power 1, whose R = K + T receivers are the users and then the targets.

    Row r of the effective channels is direct[r] + (reflected[r] ⊙ θ) · incident. It is the
    physical row over row_scale[r]. All targets share one scale, so their gains stay comparable.
    """

    direct: Complex[Array, "R L"]
    reflected: Complex[Array, "R N"]
    incident: Complex[Array, "N L"]
    noise: Float[Array, " R"]
    min_sinr: Float[Array, " K"]
    max_leakage: Float[Array, " K"]
    row_scale: Float[Array, " R"]
    power: Float[Array, ""]
    focused: Complex[Array, " N"]

    @property
    def users(self) -> int:
        return self.min_sinr.shape[-1]

    @property
    def targets(self) -> int:
        return self.noise.shape[-1] - self.users

    @property
    def antennas(self) -> int:
        return self.incident.shape[-1]

    @property
    def elements(self) -> int:
        return self.incident.shape[-2]

    @property
    def radar_beams(self) -> int:
        """How many radar beams the gain can make use of."""
        return min(self.targets, self.antennas)

    @property
    def gain_unit(self) -> Float[Array, ""]:
        """The watts that a scaled gain of 1 stands for."""
        return self.power * self.row_scale[-1] ** 2

    def effective(self, reflection: Complex[Array, " N"]) -> Complex[Array, "R L"]:
        return self.direct + (self.reflected * reflection) @ self.incident

    def cascade(self) -> Complex[Array, "R L N"]:
        """B, with effective(θ) = direct + B · θ."""
        return self.reflected[:, None, :] * self.incident.T

    def to_design(self, beams: Complex[Array, "L M"], reflection: Complex[Array, " N"]) -> Design:
        """The physical design, padded with zeros to K + L beams."""
        missing = self.users + self.antennas - beams.shape[1]
        return Design(jnp.sqrt(self.power) * jnp.pad(beams, ((0, 0), (0, missing))), reflection)

    def beams_of(self, design: Design, radar_beams: int) -> Complex[Array, "L M"]:
        """The design's beams, scaled, with its radar part recombined into `radar_beams` columns.

        With min(T, L) columns or more, the gain and leakage are kept, and neither the power nor
        any interference grows.
        """
        beams = design.beamformers / jnp.sqrt(self.power)
        information, radar = beams[:, : self.users], beams[:, self.users :]
        if radar.shape[1] <= radar_beams:
            return jnp.pad(beams, ((0, 0), (0, radar_beams - radar.shape[1])))
        targets = self.effective(design.reflection)[self.users :]
        seen = radar if radar_beams >= self.antennas else targets @ radar
        if len(seen) == radar_beams == 1:
            mixing = seen.conj().T / jnp.sqrt(nonzero(abs2(seen).sum()))
        else:
            # Eigenvectors of equal eigenvalues have no derivative.
            seen = jax.lax.stop_gradient(seen)
            mixing = jnp.linalg.eigh(seen.conj().T @ seen)[1][:, ::-1][:, :radar_beams]
        return jnp.concatenate([information, radar @ mixing], 1)


def scale(problem: Problem) -> Scaled:
    """Scale a problem. The scales are constants to autodiff, since no result depends on them."""
    channels = problem.channels
    targets = channels.targets
    fixed = jax.lax.stop_gradient(channels)
    incident_scale = nonzero(jnp.abs(fixed.bs_irs).max())
    incident = over(fixed.bs_irs, incident_scale)
    through_surface = abs2(fixed.irs_users * incident_scale) @ abs2(incident).sum(1)
    user_scale = nonzero(jnp.sqrt(abs2(fixed.bs_users).sum(1) + through_surface))

    def focus_on(row: Complex[Array, " N"]) -> tuple[Complex[Array, " N"], Float[Array, ""]]:
        cascade = row[:, None] * incident
        reflection = focus(over(cascade, nonzero(jnp.abs(row).max())), _FOCUS_ITERATIONS)
        return reflection, jnp.linalg.norm(reflection @ cascade) * incident_scale

    # Without a target, the surface has only the users to turn to.
    reflections, reach = jax.vmap(focus_on)(fixed.irs_targets if targets else fixed.irs_users)
    in_phase = unit_phasor(reflections.conj() @ reflections[len(reflections) // 2])
    row_scale = jnp.concatenate([user_scale, jnp.full(targets, nonzero(reach.min()))])
    direct = jnp.pad(channels.bs_users, ((0, targets), (0, 0)))
    reflected = jnp.concatenate([channels.irs_users, channels.irs_targets])
    noise = jnp.concatenate([problem.user_noise, problem.target_noise])
    return Scaled(
        direct=over(direct, row_scale[:, None]),
        reflected=reflected * (incident_scale / row_scale[:, None]),
        incident=over(channels.bs_irs, incident_scale),
        noise=noise / row_scale**2 / problem.power,
        min_sinr=problem.min_sinr,
        max_leakage=problem.max_leakage,
        row_scale=row_scale,
        power=problem.power,
        focused=unit_phasor(in_phase @ reflections),
    )

"""The echo of a scene's targets, as a function of their angles."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from isacjax.model.problem import Problem, check_problem
from isacjax.model.radar import Radar
from isacjax.model.surface import Reflection, Surface
from isacjax.numerics.complex_math import gram, safe_sqrt
from isacjax.numerics.validation import (
    WATTS,
    is_traced,
    numeric,
    require,
    require_type,
    scalar,
    to_jax,
)
from isacjax.scenarios.arrays import AntennaArray, direction, require_array
from isacjax.scenarios.propagation import Propagation

if TYPE_CHECKING:
    from isacjax.scenarios.scene import Scene


class Sight(eqx.Module):
    """An array's line of sight to the targets, with the strength of their true positions."""

    array: AntennaArray
    strength: Complex[Array, "*F T 1 1"]


class End(eqx.Module):
    """An array of n antennas that sends or hears: its own sight, and its link to the elements."""

    direct: Sight | None
    to_elements: Complex[Array, "*F N n"] | None


class Echo(eqx.Module):
    """The radar's `response`. All that a draw changes is a leaf."""

    medium: Propagation
    surface: Surface
    surfaces: tuple[Sight, ...]
    sender: End
    receiver: End | None
    origin: Float[Array, "3"]
    distances: Float[Array, " T"]
    # None if they are among the parameters.
    elevations_deg: Float[Array, " T"] | None

    def __call__(self, parameters: Float[Array, " P"], reflection: Reflection) -> Array:
        heard, sent, _ = self.factors(parameters, reflection)
        return heard @ sent

    @jax.jit
    def factors(self, parameters: Float[Array, " P"], reflection: Reflection) -> tuple[Any, ...]:
        """The columns α_t·b_tᵀ, the rows g_t, and the rows via_t·Φ."""
        azimuths, *unknown, real, imaginary = parameters.reshape(-1, len(self.distances))
        toward = direction(azimuths, *(unknown or [self.elevations_deg]))
        places = self.origin + self.distances[:, None] * toward

        def rows(sight: Sight) -> Array:
            return sight.strength * self.medium.wavefront(sight.array, places, None)

        def channel(end: End) -> Any:
            direct = 0 if end.direct is None else rows(end.direct)[..., 0, :]
            return direct if turned is None else direct + turned @ end.to_elements

        turned: Any = None
        if self.surfaces:
            via = jnp.concatenate([rows(sight) for sight in self.surfaces], -1)
            turned = self.act(reflection, via)[..., 0, :]
        sent = channel(self.sender)
        # By reciprocity, the way back is the transpose of the way out.
        heard = sent if self.receiver is None else channel(self.receiver)
        return heard.mT * jax.lax.complex(real, imaginary), sent, turned

    def act(self, reflection: Reflection, via: Complex[Array, "*F T A N"]) -> Array:
        if reflection.shape != (expected := self.surface.shape(via.shape[-1])):
            raise ValueError(
                f"this radar was made for a {type(self.surface).__name__} surface, whose "
                f"reflection has shape {expected}, got {reflection.shape}: call scene.radar again"
            )
        return self.surface.act(reflection, via, "targets")


class AmplifiedNoise(eqx.Module):
    """The radar's `noise` behind an active surface, which adds its own on the way out and back."""

    echo: Echo
    parameters: Float[Array, " P"]
    thermal: Float[Array, ""]

    def __call__(self, reflection: Reflection) -> Complex[Array, "*F R R"]:
        echo = self.echo
        heard, _, turned = echo.factors(self.parameters, reflection)
        link: Any = (echo.receiver or echo.sender).to_elements
        back = echo.act(reflection, link.mT[..., None, :, :])[..., 0, :, :]
        each: Any = echo.surface.element_noise()
        return self.thermal * jnp.eye(link.shape[-1]) + each * (gram(heard @ turned) + gram(back))


def angle_radar(
    scene: "Scene",
    problem: Problem,
    noise: Any,
    receiver: AntennaArray | None,
    reflectivity: Any,
    snapshots: Any,
    elevation: bool,
) -> Radar:
    """See `Scene.radar`."""
    _check(scene, problem, receiver)
    require_type("elevation", elevation, bool, "True or False")
    count = problem.channels.targets
    amplitudes = numeric("reflectivity", reflectivity)
    if amplitudes.shape not in ((), (count,)):
        raise ValueError(
            f"reflectivity must be a scalar or one value per target, shape ({count},), "
            f"got shape {amplitudes.shape}"
        )
    require("reflectivity", amplitudes, lambda x: np.isfinite(x) & (x != 0), "finite and not 0")
    amplitudes = to_jax("reflectivity", amplitudes, complex)
    noise = scalar("noise", noise, *WATTS)
    echo, parameters = _echo(
        scene, problem.channels.bs_irs, problem.surface, receiver, amplitudes, elevation
    )
    if problem.surface.element_noise() is not None:
        noise = AmplifiedNoise(echo, parameters, noise)
    kinds = ["azimuth", *["elevation"] * elevation, "Re α", "Im α"]
    names = [f"{kind} of target {t}" for kind in kinds for t in range(count)]
    return Radar(echo, parameters, noise, snapshots=snapshots, names=names)


@eqx.filter_jit
def _echo(
    scene: Any,
    bs_irs: Array | None,
    surface: Surface,
    receiver: AntennaArray | None,
    amplitudes: Array,
    elevation: bool,
) -> tuple[Echo, Float[Array, " P"]]:
    medium, station, gain = scene.propagation, scene.base_station, scene.direct_target_gain

    def sight(array: AntennaArray, gain: Any = 1.0) -> Sight:
        strength = medium.strength(array, scene.targets, None, scene.target_exponent)
        return Sight(array, safe_sqrt(gain) * strength)

    def from_elements(receiver: AntennaArray, array: AntennaArray) -> Array:
        mounted = (array.position == receiver.position).all()
        ends = receiver, (array.position + mounted)[None], array
        link = medium.strength(*ends, scene.surface_exponent) * medium.wavefront(*ends)
        return jnp.where(mounted, 0, link[..., 0, :, :])

    hearing = None
    if receiver is not None:
        beside = (receiver.position == station.position).all()
        links = [from_elements(receiver, array) for array in scene.surfaces]
        hearing = End(
            sight(receiver, jnp.where(beside, 0 if gain is None else gain, 1.0)),
            jnp.concatenate(links, -2) if links else None,
        )
    origin = (scene.surfaces[0] if gain is None else station).position
    x, y, z = (scene.targets - origin).T
    azimuths, elevations = jnp.rad2deg(
        jnp.arctan2(jnp.stack([y, z]), jnp.stack([x, jnp.hypot(x, y)]))
    )
    amplitudes = jnp.broadcast_to(amplitudes, x.shape)
    echo = Echo(
        medium,
        surface,
        tuple(map(sight, scene.surfaces)),
        End(None if gain is None else sight(station, gain), bs_irs),
        hearing,
        origin,
        jnp.linalg.norm(scene.targets - origin, axis=1),
        None if elevation else elevations,
    )
    unknown = [azimuths, *[elevations] * elevation, amplitudes.real, amplitudes.imag]
    return echo, jnp.concatenate(unknown)


def _check(scene: "Scene", problem: Problem, receiver: AntennaArray | None) -> None:
    check_problem(problem)
    if scene.targets is None:
        raise ValueError("a radar needs targets, and this scene has none")
    channels = problem.channels
    expected = {
        "antennas": (channels.antennas, scene.base_station.size),
        "elements": (channels.elements, sum(array.size for array in scene.surfaces)),
        "targets": (channels.targets, len(scene.targets)),
        "subcarriers": (channels.subcarriers, scene.subcarriers),
        "bs_targets": ("bs_targets" in channels.links, scene.direct_target_gain is not None),
        "irs_targets": ("irs_targets" in channels.links, bool(scene.surfaces)),
    }
    for name, (found, wanted) in expected.items():
        if found != wanted:
            raise ValueError(
                f"problem must be on this scene's channels, but they differ in {name}: "
                f"{found} in the problem, and {wanted} in the scene"
            )
    if receiver is not None:
        require_array("receiver", receiver)
        ends = scene.targets, receiver.position
        if not is_traced(ends) and np.equal(*ends).all(-1).any():
            raise ValueError("receiver stands on a target: give it another position=")

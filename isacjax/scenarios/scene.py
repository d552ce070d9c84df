"""Channels from where things stand."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from isacjax.model.channels import Channels, check_sizes
from isacjax.numerics.complex_math import safe_sqrt
from isacjax.numerics.validation import is_traced, random_key
from isacjax.scenarios import paper
from isacjax.scenarios.arguments import NOT_NEGATIVE, POWER_GAIN, points, reals
from isacjax.scenarios.arrays import AntennaArray, element_amplitude, phase_front, require_array
from isacjax.scenarios.fading import path_amplitude, rayleigh, rician

_RICIAN = (lambda x: x >= 0, "a linear ratio of zero or more, or inf for no fading")


class Scene(eqx.Module):
    """A base station, a surface, users and targets, with path loss and fading.

    A link of length d has the power gain at_one_metre · d^−exponent, times the element patterns
    along it. The direct links are Rayleigh, the surface's links to base station and users are
    Rician, and targets are in line of sight of the surface alone. All are far-field. The defaults
    are the paper's. The channels are differentiable in every number here and in the arrays.

    The phase exp(−j2πd/λ) that is common to a whole link is left out. With Rayleigh direct links
    it changes the distribution of no metric, and it would make gradients in position oscillate.

    Args:
        base_station: Its L antennas.
        surface: Its N elements.
        users: Positions in metres, shape (K, 3), or (3,) for one.
        targets: Likewise, shape (T, 3) or (3,). Leave it out of a communication-only scene.
        at_one_metre: The linear power gain of a link of one metre.
        surface_exponent: The path loss exponent from base station to surface and on to users.
        direct_exponent: That from base station to users.
        target_exponent: That from surface to targets.
        rician_factor: Line-of-sight over scattered power, linear. `inf` is line of sight alone.
        direct_gain: A further linear power gain of the direct links. 0 blocks them.
    """

    base_station: AntennaArray
    surface: AntennaArray
    users: Float[Array, "K 3"]
    targets: Float[Array, "T 3"] | None
    at_one_metre: Float[Array, ""]
    surface_exponent: Float[Array, ""]
    direct_exponent: Float[Array, ""]
    target_exponent: Float[Array, ""]
    rician_factor: Float[Array, ""]
    direct_gain: Float[Array, ""]

    def __init__(
        self,
        base_station: AntennaArray,
        surface: AntennaArray,
        users: Any,
        targets: Any = None,
        *,
        at_one_metre: Any = 1e-3,
        surface_exponent: Any = paper.SURFACE_EXPONENT,
        direct_exponent: Any = paper.DIRECT_EXPONENT,
        target_exponent: Any = paper.TARGET_EXPONENT,
        rician_factor: Any = paper.RICIAN_FACTOR,
        direct_gain: Any = 1.0,
    ) -> None:
        require_array("base_station", base_station)
        require_array("surface", surface)
        self.base_station, self.surface = base_station, surface
        self.users = points("users", users)
        self.targets = None if targets is None else points("targets", targets)
        self.at_one_metre = reals("at_one_metre", at_one_metre, rule=POWER_GAIN)
        self.surface_exponent = reals("surface_exponent", surface_exponent, rule=NOT_NEGATIVE)
        self.direct_exponent = reals("direct_exponent", direct_exponent, rule=NOT_NEGATIVE)
        self.target_exponent = reals("target_exponent", target_exponent, rule=NOT_NEGATIVE)
        self.rician_factor = reals("rician_factor", rician_factor, rule=_RICIAN)
        self.direct_gain = reals("direct_gain", direct_gain, rule=NOT_NEGATIVE)

        count = 0 if self.targets is None else len(self.targets)
        check_sizes({"N": surface.size, "L": base_station.size, "K": len(self.users), "T": count})
        _require_apart(
            "base_station", base_station.position, surface=surface.position, users=self.users
        )
        _require_apart("surface", surface.position, users=self.users, targets=self.targets)

    def replace(self, **changes: Any) -> "Scene":
        """A checked copy with other arguments, as in `scene.replace(surface=moved)`."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return Scene(**fields | changes)

    def channels(self, key: PRNGKeyArray) -> Channels:
        """One draw of the fading. A key gives the same fading wherever things stand."""
        return Channels(*_draw_links(self, random_key("key", key)))


def _require_apart(origin: str, position: Array, **others: Array | None) -> None:
    for name, places in others.items():
        if places is None or is_traced((position, places)):
            continue
        if (np.asarray(places) == np.asarray(position)).all(-1).any():
            raise ValueError(
                f"{name} and {origin} are both at {np.asarray(position).tolist()}, "
                "expected a distance between them: give each array a position="
            )


@jax.jit
def _draw_links(scene: Scene, key: PRNGKeyArray) -> tuple[Complex[Array, "_ _"] | None, ...]:
    station, surface = scene.base_station, scene.surface
    incident_key, direct_key, reflected_key = jax.random.split(key, 3)
    # Large enough to leave no scattering in float64, where inf itself would give inf / inf.
    factor = jnp.minimum(scene.rician_factor, 1e34)

    def leg(array: AntennaArray, places: Array, exponent: Any) -> tuple[Array, Array]:
        """The amplitude to each place, as a column, and the line of sight."""
        offsets = places - array.position
        distance = jnp.linalg.norm(offsets, axis=-1, keepdims=True)
        toward = offsets / distance
        loss = path_amplitude(distance, exponent, scene.at_one_metre)
        return loss * element_amplitude(array, toward)[..., None], phase_front(array, toward)

    outward, departure = leg(station, surface.position, scene.surface_exponent)
    back = station.position - surface.position
    back /= jnp.linalg.norm(back)
    incident = rician(incident_key, jnp.outer(phase_front(surface, back), departure), factor)
    direct, sight = leg(station, scene.users, scene.direct_exponent)
    reflected, to_users = leg(surface, scene.users, scene.surface_exponent)
    return (
        outward * element_amplitude(surface, back) * incident,
        direct * safe_sqrt(scene.direct_gain) * rayleigh(direct_key, sight.shape),
        reflected * rician(reflected_key, to_users, factor),
        None
        if scene.targets is None
        else jnp.multiply(*leg(surface, scene.targets, scene.target_exponent)),
    )

"""The beampattern over angle."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from isacjax.model.units import to_dbm
from isacjax.plot.common import axes, check_solution
from isacjax.scenarios.arguments import reals
from isacjax.scenarios.arrays import AntennaArray, require_array
from isacjax.scenarios.bearings import Rows, array_bearings, paper_cosines
from isacjax.scenarios.paper import paper_steering
from isacjax.solvers.solution import Solution

_PAPER_AZIMUTH, _PAPER_ELEVATION = -30.0, 40.0
_MOST_CUTS = 5
_RANGE_DB = 50


class _Geometry(NamedTuple):
    steering: Callable[[Any, Any], Any]
    targets_deg: Float[np.ndarray, "T 2"]
    facing_deg: tuple[float, float]
    title: str


def beampattern(
    solution: Solution,
    ax: Axes | None = None,
    *,
    surface: AntennaArray | None = None,
    targets_deg: Any = None,
    elevation_deg: Any = None,
) -> Axes:
    """The gain Σ_m |a(az, el)·diag(θ)·bs_irs·x_m|² over azimuth, in dBm, with the targets marked.

    The steering rows a carry the first target's path loss, so the curve passes through its gain.

    Args:
        solution: What to draw.
        ax: Where to draw.
        surface: The surface's array. It may be left out only if the targets' rows are the paper's
            steering vectors.
        targets_deg: The targets' azimuths and elevations, shape (T, 2). By default they are read
            from `irs_targets`, which works for line-of-sight targets in front of the surface.
        elevation_deg: The elevation of the cut, or several. By default those of the targets.

    Raises:
        ValueError: If the targets' rows do not fit the geometry, rather than draw a wrong one.
    """
    check_solution(solution)
    rows = np.asarray(solution.problem.channels.irs_targets, complex)
    if targets_deg is not None:
        targets_deg = np.atleast_2d(reals("targets_deg", targets_deg, None))
        if targets_deg.shape != (len(rows), 2):
            raise ValueError(
                f"targets_deg has shape {targets_deg.shape}, expected (T, 2) = ({len(rows)}, 2)"
            )
    cuts = None if elevation_deg is None else np.ravel(reals("elevation_deg", elevation_deg, None))
    if surface is None:
        geometry = _paper_geometry(rows, targets_deg)
    else:
        geometry = _array_geometry(surface, rows, targets_deg)
    if cuts is None:
        levels = np.unique(geometry.targets_deg[:, 1].round(2) + 0.0)
        picks = np.unique(np.linspace(0, len(levels) - 1, _MOST_CUTS).round().astype(int))
        cuts = levels[picks] if len(rows) else np.array(geometry.facing_deg[1:])
    return _draw(axes(ax), solution, geometry, cuts)


def _paper_geometry(rows: Rows, targets_deg: np.ndarray | None) -> _Geometry:
    cosines = paper_cosines(rows)
    if cosines is None:
        raise ValueError(
            "these channels do not show the surface's geometry: "
            "pass surface=, such as isacjax.scenarios.planar_array(rows, columns)"
        )
    if targets_deg is None:
        # The rows fix only sin(az)·cos(el). Use the paper's elevation if its target is there.
        sines = cosines / np.cos(np.deg2rad(_PAPER_ELEVATION))
        usual = np.isclose(sines, np.sin(np.deg2rad(_PAPER_AZIMUTH)), atol=1e-4).any()
        sines, level = (sines, _PAPER_ELEVATION) if usual and max(abs(sines)) <= 1 else (cosines, 0)
        targets_deg = np.stack([np.rad2deg(np.arcsin(sines)), np.full(len(rows), level)], 1)
    steering = functools.partial(paper_steering, rows.shape[1])
    return _Geometry(steering, targets_deg, (0, 0), "Beampattern (the paper's steering vector)")


def _array_geometry(surface: AntennaArray, rows: Rows, targets_deg: np.ndarray | None) -> _Geometry:
    require_array("surface", surface)
    if surface.size != rows.shape[1]:
        raise ValueError(f"surface has {surface.size} elements, expected N = {rows.shape[1]}")
    if targets_deg is None:
        targets_deg = array_bearings(surface, rows) if len(rows) else np.zeros((0, 2))
    if targets_deg is None:
        raise ValueError(
            "irs_targets gives no clear direction on this surface: check its shape and spacing. "
            "For targets with several paths, or a spacing over half a wavelength, pass targets_deg="
        )
    facing = float(surface.azimuth_deg), float(surface.elevation_deg)
    return _Geometry(surface.steering, targets_deg, facing, "Beampattern")


def _draw(ax: Axes, solution: Solution, geometry: _Geometry, cuts: np.ndarray) -> Axes:
    channels, design = solution.problem.channels, solution.design
    beams = np.asarray(design.reflection[:, None] * channels.bs_irs @ design.beamformers, complex)
    centre = geometry.facing_deg[0]
    bearings, levels = geometry.targets_deg.T
    bearings = centre + (bearings - centre + 180) % 360 - 180
    if channels.targets:
        unit = np.linalg.norm(geometry.steering(bearings[0], levels[0])) or np.inf
        beams = beams * np.linalg.norm(channels.irs_targets[0]) / unit

    def powers(azimuths: np.ndarray, elevations: Any) -> Float[np.ndarray, "angles M"]:
        return np.abs(np.asarray(geometry.steering(azimuths, elevations)) @ beams) ** 2

    reach = 90 if (np.abs(bearings - centre) <= 90).all() else 180
    azimuths = np.linspace(centre - reach, centre + reach, 1441)
    for cut in cuts:
        power = np.concatenate([powers(part, cut) for part in np.split(azimuths, 11)])
        label = "all beams" if len(cuts) == 1 else f"elevation {cut:.4g}°"
        ax.plot(azimuths, to_dbm(power.sum(1)), label=label)
        if len(cuts) == 1:
            information = to_dbm(power[:, : channels.users].sum(1))
            ax.plot(azimuths, information, "--", linewidth=1, label="users' beams")
    if channels.targets:
        gains = to_dbm(powers(bearings, levels).sum(1))
        ax.plot(bearings, gains, "kv", markersize=5, label="target" + "s" * (len(gains) > 1))
    peak = ax.dataLim.ymax
    if np.isfinite(peak):
        ax.set_ylim(peak - _RANGE_DB, peak + 5)
    ax.set(
        xlim=azimuths[[0, -1]],
        xlabel="azimuth (°)" + f" at elevation {cuts[0]:.4g}°" * (len(cuts) == 1),
        ylabel="gain (dBm)" if channels.targets else "gain before path loss (dBm)",
        title=geometry.title,
    )
    ax.legend(fontsize="small")
    return ax

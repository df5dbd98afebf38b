"""The array's size, where sound leaves it open, and the uncertainty that follows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.aliases import Array
from .geometry_fit import Geometry, covariance, nominal_size

_RULER_M = 5e-4
_USUAL = 0.005  # the relative error from 3 °C in air, or from sounds 6° above a flat array
_MOST_LIFT = 1.5
_SHARED = 0.7  # the part of the scatter that echoes or housings repeat from sound to sound


class Distance(NamedTuple):
    """A measured distance between two sensors, which count from 0 in the fit."""

    first: int
    second: int
    metres: float


class Scaled(NamedTuple):
    """A geometry at its final size.

    Attributes
    ----------
    covariance : of the sensors' parameters, in the geometry's units
    rule : what gave the size: "speed", "level", "curvature", "ends", "profile" or "distance"
    speed_ratio : the speed that this size needs, over the one that was assumed
    """

    geometry: Geometry
    covariance: Array
    rule: str
    speed_ratio: float


def line_ends(geometry: Geometry) -> Array:
    """Return the sines of a line's outermost bearings on both sides, as two positive numbers."""
    sines = np.sort(geometry.fit.directions[:, 0])
    spare = len(sines) // 40
    return np.array([-sines[spare], sines[-1 - spare]])


def scaled(geometry: Geometry, distance: Distance | None) -> Scaled:
    """Size the geometry by the measured distance, or else by the rule for its shape."""
    fit, ratio = geometry.fit, 1.0
    rule, std = _rule(geometry)
    if rule == "ends":
        geometry = replace(geometry, fit=fit.enlarged(line_ends(geometry).max()))
    if distance is not None:
        for _ in range(2 * (fit.dimensions < 3 and rule != "curvature")):
            # Sounds off the plane, or short of the line's ends, make the array seem smaller and never larger.
            factor, fit = _shortfall(geometry, distance), geometry.fit
            least = (
                line_ends(geometry).max() if fit.dimensions == 1 else np.exp(fit.means[0]) * fit.level.any()
            )
            if factor < _MOST_LIFT or fit.dimensions == 1:
                geometry = replace(geometry, fit=fit.enlarged(max(factor, least)))
        rule, ratio, std = "distance", _shortfall(geometry, distance), _RULER_M / distance.metres
        geometry = replace(geometry, unit_m=geometry.unit_m * ratio)
    fit = geometry.fit
    growth = np.pad(fit.positions, ((0, 0), (0, 1)))
    matrix = covariance(fit) + (_SHARED * fit.scatter) ** 2 * np.diag(np.ravel(growth != 0))
    if rule in ("distance", "ends"):
        gauge = growth.copy()
        if distance is not None:
            gauge[:], along = 0.0, growth[distance.first] - growth[distance.second]
            gauge[distance.first], gauge[distance.second] = along, -along
        held = np.eye(growth.size) - np.outer(growth, gauge) / np.sum(growth * gauge)
        matrix = held @ matrix @ held.T
    return Scaled(geometry, matrix + std**2 * np.outer(growth, growth), rule, ratio)


def _rule(geometry: Geometry) -> tuple[str, float]:
    """Return what gives the size without a ruler, and the relative error that the fit cannot see."""
    fit = geometry.fit
    # Echoes from the floor and the ceiling shorten the delays, by about as much as they scatter them.
    echoes = float(np.hypot(_USUAL, fit.scatter))
    if fit.dimensions == 3:
        return "speed", echoes
    if fit.dimensions == 2:
        if geometry.raised_by == "profile" or not fit.level.any():
            return "profile", nominal_size(fit)[1]
        if geometry.raised_by:
            return "curvature", echoes
        return "level", float(np.hypot(echoes, fit.spreads[0]))
    ends = line_ends(geometry)
    if fit.nominal is not None and ends.max() < 1 + 3 * echoes:
        return "profile", nominal_size(fit)[1]
    growth = np.pad(fit.positions, ((0, 0), (0, 1))).ravel()
    if fit.nominal is None and np.sqrt(growth @ covariance(fit) @ growth) < 0.01 * growth @ growth:
        return "curvature", echoes
    missed = (np.pi / len(fit.paths)) ** 2 / 2
    return "ends", float(np.linalg.norm([echoes, missed, np.ptp(ends) / ends.max() / 2]))


def _shortfall(geometry: Geometry, distance: Distance) -> float:
    along = geometry.fit.positions[distance.first] - geometry.fit.positions[distance.second]
    return distance.metres / (float(np.linalg.norm(along)) * geometry.unit_m)

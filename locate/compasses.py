"""The constant error of each floating or moving station's compass, from sounds that three or more heard.

Surveyed stations are left alone. Some patterns of error look much like a shift of all the sources, so a fit
would turn their small errors of other kinds into large ones.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy  # loads scipy.optimize, which is slow to import, on first use

from ..core.aliases import Array
from ..core.angles import wrapped
from .fixes import SQUARED_RADIUS, Fix

_COMPASS_ERROR, _BEARING_ERROR = math.radians(8.0), math.radians(5.0)
_MOST_SOUNDS, _MOST_STATIONS = 64, 1024
_REACH = 3.0  # of the stations' extent: a weak pull keeps parallel bearings from running off


def compass_errors(sounds: Sequence[Array], is_moving: Array, is_adrift: Array) -> tuple[Array, Array]:
    """Return each station's error (N,) in radians, and their covariance: (N, N), or empty with no compass.

    A sound is its `ROW`s, one from each station. The places and the errors are fitted together, with Cauchy's
    loss on the bearings and a normal prior on the errors.
    """
    errors, has_compass = np.zeros(len(is_moving)), is_moving | is_adrift
    if not has_compass.any() or len(errors) > _MOST_STATIONS:
        return errors, np.zeros((0, 0))
    covariance = np.diag(is_adrift * _COMPASS_ERROR**2)
    sounds = [
        rows for rows in sounds if has_compass[rows["station"]].any() and np.isnan(rows["mirror"]).all()
    ]
    if not (sounds := sounds[:: len(sounds) // _MOST_SOUNDS + 1]):
        return errors, covariance
    rows, owners = np.concatenate(sounds), np.repeat(np.arange(len(sounds)), [*map(len, sounds)])
    fitted = np.unique(rows["station"][has_compass[rows["station"]]])
    if len(fitted) > (len(rows) - 2 * len(sounds)) / 2:
        return errors, covariance
    plan_m = rows["position_m"][:, :2] @ [1j, 1]  # north + j·east, whose angle is a bearing
    is_own, turns = owners[:, None] == np.arange(len(sounds)), rows["station"][:, None] == fitted
    plan_m -= (plan_m @ is_own / is_own.sum(axis=0))[owners]
    stations = plan_m / (2 * np.abs(plan_m).max() or 1)
    widths = np.append(np.full(len(fitted), _COMPASS_ERROR), np.full(2 * len(sounds), _REACH))

    def misses_and_slopes(unknowns: Array) -> tuple[Array, Array]:
        north, east = unknowns[len(fitted) :].reshape(2, -1)
        ways = (north + 1j * east)[owners] - stations + 1e-9
        misses = wrapped(np.angle(ways) + turns @ unknowns[: len(fitted)] - rows["bearing"]) / _BEARING_ERROR
        slopes = np.hstack([turns, is_own * (1 / ways).imag[:, None], is_own * (1 / ways).real[:, None]])
        return np.append(misses, unknowns / widths), np.vstack([slopes / _BEARING_ERROR, np.diag(1 / widths)])

    def loss(squares: Array) -> Array:
        share = np.where(np.arange(len(squares)) < len(rows), 1 / (1 + squares / 4), 1)
        return np.array([np.where(share < 1, -4 * np.log(share), squares), share, 0 * share])

    def fit(start: Array) -> Any:
        return scipy.optimize.least_squares(
            lambda x: misses_and_slopes(x)[0],
            start,
            lambda x: misses_and_slopes(x)[1],
            loss=loss,
            ftol=1e-4,
            max_nfev=60,
        )

    # Each place starts at the best point of a map, since false bearings leave many minima.
    grid = np.outer(np.geomspace(0.1, _REACH, 16), np.exp(2j * np.pi * np.arange(48) / 48)).reshape(-1, 1)
    for _ in range(2):
        misses = wrapped(np.angle(grid - stations) + errors[rows["station"]] - rows["bearing"])
        starts = grid[(np.log1p((misses / 2 / _COMPASS_ERROR) ** 2) @ is_own).argmin(axis=0), 0]
        found = fit(np.concatenate([errors[fitted], starts.real, starts.imag]))
        errors[fitted] = found.x[: len(fitted)]
    covariance[np.ix_(fitted, fitted)] = np.linalg.inv(found.jac.T @ found.jac)[: len(fitted), : len(fitted)]
    return errors, covariance


def with_compasses(fix: Fix, rows: Array, covariance: Array) -> Fix:
    """Widen the ellipse of a place from these `ROW`s by what is still unknown of their compasses."""
    ways = 1 / ((fix.position_m - rows["position_m"])[:, :2] @ [1j, 1] + 1e-9)
    shifts_m = np.linalg.pinv(np.column_stack([ways.real, ways.imag]), rcond=0.05)
    spread_m2 = shifts_m @ covariance[np.ix_(rows["station"], rows["station"])] @ shifts_m.T
    return replace(fix, ellipse_m2=fix.ellipse_m2 + SQUARED_RADIUS * spread_m2)

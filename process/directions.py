"""The directions that an array can tell apart: grids over them, and small steps among them.

A direction is a unit vector. Steps are taken in the coordinates in which phase is linear: the sine
from broadside for a line, the two direction cosines in a planar array's plane, and two tangents of
the sphere otherwise. So nothing is singular at end-fire or at the horizon.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ..core import InputError, SensorArray
from ..core.aliases import Array

MAX_GRID_POINTS = 400_000
_MIN_COSINE = 0.05


@dataclass(frozen=True, eq=False)
class Grid:
    """Directions (G, 3) about `step` apart, and the indices of each one's neighbours (G, n)."""

    directions: Array
    neighbours: Array
    step: float


def dimensions(array: SensorArray) -> int:
    """Return D, the number of angles per source."""
    return 1 if array.is_line else 2


def from_cosines(array: SensorArray, cosines: ArrayLike) -> Array:
    """Return directions (..., 3) on the side that a line or planar array looks to, for cosines (..., D)."""
    inside = np.asarray(cosines, dtype=float)
    squares = np.sum(inside**2, axis=-1, keepdims=True)
    inside = inside / np.sqrt(np.maximum(squares, 1.0))
    count = inside.shape[-1]
    return inside @ array.axes[:count] + np.sqrt(np.maximum(1.0 - squares, 0.0)) * array.axes[count]


def tangents(array: SensorArray, directions: Array) -> Array:
    """Return du/dc, shape (K, D, 3): how each direction changes with its coordinates."""
    if array.shape == "volume":
        helper = np.eye(3)[np.argmin(np.abs(directions), axis=1)]
        first = np.cross(directions, helper)
        first /= np.linalg.norm(first, axis=1, keepdims=True)
        return np.stack([first, np.cross(directions, first)], axis=1)
    count = dimensions(array)
    local = directions @ array.axes.T
    slopes = local[:, :count] / np.maximum(local[:, count : count + 1], _MIN_COSINE)
    return array.axes[:count] - slopes[..., None] * array.axes[count]


def move(array: SensorArray, directions: Array, steps: Array) -> Array:
    """Return `directions` (K, 3) after `steps` (..., K, D), stopping at end-fire or the horizon."""
    if array.shape == "volume":
        moved = directions + np.einsum("...kd,kdi->...ki", steps, tangents(array, directions))
        return moved / np.linalg.norm(moved, axis=-1, keepdims=True)
    return from_cosines(array, directions @ array.axes[: dimensions(array)].T + steps)


def lead_slopes_s(array: SensorArray, directions: Array, range_m: float | None = None) -> Array:
    """Return the derivative of `SensorArray.leads_s` by each coordinate, (M, K, D)."""
    slopes_s = np.einsum("mi,kdi->mkd", array.offsets_m, tangents(array, directions)) / array.speed
    if range_m is None:
        return slopes_s
    paths_m = range_m - array.leads_s(directions, range_m) * array.speed
    return slopes_s * (range_m / np.maximum(paths_m, 1e-6 * range_m))[..., None]


def bearing_std_deg(array: SensorArray, directions: Array, covariances: Array) -> Array:
    """Turn the covariances (K, D, D) of the coordinates into standard deviations of the bearing.

    Half the width of the ±2σ interval's longer arm is used, which stays finite at end-fire.
    """
    if array.is_line:
        return line_std_deg(directions @ array.axes[0], np.sqrt(np.abs(covariances[:, 0, 0])))
    level = np.maximum(np.hypot(directions[:, 0], directions[:, 1]), 1e-12)
    clockwise = np.stack([directions[:, 1], -directions[:, 0], np.zeros(len(level))], axis=1) / level[:, None]
    gradients = np.einsum("kdi,ki->kd", tangents(array, directions), clockwise)
    spread = np.sqrt(np.abs(np.einsum("kd,kde,ke->k", gradients, covariances, gradients)))
    return np.minimum(np.degrees(spread / level), 90.0)


def line_std_deg(sines: Array, sine_std: Array) -> Array:
    """Return a line's `bearing_std_deg` for sines and their standard deviations, of any one shape."""
    size = np.minimum(np.abs(sines), 1.0)
    here = np.arcsin(size)
    outward = np.arcsin(np.minimum(size + 2 * sine_std, 1.0)) - here
    inward = here - np.arcsin(np.maximum(size - 2 * sine_std, -1.0))
    return np.degrees(np.maximum(outward, inward)) / 2


def search_grid(array: SensorArray, frequency_hz: float, oversampling: float = 4.0) -> Grid:
    """Return a grid with at least `oversampling` points per beam width, wavelength / aperture."""
    wanted = max(oversampling * abs(frequency_hz) * array.aperture_m / array.speed, 2.0 * oversampling)
    # Rounding up to a ladder of sizes lets nearby frequencies share a grid.
    density = int(np.ceil(2 ** (np.ceil(4 * np.log2(wanted) - 1e-9) / 4) - 1e-9))
    points = {"line": 2 * density, "planar": np.pi * density**2, "volume": 4 * np.pi * density**2}[
        array.shape
    ]
    if points > MAX_GRID_POINTS:
        raise InputError(
            f"the array is {wanted / oversampling:.0f} wavelengths wide at {frequency_hz:g} Hz, too many to "
            "search: use lower frequencies, and check that positions are in metres and the speed is right"
        )
    return _grid(array, density)


@lru_cache(maxsize=32)
def _grid(array: SensorArray, density: int) -> Grid:
    step = 1.0 / density
    if array.is_line:
        index = np.arange(2 * density + 1)
        neighbours = np.clip(np.stack([index - 1, index + 1], axis=1), 0, index[-1])
        return Grid(from_cosines(array, np.linspace(-1, 1, len(index))[:, None]), neighbours, step)
    from scipy.spatial import KDTree

    if array.shape == "planar":
        rings = [np.zeros(1, complex)]
        for ring in range(1, density + 1):
            rings.append(ring * step * np.exp(2j * np.pi * np.arange(6 * ring) / (6 * ring)))
        points = np.concatenate(rings).view(float).reshape(-1, 2)
        directions = from_cosines(array, points)
    else:  # a Fibonacci spiral covers the sphere evenly
        index = np.arange(round(4 * np.pi * density**2))
        heights = 1 - (2 * index + 1) / len(index)
        around = np.sqrt(1 - heights**2) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * index)
        points = directions = np.stack([around.real, around.imag, heights], axis=1)
    return Grid(directions, KDTree(points).query(points, k=9)[1][:, 1:], step)

"""The directions that an array can tell apart: grids over them, and small steps among them.

A direction is a unit vector. Steps are taken in the coordinates in which phase is linear: the sine
from broadside for a line, the two direction cosines in a planar array's plane, and two tangents of
the sphere otherwise. So nothing is singular at end-fire or at the horizon. Where the elevation is known
(`ArrayAtElevation`), the one coordinate is the length along its circle.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike

from ...core import InputError, SensorArray
from ...core.aliases import Array
from .direction_kernels import CIRCLE, advance_kernel, moved, tangent_vectors
from .known_elevation import ArrayAtElevation

MAX_GRID_POINTS = 400_000
_FLAT_AXES = {"line": 1, "planar": 2, "volume": 0}


@dataclass(frozen=True, eq=False)
class Grid:
    """Directions (G, 3) about `step` apart, and the indices of each one's neighbours (G, n).

    The neighbours may be given as a function, which is called when they are first needed.
    """

    directions: Array
    _neighbours: Array | Callable[[], Array]
    step: float

    @cached_property
    def neighbours(self) -> Array:
        return self._neighbours() if callable(self._neighbours) else self._neighbours


def dimensions(array: SensorArray) -> int:
    """Return D, the number of angles per source."""
    return 1 if array.is_line or isinstance(array, ArrayAtElevation) else 2


def extent(array: SensorArray) -> float:
    """Return the length (D = 1) or the area (D = 2) of all directions, in their coordinates."""
    if isinstance(array, ArrayAtElevation):
        radius, _, is_half = array.circle[2]
        return float(math.pi * radius * (2 - is_half))
    return {"line": 2.0, "planar": math.pi, "volume": 4 * math.pi}[array.shape]


def from_cosines(array: SensorArray, cosines: ArrayLike) -> Array:
    """Return directions (..., 3) on the side that a line or planar array looks to, for cosines (..., D)."""
    return move(array, np.zeros((1, 3)), np.asarray(cosines)[..., None, :])[..., 0, :]


def frame(array: SensorArray) -> tuple[Array, int]:
    """Return the `axes` and `flat` of the kernels in `direction_kernels`."""
    if isinstance(array, ArrayAtElevation):
        return array.circle, CIRCLE
    return array.axes, _FLAT_AXES[array.shape]


def _rows(values: Array) -> Array:
    """One layout and type, so that the loops are compiled once."""
    return values if values.dtype == float and values.flags.carray else np.array(values, float, order="C")


def tangents(array: SensorArray, directions: Array) -> Array:
    """Return du/dc, shape (K, D, 3): how each direction changes with its coordinates."""
    return tangent_vectors(_rows(directions), *frame(array))


def move(array: SensorArray, directions: Array, steps: Array) -> Array:
    """Return `directions` (K, 3) after `steps` (..., K, D), stopping at end-fire or the horizon."""
    if steps.shape[-2:] != (len(directions), dimensions(array)):
        steps = steps + np.zeros((len(directions), dimensions(array)))
    rows = moved(_rows(directions), _rows(steps.reshape(-1, steps.shape[-1])), *frame(array))
    return rows.reshape(*steps.shape[:-1], 3)


def advances_and_slopes_s(
    array: SensorArray, directions: Array, range_m: float | None
) -> tuple[Array, Array]:
    """Return `SensorArray.leads_s` (M, K) and `advance_slopes_s` at once."""
    return advance_kernel(_rows(directions), *frame(array), array.offsets_m, array.speed, float(range_m or 0))


def advance_slopes_s(array: SensorArray, directions: Array, range_m: float | None = None) -> Array:
    """Return the derivative of `SensorArray.leads_s` by each coordinate, (M, K, D)."""
    return advances_and_slopes_s(array, directions, range_m)[1]


def bearing_std_deg(array: SensorArray, directions: Array, covariances: Array) -> Array:
    """Turn the covariances (K, D, D) of the coordinates into standard deviations of the bearing.

    Half the width of the ±2σ interval's longer arm is used, which stays finite at end-fire.
    """
    if array.is_line:
        return line_std_deg(directions @ array.axes[0], np.sqrt(np.abs(covariances[:, 0, 0])))
    if isinstance(array, ArrayAtElevation):
        return np.minimum(np.degrees(np.sqrt(np.abs(covariances[:, 0, 0])) / array.circle[2, 0]), 90.0)
    spreads = []
    for (x, y, _), along, rows in zip(
        directions.tolist(), tangents(array, directions).tolist(), covariances.tolist()
    ):
        first, second = ((y * dx - x * dy) / max(x * x + y * y, 1e-24) for dx, dy, _ in along)  # clockwise
        variance = first**2 * rows[0][0] + first * second * (rows[0][1] + rows[1][0]) + second**2 * rows[1][1]
        spreads.append(min(math.degrees(math.sqrt(abs(variance))), 90.0))
    return np.array(spreads)


def line_std_deg(sines: Array, sine_std: Array) -> Array:
    """Return a line's `bearing_std_deg` for sines and their standard deviations, of any one shape."""
    size = np.minimum(np.abs(sines), 1.0)
    here = np.arcsin(size)
    outward = np.arcsin(np.minimum(size + 2 * sine_std, 1.0)) - here
    inward = here - np.arcsin(np.maximum(size - 2 * sine_std, -1.0))
    return np.degrees(np.maximum(outward, inward)) / 2


def search_grid(array: SensorArray, frequency_hz: float, oversampling: float = 4.0) -> Grid:
    """Return a grid with at least `oversampling` points per beam width, wavelength / aperture."""
    wanted = max(oversampling / array.beam_width_rad(abs(frequency_hz)), 2.0 * oversampling)
    # Rounding up to a ladder of sizes lets nearby frequencies share a grid.
    density = math.ceil(2 ** (math.ceil(4 * math.log2(wanted) - 1e-9) / 4) - 1e-9)
    if extent(array) * density ** dimensions(array) > MAX_GRID_POINTS:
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
    if isinstance(array, ArrayAtElevation):
        index = np.arange(max(math.ceil(extent(array) * density), 8))
        step, (radius, _, is_half) = extent(array) / len(index), array.circle[2]
        beside = np.stack([index - 1, index + 1], axis=1)
        neighbours = np.clip(beside, 0, index[-1]) if is_half else beside % len(index)
        return Grid(array.around((index - index.mean()) * step / radius), neighbours, step)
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
    return Grid(directions, partial(_nearest, points), step)


def _nearest(points: Array) -> Array:
    from scipy.spatial import KDTree

    return KDTree(points).query(points, k=9)[1][:, 1:]

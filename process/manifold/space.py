"""Where a source may be, as far as an array can tell: grids, small steps, distances and the angles reported.

A direction is a unit vector. Steps are taken in the coordinates in which phase is linear, so nothing is
singular at end-fire or at the horizon.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike

from ...core import SensorArray
from ...core.aliases import Array
from ...core.angles import compass_angles, unit_vectors, wrap_deg
from ...core.array import Shape
from ...core.responses.base import Ring
from .steps import CIRCLE, fill_moved, fill_tangents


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


class Space(ABC):
    """The directions of an array with this `shape` and these `axes` (see `SensorArray`).

    Attributes
    ----------
    dims : D, the number of coordinates of one source
    extent : the length (D = 1) or the area (D = 2) of all directions, in those coordinates
    elevation_deg : the sources', if it is known
    frame : the `axes` and `flat` of the kernels in `steps`
    """

    dims: int
    extent: float
    frame: tuple[Array, int]
    elevation_deg: float | None = None
    nowhere = np.zeros((0, 3))

    def __init__(self, shape: Shape, axes: Array) -> None:
        self.shape, self.axes, self.is_line = shape, axes, shape == "line"

    def grid(self, density: int) -> Grid:
        """Return a shared grid with `density` steps in a unit of each coordinate."""
        return _shared_grid(self, density)

    @abstractmethod
    def _grid(self, density: int) -> Grid: ...

    def tangents(self, directions: Array) -> Array:
        """Return du/dc, (K, D, 3): how each direction changes with its coordinates."""
        axes, flat = self.frame
        tangents = np.empty((len(directions), abs(flat) or 2, 3))
        fill_tangents(as_rows(directions), axes, flat, tangents)
        return tangents

    def move(self, directions: Array, steps: Array) -> Array:
        """Return `directions` (K, 3) after `steps` (..., K, D), stopping at end-fire or the horizon."""
        if steps.shape[-2:] != (len(directions), self.dims):
            steps = steps + np.zeros((len(directions), self.dims))
        moved, rows = np.empty((*steps.shape[:-1], 3)), as_rows(steps.reshape(-1, self.dims))
        fill_moved(as_rows(directions), self.tangents(directions), rows, *self.frame, moved.reshape(-1, 3))
        return moved

    def visible(self, directions: Array) -> Array:
        """Return the components of directions (K, 3) that the array can measure."""
        return directions if self.shape == "volume" else directions @ self.axes[: 2 - self.is_line].T

    def apart(self, first: Array, second: Array) -> Array:
        """Return the distances (K, n) between two sets of directions, in their `visible` components."""
        steps = self.visible(first)[:, None] - self.visible(second)
        return np.sqrt(np.vecdot(steps, steps))

    def apart_in_bearing(self, first: Array, second: Array) -> Array:
        """Like `apart`, but heedless of elevation, which floors, ceilings and flat arrays make unsure."""
        turns = (first[:, 0] + 1j * first[:, 1])[:, None] * (second[:, 0] - 1j * second[:, 1])
        return np.abs(np.angle(turns))

    def angles(self, directions: Array) -> tuple[Array, Array]:
        """Return the bearings and elevations that are reported, in degrees."""
        return compass_angles(directions)

    def directions(self, bearings_deg: ArrayLike, elevations_deg: ArrayLike = 0.0) -> Array:
        """Undo `angles`."""
        return unit_vectors(bearings_deg, elevations_deg)

    def bearing_slopes(self, directions: Array) -> Array:
        """Return the derivative (K, D) of each bearing, in radians, by its coordinates."""
        x, y, along = directions[:, :1], directions[:, 1:2], self.tangents(directions)
        return (y * along[..., 0] - x * along[..., 1]) / np.maximum(x * x + y * y, 1e-24)

    def bearing_std_deg(self, directions: Array, covariances: Array) -> Array:
        """Turn the covariances (K, D, D) of the coordinates into standard deviations of the bearing."""
        slopes = self.bearing_slopes(directions)
        variances = np.vecdot(slopes, np.vecdot(covariances, slopes[:, None]))
        return np.minimum(np.degrees(np.sqrt(np.abs(variances))), 90.0)


class Line(Space):
    """A line's directions. The coordinate is the sine of the angle from broadside."""

    dims, extent = 1, 2.0

    def __init__(self, axes: Array) -> None:
        super().__init__("line", axes)
        self.frame = axes, 1

    def _grid(self, density: int) -> Grid:
        count = 2 * density + 1
        return Grid(self.from_sines(np.linspace(-1, 1, count)), _beside(count, False), 1 / density)

    def from_sines(self, sines: ArrayLike) -> Array:
        """Return directions (K, 3). Sines beyond ±1 are taken as end-fire."""
        clipped = np.minimum(np.maximum(sines, -1.0), 1.0)[:, None]
        return clipped * self.axes[0] + np.sqrt(1 - clipped**2) * self.axes[1]

    def apart_in_bearing(self, first: Array, second: Array) -> Array:
        return self.apart(first, second)

    def angles(self, directions: Array) -> tuple[Array, Array]:
        bearings_deg = np.degrees(np.arcsin(np.minimum(np.maximum(directions @ self.axes[0], -1.0), 1.0)))
        return bearings_deg, np.full(np.shape(bearings_deg), np.nan)

    def directions(self, bearings_deg: ArrayLike, elevations_deg: ArrayLike = 0.0) -> Array:
        return unit_vectors(bearings_deg, np.nan_to_num(elevations_deg)) @ self.axes

    def bearing_slopes(self, directions: Array) -> Array:
        return 1 / (directions @ self.axes[1])[:, None]

    def bearing_std_deg(self, directions: Array, covariances: Array) -> Array:
        return line_std_deg(directions @ self.axes[0], np.sqrt(np.abs(covariances[:, 0, 0])))


class Hemisphere(Space):
    """The side that a flat array looks to. The coordinates are the two direction cosines in its plane."""

    dims, extent = 2, math.pi

    def __init__(self, axes: Array) -> None:
        super().__init__("planar", axes)
        self.frame = axes, 2

    def _grid(self, density: int) -> Grid:
        rings = [
            ring * np.exp(2j * np.pi * np.arange(6 * ring) / (6 * ring)) for ring in range(1, density + 1)
        ]
        cosines = np.concatenate([[0j], *rings]).view(float).reshape(-1, 2) / density
        directions = self.move(np.zeros((1, 3)), cosines[:, None])[:, 0]
        return Grid(directions, partial(_nearest, cosines), 1 / density)


class Sphere(Space):
    """All directions. The coordinates are two tangents of the sphere."""

    dims, extent = 2, 4 * math.pi

    def __init__(self) -> None:
        super().__init__("volume", np.eye(3))
        self.frame = self.axes, 0

    def _grid(self, density: int) -> Grid:
        """A Fibonacci spiral covers the sphere evenly."""
        index = np.arange(round(4 * np.pi * density**2))
        heights = 1 - (2 * index + 1) / len(index)
        around = np.sqrt(1 - heights**2) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * index)
        directions = np.stack([around.real, around.imag, heights], axis=1)
        return Grid(directions, partial(_nearest, directions), 1 / density)


class Circle(Space):
    """The directions at one known elevation. The coordinate is the length along their circle.

    A flat array that stands upright cannot tell front from back, so it has the half that it faces.

    Attributes
    ----------
    right, ahead : two level unit vectors
    radius, height : the cosine and the sine of the elevation
    """

    dims = 1

    def __init__(self, shape: Shape, axes: Array, elevation_deg: float) -> None:
        super().__init__(shape, axes)
        self.elevation_deg, self.is_half = elevation_deg, is_upright(self)
        x, y = axes[2, :2] / np.hypot(*axes[2, :2]) if self.is_half else (0.0, 1.0)
        self.right, self.ahead = np.array([y, -x, 0.0]), np.array([x, y, 0.0])
        self.radius, self.height = (
            math.cos(math.radians(elevation_deg)),
            math.sin(math.radians(elevation_deg)),
        )
        self.extent = math.pi * self.radius * (2 - self.is_half)
        self.frame = np.array([self.right, self.ahead, [self.radius, self.height, self.is_half]]), CIRCLE

    def _grid(self, density: int) -> Grid:
        count = max(math.ceil(self.extent * density), 8)
        turns_rad = (np.arange(count) - (count - 1) / 2) * (self.extent / count / self.radius)
        level = np.outer(np.sin(turns_rad), self.right) + np.outer(np.cos(turns_rad), self.ahead)
        directions = self.radius * level + [0.0, 0.0, self.height]
        return Grid(directions, _beside(count, not self.is_half), self.extent / count)


class Arc(Circle):
    """The part of a circle in which a response was measured. A line's is reported from its broadside."""

    def __init__(self, array: SensorArray, ring: Ring) -> None:
        super().__init__(array.shape, array.axes, ring.elevation_deg)
        self._middle_deg, self._half_deg = ring.middle_deg, ring.half_width_deg
        self.extent = 2 * math.radians(self._half_deg) * self.radius

    def _at(self, turns_deg: Array) -> Array:
        bearings_deg = self._middle_deg + np.clip(turns_deg, -self._half_deg, self._half_deg)
        return unit_vectors(bearings_deg, self.elevation_deg or 0.0)

    def _grid(self, density: int) -> Grid:
        steps = max(math.ceil(self.extent * density), 8)
        directions = self._at(np.linspace(-self._half_deg, self._half_deg, steps + 1))
        return Grid(directions, _beside(steps + 1, False), self.extent / steps)

    def move(self, directions: Array, steps: Array) -> Array:
        turns_deg = wrap_deg(compass_angles(directions)[0] - self._middle_deg)
        return self._at(turns_deg + np.degrees(steps[..., 0]) / self.radius)

    def angles(self, directions: Array) -> tuple[Array, Array]:
        bearings_deg, elevations_deg = compass_angles(directions)
        if not self.is_line:
            return bearings_deg, elevations_deg
        return np.clip(wrap_deg(bearings_deg), -90, 90), np.full(np.shape(bearings_deg), np.nan)


@lru_cache(maxsize=48)
def _shared_grid(space: Space, density: int) -> Grid:
    return space._grid(density)


def space_of(array: SensorArray, elevation_deg: float | None = None) -> Space:
    """Return the directions that bare sensors at these positions can tell apart."""
    if array.is_line:
        return Line(np.array(array.axes))
    if elevation_deg is not None:
        return Circle(array.shape, array.axes, elevation_deg)
    return Hemisphere(np.array(array.axes)) if array.shape == "planar" else Sphere()


def near_horizon(heights: Array) -> Array:
    """Return how level each direction is, 0..1, from the sine of its elevation. Most sources are level."""
    return np.exp(-((heights / 0.35) ** 2))


def is_upright(space: Space) -> bool:
    """Whether a flat array looks more sideways than up."""
    return space.shape == "planar" and bool(abs(space.axes[2, 2]) < math.sqrt(0.5))


def line_std_deg(sines: Array, sine_std: Array) -> Array:
    """Return a line's `bearing_std_deg` for sines and their standard deviations, of any one shape.

    That is half the longer arm of the ±2σ interval, which stays finite at end-fire.
    """
    size = np.minimum(np.abs(sines), 1.0)
    here = np.arcsin(size)
    outward = np.arcsin(np.minimum(size + 2 * sine_std, 1.0)) - here
    inward = here - np.arcsin(np.maximum(size - 2 * sine_std, -1.0))
    return np.degrees(np.maximum(outward, inward)) / 2


def as_rows(values: Array) -> Array:
    """One layout and type, so that the loops are compiled once."""
    return values if values.dtype == float and values.flags.carray else np.array(values, float, order="C")


def _beside(count: int, is_closed: bool) -> Array:
    neighbours = np.arange(count)[:, None] + [-1, 1]
    return neighbours % count if is_closed else neighbours.clip(0, count - 1)


def _nearest(points: Array) -> Array:
    from scipy.spatial import KDTree

    return KDTree(points).query(points, k=9)[1][:, 1:]

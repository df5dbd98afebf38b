"""Steering vectors of an array at one frequency, and the structure that some methods need."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ...core import SensorArray
from ...core.aliases import Array
from .direction_grid import Grid, advance_slopes_s, search_grid

LATTICE_TOLERANCE = 0.005
"""How far a sensor may be from its lattice point, as a share of the spacing."""
MAX_LATTICE_POINTS = 1024


@dataclass(frozen=True, eq=False)
class Lattice:
    """Sensors at whole multiples `indices` (M,), counted from 0, of `spacing_m` along a line."""

    indices: Array
    spacing_m: float

    @property
    def size(self) -> int:
        """The number of lattice points from the first sensor to the last."""
        return int(self.indices.max()) + 1

    @property
    def is_uniform(self) -> bool:
        return self.size == len(self.indices)


@lru_cache(maxsize=32)
def find_lattice(array: SensorArray) -> Lattice | None:
    """Return the coarsest lattice that a line's sensors lie on, if it is at most 16 times as full."""
    if not array.is_line:
        return None
    along_m = array.offsets_m @ array.axes[0]
    along_m = along_m - along_m.min()
    along = along_m / along_m.max()
    sizes = np.arange(len(array), min(16 * len(array), MAX_LATTICE_POINTS) + 1)
    places = np.outer(sizes - 1, along)
    for row in np.flatnonzero(np.abs(places - np.rint(places)).max(axis=1) <= LATTICE_TOLERANCE):
        indices = np.rint(places[row]).astype(np.int64)
        if len(np.unique(indices)) == len(array):
            return Lattice(indices, float(along_m.max() / (sizes[row] - 1)))
    return None


class Manifold:
    """The steering vectors a(u) = exp(+2jπ f · lead(u)) of ideal sensors. Every entry has modulus 1."""

    def __init__(self, array: SensorArray, frequency_hz: float, range_m: float | None = None) -> None:
        self.array = array
        self.frequency_hz = frequency_hz
        self.range_m = range_m
        self._dictionaries: dict[float, Array] = {}

    def steering(self, directions: Array) -> Array:
        """Return A, (M, K), for directions (K, 3)."""
        return np.exp(2j * np.pi * self.frequency_hz * self.array.leads_s(directions, self.range_m))

    def derivatives(self, directions: Array) -> Array:
        """Return dA/dc, (M, K, D), by the coordinates of `directions.move`."""
        slopes_s = advance_slopes_s(self.array, directions, self.range_m)
        return 2j * np.pi * self.frequency_hz * slopes_s * self.steering(directions)[..., None]

    def grid(self, oversampling: float = 4.0) -> Grid:
        """Return a search grid. A line's runs evenly in the sine, from -1 to 1."""
        return search_grid(self.array, self.frequency_hz, oversampling)

    def dictionary(self, oversampling: float = 4.0) -> Array:
        """Return the steering vectors of `grid`, (M, G)."""
        if oversampling not in self._dictionaries:
            self._dictionaries[oversampling] = self.steering(self.grid(oversampling).directions)
        return self._dictionaries[oversampling]

    @property
    def beam_width(self) -> float:
        """Wavelength / aperture, in sine."""
        return self.array.beam_width_rad(self.frequency_hz)

    @cached_property
    def wavenumbers(self) -> Array:
        """For a line, κ (M,) in radians such that a_m = exp(+j κ_m sin θ)."""
        return 2 * np.pi * self.frequency_hz / self.array.speed * (self.array.offsets_m @ self.array.axes[0])

    @cached_property
    def lattice(self) -> Lattice | None:
        return find_lattice(self.array)

    @cached_property
    def lattice_wavenumber(self) -> float:
        """The step in `wavenumbers` between lattice points: π at half-wavelength spacing."""
        assert self.lattice is not None
        return 2 * np.pi * self.frequency_hz * self.lattice.spacing_m / self.array.speed

    @cached_property
    def is_plain_line(self) -> bool:
        """Whether `wavenumbers` alone give the steering vectors: a straight line in the far field."""
        if not self.array.is_line or self.range_m is not None:
            return False
        bend_m = np.abs(self.array.offsets_m @ self.array.axes[1]).max()
        return bool(2 * np.pi * self.frequency_hz * bend_m / self.array.speed < 1e-6)

    def from_sines(self, sines: ArrayLike) -> Array:
        """Return a line's directions (K, 3). Sines beyond ±1 are taken as end-fire."""
        clipped = np.minimum(np.maximum(sines, -1.0), 1.0)
        return clipped[:, None] * self.array.axes[0] + np.sqrt(1 - clipped**2)[:, None] * self.array.axes[1]

    def sines(self, directions: Array) -> Array:
        return directions @ self.array.axes[0]


@lru_cache(maxsize=48)
def manifold_for(array: SensorArray, frequency_hz: float, range_m: float | None = None) -> Manifold:
    """Return a shared `Manifold`, so that its grids are built once for a whole recording."""
    return Manifold(array, frequency_hz, range_m)


@lru_cache(maxsize=32)
def canonical(array: SensorArray) -> tuple[Array, SensorArray]:
    """Return an order of the sensors that only depends on the geometry, and the ideal array in it.

    A line is sorted along its length.
    """
    local = np.round(array.offsets_m @ array.axes.T / array.aperture_m, 9)
    order = np.lexsort(local.T[::-1])
    return order, array.subset(order).with_ideal_sensors()

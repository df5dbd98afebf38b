"""Sources that each have a range of their own, which the curvature of their wavefront shows.

A place is a direction followed by the curvature 1 / range in 1/m, so places are (K, 4), and 0 is far away.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ...core.aliases import Array
from ...core.array import path_difference
from ..kernels.jit import kernel, short_loops
from .free_field import FreeField
from .space import Grid, Space, as_rows

# The curvature times this much of the aperture moves the phases as a direction cosine does.
_APERTURE_SHARE = 1 / 8
_NEAREST_SCANNED, _NEAREST = 1.0, 0.2  # ranges, in apertures


class Ranged(Space):
    """The directions of the `far` space at any range. The last coordinate is the curvature times `unit_m`.

    A curvature may be a little negative, so that noise moves that of a far source both ways alike.
    """

    nowhere = np.zeros((0, 4))

    def __init__(self, far: Space, aperture_m: float) -> None:
        super().__init__(far.shape, far.axes)
        self.far, self.unit_m = far, _APERTURE_SHARE * aperture_m
        self.dims, self.frame, self.elevation_deg = far.dims + 1, far.frame, far.elevation_deg
        self.extent = far.extent * _APERTURE_SHARE / _NEAREST_SCANNED / 2

    def _grid(self, density: int) -> Grid:
        flat, layers = self.far.grid(density), 1 + round(self.extent / self.far.extent * density)
        size, curvatures = len(flat.directions), np.arange(layers) * (2 / density / self.unit_m)

        def neighbours() -> Array:
            layer, beside = (
                np.arange(layers)[:, None, None],
                np.column_stack([flat.neighbours, np.arange(size)]),
            )
            around = [np.clip(layer + shift, 0, layers - 1) * size + beside for shift in (-1, 0, 1)]
            return np.concatenate(around, axis=2).reshape(layers * size, -1)

        return Grid(
            self.at(np.tile(flat.directions, (layers, 1)), np.repeat(curvatures, size)), neighbours, flat.step
        )

    def at(self, directions: Array, curvatures: ArrayLike = 0.0) -> Array:
        """Return the places in these directions (..., 3)."""
        places = np.empty((*directions.shape[:-1], 4))
        places[..., :3], places[..., 3] = directions, curvatures
        return places

    def move(self, directions: Array, steps: Array) -> Array:
        steps, most = steps + np.zeros((len(directions), self.dims)), _APERTURE_SHARE / _NEAREST / self.unit_m
        curvatures = np.minimum(np.maximum(directions[:, 3] + steps[..., -1] / self.unit_m, -most / 4), most)
        return self.at(self.far.move(directions[:, :3], steps[..., :-1]), curvatures)

    def visible(self, directions: Array) -> Array:
        return self.far.visible(directions[:, :3])

    def apart_in_bearing(self, first: Array, second: Array) -> Array:
        return self.far.apart_in_bearing(first[:, :3], second[:, :3])

    def angles(self, directions: Array) -> tuple[Array, Array]:
        return self.far.angles(directions[..., :3])

    def directions(self, bearings_deg: ArrayLike, elevations_deg: ArrayLike = 0.0) -> Array:
        return self.at(self.far.directions(bearings_deg, elevations_deg))

    def bearing_slopes(self, directions: Array) -> Array:
        return np.pad(self.far.bearing_slopes(directions[:, :3]), ((0, 0), (0, 1)))

    def bearing_std_deg(self, directions: Array, covariances: Array) -> Array:
        return self.far.bearing_std_deg(directions[:, :3], covariances[:, :-1, :-1])


class NearField(FreeField):
    """The sensors of the `far` manifold, for sources at any range."""

    space: Ranged

    def __init__(self, far: FreeField) -> None:
        super().__init__(far.array, Ranged(far.space, far.array.aperture_m))
        self.far, self.has_plane_waves = far, False

    def leads_s(self, directions: Array) -> Array:
        offsets_m = self.array.offsets_m
        along_m, squares_m2 = offsets_m @ directions[:, :3].T, np.vecdot(offsets_m, offsets_m)[:, None]
        return path_difference(along_m, squares_m2, directions[:, 3])[0] / self.array.speed

    def _curvatures(self, directions: Array) -> Array:
        return directions[:, 3]

    def leads_and_slopes_s(self, directions: Array) -> Array:
        leads_s = self._leads_s(self.far.space, directions[:, :3], directions[:, 3])
        leads_s[:, -1] /= self.space.unit_m
        return leads_s

    def refocused(self, places: Array, curvatures: Array) -> Array:
        """Return the places with these curvatures (K,) whose leads are most like those of `places`."""
        wanted_s, moved = self.leads_s(places).T, self.space.at(places[:, :3], curvatures)
        for _ in range(2):
            leads_s = self.leads_and_slopes_s(moved)
            slopes_s = leads_s[:, 1:-1] - leads_s[:, 1:-1].mean(axis=2, keepdims=True)
            steps = np.vecdot(np.linalg.pinv(slopes_s.mT, rcond=1e-3), (wanted_s - leads_s[:, 0])[:, None])
            moved[:, :3] = self.far.space.move(moved[:, :3], steps)
        return moved

    def only(self, sensors: Array) -> "NearField":
        return near_field(self.far.only(sensors))


class PointSources(NearField):
    """Near sources that are also louder at the nearer sensors: a = exp(-jkd) / d. Scans use the phase."""

    def waves(self, frequencies_hz: Array, directions: Array, slopes: bool = False) -> Array:
        leads_s = self.leads_and_slopes_s(directions)
        waves = self._delayed(leads_s, frequencies_hz, slopes)
        _spread(waves, leads_s * self.array.speed, as_rows(directions), self.space.unit_m)
        return waves

    def only(self, sensors: Array) -> "PointSources":
        return point_sources(self.far.only(sensors))


@kernel
def _spread(waves: Array, leads_m: Array, places: Array, unit_m: float) -> None:
    """Give `waves` (K, 1 or 1 + D, M, F) the gain 1 / d at ‖a‖² = M, and their slopes its derivatives."""
    short_loops()
    count, rows, sensors, bins = waves.shape
    gains, growth = np.empty(sensors), np.empty(sensors)
    for k in range(count):
        curvature, total = places[k, 3], 0.0
        for m in range(sensors):  # the range over each distance
            gains[m] = 1 / max(1 - curvature * leads_m[k, 0, m], _NEAREST / 4)
            total += gains[m] * gains[m]
        for d in range(rows - 1, -1, -1):  # the wave itself last, since its slopes need it unscaled
            mean = 0.0
            for m in range(sensors):
                by_range = leads_m[k, 0, m] / unit_m if d == rows - 1 else 0.0
                growth[m] = (curvature * leads_m[k, d, m] + by_range) * gains[m] if d else 0.0
                mean += growth[m] * gains[m] * gains[m] / total
            for m in range(sensors):
                scale = gains[m] * np.sqrt(sensors / total)
                for f in range(bins):
                    waves[k, d, m, f] = scale * (waves[k, d, m, f] + (growth[m] - mean) * waves[k, 0, m, f])


near_field = lru_cache(maxsize=16)(NearField)
point_sources = lru_cache(maxsize=16)(PointSources)

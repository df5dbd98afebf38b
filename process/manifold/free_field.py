"""Omnidirectional sensors with nothing between them: a = exp(+2jπ f · lead)."""

from functools import cached_property, lru_cache

import numpy as np
from scipy.special import j0

from ...core import SensorArray
from ...core.aliases import Array
from ...core.array import path_difference
from ..kernels.jit import filler, helper, shared, short_loops
from .base import Manifold
from .space import Space, as_rows, space_of

shared(path_difference)


class FreeField(Manifold):
    """Plane waves, or spherical ones from points at `range_m` from the array's centre."""

    is_free_field = True

    def __init__(self, array: SensorArray, space: Space | None = None, range_m: float | None = None) -> None:
        super().__init__(array, space)
        self.range_m, self.has_plane_waves = range_m, range_m is None

    def response(self, frequencies_hz: Array, directions: Array) -> Array:
        return self.steering(frequencies_hz, directions)

    def leads_s(self, directions: Array) -> Array:
        return self.array.leads_s(directions, self.range_m)

    def leads_and_slopes_s(self, directions: Array) -> Array:
        """Return each lead, followed by its derivative by each coordinate, (K, 1 + D, M)."""
        return self._leads_s(self.space, directions, self._curvatures(directions))[:, :-1]

    def _curvatures(self, directions: Array) -> Array:
        """Return each 1 / range, (K,)."""
        return np.full(len(directions), 1 / self.range_m if self.range_m else 0.0)

    def _leads_s(self, space: Space, directions: Array, curvatures: Array) -> Array:
        """Last comes the derivative by the curvature 1 / range."""
        directions, array = as_rows(directions), self.array
        tangents = space.tangents(directions)
        leads_s = np.empty((len(directions), 2 + tangents.shape[1], len(array)))
        _fill_leads(directions, tangents, array.offsets_m, as_rows(curvatures), array.speed, leads_s)
        return leads_s

    def waves(self, frequencies_hz: Array, directions: Array, slopes: bool = False) -> Array:
        return self._delayed(self.leads_and_slopes_s(directions), frequencies_hz, slopes)

    def _delayed(self, leads_s: Array, frequencies_hz: Array, slopes: bool) -> Array:
        waves = np.empty(
            (len(leads_s), leads_s.shape[1] if slopes else 1, len(self), len(frequencies_hz)), complex
        )
        _fill_waves(as_rows(leads_s), as_rows(frequencies_hz), waves)
        return waves

    def rough_steering(self, frequencies_hz: Array, directions: Array) -> Array:
        steering = np.empty((len(frequencies_hz), 2 * len(self), len(directions)), np.float32)
        offsets_s = (self.array.offsets_m / self.array.speed).astype("f4")
        leads_s = offsets_s @ directions[:, :3].T.astype("f4")
        curvatures_per_s = (
            self._curvatures(directions) * self.array.speed if not self.has_plane_waves else np.zeros(0)
        )
        _fill_rough_steering(leads_s, offsets_s, curvatures_per_s, as_rows(frequencies_hz), steering)
        return steering

    def diffuse_coherence(self, frequencies_hz: Array, is_level: bool = False) -> Array:
        """That is sin(kd)/(kd), or J₀(kd) from the horizon (Cook et al. 1955)."""
        distances_m, index = self._spacings_m[is_level and self.array.shape == "volume"]
        phases = frequencies_hz[:, None] * (2 * np.pi / self.array.speed * distances_m) + 1e-30
        return (j0(phases) if is_level else np.sin(phases) / phases).take(index, axis=1)

    @cached_property
    def _spacings_m(self) -> list[tuple[Array, Array]]:
        """The distinct distances, and the index of each pair's (M, M): in space, and seen from above."""
        array, level_m = self.array, self.array.positions[:, :2]
        both_m = array.distances_m, np.linalg.norm(level_m[:, None] - level_m, axis=-1)
        found = (np.unique(np.round(each / array.aperture_m, 9), return_inverse=True) for each in both_m)
        return [(shares * array.aperture_m, index.reshape(len(array), -1)) for shares, index in found]

    def only(self, sensors: Array) -> "FreeField":
        return free_field(self.array.subset(sensors), self.range_m, self.space.elevation_deg)


@lru_cache(maxsize=32)
def free_field(
    array: SensorArray, range_m: float | None = None, elevation_deg: float | None = None
) -> FreeField:
    """Return a shared `FreeField`, so that its grids and tables are built once."""
    return FreeField(array, space_of(array, elevation_deg), range_m)


@helper
def phasor(phase: float) -> complex:
    """Return exp(j·phase), by a series that vectorises where the library's sine does not."""
    turns = phase * (0.5 / np.pi)
    x = (turns - np.rint(turns)) * (np.pi / 4)  # an eighth of the angle
    x2 = x * x
    real, imag = 1.0, 1.0
    for order in range(12, 0, -2):
        real = 1 - x2 * (1 / (order * (order - 1))) * real
        imag = 1 - x2 * (1 / (order * (order + 1))) * imag
    imag *= x
    for _ in range(3):
        real, imag = real * real - imag * imag, 2 * real * imag
    return complex(real, imag)


@filler
def _fill_leads(
    directions: Array, tangents: Array, offsets_m: Array, curvatures: Array, speed: float, leads_s: Array
) -> None:
    short_loops()
    for m in range(len(offsets_m)):
        x, y, z = offsets_m[m, 0], offsets_m[m, 1], offsets_m[m, 2]
        for k in range(len(directions)):
            along_m = x * directions[k, 0] + y * directions[k, 1] + z * directions[k, 2]
            lead_m, distance = path_difference(along_m, x * x + y * y + z * z, curvatures[k])
            leads_s[k, 0, m] = lead_m / speed
            leads_s[k, -1, m] = (lead_m * lead_m - x * x - y * y - z * z) / (2 * distance * speed)
            for d in range(tangents.shape[1]):
                turned_m = x * tangents[k, d, 0] + y * tangents[k, d, 1] + z * tangents[k, d, 2]
                leads_s[k, 1 + d, m] = turned_m / (distance * speed)


@filler
def _fill_waves(leads_s: Array, frequencies_hz: Array, waves: Array) -> None:
    for k in range(len(waves)):
        for m in range(waves.shape[2]):
            own, radians_per_hz = waves[k, 0, m], 2 * np.pi * leads_s[k, 0, m]
            for f in range(len(own)):
                own[f] = phasor(radians_per_hz * frequencies_hz[f])
            for d in range(1, waves.shape[1]):
                out, radians_per_hz = waves[k, d, m], 2 * np.pi * leads_s[k, d, m]
                for f in range(len(own)):
                    rate = radians_per_hz * frequencies_hz[f]
                    out[f] = complex(-rate * own[f].imag, rate * own[f].real)


@filler
def _fill_rough_steering(
    leads_s: Array, offsets_s: Array, curvatures_per_s: Array, frequencies_hz: Array, steering: Array
) -> None:
    """The sines are good to 1e-6: Taylor series of the half angle, which vectorise, doubled.

    `leads_s` (M, G) are those of plane waves, and are bent first if there are curvatures (G,).
    """
    one, sensors = np.float32(1), len(leads_s)
    for m in range(sensors):
        square = (
            offsets_s[m, 0] * offsets_s[m, 0]
            + offsets_s[m, 1] * offsets_s[m, 1]
            + offsets_s[m, 2] * offsets_s[m, 2]
        )
        for g in range(len(curvatures_per_s)):
            leads_s[m, g] = path_difference(leads_s[m, g], square, curvatures_per_s[g])[0]
    for f in range(len(steering)):
        for m in range(sensors):
            hertz, real, imag = np.float32(frequencies_hz[f]), steering[f, m], steering[f, sensors + m]
            for g in range(len(real)):
                turns = hertz * leads_s[m, g]
                half = np.float32(np.pi) * (turns - np.rint(turns))
                cosine = sine = one
                for order in range(10, 0, -2):
                    cosine = one - half * half * np.float32(1 / (order * (order - 1))) * cosine
                    sine = one - half * half * np.float32(1 / (order * (order + 1))) * sine
                sine *= half
                real[g], imag[g] = cosine * cosine - sine * sine, (sine + sine) * cosine

"""A manifold for data that are prewhitened for a diffuse field, such as a room's reverberation."""

from functools import lru_cache

import numpy as np

from ...core.aliases import Array
from ..kernels.jit import filler, unaliased
from .base import Manifold

_DIFFUSE_RATIO = 3.0  # of the diffuse field's power to a sensor's own noise
_MOST_SENSORS, _WAVELENGTHS, _ROWS = 32, 8, 512  # a larger or wider array gains nothing


class Prewhitened(Manifold):
    """The response W·a of `plain`, where W is the inverse Cholesky factor of I + β·Γ."""

    def __init__(self, plain: Manifold) -> None:
        super().__init__(plain.array, plain.space)
        self.plain, self._table = plain, np.zeros((0, 0, _ROWS + 1), np.float32)
        self.has_plane_waves = plain.has_plane_waves  # since W is real
        self._last: tuple[bytes | None, Array] = None, self._table
        if len(plain) <= _MOST_SENSORS:
            fields = plain.diffuse_coherence(
                np.linspace(1e-6, _WAVELENGTHS, _ROWS + 1) * plain.array.beam_width_rad(1.0)
            )
            fields[-1] = np.eye(len(plain))
            roots = np.linalg.cholesky(np.eye(len(plain)) + _DIFFUSE_RATIO * fields)
            self._table = np.array(np.linalg.inv(roots).transpose(1, 2, 0), np.float32, order="C")

    def whitener(self, frequencies_hz: Array) -> Array:
        """Return W, (M, M, F), or (0, 0, F) where there is none. It is shared, so leave it as it is."""
        key, (last_key, whitener) = frequencies_hz.tobytes(), self._last
        if key != last_key:  # a window asks for the same ones several times
            rows = (_ROWS / _WAVELENGTHS) / self.array.beam_width_rad(frequencies_hz) + 0.5
            self._last = key, (whitener := self._table.take(np.minimum(rows, _ROWS).astype(int), axis=2))
        return whitener

    def response(self, frequencies_hz: Array, directions: Array) -> Array:
        steering = self.plain.steering(frequencies_hz, directions)
        return self.whitener(frequencies_hz).transpose(2, 0, 1) @ steering if len(self._table) else steering

    def rough_steering(self, frequencies_hz: Array, directions: Array) -> Array:
        steering, sensors = self.plain.rough_steering(frequencies_hz, directions), len(self)
        if not len(self._table) or self.array.beam_width_rad(frequencies_hz.min()) * _WAVELENGTHS < 1:
            return steering
        whitener = np.ascontiguousarray(self.whitener(frequencies_hz).transpose(2, 0, 1))
        steering = (whitener[:, None] @ steering.reshape(len(steering), 2, sensors, -1)).reshape(
            steering.shape
        )
        return steering / np.sqrt(np.einsum("fmg,fmg->fg", steering, steering) / sensors)[:, None]

    def unit_waves(self, frequencies_hz: Array, waves: Array) -> Array:
        """Whiten `Manifold.waves` of `plain` and scale them to unit length, in single precision.

        The result is (K, n, 2, M, F): real parts, then imaginary ones. Derivatives lose their part along a.
        """
        unit = np.empty((*waves.shape[:2], 2, *waves.shape[2:]), np.float32)
        unit[:, :, 0], unit[:, :, 1] = waves.real, waves.imag
        self.normalise(frequencies_hz, unit.reshape(*unit.shape[:4], 1, len(frequencies_hz)))
        return unit

    def normalise(self, frequencies_hz: Array, values: Array) -> None:
        """Whiten K·L vectors (K, n, 2, M, L, F) in place, and scale them to unit length.

        Each is followed by n - 1 derivatives, which are scaled alike and lose their part along it.
        """
        _normalise(self.whitener(frequencies_hz), values, np.empty((3, len(frequencies_hz)), np.float32))


prewhitened = lru_cache(maxsize=8)(Prewhitened)


@filler
def _normalise(whitener: Array, values: Array, work: Array) -> None:
    unaliased()
    count, rows, _, sensors, frames, size = values.shape
    for turn in range(count * frames * rows):
        k, t, d = turn // (frames * rows), turn // rows % frames, turn % rows
        own, wave = values[k, d], values[k, 0]
        for row in range(2 * len(whitener) - 1, -1, -1):
            m, part = row >> 1, own[row & 1]
            out = part[m, t]
            for f in range(size):
                out[f] *= whitener[m, m, f]
            for n in range(m):
                other, factors = part[n, t], whitener[m, n]
                for f in range(size):
                    out[f] += factors[f] * other[f]
        for f in range(size):
            work[0, f] = work[1, f] = 0
        for m in range(sensors):
            for f in range(size):
                u, v, x, y = wave[0, m, t, f], wave[1, m, t, f], own[0, m, t, f], own[1, m, t, f]
                work[0, f] += u * x + v * y
                work[1, f] += u * y - v * x
        for f in range(0 if d else size):
            work[2, f] = np.float32(1) / np.sqrt(work[0, f] + np.float32(1e-20))
        for row in range(2 * sensors):
            m, out = row >> 1, own[row & 1, row >> 1, t]
            along, across, sign = wave[row & 1, m, t], wave[1 - (row & 1), m, t], np.float32(row % 2 * 2 - 1)
            for f in range(size if d else 0):
                out[f] -= along[f] * work[0, f] + sign * across[f] * work[1, f]
            for f in range(size):
                out[f] *= work[2, f]

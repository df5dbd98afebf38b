"""A window's time-frequency cells, reduced to what says where each came from, and how far to trust each.

Arrays are in single precision with frequency last, so that the loops vectorise. Complex ones have a
leading axis of 2: real parts, then imaginary ones.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ...core import SensorArray
from ...core.aliases import Array
from ..kernels.jit import filler, helper
from ..likelihood.bin_selection import resolving_power, spread_bins
from ..likelihood.dml_scan import phasor32
from ..model.problem import Band
from .cross_spectra import PairSpectra

_MOST_CELLS, _FEWEST_BINS = 2**14, 64
_GAIN_BINS = 8  # the sensors' gains are taken as constant over so many bins
_DIFFUSE_RATIO = 3.0  # of the diffuse field's power to a sensor's own noise, for prewhitening
_WHITENED_SENSORS, _WHITENED_WAVELENGTHS, _TABLE_ROWS = 32, 8, 512
_CHANCE_FIT = 0.01  # a cell of noise gives half a vote to a direction this often
_FLOOR_RISE = 1.5  # per window
_PARTS = 4
_PATCH_FRAMES, _MOST_PATCH_TIMES = 2, 64


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells of `bins`, a choice of the band's.

    Attributes
    ----------
    unit : (2, M, L, F) each cell with equalised gains, prewhitened for a diffuse field, at unit length
    whitener : (F, M, M), or empty for an array so large that it gains nothing from one
    power : (L, F) each cell's, over its bin's mean
    floor : (F,) the running noise floor, in the same unit
    weights : (3, L, F) three ways to weigh the cells: alike, by level over the floor, and by onset
    realness : (F,) the mean of |Σ y²| / Σ |y|²: 1 if the sensors are in phase or antiphase, as in pick-up
    """

    band: Band
    bins: Array
    unit: Array
    whitener: Array
    power: Array
    floor: Array
    weights: Array
    realness: Array

    @classmethod
    def of(cls, band: Band) -> "Cells":
        """Also moves the running noise floor of `band.history` on by one window."""
        _, sensors, frames = band.snapshots.shape
        roots, rms, power = band.roots
        bins = spread_bins(band, max(_MOST_CELLS // frames, _FEWEST_BINS))
        ranked = np.sort(power, axis=1)
        floor = ranked[:, frames // 5] * rms**2
        if (before := band.history.floor) is not None:
            floor = np.minimum(floor, _FLOOR_RISE * np.interp(band.frequencies_hz, *before))
        band.history.floor = band.frequencies_hz, floor

        scale = rms.max()
        parts = roots.view(float)
        levels = np.add.reduceat(
            np.vecdot(parts, parts) * (rms / scale)[:, None] ** 2, range(0, len(rms), _GAIN_BINS)
        )
        gains = np.sqrt(
            levels.mean(axis=1, keepdims=True) / (levels + 1e-4 * levels.mean(axis=1, keepdims=True))
        )
        snapshots = band.snapshots
        if snapshots.dtype != np.complex64 or not snapshots.flags.carray:
            snapshots, rms = np.array(snapshots / scale, np.complex64, order="C"), rms / scale
            floor = floor / scale**2
        gains = gains[bins // _GAIN_BINS] / rms[bins, None]

        wavelengths = 1 / band.array.beam_width_rad(band.frequencies_hz[bins])
        table = _diffuse_whiteners(band.array)
        rows = np.minimum(wavelengths * (_TABLE_ROWS / _WHITENED_WAVELENGTHS) + 0.5, _TABLE_ROWS).astype(int)
        whitener = table[rows] if len(table) else table
        unit = np.empty((2, sensors, frames, len(bins)), np.float32)
        work = np.zeros((4, len(bins)), np.float32)
        _unit_cells(snapshots, bins, gains, _frequency_last(whitener), unit, work)
        power, floor = np.array(power[bins].T, np.float32, order="C"), floor[bins] / rms[bins] ** 2
        weights = np.empty((3, frames, len(bins)), np.float32)
        resolving = resolving_power(band.array, band.frequencies_hz[bins])
        levels = np.array(
            [ranked[bins, frames // 2], ranked[bins, frames // 10], floor, resolving], np.float32
        )
        _cell_weights(power, levels, weights)
        return cls(band, bins, unit, whitener, power, floor, weights, work[3] / frames)

    @cached_property
    def frequencies_hz(self) -> Array:
        return self.band.frequencies_hz[self.bins]

    @cached_property
    def places(self) -> Array:
        """Each bin's number (F,) on the STFT's even grid, which a tone's frequency may lie beside."""
        steps = self.frequencies_hz / self.band.step_hz
        numbers = np.rint(steps - np.angle(np.exp(2j * np.pi * steps).sum()) / (2 * np.pi)).astype(int)
        return numbers - numbers[0]

    @cached_property
    def odds(self) -> float:
        """The `odds` of `vote` at which noise rarely reaches half a vote. In noise, c is Beta(1, M - 1)."""
        miss = max(_CHANCE_FIT ** (1 / (len(self.band.array) - 1)), 0.05)
        return max((1 - miss) / miss, 0.1)

    @cached_property
    def totals(self) -> Array:
        """Each bin's summed `weights`, (3, F)."""
        return self.weights.sum(axis=1) + np.float32(1e-9)

    @cached_property
    def heard(self) -> Array:
        """Amplitude weights (L, F) that hush the noise floor, but favour no onset over its echoes."""
        return np.sqrt(self.weights[1] + np.float32(0.3) * self.weights[0])

    @cached_property
    def pairs(self) -> PairSpectra:
        return PairSpectra.of(self.band.array, self.unit, self.weights, self.heard)

    @cached_property
    def parts(self) -> Array:
        """The quarter of the band (F,) that each bin lies in, by the weight of its onsets."""
        summed = np.cumsum(self.totals[2], dtype=float)
        return np.minimum((summed - self.totals[2] / 2) * (_PARTS / summed[-1]), _PARTS - 1).astype(int)

    @property
    def patch_frames(self) -> int:
        """How many frames of one of the `parts` make a patch."""
        return max(_PATCH_FRAMES, -(-len(self.power) // _MOST_PATCH_TIMES))

    @cached_property
    def beam_width_rad(self) -> float:
        """The beam width at the mean frequency of what is not spatially white."""
        weights = np.maximum(self.band.coherence[self.bins], 0.0) ** 2 * self.totals[2] + 1e-12
        return float(self.band.array.beam_width_rad(weights @ self.frequencies_hz / weights.sum()))

    @cached_property
    def _steering_tables(self) -> tuple[Array, Array]:
        return self.frequencies_hz.astype(np.float32), _frequency_last(self.whitener)

    def beams(self, advances_s: Array, slopes_s: Array | None = None) -> tuple[Array, Array]:
        """Return unit steering vectors a (K, 1 + D, 2, M, F), and aᴴ·cell (K, 1 + D, 2, L, F).

        Advances are (M, K). With slopes (M, K, D), a's derivatives follow it, less their part along a.
        """
        _, sensors, frames, bins = self.unit.shape
        given = (
            advances_s[:, :, None]
            if slopes_s is None
            else np.concatenate([advances_s[:, :, None], slopes_s], axis=2)
        )
        steering = np.empty((*given.shape[1:], 2, sensors, bins), np.float32)
        beams = np.zeros((*given.shape[1:], 2, frames, bins), np.float32)
        _steer(
            given.astype(np.float32, order="C"),
            *self._steering_tables,
            steering,
            np.empty((2, bins), np.float32),
        )
        _beams(steering, self.unit, beams)
        return steering, beams


@helper
def vote(inside: Any, whole: Any, odds: Any) -> Any:
    """Return c² / (c² + odds² (1 - c)²), 0..1, where a wave explains the share c = inside / whole."""
    outside = odds * (whole - inside)
    return inside * inside / (inside * inside + outside * outside)


def _frequency_last(whitener: Array) -> Array:
    return np.array(whitener.transpose(1, 2, 0), np.float32, order="C")


@lru_cache(maxsize=8)
def _diffuse_whiteners(array: SensorArray) -> Array:
    """Return inverse Cholesky factors of I + β·sin(kr)/(kr) at even steps of frequency, and last I."""
    if len(array) > _WHITENED_SENSORS:
        return np.zeros((0, 0, 0))
    wavelengths = np.linspace(0, _WHITENED_WAVELENGTHS, _TABLE_ROWS + 1)[:, None, None]
    fields = np.sinc(2 * wavelengths * array.distances_m / array.aperture_m)
    fields[-1] = np.eye(len(array))
    return np.linalg.inv(np.linalg.cholesky(np.eye(len(array)) + _DIFFUSE_RATIO * fields))


@helper
def _whiten(whitener: Array, rows: Array) -> None:
    """Multiply real rows (M, F) by the lower triangular whitener (M, M, F), in place."""
    for m in range(len(whitener) - 1, -1, -1):
        for f in range(rows.shape[1]):
            rows[m, f] *= whitener[m, m, f]
        for n in range(m):
            out, other, factors = rows[m], rows[n], whitener[m, n]
            for f in range(len(out)):
                out[f] += factors[f] * other[f]


@filler
def _unit_cells(
    snapshots: Array, bins: Array, gains: Array, whitener: Array, unit: Array, work: Array
) -> None:
    """Fill `unit`, and sum the cells' realness in work[3]."""
    _, sensors, frames, size = unit.shape
    for m in range(sensors):
        for f in range(size):
            row, gain = snapshots[bins[f], m], np.float32(gains[f, m])
            for t in range(frames):
                unit[0, m, t, f], unit[1, m, t, f] = gain * row[t].real, gain * row[t].imag
    for t in range(frames):
        for f in range(size):
            work[0, f], work[1, f], work[2, f] = 0, 0, 1e-20
        for m in range(sensors):
            for f in range(size):
                x, y = unit[0, m, t, f], unit[1, m, t, f]
                work[0, f] += x * x - y * y
                work[1, f] += (x + x) * y
                work[2, f] += x * x + y * y
        for f in range(size):
            work[3, f] += np.sqrt(work[0, f] * work[0, f] + work[1, f] * work[1, f]) / work[2, f]
            work[0, f] = 1e-20
        for m in range(sensors - 1, -1, -1):
            for part in range(2):
                out = unit[part, m, t]
                for f in range(size if len(whitener) else 0):
                    out[f] *= whitener[m, m, f]
                for n in range(m if len(whitener) else 0):
                    other, factors = unit[part, n, t], whitener[m, n]
                    for f in range(size):
                        out[f] += factors[f] * other[f]
                for f in range(size):
                    work[0, f] += out[f] * out[f]
        for f in range(size):
            work[0, f] = np.float32(1) / np.sqrt(work[0, f])
        for m in range(2 * sensors):
            out = unit[m % 2, m // 2, t]
            for f in range(size):
                out[f] *= work[0, f]


@filler
def _cell_weights(power: Array, levels: Array, weights: Array) -> None:
    """Fill `weights`. `levels` (4, F) are each bin's median, lowest tenth, floor and resolving power.

    An onset is a rise over the decaying past: there the direct sound has come, and its echoes have not.
    """
    zero, one = np.float32(0), np.float32(1)
    for t in range(len(power)):
        for f in range(power.shape[1] if t >= 2 else 0):  # the frame before overlaps this one
            levels[0, f] = max(power[t - 2, f], levels[0, f] * np.float32(0.5))
        for f in range(power.shape[1]):
            inverse = one / power[t, f]
            rise = np.float32(0.2) + np.float32(0.8) * max(one - levels[0, f] * inverse, zero)
            level = max(one - np.float32(3) * levels[2, f] * inverse, zero)
            weights[0, t, f], weights[1, t, f] = levels[3, f], levels[3, f] * level * level
            weights[2, t, f] = levels[3, f] * rise * max(one - np.float32(2) * levels[1, f] * inverse, zero)


@filler
def _steer(advances_s: Array, frequencies_hz: Array, whitener: Array, steering: Array, work: Array) -> None:
    count, rows, _, sensors, size = steering.shape
    for k in range(count):
        a = steering[k, 0]
        for m in range(sensors):
            for f in range(size):
                a[0, m, f], a[1, m, f] = phasor32(frequencies_hz[f] * advances_s[m, k, 0])
            for d in range(1, rows):
                slope, out = np.float32(2 * np.pi) * advances_s[m, k, d], steering[k, d]
                for f in range(size):
                    out[0, m, f] = -slope * frequencies_hz[f] * a[1, m, f]
                    out[1, m, f] = slope * frequencies_hz[f] * a[0, m, f]
        for row in range(2 * rows):
            _whiten(whitener, steering[k, row // 2, row % 2])
        for d in range(rows):  # Gram-Schmidt against a, with a's norm for all
            out = steering[k, d]
            for f in range(size):
                work[0, f] = work[1, f] = 0
            for m in range(sensors):
                for f in range(size):
                    work[0, f] += a[0, m, f] * out[0, m, f] + a[1, m, f] * out[1, m, f]
                    work[1, f] += a[0, m, f] * out[1, m, f] - a[1, m, f] * out[0, m, f]
            for m in range(sensors if d else 0):
                for f in range(size):
                    out[0, m, f] -= a[0, m, f] * work[0, f] - a[1, m, f] * work[1, f]
                    out[1, m, f] -= a[0, m, f] * work[1, f] + a[1, m, f] * work[0, f]
            for f in range(0 if d else size):
                work[0, f] = np.float32(1) / np.sqrt(work[0, f])
            for row in range(0 if d else 2 * rows * sensors):
                line = steering[k, row // (2 * sensors), row // sensors % 2, row % sensors]
                for f in range(size):
                    line[f] *= work[0, f]


@filler
def _beams(steering: Array, unit: Array, beams: Array) -> None:
    count, rows, _, sensors, size = steering.shape
    for t in range(unit.shape[2]):
        for row in range(count * rows):
            a, real, imag = (
                steering[row // rows, row % rows],
                beams[row // rows, row % rows, 0, t],
                beams[row // rows, row % rows, 1, t],
            )
            for m in range(sensors):
                cosines, sines, x, y = a[0, m], a[1, m], unit[0, m, t], unit[1, m, t]
                for f in range(size):
                    real[f] += cosines[f] * x[f] + sines[f] * y[f]
                    imag[f] += cosines[f] * y[f] - sines[f] * x[f]

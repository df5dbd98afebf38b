"""A window's time-frequency cells, reduced to what says where each came from, and how far to trust each.

Arrays are in single precision with frequency last, so that the loops vectorise. Complex ones have a
leading axis of 2: real parts, then imaginary ones.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...core.aliases import Array
from ..kernels.jit import filler, helper, unaliased
from ..likelihood.bin_selection import resolving_power, spread_bins
from ..manifold.prewhitened import Prewhitened, prewhitened
from ..model.problem import Band
from ..signals.onsets import noise_floor, onset_weights
from .cross_spectra import Pairs

_MOST_CELLS, _FEWEST_BINS = 2**14, 64
_GAIN_BINS = 8  # the sensors' gains are taken as constant over so many bins
_CHANCE_FIT = 0.01  # a cell of noise gives half a vote to a direction this often
_SHARP_ODDS = 1.5  # the least with a response, whose beams may be wide however many the sensors
_PARTS = 4
_PATCH_FRAMES, _MOST_PATCH_TIMES = 2, 64


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells of `bins`, a choice of the band's.

    Attributes
    ----------
    unit : (2, M, L, F) each cell with equalised gains, prewhitened for a diffuse field, at unit length
    manifold : the steering vectors that go with those
    power : (L, F) each cell's, over its bin's mean
    floor : (F,) the running noise floor, in the same unit
    weights : (3, L, F) three ways to weigh the cells: alike, by level over the floor, and by onset
    realness : (F,) the mean of |Σ y²| / Σ |y|²: 1 if the sensors are in phase or antiphase, as in pick-up
    """

    band: Band
    bins: Array
    unit: Array
    manifold: Prewhitened
    power: Array
    floor: Array
    weights: Array
    realness: Array

    @classmethod
    def of(cls, band: Band, floor: Array) -> "Cells":
        """`floor` (F,) is the noise floor, as a share of each bin's mean power."""
        _, sensors, frames = band.snapshots.shape
        (roots, rms, power, _), bins = band.roots, spread_bins(band, max(_MOST_CELLS // frames, _FEWEST_BINS))
        scale, gains = rms.max(), np.ones((len(bins), sensors))
        if band.manifold.is_free_field:  # else the sensors' levels tell of the direction
            parts = roots.view(float)
            levels = np.add.reduceat(
                np.vecdot(parts, parts) * (rms / scale)[:, None] ** 2, range(0, len(rms), _GAIN_BINS)
            )
            means = levels.mean(axis=1, keepdims=True)
            gains = np.sqrt(means / (levels + 1e-4 * means))[bins // _GAIN_BINS]
        snapshots = band.snapshots
        if snapshots.dtype != np.complex64 or not snapshots.flags.carray:
            snapshots, rms = np.array(snapshots / scale, np.complex64, order="C"), rms / scale

        manifold, frequencies_hz = prewhitened(band.manifold), band.frequencies_hz[bins]
        unit = np.empty((2, sensors, frames, len(bins)), np.float32)
        work = np.zeros((4, len(bins)), np.float32)
        _gather(snapshots, bins, gains / rms[bins, None], unit, work)
        manifold.normalise(frequencies_hz, unit[None, None])
        power, floor = np.array(power[bins].T, np.float32, order="C"), floor[bins].astype(np.float32)
        weights = np.ones((3, *power.shape), np.float32)
        weights[1] = np.maximum(1 - 3 * floor / power, 0) ** 2
        weights[2] = (0.2 + 0.8 * onset_weights(power)) * np.maximum(
            1 - 2 * noise_floor(power, 0.1) / power, 0
        )
        weights *= resolving_power(band.manifold, frequencies_hz).astype(np.float32)
        return cls(band, bins, unit, manifold, power, floor, weights, work[3] / frames)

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
        return max((1 - miss) / miss, _SHARP_ODDS if self.band.array.pattern else 0.1)

    @cached_property
    def totals(self) -> Array:
        """Each bin's summed `weights`, (3, F)."""
        return self.weights.sum(axis=1) + np.float32(1e-9)

    @cached_property
    def heard(self) -> Array:
        """Amplitude weights (L, F) that hush the noise floor, but favour no onset over its echoes."""
        return np.sqrt(self.weights[1] + np.float32(0.3) * self.weights[0])

    @cached_property
    def pairs(self) -> Pairs:
        return Pairs.of(self.band.array, self.unit, self.weights, self.heard)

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
        return float(self.band.manifold.beam_width_rad(weights @ self.frequencies_hz / weights.sum()))

    def beams(self, steering: Array) -> Array:
        """Return aᴴ·cell, (K, n, 2, L, F), for vectors a (K, n, 2, M, F) from `Prewhitened.unit_waves`."""
        beams = np.zeros((*steering.shape[:3], *self.unit.shape[2:]), np.float32)
        _beams(steering, self.unit, beams)
        return beams


@helper
def vote(inside: Any, whole: Any, odds: Any) -> Any:
    """Return c² / (c² + odds² (1 - c)²), 0..1, where a wave explains the share c = inside / whole."""
    outside = odds * (whole - inside)
    return inside * inside / (inside * inside + outside * outside)


@filler
def _gather(snapshots: Array, bins: Array, gains: Array, unit: Array, work: Array) -> None:
    """Copy the cells into `unit`, and sum the cells' realness in work[3]."""
    unaliased()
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


@filler
def _beams(steering: Array, unit: Array, beams: Array) -> None:
    unaliased()
    count, rows, _, sensors, size = steering.shape
    for turn in range(unit.shape[2] * ((sensors + 15) // 16)):  # 16 sensors' vectors stay in the cache
        first, t = turn // unit.shape[2] * 16, turn % unit.shape[2]
        for row in range(count * rows):
            a, real, imag = (
                steering[row // rows, row % rows],
                beams[row // rows, row % rows, 0, t],
                beams[row // rows, row % rows, 1, t],
            )
            for m in range(first, min(first + 16, sensors)):
                cosines, sines, x, y = a[0, m], a[1, m], unit[0, m, t], unit[1, m, t]
                for f in range(size):
                    real[f] += cosines[f] * x[f] + sines[f] * y[f]
                    imag[f] += cosines[f] * y[f] - sines[f] * x[f]

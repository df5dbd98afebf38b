"""The times at which a lasting sound reached spread sensors, from the GCC-PHAT of all their pairs.

Far apart, sensors agree only in the envelope of the GCC. The envelopes are summed over positions from
coarse to fine (SRP-PHAT; DiBiase 2000). From the best position each sensor's time is then freed, so that
the geometry is tested by the fit and not assumed.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from ..core.aliases import Array
from ..process.signals.gcc import gcc
from ..process.signals.onsets import noise_floor, onset_weights
from ..process.signals.stft import hann, overlap_added, squared, stft
from .arrival_times import Arrivals, ball_grid, unfolded
from .correlation_kernels import fill_agreement, pair_values, spread_maxima
from .distances import distances

_FRAME_S, _STEADY_WEIGHT, _FEWEST_FRAMES = 0.016, 0.1, 8
_COARSEST, _FINEST, _KEPT_CELLS = 0.1, 0.004, 160  # cells' sides, as shares of the extent
_SLACK = 0.02  # of the extent: how far the search's delays may be off
_LEVEL_PEAKS = 48  # the noise of a GCC is measured over at least so many widths of its peak
_CANDIDATES = 4
_PIECE = 2**16  # values that are transformed at a time
_CAUTION = 5.0  # nats by which a peak must beat the best that noise would give
_CORNERS = np.array([[x, y, z] for x in (-1, 1) for y in (-1, 1) for z in (-1, 1)]) / 4


class Heard(NamedTuple):
    """Each sensor's arrivals, the sensor that heard it best, and the probability that there was a sound."""

    arrivals: list[Arrivals]
    anchor: int
    presence: float
    frequency_hz: float


def whitened(rows: Array, rate: float, band_hz: tuple[float, float]) -> Array:
    """Return samples (M, n) whose cells of time and frequency count alike, but more where a sound begins."""
    size = 4 * fft.next_fast_len(
        round(max(min(_FRAME_S * rate, 1024), 16 * rate / (band_hz[1] - band_hz[0]), 64) / 4)
    )
    hop, taper, count = size // 2, np.sqrt(hann(size)), rows.shape[1]
    result: Array = np.empty(rows.shape, np.float32)
    edges = _faded(count, min(size / count, 1))
    for row, out in zip(rows, result):
        # An edge or a constant, once whitened, would be a sound that all the sensors share.
        row = (row - row.mean()) * (row != 0) * edges / np.ptp(row)
        row = np.pad(row, (hop, 2 * hop)).astype(np.float32)
        cells = stft(row, taper)
        power = squared(cells)
        # Nor is it a sound when a recorder starts late, or goes on after a gap.
        is_silent = np.count_nonzero(row[: (len(cells) + 1) * hop].reshape(-1, hop), axis=1) == 0
        is_cut = np.convolve(is_silent, np.ones(4))[2:-2] > 0
        if np.sum(~is_cut) >= _FEWEST_FRAMES:
            cells[is_cut], power[is_cut] = 0, noise_floor(power[~is_cut], 0.5)
        power += np.float32(1e-9 * power.mean() + 1e-30)
        cells *= (_STEADY_WEIGHT + onset_weights(power) ** 2) / np.sqrt(power)
        out[:] = overlap_added(fft.irfft(cells) * taper)[hop : hop + count]
    return result


class Correlator:
    """Correlates a stretch of each sensor with the others, over all the delays that their distances allow.

    Parameters
    ----------
    rows : (M, n) whitened samples, which reach a transit time beyond the stretch on each side
    stretch : the samples that the sound is sought in
    """

    def __init__(self, rows: Array, stretch: slice, rate: float, positions_m: Array, speed: float) -> None:
        self._size = fft.next_fast_len(rows.shape[1], real=True)
        taper = np.zeros(rows.shape[1], np.float32)
        taper[stretch] = _faded(stretch.stop - stretch.start, 0.1)
        self._whole, self._part = fft.rfft(rows, self._size), fft.rfft(rows * taper, self._size)
        self._bin_hz = rate / self._size
        extent_m = distances(positions_m, positions_m).max()
        self._sensors, self._transit_s = (positions_m - positions_m.mean(axis=0)) / extent_m, extent_m / speed

    def hear(self, band_hz: tuple[float, float]) -> Heard | None:
        """Return None if the sensors share no sound, or the band is too narrow to tell their times apart."""
        bins = slice(math.ceil(band_hz[0] / self._bin_hz), math.floor(band_hz[1] / self._bin_hz) + 1)
        whole, part = self._whole[:, bins], self._part[:, bins]
        power = squared(part).sum(axis=0).astype(float)
        if len(power) < 16 or not power.any():
            return None
        width_hz = self._bin_hz * power.sum() ** 2 / np.sum(power**2)
        first, second = np.triu_indices(len(whole), 1)
        # Noise is coherent between close sensors, and their delay says little.
        is_apart = distances(self._sensors, self._sensors)[first, second] * self._transit_s * width_hz > 2
        if is_apart.sum() < 2:
            return None
        self._first, self._second = first, second = first[is_apart], second[is_apart]
        size = fft.next_fast_len(2 * len(power))
        step_s = 1 / (size * self._bin_hz)
        self._extent, peak = self._transit_s / step_s, 1 / (width_hz * step_s)  # both in lags
        self._zero = max(math.ceil(1.1 * self._extent), min(round(_LEVEL_PEAKS * peak), size // 2))
        self._powers = _contrasts(whole, part, first, second, size, np.arange(-self._zero, self._zero + 1))
        self._envelopes = np.sqrt(self._powers)
        self._pooled, self._maxima = [self._envelopes], dict[int, Array]()
        slack = math.ceil(_SLACK * self._extent + peak)
        freed = [self._freed(times, slack) for times in self._search(peak)[-6:]]
        times = max(freed, key=lambda times: self._at(self._envelopes, times).sum())
        at_times = self._at(self._powers, times)
        free, tried = len(times) - 1, math.log(2 * self._extent / peak + 1)
        searched = min(free * tried, 3 * tried + free * math.log(2 * slack / peak))
        presence = special.expit(_surprise(at_times.sum(), len(first)) - searched - _CAUTION)
        if presence < 0.5:
            return None
        middle = int(np.median(times))
        heard = [self._candidates(sensor, times, middle, peak, step_s) for sensor in range(len(times))]
        anchor = int(np.argmax([each.weights[:1].sum() for each in heard]))
        frequency_hz = self._bin_hz * (bins.start + power @ np.arange(len(power)) / power.sum())
        return Heard(heard, anchor, float(presence), frequency_hz)

    def _at(self, table: Array, times: Array, halvings: int = 0) -> Array:
        """Return each pair's value (S, P) for the sensors' times (S, M) or (M,), in lags."""
        times = np.array(times, float, ndmin=2, copy=None)
        return pair_values(table, self._first, self._second, times, self._zero, halvings)

    def _highest(self, times: Array, reach: int) -> Array:
        """Return each pair's highest envelope (S, P) within about `reach` lags of the times."""
        halvings = max(reach.bit_length() - 3, 0)
        if reach not in self._maxima:
            while len(self._pooled) <= halvings:
                last = self._pooled[-1]
                self._pooled.append(np.maximum(last[:, :-1:2], last[:, 1::2]))
            self._maxima[reach] = self._pooled[halvings].copy()
            spread_maxima(self._pooled[halvings], reach >> halvings, self._maxima[reach])
        return self._at(self._maxima[reach], times, halvings)

    def _search(self, peak: float) -> list[Array]:
        """Return the times (M,) of the best cells of each size. A cell scores the best of its points.

        The finest is not always the best, since real delays stray from the geometry's. Each side of the
        sensors' plane has its own best, since a mirror image scores almost as well.
        """
        cells, side, best = ball_grid(_COARSEST), _COARSEST, []
        normal = np.linalg.eigh(np.cov(self._sensors.T))[1][:, 0]
        while True:
            times = distances(unfolded(cells), self._sensors) * self._extent
            scores = self._highest(times, round(side * self._extent)).sum(axis=1)
            order = np.argsort(-scores)
            is_above = cells[order] @ normal > 0
            halves = [order[half][: _KEPT_CELLS // 2] for half in (is_above, ~is_above) if half.any()]
            best += [np.rint(times[half[0]] - times[half[0]].min()).astype(int) for half in halves]
            if side < max(_FINEST, peak / self._extent / 4):
                return best
            cells = (cells[np.concatenate(halves), None] + side * _CORNERS).reshape(-1, 3)
            side /= 2

    def _freed(self, times: Array, slack: int) -> Array:
        """Move each time by up to `slack` to where it agrees with the others, the clearest sensor first."""
        nearby, pairs = self._highest(times, slack)[0], (self._first, self._second)
        clarity = sum(np.bincount(ends, nearby, len(times)) for ends in pairs)
        freed, is_placed, curve = times.copy(), np.zeros(len(times), bool), np.empty(2 * slack + 1)
        starts = (times - slack).tolist()
        for sensor in np.argsort(-clarity).tolist() * 3:
            if fill_agreement(self._envelopes, *pairs, sensor, starts[sensor], freed, is_placed, curve):
                freed[sensor] = starts[sensor] + curve.argmax()
            is_placed[sensor] = True
        return freed

    def _candidates(self, sensor: int, times: Array, middle: int, peak: float, step_s: float) -> Arrivals:
        """Return the highest peaks of a sensor's agreement with the others, over all its possible times."""
        reach, everyone = round(1.1 * self._extent) + 2, np.ones(len(times), bool)
        start, curve = middle - reach, np.empty(2 * reach + 1)
        pairs = fill_agreement(self._powers, self._first, self._second, sensor, start, times, everyone, curve)
        peaks = _highest_peaks(curve, peak)
        real = special.expit(_surprise(curve[peaks], pairs) - math.log(len(curve) / peak) - _CAUTION / 2)
        peaks, real = peaks[real > 0.05], real[real > 0.05]
        before, top, after = np.log(curve[peaks + np.array([[-1], [0], [1]])] + 1e-9)
        bend, excess = np.maximum(2 * top - before - after, 1e-6), curve[peaks] - pairs
        odds = real * excess**3
        return Arrivals(
            (start + peaks + (after - before) / (2 * bend)) * step_s,
            real.max(initial=0) * odds / (odds.sum() or 1),
            step_s / np.sqrt(bend * excess),
        )


def _contrasts(whole: Array, part: Array, first: Array, second: Array, size: int, lags: Array) -> Array:
    """Return each pair's squared GCC (P, n), scaled so that unrelated sounds give exponentials of mean 1.

    What those would give at each lag is the correlation of the two sensors' powers.
    """
    coarse = max(size // 16, 8)
    slow_whole, slow_part = (
        fft.rfft(squared(gcc(each, None, size)))[:, : coarse // 2 + 1] / size for each in (whole, part)
    )
    contrasts = np.empty((len(first), len(lags)), np.float32)
    nearest = np.rint(lags * coarse / size).astype(int) % coarse
    # What is in the stretch on both sensors is in both terms, and adds in amplitude.
    slow_sum, step = (slow_whole + 2 * slow_part).conj(), max(_PIECE // size, 4)
    whole_turned, part_turned = whole.conj(), part.conj()
    for at in range(0, len(first), step):
        a, b, rows = first[at : at + step], second[at : at + step], contrasts[at : at + step]
        cross = part[a] * whole_turned[b] + whole[a] * part_turned[b]
        levels = fft.irfft(slow_part[a] * slow_sum[b] + slow_whole[a] * slow_part[b].conj(), coarse)
        rows[:] = squared(gcc(cross, None, size).take(lags, axis=1, mode="wrap"))
        for row, level in zip(rows, levels[:, nearest]):
            highest = level.max()
            least = max(0.01 * highest, 1e-30)
            row /= np.maximum(level, least)
            usual = noise_floor(row[level >= min(least, highest)][:: len(row) // 4096 + 1], 0.5)
            row *= math.log(2) / (usual or 1)
    return contrasts


def _highest_peaks(curve: Array, distance: float) -> Array:
    """Return the highest few local maxima at least `distance` from each higher one, highest first."""
    peaks = 1 + np.flatnonzero((curve[1:-1] > curve[:-2]) & (curve[1:-1] >= curve[2:]))
    chosen: list[int] = []
    for at in peaks[np.argsort(-curve[peaks])].tolist():
        if all(abs(at - higher) >= distance for higher in chosen):
            chosen.append(at)
        if len(chosen) == _CANDIDATES:
            break
    return np.array(chosen, int)


def _faded(count: int, share: float) -> Array:
    """Return a Tukey window, of which this `share` is tapered. scipy's takes half a second to import."""
    inward = np.minimum(np.arange(count), np.arange(count)[::-1]) / (share * (count - 1))
    return np.sin(np.pi * np.minimum(inward, 0.5, dtype=np.float32)) ** 2


def _surprise(total: Array, count: int) -> Array:
    """Return -ln of Chernoff's bound on the chance that `count` unit exponentials add up to `total`."""
    ratio = np.maximum(total / max(count, 1), 1)
    return count * (ratio - 1 - np.log(ratio))

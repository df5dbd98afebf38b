"""Time differences of arrival (TDOA) of the direct sound in short stretches of a recording.

Each time-frequency cell is divided by the power that came just before it, which predicts its noise and
reverberation. So the start of a clap or a syllable counts up to a hundred times more than a steady sound,
and a decaying one hardly at all (the precedence effect). Cross-correlations of signals whitened like this
give coarse delays, and the phases of the aligned cells refine them.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # loads scipy.signal and scipy.ndimage, which are slow to import, on first use
from scipy import fft

from ...core.aliases import Array
from ...process.signals.onsets import noise_floor
from ...process.signals.stft import hann, overlap_added, phasors, squared, stft

_HOP_S, _SHORTEST_HOP = 0.002, 16
_PAST, _BEFORE, _AFTER = 30, 24, 60  # hops: only to predict the power, and before and after the onset
_LONGEST_LAG = 16  # hops: 11 m in air
_MOST_GAIN = 100.0
_ONSET = 0.35  # of the onset strength, where steady noise stays under 0.1
_FRESH = 10.0  # a cell that rises by less is partly reverberation, which shortens the delays
_HEARD = 7.0  # standard deviations; the best of all lags reaches 5 by chance
_MOST_ANCHORS = 6
_POLARITY_STRETCHES = 12


@dataclass(frozen=True)
class Sounds:
    """K short stretches of a recording, in order of time.

    Attributes
    ----------
    times_s, has_onset : (K,)
    delays_s, std_s : (K, M), up to an offset for each sound. `std_s` is infinite where it was not heard.
    levels : (K, M) natural logarithms of amplitude, likewise
    """

    times_s: Array
    has_onset: Array
    delays_s: Array
    std_s: Array
    levels: Array

    def __len__(self) -> int:
        return len(self.times_s)

    @property
    def heard(self) -> Array:
        return np.isfinite(self.std_s)

    def only(self, sounds: Array, sensors: Array | slice = slice(None)) -> "Sounds":
        tables = (table[sounds][:, sensors] for table in (self.delays_s, self.std_s, self.levels))
        return Sounds(self.times_s[sounds], self.has_onset[sounds], *tables)


class TdoaMeter:
    """Measures the sounds in samples (M, n). `transit_s` is the longest delay, if it is known."""

    def __init__(
        self, rows: Array, sample_rate: float, band_hz: tuple[float, float] | None, transit_s: float | None
    ) -> None:
        self._rows, self._rate = rows, sample_rate
        longest = (transit_s or 0.0) * sample_rate
        self._hop = hop = fft.next_fast_len(
            int(max(_HOP_S * sample_rate, _SHORTEST_HOP, 1.5 * longest / _LONGEST_LAG)), real=True
        )
        self._window = hann(2 * hop)
        hz = fft.rfftfreq(2 * hop, 1 / sample_rate)
        low_hz, high_hz = band_hz or (0.0, np.inf)
        self._inside = ((hz > low_hz) & (hz < min(high_hz, 0.47 * sample_rate))).astype(np.float32)
        self._omegas = (2 * np.pi * hz / sample_rate).astype(np.float32)
        self._least = np.float32(0)
        self._signs = np.ones((len(rows), 1), np.float32)

    def measure(self) -> tuple[Sounds, Array]:
        """Return the sounds, and which sensors (M,) have the opposite polarity to most."""
        frames, strengths = self._onsets()
        self._find_polarity(frames[np.argsort(-strengths)[:_POLARITY_STRETCHES]])
        found = np.zeros((3, len(frames), len(self._rows)))
        for index, frame in enumerate(frames):
            stretch = self._stretch(frame)
            found[:, index] = self._refined(stretch, self._coarse(self._correlations(stretch)))
        delays_s, std_s = found[:2] / self._rate
        sounds = Sounds((frames + 1) * self._hop / self._rate, strengths > _ONSET, delays_s, std_s, found[2])
        return sounds, self._signs[:, 0] < 0

    def _onsets(self) -> tuple[Array, Array]:
        """Return the frame and the strength of the strongest onset in each stretch of time."""
        if self._rows.shape[1] < (_BEFORE + _AFTER) * self._hop or not self._inside.any():
            return np.zeros(0, int), np.zeros(0)
        some = self._rows[:: -(-len(self._rows) // 8)]
        power = np.sum([squared(stft(np.diff(row), self._window)) for row in some], axis=0)
        # Digital silence has no floor, so rounding errors must not pass for onsets.
        self._least = np.float32(1e-7 * power.mean() + 1e-30)
        rise = np.log(np.clip(power / (3 * _past_power(power) + self._least), 1, _MOST_GAIN))
        strength = 3 * scipy.ndimage.uniform_filter1d(np.average(rise, axis=1, weights=self._inside), 5)
        loudness = scipy.ndimage.uniform_filter1d(power @ self._inside, _AFTER)
        # A steady sound has no onsets, so its loudness places the stretches.
        peaks = strength + 1e-3 * loudness / (loudness.max() + self._least)
        frames = scipy.signal.find_peaks(np.pad(peaks, 1), distance=_BEFORE + _AFTER)[0] - 1
        # Where a sound only dies away, there is nothing but its echoes.
        before, after = (
            loudness[np.clip(frames + shift, 0, len(loudness) - 1)] for shift in (-_AFTER, _PAST)
        )
        frames = frames[(strength[frames] > _ONSET) | (after > 0.3 * before)]
        return frames, strength[frames]

    def _stretch(self, frame: int) -> Array:
        """Return pre-emphasised samples (M, n) around a frame, with silence beyond the recording."""
        start, end = (frame - _PAST - _BEFORE) * self._hop, (frame + _AFTER) * self._hop
        rows = np.diff(self._rows[:, max(start, 0) : end + 1]) * self._signs
        return np.pad(rows, ((0, 0), (max(-start, 0), end - max(start, 0) - rows.shape[1])))

    def _correlations(self, stretch: Array) -> Array:
        """Return the GCC (anchors, M, lags) of the whitened sensors, at every half sample."""
        spectra, hop = stft(stretch, self._window), self._hop
        power = scipy.ndimage.uniform_filter1d(squared(spectra), 3)
        gains = self._inside / np.sqrt(_past_power(power) + power / _MOST_GAIN + self._least)
        frames = fft.irfft((spectra * gains)[:, _PAST:]) * self._window
        whitened = overlap_added(frames)[:, hop:-hop]
        size = fft.next_fast_len(whitened.shape[1] + _LONGEST_LAG * hop, real=True)
        values = fft.rfft(whitened / (np.linalg.norm(whitened, axis=1, keepdims=True) + 1e-20), size)
        reach = 2 * _LONGEST_LAG * hop
        cross = values * values[self._anchors, None].conj()
        cross[..., 0] *= 2  # a real transform counts every other bin twice
        correlations = fft.irfft(cross, 2 * size, norm="forward")
        correlations[np.arange(len(self._anchors)), self._anchors] = 0
        return np.concatenate([correlations[..., -reach:], correlations[..., : reach + 1]], axis=-1) / 2

    @property
    def _anchors(self) -> Array:
        """The sensors with which all the others are correlated."""
        count = len(self._rows)
        return np.linspace(0, count - 1, min(count, _MOST_ANCHORS)).round().astype(int)

    def _find_polarity(self, frames: Array) -> None:
        """Between sensors of opposite polarity the GCC's trough is deeper than its peak is high."""
        if not len(frames):
            return
        votes = np.zeros((len(self._anchors), len(self._rows)))
        for frame in frames:
            correlations = self._correlations(self._stretch(frame))
            votes += correlations.max(axis=2) ** 2 - correlations.min(axis=2) ** 2
        votes[np.arange(len(votes)), self._anchors] = np.abs(votes).max(axis=1)
        vector = np.linalg.svd(votes).Vh[0]
        flipped = vector * vector[0] < 0
        self._signs[flipped != (flipped.mean() > 0.5)] = -1

    def _coarse(self, correlations: Array) -> Array:
        """Return the delays (M,) in samples that maximise the sum of all the GCCs, by coordinate ascent.

        Each anchor's own peaks are a start, so the delays belong to one source even if two sound. All
        sensors move at once: `ascend` moves them in turn, at a cost that grows as their number squared.
        """
        reach, anchors = correlations.shape[2] // 2, self._anchors
        padded = np.pad(correlations, ((0, 0), (0, 0), (reach, reach)))
        best, best_score = np.zeros(0), -np.inf
        for start, anchor in enumerate(anchors):
            lags = correlations[start].argmax(axis=1) - reach
            lags[anchor] = 0
            sums = np.zeros(correlations.shape[1:], np.float32)
            for index, lag in enumerate(lags[anchors]):
                sums += padded[index, :, reach - lag : 3 * reach - lag + 1]
            if (score := sums.max(axis=1).sum()) > best_score:
                best, best_score = (sums.argmax(axis=1) - reach) / 2, score
        return best - np.median(best)

    def _refined(self, stretch: Array, delays: Array) -> tuple[Array, Array, Array]:
        """Return delays and their standard errors in samples, and levels, by Newton steps on the phases."""
        count, size = len(stretch), fft.next_fast_len(stretch.shape[1] + _LONGEST_LAG * self._hop, real=True)
        aligned = fft.irfft(fft.rfft(stretch, size) * phasors(np.outer(delays, fft.rfftfreq(size))), size)
        cells = stft(aligned[:, : stretch.shape[1]], self._window)
        power = np.mean(np.abs(cells) ** 2, axis=0)
        expected = (_past_power(power) + power / _MOST_GAIN + self._least)[_PAST:]
        rise = scipy.ndimage.uniform_filter1d(power[_PAST:] / expected, 3)
        fresh = rise**2 / (rise**2 + _FRESH**2)
        cells = cells[:, _PAST:] * (self._inside / np.sqrt(expected))
        sizes = np.sqrt(np.mean(np.abs(cells) ** 2, axis=(1, 2))) + 1e-20
        cells /= (sizes / sizes.mean())[:, None, None]
        omegas, share = self._omegas, (count - 1) / count
        for _ in range(3):
            beam = cells.mean(axis=0)
            products = cells * (beam - cells / count).conj()
            coherent = scipy.ndimage.uniform_filter1d(np.abs(beam) ** 2, 3)
            left = scipy.ndimage.uniform_filter1d(np.mean(np.abs(cells - beam) ** 2, axis=0), 3) / share
            weights = coherent / (coherent + 4 * left + 1) / (left + 1) * fresh
            slopes = products.imag * (weights * omegas)
            bends = np.maximum(np.sum(products.real * weights, axis=1) @ omegas**2, 1e-20)
            steps = np.clip(-share * slopes.sum(axis=(1, 2)) / bends, -0.5, 0.5)
            delays = delays + steps
            cells *= np.exp(1j * steps[:, None, None] * omegas)
        scatter = np.sqrt(np.sum(np.abs(products) ** 2, axis=(1, 2)) / 2)
        heard = products.real.sum(axis=(1, 2)) > _HEARD * scatter
        std = np.sqrt(np.sum(slopes**2, axis=(1, 2))) / bends + 1e-3
        levels = np.log(sizes * np.sqrt(np.sum(np.abs(cells) ** 2 * weights, axis=(1, 2))) + 1e-30)
        return delays, np.where(heard, std, np.inf), levels


def _past_power(power: Array) -> Array:
    """Return what earlier frames predict of power (..., T, F): the larger of a fast and a slow average.

    Unlike `onset_weights`, it remembers a sound for long enough to discount its decay, and a second talker.
    """
    first = noise_floor(np.moveaxis(power[..., : _PAST // 2, :], -2, 0), 0.5)[..., None, :]
    earlier = np.concatenate([first, first, power[..., :-2, :]], axis=-2)
    averages = (
        scipy.signal.lfilter([1 - keep], [1, -keep], earlier, axis=-2, zi=keep * first)[0]
        for keep in (0.6, 0.93)
    )
    return np.maximum(*averages).astype(np.float32)

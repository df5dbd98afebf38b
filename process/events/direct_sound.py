"""The DOA of an event's direct sound.

1. Each channel is divided by the root of its own energy so far, which favours what comes first (the
   precedence effect) and moves no delay. The high lobes of that signal's SRP are the candidates.
2. The channels are aligned to the best one. The gate closes where they stop being one wave.
3. Every candidate is gated on its own delays and refined by Gauss-Newton steps. Its likelihood has two
   parts: how well the envelopes coincide, and how near the phases come, on an array that is a little wrong.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ...core import SensorArray
from ...core.aliases import Array
from ..geometry.direction_grid import advances_and_slopes_s, dimensions, extent, move
from .spectra import Excerpt, phasors, spectrogram, squared, wiener_gains
from .srp_search import MOST_LOBES, high_lobes

_LONGEST_GATE = 2**15
_PHASE_ERROR_RAD, _POSITION_ERROR = 0.07, 0.002  # of a sensor; the second as a share of the aperture
_SAME_DIRECTION = 0.05  # rad: lobes this near are one answer
_MOST_VALUES = 2**19


@dataclass(frozen=True, eq=False)
class Arrival:
    """One plane or spherical wave.

    Attributes
    ----------
    direction, covariance : (3,), and (D, D) of its coordinates
    presence : the probability that it is a wave at all, and not noise or a knock on one sensor
    share : the probability that the direction is on the right lobe
    snapshots : (M, L) the direct sound, aligned to `direction`
    frequency_hz : the frequency at which its phases were measured
    """

    direction: Array
    covariance: Array
    presence: float
    share: float
    snapshots: Array
    frequency_hz: float


class DirectSound:
    """Estimates one event, from prewhitened and calibrated `signals` (M, n) in `array`'s order.

    It reaches the first sensor at sample `onset`, and frames of `size` samples suit it.
    """

    def __init__(
        self,
        signals: Array,
        array: SensorArray,
        range_m: float | None,
        rate: float,
        centre_hz: float,
        onset: int,
        size: int,
    ) -> None:
        self._onset, self._size = onset, size
        self._levelling: Array | float = 1.0
        self._signals, self._array, self._range_m = signals, array, range_m
        self._rate, self._centre_hz = rate, centre_hz
        self.transit = math.ceil(array.aperture_m / array.speed * rate)

    def whole(self, end: int) -> Excerpt:
        """Return the sound up to sample `end`, with every frequency that it holds at full strength."""
        gains = np.minimum(4 * self._gains(self._onset, end), 1.0)
        return self._excerpt(end, gains if gains.any() else gains + 1)

    def arrival(self, end: int) -> Arrival | None:
        """Estimate the sound, which has died away by sample `end`."""
        onset, size = self._onset, self._size
        end = min(end, onset + self.transit + _LONGEST_GATE)
        head = min(end, onset + self.transit + 8 * size)
        gains = self._gains(onset, head)
        if not gains.any():
            return None
        excerpt = self._excerpt(head, gains)
        self._level(excerpt)
        lobes = self._lobes(excerpt, None)
        whole = excerpt if head == end else self._excerpt(end, self._gains(onset, end))
        for _ in range(2):
            best = lobes[0]
            length = self._direct_length(whole, best, end)
            stop = min(onset + self.transit + math.ceil(1.3 * length), end)
            if abs(math.log((stop - onset) / (head - onset))) > 0.5:
                head, gains = stop, self._gains(onset, stop)
                excerpt = self._excerpt(stop, gains) if gains.any() else excerpt
            elif stop > head:
                excerpt = self._excerpt(stop, gains)
            if len(lobes) > 1:
                lobes = self._lobes(excerpt, (best, length))
            arrival, lobes = self._compare(excerpt, lobes, length)
            moved_s = np.ptp(self._leads_s(np.array([best, arrival.direction])), axis=0).max()
            if moved_s * excerpt.bin_hz * excerpt.gains.sum() < 0.3:
                break
        return arrival

    def _leads_s(self, directions: Array) -> Array:
        return self._array.leads_s(directions, self._range_m).T

    def _gains(self, start: int, stop: int) -> Array:
        size, sensors = self._size, len(self._signals)
        start = max(min(start - size // 2, self._signals.shape[1] - size), 0)
        power = spectrogram(self._signals[:, start : max(stop + size // 2, start + size)], size)
        steady = wiener_gains(power.mean(axis=0), sensors * len(power) * 0.35)
        return np.maximum(steady, wiener_gains(power.max(axis=0), sensors / 4))

    def _excerpt(self, stop: int, gains: Array) -> Excerpt:
        spare = self.transit + 2 * self._size + (stop - self._onset) // 8
        excerpt = Excerpt(
            self._signals, self._onset - spare, stop + spare, gains, self._rate, self._centre_hz
        )
        excerpt.spectra *= self._levelling
        return excerpt

    def _level(self, excerpt: Excerpt) -> None:
        """Even out the sensors' gains, by up to 6 dB."""
        energies = squared(excerpt.spectra).sum(axis=1, keepdims=True) + np.float32(1e-30)
        self._levelling = np.clip(np.sqrt(np.exp(np.log(energies).mean()) / energies), 0.5, 2.0)
        excerpt.spectra *= self._levelling

    def _gate(self, excerpt: Excerpt, starts: Array, length: float) -> Array:
        """Return gates (..., F) that open well before `starts` (...) and close `length` later."""
        times = excerpt.times - starts[..., None]
        cell = (excerpt.times[1] - excerpt.times[0]) / excerpt.cells_per_sample
        before, fade = (
            min(2 * cell, self._size) + min(self.transit, length) / 2 + length / 20,
            max(0.3 * length, cell / 2),
        )
        ramp = np.clip(np.minimum(2 * (times / before + 1), (length - times) / fade + 0.5), 0, 1)
        return (ramp * ramp * (3 - 2 * ramp)).astype(np.float32)

    def _lobes(self, excerpt: Excerpt, gate: tuple[Array, float] | None) -> Array:
        signals = fft.ifft(excerpt.spectra, norm="ortho")
        power, cell = squared(signals), max(round(1 / excerpt.cells_per_sample), 1)
        begun = excerpt.times >= self._onset - self._size / 2
        so_far = np.cumsum(power * begun, axis=1)
        so_far = so_far[:, np.minimum(np.arange(len(begun)) + cell, len(begun) - 1)]
        least = cell * max(30 * excerpt.noise, 0.1 * power.max(axis=1).mean())
        signals *= (so_far + least) ** -0.5
        if gate is None:
            signals *= self._gate(excerpt, np.array(float(self._onset)), self.transit + 16.0 * self._size)
        else:
            leads = self._leads_s(gate[0][None])[0] * self._rate
            signals *= self._gate(excerpt, self._onset + leads.max() - leads, gate[1])
        spectra = fft.fft(signals, overwrite_x=True)
        density = _smoothed(squared(spectra).mean(axis=0), len(begun) // 24)
        spectra *= (density / density.max() + np.float32(0.1)) ** -0.5 * (excerpt.gains > 0)
        return high_lobes(spectra, excerpt.frequencies_hz[0], excerpt.bin_hz, self._array, self._range_m)

    def _direct_length(self, excerpt: Excerpt, direction: Array, end: int) -> float:
        """Return the samples from the onset up to where the ratio of misfit to energy starts to grow."""
        leads_s = self._leads_s(direction[None])[0]
        start = self._onset + leads_s.max() * self._rate
        step = excerpt.times[1] - excerpt.times[0]
        first, last = np.searchsorted(excerpt.times, [start - step / 2, end + leads_s.min() * self._rate])
        signals = excerpt.aligned(leads_s)[:, first : max(last, first + 2)].astype(complex)
        sensors, beam = len(signals), signals.mean(axis=0)
        unit = excerpt.noise / excerpt.cells_per_sample  # the noise energy of one independent sample
        energy = np.cumsum(squared(beam)) + 1e-9 * unit
        fitted = squared(np.cumsum(signals * beam.conj(), axis=1)).sum(axis=0) / energy
        cells = np.arange(1, len(beam) + 1) * excerpt.cells_per_sample
        misfit = (np.cumsum(squared(signals).sum(axis=0)) - fitted) / ((sensors - 1) * unit)
        echo = np.maximum(misfit - 1.2 * cells - np.sqrt(cells / (sensors - 1)), 0.0)
        heard = np.maximum(energy / unit - cells / sensors, 1e-9)
        # A misfit on few samples says little, since one wave fits any single sample.
        ratio = (echo + 8) / heard + 0.03 / cells**2
        lowest = np.minimum.accumulate(ratio)
        grown = np.flatnonzero((ratio > 2.5 * lowest) & (echo > 4))
        stop = grown[0] if len(grown) else len(ratio)
        chosen = np.flatnonzero(ratio[:stop] <= 1.1 * lowest[stop - 1])[-1]
        length = max(float(excerpt.times[first + chosen] - start), 0.0) + step
        if not len(grown) and energy[chosen] > 0.85 * energy[-1] and echo[-1] <= max(4.0, 1.3 * echo[chosen]):
            return 1.2 * length + min(self._size, 0.3 * length)  # no echo: the falling edge counts too
        return length - 0.1 * max(length - 2 * step / excerpt.cells_per_sample, 0)  # the gate closes gently

    def _compare(self, excerpt: Excerpt, lobes: Array, length: float) -> tuple[Arrival, Array]:
        """Refine the lobes and weigh them. Return the best, and all in the order of their likelihood."""
        array, sensors = self._array, len(self._array)
        most = max(_MOST_VALUES // excerpt.spectra.size, 4)
        unseen, lobes = len(lobes) >= min(most, MOST_LOBES), lobes[:most]
        radians = (2 * np.pi * excerpt.frequencies_hz).astype(np.float32)
        is_long = length > 2 * self.transit  # then one gate suits every lobe
        for turn in range(3):
            leads_s, slopes_s = advances_and_slopes_s(array, lobes, self._range_m)
            leads_s, slopes_s = leads_s.T, (slopes_s - slopes_s.mean(axis=0)).swapaxes(0, 1)
            starts = self._onset + leads_s[: 1 if is_long else None].max(axis=1) * self._rate
            gates = self._gate(excerpt, starts, length)
            snapshots = excerpt.aligned(leads_s) * gates[:, None]
            spectra = fft.fft(snapshots, norm="ortho")
            if not turn:
                weights, disturbed = _bin_weights(spectra[0], excerpt.gains, float(np.mean(gates[0] ** 2)))
            beams = spectra.mean(axis=1, keepdims=True)
            cross = spectra * beams.conj() * weights
            # Each sensor's remaining delay: its phase at the rms frequency, which a small step makes exact.
            moments = cross @ np.stack([radians, radians**2], axis=1).astype(np.complex64)
            heard = squared(beams[:, 0]) * weights
            sums = heard.astype(float) @ radians.astype(float)[:, None] ** [0, 1, 2] + 1e-30
            radian = np.maximum(sums[:, 2] / sums[:, 1], 1e-30)
            phases = np.angle(moments[..., 0]).astype(float)
            phases -= phases.mean(axis=1, keepdims=True)
            gram = slopes_s.swapaxes(1, 2) @ slopes_s
            gram += 1e-9 * np.trace(gram, axis1=1, axis2=2)[:, None, None] * np.eye(gram.shape[1])
            inverse = np.linalg.inv(gram + 1e-300)
            steps = (inverse @ (slopes_s.swapaxes(1, 2) @ (phases / radian[:, None])[..., None]))[..., 0]
            steps /= np.maximum(np.linalg.norm(steps, axis=1, keepdims=True) / 0.7, 1.0)
            lobes = move(array, lobes, steps)
            turned = (self._leads_s(lobes) - leads_s) * radian[:, None]
            turned -= turned.mean(axis=1, keepdims=True)
            if turn and np.abs(turned).max() < 0.3 or np.abs(turned).max() < 0.03:
                break
        total = (squared(spectra) @ weights).sum(axis=1).astype(float) + 1e-30
        phased = (spectra * phasors(-phases / (2 * np.pi))[..., None]).mean(axis=1)
        misfit = np.maximum(total - sensors * (squared(phased) @ weights), 1e-6 * total)
        if not is_long:  # a gate on noise alone has little misfit, so compare at one energy
            misfit *= total.max() / total
        gate = gates[0].astype(float) ** 2
        filled = gate.sum() ** 2 / (gate**2).sum() / len(gate)  # independent values per bin
        spread = (weights * disturbed).astype(float)
        cells = max(filled * spread.sum() ** 2 / (spread**2).sum(), 1.0)
        freedom = (sensors - 1) * (cells - 0.5) + 1
        # The misfit's scale is measured too, with one sample's worth of the expected one.
        scale = (misfit.min() * cells / spread.sum() + 1) / freedom
        envelope_cost = freedom * np.log1p((misfit - misfit.min()) * filled / (scale * freedom))
        unit, energy = scale * spread.sum() / cells, total.max() / sensors
        noise_variance = unit / (2 * energy) * (1 + unit * cells / (sensors * energy))
        off = ((phases - turned) ** 2).sum(axis=1)
        spare = sensors - 1 - dimensions(array)
        array_rad = radian.mean() * array.aperture_m / array.speed
        variance = noise_variance + _PHASE_ERROR_RAD**2 + (_POSITION_ERROR * array_rad) ** 2
        costs = envelope_cost + (4 + max(spare, 1)) / 2 * np.log1p(off / (4 * variance))

        order = np.argsort(costs, kind="stable")
        best = order[0]
        apart = np.abs(leads_s[:, None] - leads_s).max(axis=2) * radian[best]
        is_copy = np.triu(apart[order][:, order] < 1.0, 1).any(axis=0)
        order = order[~is_copy]
        odds = np.exp(costs[best] - costs[order])
        is_near = np.linalg.norm(lobes[order] - lobes[best], axis=1) < _SAME_DIRECTION
        share = odds[is_near].sum() / (odds.sum() + unseen * odds[len(odds) // 2 :].sum())

        # Phases that no direction explains are the array's own error, or an echo's.
        unexplained = 3 * max(off[best] - 2 * spare * noise_variance, 0.0) / (spare + 1) if spare > 0 else 0.0
        variance = noise_variance + (unexplained if spare > 0 else (_POSITION_ERROR * array_rad) ** 2)
        covariance = variance / radian[best] ** 2 * inverse[best]
        offsets = lobes[order][is_near] - lobes[best]
        covariance += (
            np.eye(len(covariance)) * (odds[is_near] @ (offsets**2).sum(axis=1)) / odds[is_near].sum()
        )
        coherence = min(max(sensors * sums[best, 0] / total[best], 1 / sensors), 1 - 1e-6)
        evidence = -(sensors - 1) * math.log((1 - coherence) * sensors / (sensors - 1))
        evidence = min(cells, 8 + cells / 3) * (evidence - math.log(sensors * coherence))
        beams_count = 1 + extent(array) * (array_rad / np.pi) ** dimensions(array)
        presence = 1 / (1 + math.exp(min(1.0 + 0.5 * math.log(beams_count) - evidence, 50.0)))
        arrival = Arrival(
            lobes[best],
            covariance,
            presence,
            float(share),
            snapshots[best] * phasors(-turned[best] / (2 * np.pi))[:, None],
            float(radian[best] / (2 * np.pi)),
        )
        return arrival, lobes[order]


def _smoothed(values: Array, reach: int) -> Array:
    window = np.hanning(2 * reach + 3)[1:-1]
    return np.convolve(values, window / window.sum(), "same").astype(np.float32)


def _bin_weights(spectra: Array, gains: Array, open_share: float) -> tuple[Array, Array]:
    """Return the ML weights (F,) of gated `spectra` (M, F), and the power of the misfit in each bin.

    The misfit is taken to be noise, plus a share of the signal: that is how echoes and a wrong array look.
    """
    sensors, reach = len(spectra), min(round(1 / max(open_share, 1e-3)), len(gains) // 4)
    noise = open_share * (_smoothed(gains**2, reach // 2) + np.float32(1e-3))
    power, signal = squared(spectra).mean(axis=0), np.zeros(len(gains), np.float32)
    for width in (1, 6):  # a weak skirt shows only on average
        smooth = _smoothed(power / noise, min(width * reach, len(gains) // 3))
        signal = np.maximum(
            signal, np.minimum(smooth - 1 - 2 / math.sqrt(width * sensors), 1e9 if width == 1 else 1)
        )
    signal = (signal + np.float32(1e-3)) * noise
    beam = spectra.mean(axis=0)
    fitted = squared(spectra @ beam.conj()).sum() / (squared(beam).sum() + 1e-30)
    echo = max((squared(spectra).sum() - fitted) / (sensors - 1) - 2 * noise.sum(), 0.0)
    echo = min(echo / (signal.sum() + 1e-30), 0.2)
    disturbed = noise + np.float32(echo) * (signal + np.float32(0.03) * signal.mean())
    weights = sensors * signal / (disturbed + sensors * signal) / disturbed * np.minimum(10 * gains**2, 1)
    return weights + np.float32(1e-20), disturbed

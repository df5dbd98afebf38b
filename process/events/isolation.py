"""From the samples around an onset to the sound itself: prewhitened, with its start and its end."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ...core import SensorArray, StreamInfo
from ...core.aliases import Array
from .onsets import hann

_HORIZON_S, _HORIZON_SAMPLES = 0.03, 1024
_DYNAMIC_RANGE = 1e-5  # the noise is taken to be no further below the sound's strongest frequency
_CLIPPED_RANGE = 1e-3  # the same, where clipping spreads it over all frequencies
_PRECURSOR = 10**-2.2  # what is this much weaker than a sound just after it is its ringing, or a rustle
_TAIL = 10**-1.7  # a sound has ended when it has fallen this far
_ALARM_NATS = 12.0
_JUMP = 8.0  # a sudden rise by this factor is another sound
_EARLY_ECHOES_S = 0.05
_FADED, _RETURNED = 0.2, 0.5


@dataclass(frozen=True, eq=False)
class Level:
    """How loud a sound is, in full-scale units.

    Attributes
    ----------
    peak : its greatest power over one frame
    powers : (bins,) the greatest power in each bin, from the lowest frequency up
    band : where it stands out from the noise, as shares of all the bins
    is_distinct : whether it rose from near silence, and not from the tail of another sound
    """

    peak: float
    powers: Array
    band: tuple[float, float]
    is_distinct: bool

    def within(self, band: tuple[float, float]) -> float:
        low, high = (round(share * len(self.powers)) for share in band)
        return min(self.peak, float(self.powers[max(low - 1, 0) : high + 2].sum())) + 1e-300

    def over_db(self, other: "Level") -> float:
        """Return how much louder this is than `other`, in its own band."""
        return 10 * (math.log10(self.within(self.band)) - math.log10(other.within(self.band)))


@dataclass(frozen=True, eq=False)
class Sound:
    """A sound in noise. Times count in samples of `signals`.

    Attributes
    ----------
    signals : (M, n) analytic or IQ, prewhitened: the noise has a spectral density of about 1
    skipped : how many samples of noise came before them
    colour : (bins,) the noise's density in full-scale units, over `fftfreq`; 0 outside the band
    size : the frame length that suits it
    onset, end : when the first sensor starts to hear it, and when it has died away
    """

    signals: Array
    skipped: int
    colour: Array
    size: int
    onset: int
    end: int
    level: Level


class Unfinished:
    """The sound goes on beyond the samples."""


def squared(values: Array) -> Array:
    return values.real**2 + values.imag**2


def spectrogram(signals: Array, size: int, hop: int | None = None) -> Array:
    """Return the sensors' mean power, (frames, size), in Hann frames. White noise gives its variance."""
    window = (hann(size) / math.sqrt(3 * size / 8)).astype(np.float32)
    frames = sliding_window_view(signals, size, axis=1)[:, :: hop or size // 2]
    return squared(fft.fft(frames * window, overwrite_x=True)).sum(axis=0) / len(signals)


def resampled(spectrum: Array, size: int) -> Array:
    """Interpolate values over `fftfreq` to another number of bins."""
    places = np.arange(size) * (len(spectrum) / size)
    return np.interp(places, np.arange(len(spectrum) + 1), np.append(spectrum, spectrum[0]))


def wiener_gains(power: Array, averaged: float) -> Array:
    """Return S / (S + 1) for a spectrum S + 1 of `averaged` periodograms; 0 where S may be chance."""
    excess = np.maximum(power - 1 - 3 / math.sqrt(averaged) - 1.5 / averaged, 0.0)
    return excess / (excess + 1)


def first_arrival(
    envelope: Array, noise: float, cells_per_sample: float, must_alarm: bool = False
) -> int | None:
    """Return where the first sound begins in a power `envelope` (n,), whose mean without it is `noise`.

    `cells_per_sample` is the number of independent values in each sample, over all sensors. A weak sound
    begins where Page's CUSUM last left zero before its alarm. A strong one is traced back from its rise.
    """
    peak = float(envelope.max(initial=0.0))
    if not peak > noise:
        return None
    level = max(2 * noise, 1e-4 * peak)
    sums = np.cumsum(np.append(0.0, envelope - level))
    rises = (sums - np.minimum.accumulate(sums))[1:]
    alarm = _ALARM_NATS * noise / cells_per_sample
    if must_alarm and rises.max() < alarm:
        return None
    alarm = min(alarm, rises.max())
    crossing = int(np.argmax((rises >= alarm) & (envelope >= _PRECURSOR * peak)))
    earliest = 0
    if _PRECURSOR * peak > 3 * level:
        rise = int(np.argmax(envelope[crossing:] >= min(0.1 * peak, envelope[crossing:].max())))
        earliest = max(crossing - 3 * rise - 1, 0)
    return earliest + int(np.argmin(sums[earliest : crossing + 1]))


def _onset(signals: Array, head: Array, start: int, stop: int) -> int | None:
    """Return when a sound with the spectrum `head` begins, between samples `start` and `stop`."""
    sensors, size = len(signals), len(head)
    gains = wiener_gains(head, sensors / 2)
    gains = gains if gains.any() else wiener_gains(head, sensors)
    first = max(start - size, 0)
    length = fft.next_fast_len(stop - first + 2 * size)
    spectra = fft.fft(signals[:, first : stop + size], length)

    def through(gains: Array, start: int, stop: int, must_alarm: bool) -> int | None:
        gains = resampled(gains, length).astype(np.float32)
        envelope = squared(fft.ifft(spectra * gains)[:, start - first : stop - first]).mean(axis=0)
        noise = float(np.mean(gains**2)) + 1e-30
        cells = sensors * noise**2 / (float(np.mean(gains**4)) + 1e-30)
        found = first_arrival(envelope, noise, cells, must_alarm)
        return None if found is None else start + found

    onset = through(gains, start, stop, False)
    if onset is None or size < 128:
        return onset
    # A sharp filter rings before the sound. A blunt one times it better, if the sound shows through it.
    blunt = np.roll(gains, 4).reshape(-1, 8).mean(axis=1)
    return through(blunt, onset, min(onset + size // 2, stop), True) or onset


def is_clipped(rows: Array) -> bool:
    """Whether some channel of `rows` (M, n) stays at its extreme for two samples running, and twice."""
    sizes = np.abs(rows.real)
    on_top = sizes == sizes.max(axis=1, keepdims=True)
    return bool(
        np.any(
            (on_top[:, 1:] & on_top[:, :-1]).any(axis=1)
            & (on_top.sum(axis=1) > 3)
            & (on_top.mean(axis=1) < 0.5)
        )
    )


def _level(excess: Array, colour: Array, is_distinct: bool) -> Level:
    """Measure a sound from its prewhitened spectrogram (frames, bins)."""
    highest, size = excess.max(axis=0), len(colour)
    so_far = np.cumsum(fft.fftshift(highest))
    low, high = np.searchsorted(so_far, so_far[-1] * np.array([0.05, 0.95])) / size
    powers = fft.fftshift(highest * colour) / size
    return Level(float((excess @ colour).max()) / size, powers, (low, high), bool(is_distinct))


class Isolator:
    """Isolates the sounds of one stream.

    Attributes
    ----------
    transit : the samples that a wave needs to cross the array, with the sensors' own delays
    """

    def __init__(self, info: StreamInfo, array: SensorArray, band_hz: tuple[float, float]) -> None:
        self._info, self._band_hz = info, band_hz
        self.transit = math.ceil((array.aperture_m / array.speed + np.ptp(array.delays_s)) * info.sample_rate)

    def lead(self, size: int) -> int:
        """Return how many samples before a trigger serve to measure the noise."""
        return max(20 * size, 1024, min(round(_HORIZON_S * self._info.sample_rate), 2**14))

    def horizon(self, size: int) -> int:
        """Return how many samples after a trigger the sound that caused it may still peak."""
        return max(min(round(_HORIZON_S * self._info.sample_rate), _HORIZON_SAMPLES), 2 * size) + self.transit

    def reach(self, size: int) -> int:
        """Return how many samples after a trigger are looked at first."""
        return self.horizon(size) + 2 * self.transit + 8 * size

    def isolate(
        self, rows: Array, size: int, earliest: int, horizon: int, is_last: bool
    ) -> Sound | Unfinished | None:
        """Return the sound in `rows` (M, n) that begins between samples `earliest` and `horizon`, if any."""
        sensors, count = rows.shape
        hop = size // 2
        if count < 4 * size:
            return None
        skipped = max(earliest - max(16 * size, 256) - self.transit, 0)
        signals, colour = self._prewhitened(rows, size, skipped, earliest, horizon)
        count, earliest, horizon = count - skipped, earliest - skipped, horizon - skipped
        first = max(earliest // hop - 1, 0)
        power = spectrogram(signals[:, first * hop :], size)
        excess = np.maximum(power - (1 + 3 / math.sqrt(sensors) + 3 / sensors), 0)
        levels = excess.sum(axis=1)
        quiet = self._quiet_level(signals[:, : first * hop], size, sensors)
        early = levels[: max(horizon // hop - first, 1)]
        if not early.max() > quiet:
            return None
        begin = int(np.argmax(early >= max(min(2 * quiet, early.max()), _PRECURSOR * early.max())))
        final = self._last_frame(excess, begin, quiet, hop)
        if final is None and not is_last:
            return Unfinished()
        is_cut, final = final is None, len(levels) - 1 if final is None else final

        head = power[begin : min(begin + 3 + self.transit // hop, final + 1)].max(axis=0)
        start = max((first + begin - 6) * hop, earliest)
        onset = _onset(signals, head, start, min((first + begin + 4) * hop + self.transit, count))
        if onset is None or onset < hop // 2 or (is_cut and onset + self.transit + hop > count):
            return None  # it began before the samples did, or too near their end
        level = _level(excess[begin : final + 1], resampled(colour, size), early.max() > 30 * quiet)
        end = min((first + final) * hop + size, count)
        return Sound(signals, skipped, colour, size, onset, max(end, onset + 1), level)

    def _quiet_level(self, before: Array, size: int, sensors: int) -> float:
        """Return a level that the frames of the noise seldom exceed."""
        least = 2 / sensors + 0.01 * size / sensors
        if before.shape[1] < 4 * size:
            return 4 * least
        power = spectrogram(before, size)
        levels = np.maximum(power - (1 + 3 / math.sqrt(sensors) + 3 / sensors), 0).sum(axis=1)
        return least + 3 * float(np.sort(levels)[len(levels) * 2 // 3])

    def _last_frame(self, excess: Array, begin: int, quiet: float, hop: int) -> int | None:
        """Return the last frame before a pause, before a far louder sound, or before it starts over."""
        excess = excess[begin:]
        levels = excess.sum(axis=1)
        highest = np.maximum.accumulate(levels)
        loud = np.flatnonzero(levels > np.maximum(quiet, _TAIL * highest))
        pauses = np.diff(loud, append=len(levels) - 2)
        ends = loud[pauses > 2 + np.maximum(self.transit / hop, loud / 5)][:1].tolist()

        settled = max((self.transit + self.horizon(0) // 4) // hop, 5)
        jumps = np.flatnonzero(levels[settled:] > _JUMP * highest[settled - 3 : -3])
        ends += (jumps[:1] + settled - 3).tolist()

        # In a room a train never pauses, but its first frequencies fade and come back.
        risen = int(np.argmax(levels >= 0.3 * highest[min(4 * settled, len(levels) - 1)]))
        head = excess[: risen + 2 + self.transit // hop]
        echoing = excess @ (head.max(axis=0) / head.max())
        peak = echoing[: 2 * len(head)].max()
        is_faded = (echoing < _FADED * peak) & (levels < _RETURNED * highest)
        faded = np.flatnonzero(is_faded[len(head) :]) + len(head)
        if len(faded):
            since = max(int(faded[0]), 3 * settled, round(_EARLY_ECHOES_S * self._info.sample_rate / hop))
            back = np.flatnonzero(echoing[since:] > _RETURNED * peak)
            ends += [int(faded[faded <= since + at][-1]) - 2 for at in back[:1]]
        return begin + max(min(ends), 0) if ends else None

    def _prewhitened(
        self, rows: Array, size: int, skipped: int, earliest: int, horizon: int
    ) -> tuple[Array, Array]:
        """Divide by the spectrum of the noise before the sound. Return the signals and that spectrum."""
        info, count = self._info, rows.shape[1] - skipped
        least = _CLIPPED_RANGE if is_clipped(rows[:, earliest:]) else _DYNAMIC_RANGE
        rows = rows - rows.mean(axis=1, keepdims=True)
        unit = float(np.abs(rows).max()) or 1.0
        rows = (rows / unit).astype(np.complex64 if info.is_iq else np.float32)
        bins = max(2 * size, 128)
        while bins > 16 and earliest < 4 * bins:
            bins //= 2
        power = spectrogram(rows[:, max(earliest - bins, 0) : max(horizon + bins, 6 * bins)], bins)
        has_room = earliest >= 2 * bins
        before = spectrogram(rows[:, :earliest], bins, max(bins // 2, earliest // 32)) if has_room else power
        # Frames far above the lowest third hold earlier events.
        calm = before < (5 + 6 / len(rows)) * np.sort(before, axis=0)[len(before) // 3]
        rows = rows[:, skipped:]
        noise = (before * calm).sum(axis=0) / np.maximum(calm.sum(axis=0), 1)
        noise = np.maximum(noise, (np.roll(noise, 1) + noise + np.roll(noise, -1)) / 3)
        offsets_hz = fft.fftfreq(bins, 1 / info.sample_rate)
        share = self._passband(offsets_hz, info.sample_rate / bins) > 0
        loudest = np.maximum(power - 4 * noise, 0)[:, share].max(initial=0.0)
        noise = noise + least * loudest + 1e-13

        # Mirrored ends keep a strong rumble from making a step, which would be heard at all frequencies.
        margin = min(2 * bins, count - 1)
        length = fft.next_fast_len(count + 2 * margin, real=True)
        fade = hann(2 * margin).astype(np.float32)
        padded = np.zeros((len(rows), length), rows.dtype)
        padded[:, :count] = rows
        padded[:, count : count + margin] = (2 * rows[:, -1:] - rows[:, ::-1][:, 1 : margin + 1]) * fade[
            margin:
        ]
        padded[:, -margin:] = (2 * rows[:, :1] - rows[:, margin:0:-1]) * fade[:margin]
        spectra = fft.fft(padded, overwrite_x=True)
        passband = self._passband(fft.fftfreq(length, 1 / info.sample_rate), info.sample_rate / bins)
        spectra *= (passband * np.exp(-0.5 * resampled(np.log(noise), length))).astype(np.float32)
        colour = noise.astype(float) * share * (unit**2 * (1 if info.is_iq else 2))
        return fft.ifft(spectra, overwrite_x=True)[:, :count], colour

    def _passband(self, offsets_hz: Array, edge_hz: float) -> Array:
        """Return gains that rise from 0 at the band's edges to 1, over `edge_hz`."""
        frequencies_hz = offsets_hz + (self._info.centre_frequency_hz or 0.0)
        inside_hz = np.minimum(frequencies_hz - self._band_hz[0], self._band_hz[1] - frequencies_hz)
        ramp = np.clip(inside_hz / edge_hz, 0.0, 1.0)
        return ramp * ramp * (3 - 2 * ramp)

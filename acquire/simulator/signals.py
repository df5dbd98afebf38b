"""What a source sends, as a function of the sample number alone."""

import functools
import math

import numpy as np

from ...core import StreamInfo
from ...core.aliases import Array
from .scene import Emitter

_BINS_IN_BAND = 32
_RAMP_PERIODS = 4
_PULSE_RAMP = 0.05  # of its length


def generator(seed: int, stream: int, index: int) -> np.random.Generator:
    """Return the random numbers of one piece of one stream. The index may be negative."""
    return np.random.default_rng([seed, stream, abs(index), index < 0])


def baseband_hz(info: StreamInfo, size: int) -> Array:
    """Return the frequencies of an FFT of the stream's samples, from its centre frequency."""
    return (np.fft.fftfreq if info.is_iq else np.fft.rfftfreq)(size, 1 / info.sample_rate)


class Signal:
    """One source's samples at the array's centre.

    Band noise is a sum of half-overlapping, independently seeded grains under sine windows. Their
    squares sum to one, so its power is steady, and any stretch can be made without those before it.
    """

    def __init__(self, emitter: Emitter, info: StreamInfo, seed: int, stream: int) -> None:
        self._emitter, self._info, self._seed, self._stream = emitter, info, seed, stream
        self._low_hz, self._high_hz = (hz - (info.centre_frequency_hz or 0.0) for hz in emitter.band_hz)
        self._width_hz = self._high_hz - self._low_hz
        # Switching is ramped: a click would reach half the sample rate, where no delay is exact.
        pace_hz = self._width_hz or max(abs(self._low_hz), info.sample_rate / 100)
        self._ramp_s = max(_RAMP_PERIODS / pace_hz, 16 / info.sample_rate)
        if emitter.burst_s:
            self._ramp_s = min(self._ramp_s, emitter.burst_s[0] / 2)
        self._first_turns = generator(seed, stream, 0).random()
        if self._width_hz and not emitter.pulse:
            size = 2 ** max(13, math.ceil(math.log2(_BINS_IN_BAND * info.sample_rate / self._width_hz)))
            frequencies_hz = baseband_hz(info, size)
            self._bins = np.flatnonzero((frequencies_hz > self._low_hz) & (frequencies_hz < self._high_hz))
            self._window = np.sin(np.pi * (np.arange(size) + 0.5) / size)
            self._grain = functools.lru_cache(4 * len(emitter.paths))(self._new_grain)

    def samples(self, start: int, count: int) -> Array | None:
        """Return `count` samples from `start`, or None if the source is silent throughout."""
        times_s = np.arange(start, start + count) / self._info.sample_rate
        if self._emitter.pulse:
            return self._pulses(times_s)
        envelope = self._envelope(times_s)
        if not np.any(envelope):
            return None
        if self._width_hz:
            return envelope * self._noise(start, count)
        phases = 2 * np.pi * ((self._low_hz * times_s + self._first_turns) % 1.0)
        return envelope * (np.exp(1j * phases) if self._info.is_iq else math.sqrt(2) * np.cos(phases))

    def _pulses(self, times_s: Array) -> Array | None:
        """A ping or a chirp has cosine ramps. A click is a Gaussian whose spectrum fills the band."""
        emitter = self._emitter
        assert emitter.burst_s is not None
        length_s, into_s = emitter.burst_s[0], (times_s - emitter.start_s) % sum(emitter.burst_s)
        on = (into_s < length_s) & (times_s >= emitter.start_s) & (times_s - into_s < emitter.end_s)
        if not on.any():
            return None
        into_s = into_s[on]
        if emitter.pulse == "click":
            into_s = into_s - length_s / 2
            envelope = np.exp(-((1.91 * self._width_hz * into_s) ** 2))  # 90 % of its energy is in the band
            turns = (self._low_hz + self._high_hz) / 2 * into_s
        else:
            ramp_s = max(_PULSE_RAMP * length_s, 4 / self._info.sample_rate)
            envelope = np.sin(np.pi / 2 * np.minimum(np.minimum(into_s, length_s - into_s) / ramp_s, 1)) ** 2
            turns = (self._low_hz + self._width_hz * into_s / (2 * length_s)) * into_s
        wave = np.exp(2j * np.pi * turns) if self._info.is_iq else math.sqrt(2) * np.cos(2 * np.pi * turns)
        samples = np.zeros(len(times_s), wave.dtype)
        samples[on] = emitter.rms * envelope * wave
        return samples

    def _envelope(self, times_s: Array) -> Array | float:
        emitter = self._emitter
        if emitter.burst_s is None and emitter.start_s == -math.inf and emitter.end_s == math.inf:
            return emitter.rms
        inside_s = np.minimum(times_s - emitter.start_s, emitter.end_s - times_s)
        if emitter.burst_s:
            into_s = (times_s - emitter.burst_origin_s) % sum(emitter.burst_s)
            inside_s = np.minimum(inside_s, np.minimum(into_s, emitter.burst_s[0] - into_s))
        return emitter.rms * np.sin(np.pi / 2 * np.clip(inside_s / self._ramp_s, 0, 1)) ** 2

    def _noise(self, start: int, count: int) -> Array:
        hop = len(self._window) // 2
        noise = np.zeros(count, complex if self._info.is_iq else float)
        for index in range(start // hop - 1, (start + count - 1) // hop + 1):
            first, last = max(start, index * hop), min(start + count, (index + 2) * hop)
            noise[first - start : last - start] += self._grain(index)[
                first - index * hop : last - index * hop
            ]
        return noise

    def _new_grain(self, index: int) -> Array:
        size, is_iq = len(self._window), self._info.is_iq
        spectrum = np.zeros(size if is_iq else size // 2 + 1, complex)
        draws = generator(self._seed, self._stream, index).standard_normal(2 * len(self._bins))
        spectrum[self._bins] = draws.view(complex) / math.sqrt((2 if is_iq else 4) * len(self._bins))
        return self._window * (np.fft.ifft if is_iq else np.fft.irfft)(spectrum, size, norm="forward")

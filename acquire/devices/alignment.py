"""Measuring and removing the delay, phase and gain between receivers that hear the same noise."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ...core.aliases import Array

SPAN = 32
"""The delay filter looks at this many samples beyond those it returns."""

_FRAME = 1024
_CLEAN_BAND = 0.4  # of the sample rate, each way: beyond it the receiver's filter aliases
_PEAK_RATIO = 10.0
_LEAST_COHERENCE = 0.7


class NotAligned(Exception):
    """The channel, which is the argument, does not hear the same wideband noise as channel 0."""


@dataclass(frozen=True)
class Alignment:
    """Channel m is ``gains[m]`` times channel 0 delayed by ``delays[m]`` samples, plus ``offsets[m]``."""

    delays: Array
    gains: Array
    offsets: Array


def to_iq(data: Array) -> Array:
    """Return complex samples (n,) with full scale at ±1, from an RTL2832U's bytes (n, 2)."""
    scaled = data.astype(np.float32)
    scaled -= 127.5
    scaled *= 1 / 127.5
    return scaled.view(np.complex64)[:, 0]


def measure(noise: Array) -> Alignment:
    """Align (channels, n) samples of one noise source. Delays may be up to 3n/4 either way.

    The peak of the cross-correlation gives whole samples. The rest is the weighted line through the
    phase of the cross-spectrum, ``arg C(f) = arg g - 2π f τ``, whose value at 0 Hz is the gain's phase.
    """
    offsets = noise.mean(axis=1)
    noise, count = noise - offsets[:, None], noise.shape[1]
    reference = fft.fft(noise[0], 2 * count).conj()
    delays, gains = np.zeros(len(noise)), np.ones(len(noise), complex)
    for channel in range(1, len(noise)):
        correlation = np.abs(fft.ifft(fft.fft(noise[channel], 2 * count) * reference))
        peak = int(np.argmax(correlation))
        lag = (peak + count) % (2 * count) - count
        beside = correlation.take(peak + np.r_[-150:-50, 50:150], mode="wrap").max()
        if not correlation[peak] > _PEAK_RATIO * beside or abs(lag) > 3 * count // 4:
            raise NotAligned(channel)
        overlap = (count - abs(lag)) // _FRAME * _FRAME
        pair = np.stack([noise[0, max(-lag, 0) :][:overlap], noise[channel, max(lag, 0) :][:overlap]])
        spectra = fft.fft(pair.reshape(2, -1, _FRAME) * np.hanning(_FRAME).astype(np.float32))
        fraction, gains[channel], coherence = _fit_line(spectra)
        if coherence < _LEAST_COHERENCE:
            raise NotAligned(channel)
        delays[channel] = lag + fraction
    return Alignment(delays, gains, offsets)


def _fit_line(spectra: Array) -> tuple[float, complex, float]:
    """Return the delay, the complex gain and the coherence of the second of (2, frames, bins) spectra."""
    frequencies = np.fft.fftfreq(_FRAME)
    clean = np.abs(frequencies) <= _CLEAN_BAND
    frequencies, spectra = frequencies[clean], spectra[..., clean]
    cross = np.sum(spectra[1] * spectra[0].conj(), axis=0, dtype=complex)
    first, second = np.sum(np.abs(spectra) ** 2, axis=(1, 2), dtype=float)
    slope = np.polyfit(frequencies, np.angle(cross * cross.sum().conj()), 1, w=np.sqrt(np.abs(cross)))[0]
    total = np.sum(cross * np.exp(-1j * slope * frequencies))
    return (
        -slope / (2 * np.pi),
        np.sqrt(second / first) * total / abs(total),
        abs(total) / np.sqrt(first * second),
    )


class Corrector:
    """Undoes one channel's gain, offset, and delay of at most half a sample, on a stream.

    Its output lags by SPAN / 2 samples. The filter is a Kaiser-windowed sinc, applied as two matrix
    products on rows of SPAN samples, which is several times faster than a convolution.
    """

    def __init__(self, fraction: float, gain: complex, offset: complex, history: Array) -> None:
        times = np.arange(2 * SPAN)[:, None] - np.arange(SPAN) - SPAN / 2
        inside = np.abs(times) <= SPAN / 2
        times = times - fraction
        window = np.i0(6.0 * np.sqrt(np.maximum(1 - (times / (SPAN / 2 + 1)) ** 2, 0))) / np.i0(6.0)
        self._matrix = (inside * np.sinc(times) * window / gain).astype(np.complex64)
        self._offset = np.complex64(offset)
        self._history = history - self._offset

    def __call__(self, samples: Array) -> Array:
        """Return as many samples as are given, which must be a multiple of SPAN."""
        rows = np.concatenate([self._history, samples - self._offset]).reshape(-1, SPAN)
        self._history = rows[-1]
        return (rows[:-1] @ self._matrix[:SPAN] + rows[1:] @ self._matrix[SPAN:]).ravel()

"""From one window's samples to snapshots: half-overlapping Hann frames.

Snapshots are scaled so that their mean square, summed over a band's bins or at one tone, is the
signal's mean square.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from ...core import StreamInfo
from ...core.aliases import Array
from ..kernels.jit import filler, unaliased

_LEAKAGE_MARGIN = 10.0
_LEAKAGE_BINS = 256
_STEADY = 0.7
_PIECE = 2**16  # samples that are transformed at a time: they stay in the processor's cache
_SUMMED_FRAMES = 64
_SPARE = 16  # values after each stored frame, so that a bin's frames do not compete for one line of the cache
BIN_SPREAD = 0.58
"""The RMS width of a Hann taper's bin, in bins."""


def leakage_share(bin_hz: float, advance_variance_s2: Any) -> Any:
    """Return the share of a wave's power that one steering vector cannot fit, since a bin has a width.

    To first order it is (2π σ_f)² var(τ), for the bin's RMS width σ_f and the sensors' time advances τ.
    """
    return (2 * np.pi * BIN_SPREAD * bin_hz) ** 2.0 * advance_variance_s2


@lru_cache(maxsize=128)
def hann(size: int) -> Array:
    """Return a Hann window with no zero in it. It is shared, so leave it as it is."""
    return (np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2).astype(np.float32)


def phasors(turns: Array) -> Array:
    """Return exp(2jπ·turns) in single precision, whose sines are much faster."""
    phases = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
    values = np.empty(phases.shape, np.complex64)
    values.real, values.imag = np.cos(phases), np.sin(phases)
    return values


def squared(values: Array) -> Array:
    return values.real**2 + values.imag**2


def _frames(rows: Array, size: int, hop: int) -> Array:
    """Return a view (..., L, size) of samples (..., n)."""
    rows, count = np.ascontiguousarray(rows), max((rows.shape[-1] - size) // hop + 1, 0)
    strides = *rows.strides[:-1], hop * rows.itemsize, rows.itemsize
    return np.ndarray((*rows.shape[:-1], count, size), rows.dtype, rows, 0, strides)


def centred(rows: Array, size: int) -> Array:
    """Leave out as much before the frames as is left after them, so that a window's time stamp is right."""
    return rows[:, (rows.shape[1] - size) % (size // 2) // 2 :]


def stft(rows: Array, taper: Array, hop: int | None = None) -> Array:
    """Return the FFTs (..., L, bins) of frames `hop` apart, by default half a frame. Real ones give half."""
    frames = _frames(rows, len(taper), hop or len(taper) // 2) * taper
    return scipy.fft.fft(frames, overwrite_x=True) if rows.dtype.kind == "c" else scipy.fft.rfft(frames)


def overlap_added(frames: Array) -> Array:
    """Return the sum (..., (L + 1) · size / 2) of half-overlapping frames (..., L, size)."""
    *shape, count, size = frames.shape
    halves = np.zeros((*shape, count + 1, size // 2), frames.dtype)
    halves[..., :-1, :] = frames[..., : size // 2]
    halves[..., 1:, :] += frames[..., size // 2 :]
    return halves.reshape(*shape, -1)


def bin_frequencies_hz(info: StreamInfo, size: int) -> Array:
    """Return the rising, absolute frequencies of an STFT's bins, as `Spectrogram` numbers them."""
    if info.is_iq:
        return (info.centre_frequency_hz or 0.0) + np.arange(-size // 2, size // 2) * info.sample_rate / size
    return np.arange(size // 2 + 1) * info.sample_rate / size


class Spectrogram:
    """Transforms one stream's windows with frames of `size` samples, and keeps the snapshots of some `bins`.

    Samples stay interleaved, as recorded, and go through in pieces. Only snapshots leave the cache.
    """

    def __init__(self, size: int, is_iq: bool, bins: range) -> None:
        self._size, self._is_iq, self._bins = size, is_iq, bins
        self._taper = hann(size) * np.float32(np.sqrt((8 if is_iq else 16) / 3) / size)
        if is_iq:  # alternating signs put the centre frequency in the middle
            self._taper[1::2] *= -1
        self._tapers, self._snapshots = self._taper, np.zeros((0, 0, 0), np.complex64)
        self._piece = self._spectra = np.zeros((0, 0), np.float32)

    def _interleaved_frames(self, rows: Array) -> Array:
        """Return a real view (L, size · M or 2M) of the frames of samples (M, n), and make `_tapers` fit."""
        single = np.complex64 if self._is_iq else np.float32
        values = np.ascontiguousarray(centred(rows, self._size).T, single).view(np.float32)
        width = self._size * values.shape[1]
        if len(self._tapers) != width:
            self._tapers = np.repeat(self._taper, values.shape[1])
        return _frames(values.ravel(), width, width // 2)

    def of(self, rows: Array) -> tuple[Array, Array]:
        """Return the snapshots (F, M, L) of samples (M, n), and the mean square of every bin, kept or not.

        The next call overwrites the snapshots, since fresh memory would cost as much as the transform.
        """
        size, sensors, single = self._size, len(rows), np.complex64 if self._is_iq else np.float32
        frames = self._interleaved_frames(rows)
        width = frames.shape[1]
        if self._snapshots.shape[1:] != (sensors, len(frames)):
            self._snapshots = np.empty((len(self._bins), sensors, len(frames)), np.complex64)
            self._piece = np.empty((min(max(_PIECE // (size * sensors), 8), len(frames)), width), np.float32)
        transform = scipy.fft.fft if self._is_iq else scipy.fft.rfft
        squares = np.zeros((size if self._is_iq else size // 2 + 1, 2 * sensors))
        kept = self._snapshots.reshape(-1, len(frames))
        for first in range(0, len(frames), len(self._piece)):
            part = frames[first : first + len(self._piece)]
            piece = np.multiply(part, self._tapers, out=self._piece[: len(part)]).view(single)
            spectra = transform(piece.reshape(-1, size, sensors), axis=1, overwrite_x=True)
            spectra = spectra.reshape(len(part), -1)
            _keep(spectra, spectra.view(np.float32), self._bins.start * sensors, first, kept, squares.ravel())
        return self._snapshots, squares.sum(axis=1) / (sensors * len(frames))

    def with_covariances(self, rows: Array) -> tuple[Array, Array, Array]:
        """Like `of`, for IQ samples, and also return the kept bins' covariances (F, M, M).

        Frames are transformed where they are stored, and summed while they are in the cache. So the snapshots
        lie frame by frame, and only a few bins of them should be read.
        """
        size, parts, frames = self._size, 2 * len(rows), self._interleaved_frames(rows)
        if self._spectra.shape != (shape := (len(frames), size * parts + _SPARE)):
            self._spectra = np.zeros(shape, np.float32)
        stored = self._spectra[:, :-_SPARE]
        spectra = stored.view(np.complex64).reshape(len(frames), size, -1)
        # With one column more, NumPy does not take this for AᵀA, whose routine is slow on small matrices.
        columns = sliding_window_view(self._spectra, parts + 1, axis=1)[:, : size * parts : parts].swapaxes(
            0, 1
        )
        sums = np.zeros((size, parts, parts + 1), np.float32)
        for first in range(0, len(frames), _SUMMED_FRAMES):
            piece = slice(first, first + _SUMMED_FRAMES)
            np.multiply(frames[piece], self._tapers, out=stored[piece])
            spectra[piece] = scipy.fft.fft(spectra[piece], axis=1, overwrite_x=True)
            sums += columns[:, piece, :-1].swapaxes(1, 2) @ columns[:, piece]
        products = np.divide(sums[..., :-1], len(frames), dtype=float).view(complex)
        covariances = products[:, ::2].conj() + 1j * products[:, 1::2].conj()
        kept, power = (
            slice(self._bins.start, self._bins.stop),
            np.einsum("fmm->f", covariances.real) / len(rows),
        )
        return spectra.transpose(1, 2, 0)[kept], power, covariances[kept]


@filler
def _keep(spectra: Array, parts: Array, lowest: int, first: int, kept: Array, squares: Array) -> None:
    """Add the squares of `parts`, a real view of `spectra` (T, bins · M), and copy those from `lowest` on."""
    unaliased()
    for t in range(len(parts)):
        for i in range(len(squares)):
            squares[i] += parts[t, i] * parts[t, i]
    for i in range(len(kept)):
        own, given = kept[i, first:], spectra[:, lowest + i]
        for t in range(len(given)):
            own[t] = given[t]


def phase_advance(snapshots: Array) -> tuple[Array, Array]:
    """Return the phase advance per frame, in turns, of snapshots (..., M, L), and how steady it is, 0..1."""
    early, late = snapshots[..., :-1], snapshots[..., 1:]
    product = np.vecdot(early, late, dtype=complex).sum(axis=-1)
    power = (np.vecdot(early, early, dtype=complex) + np.vecdot(late, late, dtype=complex)).real.sum(
        axis=-1
    ) / 2
    return np.angle(product) / (2 * np.pi), np.abs(product) / np.maximum(power, 1e-300)


def tone_snapshots(
    rows: Array, info: StreamInfo, size: int, frequency_hz: float
) -> tuple[Array, float, float]:
    """Return snapshots (M, L) at exactly `frequency_hz`, the frequency to steer at, and the width heard.

    A steady tone within a bin of the given frequency is steered at its own. The width is the bin's for
    noise and 0 for a tone: an RMS width of σ bins leaves the steadiness exp(-(πσ)²/2).
    """
    turns = (frequency_hz - (info.centre_frequency_hz or 0.0) * info.is_iq) / info.sample_rate
    probe = hann(size) * np.exp(-2j * np.pi * turns * np.arange(size)) * (2 if info.is_iq else 8**0.5) / size
    frames = _frames(centred(rows, size), size, size // 2)
    if info.is_iq:
        snapshots = np.einsum("mln,n->ml", frames, probe.astype(np.complex64)).astype(complex)
    else:
        parts = np.ascontiguousarray(frames) @ probe.astype(np.complex64).view(np.float32).reshape(-1, 2)
        snapshots = parts.view(np.complex64)[..., 0].astype(complex)
    if snapshots.shape[1] < 2:
        return snapshots, frequency_hz, 0.0
    advance, steadiness = phase_advance(snapshots)
    offset = float(2 * ((advance - turns * size / 2 + 0.5) % 1 - 0.5)) if steadiness > _STEADY else 0.0
    width = min(math.sqrt(max(-2 * math.log(steadiness + 1e-9), 0.0)) / (math.pi * BIN_SPREAD), 1.0)
    gain = np.sinc([offset - 1, offset, offset + 1]) @ [0.5, 1.0, 0.5]  # the taper's, for a tone off centre
    bin_hz = info.sample_rate / size
    return snapshots / gain, frequency_hz + offset * bin_hz, width * bin_hz


def own_bins(power: Array, is_iq: bool) -> Array:
    """Return which bins hold more than what leaks in from stronger ones, or than rounding error.

    A leaked wave keeps the phases of its own frequency, and would give a false bearing at the bin's.
    """
    padded, envelope = _leakage(len(power), is_iq)
    leaked = np.correlate(power[padded], envelope)
    return power > np.maximum(_LEAKAGE_MARGIN * leaked, 1e-12 * power.max())


@lru_cache(maxsize=8)
def _leakage(bins: int, is_iq: bool) -> tuple[Array, Array]:
    """Return the bins continued past both ends, and the share that leaks in from each distance."""
    reach = min(_LEAKAGE_BINS, bins - 1)
    distance = np.abs(np.arange(-reach, reach + 1.0))
    nearest = np.maximum(distance - 0.5, 1.5)
    envelope = np.where(distance >= 2, (np.pi * nearest * (nearest**2 - 1)) ** -2.0, 0.0)
    envelope[distance == 2] /= _LEAKAGE_MARGIN / 2  # that is the main lobe, which overstates a slope
    return np.pad(np.arange(bins), reach, mode="wrap" if is_iq else "reflect"), envelope


def _slope_offsets(power: Array) -> Array:
    """Return how many bins from its centre each bin's power lies, where the spectrum is steep.

    A Hann bin has a variance of 1/3, and Tweedie's formula moves its mean by that times the slope of the
    log spectrum. Rounding lets windows share their steering vectors.
    """
    levels, offsets = np.log(power + 1e-300), np.zeros(len(power))
    offsets[1:-1] = np.minimum(np.maximum((levels[2:] - levels[:-2]) / 6, -1.25), 1.25)
    return np.rint(8 * offsets) / 8 * (np.abs(offsets) > 0.2)


def spectral_peaks(power: Array) -> Array:
    """Return which bins are a local maximum, and 3 dB above what lies outside their main lobe."""
    peaks, own, outside = np.zeros(len(power), bool), power[2:-2], np.maximum(power[:-4], power[4:])
    peaks[2:-2] = (own >= power[1:-3]) & (own > np.maximum(power[3:-1], 2 * outside))
    return peaks


def centroid_frequencies_hz(lines: Array, power: Array, is_peak: Array, bins_hz: Array) -> Array:
    """Return the frequency at which each bin's power lies.

    A spectral line's is measured, and its two neighbouring bins, which hold the same wave, get it too.
    `lines` (P, M, L) are the snapshots of the bins that are a peak.
    """
    peaks = is_peak.nonzero()[0]
    frequencies_hz = bins_hz + _slope_offsets(power) * (bins_hz[1] - bins_hz[0])
    if not len(peaks):
        return frequencies_hz
    below, top, above = np.sqrt(power[peaks + np.array([[-1], [0], [1]])])
    offsets = 2 * (above - below) / (below + 2 * top + above)  # exact for one tone under a Hann taper
    if lines.shape[2] > 1:
        advance, steadiness = phase_advance(lines)
        # At a hop of half a frame, a bin's own frequency advances by half a turn per bin number.
        numbers = peaks - (0 if len(power) % 2 else len(power) // 2)
        measured = 2 * ((advance - numbers / 2 + 0.5) % 1 - 0.5)
        offsets = np.where((steadiness > _STEADY) & (np.abs(measured - offsets) < 0.3), measured, offsets)
    for shift in (-1, 1, 0):
        frequencies_hz[peaks + shift] = bins_hz[peaks] + offsets * (bins_hz[1] - bins_hz[0])
    return frequencies_hz

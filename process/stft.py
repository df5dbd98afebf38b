"""From one window's samples to snapshots: half-overlapping Hann frames.

Snapshots are scaled so that their mean square, summed over a band's bins or at one tone, is the
signal's mean square.
"""

from functools import lru_cache

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from ..core import StreamInfo
from ..core.aliases import Array

_LEAKAGE_MARGIN = 10.0
_LEAKAGE_BINS = 256
_STEADY = 0.7


@lru_cache(maxsize=8)
def hann(size: int) -> Array:
    return (np.sin(np.pi * np.arange(size) / size) ** 2).astype(np.float32)


def _frames(rows: Array, size: int) -> Array:
    """Return a view (M, L, size), centred in the window so that the time stamp is right."""
    spare = (rows.shape[1] - size) % (size // 2)
    return sliding_window_view(rows[:, spare // 2 :], size, axis=1)[:, :: size // 2]


def bin_frequencies_hz(info: StreamInfo, size: int) -> Array:
    """Return the rising, absolute frequencies of `spectra`'s last axis."""
    if info.is_iq:
        return (info.centre_frequency_hz or 0.0) + np.arange(-size // 2, size // 2) * info.sample_rate / size
    return np.arange(size // 2 + 1) * info.sample_rate / size


def spectra(rows: Array, size: int) -> Array:
    """Return the STFT (M, L, bins) of samples (M, n)."""
    if np.iscomplexobj(rows):
        # Alternating signs put the centre frequency in the middle.
        taper = hann(size) * np.float32(np.sqrt(8 / 3) / size) * np.resize(np.float32([1, -1]), size)
        return scipy.fft.fft(_frames(rows, size) * taper, overwrite_x=True)
    return scipy.fft.rfft(_frames(rows, size) * (hann(size) * np.float32(np.sqrt(16 / 3) / size)))


def phase_advance(snapshots: Array) -> tuple[Array, Array]:
    """Return the phase advance per frame, in turns, of snapshots (..., M, L), and how steady it is, 0..1."""
    early, late = snapshots[..., :-1], snapshots[..., 1:]
    product = np.sum(late * early.conj(), axis=(-1, -2), dtype=complex)
    power = np.sum(np.abs(early) ** 2 + np.abs(late) ** 2, axis=(-1, -2), dtype=float) / 2
    return np.angle(product) / (2 * np.pi), np.abs(product) / np.maximum(power, 1e-300)


def tone_snapshots(rows: Array, info: StreamInfo, size: int, frequency_hz: float) -> tuple[Array, float]:
    """Return snapshots (M, L) at exactly `frequency_hz`, and the frequency to steer at.

    That is the measured frequency if a steady tone lies within a bin of the one given.
    """
    turns = (frequency_hz - (info.centre_frequency_hz or 0.0) * info.is_iq) / info.sample_rate
    probe = hann(size) * np.exp(-2j * np.pi * turns * np.arange(size)) * (2 if info.is_iq else 8**0.5) / size
    frames = _frames(rows, size)
    if info.is_iq:
        snapshots = np.einsum("mln,n->ml", frames, probe.astype(np.complex64)).astype(complex)
    else:
        parts = np.ascontiguousarray(frames) @ probe.astype(np.complex64).view(np.float32).reshape(-1, 2)
        snapshots = parts.view(np.complex64)[..., 0].astype(complex)
    if snapshots.shape[1] < 2:
        return snapshots, frequency_hz
    advance, steadiness = phase_advance(snapshots)
    offset = (advance - turns * size / 2 + 0.5) % 1 - 0.5
    return snapshots, frequency_hz + float(
        2 * offset * info.sample_rate / size if steadiness > _STEADY else 0
    )


def bin_power(spectrum: Array) -> Array:
    """Return each bin's mean square over sensors and frames, (bins,)."""
    parts = spectrum.reshape(-1, spectrum.shape[2]).view(np.float32)
    return np.einsum("nf,nf->f", parts, parts).astype(float).reshape(-1, 2).sum(axis=1) / len(parts)


def own_bins(power: Array, is_iq: bool) -> Array:
    """Return which bins hold more than what leaks in from stronger ones, or than rounding error.

    A leaked wave keeps the phases of its own frequency, and would give a false bearing at the bin's.
    """
    reach = min(_LEAKAGE_BINS, len(power) - 1)
    distance = np.abs(np.arange(-reach, reach + 1.0))
    nearest = np.maximum(distance - 0.5, 1.5)
    envelope = np.where(distance >= 2, (np.pi * nearest * (nearest**2 - 1)) ** -2.0, 0.0)
    envelope[distance == 2] /= _LEAKAGE_MARGIN / 2  # that is the main lobe, which overstates a slope
    leaked = np.convolve(np.pad(power, reach, mode="wrap" if is_iq else "reflect"), envelope, mode="valid")
    return (power > _LEAKAGE_MARGIN * leaked) & (power > 1e-12 * power.max())


def _slope_offsets(power: Array) -> Array:
    """Return how many bins from its centre each bin's power lies, where the spectrum is steep.

    A Hann bin has a variance of 1/3, and Tweedie's formula moves its mean by that times the slope of the
    log spectrum. Rounding lets windows share their steering vectors.
    """
    levels, offsets = np.log(power + 1e-300), np.zeros(len(power))
    offsets[1:-1] = np.clip((levels[2:] - levels[:-2]) / 6, -1.25, 1.25)
    return np.round(8 * offsets) / 8 * (np.abs(offsets) > 0.2)


def spectral_peaks(power: Array) -> Array:
    """Return which bins are a local maximum, and 3 dB above what lies outside their main lobe."""
    peaks, middle = np.zeros(len(power), bool), power[2:-2]
    peaks[2:-2] = (
        (middle >= power[1:-3]) & (middle > power[3:-1]) & (middle > 2 * np.maximum(power[:-4], power[4:]))
    )
    return peaks


def centroid_frequencies_hz(spectrum: Array, power: Array, is_peak: Array, bins_hz: Array) -> Array:
    """Return the frequency at which each bin's power lies.

    A spectral line's is measured, and its two neighbouring bins, which hold the same wave, get it too.
    """
    peaks = np.flatnonzero(is_peak)
    frequencies_hz = bins_hz + _slope_offsets(power) * (bins_hz[1] - bins_hz[0])
    if not len(peaks):
        return frequencies_hz
    below, top, above = np.sqrt(power[peaks + np.array([[-1], [0], [1]])])
    offsets = 2 * (above - below) / (below + 2 * top + above)  # exact for one tone under a Hann taper
    if spectrum.shape[1] > 1:
        advance, steadiness = phase_advance(np.moveaxis(spectrum[:, :, peaks], 2, 0))
        # At a hop of half a frame, a bin's own frequency advances by half a turn per bin number.
        numbers = peaks - (0 if len(power) % 2 else len(power) // 2)
        measured = 2 * ((advance - numbers / 2 + 0.5) % 1 - 0.5)
        offsets = np.where((steadiness > _STEADY) & (np.abs(measured - offsets) < 0.3), measured, offsets)
    for shift in (-1, 1, 0):
        frequencies_hz[peaks + shift] = bins_hz[peaks] + offsets * (bins_hz[1] - bins_hz[0])
    return frequencies_hz

"""Choosing the bins of a band that say most about direction, and weighing them alike."""

import numpy as np

from ...core import SensorArray
from ...core.aliases import Array
from ..fitting import WaveFitter, hermitian
from ..problem import Band


def diffuse_coherence(array: SensorArray, frequencies_hz: Array) -> Array:
    """Return sin(kd)/(kd), (F, M, M): the coherence of sound that arrives from everywhere alike."""
    return np.sinc(2 * frequencies_hz[:, None, None] * array.distances_m / array.speed)


def unit_power(snapshots: Array) -> tuple[Array, Array]:
    """Return snapshots (F, M, L) with a mean square of 1 in each bin, and the RMS (F,) taken out."""
    peaks = np.abs(snapshots).max(axis=(1, 2)).astype(float)
    data = snapshots / peaks[:, None, None]
    rms = np.sqrt(np.mean(np.abs(data) ** 2, axis=(1, 2)))
    return data / rms[:, None, None], peaks * rms


def bin_scores(band: Band) -> Array:
    """Score each bin from 0 to 1: how far it is from white noise, times how well it resolves."""
    _, sensors, count = band.snapshots.shape
    data = unit_power(band.snapshots)[0]
    gram = data @ hermitian(data) if sensors <= count else hermitian(data) @ data
    focus = np.sum(np.abs(gram) ** 2, axis=(1, 2)) / (sensors * count) ** 2
    frames = band.averaged or count
    chance = (sensors + frames) / (sensors * frames + 1)
    coherent = np.maximum((focus - chance) / (1 - chance), 1e-6) if frames > 1 else np.ones(len(focus))
    wavelengths = band.frequencies_hz * band.array.aperture_m / band.array.speed
    aliased = np.maximum(band.frequencies_hz / band.array.aliasing_hz, 1.0)
    return coherent * wavelengths**2 / (wavelengths**2 + 0.25) / aliased**0.25


def informative_bins(band: Band, most: int) -> tuple[Array, Array]:
    """Return the indices and scores of at most `most` good bins, spread over all the good ones."""
    scores = bin_scores(band)
    good = np.flatnonzero(scores >= 0.2 * scores.max())
    chosen = np.array([part[np.argmax(scores[part])] for part in np.array_split(good, min(most, len(good)))])
    return chosen, scores[chosen]


def band_fitter(band: Band) -> tuple[WaveFitter, Array]:
    """Return a fitter on bins of equal power, with at most M snapshots each, and the RMS taken out."""
    data, rms = unit_power(band.snapshots)
    if data.shape[2] > data.shape[1]:
        data = np.asarray(np.linalg.qr(data.swapaxes(1, 2), mode="r")).swapaxes(1, 2)
    return WaveFitter(data, band.frequencies_hz, band.array, band.range_m), rms

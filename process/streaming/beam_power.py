"""What is drawn behind the bearings: conventional beam power, the frequency spectrum and the levels."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core import SensorArray
from ...core.aliases import Array
from ..manifold.narrowband import is_far_field
from ..manifold.scan import beam_powers
from ..manifold.space import Grid, Space
from ..model.problem import Band
from .sound_field import SoundField, has_two_angles

_ELEVATIONS_DEG = {"line": [0], "planar": [0, 25, 45, 65], "volume": [-60, -30, 0, 30, 60]}
_MOST_BINS, _FIELD_BINS = 48, 24
_NEIGHBOURS = 8  # on each side of a bin: what a spectral line has to stand out from


@dataclass(frozen=True, eq=False)
class Panorama:
    """One window at a glance. Decibels are relative to full scale, and -inf in silence.

    Attributes
    ----------
    bearings_deg, beam_db : (B,) delay-and-sum power over an even grid of bearings, at the loudest
        elevation. A band is whitened first, so that its loudest part does not hide the rest.
    frequencies_hz, spectrum_db : (bins,) the sensors' mean power in each bin of the whole stream
    levels_db : (M,) each sensor's RMS, in the profile's order
    field : for the direction map; None in silence, and for an array that tells only one angle
    """

    bearings_deg: Array
    beam_db: Array
    frequencies_hz: Array
    spectrum_db: Array
    levels_db: Array
    field: SoundField | None = None


def decibels(power: Array) -> Array:
    with np.errstate(divide="ignore"):
        return 10 * np.log10(power)


def panorama_bearings_deg(array: SensorArray | Space) -> Array:
    return np.linspace(-90, 90, 361) if array.is_line else np.arange(360.0)


@lru_cache(maxsize=8)
def _grid(space: Space, stride: int) -> Grid:
    elevations_deg = np.array(_ELEVATIONS_DEG[space.shape], float)[:, None]
    directions = space.directions(panorama_bearings_deg(space)[::stride], elevations_deg)
    return Grid(directions.reshape(-1, 3), np.zeros(0), 0.0)


def _stride(band: Band) -> int:
    """Return how many degrees apart the bearings may lie that give all the others by Fourier interpolation.

    Round a circle, plane waves' power has the harmonics Jₙ(kd), which die out a few (kd)^⅓ past n = kd.
    """
    if band.space.is_line or not is_far_field(band.manifold):
        return 1
    span = 2 * math.pi * band.frequencies_hz.max() * band.array.aperture_m / band.array.speed
    return next((n for n in (10, 6, 4, 3, 2) if 180 / n > span + 5 * math.cbrt(span) + 2), 1)


def beam_power(band: Band) -> Array:
    """Return P·Σ w(f) aᴴR(f)a / (M·tr R(f)), at each bearing, for the power P and weights w that sum to 1.

    At one frequency that is Bartlett's aᴴRa / M². One wave alone peaks at its own power.
    """
    bearings_deg, (roots, rms, *_) = panorama_bearings_deg(band.space), band.roots
    heard = np.flatnonzero(rms > 1e-30)
    if not len(heard):
        return np.zeros(len(bearings_deg))
    chosen, shares = _sample(_weights(band, heard))
    bins, grid = heard[chosen], _grid(band.space, stride := _stride(band))
    power = shares @ beam_powers(band.manifold, grid, band.frequencies_hz[bins], roots[bins])[0]
    power = power.reshape(-1, len(bearings_deg) // stride)
    if stride > 1:
        power = np.maximum(stride * np.fft.irfft(np.fft.rfft(power), len(bearings_deg)), 1e-7 * power.max())
    return rms @ rms / (band.snapshots.shape[2] * len(band.array) ** 2) * power.max(axis=0)


def sound_field(band: Band, unit: float) -> SoundField | None:
    """Pick bins in proportion to their power, and scale them so that together they have the band's."""
    if not has_two_angles(band.space) or not band.roots.rms.any():
        return None
    powers = band.roots.rms**2
    bins, shares = _sample(powers, _FIELD_BINS)
    scales = unit * np.sqrt(shares * powers.sum() / band.snapshots.shape[2])
    roots = band.roots.data[bins] * scales[:, None, None]
    is_usual = 1e-15 < unit < 1e15
    return SoundField(band.manifold, band.frequencies_hz[bins], roots.astype("c8" if is_usual else "c16"))


def _weights(band: Band, bins: Array) -> Array:
    """Return how much each of these bins adds to the picture.

    A bin counts as far as it differs from white noise, resolves bearings and is free of grating
    lobes. A spectral line counts for more, but never for much more than all the rest.
    """
    if len(bins) == 1:
        return np.ones(1)
    array, frequencies_hz, energies = band.array, band.frequencies_hz[bins], band.roots.rms[bins] ** 2
    wavelengths = 1 / array.beam_width_rad(frequencies_hz)
    aliasing = np.maximum(frequencies_hz / array.aliasing_hz, 1.0)
    weights = np.maximum(band.coherence[bins], 1e-3) * wavelengths**2 / (wavelengths**2 + 0.25) / aliasing**2
    around = sliding_window_view(np.pad(energies, _NEIGHBOURS, mode="reflect"), 2 * _NEIGHBOURS + 1)
    prominence = np.sqrt(energies / np.sort(around, axis=1)[:, _NEIGHBOURS])
    return np.maximum(weights, np.minimum(weights * prominence, weights.sum() / 3))


def _sample(weights: Array, most: int = _MOST_BINS) -> tuple[Array, Array]:
    """Return few bins, and shares that sum to 1, which stand for all the bins with their weights."""
    if len(weights) <= most:
        return np.flatnonzero(weights), weights[weights > 0] / weights.sum()
    places = (np.arange(most) + 0.5) / most * weights.sum()
    bins, counts = np.unique(np.searchsorted(np.cumsum(weights), places), return_counts=True)
    return bins, counts / most

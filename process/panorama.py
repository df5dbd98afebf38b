"""What is drawn behind the bearings: conventional beam power, the frequency spectrum and the levels."""

from dataclasses import dataclass

import numpy as np

from ..core import SensorArray
from ..core.aliases import Array
from .problem import Band
from .wideband.bins import informative_bins, unit_power

_ELEVATIONS_DEG = {"line": [0], "planar": [0, 25, 45, 65], "volume": [-60, -30, 0, 30, 60]}
_BINS = 48


@dataclass(frozen=True, eq=False)
class Panorama:
    """One window at a glance. Decibels are relative to full scale, and -inf in silence.

    Attributes
    ----------
    bearings_deg, beam_db : (B,) delay-and-sum power over an even grid of bearings, at the loudest
        elevation. The informative bins of a band count alike.
    frequencies_hz, spectrum_db : (bins,) the sensors' mean power in each bin of the whole stream
    levels_db : (M,) each sensor's RMS, in the profile's order
    """

    bearings_deg: Array
    beam_db: Array
    frequencies_hz: Array
    spectrum_db: Array
    levels_db: Array


def decibels(power: Array) -> Array:
    with np.errstate(divide="ignore"):
        return 10 * np.log10(power)


def panorama_bearings_deg(array: SensorArray) -> Array:
    return np.linspace(-90, 90, 361) if array.is_line else np.arange(360.0)


def beam_power(band: Band, bearings_deg: Array) -> Array:
    """Return aᴴRa / M², (B,), averaged over bins of equal power and scaled to the band's power."""
    array = band.array
    band = band.only(np.flatnonzero(band.snapshots.any(axis=(1, 2))))
    if not len(band.frequencies_hz):
        return np.zeros(len(bearings_deg))
    data, rms = unit_power(band.snapshots)
    bins, scores = informative_bins(band, _BINS)
    elevations_deg = np.array(_ELEVATIONS_DEG[array.shape], float)[:, None]
    leads_s = array.leads_s(array.directions(bearings_deg, elevations_deg).reshape(-1, 3), band.range_m)
    power = np.zeros(leads_s.shape[1])
    for index, weight in zip(bins, scores / scores.sum()):
        phases = (2 * np.pi * band.frequencies_hz[index] * leads_s).astype(np.float32)
        waves = np.cos(phases) + 1j * np.sin(phases)
        covariance = (data[index] @ data[index].conj().T).astype(np.complex64)
        power += weight * np.sum(waves.conj() * (covariance @ waves), axis=0).real
    scale = np.sum(rms**2) / (data.shape[2] * len(array) ** 2)
    return scale * np.maximum(power.reshape(-1, len(bearings_deg)).max(axis=0), 0.0)

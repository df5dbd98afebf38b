"""Cross-spectra of a window's cells: between beams, and between a few sensors that span the array."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...core import SensorArray
from ...core.aliases import Array
from ..signals.cross_spectra import cross_spectra, joined

_MOST_SENSORS = 8


@lru_cache(maxsize=64)
def _each_with_each(rows: int, columns: int) -> tuple[Array, Array]:
    return np.divmod(np.arange(rows * columns), columns)


def with_leaders(values: Array, leaders: int, lags: range = range(1)) -> Array:
    """Return the complex cross-spectra (K, J, lags, F) of `values` (K, 2, L, F) with their first J."""
    first, second = _each_with_each(len(values), leaders)
    return joined(cross_spectra(values, values, first, second, lags)).reshape(
        len(values), leaders, len(lags), -1
    )


def nulled_coherences(beams: Array, overlaps: Array, lags: range) -> Array:
    """Return the coherence (K, J, lags, F) of b_k - g b_j with b_j.

    The beams b are (K, 2, L, F), and the overlaps g = a_kᴴa_j of their steering vectors (K, J, F).
    """
    leaders = overlaps.shape[1]
    spectra, powers = with_leaders(beams, leaders, lags), np.einsum("kctf,kctf->kf", beams, beams)[:, None]
    nulled = spectra - overlaps[:, :, None] * spectra.diagonal().transpose(2, 0, 1)
    left = powers - (overlaps.conj() * (spectra + nulled)[:, :, lags.index(0)]).real
    scale = 1 / np.sqrt(np.maximum(left, 1e-5 * powers) * powers[:leaders, 0] + np.float32(1e-20))
    return nulled * scale[:, :, None]


class Pairs(NamedTuple):
    """The sensors `first` and `second` (P,) of each pair among `sensors`, and three spectra (3, P, F) of it.

    Two are cross-spectra: with all cells alike, and by onset. The third shows precedence. With C the
    covariance of each frame with an earlier one, |Ca|² is how well the beam a predicts the array, and |Cᴴa|²
    how well the array predicts the beam. So the steered response of CᴴC - CCᴴ is positive for the direct
    sound and negative for its echoes, even if the sound is steady.

    Each is scaled so that its GCC has unit variance.
    """

    sensors: Array
    first: Array
    second: Array
    spectra: Array

    @classmethod
    def of(cls, array: SensorArray, unit: Array, weights: Array, heard: Array) -> "Pairs":
        """The last three are those of `Cells`."""
        sensors, first, second = _spread_pairs(array)
        cells, count = unit.swapaxes(0, 1)[sensors], len(sensors)
        alike, onset = (cross_spectra(cells * each, cells, first, second) for each in weights[::2])
        cells *= heard
        lagged = cross_spectra(cells, cells, *_each_with_each(count, count), range(1, 3))
        lagged = lagged.reshape(count, count, *lagged.shape[1:])
        rows, columns = (
            lagged.transpose(own, 2, 1 - own, 3, 4).reshape(count, 2, 2 * count, -1) for own in (0, 1)
        )
        precedence = cross_spectra(columns, columns, second, first) - cross_spectra(rows, rows, first, second)
        parts = np.array([alike, onset, precedence]).reshape(3, -1)
        parts /= np.sqrt(np.vecdot(parts, parts) / (2 * len(first)) + 1e-20)[:, None]
        spectra = joined(parts.reshape(3 * len(first), 2, -1)).reshape(3, len(first), -1)
        return cls(sensors, first, second, spectra)


@lru_cache(maxsize=8)
def _spread_pairs(array: SensorArray) -> tuple[Array, Array, Array]:
    """Return a few sensors, each the farthest from those before it, and the indices of their pairs."""
    chosen = [0]
    while len(chosen) < min(_MOST_SENSORS, len(array)):
        chosen.append(int(array.distances_m[chosen].min(axis=0).round(9).argmax()))
    first, second = np.triu_indices(len(chosen), 1)
    return np.array(chosen), first, second

"""Cross-spectra of a window's cells: between beams, and between a few sensors that span the array."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...core import SensorArray
from ...core.aliases import Array
from ..kernels.jit import filler

_MOST_SENSORS = 8


def cross_spectra(first: Array, second: Array, lag: int = 0, upper: bool = False) -> Array:
    """Return Σₜ x(t) y*(t - lag), (n, m, F), for x (n, 2, L, F) and y (m, 2, L, F) stored as in `cells`.

    With `upper`, only the entries above the diagonal are computed.
    """
    sums = np.zeros((len(first), len(second), 2, first.shape[3]), np.float32)
    _sum_products(np.ascontiguousarray(first), np.ascontiguousarray(second), lag, upper, sums)
    spectra = np.empty(sums[:, :, 0].shape, np.complex64)
    spectra.real, spectra.imag = sums[:, :, 0], sums[:, :, 1]
    return spectra


@filler
def _sum_products(first: Array, second: Array, lag: int, upper: bool, sums: Array) -> None:
    for n in range(len(first)):
        for m in range(n + 1 if upper else 0, len(second)):
            real, imag = sums[n, m, 0], sums[n, m, 1]
            for t in range(max(lag, 0), first.shape[2] + min(lag, 0)):
                x, y, u, v = first[n, 0, t], first[n, 1, t], second[m, 0, t - lag], second[m, 1, t - lag]
                for f in range(len(real)):
                    real[f] += x[f] * u[f] + y[f] * v[f]
                    imag[f] += y[f] * u[f] - x[f] * v[f]


def nulled_coherences(beams: Array, overlaps: Array, lags: range) -> Array:
    """Return the coherence (K, J, lags, F) of b_k - g b_j with b_j.

    The beams b are (K, 2, L, F), and the overlaps g = a_kᴴa_j of their steering vectors (K, J, F).
    """
    leaders = beams[: overlaps.shape[1]]
    spectra = np.stack([cross_spectra(beams, leaders, lag) for lag in lags], axis=2)
    own = spectra[range(len(leaders)), range(len(leaders))]
    powers = np.einsum("kctf,kctf->kf", beams, beams)[:, None]
    first = powers[: len(leaders), 0]
    left = powers + np.abs(overlaps) ** 2 * first - 2 * (overlaps.conj() * spectra[:, :, lags.index(0)]).real
    scale = 1 / np.sqrt(np.maximum(left, 1e-5 * powers) * first + np.float32(1e-20))
    return (spectra - overlaps[:, :, None] * own) * scale[:, :, None]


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
        cells = unit.swapaxes(0, 1)[sensors]
        alike, onset = (cross_spectra(cells * each, cells, upper=True) for each in weights[::2])
        cells, precedence = cells * heard, np.zeros_like(alike)
        for lag in (1, 2):
            lagged = cross_spectra(cells, cells, lag)
            rows = np.stack([lagged.real, lagged.imag], axis=1)
            columns = np.ascontiguousarray(rows.swapaxes(0, 2))
            precedence += cross_spectra(columns, columns, upper=True).conj()
            precedence -= cross_spectra(rows, rows, upper=True)
        spectra = np.array([each[first, second] for each in (alike, onset, precedence)])
        spectra /= np.sqrt(np.vecdot(spectra, spectra).real.mean(axis=1) / 2 + 1e-20)[:, None, None]
        return cls(sensors, first, second, spectra)


@lru_cache(maxsize=8)
def _spread_pairs(array: SensorArray) -> tuple[Array, Array, Array]:
    """Return a few sensors, each the farthest from those before it, and the indices of their pairs."""
    chosen = [0]
    while len(chosen) < min(_MOST_SENSORS, len(array)):
        chosen.append(int(array.distances_m[chosen].min(axis=0).round(9).argmax()))
    first, second = np.triu_indices(len(chosen), 1)
    return np.array(chosen), first, second

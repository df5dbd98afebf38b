"""Cross-spectra of chosen pairs of spectrograms.

These are `split`, (n, 2, L, F): real parts and imaginary ones in single precision, with frequency last, so
that the loop vectorises.
"""

import numpy as np

from ...core.aliases import Array
from ..kernels.jit import filler, unaliased


def split(values: Array) -> Array:
    """Return complex values (n, ...) as (n, 2, ...)."""
    parts = np.empty((len(values), 2, *values.shape[1:]), np.float32)
    parts[:, 0], parts[:, 1] = values.real, values.imag
    return parts


def joined(parts: Array) -> Array:
    """Undo `split`."""
    values = np.empty((len(parts), *parts.shape[2:]), np.complex64)
    values.real, values.imag = parts[:, 0], parts[:, 1]
    return values


def cross_spectra(left: Array, right: Array, first: Array, second: Array, lags: range = range(1)) -> Array:
    """Return Σₜ x(t) y*(t - lag), (P, 2, lags, F), for the P pairs x = left[first] and y = right[second]."""
    sums = np.zeros((len(first), 2, len(lags), left.shape[3]), np.float32)
    left, right, first, second = map(np.ascontiguousarray, (left, right, first, second))
    _sum_products(left, right, first, second, lags.start, sums)
    return sums


@filler
def _sum_products(left: Array, right: Array, first: Array, second: Array, lowest: int, sums: Array) -> None:
    unaliased()
    for p in range(len(first)):
        n, m = first[p], second[p]
        for lag in range(lowest, lowest + sums.shape[2]):
            real, imag = sums[p, 0, lag - lowest], sums[p, 1, lag - lowest]
            for t in range(max(lag, 0), left.shape[2] + min(lag, 0)):
                x, y, u, v = left[n, 0, t], left[n, 1, t], right[m, 0, t - lag], right[m, 1, t - lag]
                for f in range(len(real)):
                    real[f] += x[f] * u[f] + y[f] * v[f]
                    imag[f] += y[f] * u[f] - x[f] * v[f]

"""The compiled loops behind `dml`: least squares at given directions, for all frequencies.

A `whitener` is real and lower triangular, (F, M, M), or empty for white noise.
"""

import numpy as np

from ...core.aliases import Array
from ..kernels.jit import filler, helper, short_loops, unaliased
from ..kernels.linalg import row_product, solve_gram


@helper
def _whiten(whitener: Array, rows: Array, count: int) -> None:
    """Multiply the first `count` of the rows (n, M) by the whitener (M, M), in place."""
    for i in range(count):
        for m in range(len(whitener) - 1, -1, -1):
            real = imag = 0.0
            for n in range(m + 1):
                real += whitener[m, n] * rows[i, n].real
                imag += whitener[m, n] * rows[i, n].imag
            rows[i, m] = complex(real, imag)


def fit_amplitudes(
    waves: Array, whitener: Array, data: Array, ridges: Array
) -> tuple[Array, Array, Array, Array, Array, Array, Array, Array, Array]:
    """Return the fields of a `Fit`, from `steering` to `own_gains`, for `Manifold.waves` with slopes."""
    (bins, sensors, rank), count = data.shape, len(waves)
    width = count * waves.shape[1]
    fields = (
        np.empty((bins, sensors, count), complex),
        np.zeros((bins, count, count), complex),
        np.zeros((bins, count, rank), complex),
        data.copy(),
        np.empty(bins),
        np.empty((bins, width - count, width - count)),
        np.empty((bins, width - count)),
        np.empty((bins, count)),
        np.empty((bins, count)),
    )
    columns, gram = np.empty((width + count, sensors), complex), np.empty((width + 1, width), complex)
    _fill_fit(waves, whitener, ridges, columns, gram, np.empty((count, count), complex), *fields)
    return fields


@filler
def _fill_fit(
    waves: Array,
    whitener: Array,
    ridges: Array,
    columns: Array,
    gram: Array,
    loaded: Array,
    steering: Array,
    inverses: Array,
    amplitudes: Array,
    residual: Array,
    costs: Array,
    matrices: Array,
    sides: Array,
    powers: Array,
    own_gains: Array,
) -> None:
    """`residual` starts as the data. The rows of `columns` are the waves, their derivatives, and E Xᴴ."""
    short_loops()
    unaliased()
    bins, sensors, rank = residual.shape
    count, each = len(waves), waves.shape[1] - 1
    size, width = count * each, count * (each + 1)
    for f in range(bins):
        inverse, signals = inverses[f], amplitudes[f]
        for k in range(count):
            for m in range(sensors):
                columns[k, m] = waves[k, 0, m, f]
                for d in range(each):
                    columns[count + k * each + d, m] = waves[k, 1 + d, m, f]
        if len(whitener):
            _whiten(whitener[f], columns, width)
        for i in range(width):
            for j in range(i, width):
                gram[i, j] = total = row_product(columns, i, columns, j)
                gram[j, i] = total.conjugate()
        for k in range(count):
            for j in range(count):
                loaded[k, j] = gram[k, j]
            loaded[k, k] += ridges[k] + 1e-13 * count * gram[k, k].real
            inverse[k, k] = 1
        solve_gram(loaded, inverse, 0.0)
        cost, left = 0.0, residual[f]
        for k in range(count):  # the dual of each wave picks its signal out
            for m in range(sensors):
                total = 0j
                for j in range(count):
                    total += inverse[k, j] * columns[j, m].conjugate()
                for t in range(rank):
                    signals[k, t] += total * left[m, t]
        for m in range(sensors):
            for k in range(count):
                total = columns[k, m]
                for t in range(rank):
                    left[m, t] -= total * signals[k, t]
            for k in range(count):
                columns[width + k, m] = row_product(signals, k, left, m)
            cost += row_product(left, m, left, m).real
        for k in range(count):
            for m in range(sensors):
                steering[f, m, k] = columns[k, m]
            powers[f, k] = energy = row_product(signals, k, signals, k).real
            own_gains[f, k] = energy / inverse[k, k].real
            cost += ridges[k] * energy
        costs[f] = cost
        for i in range(size):
            sides[f, i] = row_product(columns, count + i, columns, width + i // each).real
            for k in range(count):
                total = 0j
                for j in range(count):
                    total += gram[count + i, j] * inverse[j, k]
                gram[width, k] = total
            for j in range(i, size):
                total = gram[count + i, count + j]
                for k in range(count):
                    total -= gram[width, k] * gram[k, count + j]
                total *= row_product(signals, i // each, signals, j // each)
                matrices[f, i, j] = matrices[f, j, i] = total.real


def scan_columns(residual: Array, costs: Array, steering: Array, inverses: Array, whitener: Array) -> Array:
    """Return the columns whose beams make `DmlFitter.shares`, as `summed_powers` takes them.

    They are the residual's at unit norm, an orthonormal basis A·L of the waves with L·Lᴴ = (AᴴA + ρI)⁻¹, and
    with a whitener W the identity's. (Wa)ᴴc is aᴴ(Wᵀc), so all are turned by Wᵀ: one table serves any W.
    """
    (bins, sensors, rank), count = residual.shape, steering.shape[2]
    parts = np.zeros((bins, rank + count + whitener.shape[1], 2 * sensors), np.float32)
    root, column = np.empty((count, count), complex), np.empty(sensors, complex)
    _fill_columns(residual, costs, steering, inverses, whitener, root, column, parts)
    if len(whitener):
        parts[:, rank + count :, :sensors] = whitener
    return parts


@filler
def _fill_columns(
    residual: Array,
    costs: Array,
    steering: Array,
    inverses: Array,
    whitener: Array,
    root: Array,
    column: Array,
    parts: Array,
) -> None:
    short_loops()
    (bins, sensors, rank), count = residual.shape, len(root)
    for f in range(bins):
        scale = 1 / np.sqrt(max(costs[f], 1e-300))
        for j in range(count):
            for i in range(j, count):
                root[i, j] = inverses[f, i, j]
                for k in range(j):
                    root[i, j] -= root[i, k] * root[j, k].conjugate()
            pivot = 1 / np.sqrt(root[j, j].real) if root[j, j].real > 0 else 0.0
            for i in range(j, count):
                root[i, j] *= pivot
        for c in range(rank + count):
            for m in range(sensors):
                column[m] = scale * residual[f, m, c] if c < rank else 0j
                for k in range(count if c < rank else c - rank, count):
                    column[m] += steering[f, m, k] * root[k, c - rank]
            for m in range(sensors):
                real, imag = (0.0, 0.0) if len(whitener) else (column[m].real, column[m].imag)
                for n in range(m, whitener.shape[1]):
                    real += whitener[f, n, m] * column[n].real
                    imag += whitener[f, n, m] * column[n].imag
                parts[f, c, m], parts[f, c, sensors + m] = real, imag

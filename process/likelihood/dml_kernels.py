"""The compiled loops behind `dml`: least squares at given directions, for all frequencies.

A `whitener` is real and lower triangular, (F, M, M), or empty for white noise.
"""

import numpy as np

from ...core.aliases import Array
from ..kernels.jit import helper, kernel
from ..kernels.simd import LANES, conj, gather, larger, pair, power, scatter, spread, table
from ..kernels.simd_math import inner, phasor


@helper
def _invert(matrix: Array) -> None:
    """Invert a Hermitian positive definite table of lanes in place (Gauss-Jordan)."""
    size = len(matrix)
    for i in range(size):
        pivot = 1.0 / larger(matrix[i, i].real, 1e-300)
        matrix[i, i] = spread(1 + 0j)
        for j in range(size):
            matrix[i, j] *= pivot
        for row in range(size):
            if row != i:
                factor = matrix[row, i]
                matrix[row, i] = spread(0j)
                for j in range(size):
                    matrix[row, j] -= factor * matrix[i, j]


@kernel
def fit_amplitudes(
    advances_s: Array, slopes_s: Array, frequencies_hz: Array, whitener: Array, data: Array, ridges: Array
) -> tuple[Array, Array, Array, Array, Array, Array, Array, Array, Array, float]:
    """Return the fields of a `Fit`, from `steering` on, for leads (M, K) and their slopes (M, K, D)."""
    bins, sensors, rank = data.shape
    _, count, each = slopes_s.shape
    size, width = count * each, count * (each + 1)
    steering = np.empty((bins, sensors, count), np.complex128)
    inverses = np.empty((bins, count, count), np.complex128)
    amplitudes = np.empty((bins, count, rank), np.complex128)
    residual = np.empty((bins, sensors, rank), np.complex128)
    costs, matrices, sides = np.empty(bins), np.empty((bins, size, size)), np.empty((bins, size))
    powers, own_gains = np.empty((bins, count)), np.empty((bins, count))
    columns = table(width, sensors, 0j)  # the waves, then their derivatives
    gram, inverse, signals = table(width, width, 0j), table(count, count, 0j), table(count, rank, 0j)
    column, along, pull = table(1, sensors, 0j), table(1, count, 0j), table(count, sensors, 0j)
    for f in range(0, bins, LANES):
        frequency_hz = gather(frequencies_hz, (f,))
        for k in range(count):
            for m in range(sensors):
                columns[k, m] = wave = phasor(frequency_hz * advances_s[m, k])
                pull[k, m] = spread(0j)
                for d in range(each):
                    columns[count + k * each + d, m] = wave * pair(
                        0.0, frequency_hz * (2 * np.pi * slopes_s[m, k, d])
                    )
        for m in range(sensors - 1 if len(whitener) and count else -1, -1, -1):
            for n in range(m, -1, -1):
                weight = gather(whitener, (f, m, n))
                for i in range(width):
                    columns[i, m] = weight * columns[i, n] + (columns[i, m] if n < m else spread(0j))
        for i in range(width):
            for j in range(i, width):
                gram[i, j] = total = inner(columns, i, columns, j)
                gram[j, i] = conj(total)
        for k in range(count):
            for j in range(count):
                inverse[k, j] = gram[k, j]
            inverse[k, k] += ridges[k] + 1e-13 * count * gram[k, k].real
        _invert(inverse)
        cost = spread(0.0)
        for t in range(rank):
            for m in range(sensors):
                column[0, m] = gather(data, (f, m, t))
            for k in range(count):
                along[0, k] = inner(columns, k, column, 0)
            for k in range(count):
                total = spread(0j)
                for j in range(count):
                    total += inverse[k, j] * along[0, j]
                signals[k, t] = total
                scatter(amplitudes, (f, k, t), total)
            for m in range(sensors):
                total = column[0, m]
                for k in range(count):
                    total -= columns[k, m] * signals[k, t]
                for k in range(count):
                    pull[k, m] += total * conj(signals[k, t])
                scatter(residual, (f, m, t), total)
                cost += power(total)
        for k in range(count):
            for m in range(sensors):
                scatter(steering, (f, m, k), columns[k, m])
            for j in range(count):
                scatter(inverses, (f, k, j), inverse[k, j])
            energy = inner(signals, k, signals, k).real
            cost += ridges[k] * energy
            scatter(powers, (f, k), energy)
            scatter(own_gains, (f, k), energy / inverse[k, k].real)
        scatter(costs, (f,), cost)
        for i in range(size):
            scatter(sides, (f, i), inner(columns, count + i, pull, i // each).real)
            for k in range(count):
                total = spread(0j)
                for j in range(count):
                    total += gram[count + i, j] * inverse[j, k]
                along[0, k] = total
            for j in range(i, size):
                total = gram[count + i, count + j]
                for k in range(count):
                    total -= along[0, k] * gram[k, count + j]
                entry = (total * inner(signals, i // each, signals, j // each)).real
                scatter(matrices, (f, i, j), entry)
                scatter(matrices, (f, j, i), entry)
    summed = 0.0
    for f in range(bins):
        summed += costs[f]
    return steering, inverses, amplitudes, residual, costs, matrices, sides, powers, own_gains, summed


@kernel
def residual_coherence(residual: Array, amplitudes: Array, powers: Array, costs: Array) -> Array:
    """Return Σ_k ‖E x_kᴴ‖² / (‖x_k‖² · cost), (F,): the share of the residual along the waves' signals."""
    bins, sensors, rank = residual.shape
    count = amplitudes.shape[1]
    shares, rows = np.empty(bins), table(sensors + 1, rank, 0j)
    for f in range(0, bins, LANES):
        for m in range(sensors):
            for t in range(rank):
                rows[m, t] = gather(residual, (f, m, t))
        share = spread(0.0)
        for k in range(count):
            for t in range(rank):
                rows[sensors, t] = gather(amplitudes, (f, k, t))
            along = spread(0.0)
            for m in range(sensors):
                along += power(inner(rows, sensors, rows, m))
            share += along / (gather(powers, (f, k)) + 1e-300)
        scatter(shares, (f,), share / (gather(costs, (f,)) + 1e-300))
    return shares

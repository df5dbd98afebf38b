"""The compiled loops behind `fitting`: least squares at given directions, and a scan over all of them.

A `whitener` is real and lower triangular, (F, M, M), or empty for white noise.
"""

import numpy as np

from ..core.aliases import Array
from .jit import kernel

_TILE = 256  # directions at a time, so that their steering vectors stay in the processor's cache


@kernel
def unit_phasors(
    leads_s: Array, frequency_hz: float, first: int, size: int, real: Array, imag: Array
) -> None:
    """Write exp(2jπ f · leads) for columns first..first + size, to 1e-6, in single precision.

    Taylor series of the half angle, doubled: unlike the library's sine, they vectorise.
    """
    one = np.float32(1)
    for m in range(len(leads_s)):
        leads, cosines, sines = leads_s[m, first : first + size], real[m], imag[m]
        for g in range(size):
            turns = np.float32(frequency_hz) * leads[g]
            half = np.float32(np.pi) * (turns - np.rint(turns))
            x = half * half
            sine = one - x * np.float32(1 / 72) * (one - x * np.float32(1 / 110))
            sine = one - x * np.float32(1 / 20) * (one - x * np.float32(1 / 42) * sine)
            sine = half * (one - x * np.float32(1 / 6) * sine)
            cosine = one - x * np.float32(1 / 56) * (one - x * np.float32(1 / 90))
            cosine = one - x * np.float32(1 / 12) * (one - x * np.float32(1 / 30) * cosine)
            cosine = one - x * np.float32(1 / 2) * cosine
            cosines[g], sines[g] = cosine * cosine - sine * sine, (sine + sine) * cosine


@kernel
def _invert(matrix: Array) -> None:
    """Invert a Hermitian positive definite matrix in place (Gauss-Jordan)."""
    size = len(matrix)
    for i in range(size):
        pivot = 1.0 / max(matrix[i, i].real, 1e-300)
        matrix[i, i] = 1.0
        for j in range(size):
            matrix[i, j] *= pivot
        for row in range(size):
            if row != i:
                factor = matrix[row, i]
                matrix[row, i] = 0.0
                for j in range(size):
                    matrix[row, j] -= factor * matrix[i, j]


@kernel
def fit_waves(
    leads_s: Array, slopes_s: Array, frequencies_hz: Array, whitener: Array, data: Array, ridge: float
) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
    """Return the fields of a `Fit`, from `steering` on, for leads (M, K) and their slopes (M, KD)."""
    bins, sensors, rank = data.shape
    count, size = leads_s.shape[1], slopes_s.shape[1]
    each, width = size // max(count, 1), count + size
    steering = np.empty((bins, sensors, count), np.complex128)
    inverses = np.empty((bins, count, count), np.complex128)
    amplitudes = np.empty((bins, count, rank), np.complex128)
    residual = np.empty((bins, sensors, rank), np.complex128)
    costs, matrices, sides = np.empty(bins), np.empty((bins, size, size)), np.empty((bins, size))
    columns = np.empty((width, sensors), np.complex128)  # the waves, then their derivatives
    gram, inverse = np.empty((width, width), np.complex128), np.empty((count, count), np.complex128)
    dual, pull = np.empty((count, sensors), np.complex128), np.empty((count, sensors), np.complex128)
    shared, along = np.empty((count, count), np.complex128), np.empty(count, np.complex128)
    for f in range(bins):
        radians_per_s = 2 * np.pi * frequencies_hz[f]
        for k in range(count):
            for m in range(sensors):
                phase = radians_per_s * leads_s[m, k]
                cosine, sine = np.cos(phase), np.sin(phase)
                columns[k, m] = complex(cosine, sine)
                for i in range(k * each, (k + 1) * each):
                    slope = radians_per_s * slopes_s[m, i]
                    columns[count + i, m] = complex(-slope * sine, slope * cosine)
        for i in range(width if len(whitener) else 0):
            for m in range(sensors - 1, -1, -1):
                real = imag = 0.0
                for n in range(m + 1):
                    real += whitener[f, m, n] * columns[i, n].real
                    imag += whitener[f, m, n] * columns[i, n].imag
                columns[i, m] = complex(real, imag)
        for i in range(width):
            for j in range(i, width):
                total = 0j
                for m in range(sensors):
                    total += columns[i, m].conjugate() * columns[j, m]
                gram[i, j], gram[j, i] = total, total.conjugate()
        for k in range(count):
            for j in range(count):
                inverse[k, j] = gram[k, j]
            inverse[k, k] += ridge + 1e-13 * count * gram[k, k].real
        _invert(inverse)
        cost = 0.0
        for k in range(count):
            for j in range(count):
                inverses[f, k, j] = inverse[k, j]
            for m in range(sensors):
                steering[f, m, k] = columns[k, m]
                total = 0j
                for j in range(count):
                    total += inverse[k, j] * columns[j, m].conjugate()
                dual[k, m], pull[k, m] = total, 0.0
            for t in range(rank):
                total = 0j
                for m in range(sensors):
                    total += dual[k, m] * data[f, m, t]
                amplitudes[f, k, t] = total
                cost += ridge * (total.real**2 + total.imag**2)
        for m in range(sensors):
            for t in range(rank):
                total = data[f, m, t]
                for k in range(count):
                    total -= columns[k, m] * amplitudes[f, k, t]
                for k in range(count):
                    pull[k, m] += total * amplitudes[f, k, t].conjugate()
                residual[f, m, t] = total
                cost += total.real**2 + total.imag**2
        costs[f] = cost
        for k in range(count):
            for j in range(k, count):
                total = 0j
                for t in range(rank):
                    total += amplitudes[f, k, t].conjugate() * amplitudes[f, j, t]
                shared[k, j], shared[j, k] = total, total.conjugate()
        for i in range(size):
            owner, total = i // each, 0j
            for m in range(sensors):
                total += columns[count + i, m].conjugate() * pull[owner, m]
            sides[f, i] = total.real
            for k in range(count):
                along[k] = 0.0
                for j in range(count):
                    along[k] += gram[count + i, j] * inverse[j, k]
            for j in range(i, size):
                total = gram[count + i, count + j]
                for k in range(count):
                    total -= along[k] * gram[k, count + j]
                matrices[f, i, j] = matrices[f, j, i] = (total * shared[owner, j // each]).real
    return steering, inverses, amplitudes, residual, costs, matrices, sides


@kernel
def _beam_matrices(
    steering: Array, inverse: Array, residual: Array, whitener: Array, heard: Array, new: Array
) -> None:
    """Write the lower triangles of WᵀE EᴴW and Wᵀ Π⊥ W, for one frequency."""
    sensors, count = steering.shape
    rank = residual.shape[1]
    back = np.zeros((sensors, rank + 2 * count), np.complex128)  # Wᵀ [E, A, A·inverse]
    for m in range(sensors):
        for n in range(m, sensors if len(whitener) else m + 1):
            weight = whitener[n, m] if len(whitener) else 1.0
            for t in range(rank):
                back[m, t] += complex(weight * residual[n, t].real, weight * residual[n, t].imag)
            for k in range(count):
                back[m, rank + k] += weight * steering[n, k]
        for k in range(count):
            for j in range(count):
                back[m, rank + count + k] += back[m, rank + j] * inverse[j, k]
        for n in range(m + 1):
            total, identity = 0j, 1.0 if m == n and not len(whitener) else 0.0
            for t in range(rank):
                total += back[m, t] * back[n, t].conjugate()
            heard[m, n] = total
            for row in range(m, len(whitener)):
                identity += whitener[row, m] * whitener[row, n]
            total = complex(identity)
            for k in range(count):
                total -= back[m, rank + count + k] * back[n, rank + k].conjugate()
            new[m, n] = total


@kernel
def scan_shares(
    leads_s: Array,
    frequencies_hz: Array,
    whitener: Array,
    steering: Array,
    inverses: Array,
    residual: Array,
    costs: Array,
    ridge: float,
) -> Array:
    """Return ‖Eᴴa‖² / (aᴴ Π⊥ a · cost), (F, G), for single-precision leads (M, G).

    That is the share of each frequency's cost that one more wave would remove.
    """
    bins, sensors, _ = residual.shape
    shares = np.empty((bins, leads_s.shape[1]), np.float32)
    real, imag = np.empty((sensors, _TILE), np.float32), np.empty((sensors, _TILE), np.float32)
    above, below = np.empty(_TILE, np.float32), np.empty(_TILE, np.float32)
    heard, new = np.empty((sensors, sensors), np.complex128), np.empty((sensors, sensors), np.complex128)
    white = np.empty((0, 0))
    for f in range(bins):
        _beam_matrices(
            steering[f], inverses[f], residual[f], whitener[f] if len(whitener) else white, heard, new
        )
        scale, heard_trace, new_trace = 1 / max(costs[f], 1e-300), 0.0, ridge
        for m in range(sensors):
            heard_trace += scale * heard[m, m].real
            new_trace += new[m, m].real
        floor = np.float32(1e-4 * new_trace)  # below it, rounding error would decide
        for first in range(0, leads_s.shape[1], _TILE):
            size = min(_TILE, leads_s.shape[1] - first)
            unit_phasors(leads_s, frequencies_hz[f], first, size, real, imag)
            for g in range(size):
                above[g], below[g] = heard_trace, new_trace
            for m in range(sensors):
                for n in range(m):
                    h, p = np.complex64(2 * scale * heard[m, n]), np.complex64(2 * new[m, n])
                    for g in range(size):
                        x = real[m, g] * real[n, g] + imag[m, g] * imag[n, g]
                        y = imag[m, g] * real[n, g] - real[m, g] * imag[n, g]
                        above[g] += h.real * x + h.imag * y
                        below[g] += p.real * x + p.imag * y
            out = shares[f, first : first + size]
            for g in range(size):
                out[g] = above[g] / max(below[g], floor)
    return shares


@kernel
def covariance_roots(snapshots: Array) -> tuple[Array, Array]:
    """Return Z (F, M, min(M, L)) with Z Zᴴ = Y Yᴴ / rms², and each frequency's RMS (F,)."""
    bins, sensors, count = snapshots.shape
    roots, rms = np.zeros((bins, sensors, min(sensors, count)), np.complex128), np.empty(bins)
    real, imag = np.empty((sensors, count)), np.empty((sensors, count))
    for f in range(bins):
        peak, power = 1e-300, 0.0
        for m in range(sensors):
            for t in range(count):
                real[m, t], imag[m, t] = snapshots[f, m, t].real, snapshots[f, m, t].imag
                peak = max(peak, abs(real[m, t]) + abs(imag[m, t]))
        for m in range(sensors):
            for t in range(count):
                real[m, t], imag[m, t] = real[m, t] / peak, imag[m, t] / peak
                power += real[m, t] ** 2 + imag[m, t] ** 2
        power = max(power / (sensors * count), 1e-300)
        rms[f] = peak * np.sqrt(power)
        for m in range(sensors):
            for n in range(count if count <= sensors else 0):
                roots[f, m, n] = complex(real[m, n], imag[m, n]) / np.sqrt(power)
            for n in range(m + 1 if count > sensors else 0):  # Cholesky, with empty columns past the rank
                x = y = 0.0
                for t in range(count):
                    x += real[m, t] * real[n, t] + imag[m, t] * imag[n, t]
                    y += imag[m, t] * real[n, t] - real[m, t] * imag[n, t]
                total = complex(x / power, y / power)
                for j in range(n):
                    total -= roots[f, m, j] * roots[f, n, j].conjugate()
                if n == m:
                    roots[f, m, m] = np.sqrt(total.real) if total.real > 1e-12 * count else 0.0
                elif roots[f, n, n].real > 0:
                    roots[f, m, n] = total * (1 / roots[f, n, n].real)
    return roots, rms


@kernel
def focus(data: Array) -> Array:
    """Return ‖Y Yᴴ‖² / ‖Y‖⁴, (F,), for data (F, M, r): 1 at rank one, and 1/M for white noise."""
    bins, sensors, rank = data.shape
    result = np.empty(bins)
    for f in range(bins):
        trace = squares = 0.0
        for i in range(rank):
            for j in range(i + 1):
                total = 0j
                for m in range(sensors):
                    total += data[f, m, i] * data[f, m, j].conjugate()
                squares += (2 - (i == j)) * (total.real**2 + total.imag**2)
            trace += total.real
        result[f] = squares / max(trace**2, 1e-300)
    return result

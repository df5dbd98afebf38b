"""The compiled scan over all directions, for where one more wave would fit best.

A `whitener` is real and lower triangular, (F, M, M), or empty for white noise.
"""

import numpy as np

from ...core.aliases import Array
from ..kernels.jit import helper, kernel
from ..kernels.simd import LANES, conj, gather, scatter, spread, table

_TILE = 256  # directions at a time, so that their steering vectors stay in the processor's cache


@helper
def unit_phasors(
    advances_s: Array, frequency_hz: float, first: int, size: int, real: Array, imag: Array
) -> None:
    """Write exp(2jπ f · leads) for columns first..first + size, to 1e-6, in single precision.

    Taylor series of the half angle, doubled: unlike the library's sine, they vectorise.
    """
    one = np.float32(1)
    for m in range(len(advances_s)):
        leads, cosines, sines = advances_s[m, first : first + size], real[m], imag[m]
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
def beam_matrices(steering: Array, inverses: Array, residual: Array, whitener: Array) -> tuple[Array, Array]:
    """Return the lower triangles of WᵀE EᴴW and Wᵀ Π⊥ W, each packed by rows into (F, M(M + 1)/2)."""
    bins, sensors, count = steering.shape
    rank, pairs = residual.shape[2], sensors * (sensors + 1) // 2
    heard, new = np.empty((bins, pairs), np.complex128), np.empty((bins, pairs), np.complex128)
    back = table(sensors, rank + 2 * count, 0j)  # Wᵀ [E, A, A·inverse]
    weights = table(sensors if len(whitener) else 0, sensors, 0.0)
    for f in range(0, bins, LANES):
        for m in range(sensors):
            for t in range(rank):
                back[m, t] = gather(residual, (f, m, t))
            for k in range(count):
                back[m, rank + k] = gather(steering, (f, m, k))
        for m in range(len(weights)):
            for n in range(m, sensors):
                weights[m, n] = gather(whitener, (f, n, m))
            for t in range(rank + count):
                total = spread(0j)
                for n in range(m, sensors):
                    total += weights[m, n] * back[n, t]
                back[m, t] = total
        for m in range(sensors):
            for k in range(count):
                total = spread(0j)
                for j in range(count):
                    total += back[m, rank + j] * gather(inverses, (f, j, k))
                back[m, rank + count + k] = total
            for n in range(m + 1):
                total = spread(0j)
                for t in range(rank):
                    total += back[m, t] * conj(back[n, t])
                scatter(heard, (f, m * (m + 1) // 2 + n), total)
                total = spread(1 + 0j if m == n and not len(weights) else 0j)
                for row in range(m, len(weights)):
                    total += weights[m, row] * weights[n, row]
                for k in range(count):
                    total -= back[m, rank + count + k] * conj(back[n, rank + k])
                scatter(new, (f, m * (m + 1) // 2 + n), total)
    return heard, new


@kernel
def scan_shares(
    advances_s: Array,
    points: int,
    frequencies_hz: Array,
    heard: Array,
    new: Array,
    costs: Array,
    ridge: float,
) -> Array:
    """Return ‖Eᴴa‖² / (aᴴ Π⊥ a · cost), (F, G), for `beam_matrices` and the first G `points` of leads.

    That is the share of each frequency's cost that one more wave would remove.
    """
    sensors = len(advances_s)
    shares = np.empty((len(costs), points), np.float32)
    real, imag = np.empty((sensors, _TILE), np.float32), np.empty((sensors, _TILE), np.float32)
    above, below = np.empty(_TILE, np.float32), np.empty(_TILE, np.float32)
    for f in range(len(costs)):
        scale, heard_trace, new_trace = 1 / max(costs[f], 1e-300), 0.0, ridge
        for m in range(sensors):
            heard_trace += scale * heard[f, m * (m + 3) // 2].real
            new_trace += new[f, m * (m + 3) // 2].real
        floor = np.float32(1e-4 * new_trace)  # below it, rounding error would decide
        for first in range(0, advances_s.shape[1], _TILE):
            size = min(_TILE, advances_s.shape[1] - first)
            unit_phasors(advances_s, frequencies_hz[f], first, size, real, imag)
            for g in range(size):
                above[g], below[g] = heard_trace, new_trace
            for m in range(sensors):
                for n in range(m):
                    place = m * (m + 1) // 2 + n
                    h, p = np.complex64(2 * scale * heard[f, place]), np.complex64(2 * new[f, place])
                    for g in range(size):
                        x = real[m, g] * real[n, g] + imag[m, g] * imag[n, g]
                        y = imag[m, g] * real[n, g] - real[m, g] * imag[n, g]
                        above[g] += h.real * x + h.imag * y
                        below[g] += p.real * x + p.imag * y
            out = shares[f, first : first + size]
            for g in range(len(out)):
                out[g] = above[g] / max(below[g], floor)
    return shares

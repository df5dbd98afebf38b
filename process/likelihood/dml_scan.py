"""The compiled scan over all directions, for where one more wave would fit best.

A `whitener` is real and lower triangular, (F, M, M), or empty for white noise. Steering vectors are held
in single precision as (2, M, G): real parts, then imaginary ones.
"""

import numpy as np

from ...core.aliases import Array
from ..kernels.jit import filler, helper

_TILE = 256  # directions at a time, so that their steering vectors stay in the processor's cache


@helper
def phasor32(turns: np.float32) -> tuple[np.float32, np.float32]:
    """Return cos and sin of 2π·turns, to 1e-6: Taylor series of the half angle, which vectorise, doubled."""
    one, half = np.float32(1), np.float32(np.pi) * (turns - np.rint(turns))
    x = half * half
    sine = one - x * np.float32(1 / 72) * (one - x * np.float32(1 / 110))
    sine = one - x * np.float32(1 / 20) * (one - x * np.float32(1 / 42) * sine)
    sine = half * (one - x * np.float32(1 / 6) * sine)
    cosine = one - x * np.float32(1 / 56) * (one - x * np.float32(1 / 90))
    cosine = one - x * np.float32(1 / 12) * (one - x * np.float32(1 / 30) * cosine)
    cosine = one - x * np.float32(1 / 2) * cosine
    return cosine * cosine - sine * sine, (sine + sine) * cosine


@helper
def grid_steering(
    advances_s: Array, frequency_hz: float, first: int, size: int, whitener: Array, f: int, steering: Array
) -> None:
    """Write W·exp(2jπ f τ) for `size` columns of the advances τ from `first`, with W = whitener[f]."""
    sensors, hertz = len(advances_s), np.float32(frequency_hz)
    for m in range(sensors):
        row = advances_s[m, first:]
        for g in range(size):
            steering[0, m, g], steering[1, m, g] = phasor32(hertz * row[g])
    for m in range(sensors - 1 if len(whitener) else -1, -1, -1):
        for part in range(2):
            out, factor = steering[part, m], np.float32(whitener[f, m, m])
            for g in range(size):
                out[g] *= factor
            for n in range(m):
                other, factor = steering[part, n], np.float32(whitener[f, m, n])
                for g in range(size):
                    out[g] += factor * other[g]


@helper
def beam(steering: Array, size: int, column: Array, out: Array) -> None:
    """Write aᴴ·column for each steering vector a into out[0] and out[1]; `column` is (2, M)."""
    real, imag = out[0], out[1]
    for g in range(size):
        real[g] = imag[g] = 0
    sensors = steering.shape[1]
    for m in range(0, sensors - 1, 2):  # two at a time halves the loads and stores of the sums
        x, y, cosines, sines = column[0, m], column[1, m], steering[0, m], steering[1, m]
        u, v, next_cosines, next_sines = (
            column[0, m + 1],
            column[1, m + 1],
            steering[0, m + 1],
            steering[1, m + 1],
        )
        for g in range(size):
            real[g] += cosines[g] * x + sines[g] * y + next_cosines[g] * u + next_sines[g] * v
            imag[g] += cosines[g] * y - sines[g] * x + next_cosines[g] * v - next_sines[g] * u
    x, y, cosines, sines = column[0, -1], column[1, -1], steering[0, -1], steering[1, -1]
    for g in range(size * (sensors % 2)):
        real[g] += cosines[g] * x + sines[g] * y
        imag[g] += cosines[g] * y - sines[g] * x


@helper
def squared_norms(steering: Array, size: int, out: Array) -> None:
    for g in range(size):
        out[g] = 0
    for m in range(steering.shape[1]):
        for g in range(size):
            out[g] += steering[0, m, g] * steering[0, m, g] + steering[1, m, g] * steering[1, m, g]


def scan_shares(
    advances_s: Array, frequencies_hz: Array, whitener: Array, residual: Array, basis: Array, ridge: float
) -> Array:
    """Return ‖Eᴴa‖² / (‖a‖² + ρ - ‖Uᴴa‖²), (F, G), for advances (M, G), E (F, M, r) and U (F, M, K).

    With UUᴴ the projector on the waves already fitted, that is how far one more wave lowers the cost.
    """
    columns = np.concatenate([residual, basis], axis=2, dtype=np.complex64)
    columns = np.ascontiguousarray(columns.view(np.float32).reshape(*columns.shape, 2).transpose(0, 2, 3, 1))
    shares = np.empty((len(columns), advances_s.shape[1]), np.float32)
    steering, work = np.empty((2, len(advances_s), _TILE), np.float32), np.empty((4, _TILE), np.float32)
    _scan(advances_s, frequencies_hz, whitener, columns, residual.shape[2], ridge, steering, work, shares)
    return shares


@filler
def _scan(
    advances_s: Array,
    frequencies_hz: Array,
    whitener: Array,
    columns: Array,
    rank: int,
    ridge: float,
    steering: Array,
    work: Array,
    shares: Array,
) -> None:
    for f in range(len(columns)):
        for first in range(0, advances_s.shape[1], _TILE):
            size, out = min(_TILE, advances_s.shape[1] - first), shares[f, first:]
            grid_steering(advances_s, frequencies_hz[f], first, size, whitener, f, steering)
            squared_norms(steering, size, work[2])
            for g in range(size):
                out[g] = work[3, g] = 0
            for t in range(columns.shape[1]):
                beam(steering, size, columns[f, t], work)
                total = out if t < rank else work[3]
                for g in range(size):
                    total[g] += work[0, g] * work[0, g] + work[1, g] * work[1, g]
            for g in range(size):
                norm = work[2, g] + np.float32(ridge)
                out[g] /= max(norm - work[3, g], np.float32(1e-4) * norm)  # below it, rounding decides

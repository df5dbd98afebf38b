"""The compiled loops behind `noise_model`: noise of covariance Q = diag(d) + β·Γ, at all frequencies.

`fields` (2, F, M, M) holds both kinds of Γ. A *state* is 2·(the index of β in `RATIOS`) + the kind of Γ, so
0 is white noise.
"""

import numpy as np

from ...core.aliases import Array
from ..kernels.jit import filler, helper, short_loops, unaliased

RATIOS = np.concatenate([[0.0], np.geomspace(0.1, 1000, 14)])
"""The values of β that are tried."""
_TOP = len(RATIOS) - 1


@helper
def _whiten(field: Array, ratio: float, diagonal: Array, root: Array, columns: Array, out: Array) -> float:
    """Factor Q as root·rootᵀ, with the diagonal kept inverted. Return log det Q.

    `out` becomes root⁻¹·columns. Both are real, (M, n), so complex columns come as two each.
    """
    log_determinant, product = 0.0, 1.0
    for m in range(len(diagonal)):
        pivot, reach = diagonal[m] + ratio * field[m, m], m if ratio else 0
        for n in range(reach):
            value = ratio * field[m, n]
            for j in range(n):
                value -= root[m, j] * root[n, j]
            root[m, n] = value = value * root[n, n]
            pivot -= value * value
        pivot = max(pivot, 0.1)
        root[m, m] = inverse = 1.0 / np.sqrt(pivot)
        row = out[m]
        for j in range(len(row)):
            row[j] = columns[m, j] * inverse
        for n in range(reach):
            earlier, factor = out[n], root[m, n] * inverse
            for j in range(len(row)):
                row[j] -= factor * earlier[j]
        product *= pivot
        if m % 32 == 31 or m == len(diagonal) - 1:
            log_determinant, product = log_determinant + np.log(product), 1.0
    return log_determinant


def whiten(data: Array, fields: Array, states: Array, diagonal: Array) -> tuple[Array, Array]:
    """Return the whitener Q^-½ (F, M, M), lower triangular, and the whitened data (F, M, r)."""
    whitener, identity = np.empty(fields.shape[1:]), np.eye(len(diagonal))
    _fill_whitener(fields, states, diagonal, np.empty_like(identity), identity, whitener)
    return whitener, (whitener @ data.view(float)).view(complex)


@filler
def _fill_whitener(
    fields: Array, states: Array, diagonal: Array, root: Array, identity: Array, whitener: Array
) -> None:
    short_loops()
    for f in range(len(states)):
        _whiten(fields[states[f] % 2, f], RATIOS[states[f] // 2], diagonal, root, identity, whitener[f])


@helper
def _project_out(columns: Array, count: int, overlaps: Array) -> tuple[float, float]:
    """Make the first `count` columns orthonormal, and take them out of the others (Gram-Schmidt).

    `columns` (M, 2, n) are real parts and imaginary ones. Returns log det AᴴA and the power that is left.
    """
    (sensors, _, width), along, across = columns.shape, overlaps[0], overlaps[1]
    log_determinant = left = 0.0
    for k in range(count):
        for j in range(width):
            along[j] = across[j] = 0
        for m in range(sensors):
            real, imag = columns[m, 0], columns[m, 1]
            x, y = real[k], imag[k]
            for j in range(width):
                along[j] += x * real[j] + y * imag[j]
                across[j] += x * imag[j] - y * real[j]
        norm = max(along[k], 1e-18)
        log_determinant, scale = log_determinant + np.log(norm), 1.0 / np.sqrt(norm)
        for j in range(k + 1):
            along[j] = across[j] = 0
        for m in range(sensors):
            real, imag = columns[m, 0], columns[m, 1]
            x, y = real[k] / norm, imag[k] / norm
            for j in range(width):
                real[j] -= x * along[j] - y * across[j]
                imag[j] -= x * across[j] + y * along[j]
            real[k], imag[k] = real[k] * scale, imag[k] * scale
    for m in range(sensors):
        real, imag = columns[m, 0, count:], columns[m, 1, count:]
        for j in range(len(real)):
            left += real[j] * real[j] + imag[j] * imag[j]
    return log_determinant, max(left, 1e-300)


@helper
def _next_trial(tried: int, centre: int, best: int) -> tuple[int, int]:
    """Return a state not yet `tried` beside `centre`, or else beside `best`, and which of those it was.

    `tried` has a bit for each state. -1 says that the climb is over.
    """
    for around in (centre, best if best else centre):
        for step in (0, 2, -2, 1 - 2 * (around % 2)):
            state = around + step
            if 2 <= state < 2 * _TOP + 2 and not tried >> state & 1 and (best or step != 2):
                return state, around
    return -1, centre


def fit_diffuse_noise(
    data: Array, waves: Array, fields: Array, diagonal: Array
) -> tuple[Array, Array, float, Array, Array]:
    """Climb to each frequency's best state, from that of the frequency below, behind `Manifold.waves`.

    The restricted log-likelihood per snapshot is -(M - K) log(residual) - log det Q - log det AᴴQ⁻¹A.
    Returns the states, the residual without and with the field (2, F), the likelihood that the fields
    gain, where the largest β was too small (F,), and each sensor's share of the residual (M,).
    """
    bins, sensors, rank = data.shape
    states, left, unknown = np.zeros(bins, np.int64), np.empty((2, bins)), np.zeros(bins, bool)
    shares, width = np.zeros((2, sensors)), len(waves) + rank
    room = np.empty((sensors, sensors)), np.empty((2, sensors, 2 * width)), np.empty((2, width))
    gain = _climb(data, waves, fields, diagonal, *room, states, left, unknown, shares)
    return states, left, gain, unknown, shares[0] / np.maximum(shares[1], 0.05 * bins)


@filler
def _climb(
    data: Array,
    waves: Array,
    fields: Array,
    diagonal: Array,
    root: Array,
    both: Array,
    overlaps: Array,
    states: Array,
    left: Array,
    unknown: Array,
    shares: Array,
) -> float:
    """`shares` (2, M) sums each sensor's part of the residual, and of the room that the waves leave."""
    unaliased()
    sensors, count, width, gain = len(root), len(waves), overlaps.shape[1], 0.0
    columns, work = both[0], both[1]
    parts = work.reshape(sensors, 2, width)
    for f in range(len(data)):
        for m in range(sensors):
            for j in range(width):
                entry = waves[j, 0, m, f] if j < count else data[f, m, j - count]
                columns[m, j], columns[m, width + j] = entry.real, entry.imag
        state, centre, least, tried = 0, max(states[f - 1], 2), np.inf, 0
        while state >= 0:
            value = _whiten(fields[state % 2, f], RATIOS[state // 2], diagonal, root, columns, work)
            log_gram, residual = _project_out(parts, count, overlaps)
            value += log_gram + (sensors - count) * np.log(residual)
            for m in range(0 if state else sensors):
                shares[1, m] += 1
                for j in range(width):
                    x, y = parts[m, 0, j], parts[m, 1, j]
                    shares[int(j < count), m] += (x * x + y * y) * (-1.0 if j < count else 1 / residual)
            if not state:
                left[0, f], least = residual, value
            if not state or value < least:
                gain, least, states[f], left[1, f], unknown[f] = (
                    gain + least - value,
                    value,
                    state,
                    residual,
                    False,
                )
                for m in range(sensors if state // 2 == _TOP else 0):
                    unknown[f] |= root[m, m] > 0.3
            tried |= 1 << state
            state, centre = _next_trial(tried, centre, states[f]) if sensors - count > 1 else (-1, 0)
    return gain

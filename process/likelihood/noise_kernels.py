"""The compiled loops behind `noise_model`: noise of covariance Q = diag(d) + β·Γ, at all frequencies.

`fields` (2, F, M, M) holds both kinds of Γ. A *state* is 2·(the index of β in `RATIOS`) + the kind of Γ, so
0 is white noise.
"""

import itertools
from typing import Any

import numpy as np

from ...core.aliases import Array
from ..kernels.jit import filler, helper, short_loops, unaliased
from ..kernels.lanes import SINGLES, as_lanes, gather, scatter

RATIOS = np.concatenate([[0.0], np.geomspace(0.1, 1000, 14)])
"""The values of β that are tried."""
_TOP = len(RATIOS) - 1
_NEARBY = np.array(
    sorted(itertools.product((0, 1), range(-14, 16, 2)), key=lambda move: abs(move[1] + 0.6) + move[0])
)
"""Changes of kind and steps, in the order in which a climb is likely to need them."""


@helper
def _whiten(matrix: Array, columns: Array, is_diagonal: bool, filled: int) -> None:
    """Overwrite `columns` (M, n) with L⁻¹·columns, where L Lᵀ is `matrix` (Cholesky).

    Only its upper triangle is read. Its diagonal is left holding that of L⁻¹.
    Row m of `columns` is 0 after its first `filled` + m entries.
    """
    for m in range(len(matrix)):
        row, pivots = columns[m], matrix[m, m:]
        for n in range(0 if is_diagonal else m):
            factor, earlier, above = matrix[n, m] * matrix[n, n], columns[n], matrix[n, m:]
            for j in range(min(filled + n, len(row))):
                row[j] -= factor * earlier[j]
            factor *= matrix[n, n]
            for j in range(len(pivots)):
                pivots[j] -= factor * above[j]
        pivots[0] = inverse = 1.0 / np.sqrt(max(pivots[0], 0.1))
        for j in range(min(filled + m, len(row))):
            row[j] *= inverse


def whiten(data: Array, fields: Array, states: Array, diagonal: Array) -> tuple[Array, Array]:
    """Return the whitener Q^-½ (F, M, M), lower triangular, and the whitened data (F, M, r)."""
    whitener = np.zeros(fields.shape[1:])
    _fill_whitener(fields, states, diagonal, np.empty(fields.shape[2:]), whitener)
    return whitener, (whitener @ data.view(float)).view(complex)


@filler
def _fill_whitener(fields: Array, states: Array, diagonal: Array, matrix: Array, whitener: Array) -> None:
    short_loops()
    for f in range(len(states)):
        for m in range(len(matrix)):
            for n in range(m, len(matrix)):
                matrix[m, n] = RATIOS[states[f] // 2] * fields[states[f] % 2, f, m, n]
            matrix[m, m], whitener[f, m, m] = matrix[m, m] + diagonal[m], 1
        _whiten(matrix, whitener[f], states[f] == 0, 1)


@helper
def _project_out(columns: Array, k: int) -> Any:
    """Take column k out of the later ones, and scale it to unit length (Gram-Schmidt). Return its ‖·‖².

    The last row of `columns` (M + 1, n) is room for their overlaps.
    """
    sensors, along = len(columns) - 1, columns[-1, k:]
    for j in range(len(along)):
        along[j] = 0j
    for m in range(sensors):
        row, own = columns[m, k:], columns[m, k].conjugate()
        for j in range(len(along)):
            along[j] += own * row[j]
    norm = along[0].real + 1e-14  # what single precision leaves of a wave that repeats another
    inverse, scale = 1.0 / norm, 1.0 / np.sqrt(norm)
    for m in range(sensors):
        row, own = columns[m, k + 1 :], columns[m, k] * inverse
        for j in range(len(row)):
            row[j] -= own * along[j + 1]
        columns[m, k] *= scale
    return norm


@helper
def _is_open(state: int, tried: int) -> bool:
    return 2 <= state < 2 * _TOP + 2 and not tried >> state & 1


@helper
def _next_trial(tried: int, centre: int, best: int) -> tuple[int, int]:
    """Return a state not yet `tried` beside `centre`, or else beside `best`, and which of those it was.

    `tried` has a bit for each state. -1 says that the climb is over.
    """
    for around in (centre, best if best else centre):
        for step in (0, 2, -2, 1 - 2 * (around % 2)):
            state = around + step
            if _is_open(state, tried) and (best or step != 2):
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
    work = (
        np.empty((sensors, sensors, SINGLES), np.float32),
        np.empty((sensors + 1, width, SINGLES), np.complex64),
    )
    trials = np.zeros(SINGLES, np.int64), np.empty((2, SINGLES), np.float32), np.empty((SINGLES, 4, sensors))
    gain = _climb(data, waves, fields, diagonal, *work, *trials, states, left, unknown, shares)
    return states, left, gain, unknown, shares[0] / np.maximum(shares[1], 0.05 * bins)


@helper
def _try_states(
    data: Array,
    waves: Array,
    fields: Array,
    f: int,
    diagonal: Array,
    matrix: Array,
    columns: Array,
    ratios: Array,
    figures: Array,
) -> None:
    """Whiten frequency f for one state in each lane, with the β of each kind of Γ in `ratios` (2, lanes).

    The rows of `figures` (lanes, 4, M) become the diagonal of L⁻¹, the pivots of AᴴQ⁻¹A,
    and each sensor's power in the waves' orthonormal basis and in the residual.
    """
    sensors, count, every, filled = len(matrix), len(waves), (0, SINGLES - 1), 0
    spherical, level = gather(ratios, (0, every)), gather(ratios, (1, every))
    for m in range(sensors):
        for n in range(m, sensors):
            matrix[m, n] = spherical * fields[0, f, m, n] + level * fields[1, f, m, n]
        matrix[m, m] += diagonal[m]
        for j in range(columns.shape[1]):
            columns[m, j] = entry = waves[j, 0, m, f] if j < count else data[f, m, j - count]
            filled = max(filled, j + 1 - m if entry != 0 else 0)  # the data are often a triangular root
    _whiten(matrix, columns, False, filled)
    for k in range(count):
        scatter(figures, (every, 1, k), _project_out(columns, k))
    for m in range(sensors):
        scatter(figures, (every, 0, m), matrix[m, m])
        for side in range(2):
            power, part = 0.0, columns[m, count:] if side else columns[m, :count]
            for j in range(len(part)):
                power += part[j].real * part[j].real + part[j].imag * part[j].imag
            scatter(figures, (every, 2 + side, m), power)


@filler
def _climb(
    data: Array,
    waves: Array,
    fields: Array,
    diagonal: Array,
    matrix: Array,
    columns: Array,
    ready: Array,
    ratios: Array,
    figures: Array,
    states: Array,
    left: Array,
    unknown: Array,
    shares: Array,
) -> float:
    """`shares` (2, M) sums each sensor's part of the residual, and of the room that the waves leave.

    The states that will probably come next are worked out along with the present one, and kept `ready`.
    """
    short_loops()
    unaliased()
    sensors, count, gain = len(matrix), len(waves), 0.0
    for f in range(len(data)):
        state, centre, least, tried = 0, max(states[f - 1], 2), np.inf, 0
        while state >= 0:
            lane = 0 if state else SINGLES
            while lane < SINGLES and ready[lane] != state:
                lane += 1
            if lane == SINGLES:
                lane, ready[0] = 1, state
                for move in range(len(_NEARBY)):
                    own = ((state if state else centre) ^ _NEARBY[move, 0]) + _NEARBY[move, 1]
                    if lane < SINGLES and own != state and _is_open(own, tried):
                        ready[lane], lane = own, lane + 1
                for lane in range(SINGLES):
                    own = ready[lane]
                    ratios[own % 2, lane], ratios[1 - own % 2, lane] = RATIOS[own // 2], 0
                _try_states(
                    data, waves, fields, f, diagonal, as_lanes(matrix), as_lanes(columns), ratios, figures
                )
                lane = 0
            value, residual, product, is_weak = 0.0, 1e-300, 1.0, False
            for m in range(sensors):
                inverse = figures[lane, 0, m]
                product *= (figures[lane, 1, m] if m < count else 1.0) / (inverse * inverse)
                residual, is_weak = residual + figures[lane, 3, m], is_weak | (inverse > 0.3)
                if m % 16 == 15 or m == sensors - 1:  # one logarithm for as many factors as cannot overflow
                    value, product = value + np.log(product), 1.0
            value += (sensors - count) * np.log(residual)
            if not state:
                left[0, f], least = residual, value
                for m in range(sensors):
                    shares[0, m] += figures[lane, 3, m] / residual
                    shares[1, m] += 1 - figures[lane, 2, m]
            if not state or value < least:
                gain, least = gain + least - value, value
                states[f], left[1, f], unknown[f] = state, residual, is_weak and state // 2 == _TOP
            tried |= 1 << state
            state, centre = _next_trial(tried, centre, states[f]) if sensors - count > 1 else (-1, 0)
    return gain

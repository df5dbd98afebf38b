"""The compiled loops behind `noise_model`: noise of covariance Q = diag(d) + β·Γ, at all frequencies.

`fields` (F, 2, n) holds both kinds of Γ at each distinct distance, and `index` (2, M, M) is each pair's
distance. A `mix` (F, 2) is the β of each kind; one of the two is 0.
"""

from typing import Any

import numpy as np

from ...core.aliases import Array
from ..kernels.jit import helper, kernel
from ..kernels.simd import LANES, gather, lane, larger, log, pair, power, scatter, spread, sqrt, table
from ..kernels.simd_math import inner, phasor

RATIOS = np.concatenate([[0.0], np.geomspace(0.1, 1000, 14)])
"""The values of β that are tried."""
_TOP = len(RATIOS) - 1


@helper
def _load(fields: Array, data: Array, f: int, coherences: Array, columns: Array) -> None:
    """Fill `coherences` (2, n), and the last rows of `columns` with the data's columns."""
    for kind in range(2):
        for i in range(fields.shape[2]):
            coherences[kind, i] = gather(fields, (f, kind, i))
    _, sensors, rank = data.shape
    for t in range(rank):
        for m in range(sensors):
            columns[len(columns) - rank + t, m] = gather(data, (f, m, t))


@helper
def _whiten(
    coherences: Array,
    index: Array,
    spatial: Any,
    level: Any,
    diagonal: Array,
    root: Array,
    columns: Array,
    out: Array,
) -> Any:
    """Factor Q as root·rootᵀ, with the diagonal kept inverted. Write root⁻¹·columns; return log det Q."""
    coupled = False
    for i in range(LANES):
        coupled |= lane(spatial + level, i) > 0
    log_determinant, product = spread(0.0), spread(1.0)
    for m in range(len(diagonal)):
        pivot, reach = diagonal[m] + spatial + level, m if coupled else 0
        for n in range(reach):
            value = spatial * coherences[0, index[0, m, n]] + level * coherences[1, index[1, m, n]]
            for j in range(n):
                value -= root[m, j] * root[n, j]
            root[m, n] = value = value * root[n, n]
            pivot -= value * value
        pivot = larger(pivot, 0.1)
        root[m, m] = inverse = 1.0 / sqrt(pivot)
        for j in range(len(columns)):
            total = columns[j, m]
            for n in range(reach):
                total -= root[m, n] * out[j, n]
            out[j, m] = total * inverse
        product *= pivot
        if m % 32 == 31 or m == len(diagonal) - 1:
            log_determinant, product = log_determinant + log(product), spread(1.0)
    return log_determinant


@kernel
def whiten(data: Array, fields: Array, index: Array, mix: Array, diagonal: Array) -> tuple[Array, Array]:
    """Return the whitener Q^-½ (F, M, M), lower triangular, and the whitened data (F, M, r)."""
    bins, sensors, rank = data.shape
    whitener, whitened = np.zeros((bins, sensors, sensors)), np.empty((bins, sensors, rank), np.complex128)
    coherences, root = table(2, fields.shape[2], 0.0), table(sensors, sensors, 0.0)
    halves = (sensors + 1) // 2  # the identity's columns go in pairs, as real and imaginary parts
    columns, out = table(halves + rank, sensors, 0j), table(halves + rank, sensors, 0j)
    for j in range(halves):
        for m in range(sensors):
            columns[j, m] = pair(m == 2 * j, m == 2 * j + 1)
    for f in range(0, bins, LANES):
        _load(fields, data, f, coherences, columns)
        _whiten(coherences, index, gather(mix, (f, 0)), gather(mix, (f, 1)), diagonal, root, columns, out)
        for m in range(sensors):
            for n in range(m + 1):
                scatter(whitener, (f, m, n), out[n // 2, m].imag if n % 2 else out[n // 2, m].real)
            for t in range(rank):
                scatter(whitened, (f, m, t), out[halves + t, m])
    return whitener, whitened


@helper
def _project_out(columns: Array, count: int) -> tuple[Any, Any]:
    """Make the first `count` columns orthonormal, and take them out of the others (Gram-Schmidt).

    Returns log det AᴴA and the power that is left.
    """
    width, sensors = columns.shape
    log_determinant, product, left = spread(0.0), spread(1.0), spread(0.0)
    for k in range(count):
        norm = larger(inner(columns, k, columns, k).real, 1e-18)
        product, scale = product * norm, 1.0 / sqrt(norm)
        if k % 8 == 7 or k == count - 1:
            log_determinant, product = log_determinant + log(product), spread(1.0)
        for m in range(sensors):
            columns[k, m] *= scale
        for j in range(k + 1, width):
            overlap = inner(columns, k, columns, j)
            for m in range(sensors):
                columns[j, m] -= columns[k, m] * overlap
    for j in range(count, width):
        left += inner(columns, j, columns, j).real
    return log_determinant, larger(left, 1e-300)


@helper
def _next_trial(tried: Array, centre: int, best: int) -> tuple[int, int]:
    """Return a state not yet `tried` beside `centre`, or else beside `best`, and which of those it was.

    A state is 2·(the index of β) + the kind of Γ, and 0 is white noise. -1 says that the climb is over.
    """
    for around in (centre, best if best else centre):
        for step in (0, 2, -2, 1 - 2 * (around % 2)):
            state = around + step
            if 2 <= state < len(tried) and not tried[state] and (best or step != 2):
                return state, around
    return -1, centre


@kernel
def fit_diffuse_noise(
    data: Array, advances_s: Array, frequencies_hz: Array, fields: Array, index: Array, diagonal: Array
) -> tuple[Array, Array, float, Array, Array]:
    """Climb to each frequency's best β and Γ, from those of a frequency just below.

    The restricted log-likelihood per snapshot is -(M - K) log(residual) - log det Q - log det AᴴQ⁻¹A.
    Returns the best mix, the residual without and with the field (2, F), the likelihood that the fields
    gain, where the largest β was too small (F,), and each sensor's share of the residual (M,).
    """
    bins, sensors, rank = data.shape
    count = advances_s.shape[1]
    mix, left, unknown = np.zeros((bins, 2)), np.empty((2, bins)), np.zeros(bins, np.bool_)
    by_sensor, room, gain = np.zeros(sensors), np.zeros(sensors), 0.0
    coherences, root = table(2, fields.shape[2], 0.0), table(sensors, sensors, 0.0)
    columns, work = table(count + rank, sensors, 0j), table(count + rank, sensors, 0j)
    trial_mix, least, start = np.zeros((LANES, 2)), np.zeros(LANES), 2
    for f in range(0, bins, LANES):
        used, frequency_hz = min(LANES, bins - f), gather(frequencies_hz, (f,))
        _load(fields, data, f, coherences, columns)
        for k in range(count):
            for m in range(sensors):
                columns[k, m] = phasor(frequency_hz * advances_s[m, k])
        tried, states = np.zeros((LANES, 2 * len(RATIOS)), np.bool_), np.zeros((3, LANES), np.int64)
        trials, centres, best = states[0], states[1], states[2]
        is_white = climbing = True
        while climbing:
            for i in range(LANES):
                state = max(trials[i], 0)
                trial_mix[i, state % 2], trial_mix[i, 1 - state % 2] = RATIOS[state // 2], 0.0
            spatial, level = gather(trial_mix, (0, 0)), gather(trial_mix, (0, 1))
            values = _whiten(coherences, index, spatial, level, diagonal, root, columns, work)
            log_gram, residual = _project_out(work, count)
            values += log_gram + (sensors - count) * log(residual)
            for m in range(sensors if is_white else 0):
                taken = heard = spread(0.0)
                for j in range(count):
                    taken += power(work[j, m])
                for j in range(count, count + rank):
                    heard += power(work[j, m])
                for i in range(used):
                    room[m] += 1 - lane(taken, i)
                    by_sensor[m] += lane(heard / residual, i)
            climbing = False
            for i in range(used):
                state, value = trials[i], lane(values, i)
                if is_white:
                    left[0, f + i], centres[i], least[i] = lane(residual, i), start, value
                if is_white or (state > 0 and value < least[i]):
                    gain += least[i] - value
                    least[i], best[i], left[1, f + i] = value, state, lane(residual, i)
                    mix[f + i, 0], mix[f + i, 1] = trial_mix[i, 0], trial_mix[i, 1]
                    unknown[f + i] = False
                    for m in range(sensors if state // 2 == _TOP else 0):
                        unknown[f + i] |= lane(root[m, m], i) > 0.3
                if state >= 0 and sensors - count > 1:
                    tried[i, state] = True
                    trials[i], centres[i] = _next_trial(tried[i], centres[i], best[i])
                    climbing |= trials[i] > 0
            is_white = False
        start = max(best[used - 1], 2)
    for m in range(sensors):
        by_sensor[m] /= max(room[m], 0.05 * bins)
    return mix, left, gain, unknown, by_sensor

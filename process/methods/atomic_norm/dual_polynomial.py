"""Compiled loops over a line's beams ‖a(u)ᴴC‖: their values, their derivatives and their peaks.

Vectors are rows here: waves are (K, M), and the data and the residual (r, M). `weights` (q, M) gives
the weight w(u) = ‖weights · conj(a(u))‖², or w = 1 if q = 0.
"""

import numpy as np

from ....core.aliases import Array
from ...kernels.jit import kernel


@kernel
def inner(left: Array, right: Array) -> Array:
    """Return the inner products of the rows, Σ_m conj(left[i, m]) · right[j, m]."""
    conjugate = np.empty(left.shape, np.complex128)
    for i in range(left.shape[0]):
        for m in range(left.shape[1]):
            conjugate[i, m] = left[i, m].conjugate()
    return np.dot(conjugate, right.T)


@kernel
def turned_waves(wavenumbers: Array, sines: Array) -> Array:
    """Return a(u), then da/du, then d²a/du², (3K, M)."""
    count = len(sines)
    waves = np.empty((3 * count, len(wavenumbers)), np.complex128)
    for k in range(count):
        for m in range(len(wavenumbers)):
            kappa = wavenumbers[m]
            cos, sin = np.cos(kappa * sines[k]), np.sin(kappa * sines[k])
            waves[k, m] = complex(cos, sin)
            waves[count + k, m] = complex(-kappa * sin, kappa * cos)
            waves[2 * count + k, m] = complex(-kappa * kappa * cos, -kappa * kappa * sin)
    return waves


@kernel
def beam_power(waves: Array, rows: Array) -> Array:
    """Return ‖a(u)ᴴ rows‖² and its two derivatives, (3, K). With no rows it is the constant 1."""
    count = len(waves) // 3
    beam = np.zeros((3, count))
    heard = inner(waves, rows)
    for k in range(count):
        beam[0, k] = 0.0 if len(rows) else 1.0
        for t in range(len(rows)):
            value, slope, curve = heard[k, t], heard[count + k, t], heard[2 * count + k, t]
            beam[0, k] += value.real * value.real + value.imag * value.imag
            beam[1, k] += 2 * (value.conjugate() * slope).real
            beam[2, k] += 2 * (value.conjugate() * curve + slope.conjugate() * slope).real
    return beam


@kernel
def search_waves(wavenumbers: Array, reach: float, points: int) -> Array:
    """Return conj(a(u)), (points, M), for sines evenly from -`reach` to `reach`."""
    waves = np.empty((points, len(wavenumbers)), np.complex128)
    ends = np.empty(2)
    ends[0], ends[1] = reach, -2 * reach / (points - 1)
    first = turned_waves(wavenumbers, ends)
    for g in range(points):
        for m in range(len(wavenumbers)):
            waves[g, m] = waves[g - 1, m] * first[1, m] if g else first[0, m]
    return waves


@kernel
def dual_peaks(
    wavenumbers: Array,
    residual: Array,
    weights: Array,
    reach: float,
    grid: Array,
    levels: Array,
    floor: float,
) -> tuple[Array, Array, Array]:
    """Return the sine, the height ‖aᴴ·residual‖ / √w and the weight w of each peak that may pass `floor`.

    `grid` is `search_waves`, and `levels` is w on it. A floor of 0 asks for the highest peak alone.
    """
    points, step = len(grid), 2 * reach / (len(grid) - 1)
    heard, excess, best = np.dot(grid, residual.T), np.empty(points), 0
    for g in range(points):
        excess[g] = -floor * floor * levels[g]
        for t in range(len(residual)):
            excess[g] += (heard[g, t].conjugate() * heard[g, t]).real
        best = g if excess[g] > excess[best] else best
    sines, count = np.empty(points), 0
    for g in range(points):
        left, right = excess[abs(g - 1)], excess[g + 1 if g + 1 < points else g - 1]
        bend = 2 * excess[g] - left - right
        if g == best or (floor > 0 and left < excess[g] >= right and excess[g] + bend > 0):
            offset = (right - left) / (2 * bend) if bend > 0 else 0.0
            sines[count] = min(max(-reach + (g + offset) * step, -reach), reach)
            count += 1
    sines, heights, weight = sines[:count], np.zeros(count), np.ones(count)
    trials, width = sines.copy(), step
    for _ in range(12):
        waves = turned_waves(wavenumbers, trials)
        power, level, longest = beam_power(waves, residual), beam_power(waves, weights), 0.0
        for k in range(count):
            ratio = power[0, k] / level[0, k]
            slope, curve = power[1, k] - ratio * level[1, k], power[2, k] - ratio * level[2, k]
            if ratio >= heights[k] * heights[k]:
                sines[k], heights[k], weight[k] = trials[k], np.sqrt(ratio), level[0, k]
                move = -slope / curve if curve < 0 else (width if slope > 0 else -width)
                trials[k] = min(max(sines[k] + min(max(move, -width), width), -reach), reach)
                longest = max(longest, slope * (trials[k] - sines[k]) / power[0, k])
            else:
                trials[k] = (trials[k] + sines[k]) / 2
                longest = max(longest, 1 - ratio / (heights[k] * heights[k]))
        if longest < (1e-7 if floor > 0 else 1e-2):
            break
    return sines, heights, weight

"""Finding every high lobe of the steered response power (SRP), on arrays of any width.

The SRP of a direction is the sum of the sensor pairs' cross-correlations at its delays. A cell of
directions can score no more than the sum of each correlation's maximum over the cell's delays, so cells
are split and pruned by that bound (branch and bound). On coarse cells the bound is the envelope.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import fft

from ...core import SensorArray
from ...core.aliases import Array
from ..geometry.direction_grid import dimensions, move, search_grid

MOST_LOBES = 48
_MOST_PAIRS, _MOST_CELLS = 66, 1500
_LAGS_PER_CYCLE = 16
_HIGH_SHARE = 0.7  # of the highest lobe


@lru_cache(maxsize=8)
def _pairs(array: SensorArray) -> tuple[Array, Array]:
    """Return all pairs of sensors, or an even choice from the shortest to the longest."""
    first, second = np.triu_indices(len(array), 1)
    order = np.argsort(array.distances_m[first, second], kind="stable")
    chosen = order[np.linspace(0, len(order) - 1, min(len(order), _MOST_PAIRS)).astype(int)]
    return first[chosen], second[chosen]


def high_lobes(
    spectra: Array, lowest_hz: float, bin_hz: float, array: SensorArray, range_m: float | None
) -> Array:
    """Return the directions (K, 3) of the highest lobes, the best first.

    `spectra` (M, F) are weighted already, and run from `lowest_hz` in steps of `bin_hz`.
    """
    first, second = _pairs(array)
    cross = spectra[first] * spectra[second].conj()
    weights = np.abs(cross).sum(axis=0) + 1e-30
    frequencies_hz = lowest_hz + bin_hz * np.arange(len(weights))
    typical_hz = float(np.sum(weights * frequencies_hz**4.0) / weights.sum()) ** 0.25
    transit_s = array.aperture_m / array.speed
    cycles = max(typical_hz * transit_s, 1.0)
    reach = math.ceil(_LAGS_PER_CYCLE * cycles) + 1
    lag_s = transit_s / (reach - 1)
    maxima = [_correlations(cross, lowest_hz, bin_hz, lag_s * np.arange(-reach, reach + 1))]
    starts = (np.arange(len(first)) * (2 * reach + 1) + reach + 0.5)[:, None]

    def lags(directions: Array) -> Array:
        leads = array.leads_s(directions, range_m) / lag_s
        return (leads[second] - leads[first] + starts).astype(np.intp)

    angles = dimensions(array)
    grid = search_grid(array, min(cycles, 4.0 if angles == 2 else 2000.0) / transit_s, 6.0 / angles)
    directions, step = grid.directions, grid.step
    corners = np.array([[-1.0], [1.0]] if angles == 1 else [[-1.0, -1], [-1, 1], [1, -1], [1, 1]])[:, None]
    while step * cycles > 0.2:
        level = math.ceil(math.log2(max(0.6 * step * reach, 1))) + 1
        while len(maxima) <= level:
            maxima.append(_widened(maxima[-1], 2 ** max(len(maxima) - 2, 0)))
        places = lags(directions)
        bounds, best = maxima[level].take(places).sum(axis=0), maxima[0].take(places).sum(axis=0).max()
        kept = _highest(bounds, _HIGH_SHARE * max(best, 0.9 * bounds.max()), _MOST_CELLS)
        directions = move(array, directions[kept], 0.27 * step * corners).reshape(-1, 3)
        step *= 0.54
    heights = maxima[0].take(lags(directions)).sum(axis=0)
    kept = _highest(heights, _HIGH_SHARE * heights.max(), 12 * MOST_LOBES)
    directions = directions[kept[np.argsort(-heights[kept], kind="stable")]]
    # A lobe's top is a direction with no higher one within half a cycle of it, on every pair.
    places = lags(directions).astype(np.float32)
    tops: list[int] = []
    free = np.ones(len(directions), bool)
    while free.any() and len(tops) < MOST_LOBES:
        tops.append(int(np.argmax(free)))
        free &= np.abs(places - places[:, tops[-1], None]).max(axis=0) > 0.55 / (typical_hz * lag_s)
    return directions[tops]


def _highest(values: Array, least: float, most: int) -> Array:
    kept = np.flatnonzero(values >= min(least, values.max()))
    return kept if len(kept) <= most else kept[np.argpartition(-values[kept], most)[:most]]


def _correlations(cross: Array, lowest_hz: float, bin_hz: float, lags_s: Array) -> Array:
    """Return Re Σ cross·exp(2jπ f τ), (pairs, lags): the envelope is interpolated, the carrier exact."""
    bins = cross.shape[1]
    size, middle = fft.next_fast_len(6 * bins), bins // 2
    padded = np.zeros((len(cross), size), np.complex64)
    padded[:, : bins - middle], padded[:, size - middle :] = cross[:, middle:], cross[:, :middle]
    envelopes = fft.ifft(padded, overwrite_x=True)
    places = lags_s * (bin_hz * size)
    below = np.floor(places).astype(np.intp)
    lower, upper = envelopes.take(below, axis=1, mode="wrap"), envelopes.take(below + 1, axis=1, mode="wrap")
    carrier = np.exp(2j * np.pi * (lowest_hz + middle * bin_hz) * lags_s)
    return np.ascontiguousarray(((lower + (upper - lower) * (places - below)) * carrier).real)


def _widened(maxima: Array, shift: int) -> Array:
    wider = maxima.copy()
    np.maximum(wider[:, shift:], maxima[:, :-shift], out=wider[:, shift:])
    np.maximum(wider[:, :-shift], maxima[:, shift:], out=wider[:, :-shift])
    return wider

"""Finding every high lobe of the steered response power (SRP), on arrays of any width.

The SRP of a direction is the sum of the sensor pairs' GCCs at its delays. A cell of directions can score no
more than the sum of each GCC's maximum over the cell's delays, so cells are split and pruned by that bound
(branch and bound). On coarse cells the bound is the envelope.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from ...core.aliases import Array
from ..signals.gcc import dense_gcc
from .base import Manifold
from .near_field import NearField, Ranged
from .space import near_horizon

_MOST_CELLS = 1500
_LAGS_PER_CYCLE, _MOST_LAGS = 16, 2**16
_NEAREST = 0.4  # the least range that is searched, in apertures


class PairSpectra(NamedTuple):
    """The weighted cross-spectra (P, F) of the sensors `first` and `second` (P,).

    They lie at the frequencies `first_hz` + `places` (F,) · `bin_hz`.
    """

    cross: Array
    first: Array
    second: Array
    places: Array
    first_hz: float
    bin_hz: float


def high_lobes(
    manifold: Manifold,
    pairs: PairSpectra,
    most: int,
    share: float,
    apart_rad: float = 0.0,
    favour: float = 0.0,
) -> Array:
    """Return the directions (K, 3) of up to `most` lobes with that `share` of the best's height, best first.

    They are at least `apart_rad` apart. Those near the horizon are raised by `favour` standard deviations.
    """
    space, (cross, first, second, places, first_hz, bin_hz) = manifold.space, pairs
    weights, frequencies_hz = np.abs(cross).sum(axis=0) + 1e-30, first_hz + bin_hz * places
    typical_hz = float(np.sum(weights * frequencies_hz**4.0) / weights.sum()) ** 0.25
    transit_s = manifold.array.aperture_m / manifold.array.speed
    cycles = max(typical_hz * transit_s, 1.0)
    reach = min(math.ceil(_LAGS_PER_CYCLE * cycles) + 1, _MOST_LAGS)
    lag_s = transit_s / (reach - 1)
    maxima = [dense_gcc(cross, places, first_hz, bin_hz, lag_s * np.arange(-reach, reach + 1))]
    starts = (np.arange(len(first)) * (2 * reach + 1) + reach + 0.5)[:, None]
    favour *= math.sqrt(np.vdot(cross, cross).real / 2)

    def lags(directions: Array) -> Array:
        leads = manifold.leads_s(directions) / lag_s
        return (leads[second] - leads[first] + starts).astype(np.intp)

    def summed(level: int, directions: Array, indices: Array) -> Array:
        total = maxima[level].take(indices).sum(axis=0)
        return total + favour * near_horizon(directions[:, 2]) if favour else total

    directions, step = _first_cells(manifold, cycles, transit_s)
    corners = np.array(list(product((-1.0, 1.0), repeat=space.dims)))[:, None]
    while step * cycles > 0.2:
        level = math.ceil(math.log2(max(0.6 * step * reach, 1))) + 1
        while len(maxima) <= level:
            maxima.append(_widened(maxima[-1], 2 ** max(len(maxima) - 2, 0)))
        indices = lags(directions)
        bounds, best = summed(level, directions, indices), summed(0, directions, indices).max()
        kept = _highest(bounds, share * max(best, 0.9 * bounds.max()), _MOST_CELLS)
        directions = space.move(directions[kept], 0.27 * step * corners).reshape(-1, directions.shape[1])
        step *= 0.54
    heights = summed(0, directions, lags(directions))
    kept = _highest(heights, share * heights.max(), _MOST_CELLS // 2)
    directions = directions[kept[np.argsort(-heights[kept], kind="stable")]]
    # A lobe's top is a direction with no higher one within half a cycle of it, on every pair.
    indices = lags(directions).astype(np.float32)
    tops: list[int] = []
    free = np.ones(len(directions), bool)
    while free.any() and len(tops) < most:
        tops.append(top := int(np.argmax(free)))
        free &= np.abs(indices - indices[:, top, None]).max(axis=0) > 0.55 / (typical_hz * lag_s)
        if apart_rad:
            free &= space.apart(directions[top, None], directions)[0] > apart_rad
    return directions[tops]


def _first_cells(manifold: Manifold, cycles: float, transit_s: float) -> tuple[Array, float]:
    """Return the centres of cells that cover the manifold's space, and their width."""
    space = manifold.space
    far = manifold.far if isinstance(manifold, NearField) else manifold
    grid = far.grid(min(cycles, 4.0 if space.dims > 1 else 2000.0) / transit_s, 6.0 / min(space.dims, 2))
    if not isinstance(space, Ranged):
        return grid.directions, grid.step
    curvatures = np.arange(0, 1 / (_NEAREST * manifold.array.aperture_m), grid.step / space.unit_m)
    layers = np.tile(grid.directions, (len(curvatures), 1))
    return space.at(layers, np.repeat(curvatures, len(grid.directions))), grid.step


def _highest(values: Array, least: float, most: int) -> Array:
    kept = np.flatnonzero(values >= min(least, values.max()))
    return kept if len(kept) <= most else kept[np.argpartition(-values[kept], most)[:most]]


def _widened(maxima: Array, shift: int) -> Array:
    wider = maxima.copy()
    np.maximum(wider[:, shift:], maxima[:, :-shift], out=wider[:, shift:])
    np.maximum(wider[:, :-shift], maxima[:, shift:], out=wider[:, :-shift])
    return wider

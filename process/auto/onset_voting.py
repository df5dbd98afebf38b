"""Proposing sources that come and go, such as talkers in a room: a DOA histogram of the cells.

The direct sound arrives before its echoes, so cells that have just become louder weigh most. Each
cell votes for the directions that it fits. Votes are pooled over patches of a few frames and a
quarter of the band, which cancels aliases. A direction then only gets credit in the patches where it
clearly beats those already chosen. An echo shares its source's patches, and so gets little.
"""

from functools import lru_cache

import numpy as np

from ...core import SensorArray
from ...core.aliases import Array
from ..geometry.direction_grid import Grid, advances_and_slopes_s, move, search_grid
from ..kernels.jit import filler
from ..likelihood.dml import grid_advances_s
from ..likelihood.dml_scan import beam, grid_steering, squared_norms
from ..model.separation import apart
from .cells import Cells, vote
from .gcc_search import gcc_peaks
from .proposals import Proposals

FEATURES = ("credit", "credit_share", "credit_of_first", "patches_won")
_AGREEING = 0.07  # the share of a patch's weight that must agree before the patch counts
_CLEARLY = 1.7
_WIDEST = {"line": 200.0, "planar": 6.0, "volume": 3.5}  # apertures, in wavelengths, of about 1500 directions
_CELLS = (800, 2500)  # that vote: the best third, within these limits


def propose_by_vote(cells: Cells, count: int) -> Proposals:
    """Return up to `count` peaks of the histogram, and those of a GCC search where that has no grid."""
    band, frequencies_hz = cells.band, cells.frequencies_hz
    on_grid = band.array.beam_width_rad(frequencies_hz) * _WIDEST[band.array.shape] >= 1
    found = [_histogram_peaks(cells, on_grid, count)] if on_grid.any() else []
    if (
        cells.totals[2] @ ~on_grid > 0.25 * cells.totals[2].sum()
        and np.ptp(frequencies_hz) > 0.2 * frequencies_hz.max()
    ):
        directions = gcc_peaks(cells, max(count // 2, band.sources or 0))
        trust = np.repeat(cells.weights[2:] + 0.1 * cells.weights[:1], len(directions), axis=0)
        found.append(
            Proposals(*_refined(cells, directions, trust), np.zeros((len(directions), len(FEATURES))))
        )
    if len(found) == 2:
        return Proposals(*map(np.concatenate, zip(*found)))
    return found[0] if found else Proposals.none(len(FEATURES))


def _histogram_peaks(cells: Cells, on_grid: Array, count: int) -> Proposals:
    array, frames = cells.band.array, len(cells.power)
    grid = search_grid(array, float(cells.frequencies_hz[on_grid].max()), 6.0 if array.is_line else 3.2)
    weights = cells.weights[2] * on_grid
    spare = weights.size - min(max(weights.size // 3, _CELLS[0]), _CELLS[1])
    weights *= weights >= max(
        0.05 * weights.max(), np.partition(weights.ravel(), spare)[spare] if spare > 0 else 0
    )
    times = np.arange(frames) // cells.patch_frames
    patches = cells.parts * (times[-1] + 1) + times[:, None]
    advances_s = grid_advances_s(array, grid, cells.band.range_m)
    size, sensors = advances_s.shape[1], len(array)
    votes, sums = np.zeros((patches[-1, -1] + 1, size), np.float32), np.zeros((2, patches[-1, -1] + 1))
    steering, work, cell = (np.empty(n, np.float32) for n in ((2, sensors, size), (3, size), (2, sensors)))
    _vote(
        cells.unit,
        weights,
        patches,
        cells.whitener,
        cells.frequencies_hz,
        advances_s,
        cells.odds,
        steering,
        work,
        cell,
        votes,
        sums,
    )
    votes = votes[:, : len(grid.directions)]
    votes -= votes.mean(axis=1, keepdims=True)
    background = np.maximum(votes.sum(axis=0), 0) * np.float32(1e-3)  # decides where no patch stands out
    votes -= (2 * np.sqrt(_chance_variance(sensors, cells.odds) * sums[1]) + _AGREEING * sums[0]).astype(
        np.float32
    )[:, None]
    np.maximum(votes, 0, out=votes)

    chosen: list[int] = []
    credits: list[float] = []
    left, open_ = votes.copy(), np.ones(len(grid.directions), np.float32)
    for _ in range(count):
        credit = (left.sum(axis=0) + background) * open_
        best = int(credit.argmax())
        if chosen and credit[best] < (0 if cells.band.sources else 0.005 * credits[0]):
            break
        chosen.append(best)
        credits.append(float(credit[best]))
        open_ *= _beyond(array, grid, best)
        np.minimum(left, np.maximum(votes - _CLEARLY * votes[:, best, None], 0), out=left)
    own = votes[:, chosen]
    wins = (own >= own.max(axis=1, keepdims=True)) & (own > 0)
    trust = (wins.T + np.float32(0.01))[:, patches] * (cells.weights[2] * on_grid)
    totals = np.array(credits) + 1e-3
    features = np.log([totals, totals / (sums[0].sum() + 1), totals / totals[0], 1 + wins.sum(axis=0)]).T
    return Proposals(*_refined(cells, grid.directions[chosen], trust), features)


@lru_cache(maxsize=256)
def _beyond(array: SensorArray, grid: Grid, index: int) -> Array:
    return apart(array, grid.directions[None, index], grid.directions)[0] > 1.5 * grid.step


@lru_cache
def _chance_variance(sensors: int, odds: float) -> float:
    """Return the variance of a vote in noise, where a cell's share is Beta(1, M - 1)."""
    shares = 1 - np.linspace(0.0005, 0.9995, 1000) ** (1 / (sensors - 1))
    return float(getattr(vote, "py_func", vote)(shares, 1.0, odds).var())


@filler
def _vote(
    unit: Array,
    weights: Array,
    patches: Array,
    whitener: Array,
    frequencies_hz: Array,
    advances_s: Array,
    odds: float,
    steering: Array,
    work: Array,
    cell: Array,
    votes: Array,
    sums: Array,
) -> None:
    """Add up each patch's votes (P, G), and its weights and their squares (2, P)."""
    size, steep = advances_s.shape[1], np.float32(odds)
    for f in range(len(frequencies_hz)):
        is_steered = False
        for t in range(len(weights)):
            weight = weights[t, f]
            if weight == 0:
                continue
            if not is_steered:
                grid_steering(advances_s, frequencies_hz[f], 0, size, whitener, f, steering)
                squared_norms(steering, size, work[2])
                is_steered = True
            for m in range(cell.shape[1]):
                cell[0, m], cell[1, m] = unit[0, m, t, f], unit[1, m, t, f]
            beam(steering, size, cell, work)
            row = votes[patches[t, f]]
            for g in range(size):
                row[g] += weight * vote(work[0, g] * work[0, g] + work[1, g] * work[1, g], work[2, g], steep)
            sums[0, patches[t, f]] += weight
            sums[1, patches[t, f]] += weight * weight


def _refined(cells: Cells, directions: Array, trust: Array) -> tuple[Array, Array]:
    """Move each direction to the best fit of the cells that vote for it, by reweighted Gauss-Newton steps.

    `trust` is (K, L, F). Also returns the sandwich covariances H⁻¹ (Σ g gᵀ) H⁻¹ (K, D, D), over the bins.
    """
    array, trust = cells.band.array, np.ascontiguousarray(trust, np.float32)
    for _ in range(2):
        advances_s, slopes_s = advances_and_slopes_s(array, directions, cells.band.range_m)
        steering, beams = cells.beams(advances_s, slopes_s)
        count, each = slopes_s.shape[1:]
        sums = np.zeros((count, 1 + each, len(cells.bins)), np.float32)
        _pulls(beams, trust, cells.odds, np.empty(len(cells.bins), np.float32), sums)
        slopes = steering[:, 1:].reshape(count, each, -1, len(cells.bins))
        curvature = (slopes * sums[:, :1, None]).reshape(count, each, -1) @ slopes.reshape(
            count, each, -1
        ).swapaxes(1, 2)
        curvature = curvature + (1e-6 * curvature.trace(axis1=1, axis2=2) + 1e-9)[:, None, None] * np.eye(
            each
        )
        pulls = np.linalg.solve(curvature, sums[:, 1:])
        directions = move(
            array, directions, 1.5 * pulls.sum(axis=2)
        )  # reweighting makes plain steps too short
    return directions, 8 * pulls @ pulls.swapaxes(1, 2) + 1e-12 * np.eye(each)


@filler
def _pulls(beams: Array, trust: Array, odds: float, weights: Array, sums: Array) -> None:
    """Sum w |aᴴy|² and each w Re(ȧᴴy · yᴴa) over the frames, with w the trust times the vote."""
    count, rows, _, frames, size = beams.shape
    for k in range(count):
        for t in range(frames):
            x, y = beams[k, 0, 0, t], beams[k, 0, 1, t]
            for f in range(size):
                weights[f] = trust[k, t, f] * vote(x[f] * x[f] + y[f] * y[f], np.float32(1), np.float32(odds))
            for d in range(rows):
                real, imag, out = beams[k, d, 0, t], beams[k, d, 1, t], sums[k, d]
                for f in range(size):
                    out[f] += weights[f] * (real[f] * x[f] + imag[f] * y[f])

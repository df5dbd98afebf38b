"""Proposing sources that come and go, such as talkers in a room: a DOA histogram of the cells.

The direct sound arrives before its echoes, so cells that have just become louder weigh most. Each
cell votes for the directions that it fits. Votes are pooled over patches of a few frames and a
quarter of the band, which cancels aliases. A direction then only gets credit in the patches where it
clearly beats those already chosen. An echo shares its source's patches, and so gets little.
"""

from functools import lru_cache

import numpy as np

from ...core.aliases import Array
from ..kernels.jit import filler, short_loops, unaliased
from ..kernels.lanes import SINGLES, as_lanes, gather, scatter
from ..likelihood.dml import LARGE_ARRAY
from ..manifold.base import Manifold
from ..manifold.scan import blocks_for, fill_blocks, folded, squared_beams, tiles
from ..manifold.space import Grid, Space
from ..manifold.srp_search import PairSpectra, high_lobes
from .cells import Cells, vote
from .proposals import Proposals

FEATURES = ("credit", "credit_share", "credit_of_first", "patches_won")
_AGREEING = 0.07  # the share of a patch's weight that must agree before the patch counts
_CLEARLY = 1.7
_HORIZON_FAVOUR = 1.2  # most sources lie near it: in standard deviations
_WIDEST = {"line": 200.0, "planar": 6.0, "volume": 3.5}  # apertures, in wavelengths, of about 1500 directions
_MOST_TOGETHER = 128  # cells, beyond which no further bin joins a product
_MANY_SENSORS = 13  # from which neighbouring bins share their steering vectors
_CELLS = (800, 2500)  # that vote: the best third, within these limits


def propose_by_vote(cells: Cells, count: int) -> Proposals:
    """Return up to `count` peaks of the histogram, and those of a GCC search where that has no grid."""
    band, frequencies_hz = cells.band, cells.frequencies_hz
    on_grid = band.manifold.beam_width_rad(frequencies_hz) * _WIDEST[band.space.shape] >= 1
    found = [_histogram_peaks(cells, on_grid, count)] if on_grid.any() else []
    if (
        band.manifold.is_free_field
        and cells.totals[2] @ ~on_grid > 0.25 * cells.totals[2].sum()
        and np.ptp(frequencies_hz) > 0.2 * frequencies_hz.max()
    ):
        sensors, first, second, spectra = cells.pairs
        first_hz = float(np.median(frequencies_hz - cells.places * band.step_hz))
        pairs = PairSpectra(
            spectra.sum(axis=0), sensors[first], sensors[second], cells.places, first_hz, band.step_hz
        )
        most = max(count // 2, band.sources or 0)
        directions = high_lobes(band.manifold, pairs, most, 0.0, 2 * cells.beam_width_rad, _HORIZON_FAVOUR)
        trust = np.repeat(cells.weights[2:] + 0.1 * cells.weights[:1], len(directions), axis=0)
        found.append(
            Proposals(*_refined(cells, directions, trust), np.zeros((len(directions), len(FEATURES))))
        )
    if len(found) == 2:
        return Proposals(*map(np.concatenate, zip(*found)))
    return found[0] if found else Proposals.none(len(FEATURES))


def _histogram_peaks(cells: Cells, on_grid: Array, count: int) -> Proposals:
    manifold, space, frames = cells.manifold, cells.band.space, len(cells.power)
    grid = manifold.grid(float(cells.frequencies_hz[on_grid].max()), 6.0 if space.is_line else 3.2)
    weights = cells.weights[2] * on_grid
    most = _CELLS[1] * LARGE_ARRAY // max(len(manifold), LARGE_ARRAY)  # more sensors make each vote surer
    spare = weights.size - max(min(weights.size // 3, most), _CELLS[0])
    weights *= weights >= max(
        0.05 * weights.max(), np.partition(weights.ravel(), spare)[spare] if spare > 0 else 0
    )
    times = np.arange(frames) // cells.patch_frames
    patches = cells.parts * (times[-1] + 1) + times[:, None]
    sensors, odds = len(manifold), np.float32(cells.odds)
    votes = (fold := folded(manifold, grid)).zeros(patches[-1, -1] + 1)
    voting = np.flatnonzero(weights.any(axis=0))
    steered_hz, owners = _steered_hz(cells.band.manifold, cells.frequencies_hz[voting])
    for part, first, table, rows in tiles(manifold, fold.grid, steered_hz) if len(voting) else ():
        own = (owners >= (lowest := part.start or 0)) & (owners < lowest + len(rows))
        rows, room = rows[owners[own] - lowest], _room(frames, table)
        _add_votes(cells.unit, voting[own], weights, patches, table, rows, odds, first, *room, votes)
    votes = fold.unfolded(votes)
    total, squares = (np.bincount(patches.ravel(), weights.ravel() ** power) for power in (1, 2))
    means = np.einsum("pg->p", votes) / votes.shape[1]
    background = np.maximum(votes.sum(axis=0) - means.sum(), 0) * 1e-3  # decides where no patch stands out
    needed = means + 2 * np.sqrt(_chance_variance(sensors, cells.odds) * squares) + _AGREEING * total
    votes -= needed.astype(np.float32)[:, None]
    counting = np.flatnonzero(votes.max(axis=1) > 0)
    votes = np.maximum(votes[counting], 0)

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
        open_ *= _beyond(space, grid, best)
        np.minimum(left, np.maximum(votes - _CLEARLY * votes[:, best, None], 0), out=left)
    own = votes[:, chosen]
    wins = np.zeros((len(total), len(chosen)), np.float32)
    wins[counting] = (own >= own.max(axis=1, keepdims=True)) & (own > 0)
    trust = (wins.T + 0.01).take(patches, axis=1) * (cells.weights[2] * on_grid)
    totals = np.array(credits) + 1e-3
    features = np.log([totals, totals / (total.sum() + 1), totals / totals[0], 1 + wins.sum(axis=0)]).T
    return Proposals(*_refined(cells, grid.directions[chosen], trust), features)


def _steered_hz(manifold: Manifold, frequencies_hz: Array) -> tuple[Array, Array]:
    """Return the frequencies to steer at, and each bin's index among them.

    A large array's table is too big to keep, so bins share it. No vote moves by over a twelfth of a beam.
    """
    if len(manifold) < _MANY_SENSORS or not manifold.is_free_field:
        return frequencies_hz, np.arange(len(frequencies_hz))
    step_hz = manifold.array.beam_width_rad(1.0) / 6
    rounded_hz = np.where(
        frequencies_hz > 6 * step_hz, np.rint(frequencies_hz / step_hz) * step_hz, frequencies_hz
    )
    return np.unique(rounded_hz, return_inverse=True)


@lru_cache(maxsize=256)
def _beyond(space: Space, grid: Grid, index: int) -> Array:
    return space.apart(grid.directions[None, index], grid.directions)[0] > 1.5 * grid.step


@lru_cache
def _chance_variance(sensors: int, odds: float) -> float:
    """Return the variance of a vote in noise, where a cell's share is Beta(1, M - 1)."""
    shares = 1 - np.linspace(0.0005, 0.9995, 1000) ** (1 / (sensors - 1))
    return float(getattr(vote, "py_func", vote)(shares, 1.0, odds).var())


def _room(frames: int, table: Array) -> tuple[Array, Array, Array]:
    """Return room for the cells that wait for one product: their vectors, their places and the blocks."""
    most, parts = frames + _MOST_TOGETHER, table.shape[1]
    vectors, places = np.empty((most, parts), np.float32), np.empty((most, 2), np.int64)
    return vectors, places, blocks_for(table)


@filler
def _add_votes(
    unit: Array,
    bins: Array,
    weights: Array,
    patches: Array,
    table: Array,
    rows: Array,
    odds: np.float32,
    first: int,
    vectors: Array,
    waiting: Array,
    blocks: Array,
    votes: Array,
) -> None:
    """Add up each patch's votes (P, sides, H) for the directions of one tile, from the `first` on."""
    short_loops()
    unaliased()
    sensors, whole, count = unit.shape[1], np.float32(unit.shape[1]), 0
    last, blocks = first + table.shape[2] - 1, as_lanes(blocks)
    for i in range(len(bins)):
        f = bins[i]
        for t in range(len(weights)):
            for m in range(sensors if weights[t, f] else 0):
                vectors[count, m], vectors[count, sensors + m] = unit[0, m, t, f], unit[1, m, t, f]
            waiting[count, 0], waiting[count, 1] = t, f
            count += weights[t, f] > 0
        if i + 1 < len(bins) and rows[i + 1] == rows[i] and count < _MOST_TOGETHER:
            continue
        fill_blocks(table[rows[i]], blocks)
        for block in range(len(blocks)):
            start = first + 2 * block * SINGLES
            for n in range(count):
                t, f, beams = waiting[n, 0], waiting[n, 1], squared_beams(vectors, n, blocks[block])
                for k in range(4):
                    if k // 2 < votes.shape[1] and start + k % 2 * SINGLES <= last:
                        place = patches[t, f], k // 2, (start + k % 2 * SINGLES, last)
                        own = weights[t, f] * vote(beams[k], whole, odds)
                        scatter(votes, place, gather(votes, place) + own)
        count = 0


def _refined(cells: Cells, directions: Array, trust: Array) -> tuple[Array, Array]:
    """Move each direction to the best fit of the cells that vote for it, by reweighted Gauss-Newton steps.

    `trust` is (K, L, F). Also returns the sandwich covariances H⁻¹ (Σ g gᵀ) H⁻¹ (K, D, D), over the bins.
    """
    manifold, trust = cells.band.manifold, np.ascontiguousarray(trust, np.float32)
    for _ in range(2):
        waves = manifold.waves(cells.frequencies_hz, directions, slopes=True)
        steering, count, each = (
            cells.manifold.unit_waves(cells.frequencies_hz, waves),
            len(waves),
            manifold.space.dims,
        )
        sums = np.zeros((count, 1 + each, len(cells.bins)), np.float32)
        _pulls(cells.beams(steering), trust, cells.odds, np.empty(len(cells.bins), np.float32), sums)
        slopes = steering[:, 1:].reshape(count, each, -1, len(cells.bins))
        curvature = (slopes * sums[:, :1, None]).reshape(count, each, -1) @ slopes.reshape(
            count, each, -1
        ).swapaxes(1, 2)
        curvature = curvature + (1e-6 * curvature.trace(axis1=1, axis2=2) + 1e-9)[:, None, None] * np.eye(
            each
        )
        pulls = np.linalg.solve(curvature, sums[:, 1:])
        # Reweighting makes plain steps too short.
        directions = manifold.space.move(directions, 1.5 * pulls.sum(axis=2))
    return directions, 8 * pulls @ pulls.swapaxes(1, 2) + 1e-12 * np.eye(each)


@filler
def _pulls(outputs: Array, trust: Array, odds: float, weights: Array, sums: Array) -> None:
    """Sum w |aᴴy|² and each w Re(ȧᴴy · yᴴa) over the frames, with w the trust times the vote."""
    unaliased()
    count, rows, _, frames, size = outputs.shape
    for k in range(count):
        for t in range(frames):
            x, y = outputs[k, 0, 0, t], outputs[k, 0, 1, t]
            for f in range(size):
                weights[f] = trust[k, t, f] * vote(x[f] * x[f] + y[f] * y[f], np.float32(1), np.float32(odds))
            for d in range(rows):
                real, imag, out = outputs[k, d, 0, t], outputs[k, d, 1, t], sums[k, d]
                for f in range(size):
                    out[f] += weights[f] * (real[f] * x[f] + imag[f] * y[f])

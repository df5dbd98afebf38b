"""Sources that come and go in a room, such as talkers: a vote of the time-frequency cells.

The direct sound arrives before its echoes, so cells that have just become louder weigh most. Each
cell votes for the directions that it fits. Votes are pooled over patches of a few frames and a
quarter of the band, which cancels aliases. A source then only gets credit in the patches where it
clearly beats those already chosen. An echo shares its source's patches, and so gets none.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ...core import wrap_deg
from ...core.aliases import Array
from ..geometry.direction_grid import Grid, search_grid
from ..kernels.jit import kernel, shared, short_loops
from ..likelihood.dml import DmlFitter, grid_advances_s
from ..likelihood.dml_scan import unit_phasors
from ..likelihood.noise_model import room_whitener
from ..likelihood.standard_errors import scatter_covariances
from ..model.problem import NO_SOURCES, Band, Solution
from ..snapshots.covariance import covariance_roots

_DIFFUSE_RATIO = 3.0
_CHANCE_FIT = 0.01  # a cell of noise gives half a vote to a direction this often
_STEADY_WEIGHT = 0.2
_PARTS, _PATCH_FRAMES, _MOST_PATCH_TIMES = 4, 2, 64
_PURITY = 0.07  # the share of a patch's weight that must agree before the patch counts
_CLEARLY = 1.7
_SURE_VOTES, _SURE_SHARE = 20.0, 0.006  # above what diffuse noise gets when its level jumps about
_FURTHER_VOTES, _FURTHER_SHARE, _BESIDE_SHARE = 5.0, 0.04, 0.3
_NEAR_DEG, _EXPECTED_DISCOUNT = 15.0, 0.5
_MOST_DIRECTIONS, _MOST_WORK = 2500, 3e8  # the work is cells × sensors × directions
_PULL = 1.5  # the weights follow the estimate, which widens its scatter by about this much


@kernel
def _onset_weights(powers: Array, ranked: Array, resolving: Array) -> Array:
    """Weigh cells by their rise over the decaying past, and over the bin's quietest tenth."""
    short_loops()
    weights = np.empty_like(powers)
    frames = powers.shape[1]
    for f in range(len(powers)):
        past = ranked[f, frames // 2]
        for t in range(frames):
            if t >= 2:  # the frame before overlaps this one
                past = max(powers[f, t - 2], past / 2)
            rise = _STEADY_WEIGHT + (1 - _STEADY_WEIGHT) * max(1 - past / powers[f, t], 0.0)
            weights[f, t] = resolving[f] * rise * max(1 - 2 * ranked[f, frames // 10] / powers[f, t], 0.0)
    return weights


@kernel
def _vote(
    snapshots: Array,
    rms: Array,
    weights: Array,
    patches: Array,
    whitener: Array,
    frequencies_hz: Array,
    advances_s: Array,
    odds: float,
) -> tuple[Array, Array]:
    """Return each patch's votes (P, G), and the whitened cells of unit length (F, M, L).

    A cell that a wave explains to the share c gives it the vote c² / (c² + odds² (1 - c)²).
    """
    bins, sensors, frames = snapshots.shape
    size = advances_s.shape[1]
    votes, cells = np.zeros((patches[-1, -1] + 1, size), np.float32), np.zeros(snapshots.shape, np.complex128)
    real, imag = np.empty((sensors, size), np.float32), np.empty((sensors, size), np.float32)
    x, y, norms = np.empty(size, np.float32), np.empty(size, np.float32), np.empty(size, np.float32)
    cell, steep = np.empty(sensors, np.complex128), np.float32(odds)
    for f in range(bins):
        total = 0.0
        for t in range(frames):
            total += weights[f, t]
        if total == 0:
            continue
        unit_phasors(advances_s, frequencies_hz[f], 0, size, real, imag)
        for g in range(size):
            norms[g] = 0
        for m in range(sensors - 1, -1, -1):
            for g in range(size):
                x[g] = y[g] = 0
            for n in range(m + 1):
                factor = np.float32(whitener[f, m, n])
                for g in range(size):
                    x[g] += factor * real[n, g]
                    y[g] += factor * imag[n, g]
            for g in range(size):
                real[m, g], imag[m, g] = x[g], y[g]
                norms[g] += x[g] * x[g] + y[g] * y[g]
        for t in range(frames):
            if weights[f, t] == 0:
                continue
            power = 0.0
            for m in range(sensors):
                cell[m] = 0
                for n in range(m + 1):
                    cell[m] += whitener[f, m, n] / rms[f] * snapshots[f, n, t]
                power += cell[m].real ** 2 + cell[m].imag ** 2
            for g in range(size):
                x[g] = y[g] = 0
            for m in range(sensors):
                cells[f, m, t] = cell[m] * (1 / np.sqrt(power))
                value = np.complex64(cells[f, m, t])
                for g in range(size):
                    x[g] += real[m, g] * value.real + imag[m, g] * value.imag
                    y[g] += real[m, g] * value.imag - imag[m, g] * value.real
            row, weight = votes[patches[f, t]], np.float32(weights[f, t])
            for g in range(size):
                inside = x[g] * x[g] + y[g] * y[g]
                outside = steep * (norms[g] - inside)
                row[g] += weight * inside * inside / (inside * inside + outside * outside)
    return votes, cells


@shared
def _cell_votes(shares: Any, odds: float) -> Any:
    against = odds * (1 - shares)
    return shares * shares / (shares * shares + against * against)


@kernel
def _trusted_cells(
    cells: Array, weights: Array, bins: Array, steering: Array, inverse_gram: Array, odds: float
) -> tuple[Array, Array]:
    """Return the cells of `bins` that have a weight, (n, M, l), each times the root of its trust (n, l).

    The trust is the weight times the vote for one wave's `steering` (n, M, 1). Short rows end in zeros.
    """
    short_loops()
    _, sensors, frames = cells.shape
    longest = 0
    for f in bins:
        count = 0
        for t in range(frames):
            count += weights[f, t] > 0
        longest = max(longest, count)
    trusted, trust = np.zeros((len(bins), sensors, longest), np.complex128), np.zeros((len(bins), longest))
    for row in range(len(bins)):
        f, count = bins[row], 0
        for t in range(frames):
            if weights[f, t] > 0:
                beam = 0j
                for m in range(sensors):
                    beam += steering[row, m, 0].conjugate() * cells[f, m, t]
                share = (beam * beam.conjugate()).real * inverse_gram[row, 0, 0].real
                trust[row, count] = weights[f, t] * _cell_votes(share, odds)
                root = np.sqrt(trust[row, count])
                for m in range(sensors):
                    trusted[row, m, count] = cells[f, m, t] * root
                count += 1
    return trusted, trust


@lru_cache
def _chance(sensors: int) -> tuple[float, float]:
    """Return the odds for half a vote, and a vote's variance in noise, where c is Beta(1, M - 1)."""
    miss = max(_CHANCE_FIT ** (1 / (sensors - 1)), 0.05)
    votes = _cell_votes(1 - np.linspace(0.0005, 0.9995, 1000) ** (1 / (sensors - 1)), (1 - miss) / miss)
    return (1 - miss) / miss, float(votes.var())


@dataclass(frozen=True, eq=False)
class DoaHistogram:
    """The votes (P, G) above chance that each patch gave to each direction of `grid`.

    `fitter` holds the whitened cells (F, M, L). `weights` and `patches` are each cell's, (F, L).
    """

    band: Band
    grid: Grid
    votes: Array
    fitter: DmlFitter
    weights: Array
    patches: Array

    @classmethod
    def of(cls, band: Band, powers: Array) -> "DoaHistogram":
        array, frequencies_hz, frames = band.array, band.frequencies_hz, powers.shape[1]
        wavelengths = 1 / array.beam_width_rad(frequencies_hz)
        oversampling, per_square = {"line": (6.0, 0.0), "planar": (3.5, 1.0), "volume": (3.0, 4.0)}[
            array.shape
        ]
        widest = np.sqrt(_MOST_DIRECTIONS / (np.pi * per_square)) / oversampling if per_square else np.inf
        used = wavelengths <= max(widest, np.sort(wavelengths)[len(wavelengths) // 8])
        grid = search_grid(array, float(frequencies_hz[used].max()), oversampling)
        weights = _onset_weights(
            powers, np.sort(powers, axis=1), used * wavelengths**2 / (wavelengths**2 + 0.04)
        )
        spare = weights.size - int(_MOST_WORK / (len(array) * len(grid.directions)))
        weights[weights < max(0.05, np.partition(weights.ravel(), spare)[spare] if spare > 0 else 0)] = 0

        times = np.arange(frames) // max(_PATCH_FRAMES, -(-frames // _MOST_PATCH_TIMES))
        per_bin = weights.sum(axis=1) + 1e-9
        parts = np.minimum(np.cumsum(per_bin) * (_PARTS / per_bin.sum()), _PARTS - 1).astype(int)
        patches = parts[:, None] * (times[-1] + 1) + times
        odds, variance = _chance(len(array))
        whitener = room_whitener(array, frequencies_hz, _DIFFUSE_RATIO)
        snapshots, advances_s = (
            np.require(band.snapshots, None, ["C", "W"]),
            grid_advances_s(array, grid, band.range_m),
        )
        votes, cells = _vote(
            snapshots, band.roots[1], weights, patches, whitener, frequencies_hz, advances_s, odds
        )
        votes = votes[:, : len(grid.directions)]
        total, squares = (np.bincount(patches.ravel(), weights.ravel() ** power) for power in (1, 2))
        bar = votes.mean(axis=1) + 2 * np.sqrt(variance * squares) + _PURITY * total
        votes = np.maximum(votes - bar[:, None].astype(np.float32), 0)
        return cls(
            band,
            grid,
            votes,
            DmlFitter(cells, frequencies_hz, array, band.range_m, whitener),
            weights,
            patches,
        )

    def winners(self, most: int) -> tuple[list[int], bool]:
        """Return the grid's index of each source, and whether the first is beyond doubt.

        They are `band.sources` many, or all with enough votes. Fewer are enough where one was just heard.
        """
        band, directions = self.band, self.grid.directions
        bearings_deg = band.array.angles(directions)[0]
        expected = directions @ band.expected.T > np.cos(np.radians(_NEAR_DEG))
        held, beside = np.zeros((len(self.votes), 1), np.float32), np.zeros(len(directions))
        chosen: list[int] = []
        needed, is_sure = _FURTHER_VOTES, False
        while len(chosen) < (band.sources or most):
            credit = np.maximum(self.votes - held, 0).sum(axis=0)
            discounts = np.where(expected.any(axis=1), _EXPECTED_DISCOUNT, 1.0)
            passing = credit > np.maximum(needed * discounts, beside)
            if not passing.any() and band.sources and chosen:
                passing = credit > beside
            if not passing.any():
                break
            best = int(np.argmax(credit * passing))
            if not chosen:
                is_sure = credit[best] > discounts[best] * max(_SURE_VOTES, _SURE_SHARE * self.weights.sum())
                needed = max(needed, _FURTHER_SHARE * float(credit[best]))
            chosen.append(best)
            held = np.maximum(held, _CLEARLY * self.votes[:, best, None])
            # Floor and ceiling put strong echoes at nearly the source's own bearing.
            near = np.abs(wrap_deg(bearings_deg - bearings_deg[best])) < _NEAR_DEG
            beside = np.maximum(beside, near * _BESIDE_SHARE * credit[best])
            expected = expected[:, ~expected[best]]
        return chosen, is_sure

    def solution(self, chosen: list[int]) -> Solution:
        """Slide each source off the grid, to the best fit of the cells that it won."""
        if not chosen:
            return NO_SOURCES
        own = self.votes[:, chosen]
        owners = np.where(own.max(axis=1) > 0, own.argmax(axis=1), -1)[self.patches]
        found = [
            self._refined(self.grid.directions[None, index], self.weights * (owners == number))
            for number, index in enumerate(chosen)
        ]
        return Solution(np.vstack([d for d, _ in found]), covariances=np.vstack([c for _, c in found]))

    def _refined(self, direction: Array, weights: Array) -> tuple[Array, Array]:
        whole, bins = self.fitter, weights.sum(axis=1).nonzero()[0]
        sensors, whitener = whole.data.shape[1], whole.whitener[bins]
        fitter = DmlFitter(
            whole.data[bins, :, :0], whole.frequencies_hz[bins], whole.array, whole.range_m, whitener
        )
        fit, odds = fitter.at(direction), _chance(sensors)[0]
        for _ in range(2):
            trusted, trust = _trusted_cells(whole.data, weights, bins, fit.steering, fit.inverse_gram, odds)
            if trusted.shape[2] > sensors:
                roots, rms, _ = covariance_roots(trusted, 0.0)
                trusted = roots * rms[:, None, None]
            fit = replace(fitter, data=trusted).refine(fit.directions, 1e-4, 4)[0]
        worth = trust.sum() ** 2 / np.vdot(trust, trust) / len(bins)
        noise = np.full(len(bins), fit.cost / (len(bins) * (sensors - 1) * worth))
        return fit.directions, _PULL**2 * scatter_covariances(fit, noise, np.ones((len(bins), 1)), 2.0)

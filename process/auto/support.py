"""How well each candidate explains each cell, summed in the ways that the features need."""

from dataclasses import dataclass

import numpy as np

from ...core.aliases import Array
from ..kernels.jit import filler, unaliased
from .autofocus import Focus, autofocus
from .cells import Cells, vote
from .cross_spectra import nulled_coherences, with_leaders
from .proposals import Candidates

_LEADERS = 3
_FRAME_LAGS = 2


@dataclass(frozen=True, eq=False)
class Support:
    """K candidates, each the one that adds most votes to those before it.

    Attributes
    ----------
    sums : (3, 4, K, F) over the frames, under each of the cells' weights: the share c = |aᴴy|² of a cell
        that is explained, the vote, its excess over stronger candidates', and the vote where c is highest
    bin_fits, zero_delay_fits : (K, F) the mean of c, and (F,) the same for no delay between the sensors
    mirror_fits : (2, K, F) the sum of c for the opposite direction: with all cells alike, and by onset
    expected_realness : (K, F) what `Cells.realness` would be for each candidate alone
    patch_votes, patch_weights : (K, 4, T) and (4, T), by onset, for each quarter of the band and few frames
    coherences : (K, J, F) of each beam, with one of the J first nulled, with that one's beam
    lagged_coherences : (K, J, 5, F) the same, with each beam some frames earlier or later
    overlaps : (K, J, F) |aᴴb|² of their steering vectors
    focus : the pairs' GCCs
    coherence, log_prominence, loudness : (F,) of the cells' bins
    has_history : whether the noise floor remembers an earlier window
    """

    cells: Cells
    candidates: Candidates
    sums: Array
    bin_fits: Array
    zero_delay_fits: Array
    mirror_fits: Array
    expected_realness: Array
    patch_votes: Array
    patch_weights: Array
    coherences: Array
    lagged_coherences: Array
    overlaps: Array
    focus: Focus
    coherence: Array
    log_prominence: Array
    loudness: Array
    has_history: bool

    @classmethod
    def of(cls, cells: Cells, candidates: Candidates, has_history: bool) -> "Support":
        band, bins, count = cells.band, cells.bins, len(candidates.directions)
        frames, size = cells.power.shape
        waves = band.manifold.waves(cells.frequencies_hz, candidates.directions)
        steering = cells.manifold.unit_waves(
            cells.frequencies_hz, np.concatenate([waves, np.ones_like(waves[:1]), waves.conj()])
        )
        beams = cells.beams(steering)
        fits = np.einsum("kctf,kctf->ktf", beams[:, 0], beams[:, 0])
        fits, mirrored = fits[: count + 1], fits[count + 1 :]
        coherence, log_prominence = (
            np.clip(band.coherence[bins], 0, 1),
            np.log(np.maximum(band.prominence[bins], 1)),
        )
        bin_fits = fits.sum(axis=1) / np.float32(frames)
        lasting = (coherence * band.steadiness[bins]) ** 2 * (1 + log_prominence**2) ** 2
        # Votes saturate, so a tone's best candidate is told from a near miss by its log-likelihood.
        gains = (np.log(1.003 - 1 / len(band.array)) - np.log(1.003 - bin_fits)) * (
            0.25 * lasting / (lasting.sum() + 1e-9)
        )
        weights = cells.weights[2] / cells.totals[2].sum()

        order, votes = np.arange(count), np.empty((count + 2, frames, size), np.float32)
        sums = np.zeros((3, 4, count, size), np.float32)
        _sum_votes(
            fits,
            weights,
            gains.astype(np.float32),
            cells.weights,
            cells.odds,
            order,
            votes,
            np.zeros((5, size), np.float32),
            sums,
        )
        quarters = (cells.parts[:, None] == np.arange(4)).astype(np.float32)
        votes[count] = 1
        patches = (votes[: count + 1] * cells.weights[2]) @ quarters
        patches = np.add.reduceat(patches, range(0, frames, cells.patch_frames), axis=1).swapaxes(1, 2)

        steering, beams = steering[order, 0], beams[order, 0]
        overlaps = with_leaders(steering, min(count, _LEADERS))[:, :, 0].conj()
        onsets = beams * np.sqrt(cells.weights[2] + np.float32(0.03))
        rms = band.roots.rms[bins]
        return cls(
            cells,
            candidates.take(order),
            sums,
            bin_fits[order],
            bin_fits[-1],
            np.einsum("wtf,ktf->wkf", cells.weights[::2], mirrored)[:, order],
            np.abs(np.einsum("kmf,kmf->kf", waves[:, 0], waves[:, 0]))[order] / len(band.array),
            patches[order],
            patches[count],
            nulled_coherences(onsets, overlaps, range(1))[:, :, 0],
            nulled_coherences(beams * cells.heard, overlaps, range(-_FRAME_LAGS, _FRAME_LAGS + 1)),
            np.abs(overlaps) ** 2,
            autofocus(cells, steering),
            coherence,
            log_prominence,
            (rms / rms.max()) ** 2,
            has_history,
        )


@filler
def _sum_votes(
    fits: Array,
    ranking: Array,
    gains: Array,
    weights: Array,
    odds: float,
    order: Array,
    votes: Array,
    work: Array,
    sums: Array,
) -> None:
    """Fill `order`, greedily by the new votes under `ranking` and the new `gains` (K, F); then `sums`.

    The last two of `votes` (K + 2, L, F) are room for the best vote so far, and the best fit of all.
    """
    unaliased()
    count, (frames, size), zero = len(order), ranking.shape, np.float32(0)
    held, best = votes[count], votes[count + 1]
    for t in range(frames):
        for f in range(size):
            held[t, f] = best[t, f] = 0
        for k in range(count):
            for f in range(size):
                votes[k, t, f] = vote(fits[k, t, f], np.float32(1), np.float32(odds))
                best[t, f] = max(best[t, f], fits[k, t, f])
    for rank in range(count):
        most = np.float32(-1)
        for place in range(rank, count):
            k, total = order[place], zero
            for t in range(frames):
                for f in range(size):
                    # A near miss gets as full a vote as the cell's best fit, and must not come before it.
                    share = np.float32(1 if fits[k, t, f] >= best[t, f] else 0.6)
                    total += share * ranking[t, f] * max(votes[k, t, f] - held[t, f], zero)
            for f in range(size):
                total += max(gains[k, f] - work[4, f], zero)
            if total > most:
                most, order[place], order[rank] = total, order[rank], k
        k = order[rank]
        for f in range(size):
            work[4, f] = max(work[4, f], gains[k, f])
        for t in range(frames):
            for f in range(size):
                fit, own = fits[k, t, f], votes[k, t, f]
                work[0, f], work[1, f], work[2, f] = fit, own, max(own - held[t, f], zero)
                work[3, f] = own if fit >= best[t, f] else zero
            for f in range(size):
                held[t, f] = max(held[t, f], work[1, f])
            for row in range(12):
                out, factors, values = sums[row // 4, row % 4, rank], weights[row // 4, t], work[row % 4]
                for f in range(size):
                    out[f] += factors[f] * values[f]

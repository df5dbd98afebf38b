"""Pooling an STFT's neighbouring bins, so that a method runs on a few subbands in place of many bins.

A subband's covariance is a weighted sum of those of its cells (one bin of one frame each), which leaves the
directions in it as they were. Where the level comes and goes, a cell counts by how far the sound has just
risen in it: the precedence effect.
"""

from typing import NamedTuple

import numpy as np

from ...core.aliases import Array
from ..detection.glrt import Arrivals
from ..likelihood.bin_selection import HANN_REDUNDANCY, band_fitter, best_of_runs, bin_scores
from ..likelihood.noise_model import NoiseModel
from ..model.problem import Band
from ..signals.covariance import hermitian
from ..signals.onsets import onset_weights

_FOR_EACH_SOURCE = 12  # subbands
_BESIDE = np.arange(-6, 7)  # the bins that a subband may hold, from its best one
_USUAL_BINS = 9  # in a subband. With more, good bins would be left out.
_WIDEST = 0.15  # of that bin's frequency, to each side
_STEADY, _UNSTEADY = 0.7, 0.5  # values of `Band.steadiness`
_LEAST_RISE = 0.05
_LOADING = 1e-6  # covers the rounding of single precision


class Subbands(NamedTuple):
    """A `band` with one frequency for each of S subbands, and their `scores` (S,).

    Attributes
    ----------
    bins_hz, terms : (S, n) and (S, n, M, M), the bins of each subband and their parts of its covariance
    overlap : how many subbands hold as much as one independent bin
    """

    band: Band
    scores: Array
    bins_hz: Array
    terms: Array
    overlap: float

    def heard_hz(self, waves: Array, owners: Array) -> Array:
        """Return the mean frequency (V,) of each wave (V, M) in its subband, given by rising `owners` (V,).

        Two sources may fill different bins of one subband, and a wrong frequency would scale their sines.
        """
        places = np.arange(len(owners)) - owners.searchsorted(owners)
        if not places.any():
            return self.band.frequencies_hz[owners]
        rows = np.zeros((len(self.scores), places.max() + 1, waves.shape[1]), complex)
        rows[owners, places] = waves.conj()
        duals = np.linalg.solve(rows @ hermitian(rows) + 1e-6 * np.eye(rows.shape[1]), rows)[:, None]
        powers = np.abs(np.vecdot(duals, duals @ self.terms))[owners, :, places] + 1e-300
        return np.vecdot(powers, self.bins_hz[owners]) / powers.sum(axis=1)

    def covariances(self, directions: Array) -> Array:
        """Return the covariances (K, D, D) of these directions, from how well they fit the subbands."""
        noise_model = NoiseModel(band_fitter(self.band), self.band.snapshot_count, is_white=True)
        return Arrivals.at(noise_model, directions).covariances(self.overlap)


def subbands(band: Band, most: int) -> Subbands | None:
    """Return at most `most` subbands around the best bins, or None where `most` single bins do better."""
    sensors, frames = band.snapshots.shape[1:]
    if not (band.overlapped and band.manifold.is_free_field):  # a response may change from bin to bin
        return None
    if sensors > 2 * frames:  # pooling would raise the rank, and so the cost
        return None
    covariances, coherence = _weighted_covariances(band)
    scores = bin_scores(band, coherence)
    good = int(np.count_nonzero(scores))
    # It takes more votes to tell several sources apart, or a source from its aliases.
    aliased = max(scores @ band.frequencies_hz / (scores.sum() * band.array.aliasing_hz), 1)
    count = min(round(max(_FOR_EACH_SOURCE * (band.sources or 1) * aliased, good / _USUAL_BINS)), most)
    if good <= count:
        return None
    centres = best_of_runs(scores, count)
    bins, is_member = _members(band, centres, _unspread(band, covariances, centres))
    is_member &= scores[bins] > 0
    members = np.count_nonzero(is_member)
    if members < min(max(most, 1.5 * count), good):  # the bins are too clean to pool
        return None
    shares, bins_hz = coherence[bins] * is_member, band.frequencies_hz[bins]
    shares /= shares.sum(axis=1, keepdims=True)
    terms = covariances[bins] * shares[..., None, None]
    roots = np.linalg.cholesky(terms.sum(axis=1) + _LOADING * np.eye(sensors))
    heard = shares * np.sqrt(shares)  # the strongest wave's part of a bin is about the root of its coherence
    centroids_hz = np.vecdot(heard, bins_hz) / heard.sum(axis=1)
    pooled = Band(roots, centroids_hz, band.manifold, band.sources, band.snapshot_count)
    return Subbands(pooled, scores[centres], bins_hz, terms, HANN_REDUNDANCY * len(centres) / members)


def _members(band: Band, centres: Array, reach: Array) -> tuple[Array, Array]:
    """Return the bins (S, n) around the `centres`, and which are their own and within the share `reach`."""
    bins, frequencies_hz = centres[:, None] + _BESIDE, band.frequencies_hz
    edges = np.concatenate([[-1], (centres[:-1] + centres[1:]) // 2, [len(frequencies_hz) - 1]])[:, None]
    is_own = (bins > edges[:-1]) & (bins <= edges[1:])
    bins = np.where(is_own, bins, centres[:, None])
    offsets = np.abs(frequencies_hz[bins] / frequencies_hz[centres, None] - 1)
    return bins, is_own & (offsets <= np.minimum(reach, _WIDEST)[:, None])


def _weighted_covariances(band: Band) -> tuple[Array, Array]:
    """Return each bin's covariance (F, M, M) at a trace of 1, and its `Band.coherence` (F,).

    If cells have the shares p of the trace, noise gives a squared norm of (1 + (M - 1) Σ p²) / M.
    """
    (_, rms, powers, _), sensors = band.roots, len(band.array)
    powers = powers.astype(np.float32)
    unsteadiness = np.clip((_STEADY - band.steadiness) / (_STEADY - _UNSTEADY), 0, 1)[:, None]
    # Over its amplitude, so that a few loud cells do not outvote the rest.
    shares = powers * np.exp(
        np.log((onset_weights(powers.T).T + _LEAST_RISE) / np.sqrt(powers)) * unsteadiness
    )
    shares /= shares.sum(axis=1, keepdims=True)
    gains = (np.sqrt(shares / (sensors * powers)) / rms[:, None]).astype(band.snapshots.real.dtype)
    cells = (band.snapshots * gains[:, None]).astype(np.complex64, copy=False)
    covariances = cells @ hermitian(cells)
    chance = (1 + (sensors - 1) * np.minimum(np.vecdot(shares, shares), 0.5)) / sensors
    return covariances, np.maximum((_squared_norms(covariances) - chance) / (1 - chance), 1e-6)


def _squared_norms(covariances: Array) -> Array:
    parts = covariances.reshape(len(covariances), -1).view(np.float32)
    return np.vecdot(parts, parts)


def _unspread(band: Band, covariances: Array, bins: Array) -> Array:
    """Return the share Δf / f around these bins in which a steering vector changes by less than the noise.

    Across ±Δf, a wave with leads of variance τ² spreads the share (2π Δf τ)² / 3 of its power into a second
    eigenvalue. That must stay under the mean of those that the sources leave, or it would hide a faint one.
    On a line or a ring, τ is at most about a third of the time that a wave takes to cross the array.
    """
    left = max(len(band.array) - (band.sources or 1), 1)
    if band.sources == 1:  # the largest eigenvalue is a little under the matrix's norm
        rest = 1 - np.sqrt(_squared_norms(covariances[bins]))
    else:
        rest = np.linalg.eigvalsh(covariances[bins])[:, :left].sum(axis=1)
    beams_rad = band.manifold.beam_width_rad(band.frequencies_hz[bins])
    return np.sqrt(3 / left * np.abs(rest)) * beams_rad * (3 / (2 * np.pi))

"""Telling a wave that is only a delayed copy of another, such as the echo of a house front or the sea bed.

The classifier's features compare beams over a few frames, where a later echo looks like a source of its own.
Here the likely waves are separated by least squares, and turned back into signals in time. The share of a
wave u that a delayed copy of another wave s explains is their normalised cross-correlation,

    ρ(τ) = |Σ u(t) s*(t - τ)|² / (Σ |u(t)|² Σ |s(t - τ)|²).

Walls and the ground colour each path differently, so each wave's own spectrum is flattened first, and ρ is
averaged over the few sub-bands in which u is clearest.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft

from ...core.aliases import Array
from ..decision.classifier import Verdicts
from ..model.problem import Band
from ..signals.covariance import hermitian
from ..signals.stft import overlap_added, phasors, squared
from .neighbours import REMEMBERED_WINDOWS
from .support import Support

_REACH_FRAMES = 30  # how far before its echo's window a source is looked for
_MOST_FRAMES = 64
_SUB_BANDS, _WIDTH = 4, 32  # how many are compared, and the bins in each
_FRAME = 2 * _WIDTH  # samples, so that no peak falls between two lags
_SOONEST = _FRAME // 8  # a wave may take this long to cross the array, and meanwhile leaks into the others
_SPREAD = _FRAME // 4 + 1  # lags: about 8 ms of sound. More would gather a room's reverberation
_LOADING, _NEGLIGIBLE = 1e-3, 0.03
_DEEPEST_NOTCH = 0.05  # of a wave's mean power, below which a bin is not raised further
# Fitted to simulated sources by walls outdoors, and to several in a room, which count as the commoner case.
_EVEN_ODDS, _STEEPNESS = 0.31, 3.4


class Earlier(NamedTuple):
    """The last frames of an earlier window, and the directions (K, 3) that were likely in it."""

    band: Band
    directions: Array


class LateEchoes:
    """Judges one stream's windows, in order. It keeps the frames of the last half second or so."""

    def __init__(self) -> None:
        self._earlier: list[Earlier] = []

    def probabilities(self, support: Support, verdicts: Verdicts) -> Array:
        """Return the probability (K,) that a likely wave is an echo.

        It is even if about a quarter of the wave is a copy, since noise and other paths make up the rest.
        """
        band, directions = support.cells.band, support.candidates.directions
        shares, likely = np.zeros(len(directions)), np.flatnonzero(verdicts.confidence > 0.5)
        if band.bins is None:
            return shares
        oldest = band.number - min(round(_REACH_FRAMES / band.snapshot_count) or 1, REMEMBERED_WINDOWS)
        earlier = [window for window in self._earlier if oldest <= window.band.number < band.number]
        last = replace(band, snapshots=band.snapshots[..., -_REACH_FRAMES:].copy())
        self._earlier = [*earlier, Earlier(last, directions[verdicts.alone > 0.5])]
        if len(likely):
            votes = np.zeros((len(likely), len(band.bins)))
            votes[:, support.cells.bins] = support.sums[0, 3, likely]
            shares[likely] = echo_shares(band, directions[likely], votes, earlier)
        return shares**_STEEPNESS / (shares**_STEEPNESS + (_EVEN_ODDS * (1 - shares)) ** _STEEPNESS)


def echo_shares(band: Band, directions: Array, votes: Array, earlier: Sequence[Earlier]) -> Array:
    """Return the share (K,), 0..1, of each wave that is a delayed copy of another, present or `earlier`.

    `votes` (K, F) say in which bins each wave is heard.
    """
    count = len(directions)
    near_rad = min(float(band.manifold.beam_width_rad(band.frequencies_hz[-1])) / 2, 0.3)
    for before in earlier:  # a call may be over when its echo comes
        is_new = band.space.apart(before.directions, directions).min(axis=1) > near_rad
        directions = np.concatenate([directions, before.directions[is_new]])
    if len(directions) < 2:
        return np.zeros(count)
    assert band.bins is not None
    groups = band.bins // _WIDTH
    heard = np.bincount(groups, (votes / (votes.sum(axis=1, keepdims=True) + 1e-30)).sum(axis=0))
    chosen = np.sort(np.argsort(-heard, kind="stable")[: min(_SUB_BANDS, np.count_nonzero(heard) or 1)])
    signals, purity = _separated(band, [window.band for window in earlier], directions, chosen)
    weights = purity * np.bincount(groups, band.coherence.clip(0))[chosen]
    weights = weights / (weights.sum(axis=1, keepdims=True) + 1e-30)
    copied, gains = _copied(signals, weights[:count])
    # A sound that repeats itself is a copy of its own past, and so of its echoes' too.
    copied[1:] = (copied[1:] - copied[1:].diagonal(0, 1, 2)[..., None]).clip(0)
    # An echo is not much louder than its source, and one that outlasts it has lost power on the way.
    copied *= (1 + (np.arange(len(directions)) < count) - gains).clip(0, 1)
    return copied.sum(axis=0).max(axis=1).clip(max=1)


def _separated(band: Band, earlier: list[Band], directions: Array, sub_bands: Array) -> tuple[Array, Array]:
    """Return the whitened waves (W, K, S, n) of the present window's loudest stretch, and of the `earlier`.

    Also returns the share (K, S) of each present one that is not noise, in each of the S sub-bands.
    """
    assert band.bins is not None
    inside = np.isin(band.bins // _WIDTH, sub_bands)
    bins, count, sensors = band.bins[inside], len(directions), len(band.array)
    steering = band.manifold.steering(band.frequencies_hz[inside], directions).astype(np.complex64)
    loading = np.float32(_LOADING * sensors) * np.eye(count, dtype=np.float32)
    filters = np.linalg.inv(hermitian(steering) @ steering + loading) @ hermitian(steering)
    levels = np.convolve(np.pad(np.log(band.roots.rms[inside]), 4, "edge"), np.full(9, 1 / 9), "valid")

    frames = min(_MOST_FRAMES, band.snapshot_count)
    first = int(np.convolve(band.roots.cell_powers[inside].sum(axis=0), np.ones(frames), "valid").argmax())
    data = np.zeros((len(bins), sensors, 1 + len(earlier), frames), np.complex64)
    for index, window in enumerate([band, *earlier]):
        assert window.bins is not None
        rows = np.searchsorted(window.bins, bins).clip(max=len(window.bins) - 1)
        gains = (window.bins[rows] == bins) * np.exp(np.log(window.unit / band.unit) - levels)
        part = (
            window.snapshots[rows, :, -frames:] if index else band.snapshots[rows, :, first : first + frames]
        )
        data[:, :, index, : part.shape[2]] = part * gains[:, None, None]
    amplitudes = (filters @ data.reshape(len(bins), sensors, -1)).reshape(len(bins), count, -1, frames)
    powers = squared(amplitudes).sum(axis=3) + np.float32(1e-20)
    flattened = amplitudes * ((powers / powers.mean(axis=0) + _DEEPEST_NOTCH) ** -0.5)[..., None]
    places = np.searchsorted(sub_bands, bins // _WIDTH)
    spectra = np.zeros((1 + len(earlier), count, len(sub_bands), frames, _FRAME), np.complex64)
    spectra[:, :, places, :, bins % _WIDTH] = flattened.swapaxes(1, 2)

    noise = squared(data[:, :, 0] - steering @ amplitudes[:, :, 0]).sum(axis=(1, 2)) / max(sensors - count, 1)
    members = places == np.arange(len(sub_bands))[:, None]
    passed = members @ (noise[:, None] * squared(filters).sum(axis=2))
    purity = 1 - passed / (members @ powers[:, :, 0] + 1e-30)
    return overlap_added(scipy.fft.ifft(spectra)), purity.clip(0.1).T


def _copied(signals: Array, weights: Array) -> tuple[Array, Array]:
    """Return the share (W, J, K) of each of the first J present signals that each signal explains.

    Also returns the power gains. `weights` (J, S) are those of the sub-bands. A smooth wall gives one peak
    of ρ, and a rough one spreads it over many lags, so both are tried.
    """
    count, length = len(weights), signals.shape[3]
    size, lags = scipy.fft.next_fast_len(2 * length), np.arange(1 - length, length)
    spectra, powers = scipy.fft.fft(signals, size), squared(signals)
    later = spectra[0, :count] * phasors(np.arange(size) * (lags[0] / size))  # the lags then lie in order
    sums = powers.cumsum(axis=3)
    overlaps = np.concatenate([powers[..., :0:-1].cumsum(axis=3), sums[..., ::-1]], axis=3)
    overlaps += 0.01 * sums[..., -1:] + np.float32(1e-20)
    energies = sums[0, :count, :, -1] + 1e-20
    scales = (weights / energies).astype(np.float32)
    # The spread ρ of a perfect copy, which is the greater the narrower the signal is.
    own = squared(scipy.fft.ihfft(squared(spectra))[..., : _SPREAD // 2 + 1])
    widths = (2 * own.sum(axis=3) / (own[..., 0] + np.float32(1e-30)) - 1).clip(1)
    envelopes = powers, _spread(powers) / widths[..., None]
    shares, gains = np.zeros((2, len(signals), count, signals.shape[1]))
    for window, source in np.ndindex(signals.shape[:2]):
        products = scipy.fft.ifft(later * spectra[window, source].conj(), overwrite_x=True)
        explained = squared(products[..., : len(lags)]) / overlaps[window, source]
        curves = np.stack([scales, scales / widths[window, source]], axis=1) @ explained
        start = 0 if window else length - 1 + _SOONEST
        curves[..., length - _SOONEST : start] = 0
        curves[:, 1] = _spread(curves[:, 1])
        for echo, kind in zip(*np.nonzero(curves[..., start:].max(axis=2) > _NEGLIGIBLE)):
            curve, pair = curves[echo, kind], (window, echo, source)
            lag = lags[best := start + int(curve[start:].argmax())]
            # Tones and rhythms are as alike at other delays, and at those by which no echo can come.
            below, above = (
                (max(best - _FRAME, 0), best + _FRAME + 1) if window else (length - _SOONEST, len(lags))
            )
            rival = max(curve[:below].max(initial=0), curve[above:].max(initial=0))
            if curve[best] - rival <= shares[pair]:
                continue
            # Any two clicks are alike: this is ρ for independent signals with the same envelopes.
            shifted = envelopes[kind][window, source, :, max(-lag, 0) : length - lag]
            together = np.vecdot(powers[0, echo, :, max(lag, 0) :][:, : shifted.shape[1]], shifted)
            overlap = overlaps[window, source, :, best]
            by_chance = _FRAME / _WIDTH * scales[echo] @ (together / overlap)
            if (share := curve[best] - max(rival, by_chance)) > shares[pair]:
                louder = weights[echo] @ energies[echo] / (weights[echo] @ overlap)
                shares[pair], gains[pair] = share, louder * curve[best] / weights[echo].sum()
    return shares, gains


def _spread(values: Array) -> Array:
    """Return the sum of each value (..., n) and its neighbours, `_SPREAD` in all."""
    padded = np.zeros((*values.shape[:-1], values.shape[-1] + _SPREAD))
    padded[..., _SPREAD // 2 + 1 : -(_SPREAD // 2)] = values
    sums = padded.cumsum(axis=-1)
    return sums[..., _SPREAD:] - sums[..., :-_SPREAD]

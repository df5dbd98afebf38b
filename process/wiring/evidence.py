"""From samples to the pairs' cross-spectra and GCCs, for the direct sound and for what follows it.

Each cell of the spectrogram is reduced to its phases (PHAT). Cells in which a sound has just risen show its
direct wave. The others hold reverberation, which is coherent between near sensors wherever the source is.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.aliases import Array
from ..detection.spurs import SPUR_GAIN
from ..signals.clipping import clipped_samples
from ..signals.cross_spectra import cross_spectra, joined, split
from ..signals.onsets import noise_floor, onset_weights
from ..signals.stft import hann, own_bins, phasors, stft
from .layout import Layout

_LOUDEST = 300.0  # times the noise floor: a louder cell counts no more
_TONE_BANDS = 3  # a tone spreads over fewer
_FADING = 0.2  # the deviation of the log amplitudes that an echo 11 dB down causes
_SECOND_SIGNAL = 0.05  # of the squared coherence, which a second transmitter 6 dB down exceeds


class Look(NamedTuple):
    """Weighted sums over the frames of one stretch, first of the onsets and then of the rest.

    Attributes
    ----------
    cross : (2, P, F)
    weights, squares : (2, F) the sums of the weights, and of their squares
    levels : (M, F) the log amplitudes, beside their mean over the sensors
    time : the middle of the stretch, on the stream's clock
    """

    cross: Array
    weights: Array
    squares: Array
    levels: Array
    time: float


def look_at(rows: Array, start: int, layout: Layout, shifts: Array | None = None) -> Look:
    """Reduce samples (M, n) in single precision, after advancing each row by whole `shifts` (M,).

    The sensors' own responses are taken out.
    """
    array, bands, time = layout.array, len(layout.cycles), start + rows.shape[1] / 2
    delays = array.delays_s * layout.rate
    whole = np.rint(delays).astype(int) * (not layout.is_iq)
    if (moved := whole if shifts is None else whole + shifts).any():
        rows = np.stack([np.roll(row, -shift) for row, shift in zip(rows, moved)])
    spectra = stft(rows, hann(layout.size))
    spectra = spectra.take(layout.bins, axis=2) if layout.is_iq else spectra[..., 1 : len(layout.bins) + 1]
    if not array.has_ideal_sensors:
        cycles = np.repeat(layout.cycles, layout.merged)
        responses = array.response(cycles * layout.rate).T * phasors(np.outer(whole, cycles))
        spectra = spectra / responses[:, None].astype(np.complex64)
        if array.coupling is not None:
            spectra = np.tensordot(np.linalg.inv(array.coupling).astype(np.complex64), spectra, 1)
    sizes = np.abs(spectra) + np.float32(1e-15)
    levels = sizes.sum(axis=1)
    power = np.einsum("mlf,mf->lf", sizes, 1 / levels) ** 2 + np.float32(1e-12)
    rises, loudness = onset_weights(power) ** 2, np.minimum(power / noise_floor(power), _LOUDEST)
    weights = np.stack([(rises + np.float32(0.02)) * loudness, ((1 - rises) ** 2) ** 2 * np.sqrt(loudness)])
    if layout.is_iq:  # a radio's echoes come within a frame, and a carrier has no onsets
        weights[:] = np.sqrt(loudness)
    else:  # clipping's harmonics fold back with the phases of other frequencies, as if from no direction
        weights[:, _clipped_frames(rows, layout.size, len(power))] *= np.float32(1e-6)
    # What leaks in from a loud tone has the phases of another frequency. At RF they hardly differ.
    spectrum = np.einsum("lf,lf->f", sizes[0], sizes[0])
    if layout.is_iq:  # but a much weaker signal may be a receiver's own spur
        is_own = spectrum.reshape(bands, -1).max(axis=1) > SPUR_GAIN * spectrum.max()
    else:
        is_own = own_bins(spectrum, False).reshape(bands, -1).all(axis=1)
    cells = split(spectra)
    cells /= sizes[:, None]
    pairs = [joined(cross_spectra(cells * w, cells, layout.first, layout.second))[:, 0] for w in weights]
    cross, totals, squares = (
        _merged(values, layout.merged)
        for values in (np.array(pairs), weights.sum(axis=1), np.einsum("klf,klf->kf", weights, weights))
    )
    levels = np.log(levels[:, :: layout.merged] / levels[:, :: layout.merged].mean(axis=0))
    return Look(cross * is_own, totals, squares, levels, time)


def _merged(values: Array, count: int) -> Array:
    """Sum each `count` neighbouring bins of values (..., F · count)."""
    return sum((values[..., first::count] for first in range(1, count)), values[..., ::count])


def _clipped_frames(rows: Array, size: int, frames: int) -> Array:
    """Return which half-overlapped frames (frames,) hold a clipped sample."""
    is_clipped = clipped_samples(rows).max(axis=0)
    halves = is_clipped[: (frames + 1) * size // 2].reshape(frames + 1, -1).any(axis=1)
    return halves[:-1] | halves[1:]


def _beyond_one_signal(evidence: "Evidence") -> float:
    """Return the share of the pairs' squared coherence that no u uᴴ explains, as one signal's would.

    A fault of the wiring changes u, but only a second signal, or noise, adds to the rank.
    """
    first, second, count = evidence.layout.first, evidence.layout.second, len(evidence.layout)
    pairs, matrix = evidence.coherence[0] @ evidence.weights[0], np.zeros((count, count), complex)
    matrix[first, second] = pairs
    phases = np.exp(1j * np.angle(np.linalg.eigh(matrix, "U")[1][:, -1]))
    sizes = (evidence.layout.incidence * np.abs(pairs)).max(axis=1)
    model = (u := sizes * phases)[first] * u[second].conj()
    return float(
        1 - abs(np.vdot(model, pairs)) ** 2 / (np.vdot(model, model) * np.vdot(pairs, pairs) + 1e-60).real
    )


class Evidence:
    """Some looks, pooled.

    Attributes
    ----------
    coherence : (2, P, F) of the onsets, and of the rest
    chance : (2, F) the mean square that it would have in noise
    weights : (2, F) how much of each band is coherent, 0..1
    """

    def __init__(self, looks: Sequence[Look], layout: Layout) -> None:
        self.layout, self.looks = layout, looks
        cross, totals, squares = (sum(values[1:], values[0]) for values in list(zip(*looks))[:3])
        self.coherence = cross * (1 / totals)[:, None]
        # Neighbouring frames and bins overlap, and so count for less.
        self.chance = np.minimum((1.1 + 0.4 * (layout.merged > 1)) * squares / totals**2, np.float32(0.9))
        self.sizes = np.abs(self.coherence)
        self.excess = ((self.sizes**2).mean(axis=1) - self.chance * self.sizes.any(axis=1)) / (
            1 - self.chance
        )
        spread = 2 * self.chance / np.float32(np.sqrt(len(layout.first)))
        self.weights = np.maximum(self.excess - spread, 0) / (self.excess.clip(0) ** 0.5 + self.chance)
        if layout.is_iq:  # each transmitter has bands of its own, so follow the clearest
            clearest = self.coherence[0, :, self.weights[0].argmax()]
            norms = np.linalg.norm(clearest) * np.linalg.norm(self.coherence[0], axis=0) + np.float32(1e-12)
            self.weights *= ((clearest.conj() @ self.coherence[0]).real / norms).clip(0) ** 16
        self.weights += np.float32(1e-6)

    @cached_property
    def significance(self) -> float:
        """By how many standard deviations the coherence exceeds that of noise, overall or in one band."""
        scores = self.excess * (1 - self.chance) / self.chance * len(self.layout.first) ** 0.5
        return float(max(scores.sum(axis=1).max() / scores.shape[1] ** 0.5, scores.max() / 3))

    @property
    def may_have_any_phases(self) -> bool:
        """Whether a misfit says nothing of the wiring: in a few tones, or several radio waves.

        Standing waves give a tone any phases at all. Echoes that turn a carrier's also make its level uneven.
        """
        weights = self.weights.sum(axis=0)
        if self.layout.is_iq:
            fading = np.average(self.looks[-1].levels.std(axis=0), weights=weights)
            return bool(fading > _FADING) or _beyond_one_signal(self) > _SECOND_SIGNAL
        is_rumble = weights.argmax() < _TONE_BANDS  # narrow too, but no line
        return not is_rumble and bool(
            weights[_TONE_BANDS:] @ weights[:-_TONE_BANDS] < 0.2 * (weights @ weights)
        )

    @cached_property
    def gccs(self) -> Array:
        """(P, lags) of the direct sound."""
        return self.correlated(self.coherence[0] * self.weights[0])

    @cached_property
    def bounds(self) -> Array:
        """(P,) the height that each GCC would reach if all its bands agreed."""
        return self.sizes[0] @ self.weights[0] + np.float32(1e-12)

    @cached_property
    def peaks(self) -> Array:
        """(P,) the height that each GCC reaches, with either sign."""
        return np.abs(self.gccs).max(axis=1) + np.float32(1e-30)

    @cached_property
    def sensor_coherence(self) -> Array:
        """(M,) each sensor's mean square coherence, beyond chance, with its best partner."""
        pairs = (
            np.einsum("kpf,kf->p", self.sizes**2 - self.chance[:, None], self.weights) / self.weights.sum()
        )
        return (self.layout.incidence * pairs).max(axis=1)

    def correlated(self, cross: Array) -> Array:
        """Return the real GCCs (P, lags) of cross-spectra (P, F)."""
        return cross.astype(np.complex64, copy=False).view(np.float32) @ self.layout.shifts

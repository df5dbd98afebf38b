"""What a method is given and what it returns."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...core import SensorArray
from ...core.aliases import Array
from ..manifold.base import Manifold
from ..manifold.narrowband import Narrowband, narrowband
from ..manifold.space import Space
from ..signals.covariance import Roots, compressed, covariance_roots, white_sphericity
from ..signals.stft import phase_advance, spectral_peaks


@dataclass(frozen=True, eq=False)
class Problem:
    """Snapshots at one frequency: finite, calibrated, in the manifold's sensor order, and not all zero.

    Attributes
    ----------
    data : complex128 (M, min(M, L)), C-contiguous, with data·dataᴴ = Y·Yᴴ / scale².
        So ‖data‖² = M·L, and `covariance` has a mean diagonal of 1.
    snapshots : L, before compression
    scale : the RMS of the user's samples. Divide options that are in the user's units by it.
    sources : K ≥ 1; None only for a method that counts them
    frames : the snapshots (M, L) as they were given, in time order
    bin_hz : the width of the STFT's bin that they come from; 0 if the frequency is exact
    """

    data: Array
    snapshots: int
    scale: float
    manifold: Narrowband
    sources: int | None = None
    frames: Array | None = None
    bin_hz: float = 0.0

    @classmethod
    def of(
        cls,
        snapshots: Array,
        manifold: Narrowband,
        sources: int | None = None,
        independent: float | None = None,
        bin_hz: float = 0.0,
    ) -> "Problem":
        """Normalise snapshots (M, L), and compress L > M of them to M (Yang et al. 2018, §6.8.1).

        `independent` is the number of independent snapshots that they stand for, if that is not L.
        """
        sensors, count = snapshots.shape
        peak = np.abs(snapshots).max()
        data = np.asarray(snapshots, dtype=complex, order="C") / peak
        rms = float(np.sqrt(np.vdot(data, data).real / data.size))
        data = np.ascontiguousarray(compressed(data))
        independent = count if independent is None else max(round(independent), min(count, sensors))
        data *= np.sqrt(independent / count) / rms
        return cls(data, independent, rms * float(peak), manifold, sources, snapshots, bin_hz)

    @property
    def sensors(self) -> int:
        return len(self.data)

    @property
    def count(self) -> int:
        """`sources`, for a method that is always told it."""
        assert self.sources is not None
        return self.sources

    @cached_property
    def covariance(self) -> Array:
        """R = data·dataᴴ / L, (M, M)."""
        return self.data @ self.data.conj().T / self.snapshots


class Channels(NamedTuple):
    """The K runs of occupied bins that hold one signal each.

    Attributes
    ----------
    owners : (F,) the channel that each occupied bin belongs to, or -1 if its run holds more than one signal
    signatures : (K, M) what the sensors record of each signal
    frequencies_hz : (K,) where that was measured
    variances : (K,) of a unit signature's error through noise, in each complex dimension across it
    """

    owners: Array
    signatures: Array
    frequencies_hz: Array
    variances: Array


class Occupancy(NamedTuple):
    """What is known of a radio band's occupied bins. `frames(band, is_wanted)` fetches some's snapshots."""

    channels: Channels
    frames: Callable[["Band", Array], "Band"]


def prominence(rms: Array) -> Array:
    """Return each bin's power (F,) over the median of the eighth of the band around it."""
    levels = 2 * np.log(rms)
    size = min(max(len(levels) // 8, 16), len(levels))
    firsts = np.arange(0, len(levels), size).clip(max=len(levels) - size)
    medians = np.sort(levels[firsts[:, None] + np.arange(size)], axis=1)[:, size // 2]
    return np.exp(levels - np.interp(np.arange(len(levels)), firsts + size / 2, medians))


@dataclass(frozen=True, eq=False)
class Band:
    """Snapshots at several frequencies: finite, calibrated, in the manifold's sensor order.

    Attributes
    ----------
    snapshots : complex (F, M, L), in the user's units, in time order. No bin is all zero.
    frequencies_hz : (F,), rising
    averaged : if the snapshots are only a square root of a covariance, how many went into that
    overlapped : whether these are neighbouring bins of half-overlapping frames, and so not independent
    peaks : `lines`, if they were found in a fuller spectrum
    lone_bin_hz : `bin_hz`, if there is only one frequency
    unit : the size of the snapshots' unit, which may change from one window of a stream to the next
    number : the window's place in its stream, counted in windows that do not overlap
    bins : (F,) each frequency's number in the STFT, if the snapshots are one's frames
    occupancy : if these are the occupied bins of a radio band
    """

    snapshots: Array
    frequencies_hz: Array
    manifold: Manifold
    sources: int | None = None
    averaged: int | None = None
    overlapped: bool = False
    peaks: Array | None = None
    lone_bin_hz: float = 0.0
    unit: float = 1.0
    number: int = 0
    bins: Array | None = None
    occupancy: Occupancy | None = None

    @property
    def array(self) -> SensorArray:
        return self.manifold.array

    @property
    def space(self) -> Space:
        return self.manifold.space

    @property
    def snapshot_count(self) -> int:
        """The number of snapshots at each frequency."""
        return self.averaged or self.snapshots.shape[2]

    @cached_property
    def roots(self) -> Roots:
        return covariance_roots(self.snapshots)

    @cached_property
    def coherence(self) -> Array:
        """How far each bin (F,) is from white noise (0) towards one wave (1). One snapshot cannot tell."""
        sensors, frames = len(self.array), self.snapshot_count
        if frames == 1:
            return np.ones(len(self.frequencies_hz))
        chance = white_sphericity(sensors, frames)
        return (self.roots.sphericity - chance) / (1 - chance)

    @cached_property
    def prominence(self) -> Array:
        return prominence(self.roots.rms)

    @cached_property
    def steadiness(self) -> Array:
        """The geometric over the arithmetic mean of each bin's power in time, (F,): 1 for a steady tone."""
        return np.exp(np.log(self.roots.cell_powers, dtype=np.float32).mean(axis=1))

    @cached_property
    def lines(self) -> Array:
        """Which bins (F,) are the peak of a spectral line."""
        return spectral_peaks(self.roots.rms**2) if self.peaks is None else self.peaks

    @cached_property
    def tones(self) -> Array:
        """Which `lines` keep their phase from frame to frame, unlike a room's resonances in noise."""
        tones = self.lines.copy()
        if np.count_nonzero(tones) and self.overlapped and self.snapshot_count > 2:
            tones[self.lines] = phase_advance(self.snapshots[self.lines])[1] > 0.8
        return tones

    @cached_property
    def step_hz(self) -> float:
        """The usual step between frequencies; 0 if they are all the same."""
        steps_hz = np.sort(self.frequencies_hz[1:] - self.frequencies_hz[:-1])
        steps_hz = steps_hz[steps_hz > 0]
        return float(steps_hz[len(steps_hz) // 2]) if len(steps_hz) else 0.0

    @property
    def bin_hz(self) -> float:
        """The spacing of an STFT's bins; 0 for other data."""
        return self.step_hz if self.overlapped and len(self.frequencies_hz) > 1 else self.lone_bin_hz

    def told(self, sources: int | None) -> "Band":
        """Return the band with this count."""
        return self._with("sources", sources)

    def on(self, manifold: Manifold) -> "Band":
        """Return the band with another manifold of the same sensors."""
        return self._with("manifold", manifold)

    def among(self, step_hz: float, prominence: Array) -> "Band":
        """Return the band with the `step_hz` and `prominence` that its bins have in a fuller spectrum."""
        return self._with("step_hz", step_hz)._with("prominence", prominence)

    def _with(self, name: str, value: object) -> "Band":
        """Unlike `replace`, this keeps what has been computed of the snapshots."""
        band = copy.copy(self)
        object.__setattr__(band, name, value)
        return band

    def only(self, bins: Array) -> "Band":
        each = ("snapshots", "frequencies_hz", "peaks", "bins")
        return replace(self, **{name: own[bins] for name in each if (own := getattr(self, name)) is not None})

    def problem(self, index: int) -> Problem:
        """Return one bin, as `Problem.of` would, from the `roots` that all bins get together."""
        manifold, (roots, rms, *_) = narrowband(self.manifold, float(self.frequencies_hz[index])), self.roots
        count, rank = self.snapshots.shape[2], roots.shape[2]
        independent = max(self.snapshot_count, rank)
        data = roots[index] * (independent / count) ** 0.5
        return Problem(data, independent, float(rms[index]), manifold, self.sources, self.snapshots[index])


@dataclass(frozen=True, eq=False)
class Solution:
    """A method's answer. It may hold fewer sources than were asked for, never more.

    Attributes
    ----------
    directions : unit vectors (K, 3), in any order
    evidence : values, or functions without arguments that compute them when someone looks.
        A curve is "spectrum", "null_spectrum" or "dual_polynomial", in linear units, over the
        directions "grid" (G, 3).
    powers : (K,) relative to `Problem.covariance`, or for a `Band` in the user's units.
        Fitted by least squares if not given, which needs K < M.
    covariances : (K, D, D), of each direction's coordinates. Worked out from the fit if not given.
    least_covariances : (K, D, D) that those worked out may not fall below
    aliases : for the index of each ambiguous source, its rival's bearing and its own share of the probability
    confidence : (K,) the probability that each is a source. Judged from the powers if not given.
    interferers : directions (n, 3) of what is coherent but no source, to keep out of the powers
    """

    directions: Array
    converged: bool = True
    iterations: int = 0
    evidence: Mapping[str, Any] = field(default_factory=dict)
    powers: Array | None = None
    covariances: Array | None = None
    warnings: tuple[str, ...] = ()
    confidence: Array | None = None
    interferers: Array | None = None
    least_covariances: Array | None = None
    aliases: Mapping[int, tuple[float, float]] = field(default_factory=dict)

    @property
    def waves(self) -> Array:
        """The directions of the sources, and then those of the interferers."""
        return np.concatenate([each for each in (self.directions, self.interferers) if each is not None])

    def likeliest(self, min_confidence: float, limit: int | None) -> "Solution":
        """Keep at most `limit` waves with that confidence. The others become interferers."""
        if self.confidence is None or self.covariances is None:
            return self
        ranked = np.argsort(-self.confidence, kind="stable")
        kept, rest = np.split(
            ranked, [min(int(np.sum(self.confidence >= min_confidence)), limit or len(ranked))]
        )
        return replace(
            self,
            directions=self.directions[kept],
            covariances=self.covariances[kept],
            confidence=self.confidence[kept],
            interferers=self.directions[rest],
        )


NO_SOURCES = Solution(Space.nowhere)

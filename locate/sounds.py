"""Going through a recording and placing its sounds: window by window, by selection, or event by event.

For lasting sounds, the envelopes of all pairs' GCC-PHAT are summed over positions, from coarse to fine, and
each sensor's time is then read from its own peaks. For events, each sensor's onsets are timed by Akaike's
criterion. Either way a sensor may offer several times, of which none need be right. The position is the
posterior of that model, and the ellipse holds 95 % of it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..core import InputError, Source, to_float
from ..core.aliases import Array
from ..core.array import transit_time_s
from ..process.streaming.run import require_profile
from ..process.streaming.settings import MAX_WINDOW_VALUES
from .arrival_times import FEWEST_SENSORS, multilaterate
from .correlation import Correlator, whitened
from .events import SLOWEST, place_events
from .fixes import Sound
from .onsets import find_onsets, memory_s

_MOST_CORRELATED = 16
FEWEST_SAMPLES = 256
_CHUNK_SAMPLES = 2**18

Band = tuple[float, float]


class Listener:
    """Places the sounds of one recording. `height_m` is the sources' z, if it is known."""

    def __init__(self, source: Source, height_m: float | None = None) -> None:
        self._source, self._height_m = source, height_m
        profile, info = require_profile(source), source.info
        profile.check_channels(info.channels)
        self._array, self._channels, self._rate = profile.array, list(profile.channels), info.sample_rate
        if len(self._array) < FEWEST_SENSORS:
            raise InputError("two sensors give no position: use three or more, or 'gridless process'")
        if self._array.pattern is not None:
            raise InputError("this profile is one compact array: find its bearings with 'gridless process'")
        if info.is_iq:
            raise InputError(
                f"{source.name} holds IQ: find its bearings with 'gridless process', and locate those"
            )
        if not info.length:
            raise InputError(f"{source.name} is empty, or a pipe: save the sound as a file first")
        self._length: int = info.length
        self.transit_s = transit_time_s(self._array) / SLOWEST
        self._whole_band = (self._rate / 500, 0.47 * self._rate)

    def _read(self, start: int, end: int) -> Array:
        """Return (M, n), with silence for whatever is missing."""
        if (end - start) * len(self._channels) > MAX_WINDOW_VALUES:
            raise InputError(
                f"{(end - start) / self._rate:.4g} s of {len(self._channels)} sensors are too much at "
                "once: use a shorter window or selection, and check that the positions are in metres"
            )
        rows = np.zeros((len(self._channels), end - start))
        for block in self._source.blocks(max(start, 0), min(end, self._length)):
            rows[:, block.start - start : block.end - start] = to_float(block.samples[:, self._channels]).T
        return np.nan_to_num(rows, copy=False, posinf=0.0, neginf=0.0)

    def lasting(self, start_s: float, end_s: float, band_hz: Band | None) -> Sound:
        """Place the sound that the sensors agree on best, of those that any hears in this stretch."""
        start, end = round(start_s * self._rate), min(round(end_s * self._rate), self._length)
        margin, time_s = math.ceil(self.transit_s * self._rate) + 1024, (start_s + end_s) / 2
        first = max(start - margin, 0)
        rows = self._read(first, min(end + margin, self._length))
        (live,) = np.nonzero(np.ptp(rows, axis=1))
        if len(live) < FEWEST_SENSORS or end - start < 16 or rows.shape[1] < FEWEST_SAMPLES:
            return Sound(time_s, math.nan, [])
        band = band_hz or self._whole_band
        if len(live) > _MOST_CORRELATED:
            spectra = np.fft.rfft(rows[live])[
                :, slice(*(round(f * rows.shape[1] / self._rate) for f in band))
            ]
            levels = np.linalg.norm(spectra, axis=1) / np.abs(self._array.gains[live])
            live = np.sort(live[np.argsort(-levels)[:_MOST_CORRELATED]])
        rows = np.pad(whitened(rows[live], self._rate, band), ((0, 0), (0, margin)))
        positions_m, speed = self._array.positions[live], self._array.speed
        correlator = Correlator(rows, slice(start - first, end - first), self._rate, positions_m, speed)
        # A steady sound that fills only the bottom of the band would drown in the whitened rest.
        for part in [band] if band_hz else [(band[0], band[1] / share) for share in (1, 4, 16)]:
            if (heard := correlator.hear(part)) is not None:
                arrivals = [
                    each._replace(times_s=each.times_s - delay_s)
                    for each, delay_s in zip(heard.arrivals, self._array.delays_s[live])
                ]
                fixes = multilaterate(positions_m, speed, arrivals, heard.anchor, self._height_m)
                fixes = [replace(fix, confidence=fix.confidence * heard.presence) for fix in fixes]
                return Sound(time_s, heard.frequency_hz, fixes)
        return Sound(time_s, math.nan, [])

    def onsets(
        self, start: int, end: int, band_hz: Band | None, progress: Callable[[float], None]
    ) -> list[Array]:
        """Return each sensor's onsets between two samples, in order of time."""
        margin = math.ceil(memory_s(self.transit_s, self._rate) * self._rate)
        chunk = max(min(_CHUNK_SAMPLES, MAX_WINDOW_VALUES // len(self._channels) // 2), 4 * margin)
        edges = np.linspace(start, end, math.ceil((end - start) / chunk) + 1).astype(int).tolist()
        found: list[list[Array]] = [[] for _ in self._channels]
        for low, high in zip(edges, edges[1:]):
            first = max(low - margin, 0)
            rows = self._read(first, min(high + margin, self._length))
            for kept, row, delay_s in zip(found, rows, self._array.delays_s):
                onsets = find_onsets(row, self._rate, band_hz or self._whole_band, self.transit_s)
                samples = first + np.rint(onsets["time_s"] * self._rate)
                onsets["time_s"] += first / self._rate - delay_s
                kept.append(onsets[(samples >= low) & (samples < high)])
            progress((high - start) / (end - start))
        return [np.sort(np.concatenate(parts), order="time_s") for parts in found]

    def events(self, onsets: list[Array], progress: Callable[[float], None]) -> Iterator[Sound]:
        """Place the short sounds that the sensors' `onsets` are of."""
        return place_events(self._array, onsets, self._height_m, progress)

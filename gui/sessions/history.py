"""The past that the waterfall shows, in memory that is allocated once."""

import math
from bisect import bisect_left, bisect_right
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from ...core import wrap_deg
from ...core.aliases import Array
from .events import Stretch, View

MOST_WINDOWS = 4096
TRACK_COLOURS = 7
RIVAL = -1
"""The colour, and the track, of the second method's bearings."""

_JOINED_WINDOWS = 9
_SAME_PLACE_DEG = 8.0
_ABSOLUTE_RANGE_DB = 30.0


class _Table:
    """Rows in time order. It keeps at least the newest `kept`."""

    def __init__(self, kept: int, *columns: Any) -> None:
        self._kept, self._count = kept, 0
        self._rows = np.empty(kept + kept // 4, list(columns))
        self._rows.view(np.uint8).fill(0)  # claims the pages now, so that memory stays flat

    def append(self, *row: Any) -> None:
        if self._count == len(self._rows):
            self._rows[: self._kept], self._count = self._rows[-self._kept :], self._kept
        self._rows[self._count] = row
        self._count += 1

    def clear(self) -> None:
        self._count = 0

    def between(self, start_s: float = -math.inf, end_s: float = math.inf) -> Array:
        """Return the rows whose windows overlap this time."""
        rows = self._rows[: self._count]
        return rows[bisect_right(rows["end_s"], start_s) : bisect_left(rows["start_s"], end_s)]


class _Colours:
    """Gives tracks colours. A new track takes over the colour last used near its bearing, if that is free."""

    def __init__(self) -> None:
        self._tracks = [-1] * TRACK_COLOURS
        self._bearings_deg = [math.nan] * TRACK_COLOURS
        self._by_age = list(range(TRACK_COLOURS))

    def forget_tracks(self) -> None:
        self._tracks = [-1] * TRACK_COLOURS

    def assign(self, tracks: tuple[int, ...], bearings_deg: list[float]) -> list[int]:
        colours = []
        for track, bearing_deg in zip(tracks, bearings_deg):
            if track in self._tracks:
                colour = self._tracks.index(track)
            elif free := [colour for colour in self._by_age if self._tracks[colour] not in tracks]:
                apart_deg = np.abs(wrap_deg(np.take(self._bearings_deg, free) - bearing_deg))
                colour = free[np.argmin(np.fmin(apart_deg, _SAME_PLACE_DEG))]
            else:
                colours.append(track % TRACK_COLOURS)
                continue
            self._tracks[colour], self._bearings_deg[colour] = track, bearing_deg
            self._by_age.remove(colour)
            self._by_age.append(colour)
            colours.append(colour)
        return colours


def split_beam(beam_db: Array) -> tuple[float, Array]:
    """Return the median of a window's beam power, and the power above it. Silence is flat."""
    median_db = float(np.sort(beam_db)[len(beam_db) // 2])
    if not math.isfinite(median_db):
        return -math.inf, np.zeros(len(beam_db))
    return median_db, np.maximum(beam_db - median_db, -100.0)


class History:
    """Beam power, bearings, truth and holes against time.

    Attributes
    ----------
    beams : each window's `median_db`, and its power `above_db` that over `bearings_deg`
    marks : one row a bearing. `from_s` and `from_deg` are its track's bearing before, or NaN.
    truth : one row a true source and window
    """

    def __init__(self, bearings_deg: Array) -> None:
        self.bearings_deg = bearings_deg
        span = ("start_s", "f8"), ("end_s", "f8")
        beam = ("median_db", "f4"), ("peak_db", "f4"), ("above_db", "f2", len(bearings_deg))
        mark = ("bearing_deg", "f8"), ("std_deg", "f4"), ("track", "i4"), ("colour", "i1")
        self.beams = _Table(MOST_WINDOWS, *span, *beam)
        self.marks = _Table(8 * MOST_WINDOWS, *span, *mark, ("from_s", "f8"), ("from_deg", "f4"))
        self.truth = _Table(4 * MOST_WINDOWS, *span, ("start_deg", "f4"), ("end_deg", "f4"))
        self.stretches: deque[Stretch] = deque(maxlen=1024)
        self._colours = _Colours()
        self._heads: dict[int, tuple[float, float]] = {}
        self._gaps_ahead_s: deque[float] = deque(maxlen=1024)  # a gap is known before the window that it ends
        self._changed_s = -math.inf

    def clear(self) -> None:
        for part in (self.beams, self.marks, self.truth, self.stretches, self._heads, self._gaps_ahead_s):
            part.clear()
        self._colours.forget_tracks()
        self._changed_s = -math.inf

    @property
    def has_changed(self) -> bool:
        return self._changed_s < math.inf

    def take_change_s(self) -> float:
        """Return the earliest time whose picture has changed since the last call; infinity if none."""
        changed_s, self._changed_s = self._changed_s, math.inf
        return changed_s

    def add(self, view: View) -> list[int]:
        """Keep a view, unless it is a preview, and return the colour of each of its bearings."""
        frame, span_s = view.frame, (view.start_s, view.end_s)
        bearings_deg = frame.estimate.bearings_deg.tolist()
        colours = self._colours.assign(frame.tracks, bearings_deg)
        if view.is_preview:
            self._colours.forget_tracks()
            return colours
        median_db, above_db = split_beam(view.panorama.beam_db)
        self.beams.append(*span_s, median_db, above_db.max(), above_db)
        while self._gaps_ahead_s and self._gaps_ahead_s[0] < frame.time_s:
            self._gaps_ahead_s.popleft()
            self._heads.clear()  # no line is drawn through a gap
        oldest_s = frame.time_s - _JOINED_WINDOWS * frame.duration_s
        self._heads = {track: head for track, head in self._heads.items() if head[0] > oldest_s}
        joined_s = [self._heads[track][0] for track in frame.tracks if track in self._heads]
        self._changed_s = min([self._changed_s, view.start_s, *joined_s])
        for mark in zip(bearings_deg, frame.estimate.std_deg, frame.tracks, colours):
            self.marks.append(*span_s, *mark, *self._heads.get(mark[2], (math.nan, math.nan)))
            self._heads[mark[2]] = frame.time_s, mark[0]
        if view.rival is not None:
            for bearing_deg, std_deg in zip(view.rival.bearings_deg, view.rival.std_deg):
                self.marks.append(*span_s, bearing_deg, std_deg, RIVAL, RIVAL, math.nan, math.nan)
        for ends_deg in view.truth_deg.tolist():
            self.truth.append(*span_s, *ends_deg)
        return colours

    def add_stretch(self, stretch: Stretch) -> None:
        self._changed_s = min(self._changed_s, stretch.start_s)
        last = self.stretches[-1] if self.stretches else None
        if (
            last
            and (last.kind, last.label) == (stretch.kind, stretch.label)
            and last.end_s == stretch.start_s
        ):
            stretch = replace(stretch, start_s=self.stretches.pop().start_s)
        self.stretches.append(stretch)
        if stretch.kind == "gap":
            self._gaps_ahead_s.append(stretch.start_s)

    def levels_db(self, start_s: float, end_s: float, normalised: bool) -> tuple[float, float] | None:
        """Return the range of power that shows this time best, or None if it is silent."""
        beams = self.beams.between(start_s, end_s)
        medians_db, peaks_db = beams["median_db"], beams["peak_db"]
        heard = np.isfinite(medians_db)
        if not heard.any():
            return None
        if normalised:
            top_db = max(_quantile(peaks_db[heard], 0.95), 1.0)
            return -0.15 * top_db, top_db
        top_db = _quantile((medians_db + peaks_db)[heard], 0.99)
        return min(max(_quantile(medians_db[heard], 0.1), top_db - _ABSOLUTE_RANGE_DB), top_db - 3), top_db

    def image_db(self, edges_s: Array, normalised: bool) -> Array:
        """Return the power (rows, B) between rising times (rows + 1,): the loudest, or NaN for none."""
        beams = self.beams.between(edges_s[0], edges_s[-1])
        image_db = np.full((len(edges_s) - 1, len(self.bearings_deg)), np.nan, np.float32)
        if not len(beams):
            return image_db
        power_db = beams["above_db"].astype(np.float32)
        if not normalised:
            power_db += beams["median_db"][:, None]
        middles_s = (edges_s[:-1] + edges_s[1:]) / 2
        under = np.minimum(np.searchsorted(beams["end_s"], middles_s), len(beams) - 1)
        covered = (beams["start_s"][under] - 1e-9 <= middles_s) & (middles_s <= beams["end_s"][under])
        image_db[covered] = power_db[under[covered]]
        # Windows thinner than a row must not vanish between two rows' middles.
        rows = np.searchsorted(edges_s, (beams["start_s"] + beams["end_s"]) / 2) - 1
        inside = (rows >= 0) & (rows < len(image_db))
        if inside.any():
            rows, firsts = np.unique(rows[inside], return_index=True)
            image_db[rows] = np.fmax(image_db[rows], np.maximum.reduceat(power_db[inside], firsts))
        return image_db


def _quantile(values: Array, share: float) -> float:
    return float(np.sort(values)[round(share * (len(values) - 1))])

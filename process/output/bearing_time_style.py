"""How bearings and beam power are coloured, scaled and turned north up, in the display and in pictures."""

import math

import numpy as np

from ...core import wrap_deg
from ...core.aliases import Array
from ..streaming.frame import Frame

# Warm, so that they stand out from the cold beam power.
TRACK_COLOURS = ("#ffb020", "#ff5d8f", "#b6f03c", "#d68cff", "#ff7043", "#fff07a", "#ffb8c8")
POWER_COLOURS = ("#0a1020", "#132a52", "#164f80", "#1b7ba2", "#3fb0c2")
PANEL, WELL, EDGE, TEXT, MUTED = "#12171f", "#0b0f15", "#2b3644", "#dbe3ec", "#8f9db0"
TRUE_BEARINGS_DEG = np.arange(360.0)

_SAME_PLACE_DEG = 8.0
_REMEMBERED_TRACKS = 256


class TrackColours:
    """Gives each track one of `TRACK_COLOURS` for life.

    A new track takes the colour last seen near its bearing, so that a talker who pauses keeps it;
    or else the one that has been out of use for longest.
    """

    def __init__(self) -> None:
        self._given: dict[int, int] = {}
        self._bearings_deg = dict.fromkeys(range(len(TRACK_COLOURS)), math.nan)  # both in order of last use

    def assign(self, frame: Frame) -> tuple[int, ...]:
        """Return the index of each track's colour. Frames must come in order."""
        tracks, bearings_deg = frame.tracks, frame.estimate.bearings_deg + np.nan_to_num(frame.heading_deg)
        for track, bearing_deg in zip(tracks, bearings_deg.tolist()):
            colour = self._given.pop(track, None)
            if colour is None:
                taken = {self._given.get(other) for other in tracks}
                free = [each for each in self._bearings_deg if each not in taken] or [*self._bearings_deg]
                apart_deg = np.abs(wrap_deg(np.array([self._bearings_deg[c] for c in free]) - bearing_deg))
                colour = free[np.argmin(np.fmin(apart_deg, _SAME_PLACE_DEG))]
            del self._bearings_deg[colour]
            self._given[track], self._bearings_deg[colour] = colour, bearing_deg
        while len(self._given) > max(_REMEMBERED_TRACKS, len(tracks)):
            del self._given[next(iter(self._given))]
        return tuple(self._given[track] for track in tracks)


def split_beam(beam_db: Array) -> tuple[float, Array]:
    """Return the median of a window's beam power, and the power above it. Silence is flat."""
    median_db = float(np.sort(beam_db)[len(beam_db) // 2])
    if not math.isfinite(median_db):
        return -math.inf, np.zeros(len(beam_db))
    return median_db, np.maximum(beam_db - median_db, -100.0)


def normalised_levels_db(peaks_db: Array) -> tuple[float, float]:
    """Return the range of the colours, for windows whose power peaks this far (n,) above their median."""
    top_db = max(float(np.sort(peaks_db)[round(0.95 * (len(peaks_db) - 1))]), 1.0)
    return -0.15 * top_db, top_db


def over_true_bearing(bearings_deg: Array, values: Array, heading_deg: float) -> Array:
    """Return a curve over the array's own bearings as one over `TRUE_BEARINGS_DEG`.

    A line's curve, which starts below 0°, covers the front; behind the line it is mirrored.
    """
    relative_deg = TRUE_BEARINGS_DEG - heading_deg
    if bearings_deg[0] < 0:
        return np.interp(np.degrees(np.arcsin(np.sin(np.radians(relative_deg)))), bearings_deg, values)
    return np.interp(relative_deg, bearings_deg, values, period=360)


def bearing_label(is_line: bool, is_north_up: bool) -> str:
    if is_north_up:
        return "True bearing (clockwise from north" + "; the line mirrors the power" * is_line + ")"
    return f"Bearing ({'from broadside; front and back look alike' if is_line else 'clockwise from +y'})"

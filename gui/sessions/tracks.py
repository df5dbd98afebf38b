"""Every track of a recording so far: its summary, its colour and the path that it took."""

from array import array
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...process.output.tables import rows
from ...process.output.track_summary import TrackSummary
from ...process.streaming.beamformer import Aim, path_aim
from .events import View

Beamformer = Literal["das", "mvdr"]


@dataclass(frozen=True)
class Beam:
    """Where to listen, when, and how."""

    aim: Aim
    start_s: float
    end_s: float
    beamformer: Beamformer


class TrackLog:
    """Takes the views that were analysed in order, whose track numbers are those of the table."""

    def __init__(self, is_line: bool, window_s: float) -> None:
        self.summary, self.window_s = TrackSummary(is_line), window_s
        self.colours: dict[int, int] = {}
        self.count = 0
        self._paths: dict[int, array[float]] = {}
        self._first_shown_s: dict[int, float] = {}
        self._ends_s: dict[int, float] = {}

    def add(self, view: View) -> None:
        for row, colour in zip(rows([view.frame]), view.colours):
            self.summary.add(row)
            self.colours.setdefault(row.track, colour)
            self._first_shown_s.setdefault(row.track, view.end_s)
            path = self._paths.setdefault(row.track, array("d"))
            path.extend((row.time_s, row.bearing_deg, row.elevation_deg))
            self._ends_s[row.track] = view.end_s + view.frame.is_event * (row.duration_s + self.window_s / 2)
            self.count += 1

    def first_shown_s(self, track: int) -> float:
        """Return the moment at which the playhead first shows a track."""
        return self._first_shown_s[track]

    def beam(self, track: int, beamformer: Beamformer) -> Beam:
        """Return the beam that follows a track from its first window to its last."""
        path = np.array(self._paths[track]).reshape(-1, 3)
        return Beam(path_aim(path), float(path[0, 0]) - self.window_s / 2, self._ends_s[track], beamformer)

"""A whole recording at a glance, in memory that does not depend on its length."""

import math

import numpy as np

from ...core.aliases import Array
from ...process.output.bearing_time_style import split_beam
from .events import UNTRACKED, View

COLUMNS = 1024
_NOTHING = -100


class Overview:
    """`COLUMNS` equal stretches from `start_s` to `end_s`, each with its mean beam power and its bearings.

    Attributes
    ----------
    stages : (COLUMNS,) the latest `Stage` that has reached each; negative if none has
    version : rises with every change
    """

    def __init__(self, bearings_deg: Array, start_s: float, end_s: float) -> None:
        self.bearings_deg, self.start_s, self.end_s = bearings_deg, start_s, end_s
        self.stages = np.full(COLUMNS, _NOTHING, np.int8)
        self.version = 0
        self._sums_db = np.zeros((COLUMNS, len(bearings_deg)), np.float32)
        self._windows = np.zeros(COLUMNS, np.float32)
        self._colours = np.full(self._sums_db.shape, _NOTHING, np.int8)

    def place(self, time_s: float) -> float:
        """Return a time in columns."""
        return (time_s - self.start_s) / (self.end_s - self.start_s) * COLUMNS

    def add(self, view: View) -> None:
        middle = min(max(math.floor(self.place(view.frame.time_s)), 0), COLUMNS - 1)
        first, last = (round(self.place(time_s)) for time_s in (view.start_s, view.end_s))
        columns = np.arange(max(min(first, middle), 0), min(max(last, middle + 1), COLUMNS))
        outdated = columns[self.stages[columns] < view.stage]
        self._colours[outdated], self.stages[outdated] = _NOTHING, view.stage
        self._sums_db[outdated] = self._windows[outdated] = 0
        if not view.frame.is_event:
            columns = columns[self.stages[columns] == view.stage]
            self._sums_db[columns] += split_beam(view.panorama.beam_db)[1]
            self._windows[columns] += 1
        if self.stages[middle] == view.stage:
            low_deg, step_deg = self.bearings_deg[0], self.bearings_deg[1] - self.bearings_deg[0]
            rows = np.rint((view.frame.estimate.bearings_deg - low_deg) / step_deg).astype(int)
            self._colours[middle, rows % len(self.bearings_deg)] = view.colours
        self.version += 1

    def image_db(self) -> Array | None:
        """Return the power over the median (COLUMNS, B). An empty column repeats its nearest neighbour."""
        known = np.flatnonzero(self._windows)
        if not len(known):
            return None
        nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, np.arange(COLUMNS))]
        return self._sums_db[nearest] / self._windows[nearest, None]

    def marks(self) -> tuple[Array, Array, Array]:
        """Return the column, the bearing and the colour of each mark."""
        columns, rows = np.nonzero(self._colours >= UNTRACKED)
        return columns, self.bearings_deg[rows], self._colours[columns, rows]

"""Matching the onsets of short sounds across the sensors, and placing each sound."""

from collections.abc import Callable, Iterator

import numpy as np

from ..core import SensorArray
from ..core.aliases import Array
from ..core.array import transit_time_s
from .arrival_times import FEWEST_SENSORS, TOO_FEW, Arrivals, multilaterate
from .fixes import Sound

SLOWEST = 0.93
"""The least speed, as a share of the stated one."""
_MOST_TIMED, _CANDIDATES = 32, 6
_ANCHOR_WEIGHT = 0.6
_BURST, _STEADY = 4.0, 0.002  # in transit times: how far to look for a sound's repeats, and how well they fit

Picks = dict[int, int]
"""An onset for each of some sensors."""


def place_events(
    array: SensorArray, onsets: list[Array], height_m: float | None, progress: Callable[[float], None]
) -> Iterator[Sound]:
    """Take each sensor's `ONSET`s, the clearest first.

    Where sounds follow each other faster than they cross the sensors, as shots do, each sensor offers the
    onsets of several. So once one is placed, those that repeat its delays are matched before any others.
    """
    matcher = _Matcher(array, onsets, height_m)
    anchors = sorted(
        (-each["rise"][index] * each["weight"][index] ** 4, sensor, index)
        for sensor, each in enumerate(onsets)
        for index in np.flatnonzero(each["weight"] > _ANCHOR_WEIGHT)
    )
    for done, (_, sensor, index) in enumerate(anchors):
        progress(done / len(anchors))
        if matcher.is_free[sensor][index] and (found := matcher.event({sensor: int(index)})):
            yield found[0]
            for picks in matcher.repeats(found[1]):
                if again := matcher.event(picks):
                    yield again[0]


class _Matcher:
    """Hands each onset to one event at most."""

    def __init__(self, array: SensorArray, onsets: list[Array], height_m: float | None) -> None:
        self._array, self._onsets, self._height_m = array, onsets, height_m
        self._transit_s = transit_time_s(array) / SLOWEST
        self._times_s = [np.ascontiguousarray(each["time_s"]) for each in onsets]
        self.is_free = [np.ones(len(each), bool) for each in onsets]
        self._is_placed = [np.zeros(len(each), bool) for each in onsets]

    def event(self, known: Picks) -> tuple[Sound, Picks] | None:
        """Return the event that has these onsets, anchored on the first, and all its own if placed."""
        array, onsets, (sensor, index) = self._array, self._onsets, next(iter(known.items()))
        anchor, sensors = onsets[sensor][index], np.argsort(array.distances_m[sensor])[:_MOST_TIMED].tolist()
        chosen, arrivals = [], []
        for other in sensors:
            reach_s = array.distances_m[sensor, other] / array.speed / SLOWEST + 0.02 * self._transit_s
            reaches_s = np.outer([reach_s + 3 * anchor["std_s"], 2 * self._transit_s], [-1, 1])
            near, around = (
                np.arange(*each) for each in self._times_s[other].searchsorted(anchor["time_s"] + reaches_s)
            )
            near = np.array([known[other]]) if other in known else near[self.is_free[other][near]]
            chosen.append(near[np.argsort(-onsets[other]["weight"][near])[:_CANDIDATES]])
            spacing = 4 / max(onsets[other]["weight"][around].sum(), 2)
            arrivals.append(_arrivals(onsets[other][chosen[-1]], spacing))
        fixes = multilaterate(array.positions[sensors], array.speed, arrivals, 0, self._height_m)
        self.is_free[sensor][index], best = False, fixes[0]
        if best.note == TOO_FEW:
            if sum(len(near) for near in chosen) == 1:
                return None  # a knock on one sensor is no event
            taken = [[row, 0] for row, near in enumerate(chosen) if len(near)]
        else:
            taken = np.argwhere(best.agreeing).tolist()
        own = {sensors[row]: int(chosen[row][column]) for row, column in taken}
        is_placed = best.is_placed and sum(fix.confidence for fix in fixes) > 0.5
        if is_placed or not best.is_placed:
            for other, index in (known | own).items():
                self.is_free[other][index], self._is_placed[other][index] = False, is_placed
        time_s = min((arrivals[row].times_s[column] for row, column in taken), default=anchor["time_s"])
        return Sound(float(time_s), float(anchor["hertz"]), fixes), own if is_placed else {}

    def repeats(self, picks: Picks) -> Iterator[Picks]:
        """Yield the onsets near an event's `picks` that have the same delays at most of its sensors."""
        shifts = []
        for sensor, index in picks.items():
            onsets, own = self._onsets[sensor], self._onsets[sensor][index]
            reach_s = own["time_s"] + _BURST * self._transit_s * np.array([-1, 1])
            for other in range(*self._times_s[sensor].searchsorted(reach_s)):
                shift_s, std_s = (
                    onsets["time_s"][other] - own["time_s"],
                    np.hypot(onsets["std_s"][other], own["std_s"]),
                )
                shifts.append((-onsets["weight"][other], shift_s, std_s, sensor, other))
        shifts.sort()
        for weight, shift_s, std_s, sensor, index in shifts:
            if -weight > _ANCHOR_WEIGHT and not self._is_placed[sensor][index]:
                found = {sensor: index}
                for _, other_s, other_std_s, other, onset in shifts:
                    slack_s = 3 * np.hypot(std_s, other_std_s) + _STEADY * self._transit_s
                    if abs(other_s - shift_s) < slack_s and not self._is_placed[other][onset]:
                        found.setdefault(other, onset)
                if len(found) > max(FEWEST_SENSORS, len(picks) / 2) and self.is_free[sensor][index]:
                    yield found


def _arrivals(onsets: Array, spacing: float) -> Arrivals:
    """An echo can be louder than a direct sound that is blocked, but it is never earlier."""
    times_s, weights = onsets["time_s"], onsets["weight"]
    odds = weights * np.prod(1 - (times_s < times_s[:, None]) * weights / 2, axis=1)
    return Arrivals(
        times_s, odds * min(1, weights.max(initial=0) / (odds.sum() or 1)), onsets["std_s"], spacing
    )

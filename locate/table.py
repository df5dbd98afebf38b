"""The table of positions."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..core import InputError
from ..core.aliases import Array
from ..core.values import is_number
from ..process.output.tables import significant, utc_text
from ..process.streaming.selections import own_names
from .fixes import Fix
from .ground import Ground
from .sightings import CHANNEL_HZ, RADIO_HZ

USUAL_CONFIDENCE = 0.5
_REMEMBERED_TRACKS = 64


class Position(NamedTuple):
    """The table's columns, in their order. NaN is for what does not apply, and `utc` is in POSIX seconds."""

    time_s: float
    track: int
    x_m: float
    y_m: float
    z_m: float
    major_m: float
    minor_m: float
    major_deg: float
    std_z_m: float
    confidence: float
    used: int
    latitude: float
    longitude: float
    frequency_hz: float
    utc: float
    event: str
    note: str


@dataclass(frozen=True, eq=False)
class Finding:
    """One source at one time, and the places that it may be.

    Attributes
    ----------
    event : the name that the user gave it. Such a one has its row even without a place.
    columns : the user's own cells
    rays : (n, 3) the x, y and bearing in radians of the stations that point at it
    """

    time_s: float
    fixes: list[Fix]
    frequency_hz: float = math.nan
    utc: float = math.nan
    event: str = ""
    columns: Mapping[str, str] = field(default_factory=dict)
    rays: Array = field(default_factory=lambda: np.zeros((0, 3)))


def checked_confidence(value: Any) -> float:
    if value is not None and not (is_number(value) and 0 <= value <= 1):
        raise InputError(f"the minimum confidence is {value!r}: give a number from 0 to 1")
    return USUAL_CONFIDENCE if value is None else float(value)


class PositionTable(dict[str, Array]):
    """An array for each column of the table of positions.

    Attributes
    ----------
    rows : each row, its fix, and the finding that it belongs to
    own_columns : the user's headings, by their names in this table
    unplaced : how many sources got no position, for each reason
    stations_m, station_names : (N, 2) in working coordinates, and (N,), with "" for points of a route
    """

    def __init__(
        self, findings: Sequence[Finding], ground: Ground, stations_m: Array, station_names: Sequence[str]
    ) -> None:
        self.ground, self.stations_m, self.station_names = ground, stations_m[:, :2], station_names
        self.unplaced = Counter(f.fixes[0].note for f in findings if not f.fixes[0].is_placed)
        pairs = [(fix, f) for f in findings for fix in f.fixes if fix.is_placed or f.event]
        tracks = _track_numbers([fix for fix, _ in pairs], [finding.frequency_hz for _, finding in pairs])
        self.rows = [(self._row(*pair, track), *pair) for pair, track in zip(pairs, tracks)]
        self.own_columns = own_names((heading for f in findings for heading in f.columns), Position._fields)
        for name, kind in Position.__annotations__.items():
            values = [getattr(row, name) for row, *_ in self.rows]
            self[name] = np.array([*map(utc_text, values)], str) if name == "utc" else np.array(values, kind)
        for name, heading in self.own_columns.items():
            self[name] = np.array([finding.columns.get(heading, "") for *_, finding in self.rows], str)

    def _row(self, fix: Fix, finding: Finding, track: int) -> Position:
        major_m = minor_m = major_deg = math.nan
        if fix.is_placed:
            sizes, axes = np.linalg.eigh(self.ground.true_ellipse(fix.position_m[:2], fix.ellipse_m2))
            minor_m, major_m = np.sqrt(sizes).tolist()
            major_deg = round(math.degrees(math.atan2(*axes[:, 1])) % 180, 1) % 180
        x_m, y_m, z_m = np.round(fix.position_m + self.ground.offset_m, 4).tolist()
        latitude, longitude = np.round(self.ground.degrees(fix.position_m[:2]), 8).tolist()
        other_z_m = fix.other_z_m + self.ground.offset_m[2]
        return Position(
            round(finding.time_s, 6),
            track,
            x_m,
            y_m,
            z_m,
            significant(major_m, 3),
            significant(minor_m, 3),
            major_deg,
            significant(fix.std_z_m, 3),
            round(fix.confidence, 3),
            fix.used,
            latitude,
            longitude,
            round(finding.frequency_hz, 3),
            finding.utc,
            finding.event,
            fix.note or ("" if math.isnan(other_z_m) else f"z may also be {other_z_m:.2f} m"),
        )


def _track_numbers(fixes: Sequence[Fix], frequencies_hz: Sequence[float]) -> list[int]:
    """A place takes the number of a recent one whose ellipse it meets, unless it is another transmitter."""
    recent: dict[int, tuple[Fix, float]] = {}
    numbers, count = [], 0
    for fix, hertz in zip(fixes, frequencies_hz):
        if not fix.is_placed:
            numbers.append(-1)
            continue
        misses = {}
        for number, (other, other_hz) in recent.items():
            apart = (fix.position_m - other.position_m)[:2]
            if not (hertz > RADIO_HZ and abs(hertz - other_hz) > CHANNEL_HZ):
                misses[number] = apart @ np.linalg.solve(fix.ellipse_m2 + other.ellipse_m2, apart)
        number = min(misses, key=misses.__getitem__, default=-1)
        if misses.get(number, math.inf) > 2:
            number, count = count, count + 1
        recent.pop(number, None)
        recent[number] = fix, hertz
        if len(recent) > _REMEMBERED_TRACKS:
            del recent[next(iter(recent))]
        numbers.append(number)
    return numbers

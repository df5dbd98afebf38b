"""The heading that turns an array's bearings into true ones: a number, or a table of times and headings."""

import math
import os
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

import numpy as np

from ...core import InputError, SensorArray
from ...core.aliases import Array
from ...core.text import Row, read_table
from ...core.values import is_number

_COLUMNS = ("time_s", "utc", "date", "heading_deg")
_ALIASES = {
    **dict.fromkeys(("time", "t", "t_s", "seconds", "elapsed", "elapsed_s", "timestamp"), "time_s"),
    **dict.fromkeys(("time_utc", "utc_time", "datetime", "date_time"), "utc"),
    **dict.fromkeys(("heading", "hdg", "hdt", "true_heading", "true_heading_deg"), "heading_deg"),
}
_DATE = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?|\d{8}T")
_LOCAL_DATE = re.compile(r"^(\d\d?)([-/.])(\d\d?)\2(\d{4}),?(?= )")
_NO_READING = re.compile(r"|nan|#?n/?a|null|-+", re.IGNORECASE)
_POSIX_FROM_S = 1e9  # no recording lasts 31 years
_POSIX_FROM_DAY = 25569  # spreadsheets count days from 1899-12-30
_OVERHANG_S = 1.0  # a log with a row every second may end that long before the recording
_HOLE_STEPS, _HOLE_S, _STEADY_DEG = 10, 5.0, 1.0
_FASTEST_TURN_DEG = 90.0  # from row to row, where a heading is outside one turn


def parse_utc(text: str) -> datetime:
    """Read an ISO 8601 date and time. Without a zone it is UTC."""
    plain = re.sub(r"\s*(?:UTC|GMT|Z)$", "Z", text.strip().upper())
    if date := re.match(r"(\d{4})[-/](\d\d?)[-/](\d\d?)(?:T|\s+)(\d\d?)(?=:)", plain):
        plain = "{}-{:0>2}-{:0>2}T{:0>2}".format(*date.groups()) + plain[date.end() :]
    if clock := re.fullmatch(r"(.*T)(0[1-9]|1[0-2])(:[\d:.,]+)\s*([AP])M(Z?)", plain):
        plain = f"{clock[1]}{int(clock[2]) % 12 + 12 * (clock[4] == 'P'):02d}{clock[3]}"
    try:
        return as_utc(datetime.fromisoformat(plain))
    except (ValueError, OverflowError):
        raise InputError(f"'{text}' is not an ISO 8601 time: write it like 2024-05-17T09:30:00Z") from None


def as_utc(moment: datetime) -> datetime:
    return moment.replace(tzinfo=UTC) if moment.tzinfo is None else moment.astimezone(UTC)


def zero_bearing_deg(array: SensorArray) -> float:
    """Return the angle clockwise from +y, which a heading refers to, to the array's own 0°."""
    if not array.is_line:
        return 0.0
    east, north, up = array.axes[0].tolist()
    if abs(up) > math.sqrt(0.5):
        raise InputError("an upright line measures no compass bearing: leave the heading out")
    return math.degrees(math.atan2(east, north)) - 90


@dataclass(frozen=True, eq=False)
class Heading:
    """Unwrapped headings at rising times, which are POSIX seconds if `is_utc`. One alone holds for ever."""

    times_s: Array
    headings_deg: Array
    is_utc: bool = False
    name: str = ""

    @classmethod
    def of(cls, heading: Any) -> "Heading":
        """Take degrees, or the path of a table."""
        if isinstance(heading, str | os.PathLike):
            return _read(heading)
        if not is_number(heading) or abs(heading) > 360:
            raise InputError(
                f"the heading is {heading!r}: give degrees clockwise from north, or a table's path"
            )
        return cls(np.zeros(1), np.array([float(heading)]))

    def since(self, start_utc: datetime | None) -> "Heading":
        """Return it with times from the start of the recording."""
        if not self.is_utc:
            return self
        if start_utc is None:
            raise InputError(
                f"{self.name} gives times in UTC, but the recording does not say when it began: "
                "give --start-time"
            )
        return Heading(self.times_s - start_utc.timestamp(), self.headings_deg, False, self.name)

    def at(self, time_s: float) -> tuple[float, bool]:
        """Return the heading, and whether it is known. Where it is not, the nearest known one is given."""
        times_s, headings_deg = self.times_s, self.headings_deg
        if len(times_s) == 1:
            return float(headings_deg[0]), True
        after = min(max(int(times_s.searchsorted(time_s)), 1), len(times_s) - 1)
        (first_s, last_s), (first_deg, last_deg) = (v[after - 1 : after + 1] for v in (times_s, headings_deg))
        overhang_s = min(last_s - first_s, _OVERHANG_S)
        known_s = min(max(time_s, first_s - overhang_s), last_s + overhang_s)
        heading_deg = first_deg + (last_deg - first_deg) * (known_s - first_s) / (last_s - first_s)
        is_guess = last_s - first_s > self._longest_step_s and abs(last_deg - first_deg) > _STEADY_DEG
        is_guess = is_guess and first_s + overhang_s < time_s < last_s - overhang_s
        return float(heading_deg), bool(known_s == time_s and not is_guess)

    @cached_property
    def _longest_step_s(self) -> float:
        """A longer step is a hole in a log. A table of a few rows is a plan of legs and turns, with none."""
        steps_s = np.diff(self.times_s)
        return (
            max(_HOLE_STEPS * float(np.median(steps_s)), _HOLE_S) if len(steps_s) >= _HOLE_STEPS else math.inf
        )

    def coverage_warning(self) -> str:
        return (
            f"{self.name} has headings from {self.times_s[0]:.10g} to {self.times_s[-1]:.10g} s of the "
            "recording: true bearings outside that, and in its holes, are left empty"
        )


def _read(path: str | os.PathLike[str]) -> Heading:
    table = read_table(path, _COLUMNS, ("heading_deg",), aliases=_ALIASES, unnamed=("time_s", "heading_deg"))
    column = next((name for name in ("time_s", "utc") if name in table.columns), None)
    if column is None:
        raise InputError(f"{path} has no column of times: name one time_s or utc")
    rows = [row for row in table.rows if not _NO_READING.fullmatch(row.text("heading_deg"))]
    texts = _year_first(path, [_time_text(row, column) for row in rows])
    times_s = np.array([_time_s(row, column, text) for row, text in zip(rows, texts)])
    headings_deg = np.array([row.number("heading_deg") for row in rows], float)
    if len(set(times_s)) < 2:
        raise InputError(
            f"{path} has headings at fewer than two times: add rows, or give one heading as a number"
        )
    if times_s[0] > times_s[-1]:
        rows, times_s, headings_deg = rows[::-1], times_s[::-1], headings_deg[::-1]
    if _are_day_numbers(times_s):
        times_s = np.round((times_s - _POSIX_FROM_DAY) * 86400, 3)
    is_utc = times_s >= _POSIX_FROM_S
    outside = np.abs(headings_deg) > 360
    jumps = (np.abs(np.diff(headings_deg)) > _FASTEST_TURN_DEG) & (outside[1:] | outside[:-1])
    distinct_s, firsts = np.unique(times_s, return_index=True)  # a logger may be quicker than its clock
    is_rounded = np.diff(distinct_s).min() > _OVERHANG_S
    repeats = (np.diff(times_s) == 0) & (np.diff(headings_deg) != 0) & is_rounded
    for faults, problem in (
        (is_utc[1:] != is_utc[:-1], "mixes dates with seconds: use one kind of time"),
        (np.diff(times_s) < 0, "is out of order: sort the rows by time"),
        (repeats, "repeats a time with another heading: save the times with their seconds"),
        (jumps, "jumps to or from a heading beyond 360°: leave the cell empty where there is no reading"),
    ):
        if faults.any():
            raise InputError(f"{rows[int(faults.argmax()) + 1].place} {problem}")
    return Heading(distinct_s, np.unwrap(headings_deg[firsts], period=360), bool(is_utc[0]), os.fspath(path))


def _are_day_numbers(times: Array) -> bool:
    """As seconds, these would be a log of over 200 rows a second that begins seven hours late."""
    return bool(
        times.min() > _POSIX_FROM_DAY and times.max() < 8e4 and np.diff(np.unique(times)).min() < 0.005
    )


def _time_text(row: Row, column: str) -> str:
    """A time of day takes its date from the column of dates, if there is one."""
    text = row.text(column)
    if not text:
        raise InputError(f"{row.place} has a heading but no time: add it, or delete the row")
    if not re.match(r"\d\d?:\d\d", text):
        return text
    if not row.text("date"):
        raise InputError(f"{row.place} has the time '{text}' but no date: add it, or give plain seconds")
    return f"{row.text('date')} {text}"


def _year_first(path: str | os.PathLike[str], texts: list[str]) -> list[str]:
    """Reorder a spreadsheet's dates, if dots or a day above 12 tell the day from the month."""
    dates = [date for text in texts if (date := _LOCAL_DATE.match(text))]
    day_first = any(date[2] == "." or int(date[1]) > 12 for date in dates)
    if not day_first and all(int(date[3]) <= 12 for date in dates):
        for date in dates:
            if int(date[1]) != int(date[3]):
                raise InputError(
                    f"{path}: '{date[0]}' could have its day or its month first: write ISO 8601, as in "
                    "2024-05-17T09:30:00Z"
                )

    def reordered(date: re.Match[str]) -> str:
        day, month = date.group(1, 3) if day_first else date.group(3, 1)
        return f"{date[4]}-{month}-{day}"

    return [_LOCAL_DATE.sub(reordered, text) for text in texts]


def _time_s(row: Row, column: str, text: str) -> float:
    is_date = _DATE.match(text) or ":" in text
    if not is_date and (column == "time_s" or re.fullmatch(r"(?:\d{10}|\d{5})(?:[.,]\d*)?", text)):
        return row.number(column) or 0.0
    try:
        return parse_utc(text).timestamp()
    except InputError as error:
        raise InputError(f"{row.place}: {error}") from None

"""Reading LabVIEW's .lvm: segments of samples, each perhaps under its own header of tags."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from ...core import InputError
from ...core.aliases import Array
from ...core.decoding import read_text
from ...core.errors import listed
from ...core.times import parse_times
from .contents import Contents, cut_short
from .raw import Stated
from .start_times import set_start
from .text_columns import MAX_TABLE_BYTES
from .time_axis import named_rate, settle_rate
from .traces import Piece, Traces
from .variables import ArraySamples

_SPECIAL = re.compile(r"^\*\*\*Start_Special\*\*\*.*?(?:^\*\*\*End_Special\*\*\*|\Z)", re.M | re.S)
_JITTER_S = 0.02  # of the computer's clock, which dates each segment


@dataclass(frozen=True)
class _Segment:
    """`tags` holds the rows of the headers so far, by their first cell. `X_Value` names the columns."""

    tags: dict[str, list[str]]
    rows: list[list[str]]

    def tag(self, name: str, column: int, default: str = "") -> str:
        """A header's values stand above their channel's samples."""
        cells = self.tags.get(name, [])[column:]
        return (cells[0] if cells else "") or default

    def values(self, column: int) -> Array:
        cells = [row[column] if column < len(row) else "" for row in self.rows]
        while cells and not cells[-1]:
            cells.pop()
        return np.array([cell.replace(",", ".") or "nan" for cell in cells], float)

    def start(self, column: int) -> tuple[datetime | None, float]:
        """Return the time stamp, and the first sample's seconds on the x axis."""
        date, time = self.tag("Date", column), self.tag("Time", column)
        stamp = parse_times([f"{date} {time}"])[0] if date and time else None
        return stamp, float(self.tag("X0", column, "0").replace(",", "."))


def read_lvm(path: Path, stated: Stated) -> Contents:
    warnings: list[str] = []
    segments = list(_segments(path, stated, warnings))
    try:
        return _contents(path, segments, stated, warnings)
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        raise InputError(f"{path} is damaged ({error}): mend that value, or save it again") from None


def _segments(path: Path, stated: Stated, warnings: list[str]) -> Iterator[_Segment]:
    text = _SPECIAL.sub("", read_text(path, MAX_TABLE_BYTES))
    separator = re.search(r"^Separator(\W)", text, re.M)
    *lines, last = text.split("\n")
    mark = separator[1] if separator else "\t"
    if lines and last.count(mark) < lines[-1].count(mark) and last.strip():
        warnings.append(cut_short(path, "its last row is incomplete", stated.allow_truncated))
        last = ""
    tags: dict[str, list[str]] = {}
    rows: list[list[str]] = []
    for line in (*lines, last, "End"):
        cells = line.split(mark)
        if line[:1].isalpha() or line.startswith("*"):
            if rows and "X_Value" in tags:
                yield _Segment(dict(tags), rows)
            tags[cells[0]], rows = cells, []
        elif any(cells):
            rows.append(cells)


def _contents(path: Path, segments: list[_Segment], stated: Stated, warnings: list[str]) -> Contents:
    if not segments:
        raise InputError(
            f"{path} holds no samples under a row that starts with X_Value: save it with a header"
        )
    first = segments[0]
    names = first.tags["X_Value"]
    if any(segment.tags["X_Value"] != names for segment in segments):
        raise InputError(f"the segments of {path} have different channels: save each recording by itself")
    columns = [n for n, name in enumerate(names) if name not in ("X_Value", "Comment", "")]
    columns = [names.index(name) for name in stated.picked(path, [names[n] for n in columns])] or columns
    if empty := [n for n in columns if not any(row[n] for row in first.rows if n < len(row))]:
        warnings.append(f"{listed([names[n] for n in empty])} in {path} hold no samples, and were not used")
        columns = [n for n in columns if n not in empty]
    steps = {segment.tag("Delta_X", n) for segment in segments for n in columns}
    if len(steps) != 1 or any(first.tag("X_Dimension", n, "Time") != "Time" for n in columns):
        raise InputError(
            f"the channels of {path} are not signals in time at one rate: choose with --variable"
        )
    # Delta_X may have only six decimals, so the times give the rate where there are any.
    times_s = first.values(0)
    by_tag = len(times_s) < 16 and named_rate("Delta_X", float(steps.pop().replace(",", ".") or 0))
    rate = settle_rate(
        path, stated, {"Delta_X": by_tag} if by_tag else {}, times_s if len(times_s) else None, warnings
    )

    stamp, origin_s = first.start(columns[0])

    def elapsed_s(segment: _Segment, column: int) -> float:
        """Writers move the time stamp on, or X0, or both."""
        own, x_s = segment.start(column)
        return max(x_s - origin_s, (own - stamp).total_seconds() if own and stamp else 0.0, key=abs)

    channels: list[list[Piece]] = [[] for _ in columns]
    end, end_s = 0, 0.0
    for segment in segments:
        start_s = elapsed_s(segment, columns[0])
        start = end + (round((start_s - end_s) * rate) if start_s - end_s > _JITTER_S else 0)
        for pieces, column in zip(channels, columns):
            if len(values := segment.values(column)):
                lag = round((elapsed_s(segment, column) - start_s) * rate, 4)
                pieces.append(Piece(start + lag, ArraySamples(path, values, 0)))
        end, end_s = start + len(segment.rows), start_s + len(segment.rows) / rate
    samples = Traces(channels)
    kind = f"LabVIEW ({listed([names[n] for n in columns])})"
    contents = Contents(kind, samples, rate, gaps=samples.gaps, warnings=warnings)
    if stamp and stamp.year > 1904:  # LabVIEW's epoch stands for no time
        is_relative = first.tag("Time_Pref", 1, "Relative") == "Relative"
        lead_s = origin_s * is_relative + samples.origin / rate
        set_start(contents, stamp + timedelta(seconds=lead_s), stated, "LabVIEW's clock")
    return contents

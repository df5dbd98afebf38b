"""Stretches of a recording that someone has marked: a Raven selection table, or Audacity's labels."""

import logging
import math
import os
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from ...core import InputError, StreamInfo
from ...core.decimals import decimal_marks, parse_number
from ...core.decoding import read_text
from ...core.text import read_table

_MOST_BYTES = 2**26
_POINT_S = 0.5  # what is taken around a label that has no length
_NAMES = {
    "start_s": "begin_time begin start start_time onset",
    "end_s": "end_time end stop offset",
    "low_hz": "low_freq low_frequency low",
    "high_hz": "high_freq high_frequency high",
}
_ALIASES = {
    name + unit: column
    for column, names in _NAMES.items()
    for name in names.split()
    for unit in ("", column[column.index("_") :])
}
_LABEL = re.compile(r"(\\|-?\d[-+\d.,eE]*)\t(-?\d[-+\d.,eE]*)(?:\t(.*))?")


@dataclass(frozen=True)
class Selection:
    """One marked sound. `name` is its number, and `columns` are its own cells, by their headings."""

    name: str
    start_s: float
    end_s: float
    band_hz: tuple[float, float] | None = None
    columns: dict[str, str] = field(default_factory=dict)


def read_selections(path: str | os.PathLike[str], info: StreamInfo) -> list[Selection]:
    """Return a file's selections in its order, each cut to the times and frequencies that the stream has."""
    lines = read_text(path, _MOST_BYTES).split("\n")
    first = next((line for line in lines if line.strip()), "")
    selections = _audacity(path, lines) if _LABEL.fullmatch(first) else _raven(path)
    return [_checked(f"{path}: selection {each.name}", each, info) for each in selections]


def own_names(headings: Iterable[str], ours: Collection[str]) -> dict[str, str]:
    """Return the user's headings by their names in a table that has the columns `ours`."""
    return {f"selection_{heading}" if heading in ours else heading: heading for heading in headings}


def _audacity(path: str | os.PathLike[str], lines: list[str]) -> list[Selection]:
    """A label's line has its start, end and text. A line with a backslash below it has its band."""
    selections: list[Selection] = []
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            if not (cells := _LABEL.fullmatch(line)) or (cells[1] == "\\" and not selections):
                raise InputError("is not a label: give its start, end and text, with tabs between them")
            is_band = cells[1] == "\\"
            texts = (cells[2], (cells[3] or "").strip()) if is_band else (cells[1], cells[2])
            low, high = (parse_number(text, decimal_marks(texts, "\t")) for text in texts)
        except InputError as error:
            raise InputError(f"{path}, line {number} {error}") from None
        if is_band:  # an edge that is not set is -1
            selections[-1] = replace(selections[-1], band_hz=(low, high if high > 0 else math.inf))
        else:
            selections.append(Selection(str(len(selections) + 1), low, high, None, {"label": cells[3] or ""}))
    return selections


def _raven(path: str | os.PathLike[str]) -> list[Selection]:
    table = read_table(
        path,
        (*_NAMES, "selection"),
        ("start_s", "end_s"),
        aliases=_ALIASES,
        most_bytes=_MOST_BYTES,
        keep_others=True,
    )
    if len(set(table.others.get("Begin File") or table.others.get("Begin Path") or ())) > 1:
        logging.getLogger("gridless").warning(
            "%s names several files: its times are taken to count from the start of the first", path
        )
    own = {table.headings[column]: cells for column, cells in table.columns.items()} | dict(table.others)
    names = table.texts("selection")
    selections: dict[tuple[str, float, float], Selection] = {}
    for row, (start_s, end_s, low_hz, high_hz) in enumerate(
        np.transpose([*map(table.numbers, _NAMES)]).tolist()
    ):
        if math.isnan(start_s + end_s):
            raise InputError(f"{table.place(row)} lacks its begin or end time: add it, or delete the row")
        name = names[row] or str(row + 1)
        band_hz = None if math.isnan(low_hz + high_hz) or low_hz == high_hz == 0 else (low_hz, high_hz)
        # Raven lists a selection once for each view and channel.
        if getattr(selections.get((name, start_s, end_s)), "band_hz", None) is None:
            columns = {heading: cells[row] for heading, cells in own.items()}
            selections[name, start_s, end_s] = Selection(name, start_s, end_s, band_hz, columns)
    return list(selections.values())


def _checked(place: str, selection: Selection, info: StreamInfo) -> Selection:
    start_s, end_s, band_hz = selection.start_s, selection.end_s, selection.band_hz
    duration_s = math.inf if info.duration_s is None else info.duration_s
    if end_s < start_s or end_s < 0:
        raise InputError(f"{place} runs from {start_s:g} to {end_s:g} s: give its start, and then its end")
    if start_s >= duration_s:
        raise InputError(
            f"{place} begins at {start_s:g} s, but the recording lasts {duration_s:g} s: check that the "
            "selections are this recording's"
        )
    if start_s == end_s:
        start_s, end_s = start_s - _POINT_S / 2, end_s + _POINT_S / 2
    if band_hz is not None:
        low_hz, high_hz = max(band_hz[0], info.band_hz[0], 0.0), min(band_hz[1], info.band_hz[1])
        if low_hz >= high_hz:
            raise InputError(
                f"{place} has the band {band_hz[0]:g}-{band_hz[1]:g} Hz, and the recording holds "
                f"{info.band_hz[0]:g}-{info.band_hz[1]:g} Hz: give a band inside that, its lower edge first"
            )
        band_hz = None if (low_hz, high_hz) == info.band_hz else (low_hz, high_hz)
    return replace(selection, start_s=max(start_s, 0.0), end_s=min(end_s, duration_s), band_hz=band_hz)

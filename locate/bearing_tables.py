"""Reading tables of bearings, ours or anyone's, into one set of rows on one plane."""

import json
import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC
from pathlib import Path
from typing import Any

import numpy as np

from ..core import InputError
from ..core.aliases import Array
from ..core.decoding import printable, read_text
from ..core.earth import DEGREE_ALIASES, mean_position
from ..core.formats import RESULT_FORMATS
from ..core.input_guard import note_inputs
from ..core.text import Table, read_table
from ..core.times import parse_times, posix_seconds
from .ground import Chart, Ground
from .sightings import RADIO_HZ

TableSource = str | os.PathLike[str] | Mapping[str, Any]

_MOST_BYTES, _MOST_ROWS = 2**28, 2_000_000
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_NUMBERS = (
    *("true_bearing_deg", "mirror_true_bearing_deg", "std_deg", "elevation_deg", "x_m", "y_m", "z_m"),
    *("latitude_deg", "longitude_deg", "time_s", "duration_s", "frequency_hz", "bandwidth_hz"),
    *("power_db", "confidence"),
)
_COLUMNS = (*_NUMBERS, "bearing_deg", "utc", "station", "track", "event")
_ALIASES = {
    **dict.fromkeys(
        ("true_bearing", "azimuth", "azimuth_deg", "back_azimuth", "back_azimuth_deg"), _NUMBERS[0]
    ),
    **DEGREE_ALIASES,
    **dict.fromkeys(("x", "easting", "easting_m"), "x_m"),
    **dict.fromkeys(("y", "northing", "northing_m"), "y_m"),
    "z": "z_m",
    "bearing": "bearing_deg",
}
_OURS = ("fault", "alias_deg", "range_m", "range_std_m", "level_db")
_NO_READING = ("nan", "na", "n/a", "#n/a", "null", "none")
_FEWEST_PLACES = 12  # of a route
_DRIFT_M_S, _WATER_M_S = 1.5, 1400.0
_STANDING = 0.02  # of the stations' extent: so far a receiver's fixes may wander

ROW = np.dtype(
    [("position_m", float, 3)]
    + [(name, float) for name in ("bearing", "mirror", "std", "elevation", "clock_s", "time_s", "utc")]
    + [(name, float) for name in ("duration_s", "frequency_hz", "bandwidth_hz", "power_db", "confidence")]
    + [(name, int) for name in ("station", "track", "event")]
)
"""Angles are in radians. `clock_s` is the time that all tables share. Without an event, `event` is -1."""


@dataclass(frozen=True, eq=False)
class Bearings:
    """The `ROW`s of all the tables, and what their numbers stand for.

    A station `is_adrift` if it creeps along among others that hear the same sounds. It is not `is_moving`.
    """

    rows: Array
    ground: Ground
    station_names: list[str]
    is_moving: Array
    is_adrift: Array
    event_names: list[str]


def is_bearing_table(path: str, has_profile: bool) -> bool:
    """Whether a file is to be read as bearings. Text can hold samples too, but those need a profile."""
    suffix = Path(path).suffix.lower()
    if suffix in RESULT_FORMATS["h5"] and os.path.isfile(path):
        import h5py

        try:
            with h5py.File(path) as file:
                return "true_bearing_deg" in file
        except OSError:
            return False
    if suffix in _TEXT_SUFFIXES and has_profile and os.path.isfile(path):
        with open(path, "rb") as file:
            return b"bearing" in file.readline(2**12).lower()
    return suffix in (*_TEXT_SUFFIXES, *RESULT_FORMATS["jsonl"])


def read_bearings(sources: Sequence[TableSource]) -> Bearings:
    """Read tables from their paths, or from their columns."""
    parts = [_columns(_table(source, number)) for number, source in enumerate(sources)]
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    files = np.repeat(np.arange(len(parts)), [len(part["station"]) for part in parts])
    rows, ground = np.zeros(len(files), ROW), Ground()
    angles_deg = np.column_stack([joined["true_bearing_deg"], joined["mirror_true_bearing_deg"]])
    plan_m = np.column_stack([joined["x_m"], joined["y_m"]])
    if np.isfinite(joined["latitude_deg"]).all():
        chart = Chart(*mean_position(joined["latitude_deg"], joined["longitude_deg"]))
        plan_m, angles_deg = chart.project(joined["latitude_deg"], joined["longitude_deg"], angles_deg)
        ground = Ground(earth=chart, is_geographic=True)
    elif np.isnan(plan_m).any():
        raise InputError("some stations are in degrees and some in metres: give them all in the same way")
    rows["position_m"] = np.column_stack([plan_m, joined["z_m"]])
    rows["bearing"], rows["mirror"] = np.radians(angles_deg).T
    rows["std"], rows["elevation"] = np.radians([np.nan_to_num(joined["std_deg"]), joined["elevation_deg"]])
    rows["confidence"] = np.clip(np.nan_to_num(joined["confidence"], nan=1.0), 0.05, 1)
    rows["duration_s"] = np.abs(np.nan_to_num(joined["duration_s"]))
    for name in ("time_s", "utc", "frequency_hz", "bandwidth_hz", "power_db"):
        rows[name] = joined[name]
    rows["clock_s"] = next(
        (rows[name] for name in ("utc", "time_s") if np.isfinite(rows[name]).all()), np.nan
    )
    event_names, rows["event"] = _numbered(joined["event"].tolist())
    if "" in event_names:
        rows["event"][joined["event"] == ""] = -1
    # A table's name only tells stations apart where its rows do not name them.
    named = [(name or None, None if name else file) for name, file in zip(joined["station"].tolist(), files)]
    names, is_moving, is_adrift = _find_stations(
        rows, _numbered(named)[1], np.where(joined["station"] == "", joined["file"], joined["station"])
    )
    rows["track"] = _numbered(list(zip(rows["station"].tolist(), files.tolist(), joined["track"].tolist())))[
        1
    ]
    rows = rows[np.argsort(rows["clock_s"], kind="stable")]
    return Bearings(rows, ground, names, is_moving, is_adrift, event_names)


def _numbered(keys: Sequence[Any]) -> tuple[list[Any], Array]:
    """Return the distinct keys in their order, and each key's place among them."""
    places: dict[Any, int] = {}
    numbers = np.array([places.setdefault(key, len(places)) for key in keys])
    return list(places), numbers


def _find_stations(rows: Array, named: Array, labels: Array) -> tuple[list[str], Array, Array]:
    """Number the stations in `rows`. What has one name may stand, move, drift, or be several that stand."""
    extent_m, names, is_moving = np.ptp(rows["position_m"][:, :2], axis=0).max(), list[str](), list[bool]()
    is_adrift = list[bool]()
    for number in range(named.max() + 1):
        (own,) = np.nonzero(named == number)
        places_m, places = np.unique(rows["position_m"][own, :2], axis=0, return_inverse=True)
        is_standing = np.ptp(places_m, axis=0).max() <= _STANDING * extent_m
        times_s = rows["clock_s"][own]
        visits = len(np.unique(np.column_stack([times_s, places]), axis=0))
        is_in_turn = np.isnan(times_s).any() or visits < 1.1 * len(np.unique(times_s))
        drifts = (
            not is_standing and is_in_turn and _drifts(rows[own], rows["clock_s"][named != number], extent_m)
        )
        is_route = not (is_standing or drifts) and len(places_m) > _FEWEST_PLACES and is_in_turn
        is_one = is_standing or drifts or is_route
        rows["station"][own] = len(names) + (0 if is_one else places.ravel())
        names += [str(labels[own[0]])] if is_one else [f"{labels[own[0]]} {n}" for n in range(len(places_m))]
        is_moving += [is_route] * (len(names) - len(is_moving))
        is_adrift += [drifts] * (len(names) - len(is_adrift))
    return names, np.array(is_moving), np.array(is_adrift)


def _drifts(rows: Array, others_s: Array, extent_m: float) -> bool:
    """Whether a station is as slow as a buoy, and other stations have heard most of its sounds too."""
    times_s, way_m = rows["clock_s"], np.hypot(*np.ptp(rows["position_m"][:, :2], axis=0))
    if (
        not len(others_s)
        or not way_m < _DRIFT_M_S * np.ptp(times_s)
        or np.any(rows["frequency_hz"] > RADIO_HZ)
    ):
        return False
    others_s, slack_s = np.sort(others_s), extent_m / _WATER_M_S + rows["duration_s"]
    return bool(
        np.mean(others_s.searchsorted(times_s - slack_s) < others_s.searchsorted(times_s + slack_s)) > 0.5
    )


def _table(source: TableSource, number: int) -> Table:
    if isinstance(source, Mapping):
        return _from_columns(f"table {number}", source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a {type(source).__name__} is no table: give a path, or a dict of columns")
    note_inputs(source)
    suffix = Path(source).suffix.lower()
    if suffix in RESULT_FORMATS["h5"]:
        import h5py

        try:
            with h5py.File(source) as file:
                return _from_columns(source, {n: file[n][()] for n in file if _ALIASES.get(n, n) in _COLUMNS})
        except OSError:
            raise InputError(f"{source} cannot be read as HDF5: check the path, or write it again") from None
    if suffix in RESULT_FORMATS["jsonl"]:
        try:
            records = [
                json.loads(line) for line in read_text(source, _MOST_BYTES).split("\n") if line.strip()
            ]
            names = {name for record in records for name in record}
            return _from_columns(source, {name: [record.get(name) for record in records] for name in names})
        except (json.JSONDecodeError, AttributeError, TypeError, RecursionError):
            raise InputError(f"{source} is not JSON Lines: give one object on each line") from None
    table = read_table(
        source, _COLUMNS, aliases=_ALIASES, most_rows=_MOST_ROWS, most_bytes=_MOST_BYTES, keep_others=True
    )
    if unused := [heading for heading in table.others if heading not in _OURS]:
        logging.getLogger("gridless").warning("%s: these columns are not used: %s", source, ", ".join(unused))
    return table


def _from_columns(name: str | os.PathLike[str], columns: Mapping[str, Any]) -> Table:
    """One value stands for a whole column, as a station's position does."""
    known = {
        _ALIASES.get(key, key): values
        for key, values in columns.items()
        if _ALIASES.get(key, key) in _COLUMNS
    }
    try:
        arrays = np.broadcast_arrays(*(np.ravel(np.asarray(values, object)) for values in known.values()))
    except ValueError:
        raise InputError(f"the columns of {name} differ in length: give one value for each row") from None
    cells = {
        key: ["" if v is None else v.decode() if isinstance(v, bytes) else str(v) for v in values]
        for key, values in zip(known, arrays)
    }
    return Table(name, cells, {}, range(1, len(arrays[0]) + 1 if arrays else 1), frozenset("."), "")


def _columns(table: Table) -> dict[str, Array]:
    """Return the rows that have a bearing and a place."""
    columns = {name: table.numbers(name, _NO_READING) for name in _NUMBERS}
    has_bearing = np.isfinite(columns["true_bearing_deg"])
    if not has_bearing.any():
        raise InputError(
            f"{table.path} has no true bearings: find them with --heading or --gps, or name their column "
            "true_bearing_deg if they count clockwise from north"
        )
    latitudes, longitudes = columns["latitude_deg"], columns["longitude_deg"]
    for faults, problem in (
        ((np.abs(latitudes) > 90) | (np.abs(longitudes) > 360), "is not on the Earth: give decimal degrees"),
        (
            np.abs(columns["true_bearing_deg"]) > 360,
            "has a bearing beyond 360°: leave it empty if there is none",
        ),
        (
            np.abs(columns["elevation_deg"]) > 90,
            "has an elevation beyond 90°: give the angle above the horizon",
        ),
        (
            np.abs(columns["x_m"]) + np.abs(columns["y_m"]) > 1e9,
            "lies too far away: give x_m and y_m in metres",
        ),
    ):
        if faults.any():
            raise InputError(f"{table.place(int(faults.argmax()))} {problem}")
    # Receivers write 0°, 0° until they have a fix.
    has_place = np.isfinite(latitudes + longitudes) & ((latitudes != 0) | (longitudes != 0))
    if not has_place.any():
        has_place, latitudes[:] = np.isfinite(columns["x_m"] + columns["y_m"]), np.nan
    if not (is_kept := has_bearing & has_place).any():
        raise InputError(
            f"{table.path} does not say where its station is: find the bearings with --position or --gps, or "
            "add the columns x_m and y_m, or latitude and longitude"
        )
    if not is_kept.all():
        logging.getLogger("gridless").warning(
            "%s: %d row(s) lack a true bearing or a position, and are not used", table.path, np.sum(~is_kept)
        )
    texts = {name: np.array(table.texts(name), str) for name in ("station", "track", "event", "utc")}
    utc, is_dated = np.full(len(table), np.nan), texts["utc"] != ""
    try:
        utc[is_dated] = posix_seconds(parse_times(texts["utc"][is_dated].tolist()), UTC)
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None
    columns |= texts | {"utc": utc, "file": np.full(len(table), printable(Path(table.path).stem))}
    return {name: values[is_kept] for name, values in columns.items()}

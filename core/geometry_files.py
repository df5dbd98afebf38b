"""Profiles from other programs' geometry files: a table of positions, or Acoular's XML."""

import re
from pathlib import Path

import numpy as np

from .aliases import Array
from .array import MAX_SENSORS, SensorArray
from .decimals import decimal_marks, parse_number
from .decoding import printable
from .errors import InputError
from .profile import Profile
from .text import Table, read_table

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")

_LENGTHS_M = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "in": 0.0254, "ft": 0.3048}
_TIMES_S = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_COLUMNS = (
    *(f"{axis}{unit}" for axis in "xyz" for unit in ("", *(f"_{unit}" for unit in _LENGTHS_M))),
    *(f"delay_{unit}" for unit in _TIMES_S),
    *("channel", "sensor", "name", "gain", "gain_db", "phase_deg", "speed"),
)
_ALIASES = {
    **{name: axis for axis in "xyz" for name in (f"pos_{axis}", f"{axis}_pos", f"position_{axis}")},
    "east_m": "x_m",
    "north_m": "y_m",
    "up_m": "z_m",
    "speed_m_s": "speed",
    "label": "name",
    **dict.fromkeys(("ch", "chan"), "channel"),
    **dict.fromkeys(("mic", "microphone", "hydrophone", "antenna", "element", "id", "index", "no"), "sensor"),
}


def read_geometry_table(path: Path) -> Profile:
    """Read one row per sensor: x, y, z, and optionally channel, gain, phase_deg, delay_s and speed."""
    table = read_table(path, _COLUMNS, aliases=_ALIASES, unnamed=("x", "y", "z"), most_rows=MAX_SENSORS)
    positions_m = _positions_m(path, table)
    gains, phases_deg, delays_s = np.ones(len(table.rows)), _values(table, "phase_deg", 0.0), None
    if column := _column(path, table, "gain"):
        gains = (
            10 ** (_values(table, column, 0.0) / 20) if column == "gain_db" else _values(table, column, 1.0)
        )
    if column := _column(path, table, "delay"):
        delays_s = _values(table, column, 0.0) * _TIMES_S[column.partition("_")[2]]
    speeds = {row.number("speed") for row in table.rows} - {None}
    if len(speeds) > 1:
        raise InputError(f"{path} gives more than one speed: give it in one row, or the same in all")
    speed, channels = speeds.pop() if speeds else 343.0, _channels(path, table)
    assert speed is not None
    try:
        array = SensorArray(positions_m, speed, gains, phases_deg, delays_s)
        return Profile(printable(path.stem), array, channels)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _column(path: Path, table: Table, quantity: str) -> str | None:
    found = [column for column in table.columns if column.partition("_")[0] == quantity]
    if len(found) > 1:
        raise InputError(f"{path} has both {found[0]} and {found[1]}: remove one")
    return found[0] if found else None


def _values(table: Table, column: str, default: float | None = None) -> Array:
    values = []
    for row in table.rows:
        value = row.number(column)
        if value is None and default is None:
            raise InputError(f"{row.place} has no {column}: give it for every sensor, or remove the row")
        values.append(default if value is None else value)
    return np.array(values)


def _positions_m(path: Path, table: Table) -> Array:
    columns = {axis: column for axis in "xyz" if (column := _column(path, table, axis))}
    if not columns:
        raise InputError(f"{path} has no positions: name their columns x, y and z")
    units = {column.partition("_")[2] for column in columns.values()}
    if "" in units and units - {"", "m"}:
        raise InputError(
            f"{path} gives a unit for only some of {', '.join(columns.values())}: give it for each"
        )
    positions_m = np.zeros((len(table.rows), 3))
    for axis, column in columns.items():
        positions_m[:, "xyz".index(axis)] = _values(table, column) * _LENGTHS_M[column[2:] or "m"]
    first = positions_m[:, 0]
    if not table.has_header and len(columns) > 1 and first[0] in (0, 1) and np.all(np.diff(first) == 1):
        raise InputError(f"the first column of {path} could be x or the channel: add a header such as x,y,z")
    return positions_m


def _channels(path: Path, table: Table) -> tuple[int, ...]:
    if "channel" in table.columns:
        channels = _values(table, "channel")
        for row, channel in zip(table.rows, channels):
            if channel % 1 or channel < 0:
                raise InputError(
                    f"{row.place}: channel is {channel:g}, but channels are whole numbers from 0"
                )
        return tuple(int(channel) for channel in channels)
    labels = [re.fullmatch(r"\D*(\d{1,9})", row.text("sensor") or row.text("name")) for row in table.rows]
    numbers = [int(label[1]) for label in labels if label]
    if len(set(numbers)) == len(labels) and numbers != sorted(numbers):
        raise InputError(
            f"the sensors in {path} are not in the order of their numbers, so their channels are unclear: "
            "add a column 'channel', counting from 0"
        )
    return ()


def parse_acoular_xml(text: str, name: str) -> Profile:
    """Read <pos x="" y="" z=""/> elements, in metres and in the channels' order."""
    from xml.etree import ElementTree

    if "<!ENTITY" in text:
        raise InputError("it defines XML entities, which a geometry has no use for: remove them")
    try:
        # The text is already decoded, whatever its declaration says.
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(f"not valid XML ({error}): mend it, or export it again") from None
    elements = [element for element in root.iter() if element.tag.rpartition("}")[2].lower() == "pos"]
    sensors = [{key.lower(): value.strip() for key, value in e.attrib.items()} for e in elements]
    if not sensors:
        raise InputError('no sensors: Acoular\'s geometry has one <pos x="..." y="..." z="..."/> for each')
    marks = decimal_marks((sensor.get(axis, "") for sensor in sensors for axis in "xyz"), ",")
    positions_m = np.zeros((len(sensors), 3))
    for index, sensor in enumerate(sensors):
        for column, axis in enumerate("xyz"):
            if axis not in sensor:
                raise InputError(f"sensor {index} has no {axis}: give x, y and z in each <pos>, in metres")
            try:
                positions_m[index, column] = parse_number(sensor[axis], marks)
            except InputError as error:
                raise InputError(f"{axis} of sensor {index} {error}") from None
    return Profile(root.get("name", "").strip() or name, SensorArray(positions_m))

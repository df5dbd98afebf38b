"""A profile: an array, the stream channel of each sensor, and its device and processing settings."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .array import SensorArray
from .errors import InputError, check_names
from .responses import Ambisonics, Response
from .responses.stored import read_response, response_toml
from .toml_text import parse_toml

PROFILE_FORMAT_VERSION = 3
"""The newest that is read. A profile is written in the oldest version that holds it."""

_TOP_KEYS = ("format_version", "name", "speed", "heading_deg", "full_scale_db")
_TABLES = ("about", "device", "processing", "calibration")
_ABOUT_KEYS = ("description", "view", "source", "confidence")
_PROCESSING_KEYS_V1 = ("method", "sources", "frequency", "band", "window", "range")
_PROCESSING_KEYS_V2 = (*_PROCESSING_KEYS_V1, "min_confidence", "max_sources", "events", "elevation")
_PROCESSING_KEYS = (*_PROCESSING_KEYS_V2, "as_wired", "step", "ignore")
_COUPLING_KEYS = ("real", "imag")
_SENSOR_DEFAULTS = {"gain": 1.0, "phase_deg": 0.0, "delay_s": 0.0}


@dataclass(frozen=True, eq=False)
class Profile:
    """Everything that describes one array.

    Attributes
    ----------
    channels : the stream channel of each sensor in `array`; by default 0, 1, 2...
    device : the ``[device]`` table, whose keys its driver checks; empty if it only describes files
    processing : defaults for the flags of the same names
    about : description, view, source and confidence, as text
    calibration : how a calibrated profile was made
    heading_deg : the true bearing of the +y axis, if it is known
    labels : each sensor's name, by which a file's named traces are matched to it; or none
    full_scale_db : the sound pressure level of a full-scale sine at a sensor of gain 1, if it is known
    """

    name: str
    array: SensorArray
    channels: tuple[int, ...] = ()
    device: Mapping[str, Any] = field(default_factory=dict)
    processing: Mapping[str, Any] = field(default_factory=dict)
    about: Mapping[str, str] = field(default_factory=dict)
    calibration: Mapping[str, Any] = field(default_factory=dict)
    heading_deg: float | None = None
    labels: tuple[str, ...] = ()
    full_scale_db: float | None = None

    def __post_init__(self) -> None:
        channels = tuple(self.channels) or tuple(range(len(self.array)))
        if len(channels) != len(self.array):
            raise InputError(f"{len(channels)} channels for {len(self.array)} sensors: give one for each")
        for channel in channels:
            if isinstance(channel, bool) or not isinstance(channel, int | np.integer) or channel < 0:
                raise InputError(f"channel {channel!r} is not usable: channels are whole numbers from 0")
            if channels.count(channel) > 1:
                raise InputError(f"channel {channel} is listed twice: give each sensor its own channel")
        object.__setattr__(self, "channels", tuple(int(channel) for channel in channels))
        if len(self.labels) != len(channels):  # names of other sensors, from a profile that this replaces
            object.__setattr__(self, "labels", ())
        if self.heading_deg is not None and not (
            _is_number(self.heading_deg) and abs(self.heading_deg) <= 360
        ):
            raise InputError(f"heading_deg is {self.heading_deg!r}: give degrees clockwise from north")
        if self.full_scale_db is not None and not (
            _is_number(self.full_scale_db) and abs(self.full_scale_db) <= 400
        ):
            raise InputError(
                f"full_scale_db is {self.full_scale_db!r}: give the level of a full-scale sine, such as 120.0"
            )
        check_names("key in [about]", self.about, _ABOUT_KEYS)
        check_names("key in [processing]", self.processing, _PROCESSING_KEYS)

    @property
    def _takes_order_from_stream(self) -> bool:
        """Whether it is Ambisonics of no stated order. Channels or gains of its own fix the order."""
        array = self.array
        is_unstated = isinstance(array.pattern, Ambisonics) and array.pattern.channels is None
        return is_unstated and self.channels == tuple(range(len(array))) and array.has_ideal_sensors

    def for_stream(self, stream_channels: int) -> "Profile":
        """Return the profile itself, unless it is Ambisonics whose order follows from the stream."""
        pattern = self.array.pattern
        if not isinstance(pattern, Ambisonics) or not self._takes_order_from_stream:
            return self
        pattern = Ambisonics(pattern.kind, pattern.whole_set(stream_channels))
        return replace(
            self, array=SensorArray(pattern.positions, self.array.speed, pattern=pattern), channels=()
        )

    def check_channels(self, stream_channels: int) -> None:
        """Raise `InputError` unless a stream with this many channels has every listed one."""
        if max(self.channels) >= stream_channels:
            raise InputError(
                f"profile '{self.name}' uses channel {max(self.channels)} (counting from 0) but the "
                f"recording has {stream_channels} channel(s): give its own profile, or all of its files"
            )

    @classmethod
    def from_toml(cls, text: str, name: str = "array", folder: Path | None = None) -> "Profile":
        """Parse a profile. `name` is used if the text has none. A file that it names is in `folder`."""
        document = _lower_keys(parse_toml(text))
        version = document.get("format_version", 1)
        if not _is_number(version) or version > PROFILE_FORMAT_VERSION:
            raise InputError(
                f"the profile is in format {version!r}, and this gridless reads up to "
                f"{PROFILE_FORMAT_VERSION}: upgrade gridless"
            )
        check_names("key", document, (*_TOP_KEYS, "sensors", "coupling", "response", *_TABLES))
        for table in (*_TABLES, "coupling", "response"):
            if not isinstance(document.get(table, {}), dict):
                raise InputError(f"'{table}' must be a table: write [{table}] on a line above its keys")
        sensors, pattern = _sensors_and_response(document, folder)
        _check_sensors(sensors)
        gains, phases_deg, delays_s = (
            [sensor.get(key, default) for sensor in sensors] for key, default in _SENSOR_DEFAULTS.items()
        )
        coupling = _coupling(document["coupling"], len(sensors)) if "coupling" in document else None
        positions = [sensor["position"] for sensor in sensors]
        speed = document.get("speed", 343.0)
        array = SensorArray(positions, speed, gains, phases_deg, delays_s, coupling, pattern)
        channels = tuple(sensor.get("channel", index) for index, sensor in enumerate(sensors))
        tables = {table: document.get(table, {}) for table in _TABLES}
        tables |= {table: _lower_keys(tables[table]) for table in ("about", "device", "processing")}
        return cls(
            str(document.get("name", name)),
            array,
            channels,
            heading_deg=document.get("heading_deg"),
            full_scale_db=document.get("full_scale_db"),
            labels=tuple(str(sensor["label"]) for sensor in sensors if "label" in sensor),
            **tables,
        )

    def to_toml(self) -> str:
        """Return text that `from_toml` reads back exactly."""
        import tomli_w

        tables = {table: dict(getattr(self, table)) for table in _TABLES if getattr(self, table)}
        coupling, pattern = self.array.coupling, self.array.pattern
        is_v1 = coupling is None and self.heading_deg is None and {*self.processing} <= {*_PROCESSING_KEYS_V1}
        is_v3 = self.labels or pattern or {*self.processing} - {*_PROCESSING_KEYS_V2}
        version = 3 if is_v3 or self.full_scale_db is not None else 1 if is_v1 else 2
        top = {"format_version": version, "name": self.name, "speed": self.array.speed}
        top |= {key: v for key in ("heading_deg", "full_scale_db") if (v := getattr(self, key)) is not None}
        parts = [tomli_w.dumps(top | tables)]
        if coupling is not None:
            lines = ["[coupling]"]
            for key in _COUPLING_KEYS:
                lines += [f"{key} = [", *(f"    {row}," for row in getattr(coupling, key).tolist()), "]"]
            parts.append("\n".join(lines) + "\n")
        columns = (self.array.gains, self.array.phases_deg, self.array.delays_s)
        is_ambisonic = isinstance(pattern, Ambisonics)
        for index, channel in enumerate(() if self._takes_order_from_stream else self.channels):
            lines = ["[[sensors]]", f"channel = {channel}"]
            if not is_ambisonic:
                lines.append(f"position = {self.array.positions[index].tolist()}")
            if self.labels:
                lines.append(tomli_w.dumps({"label": self.labels[index]}).strip())
            for (key, default), values in zip(_SENSOR_DEFAULTS.items(), columns):
                if np.any(values != default):
                    lines.append(f"{key} = {float(values[index])!r}")
            parts.append("\n".join(lines) + "\n")
        return "\n".join(parts + ([response_toml(pattern)] if pattern else []))


def _sensors_and_response(
    document: dict[str, Any], folder: Path | None
) -> tuple[list[dict[str, Any]], Response | None]:
    """A response that knows its sensors supplies those that are not listed, and their positions."""
    sensors, pattern, positions = document.get("sensors", []), None, None
    is_listed = isinstance(sensors, list) and all(isinstance(sensor, dict) for sensor in sensors)
    sensors = [_lower_keys(sensor) for sensor in sensors] if is_listed else []
    if "response" in document:
        speed = SensorArray([0, 1], document.get("speed", 343.0)).speed
        pattern, positions = read_response(_lower_keys(document["response"]), len(sensors), speed, folder)
    if pattern and positions is not None and is_listed:
        sensors = sensors or [{} for _ in positions]
        pattern.check(np.zeros((len(sensors), 3)))
        if pattern.is_coincident and any("position" in sensor for sensor in sensors):
            raise InputError("the channels of Ambisonics all lie at one point: leave out their positions")
        sensors = [{"position": place} | sensor for sensor, place in zip(sensors, positions.tolist())]
    if not sensors:
        raise InputError("no sensors: add a [[sensors]] table with channel and position for each")
    return sensors, pattern


def _lower_keys(table: dict[str, Any]) -> dict[str, Any]:
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        if key.lower() in lowered:
            raise InputError(f"'{key.lower()}' is given twice, in different case: write it in lower case")
        lowered[key.lower()] = value
    return lowered


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _coupling(table: dict[str, Any], count: int) -> Any:
    table = _lower_keys(table)
    check_names("key in [coupling]", table, _COUPLING_KEYS)

    def is_row(row: Any) -> bool:
        return isinstance(row, list) and len(row) == count and all(map(_is_number, row))

    for key in _COUPLING_KEYS:
        rows = table.get(key)
        if not (isinstance(rows, list) and len(rows) == count and all(map(is_row, rows))):
            raise InputError(
                f"[coupling] needs {key} = {count} rows of {count} numbers, in the order of the sensors: "
                "a sensor that is removed takes its row and its column with it"
            )
    return np.array(table["real"]) + 1j * np.array(table["imag"])


def _check_sensors(sensors: list[dict[str, Any]]) -> None:
    for index, sensor in enumerate(sensors):
        if misplaced := sensor.keys() & _TOP_KEYS:
            raise InputError(f"'{min(misplaced)}' stands in sensor {index}: it belongs above the first table")
        check_names(f"key in sensor {index}", sensor, ("channel", "label", "position", *_SENSOR_DEFAULTS))
        position = sensor.get("position")
        if (
            not isinstance(position, list)
            or not 1 <= len(position) <= 3
            or not all(map(_is_number, position))
        ):
            raise InputError(f"sensor {index} needs position = [x, y, z], in metres with decimal points")
        if len(position) != len(sensors[0]["position"]):
            raise InputError(
                f"sensor {index} has {len(position)} coordinate(s) but sensor 0 has "
                f"{len(sensors[0]['position'])}: give each the same number, with decimal points, not commas"
            )
        for key in sorted((sensor.keys() ^ sensors[0].keys()) & {"channel", "label"}):
            raise InputError(f"only one of sensors 0 and {index} has a {key}: give it for all, or for none")
        for key in _SENSOR_DEFAULTS:
            if not _is_number(sensor.get(key, 0)):
                raise InputError(
                    f"{key} of sensor {index} is {sensor[key]!r}: write a number, without quotes"
                )

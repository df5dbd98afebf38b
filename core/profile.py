"""A profile: an array, the stream channel of each sensor, and its device and processing settings."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .array import SensorArray
from .errors import InputError, check_names

_TABLES = ("about", "device", "processing", "calibration")
_ABOUT_KEYS = ("description", "view", "source", "confidence")
_PROCESSING_KEYS = ("method", "sources", "frequency", "band", "window", "range")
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
    """

    name: str
    array: SensorArray
    channels: tuple[int, ...] = ()
    device: Mapping[str, Any] = field(default_factory=dict)
    processing: Mapping[str, Any] = field(default_factory=dict)
    about: Mapping[str, str] = field(default_factory=dict)
    calibration: Mapping[str, Any] = field(default_factory=dict)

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
        check_names("key in [about]", self.about, _ABOUT_KEYS)
        check_names("key in [processing]", self.processing, _PROCESSING_KEYS)

    def check_channels(self, stream_channels: int) -> None:
        """Raise `InputError` unless a stream with this many channels has every listed one."""
        if max(self.channels) >= stream_channels:
            raise InputError(
                f"profile '{self.name}' uses channel {max(self.channels)} (counting from 0) but the "
                f"recording has {stream_channels} channel(s): give its own profile, or all of its files"
            )

    @classmethod
    def from_toml(cls, text: str, name: str = "array") -> "Profile":
        """Parse a profile. `name` is used if the text has none."""
        try:
            document = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"not valid TOML: {error}") from None
        check_names("key", document, ("name", "speed", "sensors", *_TABLES))
        for table in _TABLES:
            if not isinstance(document.get(table, {}), dict):
                raise InputError(f"'{table}' must be a table: write [{table}] on a line above its keys")
        sensors = document.get("sensors")
        if not isinstance(sensors, list) or not all(isinstance(sensor, dict) for sensor in sensors):
            raise InputError("no sensors: add a [[sensors]] table with channel and position for each")
        for index, sensor in enumerate(sensors):
            check_names(f"key in sensor {index}", sensor, ("channel", "position", *_SENSOR_DEFAULTS))
            position = sensor.get("position")
            if not isinstance(position, list) or not 1 <= len(position) <= 3:
                raise InputError(f"sensor {index} needs position = [x, y, z], in metres with decimal points")
        array = SensorArray(
            [sensor["position"] for sensor in sensors],
            document.get("speed", 343.0),
            *([sensor.get(key, default) for sensor in sensors] for key, default in _SENSOR_DEFAULTS.items()),
        )
        channels = tuple(sensor.get("channel", index) for index, sensor in enumerate(sensors))
        tables = {table: document.get(table, {}) for table in _TABLES}
        return cls(str(document.get("name", name)), array, channels, **tables)

    def to_toml(self) -> str:
        """Return text that `from_toml` reads back exactly."""
        import tomli_w

        tables = {table: dict(getattr(self, table)) for table in _TABLES if getattr(self, table)}
        parts = [tomli_w.dumps({"name": self.name, "speed": self.array.speed, **tables})]
        columns = (self.array.gains, self.array.phases_deg, self.array.delays_s)
        for index, channel in enumerate(self.channels):
            lines = [
                "[[sensors]]",
                f"channel = {channel}",
                f"position = {self.array.positions[index].tolist()}",
            ]
            for (key, default), values in zip(_SENSOR_DEFAULTS.items(), columns):
                if np.any(values != default):
                    lines.append(f"{key} = {float(values[index])!r}")
            parts.append("\n".join(lines) + "\n")
        return "\n".join(parts)

"""The scene that a ``[device]`` table describes: sources, their echoes, noise and faults."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core import Gap, InputError, Profile, StreamInfo
from ...core.errors import unknown_name
from ...core.values import is_number
from .keys import Keys, is_count

_DEVICE_KEYS = (
    *("driver", "sample_rate", "centre_frequency", "sample_format", "seed", "noise_db"),
    *("sources", "errors", "hardware", "dead_channels", "dropouts"),
)
_SOURCE_KEYS = (
    *("bearing_deg", "elevation_deg", "range", "turn_deg_per_s", "swing_deg", "swing_period"),
    *("frequency", "band", "level_db", "start", "end", "burst", "echoes", "pulse", "interval", "length"),
)
_ECHO_KEYS = ("bearing_deg", "elevation_deg", "delay_s", "level_db")
_FORMATS = ("float32", "int16", "int32")
_PULSES = ("ping", "chirp", "click")
_LOUDEST_DB = 300.0


@dataclass(frozen=True)
class Path:
    """One way from a source to the array: the direct one, or an echo."""

    bearing_deg: float
    elevation_deg: float = 0.0
    range_m: float = math.inf
    turn_deg_per_s: float = 0.0
    swing_deg: float = 0.0
    swing_period_s: float = 1.0
    delay_s: float = 0.0
    amplitude: float = 1.0

    @property
    def moves(self) -> bool:
        return bool(self.turn_deg_per_s or self.swing_deg)

    def bearing_at(self, time_s: float) -> float:
        swing_deg = self.swing_deg * math.sin(2 * math.pi * time_s / self.swing_period_s)
        return self.bearing_deg + self.turn_deg_per_s * time_s + swing_deg


@dataclass(frozen=True)
class Emitter:
    """A source. A tone's band has no width. `burst_s` is (on, off), repeating from `start_s`.

    With a `pulse`, each burst is that same short waveform.
    """

    band_hz: tuple[float, float]
    rms: float
    paths: tuple[Path, ...]
    start_s: float
    end_s: float
    burst_s: tuple[float, float] | None
    pulse: str | None = None

    def sounds_at(self, time_s: float) -> bool:
        if not self.start_s <= time_s < self.end_s:
            return False
        if self.pulse:  # a train is there between its pulses too
            return True
        return self.burst_s is None or (time_s - self.burst_origin_s) % sum(self.burst_s) < self.burst_s[0]

    @property
    def burst_origin_s(self) -> float:
        return max(self.start_s, 0.0)


@dataclass(frozen=True)
class Scene:
    """Everything in the table but the hardware's errors."""

    info: StreamInfo
    seed: int
    noise_rms: float
    emitters: tuple[Emitter, ...]
    dead_channels: tuple[int, ...]
    dropouts: tuple[Gap, ...]


def device_keys(profile: Profile) -> Keys:
    if profile.device.get("driver") != "simulated":
        raise InputError(f"profile '{profile.name}' is not simulated: set driver = \"simulated\" in [device]")
    return Keys(profile.device, "[device]", _DEVICE_KEYS)


def read_seed(keys: Keys) -> int:
    seed = keys.table.get("seed", 0)
    if not is_count(seed):
        raise keys.wrong("seed", "give a whole number, 0 or more")
    return int(seed)


def read_scene(profile: Profile) -> Scene:
    keys = device_keys(profile)
    info = _stream(keys, max(profile.channels) + 1)
    dead = keys.entries("dead_channels")
    if not all(is_count(channel) and channel < info.channels for channel in dead):
        raise keys.wrong("dead_channels", f"list channels from 0 to {info.channels - 1}")
    radius_m = float(np.linalg.norm(profile.array.offsets_m, axis=1).max())
    emitters = tuple(
        _emitter(Keys(table, f"source {index} of [device]", _SOURCE_KEYS), info, radius_m)
        for index, table in enumerate(keys.entries("sources"))
    )
    noise_rms = _amplitude(keys, "noise_db", -50.0)
    return Scene(info, read_seed(keys), noise_rms, emitters, tuple(dead), _dropouts(keys, info.sample_rate))


def _amplitude(keys: Keys, key: str, default_db: float) -> float:
    if keys.table.get(key) == -math.inf:
        return 0.0
    return 10 ** (keys.number(key, default_db, -_LOUDEST_DB, _LOUDEST_DB) / 20)


def _stream(keys: Keys, channels: int) -> StreamInfo:
    rate = keys.positive("sample_rate")
    name = keys.table.get("sample_format", "float32")
    if name not in _FORMATS:
        raise unknown_name("sample_format in [device]", name, _FORMATS)
    if "centre_frequency" not in keys:
        return StreamInfo(rate, channels, np.dtype(name))
    if name != "float32":
        raise keys.wrong("sample_format", "IQ samples are pairs of float32, so leave it out")
    return StreamInfo(rate, channels, np.dtype(np.complex64), keys.number("centre_frequency", low=rate / 2))


def _emitter(keys: Keys, info: StreamInfo, radius_m: float) -> Emitter:
    direct = Path(
        keys.number("bearing_deg"),
        keys.number("elevation_deg", 0.0, -90, 90),
        keys.number("range", math.inf),
        keys.number("turn_deg_per_s", 0.0),
        keys.number("swing_deg", 0.0),
        keys.positive("swing_period", 20.0),
    )
    if direct.range_m <= radius_m:
        raise keys.wrong("range", f"put the source outside the array, beyond {radius_m:.3g} m")
    echoes = []
    for index, table in enumerate(keys.entries("echoes")):
        echo = Keys(table, f"echo {index} of {keys.where}", _ECHO_KEYS)
        where = echo.number("bearing_deg"), echo.number("elevation_deg", 0.0, -90, 90)
        delay_s, amplitude = echo.number("delay_s", 0.0, 0, 3600), _amplitude(echo, "level_db", -6.0)
        echoes.append(Path(*where, delay_s=delay_s, amplitude=amplitude))
    start_s, end_s = keys.number("start", -math.inf, low=0), keys.positive("end", math.inf)
    if end_s <= start_s:
        raise keys.wrong("end", "give a time after 'start'")
    burst_s = None
    if "burst" in keys:
        on_s, off_s = keys.numbers("burst", 2, "[seconds on, seconds off]")
        if min(on_s, off_s) <= 0:
            raise keys.wrong("burst", "give two times above 0")
        burst_s = on_s, off_s
    rms = _amplitude(keys, "level_db", -26.0)
    band_hz, pulse = _band(keys, info), keys.table.get("pulse")
    if pulse is not None:
        burst_s = _pulse_times_s(keys, info, band_hz)
        start_s = start_s if "start" in keys else sum(burst_s) / 2
    for key in ("interval", "length"):
        if key in keys and pulse is None:
            raise keys.wrong(key, 'it belongs to a pulse, so add pulse = "ping", "chirp" or "click"')
    return Emitter(band_hz, rms, (direct, *echoes), start_s, end_s, burst_s, pulse)


def _pulse_times_s(keys: Keys, info: StreamInfo, band_hz: tuple[float, float]) -> tuple[float, float]:
    """Return a pulse's length and the silence after it."""
    pulse, width_hz = keys.table["pulse"], band_hz[1] - band_hz[0]
    if pulse not in _PULSES:
        raise unknown_name(f"pulse in {keys.where}", pulse, _PULSES)
    if "burst" in keys:
        raise keys.wrong("burst", "a pulse has 'length' and 'interval' instead")
    if (pulse == "ping") == bool(width_hz):
        raise keys.wrong("frequency", "give a ping a frequency, and a chirp or a click a band")
    if pulse == "click" and "length" in keys:
        raise keys.wrong("length", "a click is as short as its band allows, so leave it out")
    shortest_s = 16 / info.sample_rate
    usual_s = max(0.004, 4 * shortest_s)
    length_s = 4 / width_hz if pulse == "click" else keys.number("length", usual_s, low=shortest_s)
    interval_s = keys.positive("interval", max(1.0, 4 * length_s))
    if interval_s <= length_s:
        raise keys.wrong("interval", f"give more than the pulse's length, {length_s:.3g} s")
    return length_s, interval_s - length_s


def _band(keys: Keys, info: StreamInfo) -> tuple[float, float]:
    low_hz, high_hz = info.band_hz
    inside = f"inside {low_hz:.10g}-{high_hz:.10g} Hz, which is what the samples hold"
    if "frequency" in keys:
        if "band" in keys:
            raise keys.wrong("band", "give a frequency for a tone or a band for noise, not both")
        frequency_hz = keys.number("frequency")
        if not low_hz < frequency_hz < high_hz:
            raise keys.wrong("frequency", f"choose one {inside}")
        return frequency_hz, frequency_hz
    if "band" not in keys:
        margin_hz = 0.05 * (high_hz - low_hz)
        return low_hz + margin_hz / (1 if info.is_iq else 5), high_hz - margin_hz
    first_hz, last_hz = keys.numbers("band", 2, "[low, high] in Hz")
    if not low_hz <= first_hz < last_hz <= high_hz:
        raise keys.wrong("band", f"give [low, high] {inside}")
    if last_hz - first_hz < 1e-5 * info.sample_rate:
        raise keys.wrong("band", "widen it, or give a frequency for a tone")
    return first_hz, last_hz


def _dropouts(keys: Keys, rate: float) -> tuple[Gap, ...]:
    def is_span(span: Any) -> bool:
        pair = isinstance(span, list | tuple) and len(span) == 2 and all(map(is_number, span))
        return pair and span[0] >= 0 and span[1] > 0

    if not all(map(is_span, keys.entries("dropouts"))):
        raise keys.wrong("dropouts", "give [[start, length], ...] in seconds")
    gaps: list[Gap] = []
    for start_s, length_s in sorted(map(tuple, keys.entries("dropouts"))):
        start = round(start_s * rate)
        end = start + max(1, round(length_s * rate))
        if gaps and start <= gaps[-1].start + gaps[-1].length:
            earlier = gaps.pop()
            start, end = earlier.start, max(end, earlier.start + earlier.length)
        gaps.append(Gap(start, end - start, "simulated dropout"))
    return tuple(gaps)

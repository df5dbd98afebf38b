"""What the user asked for, and the plan that fills in the rest from the geometry and the rate."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np

from ...core import InputError, Profile, SensorArray, StreamInfo
from ...core.array import transit_time_s
from ...core.stream import check_centre_frequency
from ...core.values import is_number
from ..estimation.request import USUAL_CONFIDENCE, MethodChoice, Request
from ..likelihood.bin_selection import searchable_hz
from .ignoring import Sectors, checked_sectors

MIN_FFT_SIZE = 16
MAX_FFT_SIZE = 2**20
MAX_WINDOW_VALUES = 2**26
"""The most samples, over all sensors, in one window."""

_FRAME_S = 0.032  # speech is steady for about this long, and other signals do not mind
_TRANSITS_PER_FRAME = 8  # so that every sensor's frame holds nearly the same stretch of the wave
_WINDOW_S = 0.5
_MOST_STEPS = 32  # in one window
EDGE_BINS = 2  # nearer 0 Hz or Nyquist, a real signal overlaps its own mirror image


@dataclass(frozen=True)
class Settings:
    """How to process a stream. What is None comes from the profile, or else is chosen automatically.

    Attributes
    ----------
    method : a name in `METHODS`, or a function as for `estimate`
    sources : how many to report in each window, or "auto" to count them
    frequency_hz : use one tone; absolute for IQ data
    band_hz : use (low, high)
    window_s : data per estimate
    range_m : the sources' distance from the array's centre, or "far"; by default each one's own is estimated
    fft_size : samples per frame
    options : the method's own
    min_confidence : when counting, leave out sources whose confidence is lower
    max_sources : when counting, report at most this many
    events : give one row for each short event, in place of one for each window
    elevation_deg : the sources' elevation, if it is known
    heading : the true bearing of the +y axis, in degrees, or the path of a table of times and headings
    start_utc : when the recording began, as a datetime or ISO 8601 text, in place of the time that it states
    time_zone : of `start_utc` and the heading table, where they name none: "+02:00" or "Europe/Berlin"
    as_wired : correct no fault of the wiring, filter no hum, and lower no confidence for either
    position : the array's latitude and longitude, in degrees
    gps : the path of a moving array's GPX, NMEA or CSV log. Its course is the heading, unless one is given.
    side : "front" or "back", if a line's sources are known to be there
    step_s : the time between windows, if they are to overlap
    ignore_deg : bearings (from, to), clockwise, whose sources are fitted but not reported; or several such
    """

    method: MethodChoice | None = None
    sources: int | str | None = None
    frequency_hz: float | None = None
    band_hz: tuple[float, float] | None = None
    window_s: float | None = None
    range_m: float | str | None = None
    fft_size: int | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    min_confidence: float | None = None
    max_sources: int | None = None
    events: bool | None = None
    elevation_deg: float | None = None
    heading: float | str | None = None
    start_utc: datetime | str | None = None
    time_zone: str | None = None
    as_wired: bool | None = None
    position: tuple[float, float] | None = None
    gps: str | None = None
    side: str | None = None
    step_s: float | None = None
    ignore_deg: Sequence[float] | Sequence[Sequence[float]] | None = None


@dataclass(frozen=True)
class Plan:
    """`Settings` with every choice made. Exactly one of `frequency_hz` and `band_hz` is set."""

    method: str
    sources: int | None
    frequency_hz: float | None
    band_hz: tuple[float, float] | None
    window_s: float
    window_samples: int
    fft_size: int
    range_m: float | None
    options: Mapping[str, Any]
    warnings: tuple[str, ...]
    min_confidence: float = USUAL_CONFIDENCE
    max_sources: int | None = None
    events: bool = False
    elevation_deg: float | None = None
    as_wired: bool = False
    step_samples: int | None = None
    ignore_deg: Sectors = ()

    @property
    def hop_samples(self) -> int:
        """From one window's start to the next. `step_samples` is None unless they overlap."""
        return self.step_samples or self.window_samples

    @property
    def step_s(self) -> float:
        """The time between windows."""
        return self.window_s * (self.hop_samples / self.window_samples)

    def frames(self, samples: int) -> int:
        """Return how many half-overlapping frames fit into `samples`."""
        return max(0, 2 * (samples - self.fft_size) // self.fft_size + 1)

    def describe(self) -> str:
        if self.band_hz is None:
            heard = f"at {self.frequency_hz:.10g} Hz"
        else:
            heard = f"on the useful frequencies in {self.band_hz[0]:.10g}-{self.band_hz[1]:.10g} Hz"
        count = "counting the sources" if self.sources is None else f"{self.sources} source(s)"
        near = "" if self.range_m is None else f" at {self.range_m:g} m"
        if self.elevation_deg is not None:
            near += f" at an elevation of {self.elevation_deg:g}°"
        if self.ignore_deg:
            near += ", ignoring " + " and ".join(
                f"{first:g}° to {last:g}°" for first, last in self.ignore_deg
            )
        every = f" every {self.step_s:.4g} s" if self.step_samples else ""
        if self.events:
            return f"{self.method} on the direct sound of each event{near}"
        return (
            f"{self.method} {heard}, FFT size {self.fft_size}, window {self.window_s:.4g} s "
            f"({self.frames(self.window_samples)} frames){every}, {count}{near}"
        )


def make_plan(info: StreamInfo, profile: Profile, settings: Settings) -> tuple[Plan, Request]:
    """Check the settings against the stream and the array, and choose what was left open."""
    profile.check_channels(info.channels)
    array = profile.array

    def chosen(value: Any, key: str) -> Any:
        return profile.processing.get(key) if value is None else value

    range_m, elevation_deg = chosen(settings.range_m, "range"), chosen(settings.elevation_deg, "elevation")
    request = Request.checked(
        array,
        chosen(settings.method, "method") or "auto",
        chosen(settings.sources, "sources"),
        range_m,
        settings.options,
        chosen(settings.min_confidence, "min_confidence"),
        chosen(settings.max_sources, "max_sources"),
        elevation_deg,
    )
    events, as_wired = chosen(settings.events, "events"), chosen(settings.as_wired, "as_wired")
    for name, value in (("events", events), ("as_wired", as_wired)):
        if not isinstance(value, bool | None):
            raise InputError(f"{name} is {value!r}: give true or false")
    frequency_hz, band_hz = settings.frequency_hz, settings.band_hz
    if frequency_hz is None and band_hz is None:
        frequency_hz, band_hz = chosen(None, "frequency"), chosen(None, "band")
    check_frequencies(info, frequency_hz, band_hz)
    band_hz = _within_response(info, array, frequency_hz, band_hz)
    window_s = chosen(settings.window_s, "window")
    if window_s is not None and not (is_number(window_s) and window_s > 0):
        raise InputError(f"the window is {window_s!r}: give a positive number of seconds")

    fewest = request.method.fewest_snapshots(len(array), request.sources or 1, request.options)
    fewest = max(fewest, 1 if request.counter == "auto" else len(array))
    wanted_size = _frame_size(info, array, frequency_hz, band_hz)
    if window_s is None:
        frame = wanted_size if settings.fft_size is None else settings.fft_size
        window = max(min(round(_WINDOW_S * info.sample_rate), 2**18), frame * max(8, fewest + 1))
        window = min(window, MAX_WINDOW_VALUES // len(array))
    else:
        window = round(min(window_s * info.sample_rate, 2.0**62))
    step = _checked_step(chosen(settings.step_s, "step"), window, info.sample_rate)
    window = window if info.length is None else min(window, info.length)
    _check_window(window, info, len(array))
    if settings.fft_size is None:
        # Shorter frames, if that is the only way to get enough of them.
        room = 2 * window // (max(fewest, 7) + 1)
        needed = min(_power_of_two(2 * _transit(info, array)), wanted_size, 2 ** int(math.log2(window)))
        fft_size = min(wanted_size, max(2 ** int(math.log2(max(room, 1))), needed, MIN_FFT_SIZE))
    else:
        fft_size = _checked_fft_size(settings.fft_size, window)

    warnings = _warnings(info, profile, fft_size)
    if frequency_hz is None:
        asked_hz, band_hz = band_hz, _usable_band(info, fft_size, band_hz)
        warnings += _band_warnings(request, asked_hz, band_hz)
    else:
        _check_tone(info, fft_size, frequency_hz)
    plan = Plan(
        request.method.name,
        request.sources,
        None if frequency_hz is None else float(frequency_hz),
        band_hz,
        window / info.sample_rate,
        window,
        fft_size,
        None if range_m in (None, "far") else float(range_m),
        dict(settings.options),
        warnings,
        request.min_confidence,
        request.max_sources,
        bool(events),
        None if elevation_deg is None else float(elevation_deg),
        bool(as_wired),
        step if step < window and not events else None,
        checked_sectors(chosen(settings.ignore_deg, "ignore"), array.is_line),
    )
    request.check_snapshots(plan.frames(window), 1 if band_hz is None else 2)
    return plan, request


def _checked_step(step_s: Any, window: int, sample_rate: float) -> int:
    if step_s is None:
        return window
    if not (is_number(step_s) and step_s > 0):
        raise InputError(f"the step is {step_s!r}: give a positive number of seconds")
    step, least = round(min(step_s * sample_rate, 2.0**62)), max(window // _MOST_STEPS, MIN_FFT_SIZE)
    if not least <= step <= window:
        raise InputError(
            f"a step of {step_s:g} s does not suit a window of {window / sample_rate:.4g} s: give a step "
            f"from {least / sample_rate:.4g} s up to the window's length, or change the window"
        )
    return step


def _power_of_two(at_least: float) -> int:
    return 2 ** max(0, math.ceil(math.log2(min(at_least, 2.0**62)) - 1e-9))


def _transit(info: StreamInfo, array: SensorArray) -> float:
    """The samples that a wave needs to cross the array, and the sensors' own delays."""
    return transit_time_s(array) * info.sample_rate


def check_frequencies(info: StreamInfo, frequency_hz: Any, band_hz: Any) -> None:
    check_centre_frequency(info)
    if frequency_hz is not None and band_hz is not None:
        raise InputError("both a frequency and a band are given: choose one")
    low_hz, high_hz = max(info.band_hz[0], 0.0), info.band_hz[1]
    held = f"the samples hold {low_hz:.10g}-{high_hz:.10g} Hz"
    fix = "choose inside that" + (" (as absolute radio frequencies)" if info.is_iq else "")
    if frequency_hz is not None and not (is_number(frequency_hz) and low_hz < frequency_hz < high_hz):
        raise InputError(f"the frequency {frequency_hz!r} Hz is out of range, since {held}: {fix}")
    if band_hz is None:
        return
    if not (isinstance(band_hz, list | tuple) and len(band_hz) == 2 and all(map(is_number, band_hz))):
        raise InputError(f"the band is {band_hz!r}: give two numbers, low and high, in Hz")
    if band_hz[0] >= band_hz[1]:
        raise InputError(
            f"the band {band_hz[0]:.10g}-{band_hz[1]:.10g} Hz is empty: give the lower edge first"
        )
    if band_hz[0] < low_hz or band_hz[1] > high_hz:
        raise InputError(
            f"the band {band_hz[0]:.10g}-{band_hz[1]:.10g} Hz is out of range, since {held}: {fix}"
        )


def _within_response(info: StreamInfo, array: SensorArray, frequency_hz: Any, band_hz: Any) -> Any:
    """Return the band, or if none is given, the part of the stream's in which the response is known."""
    if array.pattern is None:
        return band_hz
    held_hz = max(info.band_hz[0], 0.0), info.band_hz[1]
    shared_hz = max(held_hz[0], array.pattern.band_hz[0]), min(held_hz[1], array.pattern.band_hz[1])
    if frequency_hz is None and band_hz is None and shared_hz[0] < shared_hz[1]:
        return None if shared_hz == held_hz else shared_hz
    array.pattern.check_band(*(band_hz or ([frequency_hz] * 2 if frequency_hz else held_hz)))
    return band_hz


def _frame_size(info: StreamInfo, array: SensorArray, frequency_hz: Any, band_hz: Any) -> int:
    usual = min(max(2 ** round(math.log2(_FRAME_S * info.sample_rate)), 64), 1024 if info.is_iq else 8192)
    sizes = [usual, _TRANSITS_PER_FRAME * _transit(info, array)]
    if band_hz is not None:
        sizes.append(8 * info.sample_rate / (band_hz[1] - band_hz[0]))
    if frequency_hz is not None and not info.is_iq:
        sizes.append(8 * info.sample_rate / min(frequency_hz, info.sample_rate / 2 - frequency_hz))
    return min(_power_of_two(max(sizes)), MAX_FFT_SIZE)


def _check_window(window: int, info: StreamInfo, sensors: int) -> None:
    if window < MIN_FFT_SIZE:
        raise InputError(
            f"a window of {window} sample(s) is too short: it needs at least {MIN_FFT_SIZE} "
            f"({MIN_FFT_SIZE / info.sample_rate:.3g} s), so use a longer window or recording"
        )
    if window * sensors > MAX_WINDOW_VALUES:
        longest_s = MAX_WINDOW_VALUES / sensors / info.sample_rate
        raise InputError(
            f"the window is too long for {sensors} sensors at this rate: use at most {longest_s:.4g} s"
        )


def _checked_fft_size(size: Any, window: int) -> int:
    if not isinstance(size, int) or size % 2 or not MIN_FFT_SIZE <= size <= MAX_FFT_SIZE:
        raise InputError(
            f"the FFT size is {size!r}: give an even number from {MIN_FFT_SIZE} to {MAX_FFT_SIZE}"
        )
    if size > window:
        raise InputError(f"the FFT size {size} is longer than the window's {window} samples: shorten it")
    return size


def _check_tone(info: StreamInfo, fft_size: int, frequency_hz: float) -> None:
    margin_hz = EDGE_BINS * info.sample_rate / fft_size
    if not info.is_iq and not margin_hz <= frequency_hz <= info.sample_rate / 2 - margin_hz:
        raise InputError(
            f"{frequency_hz:g} Hz is within {margin_hz:.3g} Hz of 0 or of half the sample rate, too near "
            f"for frames of {fft_size} samples: use a longer window or FFT"
        )


def _usable_band(info: StreamInfo, fft_size: int, asked_hz: Any) -> tuple[float, float]:
    bin_hz = info.sample_rate / fft_size
    low_hz, high_hz = max(info.band_hz[0], 0.0) + EDGE_BINS * bin_hz, info.band_hz[1] - EDGE_BINS * bin_hz
    if asked_hz is not None:
        low_hz, high_hz = max(low_hz, asked_hz[0]), min(high_hz, asked_hz[1])
    centre_hz = info.centre_frequency_hz or 0.0
    if math.floor((high_hz - centre_hz) / bin_hz) < math.ceil((low_hz - centre_hz) / bin_hz):
        raise InputError(
            f"the band holds no usable bin of {bin_hz:.4g} Hz: "
            "widen it, use a longer window, or give --frequency"
        )
    return float(low_hz), float(high_hz)


def _band_warnings(request: Request, asked_hz: Any, usable_hz: tuple[float, float]) -> tuple[str, ...]:
    """Warn if more than a sliver of the band that the user gave is left out. A lower edge of 0 means none."""
    if asked_hz is None:
        return ()
    (low_hz, high_hz), fix = usable_hz, "use a longer window or FFT"
    highest_hz = searchable_hz(request.manifold, np.array(usable_hz))
    if not request.is_auto and low_hz < highest_hz < high_hz:
        high_hz, fix = highest_hz, "use auto, which searches the rest from coarse to fine"
    if high_hz - low_hz > 0.9 * (asked_hz[1] - asked_hz[0]) and not 0 < asked_hz[0] < low_hz / 1.25:
        return ()
    return (f"only {low_hz:.6g}-{high_hz:.6g} Hz of the band that was given can be used: {fix}",)


def _warnings(info: StreamInfo, profile: Profile, fft_size: int) -> tuple[str, ...]:
    array, found = profile.array, []
    if array.aliasing_hz < info.band_hz[1] / 150:
        found.append(
            f"the array is {array.aperture_m:.4g} m wide and aliases above {array.aliasing_hz:.3g} Hz, far "
            "below what was recorded: if the positions are in millimetres, give them in metres, and check "
            f"the speed ({array.speed:g} m/s). If the sensors really are so far apart, use 'gridless locate'"
        )
    if fft_size < 2 * _transit(info, array):
        found.append("a wave needs more than half a frame to cross the array: use a longer window or FFT")
    if not profile.device and info.channels > len(array) and profile.channels == tuple(range(len(array))):
        found.append(
            f"the recording has {info.channels} channels and profile '{profile.name}' lists only the first "
            f"{len(array)}: check that it is the right profile"
        )
    return tuple(found)

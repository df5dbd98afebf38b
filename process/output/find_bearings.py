"""From an array of samples to the table of bearings, in one call."""

import os
import warnings
from collections.abc import Iterator
from dataclasses import fields, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...core import Block, InputError, Profile, SensorArray, Source, StreamInfo, load_profile
from ...core.aliases import Array
from ...core.array import at_speed
from ...core.errors import check_names
from ...core.stream import check_hertz
from ...core.values import is_number
from ..streaming.run import process_source
from ..streaming.settings import Settings
from .selected import SelectedBearings
from .tables import by_column, rows

_BLOCK_VALUES = 2**23  # so that few windows have to be copied together from two blocks
_FLAG_NAMES = {
    "frequency": "frequency_hz",
    "band": "band_hz",
    "window": "window_s",
    "step": "step_s",
    "ignore": "ignore_deg",
    "range": "range_m",
    "elevation": "elevation_deg",
    "start_time": "start_utc",
}


def find_bearings(
    samples: ArrayLike,
    sample_rate: float,
    positions_or_profile: ArrayLike | SensorArray | Profile | str | os.PathLike[str],
    *,
    speed: float | None = None,
    centre_frequency_hz: float | None = None,
    selections: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> dict[str, Array]:
    """Return the table that `gridless process` gives for these samples, with an array for each column.

    What the command would warn of is issued as a `UserWarning`.

    Parameters
    ----------
    samples : (n, channels) or (channels, n): the longer axis is time. Integers, floats, or complex IQ.
    sample_rate : in Hz
    positions_or_profile : one position for each channel in metres, (M,) along x, (M, 2) or (M, 3);
        or a `SensorArray`; or a `Profile`, its name or its path
    speed : of the wave in m/s. By default the profile's; for positions, 343, or that of light with IQ.
    centre_frequency_hz : of IQ samples
    selections : a Raven or Audacity table, to get one answer for each of its sounds
    settings : the fields of `Settings`, or the flags' names: `band_hz` or `band`
    """
    check_names("setting", settings, [*(field.name for field in fields(Settings)), *_FLAG_NAMES])
    chosen = {_FLAG_NAMES.get(name, name): value for name, value in settings.items()}
    if len(chosen) < len(settings):
        raise InputError("a setting is given under both of its names: leave one out")
    if isinstance(chosen.get("band_hz"), np.ndarray):
        chosen["band_hz"] = chosen["band_hz"].tolist()
    source = samples_source(samples, sample_rate, positions_or_profile, speed, centre_frequency_hz)
    if selections is None:
        run = process_source(source, Settings(**chosen))
        table, said = by_column(list(rows(run))), run.warnings
    else:
        selected = SelectedBearings(source, Settings(**chosen), selections)
        table, said = selected.columns(), tuple(selected.warnings)
    for warning in said:
        warnings.warn(warning, stacklevel=2)
    return table


def samples_source(
    samples: ArrayLike,
    rate: float,
    geometry: Any,
    speed: float | None,
    centre_frequency_hz: float | None = None,
) -> Source:
    """Return samples, in any form that `find_bearings` takes, as a source with its profile."""
    source = _Samples(_time_first(samples), rate, centre_frequency_hz)
    source.profile = _profile(geometry, source.info, speed).for_stream(source.info.channels)
    return source


class _Samples(Source):
    name = "the array of samples"

    def __init__(self, samples: Array, sample_rate: float, centre_frequency_hz: float | None) -> None:
        if not is_number(sample_rate):
            raise InputError(f"the sample rate is a {type(sample_rate).__name__}: give a number in Hz")
        if (samples.dtype.kind == "c") != is_number(centre_frequency_hz):
            raise InputError(
                "complex samples are IQ: give centre_frequency_hz in Hz, or pass STFT snapshots to estimate"
                if samples.dtype.kind == "c"
                else "real samples have no centre frequency: leave it out, or pass I + 1j * Q"
            )
        if centre_frequency_hz is not None:
            check_hertz("centre frequency", centre_frequency_hz)
        self._samples, dtype = samples, _signed(samples[:0]).dtype
        self.info = StreamInfo(float(sample_rate), samples.shape[1], dtype, centre_frequency_hz, len(samples))

    def blocks(self, start: int = 0, end: int | None = None) -> Iterator[Block]:
        samples, step = self._samples[:end], max(_BLOCK_VALUES // self.info.channels, 1)
        for first in range(start, len(samples), step):
            yield Block(_signed(samples[first : first + step]), first)


def _signed(samples: Array) -> Array:
    """Unsigned samples rest at half their range, as in an 8-bit WAV file."""
    size = samples.dtype.itemsize
    if samples.dtype.kind == "u":
        return (samples ^ samples.dtype.type(1 << 8 * size - 1)).view(f"i{size}")
    return samples.astype(np.float32) if samples.dtype.kind == "f" and size == 2 else samples


def _time_first(given: ArrayLike) -> Array:
    if isinstance(given, str | os.PathLike):
        raise InputError(f"'{given}' is a name: pass its samples, or use process_source(open_recording(...))")
    if np.ma.is_masked(given):
        raise InputError("some samples are masked: fill them in, or pass each unbroken stretch by itself")
    try:
        samples = np.asarray(given)
    except ValueError:
        raise InputError("the channels differ in length: cut them to the same samples") from None
    if samples.dtype.kind not in "iufc":
        raise InputError(f"the samples are of type {samples.dtype}: give an array of numbers")
    if samples.ndim != 2 or min(samples.shape) < 2:
        raise InputError(
            f"the samples have shape {samples.shape}: give (samples, channels) with at least two channels"
        )
    if samples.shape[0] == samples.shape[1]:
        raise InputError(
            f"either axis of samples with shape {samples.shape} could be time: give more samples"
        )
    return samples if samples.shape[0] > samples.shape[1] else samples.T


def _profile(given: Any, info: StreamInfo, speed: float | None) -> Profile:
    if isinstance(given, str | os.PathLike):
        return load_profile(given, speed)
    if not isinstance(given, Profile):
        if not isinstance(given, SensorArray):
            given = SensorArray(_sensors_first(given, info.channels), 299_792_458.0 if info.is_iq else 343.0)
            given = _known_array(given.positions.tobytes(), given.speed)
        if len(given) != info.channels:
            raise InputError(
                f"there are {len(given)} positions for {info.channels} channels of {info.length} samples: "
                "give one for each channel"
            )
        given = Profile("positions", given)
    if speed is None:
        return given
    return replace(given, array=at_speed(given.array, speed))


@lru_cache(maxsize=4)
def _known_array(positions: bytes, speed: float) -> SensorArray:
    """Tables are kept for each array, so calls with the same positions should share one."""
    return SensorArray(np.frombuffer(positions).reshape(-1, 3), speed)


def _sensors_first(positions: Any, channels: int) -> Any:
    """Other libraries keep one column for each sensor. A square table has one row for each, as ours do."""
    shape = np.asarray(positions, object).shape
    if len(shape) == 2 and shape[0] != channels == shape[1] and shape[0] <= 3:
        return np.transpose(positions)
    return positions

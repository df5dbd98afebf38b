"""Checking that a method, a count, options and an array go together, before any data is touched."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...core import InputError, SensorArray
from ...core.aliases import Array
from ...core.errors import check_names, unknown_name
from ...core.values import is_number
from ..auto.wideband import FEWEST_FRAMES
from ..detection.mdl_aic_sorte import COUNTERS
from ..geometry.direction_grid import dimensions
from ..geometry.known_elevation import at_elevation
from ..methods import METHODS
from ..methods.base import Method

USUAL_CONFIDENCE = 0.5
"""A source is reported if it is more likely right than wrong."""
# Sources take turns in the cells of a band, so `auto` can find more of them than there are sensors.
_MOST_ON_A_BAND = 32


@dataclass(frozen=True, eq=False)
class Request:
    """A method with its checked options, a count or a way to count, and a range."""

    method: Method
    sources: int | None
    counter: str
    range_m: float | None
    options: Mapping[str, Any]
    min_confidence: float = USUAL_CONFIDENCE
    max_sources: int | None = None
    elevation_deg: float | None = None

    @classmethod
    def checked(
        cls,
        array: SensorArray,
        method: str,
        sources: Any,
        range_m: Any,
        options: Mapping[str, Any],
        min_confidence: Any = None,
        max_sources: Any = None,
        elevation_deg: Any = None,
    ) -> "Request":
        if not isinstance(array, SensorArray):
            raise InputError("the array must be a SensorArray: build one with SensorArray(positions, speed)")
        if not isinstance(method, str) or method not in METHODS:
            raise unknown_name("method", method, METHODS)
        chosen = METHODS[method]
        own, counter = dict(options), "auto"
        if own:
            chosen.check_options(own)
            counter = own.pop("counter", "auto")
            check_names("counter", [counter], COUNTERS)
        if isinstance(sources, str) and sources == "auto":
            sources = None
        if sources is not None:
            if isinstance(sources, bool) or not isinstance(sources, int | np.integer) or sources < 0:
                raise InputError(f"sources is {sources!r}: give a whole number, or none to have them counted")
            sources = int(sources)
        if range_m is not None:
            if not isinstance(range_m, Real) or not 0 < float(range_m) < np.inf:
                raise InputError(f"the range is {range_m!r}: give metres from the array's centre")
            range_m = float(range_m) if range_m <= 1e100 else None  # its square would overflow
        if min_confidence is not None and not (is_number(min_confidence) and 0 <= min_confidence <= 1):
            raise InputError(f"the least confidence is {min_confidence!r}: give a number from 0 to 1")
        if max_sources is not None and not (is_number(max_sources) and max_sources == int(max_sources) >= 1):
            raise InputError(f"the most sources is {max_sources!r}: give a whole number, 1 or more")
        if elevation_deg is not None and not (is_number(elevation_deg) and abs(elevation_deg) < 90):
            raise InputError(f"the elevation is {elevation_deg!r}: give degrees between -90 and 90")
        request = cls(
            chosen,
            sources,
            counter,
            range_m,
            own,
            USUAL_CONFIDENCE if min_confidence is None else float(min_confidence),
            None if max_sources is None else int(max_sources),
            None if elevation_deg is None else float(elevation_deg),
        )
        request.check_array(array)
        return request

    def searched(self, array: SensorArray) -> SensorArray:
        """Return the array whose directions are to be searched."""
        return array if self.elevation_deg is None else at_elevation(array, self.elevation_deg)

    def check_array(self, array: SensorArray) -> None:
        method = self.method
        if array.is_line and self.elevation_deg:
            raise InputError(
                "a line measures only the angle from its broadside, so an elevation cannot help it: leave "
                "the elevation out. For a level line, sin(bearing) = sin(that angle) / cos(elevation)"
            )
        if reason := method.unsuitable(array):
            suitable = [name for name, other in METHODS.items() if not other.unsuitable(array)]
            raise InputError(f"{method.name} {reason}: use one of {', '.join(suitable)}")
        most = max(method.max_sources(array), _MOST_ON_A_BAND if method._detect_band else 0)
        if self.sources and self.sources > most:
            raise InputError(
                f"{method.name} can resolve at most {most} source(s) with {len(array)} sensors, "
                f"not {self.sources}: ask for fewer"
            )
        if method._check and self.options:
            method._check(self.searched(array), self.sources, self.range_m, self.options)

    def most_sources(self, array: SensorArray, snapshots: int, bins: int = 1) -> int:
        """Return the largest count that this much data supports."""
        most = self.method.max_sources(array)
        if most < len(array) or snapshots < len(array) or bins > 1:
            # Each source costs 2L real amplitudes at each frequency, and its angles.
            values, angles = 2 * snapshots * bins, dimensions(self.searched(array))
            most = min(most, len(array) - 1, (values * len(array) - 1) // (values + angles))
        while most > 1 and self.method.fewest_snapshots(len(array), most, self.options) > snapshots:
            most -= 1
        return most if self.sources else min(most, self.max_sources or most)

    def check_snapshots(self, array: SensorArray, snapshots: int, bins: int = 1) -> None:
        fewest = self.method.fewest_snapshots(len(array), self.sources or 1, self.options)
        if snapshots < fewest:
            raise InputError(
                f"{self.method.name} needs at least {fewest} snapshots here and has {snapshots}: "
                "give it more (a longer window), or use auto or ml, which work from one"
            )
        takes_turns = self.method._detect_band is not None
        is_free = takes_turns and bins > 1 and snapshots >= FEWEST_FRAMES
        if (
            self.sources
            and not is_free
            and self.sources > (most := self.most_sources(array, snapshots, bins))
        ):
            raise InputError(
                f"{len(array)} sensors can resolve at most {most} source(s) from {snapshots} snapshot(s), "
                f"not {self.sources}: ask for fewer, or give more snapshots"
                + (f". A band with {FEWEST_FRAMES} snapshots or more allows more" if takes_turns else "")
            )
        if self.sources is None and self.counter != "auto" and snapshots < len(array):
            raise InputError(
                f"counting by {self.counter} needs at least {len(array)} snapshots and has {snapshots}: "
                "give it more (a longer window), or use the default counter"
            )


def checked_frequencies(frequency: ArrayLike) -> Array:
    frequencies_hz = np.asarray(frequency)
    if frequencies_hz.dtype.kind not in "fiu" or frequencies_hz.ndim > 1 or not frequencies_hz.size:
        raise InputError("frequency must be a number in Hz, or one number for each frequency of the data")
    if not 0 < frequencies_hz.min() <= frequencies_hz.max() < np.inf:
        raise InputError("frequency must be positive and finite, in Hz; for IQ data, the radio frequency")
    return frequencies_hz.astype(float)


def checked_data(values: ArrayLike, name: str, leading: tuple[int, ...], sensors: int) -> Array:
    """Return complex data of shape (*leading, M, L). One snapshot may be given as (*leading, M)."""
    try:
        data = np.asarray(values)
        if data.dtype.kind not in "fiuc":
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of complex numbers") from None
    if data.shape == (*leading, sensors):
        data = data[..., None]
    if data.shape[:-1] != (*leading, sensors) or not data.shape[-1]:
        wanted = ", ".join(map(str, (*leading, sensors, "L")))
        raise InputError(
            f"{name} have shape {data.shape}: with {sensors} sensors and the frequencies given, "
            f"they must be ({wanted}) for L ≥ 1 snapshots"
        )
    if not np.isfinite(data).all():
        sensor = np.argwhere(~np.isfinite(data))[0][-2]
        raise InputError(f"{name} hold NaN or infinity at sensor {sensor}: repair it, or leave it out")
    return data if data.dtype.kind == "c" else data.astype(complex)


def check_phase(given: ArrayLike, data: Array) -> None:
    """Refuse real snapshots (..., M, L), which are most likely samples in time, unless all sensors agree."""
    if not np.iscomplexobj(given) and np.any(data != data[..., :1, :]):
        raise InputError(
            "snapshots are real, so they hold no phase: give complex values at one frequency, "
            "or pass samples in time to find_bearings"
        )

"""From a recording of spread sensors to the table of positions."""

import math
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import InputError, Source
from ..core.earth import mean_position
from ..core.geometry_files import TABLE_SUFFIXES, read_geometry_origin
from ..core.stream import sample_span
from ..core.times import as_utc, parse_zone
from ..core.values import is_number
from ..process.output.find_bearings import samples_source
from ..process.streaming.run import require_profile
from ..process.streaming.selections import read_selections
from ..process.streaming.settings import check_frequencies
from .fixes import Fix, Sound, trusted
from .ground import Chart, Ground
from .positions import Positions
from .sounds import FEWEST_SAMPLES, Listener
from .table import Finding, checked_confidence

_WINDOW_S, _USUAL_SAMPLES = 0.5, 2048
_UNHEARD = "the sensors share no sound"


def find_positions(
    samples: ArrayLike,
    sample_rate: float,
    positions_or_profile: Any,
    *,
    speed: float | None = None,
    **options: Any,
) -> Positions:
    """Return the table that `gridless locate` gives for these samples, with an array for each column.

    The first four arguments are those of `find_bearings`, and `options` are those of `locate_source`.
    """
    source = samples_source(samples, sample_rate, positions_or_profile, speed)
    is_path = isinstance(positions_or_profile, str | os.PathLike)
    positions = locate_source(source, geometry=positions_or_profile if is_path else None, **options)
    for reason, count in positions.unplaced.items():
        warnings.warn(f"{count} sound(s) got no position: {reason}", stacklevel=2)
    return positions


def locate_source(
    source: Source,
    *,
    events: bool | None = None,
    selections: str | os.PathLike[str] | None = None,
    band_hz: tuple[float, float] | None = None,
    window_s: float | None = None,
    height_m: float | None = None,
    min_confidence: float | None = None,
    start_s: float | None = None,
    end_s: float | None = None,
    start_utc: datetime | str | None = None,
    time_zone: str | None = None,
    geometry: str | os.PathLike[str] | None = None,
    position: tuple[float, float] | None = None,
    heading_deg: float | None = None,
    utm_zone: str | None = None,
    check: Callable[[Ground], object] = lambda ground: None,
    progress: Callable[[float], None] = lambda share: None,
) -> Positions:
    """Return the positions of the sounds in an open recording.

    Parameters
    ----------
    events : place each short sound, and not the clearest sound of each window
    selections : a Raven or Audacity table, each of whose sounds is placed
    band_hz, window_s, min_confidence, start_utc, time_zone : as in `Settings`
    height_m : the sources' z, if it is known
    geometry : the file that the profile came from, so that positions are in that file's own coordinates
    position, heading_deg : the latitude and longitude of x = y = 0, and the true bearing of +y
    utm_zone : such as "12N", if the positions are eastings and northings
    check : is shown the coordinates before the work begins
    progress : is called with the share that is done
    """
    profile, info = require_profile(source), source.info
    band_hz = profile.processing.get("band") if band_hz is None else band_hz
    if events is None:
        events = selections is None and bool(profile.processing.get("events"))
    if sum((bool(events), selections is not None, window_s is not None)) > 1:
        raise InputError("--events, --selections and --window each say what to place: give one of them")
    for name, value in (("height", height_m), ("heading", heading_deg), ("window", window_s)):
        if value is not None and not is_number(value):
            raise InputError(f"the {name} is {value!r}: give a number")
    heading_deg = profile.heading_deg if heading_deg is None else heading_deg
    ground = _ground(geometry).anchored(profile.array.positions, position, heading_deg, utm_zone)
    check(ground)
    listener = Listener(source, None if height_m is None else height_m - ground.offset_m[2])
    check_frequencies(info, None, band_hz)
    least, rate = checked_confidence(min_confidence), info.sample_rate
    began = info.start_utc if start_utc is None else as_utc(start_utc, parse_zone(time_zone))
    start, end = sample_span(info, start_s, end_s)
    assert end is not None

    def finding(sound: Sound) -> Finding:
        fixes = trusted(sound.fixes, least) if sound.fixes else [Fix(note=_UNHEARD)]
        return Finding(
            sound.time_s, fixes, sound.frequency_hz, (began.timestamp() if began else math.nan) + sound.time_s
        )

    findings = []
    if selections is not None:
        marked = [s for s in read_selections(selections, info) if start <= s.start_s * rate < end]
        for done, each in enumerate(marked, 1):
            sound = listener.lasting(each.start_s, each.end_s, each.band_hz or band_hz)
            findings.append(replace(finding(sound), event=each.name, columns=each.columns))
            progress(done / len(marked))
    elif events:
        onsets = listener.onsets(start, end, band_hz, lambda share: progress(share / 2))
        sounds = listener.events(onsets, lambda share: progress(0.5 + share / 2))
        findings = sorted(map(finding, sounds), key=lambda each: each.time_s)
    else:
        if window_s is None:
            window_s = max(_WINDOW_S, 2 * listener.transit_s, _USUAL_SAMPLES / rate)
        if window_s * rate < FEWEST_SAMPLES:
            raise InputError(
                f"a window of {window_s:g} s is too short: use at least {FEWEST_SAMPLES / rate:.3g} s"
            )
        edges = np.arange(max(round((end - start) / rate / window_s), 1)) * window_s + start / rate
        for done, (first_s, last_s) in enumerate(zip(edges.tolist(), [*edges[1:].tolist(), end / rate]), 1):
            if (sound := listener.lasting(first_s, last_s, band_hz)).fixes:
                findings.append(finding(sound))
            progress(done / len(edges))
    return Positions(
        findings, ground, profile.array.positions, profile.labels or [*map(str, profile.channels)]
    )


def _ground(geometry: str | os.PathLike[str] | None) -> Ground:
    if geometry is None or Path(geometry).suffix.lower() not in TABLE_SUFFIXES:
        return Ground()
    offset_m, angles_deg = read_geometry_origin(Path(geometry))
    return (
        Ground(offset_m) if angles_deg is None else Ground(offset_m, Chart(*mean_position(*angles_deg)), True)
    )

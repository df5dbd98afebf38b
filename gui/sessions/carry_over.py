"""Which settings still hold when a device is connected or tuned again, and its clock starts at 0."""

from contextlib import suppress
from dataclasses import replace
from os import PathLike

from ...core import InputError, Profile
from ...core.times import parse_zone
from ...process import Settings
from ...process.streaming.gps import GpsLog
from ...process.streaming.heading import Heading
from .analysis import has_heading

_IN_SECONDS = "{} counts seconds from the last stream's start, so it is not used: give its times in UTC"


def carried_over(settings: Settings, profile: Profile | None) -> tuple[Settings, list[str]]:
    """Return the settings for the next stream, and a warning for each that had to go."""
    warnings = []
    if settings.start_utc is not None:
        warnings.append("--start-time dated the last stream: this one has the computer's time")
    with suppress(InputError):  # the session will say why a log cannot be read
        zone = parse_zone(settings.time_zone)
        if isinstance(path := settings.heading, str | PathLike) and not Heading.of(path, zone).is_utc:
            settings, warnings = replace(settings, heading=None), [*warnings, _IN_SECONDS.format(path)]
        if (log := settings.gps) is not None and not GpsLog.of(log, zone).latitude.is_utc:
            settings, warnings = replace(settings, gps=None), [*warnings, _IN_SECONDS.format(log)]
    side = settings.side if has_heading(settings, profile) else None
    return replace(settings, start_utc=None, side=side), warnings

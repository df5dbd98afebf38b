"""The start time in a Broadcast Wave file's bext chunk (EBU Tech 3285)."""

import re
import struct
from datetime import UTC, datetime, timedelta

from .contents import Contents
from .raw import Stated

_DAY_S = 86400


def apply_bext(contents: Contents, chunk: bytes, stated: Stated) -> None:
    """Set the start time and the timecode. The chunk has the recorder's clock, but not its zone."""
    if len(chunk) < 346:
        return
    date, time, timecode = struct.unpack_from("<10s8sQ", chunk, 320)
    contents.timecode = timecode
    # Any character may stand between the numbers.
    day, clock = (
        re.fullmatch(rb"(\d{4})\D(\d\d)\D(\d\d)", date),
        re.fullmatch(rb"(\d\d)\D(\d\d)\D(\d\d)", time),
    )
    if contents.start_utc or not day or not clock:
        return
    seconds: float = 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3])
    # The timecode counts samples from midnight, unless it was set to run from something else.
    ahead_s = (timecode / contents.sample_rate - seconds + _DAY_S / 2) % _DAY_S - _DAY_S / 2
    seconds += ahead_s if timecode and abs(ahead_s) <= 2 else 0
    try:
        midnight = datetime(int(day[1]), int(day[2]), int(day[3]), tzinfo=stated.zone() or UTC)
        contents.start_utc = (midnight + timedelta(seconds=seconds)).astimezone(UTC)
    except (ValueError, OverflowError):  # a clock that was never set
        return
    if stated.time_zone is None:
        contents.warnings.append(
            "a Broadcast Wave file does not name its clock's time zone, so UTC was assumed: give --time-zone"
        )

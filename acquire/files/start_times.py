"""When a recording began, by its WAV chunks or by the name that its recorder gave it."""

import re
import struct
from collections.abc import Mapping
from contextlib import suppress
from datetime import MAXYEAR, MINYEAR, UTC, datetime, timedelta
from pathlib import Path

from ...core.times import as_utc, parse_zone, zone_warning
from .contents import Contents
from .raw import Stated

_DAY_S = 86400
_NAME_DOUBT_S = 0.999  # a name has whole seconds, or the milliseconds of a computer's clock
_DATE, _CLOCK = r"((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)", r"(\d\d)[-_.:]?(\d\d)[-_.:]?(\d\d)"
_REST = r"(?:[_.](\d{3}|\d{6})(?=Z?$))?(?!\d)(Z|\+\d{4}|)"
_NAMES = (
    # AudioMoth, Wildlife Acoustics ($ once it has a GPS fix), PAMGuard, and ISO 8601.
    re.compile(rf"(?<!\d){_DATE}[-_T$ ]?{_CLOCK}{_REST}"),
    # SoundTrap: the serial number, and a year of two digits.
    re.compile(rf"(?<=\d\.)(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(\d\d){_REST}"),
)
_LATER_PART = re.compile(r"-(?!0000)0\d{3}$")
_AUDIOMOTH = re.compile(rb"Recorded at ([\d:.]{8,12}) (\d\d)/(\d\d)/(\d{4}) \((UTC[-+\d:]*)\)")
_GUANO = re.compile(rb"^Timestamp: *(\d{4}-[-+\d:.TZ ]+)", re.M)


def set_start(contents: Contents, moment: datetime, stated: Stated, clock: str) -> None:
    """Date `contents` by a time that may lack its zone. `clock` says whose it is, for the warning."""
    contents.start_utc = as_utc(moment, stated.zone())
    if moment.tzinfo is None and stated.time_zone is None:
        contents.warnings.append(zone_warning(clock))


def time_in_name(path: Path) -> datetime | None:
    # The first AudioMoths wrote POSIX seconds in hexadecimal.
    if re.fullmatch(r"(?=.*[A-F].*\.)(5[89A-F]|6[0-9A-F])[0-9A-F]{6}\.WAV", path.name):
        return datetime.fromtimestamp(int(path.stem, 16), UTC)
    # The later parts of a take are named after its beginning.
    for pattern in () if _LATER_PART.search(path.stem) else _NAMES:
        if found := pattern.search(path.stem):
            year, month, day, hour, minute, second = map(int, found.groups()[:6])
            with suppress(ValueError):  # digits that are no date or no zone
                micros, zone = int((found[7] or "").ljust(6, "0")), parse_zone(found[8] or None)
                return datetime(year + 2000 * (year < 100), month, day, hour, minute, second, micros, zone)
    return None


def date_by_name(contents: Contents, path: Path, stated: Stated) -> None:
    if contents.start_utc is None and (moment := time_in_name(path)):
        set_start(contents, moment, stated, "the time in a file's name")
        contents.start_doubt_s, contents.is_dated_by_name = _NAME_DOUBT_S, True


def date_by_chunks(contents: Contents, chunks: Mapping[bytes, bytes], stated: Stated) -> None:
    """Read an AudioMoth's comment, GUANO's time stamp, or Broadcast Wave's bext (EBU Tech 3285)."""
    bext = chunks.get(b"bext", b"").ljust(346, b"\0")
    date, time, contents.timecode = struct.unpack_from("<10s8sQ", bext, 320)
    if contents.start_utc:
        return
    try:
        if moth := _AUDIOMOTH.search(chunks.get(b"INFO", b"")):
            clock, day, month, year, zone = (part.decode() for part in moth.groups())
            moment = datetime.fromisoformat(f"{year}-{month}-{day}T{clock}").replace(tzinfo=parse_zone(zone))
        elif guano := _GUANO.search(chunks.get(b"guan", b"")):
            moment = datetime.fromisoformat(guano[1].decode().strip())
        else:
            moment = _bext_time(date + time, contents.timecode / contents.sample_rate)
        if moth or guano:
            contents.start_doubt_s = _NAME_DOUBT_S
    except (ValueError, OverflowError):  # no clock, or one that was never set
        return
    if MINYEAR < moment.year < MAXYEAR:  # an unset clock may also read as the calendar's first day
        set_start(contents, moment, stated, "a WAV file's clock")


def _bext_time(digits: bytes, timecode_s: float) -> datetime:
    # Any character may stand between the numbers.
    moment = datetime.strptime(re.sub(rb"\D", b" ", digits).decode(), "%Y %m %d%H %M %S")
    # The timecode counts samples from midnight, unless it was set to run from something else.
    seconds = 3600 * moment.hour + 60 * moment.minute + moment.second
    ahead_s = (timecode_s - seconds + _DAY_S / 2) % _DAY_S - _DAY_S / 2
    return moment + timedelta(seconds=ahead_s if timecode_s and abs(ahead_s) <= 2 else 0)

"""One recording stored as one file per channel."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np

from ...core import InputError
from ...core.errors import listed
from .contents import Contents, check_channel_count
from .raw import Stated
from .traces import Piece, Traces

_STAMP_S = 1e-6


def channel_order(paths: Sequence[Path]) -> tuple[list[Path], list[str]]:
    """Return the files in channel order, and warnings.

    The order given is kept, unless it is a shell's order of numbered names (ch1, ch10, ch2).
    """
    names = [str(path) for path in paths]
    numeric = sorted(paths, key=lambda path: natural_key(str(path)))
    # Most locales ignore case and punctuation, which gives ch10, ch1, ch2.
    as_text = (str, str.casefold, lambda name: re.sub(r"[\W_]", "", name).casefold())
    if numeric == list(paths) or not any(names == sorted(names, key=key) for key in as_text):
        return list(paths), []
    parts = [re.split(r"(\d+)", name.casefold()) for name in names]
    varying = [index for index, column in enumerate(zip(*parts)) if len(set(column)) > 1]
    same_pattern = len({len(part) for part in parts}) == 1 and all(index % 2 for index in varying)
    if same_pattern and not any(index > 1 and parts[0][index - 1] in (".", ",") for index in varying):
        return numeric, [
            f"the files came in alphabetical order and were put in numerical order ({_listed(numeric)}): "
            "for any other order, set the channels in the profile"
        ]
    return list(paths), [
        f"the files are in alphabetical, not numerical order, and were used so ({_listed(paths)}): "
        "check that this is the order of the channels"
    ]


def natural_key(name: str) -> list[str | int]:
    return [
        int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name.casefold()))
    ]


def unnumbered(name: str) -> str:
    """Return what the names of a series share, such as ch1, ch2 or an oscilloscope's A, B."""
    return re.sub(r"\d+|(?<![a-zA-Z])[A-H](?![a-zA-Z])", "#", name)


def span_name(paths: Sequence[Path]) -> str:
    """Return what to call a recording that lies in these files."""
    return f"{paths[0]} to {paths[-1].name}" if len(paths) > 1 else str(paths[0])


def _listed(paths: Sequence[Path]) -> str:
    shown = [path.name if len({p.name for p in paths}) > 1 else str(path) for path in paths]
    return listed(shown, 5)


def side_by_side(paths: Sequence[Path], parts: Sequence[Contents], stated: Stated) -> Contents:
    """Join single-channel files that were recorded together, over the time that they share."""
    check_channel_count(paths[0], len(parts))
    first, warnings = parts[0], [warning for part in parts for warning in part.warnings]
    together = "the channels must come from one recording"
    for path, part in zip(paths, parts):
        if part.samples.channels != 1:
            raise InputError(
                f"{path} has {part.samples.channels} channels, but several files must hold one channel each: "
                "give one file, the parts of one take, or use 'gridless batch' for several recordings"
            )
        if part.sample_rate != first.sample_rate:
            raise InputError(
                f"{path} has a sample rate of {part.sample_rate:.10g} Hz but {paths[0]} has "
                f"{first.sample_rate:.10g} Hz: {together}"
            )
        if (part.samples.dtype.kind == "c") != (first.samples.dtype.kind == "c"):
            raise InputError(f"one of {paths[0]} and {path} holds IQ samples and one real ones: {together}")
        if part.centre_frequency_hz != first.centre_frequency_hz:
            raise InputError(f"{paths[0]} and {path} have different centre frequencies: {together}")
        if _losses(part) != _losses(first):
            raise InputError(f"{paths[0]} and {path} have different gaps: {together}")
    lengths, rate = [part.samples.frames for part in parts], first.sample_rate
    starts = [0.0] * len(parts) if stated.started_together else _starts(parts)
    samples = Traces([[Piece(start, part.samples)] for start, part in zip(starts, parts)])
    if any(starts):
        spread = f"{span_name(paths)} start up to {(max(starts) - min(starts)) / rate:.6g} s apart"
        unless = "if they did start together, add --started-together"
        if not samples.frames or first.gaps:
            raise InputError(
                f"{spread} and {'have gaps' if first.gaps else 'share no time'}: {together}; {unless}"
            )
        warnings.append(f"{spread}, and were aligned: bearings are only as good as their clocks; {unless}")
    elif min(lengths) != max(lengths):
        short, long = paths[lengths.index(min(lengths))], paths[lengths.index(max(lengths))]
        unequal = f"{short} has a length of {min(lengths)} samples but {long} has {max(lengths)}"
        if not stated.allow_truncated:
            raise InputError(f"{unequal}: {together}; if they did start together, add --allow-truncated")
        warnings.append(f"{unequal}: all were cut to the shortest")
    return replace(
        first,
        samples=samples,
        start_utc=first.start_utc and first.start_utc + timedelta(seconds=samples.origin / rate),
        timecode=first.timecode and first.timecode + samples.origin,
        profile_text=None,
        warnings=warnings,
    )


def _starts(parts: Sequence[Contents]) -> list[float]:
    """Return each file's start in samples after the first file's: by timecodes, or else by start times."""
    first, rate = parts[0], parts[0].sample_rate
    # A timecode of 0 is unknown, unless the others lie within that file, as on an editor's timeline.
    if all(part.timecode for part in parts) or 0 < max(p.timecode for p in parts) < first.samples.frames:
        day = round(86400 * rate)
        return [(part.timecode - first.timecode + day // 2) % day - day // 2 for part in parts]
    times_s = [
        (p.start_utc - first.start_utc).total_seconds() for p in parts if p.start_utc and first.start_utc
    ]
    # Names that end in _001, _002, _003 count channels, not milliseconds.
    are_numbered = first.is_dated_by_name and np.allclose(np.diff(sorted(times_s)), 1e-3)
    if len(times_s) < len(parts) or are_numbered:
        return [0.0] * len(parts)
    return [round(t * rate) if abs(t - round(t * rate) / rate) <= _STAMP_S else t * rate for t in times_s]


def _losses(part: Contents) -> list[tuple[int, int, bool]]:
    return [(gap.start, gap.length, part.gaps_are_stored) for gap in part.gaps]

"""One take that a recorder cut into consecutive files."""

import re
from bisect import bisect_left
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, zip_longest
from pathlib import Path

from ...core import Block, Gap, InputError, Source
from ...core.aliases import Array
from .channels import natural_key, span_name
from .contents import format_name, gaps_of, stored_bits
from .start_times import time_in_name

_OTHERWISE = "give all the parts of one take, or use 'gridless batch' for several recordings"
_TIME_STAMP_DIGITS = 6
_OWN_DOUBT_S = 1e-3


@dataclass(frozen=True)
class _Part:
    """`source` is closed, and only describes the file."""

    path: Path
    source: Source

    @property
    def length(self) -> int:
        return self.source.info.length or 0


class JoinedRecording(Source):
    """Files in a row, with gaps where their clocks say so. Only one is open at a time."""

    def __init__(self, paths: Sequence[Path], open_part: Callable[[Path], Source]) -> None:
        parts = []
        for path in sorted(paths, key=lambda path: natural_key(str(path.with_suffix("")))):
            with open_part(path) as source:
                parts.append(_Part(path, source))
        starts = [part.source.info.start_utc for part in parts]
        # Parts may all be named after the beginning of their take.
        is_dated = all(starts) and not (
            all(getattr(part.source, "is_dated_by_name", False) for part in parts)
            and len({start and start.replace(microsecond=0) for start in starts}) < len(parts)
        )
        if is_dated:
            parts.sort(key=lambda part: part.source.info.start_utc or 0)
        self._parts, self._open_part, first = parts, open_part, parts[0].source
        self._starts, verified = [0], []
        for before, after in pairwise(parts):
            _check_alike(before, after)
            end = self._starts[-1] + before.length
            pause = _pause(parts[0], before, after, end, is_dated)
            self._starts.append(end + (pause or 0))
            verified.append(pause is not None)
        length = self._starts[-1] + parts[-1].length
        self.name = span_name([part.path for part in parts])
        self.info, self.profile = replace(first.info, length=length), first.profile
        self.kind, self.bits = f"{format_name(first)} in {len(parts)} parts", stored_bits(first)
        self.gaps = tuple(_joined_gaps(parts, self._starts))
        self._gap_ends = [gap.start + gap.length for gap in self.gaps]
        self.warnings = tuple(warning for part in parts for warning in part.source.warnings)
        if not all(verified):
            self.warnings += (
                f"{self.name} were joined end to end, going by their names: "
                "use 'gridless batch' if they are separate recordings",
            )

    def blocks(self, start: int = 0, end: int | None = None) -> Iterator[Block]:
        reached, next_gap = start, bisect_left(self._gap_ends, start + 1)
        for part, origin in zip(self._parts, self._starts):
            if origin + part.length <= start or (end is not None and origin >= end):
                continue
            with self._open_part(part.path) as source:
                stop = part.length if end is None else min(part.length, end - origin)
                for block in source.blocks(max(start - origin, 0), stop):
                    at, gap = origin + block.start, None
                    while next_gap < len(self.gaps) and self._gap_ends[next_gap] <= at:
                        gap, next_gap = Gap(reached, at - reached, self.gaps[next_gap].reason), next_gap + 1
                    yield Block(block.samples, at, gap)
                    reached = origin + block.end

    def true_bearings_deg(self, time_s: float) -> Array | None:
        return self._parts[0].source.true_bearings_deg(time_s)


def channel_files_by_part(
    paths: Sequence[Path], open_file: Callable[[Path], Source], fewest_channels: int
) -> dict[Path, list[Path]]:
    """Sort out a take that has a file for each channel of each part. Return nothing if it has one part.

    Each part's files stand under the first of them. They are told by the recorder's clock, or else
    by the number in their names with which the length changes, since the last part is shorter.
    """
    if len(paths) < 2 * fewest_channels:
        return {}
    lengths, starts = {}, {}
    for path in paths:
        with open_file(path) as source:
            info = source.info
            clock = info.start_utc.timestamp() * info.sample_rate if info.start_utc else 0
            lengths[path], starts[path] = info.length or 0, getattr(source, "timecode", 0) or clock
    names = {path: natural_key(str(path.with_suffix(""))) for path in paths}
    # Recorders that run side by side also differ in their clocks, but by far less than a part's length.
    steps = [later - earlier for earlier, later in pairwise(sorted(set(starts.values())))]
    keys: list[Mapping[Path, Hashable]] = []
    if all(starts.values()) and steps and 2 * min(steps) > max(lengths.values()):
        keys.append(starts)
    elif not any(starts.values()) and len(set(lengths.values())) > 1:
        places = range(1, max(map(len, names.values())), 2)
        keys += [{path: tuple(name[at : at + 1]) for path, name in names.items()} for at in places]
    for key in keys:
        parts = [[path for path in paths if key[path] == value] for value in dict.fromkeys(key.values())]
        if any(len(part) < fewest_channels or len({lengths[path] for path in part}) > 1 for part in parts):
            continue
        parts.sort(key=lambda part: names[part[0]])
        for before, after in pairwise(parts):
            changes = {
                tuple(pair for pair in zip_longest(names[one], names[other]) if pair[0] != pair[1])
                for one, other in zip(before, after)
            }
            if len(before) != len(after) or len(changes) > 1:
                raise InputError(
                    f"the parts that start with {before[0]} and {after[0]} do not have the same channels: "
                    "give every channel's file of each part, in one order"
                )
        return {part[0]: part for part in parts}
    return {}


def _joined_gaps(parts: Sequence[_Part], starts: Sequence[int]) -> list[Gap]:
    """Move the gaps to the take's clock, and mend those that the end of a file cut in two."""
    gaps: list[Gap] = []
    end = 0
    for part, origin in zip(parts, starts):
        pause = [Gap(end - origin, origin - end, "no file holds this time")] if origin > end else []
        for gap in (*pause, *gaps_of(part.source)):
            if gaps and gap.start <= 0 and gaps[-1].start + gaps[-1].length == origin + gap.start:
                gaps[-1] = replace(gaps[-1], length=gaps[-1].length + gap.length)
            else:
                gaps.append(replace(gap, start=origin + gap.start))
        end = origin + part.length
    return gaps


def _check_alike(before: _Part, after: _Part) -> None:
    one, other, both = before.source.info, after.source.info, f"{before.path} and {after.path}"
    for quantity, values in {
        "number of channels": (one.channels, other.channels),
        "sample rate": (one.sample_rate, other.sample_rate),
        "sample type": (one.dtype, other.dtype),
        "centre frequency": (one.centre_frequency_hz, other.centre_frequency_hz),
    }.items():
        if values[0] != values[1]:
            raise InputError(f"{both} differ in their {quantity} ({values[0]}, {values[1]}): {_OTHERWISE}")
    profiles = [part.source.profile and part.source.profile.to_toml() for part in (before, after)]
    if profiles[0] != profiles[1]:
        raise InputError(f"{both} carry different profiles: {_OTHERWISE}")


def _pause(first: _Part, before: _Part, after: _Part, end: int, is_dated: bool) -> int | None:
    """Return the samples that lie between two parts, or None if only their names say that they are in order.

    `end` is where `before` ends, in samples from the start of `first`.
    """
    both, rate = f"{before.path} and {after.path}", first.source.info.sample_rate
    timecodes = [getattr(part.source, "timecode", 0) for part in (before, after)]
    if all(timecodes) and (timecodes[1] - timecodes[0] - before.length) % round(86400 * rate) == 0:
        return 0
    numbers = _differing_numbers(before.path, after.path)
    origin, one, other = (part.source.info.start_utc for part in (first, before, after))
    if is_dated and origin and one and other:
        doubt_s = getattr(after.source, "start_doubt_s", _OWN_DOUBT_S)
        step_s = (other - one).total_seconds() - before.length / rate
        # Counted from the first part, so that pauses too short to see one by one do not add up.
        late_s = (other - origin).total_seconds() - end / rate
        if step_s < -2 * doubt_s or one == other:
            raise InputError(f"{after.path} starts {-step_s:.4g} s before {before.path} ends: {_OTHERWISE}")
        if max(late_s, step_s) > doubt_s:
            if not numbers:
                raise InputError(f"{after.path} starts {late_s:.4g} s after {before.path} ends: {_OTHERWISE}")
            return max(round(late_s * rate), 1)
    is_counted = (
        numbers and len(numbers[1]) < _TIME_STAMP_DIGITS and not (is_dated and time_in_name(after.path))
    )
    if numbers and is_counted and int(numbers[1]) != int(numbers[0]) + 1:
        raise InputError(f"a part is missing between {both}: {_OTHERWISE}")
    if not numbers and not is_dated:
        raise InputError(
            f"{both} have {first.source.info.channels} channels each, and are not numbered like the parts of "
            "one take (take-1, take-2): give one file, or use 'gridless batch' for several recordings"
        )
    return 0 if is_dated else None


def _differing_numbers(before: Path, after: Path) -> tuple[str, str] | None:
    """Return the last numbers in which two names differ, if they differ in nothing but numbers."""
    one, other = (str(path.with_suffix("")).casefold() for path in (before, after))
    # Many recorders leave the first part unnumbered, and call the second 1 or 2.
    if added := re.fullmatch(rf"{re.escape(one)}[-_ .(]+0*([12])\)?", other):
        return str(int(added[1]) - 1), added[1]
    pieces = [re.split(r"(\d+)", name) for name in (one, other)]
    differing = [pair for pair in zip(*pieces) if pair[0] != pair[1]]
    return differing[-1] if differing and pieces[0][::2] == pieces[1][::2] else None

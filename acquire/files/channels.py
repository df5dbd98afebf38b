"""One recording stored as one file per channel."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core import InputError, to_float
from ...core.aliases import Array
from ...core.errors import listed
from .contents import Contents, Samples, check_channel_count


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


def _listed(paths: Sequence[Path]) -> str:
    shown = [path.name if len({p.name for p in paths}) > 1 else str(path) for path in paths]
    return listed(shown, 5)


class SideBySide(Samples):
    def __init__(self, parts: Sequence[Samples], frames: int) -> None:
        self._parts, self.frames, self.channels = parts, frames, len(parts)
        types = [part.dtype for part in parts]
        if any(dtype.kind != "i" for dtype in types):
            types = [to_float(np.zeros(0, dtype)).dtype for dtype in types]
        self.dtype, self.bits = np.result_type(*types), max(part.bits for part in parts)

    def read(self, first: int, count: int) -> Array:
        samples = np.empty((count, self.channels), self.dtype)
        for channel, part in enumerate(self._parts):
            values = part.read(first, count)[:, 0]
            if self.dtype.kind == "i":
                samples[:, channel] = values.astype(self.dtype) << 8 * (self.dtype.itemsize - values.itemsize)
            else:
                samples[:, channel] = to_float(values)
        return samples

    def close(self) -> None:
        for part in self._parts:
            part.close()


def side_by_side(paths: Sequence[Path], parts: Sequence[Contents], allow_truncated: bool) -> Contents:
    """Join single-channel files that were recorded together."""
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
    lengths = [part.samples.frames for part in parts]
    if min(lengths) != max(lengths):
        short, long = paths[lengths.index(min(lengths))], paths[lengths.index(max(lengths))]
        unequal = f"{short} has a length of {min(lengths)} samples but {long} has {max(lengths)}"
        if not allow_truncated:
            raise InputError(f"{unequal}: {together}; if they did start together, add --allow-truncated")
        warnings.append(f"{unequal}: all were cut to the shortest")
    if len({part.start_utc for part in parts} - {None}) > 1:
        warnings.append("the files give different start times: bearings need channels that started together")
    samples = SideBySide([part.samples for part in parts], min(lengths))
    return replace(first, samples=samples, profile_text=None, warnings=warnings)


def _losses(part: Contents) -> list[tuple[int, int, bool]]:
    return [(gap.start, gap.length, part.gaps_are_stored) for gap in part.gaps]

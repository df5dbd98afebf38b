"""What every reader returns, and the `Source` that streams it."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ...core import Block, Gap, InputError, Profile, Source, StreamInfo
from ...core.aliases import Array

MAX_CHANNELS = 4096
_BLOCK_VALUES = 2**18


class Samples(ABC):
    """Stored frames that can be read in any order.

    Attributes
    ----------
    dtype : as in `StreamInfo`
    bits : how many of each real value's leading bits the file stores
    """

    frames: int
    channels: int
    dtype: np.dtype[Any]
    bits: int

    @abstractmethod
    def read(self, first: int, count: int) -> Array:
        """Return exactly (count, channels)."""

    @abstractmethod
    def close(self) -> None: ...


@dataclass
class Contents:
    """A file's samples and whatever it says about them.

    Attributes
    ----------
    kind : the format's name, for people
    gaps : in order, on the stream's clock
    gaps_are_stored : the file holds filler in place of the lost samples
    profile_text : a stored profile, as TOML
    """

    kind: str
    samples: Samples
    sample_rate: float
    centre_frequency_hz: float | None = None
    start_utc: datetime | None = None
    gaps: tuple[Gap, ...] = ()
    gaps_are_stored: bool = True
    profile_text: str | None = None
    warnings: list[str] = field(default_factory=list)


class FileRecording(Source):
    """Streams `Contents` in blocks of bounded size."""

    def __init__(self, name: str, contents: Contents, profile: Profile | None) -> None:
        self.name, self.contents, self.profile = name, contents, profile
        self.warnings, self.gaps = tuple(contents.warnings), contents.gaps
        samples = contents.samples
        lost = 0 if contents.gaps_are_stored else sum(gap.length for gap in contents.gaps)
        self.info = StreamInfo(
            float(contents.sample_rate),
            samples.channels,
            samples.dtype,
            contents.centre_frequency_hz,
            samples.frames + lost,
            contents.start_utc,
        )
        self._lock = threading.Lock()

    def blocks(self, start: int = 0, end: int | None = None) -> Iterator[Block]:
        assert self.info.length is not None
        end = self.info.length if end is None else min(end, self.info.length)
        size, lost, pending = max(256, _BLOCK_VALUES // self.info.channels), 0, None
        for gap, following in zip((None, *self.gaps), (*self.gaps, None)):
            first = gap.start + gap.length if gap else 0
            lost += gap.length if gap and not self.contents.gaps_are_stored else 0
            if gap and first > start:
                began = max(gap.start, start) if pending is None else pending.start
                pending = Gap(began, first - began, gap.reason)
            last = min(end, following.start) if following else end
            for at in range(max(first, start), last, size):
                with self._lock:
                    samples = self.contents.samples.read(at - lost, min(size, last - at))
                yield Block(samples, at, pending)
                pending = None

    def close(self) -> None:
        self.contents.samples.close()


def check_channel_count(path: Path, channels: object) -> int:
    if isinstance(channels, bool) or not isinstance(channels, int) or not 1 <= channels <= MAX_CHANNELS:
        raise InputError(f"{path} is said to have {channels!r} channels: it must have 1 to {MAX_CHANNELS}")
    return channels


def cut_short(path: Path, evidence: str, allow_truncated: bool) -> str:
    """Refuse a file that ends early, or return the warning if the user has allowed that."""
    if not allow_truncated:
        raise InputError(
            f"{path} is truncated ({evidence}): copy it again, or add --allow-truncated to use what is there"
        )
    return f"{path} is truncated ({evidence}): only what is there was used"

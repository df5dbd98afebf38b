"""The part of a recording that is being converted, on a clock that starts with it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import timedelta

import numpy as np

from ...core import Block, Gap, InputError, Source, to_float
from ...core.aliases import Array
from ...core.stream import sample_span
from .contents import gaps_of, stored_bits

_FILLER_VALUES = 2**18


class Excerpt:
    """Samples that can be read several times over.

    Attributes
    ----------
    origin : where it starts on the source's clock
    length, gaps, info : counted from there
    """

    def __init__(
        self, source: Source, start_s: float | None, end_s: float | None, progress: Callable[[float], None]
    ) -> None:
        info = source.info
        start, end = sample_span(info, start_s, end_s)
        if info.length is None or end is None:
            raise InputError(f"{source.name} has no end: use 'gridless record' for a device")
        self.source, self.profile, self.origin, self.length = source, source.profile, start, end - start
        self.bits, self._progress = stored_bits(source), progress
        start_utc = info.start_utc and info.start_utc + timedelta(seconds=start / info.sample_rate)
        # Of the formats that are written, only HDF5 has 64-bit integers.
        dtype = np.dtype(np.float64) if info.dtype == np.int64 else info.dtype
        self.info = replace(info, dtype=dtype, length=self.length, start_utc=start_utc)
        self.gaps = tuple(
            Gap(
                max(gap.start - start, 0),
                min(gap.start + gap.length, end) - max(gap.start, start),
                gap.reason,
            )
            for gap in gaps_of(source)
            if gap.start + gap.length > start and gap.start < end
        )
        self.frames = self.length - sum(gap.length for gap in self.gaps)
        if not self.frames:
            raise InputError(f"that part of {source.name} lies in a gap: choose another --start or --end")

    def source_blocks(self) -> Iterator[Block]:
        """Yield the blocks as the source gives them, on its clock."""
        for block in self.source.blocks(self.origin, self.origin + self.length):
            yield block
            self._progress((block.end - self.origin) / self.length)

    def samples(self, fill_gaps: bool) -> Iterator[Array]:
        """Yield the samples, with zeros for the lost ones if `fill_gaps`."""
        reached = self.origin
        for block in self.source_blocks():
            yield from self._zeros(block.start - reached if fill_gaps else 0)
            yield block.samples if block.samples.dtype == self.info.dtype else to_float(block.samples)
            reached = block.end
        yield from self._zeros(self.origin + self.length - reached if fill_gaps else 0)

    def _zeros(self, count: int) -> Iterator[Array]:
        step = _FILLER_VALUES // self.info.channels + 1
        for done in range(0, count, step):
            yield np.zeros((min(step, count - done), self.info.channels), self.info.dtype)

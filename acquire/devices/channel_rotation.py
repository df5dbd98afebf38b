"""Catching boards that start with their channels rotated, as the ReSpeaker HATs do.

The Raspberry Pi's I2S port is stereo, so their driver sends the channels as stereo frames at a multiple
of the rate, and nothing marks the first. Only where the spare channels turn up shows the rotation.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ...core import Block
from ...core.aliases import Array

_MARGIN = 10 ** (10 / 20)  # by which every microphone must exceed every spare channel


def rotation(samples: Array, silent_channels: Sequence[int]) -> int | None:
    """Return by how many places the channels of (n, channels) samples are rotated, or None if unclear."""
    # The median absolute deviation ignores the pop with which a converter starts.
    levels = np.median(np.abs(samples - np.median(samples, axis=0)), axis=0)
    spare = np.isin(np.arange(len(levels)), silent_channels)
    for turn in range(len(levels)):
        unturned = np.roll(levels, -turn)
        if unturned[~spare].min(initial=np.inf) > _MARGIN * unturned[spare].max():
            return turn
    return None


def grouped_starts(blocks: Iterable[Block], length: int) -> Iterator[tuple[list[Block], bool]]:
    """Yield the first `length` samples together, with True, and later blocks singly, with False.

    An overflow restarts the port, so each gap is a new start.
    """
    held: list[Block] = []
    starting = True
    try:
        for block in blocks:
            if block.gap is not None and held:
                yield held, True
                held = []
            held.append(block)
            starting = starting or block.gap is not None
            if not starting or block.end - held[0].start >= length:
                yield held, starting
                held, starting = [], False
    except Exception:
        if held:
            yield held, True
        raise
    if held:
        yield held, True

"""The pieces in which the check takes a stream, and what each one shows of its channels on its own."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby, islice

import numpy as np

from ...core import ChannelHealth, channel_health, to_float
from ...core.aliases import Array
from ..signals.windowing import Window

_PROBED_SAMPLES, _PROBED_VALUES, _EXAMINED_SAMPLES = 2**13, 2**18, 2**16
_PARTS, _BATCH_VALUES = 4, 2**16
_WELL = ChannelHealth(np.zeros(0), (), (), ())


@dataclass(eq=False)
class Step:
    """Samples (n, channels) from `start` on the stream's clock.

    Attributes
    ----------
    health : of the profile's sensors
    loudness : (k,) the size of the change from sample to sample, at even intervals
    floor : the height of the quietest part
    hum_hz : the mains frequency whose hum it held, or 0
    with_hum : the samples as they were, if that hum was taken out of them
    """

    samples: Array
    start: int
    health: ChannelHealth = _WELL
    loudness: Array = field(default_factory=lambda: np.zeros(1))
    floor: float = 0.0
    hum_hz: int = 0
    with_hum: Array | None = None

    @property
    def end(self) -> int:
        return self.start + len(self.samples)


def probed(pieces: Sequence[Window], channels: list[int]) -> Iterator[Step]:
    """Yield the steps of equally long pieces, with their health. Short ones are probed many at a time."""
    if pieces:
        stride = -(-len(pieces[0].samples) // min(_PROBED_SAMPLES, _PROBED_VALUES // len(channels)))
        count = max(_BATCH_VALUES * stride // (len(pieces[0].samples) * len(channels)), 1)
        for _, alike in groupby(pieces, lambda piece: piece.samples.dtype):
            while some := list(islice(alike, count)):
                yield from _probed(some, stride, channels)


def _probed(pieces: list[Window], stride: int, channels: list[int]) -> Iterator[Step]:
    """Only extremes that look odd are worth the full test of a step's health."""
    rows = np.array([piece.samples[::stride].real.T[channels] for piece in pieces])
    if rows.shape[2] < _PARTS:
        yield from (Step(piece.samples, piece.start) for piece in pieces)
        return
    tops, bottoms = rows.max(axis=2, keepdims=True), rows.min(axis=2, keepdims=True)
    with np.errstate(invalid="ignore", over="ignore"):
        all_ranges = tops[..., 0] - bottoms[..., 0].astype(float)
        middles = all_ranges.argsort(axis=1, kind="stable")[:, len(channels) // 2]
        typical = to_float(rows[np.arange(len(rows)), middles])
        parts = typical[:, : rows.shape[2] // _PARTS * _PARTS].reshape(len(rows), _PARTS, -1)
        floors = (parts.max(axis=2) - parts.min(axis=2)).min(axis=1).tolist()
        changes = np.abs(typical[:, 1:] - typical[:, :-1])
    on_extremes = (rows == tops) | (rows == bottoms)
    for n, (piece, ranges, lasts) in enumerate(zip(pieces, all_ranges.tolist(), rows[..., -1].tolist())):
        samples = piece.samples
        if not sum(ranges) < np.inf:
            yield Step(samples, piece.start)
            continue
        step = Step(samples, piece.start, _WELL, changes[n], floors[n])
        is_tied = np.count_nonzero(on_extremes[n]) - 2 * len(ranges) > 0.001 * rows.shape[2]
        if is_tied or min(ranges) <= max(ranges) / 10 or len(set(zip(ranges, lasts))) < len(ranges):
            middle = stride * int(step.loudness.argmax())
            first = max(min(middle - _EXAMINED_SAMPLES // 2, len(samples) - _EXAMINED_SAMPLES), 0)
            examined = samples[first : first + _EXAMINED_SAMPLES].T[channels]
            step.health = channel_health(examined.T) if np.isfinite(examined).all() else _WELL
        yield step


class History:
    """The latest steps since the last gap: from `kept` samples before the oldest that is wanted."""

    def __init__(self, kept: int) -> None:
        self._kept = kept
        self._steps: deque[Step] = deque()

    def add(self, step: Step, wanted_from: int) -> None:
        if self._steps and self._steps[-1].end != step.start:
            self._steps.clear()
        self._steps.append(step)
        while self._steps[0].end <= wanted_from - self._kept:
            self._steps.popleft()

    def clear(self) -> None:
        self._steps.clear()

    @property
    def span(self) -> range:
        return range(self._steps[0].start, self._steps[-1].end)

    def rows(self, channels: Sequence[int], start: int, end: int) -> Array:
        """Return a copy (M, n) with full scale at ±1, of as much as there is."""
        parts = [
            to_float(step.samples[max(start - step.start, 0) : end - step.start].T[list(channels)])
            for step in self._steps
            if step.end > start and step.start < end
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def normalised(rows: Array) -> tuple[Array | None, float]:
    """Return samples (M, n) about their means, in single precision and near ±1; and the size of that unit.

    There are none if they are constant or not finite.
    """
    parts = rows.view(rows.real.dtype) if rows.flags.c_contiguous else np.abs(rows)
    peak = max(float(parts.max()), -float(parts.min()))
    if not 1e-300 < peak < np.inf:
        return None, 1.0
    unit = 2.0 ** np.ceil(np.log2(peak))
    rows = rows / np.float64(unit) if not 1e-30 < unit < 1e30 else rows * rows.real.dtype.type(1 / unit)
    rows -= rows.mean(axis=1, keepdims=True)
    return rows.astype(np.complex64 if rows.dtype.kind == "c" else np.float32, order="C", copy=False), unit

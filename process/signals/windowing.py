"""Cutting a stream into the windows that are estimated, however its blocks were cut."""

from dataclasses import dataclass, field

import numpy as np

from ...core import Block, Gap
from ...core.aliases import Array


@dataclass(frozen=True)
class Condition:
    """What the check of the wiring found of some samples.

    Attributes
    ----------
    left_out : the sensors to do without, in the profile's numbering
    fault : the mark for the rows; empty if there is no fault
    trust : the probability that the wiring, with any correction, gives right bearings
    warnings : of the faults. The same fault has the same text.
    lag : by how many samples a correction has delayed them
    distortion : the power, beside the strongest source's, up to which a wave may be a product of clipping
    """

    left_out: tuple[int, ...] = ()
    fault: str = ""
    trust: float = 1.0
    warnings: tuple[str, ...] = ()
    lag: int = 0
    distortion: float = 0.0


@dataclass(frozen=True, eq=False)
class Window:
    """Samples (n, channels) without a gap, from `start` on the stream's clock.

    `gaps` are the losses since the window before. Where windows overlap, `step` is how many samples this
    one reaches beyond that one.
    """

    samples: Array
    start: int
    gaps: tuple[Gap, ...] = ()
    condition: Condition = field(default=Condition(), kw_only=True)
    step: int | None = field(default=None, kw_only=True)


class Windower:
    """Collects blocks into windows of `length` samples, and starts afresh after a gap.

    They lie back to back, or else `step` apart. What is left before a gap or at the end becomes a window
    too, if it has `shortest` samples and, where they overlap, half a step of new ones.
    """

    def __init__(self, length: int, shortest: int, step: int | None = None) -> None:
        self._length, self._shortest, self._step = length, shortest, step
        self._parts: list[Array] = []
        self._held = self._shared = 0
        self._end: int | None = None
        self._gaps: list[Gap] = []

    def push(self, block: Block) -> list[Window]:
        gap = block.gap
        if gap is None and self._end is not None and block.start != self._end:
            gap = Gap(self._end, max(block.start - self._end, 0), "missing samples")
        windows = self.finish() if gap else []
        if gap:
            self._gaps = [*self._gaps[-999:], gap]
        self._end, samples = block.start, block.samples
        while len(samples):
            part, samples = samples[: self._length - self._held], samples[self._length - self._held :]
            self._parts.append(part)
            self._held += len(part)
            self._end += len(part)
            if self._held == self._length:
                windows.append(window := self._window())
                if self._step:
                    self._parts = [window.samples[self._step :]]
                    self._held = self._shared = self._length - self._step
        return windows

    def finish(self) -> list[Window]:
        is_new = self._held - self._shared >= (self._step or 0) / 2
        windows = (
            [self._window()] if self._end is not None and self._held >= self._shortest and is_new else []
        )
        self._parts, self._held, self._shared = [], 0, 0
        return windows

    def _window(self) -> Window:
        parts, held, gaps = self._parts, self._held, tuple(self._gaps)
        self._parts, self._held, self._gaps = [], 0, []
        samples = parts[0] if len(parts) == 1 else np.concatenate(parts)
        step = self._step and min(self._step, held - self._shared)
        return Window(samples, (self._end or 0) - held, gaps, step=step)

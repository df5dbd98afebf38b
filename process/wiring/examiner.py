"""When to look at the wiring: at once for a new sound, and ever more rarely while nothing changes."""

from collections.abc import Callable

import numpy as np

from ...core.aliases import Array
from ..likelihood.array_error import USUAL_MISFIT
from .candidates import Copies, Pool, misfit
from .faults import AS_DRAWN
from .layout import FEWEST_FRAMES, Layout
from .verdict import Verdict, decide

_LONGEST_WAIT, _LONGEST_WAIT_IF_LATE = 16, 4  # looks; a delay may turn out to drift
_LOUDER, _ONSET = 2.0, 4.0  # in amplitude
_PLAINLY_RIGHT, _WORSE = 0.015, 1.5
_MOST_STRETCHES, _EARLY_LOOKS = 3, 4


class Examiner:
    """Follows one set of live sensors through a stream that comes in steps of `step` samples.

    Attributes
    ----------
    verdict : the present one
    """

    def __init__(self, layout: Layout, step: int) -> None:
        self.layout, self.verdict, self._pool = layout, Verdict(), Pool(layout)
        self._unit = max(min(layout.length, round(layout.rate / 2)) // step, 1) * step
        self._wait, self._looked_to, self._due = 1, 0, 0
        self._loudest = self._level = 0.0
        self._plain = USUAL_MISFIT if layout.is_iq else _PLAINLY_RIGHT
        self._passed = self._plain  # the misfit that needs no full test
        self._open_for = self._heard = 0

    def is_startled(self, level: float) -> bool:
        """Whether a step with this peak `level` is far louder than those looked at, or a new sound."""
        before, self._level = self._level, level
        return level > _LOUDER * self._loudest or (not self.verdict.is_sure and level > _ONSET * before)

    def is_due(self, end: int) -> bool:
        return end >= self._due

    @property
    def is_at_ease(self) -> bool:
        """Whether all is surely well, and looks have become rare."""
        return self.verdict.is_sure and self.verdict.is_well and self._due - self._looked_to > 2 * self._unit

    def look(
        self,
        read: Callable[[int, int], Array | None],
        span: range,
        level: float,
        copies: Copies,
        loudness: Array,
    ) -> None:
        """Look at what is new in the samples of this `span`, which `read(start, end)` returns as (M, n).

        `loudness` (n,) samples the last step's evenly. It picks the stretches of a step that is long.
        """
        layout, before = self.layout, self.verdict
        stretches = self._stretches(span, loudness)
        if not stretches:
            return
        self._looked_to, self._loudest = span.stop, max(level, 0.8 * self._loudest)
        if before.is_sure:
            self._pool.forget()
        heard = [
            self._pool.add(rows, s.start) for s in stretches if (rows := read(s.start, s.stop)) is not None
        ]
        if evidence := [each for each in heard if each and not each.may_have_any_phases]:
            worst = max(map(misfit, evidence)) if before.is_well and not copies else np.inf
            self._heard += 1
            # Two clocks start in step, so a drift shows first in how the early looks differ.
            if worst < (self._passed / 3 if self._heard == 2 and not layout.is_iq else self._passed):
                self.verdict = Verdict(is_sure=before.is_sure or worst < self._plain)
            else:
                known = before.fault if before.is_corrected else AS_DRAWN
                self.verdict = decide(self._pool.candidates(copies, known), known, layout, before.is_sure)
                if self.verdict.is_sure and self.verdict.is_well and worst < np.inf:
                    self._passed = max(min(_WORSE * worst, worst + 0.05), self._plain)
        now = self.verdict
        self._open_for = (self._open_for + 1) * (now.is_open or not (now.is_well or now.is_corrected))
        if now.fault[:2] != before.fault[:2] or 0 < self._open_for < 8 or 0 < self._heard < _EARLY_LOOKS:
            self._wait = 1
        self._due = span.stop + self._wait * self._unit
        self._wait = min(
            (4 if now.is_sure else 2) * self._wait,
            _LONGEST_WAIT_IF_LATE if now.fault.kind == "late" else _LONGEST_WAIT,
        )

    def _stretches(self, span: range, loudness: Array) -> list[range]:
        size, length = self.layout.size, self.layout.length
        if len(span) < FEWEST_FRAMES * size:
            return []
        if self._unit < 2 * length:
            start = max(self._looked_to - size // 2, span.stop - max(length, self._unit))
            return [range(max(min(start, span.stop - FEWEST_FRAMES * size), span.start), span.stop)]
        span = span[-self._unit :]
        parts = min(max(len(span) // length, 1), len(loudness))
        levels = loudness[: len(loudness) // parts * parts].reshape(parts, -1).sum(axis=1)
        loudest = np.argsort(-levels)[: 1 if self.verdict.is_sure else _MOST_STRETCHES]
        return [span[len(span) * part // parts :][:length] for part in sorted(loudest.tolist())]

"""Which window of a recording to analyse next: for the playhead, for the overview, or in order."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ...core import Gap, Source
from ...process.signals.windowing import Window
from .analysis import Analyser, is_event
from .events import Stage
from .kept import Coverage, KeptViews
from .overview import COLUMNS

COARSE_WINDOWS = 64
"""The overview counts as coarse, and gives way to the playhead, once it has sampled this many."""

_WINDOWS_PER_SAMPLE = 4  # a sampled window is analysed twice, so this bounds what the overview costs


class Need(NamedTuple):
    """The samples that should be on the screen, and the one that the playhead has just passed."""

    start: int
    playhead: int
    end: int


class Pass:
    """One reading of the windows from `start` to `end`. It starts when it is first asked.

    Attributes
    ----------
    reached : the end of the last window. It is `end` only when nothing more can come.
    """

    def __init__(
        self,
        stage: Stage,
        analyser: Callable[[], Analyser],
        source: Callable[[], Source],
        start: int,
        end: int,
    ) -> None:
        self.stage, self.reached, self.end = stage, start, end
        self.has_failed = False
        self._steps = self._read(analyser, source)

    def next(self) -> tuple[Analyser, Window] | None:
        return next(self._steps, None)

    def _read(
        self, make: Callable[[], Analyser], source: Callable[[], Source]
    ) -> Iterator[tuple[Analyser, Window]]:
        analyser, blocks = make(), source().blocks(self.reached, self.end)
        while True:
            block = next(blocks, None)
            for window in analyser.pipeline.windows(block):
                if not is_event(window):
                    self.reached = min(window.start + len(window.samples), self.end - 1)
                elif self.stage == Stage.SAMPLED:
                    continue
                yield analyser, window
            if block is None:
                self.reached = self.end
                return


class Review:
    """One set of choices applied to the samples from `start` to `end`, and what that has given so far.

    Track numbers depend on every earlier window, so one pass reads the whole recording in order. Until
    it gets there, single windows fill the overview from coarse to fine, and runs serve the playhead.

    Attributes
    ----------
    covered : the samples that a pass has gone through, and whose windows are kept
    sampled : how many windows have been picked for the overview
    """

    def __init__(
        self,
        analyser: Analyser,
        source: Callable[[Stage], Source],
        start: int,
        end: int,
        gaps: tuple[Gap, ...],
    ) -> None:
        self.analyser, self._source, self._start, self._end, self._gaps = analyser, source, start, end, gaps
        self.kept, self.covered, self.sampled = KeptViews(), Coverage(), 0
        self.in_order = Pass(Stage.IN_ORDER, analyser.afresh, lambda: source(Stage.IN_ORDER), start, end)
        self._length = analyser.plan.window_samples
        self._step = analyser.plan.hop_samples
        count = min((end - start) // self._length // _WINDOWS_PER_SAMPLE, COLUMNS)
        self._samples = deque(start + round(share * (end - start)) for share in _coarse_to_fine(count))
        self._run: Pass | None = None
        self._run_analyser: Analyser | None = None
        self._previewed: int | None = None
        self._turns = 0

    @property
    def is_coarse(self) -> bool:
        """Whether the overview spans the whole recording."""
        return self.sampled >= COARSE_WINDOWS or not self._samples

    def next_pass(self, need: Need | None) -> Pass | None:
        """Return the pass whose turn it is, or None if there is nothing to do."""
        self._turns += 1
        while self._samples and self._samples[0] < self.in_order.reached:
            self._samples.popleft()
        serving = None if need is None else self._serving(need)
        if serving is not None and (self.is_coarse or self._turns % 2):
            return self._preview(need) or serving  # type: ignore[arg-type]
        is_reading = self.in_order.reached < self._end and not self.in_order.has_failed
        if self._samples and not (self.is_coarse and is_reading and self._turns % 2):
            self.sampled += 1
            return self._single(self._samples.popleft())
        return self.in_order if is_reading else None

    def _serving(self, need: Need) -> Pass | None:
        missing = self.covered.reach(need.start)
        if missing >= need.end:
            return None
        if not self.in_order.has_failed and 0 <= missing - self.in_order.reached <= need.end - need.start:
            return self.in_order
        run = self._run
        if run is None or run.has_failed or not 0 <= missing - run.reached < self._length:
            start, source = self._window_start(missing), lambda: self._source(Stage.OUT_OF_TURN)
            run = self._run = Pass(Stage.OUT_OF_TURN, self._next_run_analyser, source, start, self._end)
        return run

    def _next_run_analyser(self) -> Analyser:
        self._run_analyser = self.analyser.afresh(after=self._run_analyser)
        return self._run_analyser

    def _preview(self, need: Need) -> Pass | None:
        """Return the playhead's own window, to answer a jump at once, if the run to it is a long one."""
        start = self._window_start(need.playhead - self._step + 1)
        is_far = start - self.covered.reach(need.start) > 2 * self._length
        if not is_far or start == self._previewed or self.covered.reach(start) > start:
            return None
        self._previewed = start
        return self._single(start)

    def _single(self, sample: int) -> Pass:
        start, source = self._window_start(sample), lambda: self._source(Stage.SAMPLED)
        return Pass(Stage.SAMPLED, self.analyser.afresh, source, start, min(start + self._length, self._end))

    def _window_start(self, sample: int) -> int:
        """Return where the first window that holds a sample starts. They count from the last gap."""
        sample, gaps = min(max(sample, self._start), self._end - 1), self._gaps
        sample = min([sample, *(gap.start - 1 for gap in gaps if 0 <= sample - gap.start < gap.length)])
        origin = max([self._start, *(gap.start + gap.length for gap in gaps if gap.start <= sample)])
        return origin + max(sample - origin - (self._length - self._step), 0) // self._step * self._step


def _coarse_to_fine(count: int) -> list[float]:
    """Return 1/2, 1/4, 3/4, 1/8...: the van der Corput sequence, which is spread evenly wherever it stops."""
    return [int(f"{index:b}"[::-1], 2) / 2 ** index.bit_length() for index in range(1, count + 1)]

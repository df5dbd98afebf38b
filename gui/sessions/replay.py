"""Playing a recording. It reads only what is shown, and skips nothing: a slow method slows it down."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from ...core import Gap, InputError, Profile, Source
from ...core.stream import sample_span
from ...process import Frame, process_source, write_results
from ...process.snapshots.windowing import Window
from .analysis import Analyser, Choices
from .base import Session, explain
from .events import Notice, Restart, View

_SLACK_S = 0.1  # how far the playhead may lead the analysis, in seconds of the viewer's time
_REFILL_S = 1.5  # the longest that playing waits for the waterfall to be redrawn after a jump


class ReplaySession(Session):
    """A recording from `start_s` to `end_s`, cut into the same windows as `process_source` cuts it.

    Attributes
    ----------
    history_s : how much of the past to analyse again after a jump or a change of settings
    """

    def __init__(
        self,
        open_source: Callable[[], Source],
        choices: Choices,
        start_s: float | None = None,
        end_s: float | None = None,
        speed: float = 1.0,
    ) -> None:
        source = open_source()
        try:
            if not source.info.length:
                raise InputError(f"{source.name} holds no samples: record it again")
            self._start, end = sample_span(source.info, start_s, end_s)
            self._end = source.info.length if end is None else end
            super().__init__(source, replace(source.info, length=self._end - self._start), choices)
        except BaseException:
            source.close()
            raise
        self._open_source = open_source
        self.start_s, self.end_s = self._start / self.info.sample_rate, self._end / self.info.sample_rate
        self.history_s = 60 * self.analyser.plan.window_s
        self.speed, self._playing = speed, True
        # The playhead was at `_anchor_s` at `_anchored_s` on the wall clock, and cannot pass `_ready_s`.
        self._anchor_s, self._ready_s = self.start_s + self.analyser.plan.window_s, -math.inf
        self._anchored_s = time.monotonic()
        self._pass, self._passed = 0, -1
        self._gaps: tuple[Gap, ...] = getattr(source, "gaps", ())
        self.gaps, self.lost_s = (
            len(self._gaps),
            sum(gap.length for gap in self._gaps) / self.info.sample_rate,
        )
        self._exported: float | None = None

    def start(self) -> None:
        self.in_background(self._run, "The replay stopped")

    def now_s(self) -> float:
        with self._changed:
            wanted_s = self._anchor_s + self._playing * self.speed * (time.monotonic() - self._anchored_s)
            return min(max(self._anchor_s, min(wanted_s, self._ready_s + _SLACK_S * self.speed)), self.end_s)

    @property
    def finished(self) -> bool:
        return self._passed == self._pass and (self.error is not None or self.now_s() >= self.end_s)

    @property
    def playing(self) -> bool:
        return self._playing and self.error is None and self.now_s() < self.end_s

    def play(self, playing: bool = True) -> None:
        """Play or pause. At the end, playing starts again from the beginning."""
        if playing and self.now_s() >= self.end_s:
            self.seek(self.start_s)
        with self._changed:
            self._anchor(self.now_s())
            self._playing = playing

    def set_speed(self, speed: float) -> None:
        with self._changed:
            self._anchor(self.now_s())
            self.speed = speed

    def seek(self, time_s: float) -> None:
        with self._changed:
            window_s = self.analyser.plan.window_s
            time_s = min(max(time_s, self.start_s + window_s), self.end_s)
            is_near = time_s - self.now_s() >= 0 and time_s - self._ready_s <= 10 * window_s
            self._playing = self.playing
            self._anchor(time_s)
            if not is_near or self.error is not None:
                self.redraw()

    def choose(self, choices: Choices, profile: Profile | None = None) -> None:
        with self._changed:
            super().choose(choices, profile)
            self.redraw()

    def redraw(self) -> None:
        """Analyse what is on the screen again."""
        with self._changed:
            self._anchor(self.now_s())
            self._pass, self._ready_s, self.error = self._pass + 1, -math.inf, None

    def activity(self) -> str | None:
        if self._exported is not None:
            return f"Exporting the whole recording: {self._exported:.0%}"
        if self.playing and self.load * self.speed > 1:
            return super().activity() or (
                f"Playing at about {1 / self.load:.2g}×, as fast as {self.analyser.methods} can go; "
                "no window is skipped"
            )
        return super().activity()

    def close(self) -> None:
        super().close()
        if not self._threads:  # else the reading thread closes it, and never in the middle of a read
            self.source.close()

    def _anchor(self, time_s: float) -> None:
        self._anchor_s, self._anchored_s = time_s, time.monotonic()
        self._changed.notify_all()

    def _run(self) -> None:
        with self.source:
            while True:
                with self._changed:
                    self._changed.wait_for(lambda: self._closed or self._passed != self._pass)
                    if self._closed:
                        return
                    number, analyser = self._pass, self.analyser
                try:
                    self._play(number, analyser)
                except Exception as error:
                    self.error = error
                    self.post(Notice(f"The replay stopped: {explain(error)}", "error"))
                self._passed = number

    def _play(self, number: int, analyser: Analyser) -> None:
        """Post the windows from a screenful before the playhead, until the end or the next jump."""
        self._rehearse(analyser)
        self.load = 0.0
        now_s, length = self.now_s(), analyser.plan.window_samples
        current = self._window_start(now_s - analyser.plan.window_s, length)
        preview = self._preview(analyser.afresh(), current) if current > self._start else None
        self.post(Restart())
        if preview is not None:
            self.post(preview)
        past_s = self.history_s
        if self.playing and self.load:
            past_s = min(past_s, _REFILL_S / self.load)
        analyser = analyser.afresh()
        for window in self._windows(analyser, min(self._window_start(now_s - past_s, length), current)):
            for gap in window.gaps:
                self._post_gap(gap)
            result = self._analyse(analyser, window)
            if not self._reach(number, self._span_s(window)[1]):
                return
            self.post(result)
            self._post_levels(window.samples)
        self._reach(number, self.end_s)

    def _preview(self, analyser: Analyser, start: int) -> View | None:
        try:
            window = next(self._windows(analyser, start), None)
        except (InputError, OSError):  # it is reported in its turn, after what can still be read
            return None
        if window is None or self._span_s(window)[1] > self.now_s() + 1e-9:
            return None
        view = self._analyse(analyser, window)
        return replace(view, is_preview=True) if isinstance(view, View) else None

    def _windows(self, analyser: Analyser, start: int) -> Iterator[Window]:
        for block in self.source.blocks(start, self._end):
            yield from analyser.pipeline.windows(block)
        yield from analyser.pipeline.windows(None)

    def _window_start(self, time_s: float, length: int) -> int:
        """Return where the window that holds `time_s` starts. Windows count from the last gap."""
        sample = min(max(round(time_s * self.info.sample_rate), self._start), self._end - 1)
        gaps = self._gaps
        sample = min([sample, *(gap.start - 1 for gap in gaps if 0 <= sample - gap.start < gap.length)])
        origin = max([self._start, *(gap.start + gap.length for gap in gaps if gap.start <= sample)])
        return origin + max(sample - origin, 0) // length * length

    def _reach(self, number: int, time_s: float) -> bool:
        """Let the playhead run to `time_s` and wait for it. Return False if this pass is over."""
        with self._changed:
            if number == self._pass:
                self._anchor(self.now_s())
                self._ready_s = time_s
            while not self._closed and number == self._pass:
                left_s = time_s - self.now_s()
                if left_s <= 1e-9:
                    return True
                self._changed.wait(left_s / self.speed if self._playing else None)
        return False

    def _write_table(self, path: Path) -> int:
        def watched(frames: Iterator[Frame]) -> Iterator[Frame]:
            for frame in frames:
                if self._closed:
                    raise InputError("the window was closed first")
                self._exported = (frame.time_s - self.start_s) / (self.end_s - self.start_s)
                yield frame

        analyser = self.analyser
        try:
            with self._open_source() as source:
                source.profile = analyser.profile
                settings = analyser.choices.settings
                run = process_source(source, settings, start_s=self.start_s, end_s=self.end_s)
                return write_results(watched(iter(run)), path, force=True)
        finally:
            self._exported = None

"""Reviewing a recording. The playhead never passes what has been analysed: a slow method slows it down."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from ...acquire.files.writers import write_sound
from ...core import Gap, InputError, Profile, Source
from ...core.aliases import Array
from ...core.output import atomic_output
from ...core.stream import sample_span
from ...process import Frame, process_source, steered_samples, write_results
from ..formatting import clock_text
from .analysis import Choices
from .base import Progress, Session, explain
from .events import Notice, Restart, Stage, Trim, View
from .loudspeaker import check_audible, play
from .review import Need, Pass, Review
from .tracks import Beam

_SLACK_S = 0.1  # how far the playhead may lead the analysis, in seconds of the viewer's time
_REFILL_S = 1.5  # the longest that playing waits for the waterfall to be filled after a jump
_LEAD_S = 0.3  # how far the analysis tries to lead the playhead, in the viewer's time


class ReplaySession(Session):
    """A recording from `start_s` to `end_s`, cut into the same windows as `process_source` cuts it.

    Attributes
    ----------
    review : the analysis under the present choices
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
            if source.info.length is None:
                raise InputError(f"{source.name} can be read only once: save it as a file, and replay that")
            if not source.info.length:
                raise InputError(f"{source.name} holds no samples: record it again")
            self._start, end = sample_span(source.info, start_s, end_s)
            self._end = source.info.length if end is None else end
            super().__init__(source, replace(source.info, length=self._end - self._start), choices)
        except BaseException:
            source.close()
            raise
        self._open_source, self._sources = open_source, {Stage.IN_ORDER: source}
        rate = self.info.sample_rate
        self.start_s, self.end_s = self._start / rate, self._end / rate
        self.speed, self._playing = speed, True
        self._history_s = 60 * self.analyser.plan.window_s
        # The playhead was at `_anchor_s` at `_anchored_s` on the wall clock.
        self._anchor_s, self._anchored_s = self.start_s + self.analyser.plan.window_s, time.monotonic()
        self._filled_from_s = self.start_s
        self._gaps: tuple[Gap, ...] = getattr(source, "gaps", ())
        self.gaps, self.lost_s = len(self._gaps), sum(gap.length for gap in self._gaps) / rate
        self.review = self._new_review()
        self._silence = threading.Event()
        self._silence.set()

    def start(self) -> None:
        self.in_background(self._run, "The replay stopped")

    def now_s(self) -> float:
        with self._changed:
            wanted_s = self._anchor_s + self._playing * self.speed * (time.monotonic() - self._anchored_s)
            ready_s = self._ready() / self.info.sample_rate
            return min(max(self._anchor_s, min(wanted_s, ready_s + self._slack_s)), self.end_s)

    @property
    def _slack_s(self) -> float:
        """The playhead's greatest lead. With a screenful of it, it would run away from the analysis."""
        return min(_SLACK_S * self.speed, self._history_s / 4)

    @property
    def finished(self) -> bool:
        with self._changed:
            is_drawn = self.review.covered.reach(self._need().start) >= self._end
            return self.error is not None or (is_drawn and self.now_s() >= self.end_s)

    @property
    def playing(self) -> bool:
        return self._playing and self.error is None and self.now_s() < self.end_s

    @property
    def analysed_s(self) -> float:
        """The time up to which the recording has been analysed in order."""
        return self.review.in_order.reached / self.info.sample_rate

    @property
    def is_sounding(self) -> bool:
        return not self._silence.is_set()

    def play(self, playing: bool = True) -> None:
        """Play or pause. At the end, playing starts again from the beginning."""
        if playing and self.now_s() >= self.end_s:
            self.seek(self.start_s)
        with self._changed:
            self._move(self.now_s())
            self._playing = playing

    def set_speed(self, speed: float) -> None:
        with self._changed:
            self._move(self.now_s())
            self.speed = speed

    def set_history(self, history_s: float) -> None:
        """Say how much of the past is on the screen."""
        with self._changed:
            self._history_s = history_s
            self._changed.notify_all()

    def seek(self, time_s: float) -> None:
        with self._changed:
            self._playing, self.error = self.playing, None
            self._move(min(max(time_s, self.start_s + self.analyser.plan.window_s), self.end_s))
            self._filled_from_s = self._anchor_s - (_REFILL_S / self.load if self.load else 0.0)

    def choose(self, choices: Choices, profile: Profile | None = None) -> None:
        with self._changed:
            now_s = self.now_s()
            super().choose(choices, profile)
            self.review = self._new_review()
            self.post(Restart())
            self.seek(now_s)

    def activity(self) -> str | None:
        is_held_back = self.playing and self.load * self.speed > 1 and self._ready() < self._need().end
        return super().activity() or (
            f"Playing at about {1 / self.load:.2g}×, as fast as {self.analyser.methods} can go; "
            "no window is skipped"
            if is_held_back and self.load
            else None
        )

    def play_sound(self, beam: Beam) -> None:
        """Play what comes from a track on the loudspeaker, and move the playhead along."""
        check_audible(self.info)
        self.set_speed(1.0)
        self.seek(beam.start_s)
        self.play()
        silence = self._silence = threading.Event()

        def sound() -> None:
            try:
                with self._steered(beam) as pieces:
                    play(pieces, self.info.sample_rate, silence)
            finally:
                silence.set()

        self.in_background(sound, "No sound")

    def save_sound(self, beam: Beam, path: Path) -> None:
        def write(progress: Progress) -> str:
            def watched(pieces: Iterator[Array]) -> Iterator[Array]:
                count = 0
                for piece in pieces:
                    count += len(piece)
                    progress(count / self.info.sample_rate / (beam.end_s - beam.start_s))
                    yield piece

            with self._steered(beam) as pieces, atomic_output(path, force=True) as draft:
                return f"{clock_text(write_sound(draft, watched(pieces), self.info), 1)} of sound"

        self._export(path, write)

    def close(self) -> None:
        self._silence.set()
        super().close()
        if not self._threads:  # else the reading thread closes it, and never in the middle of a read
            self.source.close()

    @contextlib.contextmanager
    def _steered(self, beam: Beam) -> Iterator[Iterator[Array]]:
        analyser = self.analyser
        span_s = {"start_s": max(beam.start_s, self.start_s), "end_s": min(beam.end_s, self.end_s)}
        with self._open_source() as source:
            source.profile = analyser.profile
            yield steered_samples(source, beam.aim, beam.beamformer, range_m=analyser.plan.range_m, **span_s)

    def _newest(self) -> tuple[View | None, View | None]:
        with self._changed:
            now_s, window_s = self.now_s(), self.analyser.plan.window_s
            sample = round(now_s * self.info.sample_rate) - 1
            # In a gap the window before it stands; in time that is not yet analysed, none does.
            is_covered = self.review.covered.reach(sample) > sample
            return self.review.kept.at(now_s, math.inf if is_covered else window_s + self._slack_s)

    def _move(self, time_s: float) -> None:
        """Put the playhead where the user wants it, which ends any sound."""
        self._silence.set()
        self._anchor_s, self._anchored_s = time_s, time.monotonic()
        self._changed.notify_all()

    def _ready(self) -> int:
        """Return the sample up to which the playhead may run."""
        return self.review.covered.reach(self._need_from(self._anchor_s))

    def _need_from(self, now_s: float) -> int:
        start_s = now_s - self._history_s
        if self._playing:
            start_s = max(start_s, min(self._filled_from_s, now_s - self.analyser.plan.window_s))
        return max(round(start_s * self.info.sample_rate), self._start)

    def _need(self) -> Need:
        with self._changed:
            now_s, rate = self.now_s(), self.info.sample_rate
            end = round((now_s + self._playing * _LEAD_S * self.speed) * rate)
            return Need(self._need_from(now_s), round(now_s * rate) - 1, min(end, self._end))

    def _new_review(self) -> Review:
        return Review(self.analyser, self._source_for, self._start, self._end, self._gaps)

    def _source_for(self, stage: Stage) -> Source:
        """Each kind of pass has the file open for itself, since they take turns."""
        if stage not in self._sources:
            self._sources[stage] = self._open_source()
        return self._sources[stage]

    def _run(self) -> None:
        rehearsed = None
        try:
            while (turn := self._next_turn()) is not None:
                review, reading = turn
                if review is not rehearsed:
                    self._rehearse(review.analyser)
                    rehearsed, self.load = review, 0.0
                try:
                    self._step(review, reading)
                except Exception as error:
                    self._fail(review, reading, error)
        finally:
            for source in self._sources.values():
                source.close()

    def _next_turn(self) -> tuple[Review, Pass] | None:
        with self._changed:
            while not self._closed:
                if reading := self.review.next_pass(self._need() if self.error is None else None):
                    return self.review, reading
                self._changed.wait(_LEAD_S / 3 if self.playing else None)
        return None

    def _step(self, review: Review, reading: Pass) -> None:
        """Analyse a pass's next window, and hand it on unless the choices have changed meanwhile."""
        start, result = reading.reached, None
        if step := reading.next():
            analyser, window = step
            result = self._analyse(analyser, window, reading.stage)
            if isinstance(result, View) and not result.frame.is_event:
                result = replace(result, health=self._health(analyser.profile, window.samples))
        with self._changed:
            if review is not self.review:
                return
            for gap in step[1].gaps if step else ():
                self._post_gap(gap)
            if result is not None and (not isinstance(result, View) or review.kept.add(result)):
                self.post(result)
            # A playhead that was held back goes on from where it stood.
            self._anchor_s, self._anchored_s = self.now_s(), time.monotonic()
            if reading.stage > Stage.SAMPLED:
                review.covered.add(start, reading.reached)
            rate, need = self.info.sample_rate, self._need()
            if left_s := review.kept.make_room(need.start / rate, need.end / rate):
                review.covered.trim(round(left_s[0] * rate), round(left_s[1] * rate))
                self.post(Trim(*left_s))

    def _fail(self, review: Review, reading: Pass, error: Exception) -> None:
        """Report a fault in reading. Only one that is in the playhead's way stops the replay."""
        reading.has_failed = True
        if review is self.review and reading.stage > Stage.SAMPLED:
            where = clock_text(reading.reached / self.info.sample_rate, 1)
            self.post(Notice(f"The recording cannot be read after {where}: {explain(error)}", "error"))
            if reading.stage == Stage.OUT_OF_TURN:
                self.error = error

    def _write_table(self, path: Path, progress: Progress) -> int:
        def watched(frames: Iterator[Frame]) -> Iterator[Frame]:
            for frame in frames:
                progress((frame.time_s - self.start_s) / (self.end_s - self.start_s))
                yield frame

        analyser = self.analyser
        with self._open_source() as source:
            source.profile = analyser.profile
            run = process_source(source, analyser.choices.settings, start_s=self.start_s, end_s=self.end_s)
            return write_results(watched(iter(run)), path, force=True)

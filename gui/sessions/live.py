"""A device as it streams. Capture and recording, cutting into windows, and analysis each have a thread."""

import contextlib
import gc
import io
import queue
import shutil
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...acquire import Capture, Radio, RecordingStatus
from ...acquire.recording.capture import SKIPPED
from ...core import Block, InputError, Profile, Source
from ...core.output import atomic_output
from ...core.spare_core import using_spare_core
from ...process import Frame
from ...process.output.tables import frame_text, header
from ...process.signals.windowing import Window
from ..formatting import clock_text, frequency_text
from .analysis import Analyser, Choices, is_event, without_defaults
from .base import Progress, Session, explain
from .carry_over import carried_over
from .events import Notice, Stretch, View
from .profile_fit import check_fit

_STALE_S = 0.5  # long enough for a device that delivers several windows at a time
_LATE_S = 0.025
_METER_S, _METER_SAMPLES = 0.08, 64
_CLOCK_BLOCKS = 256
_MOST_EVENTS_WAITING = 256
_COASTING_S = 1.0
_SKIP_NOTICE_S, _SILENT_S = 3.0, 2.0


class _Waiting(NamedTuple):
    analyser: Analyser
    window: Window
    since_s: float


class LiveSession(Session):
    """Shows `device`, which it closes. When analysis falls behind, it skips to the newest window.

    Attributes
    ----------
    recording_error : what ended the last recording early, if anything did
    radio : the device, if it can be tuned
    on_frame : called on the analysis thread with each frame
    on_result : called on the analysis thread as soon as a window's result has been posted
    instruction : what a check or a walk that is running asks of the user
    """

    def __init__(
        self,
        device: Source,
        choices: Choices,
        duration_s: float | None = None,
        on_frame: Callable[[Frame], object] | None = None,
    ) -> None:
        try:
            start_utc = given if isinstance(given := choices.settings.start_utc, datetime) else None
            self._capture = Capture(device, duration_s=duration_s, start_utc=start_utc)
            # Until the first block dates the stream, a guess lets a table of UTC headings be checked.
            info = replace(device.info, start_utc=self._capture.info.start_utc or datetime.now(UTC))
            super().__init__(self._capture, info, choices)
        except BaseException:
            device.close()
            raise
        self.radio = device if isinstance(device, Radio) else None
        self._waiting: deque[_Waiting] = deque()
        self._fed = self._analysed = False
        self._origins_s: deque[float] = deque(maxlen=_CLOCK_BLOCKS)
        self._origin_s = self._newest_s = 0.0
        self._views: tuple[View | None, View | None] = None, None
        self._heard_at_s = self._idle_at_s = np.inf  # on the wall clock, as are the next two
        self._working: tuple[Analyser | None, float] = None, np.inf  # the analyser at work, and since when
        self._behind: tuple[Analyser | None, float] = None, -np.inf  # the last that fell behind, and when
        self._table = tempfile.TemporaryFile()  # noqa: SIM115 - closed with the session
        self._table_lock, self._rows = threading.Lock(), 0
        self._recording_lock = threading.Lock()
        self.recording_error: Exception | None = None
        self.on_frame = on_frame
        self.on_result: Callable[[], object] = lambda: None
        self.instruction: str | None = None
        self._listeners: tuple[queue.SimpleQueue[Block], ...] = ()

    def listen(self) -> Iterator[Block]:
        """Yield the blocks from now on, until the stream ends. It is for another thread."""
        blocks: queue.SimpleQueue[Block] = queue.SimpleQueue()
        self._listeners += (blocks,)
        try:
            while not (self._closed or (self._fed and blocks.empty())):
                with contextlib.suppress(queue.Empty):
                    yield blocks.get(timeout=0.1)
        finally:
            self._listeners = tuple(other for other in self._listeners if other is not blocks)

    @contextlib.contextmanager
    def instructing(self, instruction: str) -> Iterator[None]:
        self.instruction = instruction
        try:
            yield
        finally:
            self.instruction = None

    @property
    def is_closed(self) -> bool:
        return self._closed

    def start(self) -> None:
        self.in_background(self._feed, "The stream stopped")
        self.in_background(self._work, "The analysis stopped")

    def choose(self, choices: Choices, profile: Profile | None = None) -> None:
        if profile is not None:
            check_fit(profile.for_stream(self.info.channels), self.profile)
        super().choose(choices, profile and replace(profile, device=self.profile.device))
        self._capture.profile = self.profile  # which the next recording will hold

    def set_gain(self, gain_db: float) -> None:
        radio = self._running_radio()
        radio.set_gain(gain_db)
        self.profile = self._capture.profile = replace(self.profile, device=radio.profile.device)

    def check_tuning(self, centre_frequency_hz: float) -> None:
        low_hz, high_hz = self._running_radio().TUNING_RANGE_HZ
        if not low_hz <= centre_frequency_hz <= high_hz:
            raise InputError(
                f"the radio cannot be tuned to {frequency_text(centre_frequency_hz)}: "
                f"choose from {frequency_text(low_hz)} to {frequency_text(high_hz)}"
            )

    def retuned(self, centre_frequency_hz: float) -> "LiveSession":
        """End this stream, and return one at another frequency. It can take seconds."""
        radio, choices = self._running_radio(), self.analyser.choices
        self.post(Notice(f"Tuning to {frequency_text(centre_frequency_hz)}…"))
        self._capture.release()
        try:
            radio.retune(centre_frequency_hz)
        except BaseException:
            radio.close()
            raise
        # A band and a tone are absolute, so they do not come along.
        radio.profile = replace(
            without_defaults(self.profile, "band", "frequency"), device=radio.profile.device
        )
        settings = replace(choices.settings, band_hz=None, frequency_hz=None)
        return next_session(radio, replace(choices, settings=settings), self.on_frame)

    def _running_radio(self) -> Radio:
        if self.radio is None or self._fed:
            raise InputError("no radio is streaming: press F5 to connect again")
        return self.radio

    def now_s(self) -> float:
        if self._fed or not self._origins_s:
            return self._newest_s
        return min(time.monotonic() - self._origin_s, self._newest_s + _COASTING_S)

    def age_s(self, time_s: float) -> float:
        """Return how long ago the sample at `time_s` was taken, not counting the device's own delay."""
        return time.monotonic() - self._origin_s - time_s

    @property
    def finished(self) -> bool:
        return self._analysed

    @property
    def recording(self) -> RecordingStatus | None:
        return self._capture.recording

    def start_recording(self, path: Path, force: bool = False, split_s: float | None = None) -> None:
        self._capture.start_recording(path, force=force, split_s=split_s)
        self.recording_error = None

    def stop_recording(self) -> None:
        """Finish the file, and say how that went."""
        with self._recording_lock:
            try:
                status = self._capture.stop_recording()
            except Exception as error:
                self.recording_error = error
                self.post(Notice(f"The recording stopped: {explain(error)}", "error"))
                return
        if status is not None and status.paths:
            self.post(Notice(f"Recorded {clock_text(status.duration_s, 1)} to {status.paths[0]}"))

    def activity(self) -> str | None:
        if waiting_for := self.instruction or super().activity():
            return waiting_for
        slow, skipped_at_s = self._behind
        if slow is self.analyser and time.monotonic() - skipped_at_s < _SKIP_NOTICE_S:
            kept = "" if self.recording is None else " The recording loses nothing."
            return f"{self.analyser.methods} cannot keep up, so the display skips windows.{kept}"
        if not self._fed and time.monotonic() - self._heard_at_s > _SILENT_S:
            return f"Waiting for samples from {self.source.name}…"
        return None

    def disconnect(self) -> None:
        """Release the device. What it gave can still be looked at and exported."""
        self.stop_recording()
        self._capture.close()

    def close(self) -> None:
        self.on_result = lambda: None
        try:
            self.disconnect()
        finally:
            super().close()
            gc.unfreeze()
            with self._table_lock:
                self._table.close()

    def _newest(self) -> tuple[View | None, View | None]:
        return self._views

    def _feed(self) -> None:
        try:
            import scipy.optimize  # noqa: F401 - the tracker would load it, for 0.2 s, when many tracks meet

            self._rehearse(self.analyser)
            gc.freeze()  # else a full collection stops all threads, to walk every library's objects
            self._heard_at_s = time.monotonic()
            self._cut_windows()
        except Exception as error:
            self.error = error
            self.post(Notice(f"{explain(error)}. Press F5 to connect again.", "error"))
        finally:
            self.stop_recording()
            with self._changed:
                self._fed = True
                self._changed.notify_all()

    @using_spare_core()
    def _cut_windows(self) -> None:
        analyser, metered_s, warnings = self.analyser, 0.0, set(self._capture.warnings)
        recent: list[Block] = []  # from the last window on, so that new settings leave no hole
        unmetered: list[Block] = []
        events_end = windows_end = 0
        for block in iter(self._capture.read, None):
            if self.info.start_utc != self._capture.info.start_utc:  # at first, and when the clock is set
                with self._changed:
                    self.info = self._capture.info
                    self.analyser = Analyser(self.info, self.profile, self.analyser.choices, self.analyser)
            self._keep_time(block)
            for listener in self._listeners:
                listener.put(block)
            if self.analyser is not analyser:
                analyser = self.analyser
                first = windows_end + analyser.plan.hop_samples - analyser.plan.window_samples
                again = [w for earlier in _from(first, recent) for w in analyser.pipeline.windows(earlier)]
                self._offer(analyser, [w for w in again if not is_event(w) or w.start >= events_end])
            recent = [block] if block.gap else [*recent, block]
            self._offer(analyser, windows := analyser.pipeline.windows(block))
            for window in windows:
                end = window.start + len(window.samples)
                if is_event(window):
                    events_end = end
                else:
                    recent, windows_end = _from(window.start, recent), end
            unmetered.append(block)
            if self._newest_s - metered_s >= max(_METER_S, _METER_SAMPLES / self.info.sample_rate):
                if health := self._health(self.profile, np.concatenate([part.samples for part in unmetered])):
                    self.post(health)
                metered_s, unmetered = self._newest_s, []
                self._pass_on_news(warnings)
        self._offer(analyser, analyser.pipeline.windows(None))

    def _keep_time(self, block: Block) -> None:
        rate, self._heard_at_s = self.info.sample_rate, time.monotonic()
        # The block that was delayed least tells when sample 0 was taken.
        self._origins_s.append(self._heard_at_s - block.end / rate)
        self._origin_s, self._newest_s = min(self._origins_s), block.end / rate
        self.gaps, self.lost_s = self._capture.gaps, self._capture.lost_s
        if block.gap is not None and block.gap.reason == SKIPPED:
            self._skip(block.gap.start / rate, block.start / rate, self._heard_at_s)
        elif block.gap is not None:
            self._post_gap(block.gap)

    def _pass_on_news(self, said: set[str]) -> None:
        for warning in set(self._capture.warnings) - said:
            said.add(warning)
            self.post(Notice(warning, "warning"))
        if (status := self.recording) is not None and status.error is not None:
            self.stop_recording()

    def _offer(self, analyser: Analyser, windows: list[Window]) -> None:
        if not windows:
            return
        with self._changed:
            self._shed()
            self._waiting += (_Waiting(analyser, window, time.monotonic()) for window in windows)
            self._changed.notify_all()

    def _shed(self) -> None:
        """Skip to the newest window if the oldest is stale, which it soon is once we are never idle."""
        now_s = time.monotonic()
        if not self._waiting:
            return
        if now_s - self._waiting[0].since_s > (_STALE_S if now_s - self._idle_at_s < _STALE_S else _LATE_S):
            # Events are quick and each is news, so they are given up only under a flood.
            events = [each for each in self._waiting if is_event(each.window)]
            windows = [each for each in self._waiting if not is_event(each.window)]
            for each in (*windows[:-1], *events[:-_MOST_EVENTS_WAITING]):
                self._skip(*self._span_s(each.window), each.since_s)
            self._waiting = deque((*events[-_MOST_EVENTS_WAITING:], *windows[-1:]))

    def _skip(self, start_s: float, end_s: float, since_s: float) -> None:
        """Give up a time that has waited `since_s`. Its analyser is slow only if it was at work by then."""
        self.skipped += max(round((end_s - start_s) / self.analyser.plan.step_s), 1)
        analyser, began_s = self._working
        if since_s >= began_s:
            self._behind = analyser, time.monotonic()
        self.post(Stretch(start_s, end_s, "skipped", "skipped"))

    def _next(self) -> _Waiting | None:
        with self._changed:
            is_idle = not self._waiting
            self._changed.wait_for(lambda: self._waiting or self._fed or self._closed)
            self._idle_at_s = time.monotonic() if is_idle else self._idle_at_s
            self._shed()
            return self._waiting.popleft() if self._waiting and not self._closed else None

    @using_spare_core()
    def _work(self) -> None:
        before = None
        try:
            for analyser, window, _ in iter(self._next, None):
                if analyser is not before:
                    if before is not None:
                        start_s = self._span_s(window)[0]
                        self.post(Stretch(start_s, start_s, "change", analyser.difference(before)))
                    before, self.load, self._working = analyser, 0.0, (None, np.inf)
                    self._rehearse(analyser)
                    self._working, self._views = (analyser, time.monotonic()), (self._views[0], None)
                self._hand_on(self._analyse(analyser, window))
        finally:
            self._analysed = True

    def _hand_on(self, result: View | Stretch) -> None:
        if isinstance(result, Stretch):
            self.post(result)
            return
        if self.on_frame is not None:
            self.on_frame(result.frame)
        self._keep(result.frame)
        self.post(result)
        if not result.frame.is_event:
            self._views = result, self._views[1]
        elif result.frame.tracks:
            self._views = self._views[0], result
        self.on_result()

    def _keep(self, frame: Frame) -> None:
        """Spool the frame's rows to disk, so that days of them can be exported from flat memory."""
        text = frame_text(frame, "csv")
        with self._table_lock:
            try:
                self._table.write(text.encode())
                self._rows += len(frame.tracks)
            except (OSError, ValueError) as error:
                self.post(Notice(f"An export will lack these bearings: {explain(error)}", "warning"))

    def _write_table(self, path: Path, progress: Progress) -> int:
        with self._table_lock, atomic_output(path, force=True) as draft, open(draft, "wb") as table:
            table.write(header("csv").encode())
            self._table.seek(0)
            try:
                shutil.copyfileobj(self._table, table)
            finally:
                self._table.seek(0, io.SEEK_END)
            return self._rows


def _from(first: int, blocks: list[Block]) -> list[Block]:
    """Return the blocks' samples from the `first` on."""
    cuts = ((block, max(first - block.start, 0)) for block in blocks if block.end > first)
    return [Block(block.samples[cut:], block.start + cut) for block, cut in cuts]


def next_session(device: Source, choices: Choices, on_frame: Callable[[Frame], object] | None) -> LiveSession:
    """Return a session with the `choices` of an earlier stream, less those that rest on that one's clock."""
    settings, warnings = carried_over(choices.settings, device.profile)
    session = LiveSession(device, replace(choices, settings=settings), on_frame=on_frame)
    for warning in warnings:
        session.post(Notice(warning, "warning"))
    return session

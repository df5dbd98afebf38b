"""A device as it streams. Capture and recording, cutting into windows, and analysis each have a thread."""

import io
import shutil
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...acquire import Capture, RecordingStatus
from ...acquire.recording.capture import SKIPPED
from ...core import Block, Profile, Source
from ...core.output import atomic_output
from ...process import Frame
from ...process.output.tables import COLUMNS, write_text
from ...process.snapshots.windowing import Window
from ..formatting import clock_text
from .analysis import Analyser, Choices
from .base import Session, explain
from .events import Notice, Stretch, View

_STALE_S = 0.5  # long enough for a device that delivers several windows at a time
_LATE_S = 0.025
_METER_S, _METER_SAMPLES = 0.08, 64
_CLOCK_BLOCKS = 256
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
    on_result : called on the analysis thread as soon as a window's result has been posted
    """

    def __init__(
        self,
        device: Source,
        choices: Choices,
        duration_s: float | None = None,
        on_frame: Callable[[Frame], object] | None = None,
    ) -> None:
        try:
            self._capture = Capture(device, duration_s=duration_s)
            super().__init__(self._capture, device.info, choices)
        except BaseException:
            device.close()
            raise
        self._waiting: deque[_Waiting] = deque()
        self._fed = self._analysed = False
        self._origins_s: deque[float] = deque(maxlen=_CLOCK_BLOCKS)
        self._origin_s = self._newest_s = 0.0
        self._skipped_at_s, self._heard_at_s = -np.inf, np.inf  # on the wall clock
        self._idle_at_s = np.inf
        self._table = tempfile.TemporaryFile()  # noqa: SIM115 - closed with the session
        self._table_lock, self._rows = threading.Lock(), 0
        self._recording_lock = threading.Lock()
        self.recording_error: Exception | None = None
        self.on_frame = on_frame
        self.on_result: Callable[[], object] = lambda: None

    def start(self) -> None:
        self.in_background(self._feed, "The stream stopped")
        self.in_background(self._work, "The analysis stopped")

    def choose(self, choices: Choices, profile: Profile | None = None) -> None:
        super().choose(choices, profile and replace(profile, device=self.profile.device))
        self._capture.profile = self.profile  # which the next recording will hold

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
        if waiting_for := super().activity():
            return waiting_for
        if time.monotonic() - self._skipped_at_s < _SKIP_NOTICE_S:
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
            with self._table_lock:
                self._table.close()

    def _feed(self) -> None:
        try:
            self._rehearse(self.analyser)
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

    def _cut_windows(self) -> None:
        analyser, metered_s, warnings = self.analyser, 0.0, set(self._capture.warnings)
        unused: list[Block] = []  # since the last window: new settings start from there, and leave no hole
        unmetered: list[Block] = []
        for block in iter(self._capture.read, None):
            self._keep_time(block)
            if self.analyser is not analyser:
                analyser = self.analyser
                for earlier in unused:
                    self._offer(analyser, analyser.pipeline.windows(earlier))
            unused = [block] if block.gap else [*unused, block]
            if windows := analyser.pipeline.windows(block):
                self._offer(analyser, windows)
                used = max(windows[-1].start + len(windows[-1].samples), block.start)
                unused = [Block(block.samples[used - block.start :], used)]
            unmetered.append(block)
            if self._newest_s - metered_s >= max(_METER_S, _METER_SAMPLES / self.info.sample_rate):
                self._post_levels(np.concatenate([part.samples for part in unmetered]))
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
            self._skip(block.gap.start / rate, block.start / rate)
        elif block.gap is not None:
            self._post_gap(block.gap)

    def _pass_on_news(self, said: set[str]) -> None:
        for warning in set(self._capture.warnings) - said:
            said.add(warning)
            self.post(Notice(warning, "warning"))
        if (status := self.recording) is not None and status.error is not None:
            self.stop_recording()

    def _offer(self, analyser: Analyser, windows: list[Window]) -> None:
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
            while len(self._waiting) > 1:
                self._skip(*self._span_s(self._waiting.popleft().window))

    def _skip(self, start_s: float, end_s: float) -> None:
        self.skipped += max(round((end_s - start_s) / self.analyser.plan.window_s), 1)
        task = self._task
        if task is None or not task.is_rehearsal:
            self._skipped_at_s = time.monotonic()
        self.post(Stretch(start_s, end_s, "skipped", "skipped"))

    def _next(self) -> _Waiting | None:
        with self._changed:
            is_idle = not self._waiting
            self._changed.wait_for(lambda: self._waiting or self._fed or self._closed)
            self._idle_at_s = time.monotonic() if is_idle else self._idle_at_s
            self._shed()
            return self._waiting.popleft() if self._waiting and not self._closed else None

    def _work(self) -> None:
        before, first_track, tracks = None, 0, 0
        try:
            for analyser, window, _ in iter(self._next, None):
                if analyser is not before:
                    if before is not None:
                        start_s = self._span_s(window)[0]
                        self.post(Stretch(start_s, start_s, "change", analyser.difference(before)))
                    before, first_track, self.load = analyser, tracks, 0.0
                    self._rehearse(analyser)
                result = self._analyse(analyser, window)
                if isinstance(result, View):
                    # New settings number their tracks from 0 again; the table must not repeat a number.
                    numbers = tuple(first_track + track for track in result.frame.tracks)
                    tracks = max([tracks, *(number + 1 for number in numbers)])
                    result = replace(result, frame=replace(result.frame, tracks=numbers))
                    self._keep(result.frame)
                    if self.on_frame is not None:
                        self.on_frame(result.frame)
                self.post(result)
                self.on_result()
        finally:
            self._analysed = True

    def _keep(self, frame: Frame) -> None:
        """Spool the frame's rows to disk, so that days of them can be exported from flat memory."""
        text = io.StringIO()
        count = write_text([frame], text, "csv")
        with self._table_lock:
            try:
                self._table.write(text.getvalue().partition("\n")[2].encode())
                self._rows += count
            except (OSError, ValueError) as error:
                self.post(Notice(f"An export will lack these bearings: {explain(error)}", "warning"))

    def _write_table(self, path: Path) -> int:
        with self._table_lock, atomic_output(path, force=True) as draft, open(draft, "wb") as table:
            table.write((",".join(COLUMNS) + "\n").encode())
            self._table.seek(0)
            try:
                shutil.copyfileobj(self._table, table)
            finally:
                self._table.seek(0, io.SEEK_END)
            return self._rows

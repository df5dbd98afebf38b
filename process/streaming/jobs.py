"""Analysing one recording on several cores, with the frames that one core would give.

Every process reads the whole recording and checks its wiring, which is cheap and has a long memory. So no
samples pass between them. Each analyses only its own stretches, and before each one the few windows that the
analysis remembers. The first process hands out the stretches, analyses some itself, and tracks.

Stretches shrink towards the end, so that all processes finish together after few of them (guided
self-scheduling).
"""

import logging
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import lru_cache
from multiprocessing.connection import Connection, wait
from typing import Any

from ...core import InputError
from ...core.workers import Worker, can_fork
from ..signals.windowing import Window
from .frame import Frame
from .pipeline import Outline, Pipeline
from .window_analysis import Findings

Reading = Callable[[], AbstractContextManager[tuple[Pipeline, Iterator[Window]]]]
"""Opens the recording anew, and gives a pipeline of its own with its windows. It can be pickled."""
_Key = tuple[int, int, bytes]
_Result = Findings | InputError

_WORTH_FORKING_S, _WORTH_SPAWNING_S = 0.5, 2.5  # of analysis, for each process
_TIMED_WINDOWS = 3  # the first ones also load kernels and build tables
_LONGEST_WINDOWS, _LONGEST_BYTES = 1024, 2**25  # of a stretch, and of its findings
_CAUTION = 1.1  # a stretch is so much shorter than an equal share of what is left
_READY = "ready"


class Jobs:
    """Turns a recording's windows, up to the sample `end`, into frames, in at most `count` processes.

    It begins alone, and starts the others once it sees enough work ahead.
    """

    def __init__(self, pipeline: Pipeline, reading: Reading, end: int, count: int) -> None:
        self._pipeline, self._reading, self._end, self._count = pipeline, reading, end, count
        self._step = pipeline.plan.hop_samples
        self._memory = self._longest = pipeline.memory_samples
        self._busy: dict[Worker, range] = {}  # an empty stretch while it opens the recording
        self._idle: list[Worker] = []
        self._free = 0  # the first sample that is in nobody's stretch
        self._due: deque[tuple[_Key, Outline]] = deque()
        self._results: dict[_Key, _Result] = {}
        self._manifold = lru_cache(maxsize=8)(pipeline.manifold_without)

    @property
    def samples_ahead(self) -> int:
        """How much has been analysed beyond the last frame."""
        return len(self._results) * self._step

    def frames(self, windows: Iterator[Window]) -> Iterator[Frame]:
        try:
            yield from self._alone(windows)
            try:
                yield from self._together(windows)
            except _Unreadable as unreadable:
                yield from self._finished(0)
                raise unreadable.args[0] from None
            yield from self._finished(0)
        finally:
            for worker in (*self._busy, *self._idle):
                worker.stop()

    def _alone(self, windows: Iterator[Window]) -> Iterator[Frame]:
        costs_s: deque[float] = deque(maxlen=_TIMED_WINDOWS)
        for window in windows:
            began_s = time.thread_time()
            findings = self._pipeline.findings(window)
            costs_s.append(time.thread_time() - began_s)
            yield self._pipeline.frame(self._pipeline.outline(window), findings)
            self._free = window.start + 1
            if len(costs_s) == _TIMED_WINDOWS and self._hire(sorted(costs_s)[_TIMED_WINDOWS // 2], findings):
                return

    def _hire(self, window_s: float, findings: Findings) -> bool:
        left = self._end - self._free
        worth_s = _WORTH_FORKING_S if can_fork() else _WORTH_SPAWNING_S
        count = min(self._count, left // (2 * self._memory), int(left / self._step * window_s / worth_s))
        if count < 2:
            return False
        most = _LONGEST_BYTES // len(pickle.dumps(_portable(findings)))
        if most * self._step < self._memory:
            self._count = 1
            return False
        self._count, self._longest = count, max(min(most, _LONGEST_WINDOWS) * self._step, self._memory)
        with suppress(OSError):  # the system may refuse more processes
            for _ in range(count - 1):
                self._busy[Worker(_serve, self._reading)] = range(0)
        return True

    def _together(self, windows: Iterator[Window]) -> Iterator[Frame]:
        own = self._next_stretch()
        for window in _guarded(windows):
            while window.start >= max(own.stop, self._free - self._memory) and self._free < self._end:
                own = self._next_stretch()
            key = _key(window)
            if own.start - self._memory <= window.start < own.stop:
                result = _result(self._pipeline, window)
                if window.start in own:
                    self._results[key] = result
            self._due.append((key, self._pipeline.outline(window)))
            self._listen(0)
            yield from self._finished(self._count * self._longest // self._step)

    def _next_stretch(self) -> range:
        """None is shorter than the memory, so nobody has already passed the windows before its next one."""
        share = int((self._end - self._free) / (_CAUTION * self._count))
        stretch = range(self._free, self._free + min(max(share, self._memory), self._longest))
        self._free = stretch.stop
        return stretch

    def _finished(self, most_due: int) -> Iterator[Frame]:
        """Yield the frames whose turn has come, and wait while more than `most_due` are left."""
        while self._due:
            key, outline = self._due[0]
            if key in self._results:
                self._due.popleft()
                yield self._frame(outline, self._results.pop(key))
            elif not any(outline.start in stretch for stretch in self._busy.values()):
                raise InputError("the recording changed while it was read: try again once it is complete")
            elif len(self._due) > most_due:
                self._listen(None)
            else:
                return

    def _frame(self, outline: Outline, result: _Result) -> Frame:
        if isinstance(result, InputError):
            raise result
        if result.panorama and result.panorama.field:
            result = _on_manifold(result, self._manifold(outline.condition.left_out))
        return self._pipeline.frame(outline, result)

    def _listen(self, timeout_s: float | None) -> None:
        """Take in what the workers have found, and give the idle ones work, though not too far ahead."""
        while self._busy and (ready := wait([worker.pipe for worker in self._busy], timeout_s)):
            timeout_s = 0
            for worker in [worker for worker in self._busy if worker.pipe in ready]:
                if (message := worker.receive()) is None:
                    worker.stop()
                    self._redo(self._busy.pop(worker))
                elif message == _READY:
                    del self._busy[worker]
                    self._idle.append(worker)
                else:
                    key, self._results[key] = message
                    self._busy[worker] = range(key[0] + 1, self._busy[worker].stop)
        limit = min(self._due[0][1].start + self._count * self._longest, self._end)
        while self._idle and self._free < limit:
            worker = self._idle.pop()
            self._busy[worker] = self._next_stretch()
            worker.send(self._busy[worker])

    def _redo(self, stretch: range) -> None:
        """A fault in the file has no need to be raised here: this process comes to it in its turn."""
        if stretch:
            with suppress(InputError, OSError), self._reading() as (pipeline, windows):
                self._results.update(_Share(pipeline, windows).results(stretch))
                logging.getLogger("gridless").info("A process died, so another did its share of the work.")


class _Unreadable(Exception):
    """Holds a fault of the recording, until the frames before it have gone out."""


def _guarded(windows: Iterator[Window]) -> Iterator[Window]:
    try:
        yield from windows
    except (InputError, OSError) as error:
        raise _Unreadable(error) from None


class _Share:
    """Goes through a recording once, and analyses the stretches that it is given, in rising order."""

    def __init__(self, pipeline: Pipeline, windows: Iterator[Window]) -> None:
        self._pipeline, self._windows, self._next = pipeline, windows, next(windows, None)

    def results(self, stretch: range) -> Iterator[tuple[_Key, _Result]]:
        while (window := self._next) is not None and window.start < stretch.stop:
            if window.start >= stretch.start - self._pipeline.memory_samples:
                result = _result(self._pipeline, window)
                if window.start in stretch:
                    yield _key(window), result
            self._next = next(self._windows, None)


def _serve(pipe: Connection, reading: Reading) -> None:
    """Whatever ends this process will also meet the one that takes over, which reports it."""
    logging.disable()
    with suppress(Exception), reading() as (pipeline, windows):
        share = _Share(pipeline, windows)
        while True:
            pipe.send(_READY)
            for message in share.results(pipe.recv()):
                pipe.send(message)


def _key(window: Window) -> _Key:
    """The last samples show whether two processes have read the same."""
    return window.start, len(window.samples), window.samples[-1].tobytes()


def _result(pipeline: Pipeline, window: Window) -> _Result:
    try:
        return _portable(pipeline.findings(window))
    except InputError as error:
        return error


def _portable(findings: Findings) -> Findings:
    """Leave out the method's evidence and the manifold, which are large."""
    findings = findings._replace(estimate=replace(findings.estimate, evidence={}))
    return _on_manifold(findings, None) if findings.panorama and findings.panorama.field else findings


def _on_manifold(findings: Findings, manifold: Any) -> Findings:
    assert findings.panorama and findings.panorama.field
    field = replace(findings.panorama.field, manifold=manifold)
    return findings._replace(panorama=replace(findings.panorama, field=field))

"""Running jobs on this computer.

The standard library's pools are not used: when one of their processes dies, as when the system runs
out of memory, they lose every job or wait for ever, and cannot say which recording it was.
"""

import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import Any

from .job import Job, Product, failure, limit_threads, run_job

Progress = Callable[[int, float], None]
"""Called with a job's index and the share of it that is done."""
Products = Generator[tuple[int, Product], None, None]

_ATTEMPTS = 2
_PROGRESS_EVERY_S = 0.25


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_here(jobs: Sequence[Job], progress: Progress) -> Products:
    with limit_threads():
        for index, job in enumerate(jobs):
            yield index, run_job(job, partial(progress, index))


def run_in_processes(jobs: Sequence[Job], count: int, progress: Progress) -> Products:
    """Yield each job's index and product as it finishes. A job whose process dies is tried once more."""
    waiting, attempts, notices = deque(range(len(jobs))), Counter[int](), set()
    busy: dict[Connection, tuple[_Worker, int]] = {}
    idle: list[_Worker] = []
    with limit_threads():
        try:
            while waiting or busy:
                while waiting and len(busy) < count:
                    worker, index = idle.pop() if idle else _Worker(), waiting.popleft()
                    busy[worker.pipe] = worker, index
                    attempts[index] += 1
                    with suppress(OSError):  # a dead worker shows below
                        worker.pipe.send(jobs[index])
                for pipe in wait(list(busy)):
                    worker, index = busy[pipe]  # type: ignore[index]
                    message = worker.receive()
                    if isinstance(message, float):
                        progress(index, message)
                    elif isinstance(message, tuple):
                        if message not in notices:
                            notices.add(message)
                            logging.getLogger("gridless").log(*message)
                    elif isinstance(message, Product):
                        idle.append(busy.pop(worker.pipe)[0])
                        yield index, message
                    else:
                        busy.pop(worker.pipe)[0].stop()
                        if attempts[index] < _ATTEMPTS:
                            waiting.append(index)
                        else:
                            died = "its process died twice, perhaps for lack of memory: try fewer --jobs"
                            yield index, failure(jobs[index].name, died)
        finally:
            for worker in (*idle, *(worker for worker, _ in busy.values())):
                worker.stop()


class _Worker:
    def __init__(self) -> None:
        # Forking saves each process a second of imports, but is only safe without other threads.
        can_fork = sys.platform == "linux" and threading.active_count() == 1
        context: Any = multiprocessing.get_context("fork" if can_fork else "spawn")
        self.pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs,), daemon=True)
        self._process.start()
        theirs.close()

    def receive(self) -> float | tuple[int, str] | Product | None:
        """Return the share done, a log message or a product; None if the process has died."""
        try:
            return self.pipe.recv()
        except (EOFError, OSError):
            return None

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self.pipe.close()


class _Forwarder(logging.Handler):
    def __init__(self, pipe: Connection) -> None:
        super().__init__()
        self._pipe = pipe

    def emit(self, record: logging.LogRecord) -> None:
        self._pipe.send((record.levelno, record.getMessage()))


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    logger = logging.getLogger("gridless")
    logger.handlers, logger.propagate = [_Forwarder(pipe)], False
    logger.setLevel(logging.INFO)
    os.environ.update(dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
    limit_threads()
    reported_s = time.monotonic()

    def progress(share: float) -> None:
        nonlocal reported_s
        if time.monotonic() - reported_s > _PROGRESS_EVERY_S:
            reported_s = time.monotonic()
            pipe.send(float(share))

    with suppress(EOFError, OSError):
        while True:
            pipe.send(run_job(pipe.recv(), progress))


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)

"""Processes that work for this one, and never outlive it.

The standard library's pools are not used: when one of their processes dies, as when the system runs
out of memory, they lose every job or wait for ever, and cannot say which job it was.
"""

import gc
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any

STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def can_fork() -> bool:
    """Forking saves each process a second of imports, but is only safe without other threads."""
    return sys.platform == "linux" and threading.active_count() == 1


def limit_threads() -> Any:
    """Give BLAS one thread, until the result's `restore_original_limits` is called.

    More would fight the other jobs, and would make the rounding depend on the machine.
    """
    import scipy.linalg  # noqa: F401 - it brings a second BLAS, which can only be limited once it is loaded
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


class Worker:
    """A process that runs `serve(pipe, *arguments)`. The other end of that is this one's `pipe`."""

    def __init__(self, serve: Callable[..., None], *arguments: Any) -> None:
        context: Any = multiprocessing.get_context("fork" if can_fork() else "spawn")
        self.pipe, theirs = context.Pipe()
        self._process = context.Process(target=_work, args=(serve, theirs, *arguments), daemon=True)
        with theirs, _signals_held():
            self._process.start()

    def send(self, message: object) -> None:
        with suppress(OSError):  # a dead process shows in `receive`
            self.pipe.send(message)

    def receive(self) -> Any:
        """Return the next message, or None if the process has died."""
        try:
            return self.pipe.recv()
        except (EOFError, OSError):
            return None

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self.pipe.close()


@contextmanager
def _signals_held() -> Iterator[None]:
    """A new process inherits the hold, so Ctrl-C cannot strike it while it starts."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    if not can_fork():
        from multiprocessing import resource_tracker

        resource_tracker.ensure_running()  # which would lift the hold
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _work(serve: Callable[..., None], pipe: Connection, *arguments: Any) -> None:
    for number in STOP_SIGNALS:  # they are for the parent to handle
        signal.signal(number, signal.SIG_IGN if number != signal.SIGTERM else signal.SIG_DFL)
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    gc.freeze()  # or the collector would copy every page that is shared with the parent
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    os.environ.update(dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
    limit_threads()
    with suppress(EOFError, OSError):
        serve(pipe, *arguments)


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)

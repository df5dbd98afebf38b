"""Doing parts of one job side by side, where someone waits for it and a second core is idle.

Elsewhere a part is simply done when its result is asked for. Either way the result is the same.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

from .workers import available_cores

Result = TypeVar("Result")
_helper: ContextVar[ThreadPoolExecutor | None] = ContextVar("helper", default=None)


@contextmanager
def using_spare_core() -> Iterator[None]:
    """Give this thread's calls of `alongside` a second thread, if there is a core for it."""
    with ThreadPoolExecutor(1, "gridless spare core") as helper:
        before = _helper.set(helper if available_cores() > 1 else None)
        try:
            yield
        finally:
            _helper.reset(before)


def alongside(function: Callable[..., Result], *arguments: Any) -> Callable[[], Result]:
    """Perhaps begin a call now, and return what gives its result. Ask for that at most once."""
    call, helper = partial(function, *arguments), _helper.get()
    if helper is None:
        return call
    future = helper.submit(call)
    return lambda: call() if future.cancel() else future.result()


def in_halves(work: Callable[[range], None], pieces: range) -> None:
    """Do the `work` on all the pieces, and perhaps on both halves of them at once."""
    if _helper.get() is None or len(pieces) < 2:
        return work(pieces)
    finish = alongside(work, pieces[len(pieces) // 2 :])
    work(pieces[: len(pieces) // 2])
    return finish()

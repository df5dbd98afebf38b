"""The progress bar of long commands."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_QUIET_S = 1.0


@contextmanager
def progress_bar(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Yield a function to call with the amount done so far.

    The bar goes to stderr, and only appears once the work has lasted a second.
    """
    began_s = time.monotonic()
    bar: Any = None

    def update(done: float) -> None:
        nonlocal bar
        if bar is None:
            if time.monotonic() - began_s < _QUIET_S:
                return
            from rich.console import Console
            from rich.markup import escape
            from rich.progress import Progress

            console = Console(stderr=True)
            bar = Progress(
                console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal
            )
            bar.add_task(escape(label), total=total)
            bar.start()
        bar.update(bar.task_ids[0], completed=done)

    try:
        yield update
    finally:
        if bar is not None and not bar.disable:
            bar.stop()

"""Compiling the usual kernels on the other cores, when a run finds that they are not in the cache.

`usual.json` lists them with the tasks that need them and their arguments' types. The run compiles each as it
needs it, while helper processes go down the list. Those that most code waits for come first, so that nobody
waits long at the end. The list only saves time: what is not on it is compiled on demand.
``python -m training.usual_kernels`` writes it.
"""

import atexit
import importlib
import json
import os
import subprocess
import sys
from collections.abc import Iterator, Set
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba

from ...core.locking import lock_exclusively
from ...core.workers import available_cores

LIST = Path(__file__).with_name("usual.json")
_MOST_HELPERS = 3  # each takes as much memory as the run
_PATIENCE_S = 120.0  # for a kernel that another process is compiling


def entry(named: Any, types: Any) -> list[Any]:
    """Return the module and the name of a function or a named tuple, and then its parts' numba types."""
    return [named.__module__, named.__name__] + [
        entry(part.instance_class, part)
        if isinstance(part, numba.types.BaseNamedTuple)
        else repr(part).replace(", False, aligned=True", "")
        for part in types
    ]


def _read(module: str, name: str, *parts: Any) -> tuple[Any, tuple[Any, ...]]:
    """Undo `entry`."""
    names = vars(numba.types) | {"bool": numba.types.boolean}
    return getattr(importlib.import_module(module), name), tuple(
        eval(part, names) if isinstance(part, str) else numba.types.BaseTuple.from_types(*_read(*part)[::-1])
        for part in parts
    )


def usual(tasks: Set[str]) -> list[list[Any]]:
    """Return the entries that any of these tasks needs."""
    return [kernel for needing, *kernel in json.loads(LIST.read_text("utf-8")) if tasks & set(needing)]


@contextmanager
def turn(lock: str, patience_s: float = _PATIENCE_S) -> Iterator[bool]:
    """Hold the lock file of a kernel, so that only one process compiles it. Yield whether that succeeded."""
    with ExitStack() as stack:
        try:
            is_own = lock_exclusively(stack.enter_context(open(lock, "a")), patience_s)
        except OSError:
            is_own = False
        yield is_own


class Helpers:
    """They are started at most once, and only if a kernel that one of the `tasks` needs is missing."""

    def __init__(self) -> None:
        self.tasks: frozenset[str] = frozenset()
        self._have_started = False

    def note_miss(self, kernel: Any, signature: Any) -> None:
        is_python = Path(sys.executable or "").name.lower().startswith("python")  # and no host application
        if self._have_started or not self.tasks or not is_python:
            return
        if entry(kernel.py_func, signature) in usual(self.tasks):
            self._have_started = True
            with suppress(OSError):
                self._start(os.path.join(os.path.dirname(kernel.lock_path), "helpers.lock"))

    def _start(self, lock: str) -> None:
        stack = ExitStack()
        atexit.register(stack.close)
        if not stack.enter_context(turn(lock, 0.0)):  # as in a batch, where another process has some
            return
        code = f"import sys, {__name__} as ahead; ahead.compile_usual(set(sys.argv[1:]))"
        command = [sys.executable, "-P", "-c", code, *self.tasks]
        settings = {"PYTHONPATH": os.pathsep.join(sys.path), "NUMBA_CACHE_DIR": numba.config.CACHE_DIR}
        nothing: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        for _ in range(min(available_cores() - 1, _MOST_HELPERS)):
            helper = subprocess.Popen(command, env=os.environ | settings, **nothing)
            stack.callback(helper.wait)
            stack.callback(helper.kill)


HELPERS = Helpers()


def compile_usual(tasks: Set[str]) -> None:
    for listed in usual(tasks):
        with suppress(Exception):  # an entry that is out of date
            kernel, signature = _read(*listed)
            with turn(kernel.lock_path, 0.0) as is_free:
                pass
            if is_free:
                kernel.compile(signature)

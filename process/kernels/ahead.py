"""Compiling the usual kernels on the other cores, when a run finds that they are not in the cache.

`usual.json` lists them with their arguments' types, the largest first. The run compiles each as it needs it,
while helper processes go down the list, so that nobody waits for a large one at the end. The list only saves
time: what is not on it is compiled on demand. ``python -m training.usual_kernels`` writes it.
"""

import atexit
import importlib
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba

from ...core.locking import lock_exclusively
from ...core.workers import available_cores

LIST = Path(__file__).with_name("usual.json")
_MOST_HELPERS = 3  # each takes as much memory as the run
_PATIENCE_S = 120.0  # for a kernel that another process is compiling


def entry(kernel: Any, signature: Any) -> list[str]:
    return [kernel.py_func.__module__, kernel.py_func.__name__, *map(repr, signature)]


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
    """They are started at most once, and only if `are_wanted`."""

    def __init__(self) -> None:
        self.are_wanted, self._have_started = False, False

    def note_miss(self, kernel: Any, signature: Any) -> None:
        is_python = Path(sys.executable or "").name.lower().startswith("python")  # and no host application
        if self._have_started or not self.are_wanted or not is_python:
            return
        if entry(kernel, signature) in json.loads(LIST.read_text("utf-8")):
            self._have_started = True
            with suppress(OSError):
                self._start(os.path.join(os.path.dirname(kernel.lock_path), "helpers.lock"))

    def _start(self, lock: str) -> None:
        stack = ExitStack()
        atexit.register(stack.close)
        if not stack.enter_context(turn(lock, 0.0)):  # as in a batch, where another process has some
            return
        command = [sys.executable, "-P", "-c", f"import {__name__} as ahead; ahead.compile_usual()"]
        settings = {"PYTHONPATH": os.pathsep.join(sys.path), "NUMBA_CACHE_DIR": numba.config.CACHE_DIR}
        nothing: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        for _ in range(min(available_cores() - 1, _MOST_HELPERS)):
            helper = subprocess.Popen(command, env=os.environ | settings, **nothing)
            stack.callback(helper.wait)
            stack.callback(helper.kill)


HELPERS = Helpers()


def compile_usual() -> None:
    for module, name, *arguments in json.loads(LIST.read_text("utf-8")):
        with suppress(Exception):  # an entry that is out of date
            kernel = getattr(importlib.import_module(module), name)
            with turn(kernel.lock_path, 0.0) as is_free:
                pass
            if is_free:
                names = vars(numba.types) | {"bool": numba.types.boolean}
                kernel.compile(tuple(eval(argument, names) for argument in arguments))

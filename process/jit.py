"""Compiling the sequential inner loops with numba, cached on disk."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets them vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: Function) -> Function:
    """Compile `function` on its first call. It releases the interpreter lock, so recording goes on."""
    options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable folder for the cache
        return numba.njit(**options)(function)


class _Announcer(event.Listener):
    announced = False

    def on_start(self, compilation: Any) -> None:
        module = getattr(compilation.data["dispatcher"].py_func, "__module__", None) or ""
        if not self.announced and module.startswith("gridless."):
            self.announced = True
            logging.getLogger("gridless").info("Compiling this method for your processor (first use only)...")

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Announcer())

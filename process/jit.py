"""Compiling the sequential inner loops with numba, cached on disk."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    # Reordering sums lets them vectorise. NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile `function` on its first call. It releases the interpreter lock, so recording goes on."""
    try:
        compiled: Any = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no writable folder for the cache
        return numba.njit(**_OPTIONS)(function)
    _load_quickly(compiled)
    return compiled


def helper(function: Function) -> Function:
    """Like `kernel`, for a function that only kernels call and that makes no array. It is inlined there."""
    return numba.njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)(function)


def keep_small(builder: Any) -> None:
    """Stop LLVM from unrolling and vectorising the loops of the function that is being built."""
    builder.function.attributes.add("optsize")


def _short_loops(typing: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        keep_small(builder)
        return context.get_dummy_value()

    return numba.none(), lower


short_loops: Any = intrinsic(_short_loops)
"""A kernel that calls this compiles in half the time, and runs loops of a few rounds no slower."""


def _load_quickly(compiled: Any) -> None:
    """Load cached code without first setting up the whole compiler, which takes half a second.

    Such code only needs numba's allocator. If numba's internals differ, it is loaded the usual way.
    """
    cache = getattr(compiled, "_cache", None)
    if cache is None or not hasattr(cache, "_load_overload"):
        return
    usual = cache.load_overload

    def load(signature: Any, context: Any) -> Any:
        try:
            from numba.core.runtime import rtsys

            rtsys.initialize(context)
            return cache._load_overload(signature, context)
        except Exception:
            return usual(signature, context)

    cache.load_overload = load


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

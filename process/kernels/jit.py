"""Compiling the sequential inner loops with numba, cached on disk.

With ``NUMBA_DISABLE_JIT=1`` they are plain Python, which a debugger can step through.
"""

import gc
import hashlib
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.extending import intrinsic, register_jitable

from .ahead import HELPERS, turn

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    # Reordering sums lets them vectorise. NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
}


def _internals() -> Any:
    if numba.config.DISABLE_JIT:
        return None
    try:
        from . import numba_internals
    except (ImportError, AttributeError, TypeError):
        return None
    return numba_internals


INTERNALS = _internals()
"""The module `numba_internals`, or None if this numba lacks what that needs, or compiling is off."""


def kernel(function: Function, allocates: bool = True) -> Function:
    """Compile `function` on its first call. It releases the interpreter lock, so recording goes on.

    numba's own cache misses an edit to a function in another file, so ours has a key of its own if it can.
    """
    options = (INTERNALS.CALLED if allocates else INTERNALS.UNCOUNTED) if INTERNALS else {}
    try:
        compiled: Any = numba.njit(cache=True, **options, **_OPTIONS)(function)
        if INTERNALS:
            INTERNALS.cache_by_content(compiled, partial(_fingerprint, function), partial(_on_miss, compiled))
        return compiled
    except (RuntimeError, AttributeError):  # no writable folder, or a cache that is built otherwise
        return numba.njit(**_OPTIONS)(function)


def _on_miss(compiled: Any, signature: Any) -> AbstractContextManager[bool]:
    HELPERS.note_miss(compiled, signature)
    return turn(compiled.lock_path)


def filler(function: Function) -> Function:
    """Like `kernel`, for a function that makes no array. Without reference counts it compiles much sooner."""
    return kernel(function, allocates=False)


def helper(function: Function) -> Function:
    """Like `kernel`, for a function that only kernels call and that makes no array. It is inlined there."""
    compiled: Any = numba.njit(forceinline=True, **(INTERNALS.INLINED if INTERNALS else {}), **_OPTIONS)(
        function
    )
    if INTERNALS:
        INTERNALS.ignore_constants(compiled)
    return compiled


def shared(function: Function) -> Function:
    """Let kernels call a function that stays plain Python for everyone else."""
    return register_jitable(function)


@intrinsic
def _keep_small(typing: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return numba.none(), lower


short_loops: Any = (lambda: None) if numba.config.DISABLE_JIT else _keep_small
"""A kernel that calls this is not unrolled or vectorised. It compiles in half the time."""


@intrinsic
def _mark_unaliased(typing: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        for argument in builder.function.args:
            if str(argument.type).endswith(("*", "ptr")):
                argument.add_attribute("noalias")
        return context.get_dummy_value()

    return numba.none(), lower


unaliased: Any = (lambda: None) if numba.config.DISABLE_JIT else _mark_unaliased
"""A kernel that calls this writes to no array that overlaps another argument, so its loops need not check."""


class _Compilations(event.Listener):
    """Announces the first one, and pauses the garbage collector, which would take an eighth of the time."""

    announced, depth, was_collecting = False, 0, False
    began_s = spent_s = 0.0

    def on_start(self, compilation: Any) -> None:
        if not self.depth:
            self.was_collecting, self.began_s = gc.isenabled(), time.monotonic()
        self.depth += 1
        if (getattr(compilation.data["dispatcher"].py_func, "__module__", "") or "").startswith("gridless."):
            gc.disable()
            if not self.announced:
                logging.getLogger("gridless").info(
                    "Compiling this method for your processor (first use only)..."
                )
            self.announced = True

    def on_end(self, compilation: Any) -> None:
        self.depth -= 1
        if not self.depth:
            self.spent_s += time.monotonic() - self.began_s
            if self.was_collecting:
                gc.enable()


_COMPILATIONS = _Compilations()
event.register("numba:compile", _COMPILATIONS)


def compiling_s() -> float:
    """Return how long this process has spent on compiling."""
    return _COMPILATIONS.spent_s


def _fingerprint(function: Any) -> str:
    """Hash all that is compiled into a kernel: its code, and the functions and constants that it reaches."""
    digest = hashlib.sha256(_compiler_source())
    for part in _reached(function, set()):
        digest.update(part)
    return digest.hexdigest()


def compiled_into(kernel: Any) -> tuple[set[Any], int]:
    """Return the functions in a kernel, itself too, and their bytes, which its time to compile follows."""
    functions: set[Any] = set()
    return functions, sum(map(len, _reached(kernel, functions)))


@cache
def _compiler_source() -> bytes:
    return b"".join(
        path.read_bytes() for path in (Path(__file__), *sorted(Path(__file__).parent.glob("numba_*.py")))
    )


def _reached(value: Any, seen: set[Any]) -> Iterator[bytes]:
    value = getattr(value, "py_func", value)
    if isinstance(value, np.ndarray):
        yield repr((value.shape, value.dtype)).encode() + value.tobytes()
    elif isinstance(value, tuple):
        for item in value:
            yield from _reached(item, seen)
    elif isinstance(value, CodeType):
        yield value.co_code + repr(value.co_names).encode()
        yield from _reached(value.co_consts, seen)
    elif isinstance(value, FunctionType) and value not in seen:
        seen.add(value)
        names = _names(value.__code__)
        used = [value.__globals__[name] for name in names if name in value.__globals__]
        modules = [m for m in used if isinstance(m, ModuleType) and m.__name__.startswith("gridless.")]
        used += [getattr(module, name, None) for module in modules for name in names]
        yield from _reached((value.__code__, value.__defaults__, *used), seen)
    elif isinstance(value, int | float | complex | str | np.number):
        yield repr(value).encode()


def _names(code: CodeType) -> list[str]:
    inner = (name for part in code.co_consts if isinstance(part, CodeType) for name in _names(part))
    return [*code.co_names, *inner]

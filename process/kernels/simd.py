"""SIMD values: several frequencies at a time, for kernels that fill the processor's vector registers.

The matrices at one frequency are too small to vectorise, but all frequencies do the same arithmetic.
A SIMD value holds a real or complex double for each of `LANES` frequencies, and has + - * /, `.real`
and `.imag`. A kernel is written as for one frequency, inside ``for f in range(0, bins, LANES)``.
Everything here can only be called from a kernel.

The definitions below are for one lane. They serve when compiling is off or `numba_internals` is unusable.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .jit import INTERNALS, shared

LANES: int = INTERNALS.LANES if INTERNALS else 1


def _vectorised(function: Callable[..., Any]) -> Any:
    return getattr(INTERNALS, function.__name__) if INTERNALS else shared(function)


@_vectorised
def spread(a: Any) -> Any:
    """Return a number in every lane."""
    return a * np.float64(1)


@_vectorised
def conj(a: Any) -> Any:
    return np.conj(a)


@_vectorised
def power(a: Any) -> Any:
    """Return |a|²."""
    return a.real * a.real + a.imag * a.imag


@_vectorised
def pair(real: Any, imag: Any) -> Any:
    return np.complex128(complex(real, imag))


@_vectorised
def larger(a: Any, b: Any) -> Any:
    return np.float64(b if b > a else a)


@_vectorised
def above(a: Any, b: Any) -> Any:
    """Return 1 where a > b, and else 0."""
    return np.float64(1.0 if a > b else 0.0)


@_vectorised
def sqrt(a: Any) -> Any:
    return np.sqrt(a)


@_vectorised
def log(a: Any) -> Any:
    return np.log(a)


@_vectorised
def rint(a: Any) -> Any:
    return np.rint(a)


@_vectorised
def size_of(a: Any) -> Any:
    return np.abs(a)


@_vectorised
def lane(values: Any, index: int) -> Any:
    """Return one lane of real `values`."""
    return values


@_vectorised
def table(rows: int, columns: int, like: Any) -> Any:
    """Return a matrix of SIMD values, not yet set: real if `like` is 0.0, and complex if it is 0j."""
    return np.full((rows, columns), like)


@_vectorised
def gather(array: Any, index: Any) -> Any:
    """Return array[f : f + LANES, ...], of doubles, for the index (f, ...)."""
    return array[index]


@_vectorised
def scatter(array: Any, index: Any, values: Any) -> Any:
    """Write array[f : f + LANES, ...], of doubles, for the index (f, ...)."""
    array[index] = values

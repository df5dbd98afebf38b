"""Functions of SIMD values that several kernels share."""

from typing import Any

import numpy as np

from ...core.aliases import Array
from .jit import helper
from .simd import conj, pair, rint, spread

# For n = 20, 18 ... 2, each term of the sine's and the cosine's series over the one before.
_TERMS = 1 / np.array([[n * (n + 1), n * (n - 1)] for n in range(20, 0, -2)])


@helper
def phasor(turns: Any) -> Any:
    """Return exp(2jπ·turns) for lanes, to rounding error: Taylor series of the half angle, doubled."""
    half = np.pi * (turns - rint(turns))
    square, sine, cosine = half * half, spread(1.0), spread(1.0)
    for n in range(len(_TERMS)):
        sine = 1.0 - square * _TERMS[n, 0] * sine
        cosine = 1.0 - square * _TERMS[n, 1] * cosine
    root = pair(cosine, half * sine)
    return root * root


@helper
def inner(left: Array, i: int, right: Array, j: int) -> Any:
    """Return left[i]ᴴ·right[j], for tables of lanes."""
    total = spread(0j)
    for m in range(left.shape[1]):
        total += conj(left[i, m]) * right[j, m]
    return total

"""SIMD for kernels: one number that holds several values, one in each lane of a vector register.

A small matrix has loops too short for the compiler to vectorise. With a different matrix in each lane, the
same scalar code solves `DOUBLES` problems at once in double precision, or `SINGLES` in single. Lanes add,
subtract and multiply, with each other and with plain numbers. Real ones also have `/`, `max` and `np.sqrt`.

`as_lanes(memory)` is an array of lanes in the memory of one whose last axis is their number.
`gather(array, index)` reads lanes from a plain array, and `scatter(array, index, lanes)` writes them. One
place of the index is a pair (first, last): the lanes count up from the first, and stop at the last.

There is one lane, which is a plain number, if compiling is off or this numba lacks what `numba_lanes` needs.
"""

from contextlib import suppress
from typing import Any

import numba
from numba.extending import overload, register_jitable

from ...core.aliases import Array


def _of_one_lane(index: tuple[Any, ...]) -> tuple[int, ...]:
    return tuple(min(place) if isinstance(place, tuple) else place for place in index)


@overload(_of_one_lane, strict=False)
def _compiled(index: Any) -> Any:
    if isinstance(index[0], numba.types.BaseTuple):
        return lambda index: (min(index[0]),) + index[1:]
    return lambda index: index[:1] + _of_one_lane(index[1:])


def _scatter(array: Array, index: Any, value: Any) -> None:
    array[_of_one_lane(index)] = value


DOUBLES = SINGLES = 1
as_lanes: Any = register_jitable(lambda memory: memory[..., 0])
gather: Any = register_jitable(lambda array, index: array[_of_one_lane(index)])
scatter: Any = register_jitable(_scatter)
if not numba.config.DISABLE_JIT:
    with suppress(ImportError, AttributeError, TypeError):
        from . import numba_lanes as simd

        DOUBLES, SINGLES = simd.DOUBLES, simd.SINGLES
        as_lanes, gather, scatter = simd.as_lanes, simd.gather, simd.scatter

"""Many independent problems at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import InputError, SensorArray
from .estimation import estimate
from .request import Request
from .result import Estimate


def estimate_many(
    stack: ArrayLike,
    array: SensorArray,
    frequency: ArrayLike,
    method: str = "auto",
    sources: int | None = None,
    *,
    range_m: float | None = None,
    **options: Any,
) -> Sequence[Estimate]:
    """Return what `estimate` gives for each of B sets of snapshots, (B, M, L) or (B, F, M, L)."""
    Request.checked(array, method, sources, range_m, options)
    data = np.asarray(stack)
    if data.ndim != 3 + np.ndim(frequency):
        raise InputError(
            f"the stack has shape {data.shape}: give (B, M, L), or (B, F, M, L) for F frequencies"
        )
    return [estimate(item, array, frequency, method, sources, range_m=range_m, **options) for item in data]

"""How far apart directions are, as far as an array can tell."""

import numpy as np

from ...core import SensorArray
from ...core.aliases import Array


def visible(array: SensorArray, directions: Array) -> Array:
    """Return the components of directions (K, 3) that the array can measure."""
    return directions if array.shape == "volume" else directions @ array.axes[: 2 - array.is_line].T


def apart(array: SensorArray, first: Array, second: Array) -> Array:
    """Return the distances (K, n) between two sets of directions, in their `visible` components."""
    steps = visible(array, first)[:, None] - visible(array, second)
    return np.sqrt(np.vecdot(steps, steps))


def apart_in_bearing(array: SensorArray, first: Array, second: Array) -> Array:
    """Like `apart`, but heedless of elevation, which floors, ceilings and flat arrays make unsure."""
    if array.is_line:
        return apart(array, first, second)
    return np.abs(np.angle((first[:, 0] + 1j * first[:, 1])[:, None] * (second[:, 0] - 1j * second[:, 1])))

"""An array whose sources' elevation is known, so that only the bearing is searched."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ...core import SensorArray
from ...core.aliases import Array


class ArrayAtElevation(SensorArray):
    """The same sensors. To `direction_grid`, its directions are the circle at `elevation_deg`.

    A flat array that stands upright cannot tell front from back, so it has the half circle that it faces.

    Attributes
    ----------
    circle : (3, 3). Two level unit vectors, to the right and ahead, then (cos e, sin e, 1 if only half).
    """

    def __init__(self, array: SensorArray, elevation_deg: float) -> None:
        vars(self).update(vars(array))
        self.elevation_deg = elevation_deg
        x, y = array.axes[2, :2] / np.hypot(*array.axes[2, :2]) if is_upright(array) else (0.0, 1.0)
        elevation_rad = math.radians(elevation_deg)
        self.circle = np.array(
            [[y, -x, 0.0], [x, y, 0.0], [math.cos(elevation_rad), math.sin(elevation_rad), is_upright(array)]]
        )
        self.circle.flags.writeable = False

    def subset(self, sensors: ArrayLike) -> SensorArray:
        return at_elevation(super().subset(sensors), self.elevation_deg)

    def around(self, turns_rad: Array) -> Array:
        """Return the directions (G, 3) that lie `turns_rad` clockwise from ahead."""
        right, ahead, (radius, height, _) = self.circle
        level = np.outer(np.sin(turns_rad), right) + np.outer(np.cos(turns_rad), ahead)
        return radius * level + [0.0, 0.0, height]


def is_upright(array: SensorArray) -> bool:
    """Whether a flat array looks more sideways than up."""
    return array.shape == "planar" and bool(abs(array.axes[2, 2]) < math.sqrt(0.5))


@lru_cache(maxsize=32)
def at_elevation(array: SensorArray, elevation_deg: float) -> SensorArray:
    """Return a shared `ArrayAtElevation`, so that grids are built once. A line has one angle already."""
    is_done = isinstance(array, ArrayAtElevation) and array.elevation_deg == elevation_deg
    return array if array.is_line or is_done else ArrayAtElevation(array, elevation_deg)

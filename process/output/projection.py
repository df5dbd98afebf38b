"""Directions as places in a picture, seen from the array."""

import math
from functools import cached_property

import numpy as np

from ...core import InputError, SensorArray, unit_vectors
from ...core.aliases import Array
from ...core.values import is_number
from ..manifold.space import Grid

MAP_COLOURS = ("#0b0f15", "#132a52", "#164f80", "#1b7ba2", "#3fb0c2", "#d8f6f2")
_RANGE_DB = 12.0


class Projection:
    """x runs from -1 to 1, to the right, and y from -`aspect` to `aspect`, upwards.

    A flat array looks along its normal, and a solid one along +y. Up is +z, or +y for an array that lies
    level. With `field_of_view_deg`, from left to right, it is a pinhole camera's picture. Without, a flat
    array's half-space is a disc whose radius grows with the angle from the normal, and a solid array's
    sphere has bearing across and elevation up.
    """

    def __init__(
        self,
        array: SensorArray,
        field_of_view_deg: float | None = None,
        aspect: float = 0.75,
        width: int = 64,
    ) -> None:
        if field_of_view_deg is not None and not (
            is_number(field_of_view_deg) and 1 <= field_of_view_deg <= 170
        ):
            raise InputError(
                f"the field of view is {field_of_view_deg!r}: give 1 to 170°, from left to right"
            )
        is_flat = array.shape == "planar"
        ahead = np.array(array.axes[2] if is_flat else [0.0, 1.0, 0.0])
        self._is_level = abs(ahead[2]) > math.sqrt(0.5)
        right = np.cross(ahead, np.eye(3)[1 if self._is_level else 2])
        right /= np.linalg.norm(right)
        self._axes = np.array([right, np.cross(right, ahead), ahead])
        self._reach = field_of_view_deg and math.tan(math.radians(field_of_view_deg) / 2)
        self.is_disc = is_flat and not self._reach
        self.aspect = aspect if self._reach else 1.0 if is_flat else 0.5
        columns = round(width / math.sqrt(self.aspect))
        self.shape = max(round(columns * self.aspect), 1), columns

    def places(self, directions: Array) -> Array:
        """Return (x, y) for unit vectors (K, 3), as (K, 2); NaN for those that are out of the picture."""
        right, up, ahead = self._axes @ directions.T
        if self._reach:
            places = np.array([right, up]) / (self._reach * np.maximum(ahead, 1e-9))
        elif self.is_disc:
            radii = np.where(ahead > -1e-6, np.arccos(np.clip(ahead, 0, 1)) / (np.pi / 2), np.nan)
            places = np.array([right, up]) * radii / np.maximum(np.hypot(right, up), 1e-12)
        else:
            places = np.array([np.arctan2(right, ahead), np.arcsin(np.clip(up, -1, 1))]) / np.pi
        is_inside = (np.abs(places.T) <= np.array([1, self.aspect]) + 1e-9).all(axis=1)
        return np.where(is_inside[:, None], places.T, np.nan)

    def directions(self, x: Array, y: Array) -> Array:
        """Undo `places`. Beyond the disc's rim, it stays on the rim."""
        if self._reach:
            seen = np.array([x * self._reach, y * self._reach, np.ones_like(x)])
        elif self.is_disc:
            off, turn = np.minimum(np.hypot(x, y), 1) * np.pi / 2, np.arctan2(y, x)
            seen = np.array([np.sin(off) * np.cos(turn), np.sin(off) * np.sin(turn), np.cos(off)])
        else:
            level = np.cos(np.pi * y)
            seen = np.array([level * np.sin(np.pi * x), np.sin(np.pi * y), level * np.cos(np.pi * x)])
        return (seen / np.linalg.norm(seen, axis=0)).T @ self._axes

    @cached_property
    def grid(self) -> Grid:
        """The directions of the middles of the pixels of `shape`, row by row from the top."""
        down, across = ((2 * np.arange(count) + 1) / count - 1 for count in self.shape)
        x, y = np.meshgrid(across, -self.aspect * down)
        return Grid(self.directions(x.ravel(), y.ravel()), np.zeros(0), 0.0)

    @cached_property
    def graticule(self) -> list[tuple[Array, str, Array]]:
        """Lines of one bearing or one elevation: the places (n, 2), the label, and the label's place."""
        step_deg = 30 if not self._reach else 10 if self._reach < 1 else 20
        turn_deg = 45 if self._is_level or not (self._reach or self.is_disc) else step_deg
        lines = [
            (unit_vectors(np.full(181, bearing_deg), np.arange(-90.0, 91)), f"{bearing_deg}°", True)
            for bearing_deg in range(0, 360, turn_deg)
        ] + [
            (unit_vectors(np.linspace(-179.9, 179.9, 361), np.full(361, rise_deg)), f"el. {rise_deg}°", False)
            for rise_deg in range(-(89 // step_deg) * step_deg, 90, step_deg)
        ]
        drawn = []
        for directions, label, is_bearing in lines:
            places = self.places(directions)
            shown = np.isfinite(places[:, 0])
            if shown.sum() < 3 or (self._is_level and self.is_disc and label == "el. 0°"):
                continue
            seen, (x, y) = places[shown], places[shown].T
            if self._is_level:  # bearings at the edge, and elevations between two of their spokes
                at = np.argmax(np.hypot(x, y)) if is_bearing else np.argmin(np.abs(np.arctan2(y, x) - 1.2))
            else:
                at = np.argmin(np.abs(y + 0.06 * self.aspect) if is_bearing else np.abs(x - 0.14))
            if not self._is_level and is_bearing and abs(x[at]) > 0.99:
                label = ""
            limits = np.array([0.93, self.aspect - 0.04])
            spot = np.clip(seen[at] * (0.92 if self._is_level and is_bearing else 1), -limits, limits)
            drawn.append((places, "" if label == "el. 0°" else label.replace("-", "−"), spot))
        return drawn


def map_range_db(image_db: Array) -> tuple[float, float]:
    """Return the range of the colours: down from the peak, but not far into the side lobes."""
    top_db = float(image_db.max())
    return top_db - float(np.clip(top_db - image_db.min(), 1.0, _RANGE_DB)), top_db

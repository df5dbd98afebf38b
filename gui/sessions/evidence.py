"""A method's evidence as one curve over bearing."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ...core import SensorArray, unit_vectors
from ...core.aliases import Array

_KINDS = ("dual_polynomial", "null_spectrum", "spectrum")
_MOST_POINTS = 1024
_FLOOR = 1e-12


@dataclass(frozen=True, eq=False)
class Curve:
    """`values` over rising `bearings_deg`: in dB below their peak, but a dual polynomial as it is."""

    kind: str
    bearings_deg: Array
    values: Array
    frequency_hz: float | None = None

    @property
    def is_decibels(self) -> bool:
        return self.kind != "dual_polynomial"


def evidence_curve(
    evidence: Mapping[str, Any], array: SensorArray, elevations_deg: Array | None = None
) -> Curve | None:
    """Return what to draw: the peak, or the null, over the sources' `elevations_deg` or else over all."""
    kind = next((kind for kind in _KINDS if kind in evidence), None)
    if kind is None or "grid_deg" not in evidence:
        return None
    values = np.nan_to_num(np.abs(evidence[kind]).astype(float))
    bearings_deg = np.asarray(evidence["grid_deg"], float)
    if values.shape != bearings_deg.shape or not values.any():
        return None
    if kind != "dual_polynomial":
        values = 10 * np.log10(np.maximum(values / values.max(), _FLOOR))
    telling = np.minimum if kind == "null_spectrum" else np.maximum
    if array.is_line:
        order = np.argsort(bearings_deg)
        starts = np.arange(0, len(order), -(-len(order) // _MOST_POINTS))
        bearings_deg = np.add.reduceat(bearings_deg[order], starts) / np.diff(starts, append=len(order))
        values = telling.reduceat(values[order], starts)
    else:
        grid = unit_vectors(bearings_deg, evidence["grid_elevation_deg"])
        rings_deg, neighbours, weights = _mesh(grid.tobytes())
        if elevations_deg is not None and len(elevations_deg):
            rings = np.abs(rings_deg - elevations_deg[:, None]).argmin(axis=1)
            neighbours, weights = neighbours[rings], weights[rings]
        bearings_deg = np.arange(361.0)
        values = telling.reduce(np.sum(values[neighbours] * weights, axis=-1), axis=0)
    return Curve(kind, bearings_deg, values, evidence.get("frequency_hz"))


@lru_cache(maxsize=4)
def _mesh(grid: bytes) -> tuple[Array, Array, Array]:
    """Return elevations (E,), and indices and weights (E, 361, n) that interpolate from the grid."""
    from scipy.spatial import KDTree

    directions = np.frombuffer(grid).reshape(-1, 3)
    # Short of the poles, where every bearing is the same direction.
    lowest, highest = np.clip(np.degrees(np.arcsin(np.sort(directions[:, 2])[[0, -1]])), -70, 70)
    rings_deg = np.arange(lowest, highest + 1, 5.0)
    points = unit_vectors(np.arange(361.0), rings_deg[:, None])
    distances, neighbours = KDTree(directions).query(points, k=min(6, len(directions)))
    # Franke and Little's weights fall to 0 at the farthest neighbour, which keeps the curve continuous.
    weights = (1 / (distances + 1e-9) - 1 / (distances[..., -1:] + 2e-9)) ** 2
    return rings_deg, neighbours, weights / weights.sum(axis=-1, keepdims=True)

"""From draws of a position to what is reported: one place or two, each with its ellipse, or a reason."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..core.aliases import Array
from .distances import distances
from .posterior import Measurements, Posterior

COVERAGE = 0.95
SQUARED_RADIUS = -2 * math.log(1 - COVERAGE)
"""A normal error's ellipse over its covariance."""
UNLIKELY = "no place is likely enough"
NO_RANGE = "the lines towards it are parallel or spread apart, so its distance is unknown"
_CORE, _OUTSKIRTS = 3.5**2, 8.0**2  # squared Mahalanobis distances
_RIVAL_SHARE = 0.15
_NEAR = 0.05  # of the extent: two places so close are given one ellipse
_LONGEST = 0.75  # of the range: a longer half-axis says only in which direction the source lies


@dataclass(frozen=True, eq=False)
class Fix:
    """A place, or the reason for none.

    Attributes
    ----------
    position_m : (3,), NaN where it is unknown
    ellipse_m2 : E (2, 2), so that the 95 % ellipse is dᵀ E⁻¹ d = 1
    confidence : the probability that the source is in or around the ellipse, and not somewhere else
    agreeing : (G, K) which candidates of the measurements are the source's
    error : the likely σ of the measurements
    other_z_m : the mirror image of the height, where that fits too
    """

    position_m: Array = field(default_factory=lambda: np.full(3, np.nan))
    ellipse_m2: Array = field(default_factory=lambda: np.full((2, 2), np.nan))
    std_z_m: float = math.nan
    confidence: float = 0.0
    agreeing: Array = field(default_factory=lambda: np.zeros((0, 0), bool))
    used: int = 0
    error: float = math.nan
    note: str = ""
    other_z_m: float = math.nan

    @property
    def is_placed(self) -> bool:
        return bool(np.isfinite(self.position_m[0]))

    def outline_m(self) -> Array:
        """Return the ellipse as a closed, anticlockwise ring (n, 2)."""
        turns = np.arange(49) % 48 * np.pi / 24
        circle = np.column_stack([np.cos(turns), np.sin(turns)])
        return self.position_m[:2] + circle @ np.linalg.cholesky(self.ellipse_m2).T


class Sound(NamedTuple):
    """One sound, and the places that it may have come from. With no `fixes`, nothing was heard."""

    time_s: float
    frequency_hz: float
    fixes: list[Fix]


def fixes_of(
    measured: Measurements,
    posterior: Posterior,
    centre_m: Array,
    extent_m: float,
    has_height: bool,
    is_overhead: bool = False,
) -> list[Fix]:
    """Return the likeliest place, and its rival if it has one. With `has_height`, θ begins (x, y, z).

    `is_overhead` says that the sensors hang above most sources, over a floor at z = 0.
    """
    plan = posterior.unknowns[:, :2]
    if len(np.unique(plan[:, 0])) < len(plan) / 10:  # the chains are stuck, on the edge of what agrees
        return [Fix(note=UNLIKELY)]
    clusters = [_cluster(plan, np.ones(len(plan), bool))]
    if np.mean(rest := ~clusters[0][2]) > _RIVAL_SHARE:
        rival = _cluster(plan, rest)
        apart = rival[0] - clusters[0][0]
        if rival[2].mean() > _RIVAL_SHARE and apart @ np.linalg.solve(rival[1], apart) > _CORE:
            clusters.append(rival)
            if math.hypot(*apart) < _NEAR:
                members = ~rest | rival[2]
                clusters = [(plan[members].mean(axis=0), np.cov(plan[members].T), members)]
    placed_share = sum(members.mean() for *_, members in clusters)
    fixes = []
    for middle, covariance, members in clusters:
        z_m = std_z_m = other_z_m = math.nan
        if has_height:
            heights_m = centre_m[2] + extent_m * posterior.unknowns[members, 2]
            is_chosen = _side(heights_m, is_overhead)
            z_m = float(np.median(heights_m[is_chosen]))
            std_z_m = math.sqrt(np.mean((heights_m - z_m) ** 2))
            if not is_chosen.all():  # the place is that of the height given, and the ellipse covers both
                other_z_m, middle = (
                    float(np.median(heights_m[~is_chosen])),
                    np.median(plan[members][is_chosen], 0),
                )
                covariance = covariance + np.cov(plan[members].T)
        squares = _squares(plan[members], middle, covariance)
        ellipse = covariance * max(np.quantile(squares, min(COVERAGE / placed_share, 0.99)), 1)
        some = np.flatnonzero(members)[:: max(1, members.sum() // 64)]
        ratios = measured.ratios(measured.predict(posterior.unknowns[some]), posterior.errors[some])
        agreeing = measured.shares(ratios).mean(0) > 0.5
        used = int(agreeing[: measured.counted].sum())
        if math.sqrt(np.linalg.eigvalsh(ellipse)[1]) > _LONGEST * max(math.hypot(*middle), 0.7):
            fixes.append(Fix(agreeing=agreeing, used=used, note=NO_RANGE))
            continue
        fixes.append(
            Fix(
                np.array([*(centre_m[:2] + extent_m * middle), z_m]),
                ellipse * extent_m**2,
                std_z_m,
                posterior.probability * float(members.mean()),
                agreeing,
                used,
                float(posterior.errors[members].mean()),
                "one of two places that fit" if len(clusters) > 1 else "",
                other_z_m,
            )
        )
    return sorted(fixes, key=lambda fix: -fix.confidence)


def trusted(fixes: list[Fix], min_confidence: float) -> list[Fix]:
    """Return the places if together they are likely enough, or else one fix that says why there is none."""
    placed, first = [fix for fix in fixes if fix.is_placed], fixes[0]
    if placed and sum(fix.confidence for fix in placed) >= min_confidence:
        return placed
    note = UNLIKELY if placed else first.note
    return [Fix(confidence=first.confidence, agreeing=first.agreeing, used=first.used, note=note)]


def _squares(points: Array, middle: Array, covariance: Array) -> Array:
    return ((points - middle) @ np.linalg.inv(covariance) * (points - middle)) @ np.ones(2)


def _cluster(points: Array, is_free: Array) -> tuple[Array, Array, Array]:
    """Grow an ellipse from where the free points are densest. Return its middle, covariance and members."""
    free = points[is_free]
    spread = np.mean(np.sum(np.diff(free, axis=0) ** 2, axis=1))
    apart, rank = distances(free[:: max(1, len(free) // 24)], free), max(len(free) // 4, 3) - 1
    densest = apart[np.partition(apart, rank)[:, rank].argmin()]
    core = free[np.argpartition(densest, rank)[: rank + 1]]
    for _ in range(12):
        covariance = np.cov(core.T)
        covariance += np.eye(2) * (1e-9 * (covariance.trace() + spread) + 1e-16)
        before, core = core, free[_squares(free, core.mean(0), covariance) < _CORE]
        if np.array_equal(before, core):
            break
    axes = np.linalg.eigh(covariance)[1]
    middle = axes @ np.median(core @ axes, axis=0)
    return middle, covariance, is_free & (_squares(points, middle, covariance) < _OUTSKIRTS)


def _side(heights_m: Array, is_overhead: bool) -> Array:
    """Level sensors cannot tell above from below. Return the draws of the likelier side then."""
    low_m, high_m = np.quantile(heights_m, [0.05, 0.95])
    offsets_m = heights_m - (low_m + high_m) / 2
    if high_m == low_m or np.mean(np.abs(offsets_m) < (high_m - low_m) / 6) > 0.03:
        return np.ones(len(heights_m), bool)
    is_below = offsets_m <= 0
    if is_overhead and np.median(heights_m[is_below]) > 0:
        return is_below
    return ~is_below if is_below.mean() < 0.75 else is_below

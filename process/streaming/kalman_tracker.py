"""Joining the bearings of successive windows into tracks.

Each track is a Kalman filter on bearing and its rate. Time counts in windows, since the window
is already chosen to suit how fast the scene changes.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...core.aliases import Array
from ..model.estimate import Estimate

_FIRST_RATE_DEG = 4.0  # per window: the spread of a new track's unknown rate
_TURN_DEG = 0.3  # per window²
_JITTER_DEG = 0.5  # movement that the error bar does not know of
_GATE_SIGMAS = 4.0
_GATE_DEG = (5.0, 25.0)
_ELEVATION_DEG = 15.0
_COAST_WINDOWS, _COAST_S = 8, 3.0
_MOST_COST, _UNPAIRED_COST = 40.0, 50.0
_FEW_PAIRINGS = 300


@dataclass
class _Track:
    number: int
    seen_s: float
    bearing_deg: float
    elevation_deg: float
    variance: float
    rate_deg: float = 0.0
    covariance: float = 0.0
    rate_variance: float = _FIRST_RATE_DEG**2
    hits: int = 1

    def ahead(self, steps: float) -> tuple[float, float, float, float]:
        """Return the bearing, and the three variances, `steps` windows after it was last seen."""
        turn = _TURN_DEG**2
        return (
            self.bearing_deg + self.rate_deg * steps,
            self.variance + 2 * steps * self.covariance + steps**2 * self.rate_variance + turn * steps**3 / 3,
            self.covariance + steps * self.rate_variance + turn * steps**2 / 2,
            self.rate_variance + turn * steps,
        )

    def hear(self, time_s: float, steps: float, bearing_deg: float, noise: float) -> None:
        expected_deg, variance, covariance, rate_variance = self.ahead(steps)
        surprise_deg, total = (bearing_deg - expected_deg + 180) % 360 - 180, variance + noise
        self.bearing_deg = expected_deg + variance / total * surprise_deg
        self.rate_deg += covariance / total * surprise_deg
        self.variance, self.covariance = variance * noise / total, covariance * noise / total
        self.rate_variance = rate_variance - covariance**2 / total
        self.seen_s, self.hits = time_s, self.hits + 1


class Tracker:
    """Gives every bearing a track number, from 0. A track dies after 8 windows and 3 s unheard."""

    def __init__(self, window_s: float) -> None:
        self._window_s = window_s
        self._tracks: list[_Track] = []
        self._born = 0

    def update(self, time_s: float, estimate: Estimate) -> tuple[int, ...]:
        patience_s = max((_COAST_WINDOWS + 0.5) * self._window_s, _COAST_S)
        self._tracks = [track for track in self._tracks if 0 < time_s - track.seen_s <= patience_s]
        noises = estimate.std_deg**2 + _JITTER_DEG**2
        owners, shared = self._assign(time_s, estimate, noises)
        numbers = []
        for index, (bearing_deg, elevation_deg, noise) in enumerate(
            zip(estimate.bearings_deg.tolist(), estimate.elevations_deg.tolist(), noises.tolist())
        ):
            track = owners.get(index)
            if track is None:
                track = _Track(self._born, time_s, bearing_deg, elevation_deg, noise)
                self._tracks.append(track)
                self._born += 1
            else:
                # Two crossing sources merge into one bearing between them, which should turn neither.
                steps = (time_s - track.seen_s) / self._window_s
                track.hear(time_s, steps, bearing_deg, noise + (100.0 if index in shared else 0.0))
                track.elevation_deg = elevation_deg
            numbers.append(track.number)
        return tuple(numbers)

    def _assign(self, time_s: float, estimate: Estimate, noises: Array) -> tuple[dict[int, _Track], set[int]]:
        """Return each bearing's track, and the bearings that another, unheard track also expected."""
        costs = {}
        sources = list(zip(estimate.bearings_deg.tolist(), estimate.elevations_deg.tolist(), noises.tolist()))
        for row, track in enumerate(self._tracks):
            expected_deg, own_variance = track.ahead((time_s - track.seen_s) / self._window_s)[:2]
            for column, (bearing_deg, elevation_deg, noise) in enumerate(sources):
                miss_deg, variance = abs((bearing_deg - expected_deg + 180) % 360 - 180), own_variance + noise
                if miss_deg <= min(max(_GATE_SIGMAS * math.sqrt(variance), _GATE_DEG[0]), _GATE_DEG[1]):
                    rise = (elevation_deg - track.elevation_deg) / _ELEVATION_DEG
                    cost = miss_deg**2 / variance + math.log(variance) + (0 if math.isnan(rise) else rise**2)
                    costs[row, column] = min(cost, _MOST_COST) - _UNPAIRED_COST
        pairs = _cheapest_pairs(costs)
        heard = {row for row, _ in pairs}
        waiting = [row for row, track in enumerate(self._tracks) if row not in heard and track.hits >= 4]
        shared = {
            column
            for row, column in pairs
            for other in waiting
            if (other, column) in costs
            and abs(self._tracks[other].rate_deg - self._tracks[row].rate_deg) > 0.3
        }
        return {column: self._tracks[row] for row, column in pairs}, shared


def _cheapest_pairs(costs: dict[tuple[int, int], float]) -> list[tuple[int, int]]:
    """Return the pairs (row, column) with the lowest sum of negative `costs` that use neither twice."""
    rows, columns = {row for row, _ in costs}, {column for _, column in costs}
    if len(rows) == len(columns) == len(costs):
        return list(costs)
    choices = [[[], *([pair] for pair in costs if pair[1] == column)] for column in columns]
    if math.prod(map(len, choices)) <= _FEW_PAIRINGS:  # trying them all is quicker than loading the solver
        pairings = ([pair for part in parts for pair in part] for parts in product(*choices))
        possible = (pairs for pairs in pairings if len({row for row, _ in pairs}) == len(pairs))
        return min(possible, key=lambda pairs: sum(costs[pair] for pair in pairs))
    from scipy.optimize import linear_sum_assignment

    matrix = np.zeros((max(rows) + 1, max(columns) + 1))
    matrix[tuple(zip(*costs))] = list(costs.values())
    return [pair for pair in zip(*(side.tolist() for side in linear_sum_assignment(matrix))) if pair in costs]

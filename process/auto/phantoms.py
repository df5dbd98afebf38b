"""Giving the row of a phantom source to the two loudspeakers that make it. `loudspeakers` fits them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.aliases import Array
from ..decision.classifier import Verdicts, probability
from ..likelihood.dml import LARGE_ARRAY
from ..manifold.space import Space
from ..model.problem import Band, Solution
from .cells import Cells
from .loudspeakers import SAME_RAD, STEP, loudspeaker_pairs

_EVEN_SHARE, _SHARE_SCALE = 0.18, 0.015
_TRUSTED_WINDOWS = 4  # for which a source that is no phantom needs no further test


class Phantoms(NamedTuple):
    """Each candidate's probability (K,) of being one, and the loudspeakers (n, 3) with their confidence."""

    probabilities: Array
    loudspeakers: Array
    confidence: Array

    def joined(self, band: Band, solution: Solution, min_confidence: float, limit: int | None) -> Solution:
        """Return the likeliest of the `solution`'s sources and the loudspeakers that it lacks."""
        space, directions = band.space, solution.directions
        confidence = np.zeros(0) if solution.confidence is None else solution.confidence.copy()
        for index in np.argsort(-self.confidence, kind="stable"):
            is_same = space.apart_in_bearing(self.loudspeakers[index, None], directions)[0] < SAME_RAD
            confidence[is_same] = np.maximum(confidence[is_same], self.confidence[index])
            if not is_same.any():
                directions = np.vstack([directions, self.loudspeakers[index]])
                confidence = np.append(confidence, self.confidence[index])
        covariances = np.tile(STEP**2 * np.eye(space.dims), (len(directions), 1, 1))
        if solution.covariances is not None:
            covariances[: len(solution.directions)] = solution.covariances
        kept = replace(
            solution, directions=directions, covariances=covariances, confidence=confidence
        ).likeliest(0 if band.sources else min_confidence, band.sources or limit)
        others = space.nowhere if solution.interferers is None else solution.interferers
        return replace(
            kept, interferers=others[space.apart(others, kept.directions).min(1, initial=2) > STEP]
        )


class PhantomTest:
    """Judges one stream's windows, in order."""

    def __init__(self) -> None:
        self._cleared, self._cleared_at = Space.nowhere, 0

    def find(self, cells: Cells, directions: Array, verdicts: Verdicts, confidence: Array) -> Phantoms:
        """Judge the likely ones of the candidates (K, 3)."""
        band, frequencies_hz, chances = cells.band, cells.frequencies_hz, np.zeros(len(directions))
        none = Phantoms(chances, Space.nowhere, chances[:0])
        is_broad = frequencies_hz[-1] > 2 * frequencies_hz[0]  # else any two waves would fit
        if not (is_broad and band.manifold.is_free_field and 2 < len(band.array) < LARGE_ARRAY):
            return none
        likely = np.argsort(-confidence)[: max(np.count_nonzero(confidence > 0.5), band.sources or 0)]
        cleared = self._cleared_in(cells, directions[verdicts.alone > 0.5])
        if np.all(band.space.apart_in_bearing(directions[likely], cleared).min(axis=1, initial=np.pi) < STEP):
            return none
        if not (found := list(loudspeaker_pairs(cells, directions[likely]))):
            return none
        pairs, shares = map(np.array, zip(*found))
        chances[likely] = probability((shares.max(axis=0) - _EVEN_SHARE) / _SHARE_SCALE)
        handed = np.max((shares == shares.max(axis=0)) * (chances * confidence)[likely], axis=1)
        return Phantoms(chances, pairs[handed > 0].reshape(-1, 3), handed[handed > 0].repeat(2))

    def _cleared_in(self, cells: Cells, directions: Array) -> Array:
        """Return the directions that were lately shown to be no phantoms. Every few windows, test these."""
        number = cells.band.number
        if not number % _TRUSTED_WINDOWS:
            is_clear = len(directions) and next(loudspeaker_pairs(cells, directions), None) is None
            self._cleared, self._cleared_at = directions if is_clear else Space.nowhere, number
        return self._cleared if number - self._cleared_at < _TRUSTED_WINDOWS else Space.nowhere

"""Giving the row of a phantom source to the two loudspeakers that make it. `loudspeakers` fits them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.aliases import Array
from ..decision.classifier import Verdicts, probability
from ..likelihood.bin_selection import is_searchable
from ..likelihood.dml import LARGE_ARRAY
from ..manifold.space import Space
from ..model.problem import Band, Solution
from .cells import Cells
from .loudspeakers import SAME_RAD, STEP, loudspeaker_pairs
from .stationary import joint_fit

_EVEN_SHARE, _SHARE_SCALE = 0.18, 0.015
_NEGLIGIBLE = 0.01
_TRUSTED_WINDOWS = 4  # for which a source that is no phantom needs no further test


class Loudspeaker(NamedTuple):
    direction: Array
    covariance: Array
    confidence: float


class Phantoms(NamedTuple):
    """Each candidate's probability (K,) of being one, and the loudspeakers with their confidence."""

    probabilities: Array
    loudspeakers: Sequence[Loudspeaker] = ()

    def joined(self, band: Band, solution: Solution, min_confidence: float, limit: int | None) -> Solution:
        """Return the likeliest of the `solution`'s sources and the loudspeakers that it lacks."""
        if not self.loudspeakers:
            return solution
        space, rows = band.space, []
        if solution.confidence is not None and solution.covariances is not None:
            rows = list(map(Loudspeaker, solution.directions, solution.covariances, solution.confidence))
        for new in sorted(self.loudspeakers, key=lambda each: -each.confidence):
            apart = [space.apart_in_bearing(new.direction[None], row.direction[None]).item() for row in rows]
            if min(apart, default=SAME_RAD) >= SAME_RAD:
                rows.append(new)
            elif rows[nearest := int(np.argmin(apart))].confidence < new.confidence:
                rows[nearest] = new
        directions, covariances, confidence = map(np.array, zip(*rows))
        joined = replace(solution, directions=directions, covariances=covariances, confidence=confidence)
        kept = joined.likeliest(0 if band.sources else min_confidence, band.sources or limit)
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
        is_broad = frequencies_hz[-1] > 2 * frequencies_hz[0]  # else any two waves would fit
        if not (is_broad and band.manifold.is_free_field and 2 < len(band.array) < LARGE_ARRAY):
            return Phantoms(chances)
        likely = np.argsort(-confidence)[: max(np.count_nonzero(confidence > 0.5), band.sources or 0)]
        cleared = self._cleared_in(cells, directions[verdicts.alone > 0.5])
        if np.all(band.space.apart_in_bearing(directions[likely], cleared).min(axis=1, initial=np.pi) < STEP):
            return Phantoms(chances)
        if not (found := list(loudspeaker_pairs(cells, directions[likely]))):
            return Phantoms(chances)
        pairs, shares = map(np.array, zip(*found))
        chances[likely] = probability((shares.max(axis=0) - _EVEN_SHARE) / _SHARE_SCALE)
        handed = np.max((shares == shares.max(axis=0)) * (chances * confidence)[likely], axis=1)
        both = (_refitted(band, pair, own) for pair, own in zip(pairs, handed) if own > _NEGLIGIBLE)
        return Phantoms(chances, [one for each in both for one in each])

    def _cleared_in(self, cells: Cells, directions: Array) -> Array:
        """Return the directions that were lately shown to be no phantoms. Every few windows, test these."""
        number = cells.band.number
        if not number % _TRUSTED_WINDOWS:
            is_clear = len(directions) and next(loudspeaker_pairs(cells, directions), None) is None
            self._cleared, self._cleared_at = directions if is_clear else Space.nowhere, number
        return self._cleared if number - self._cleared_at < _TRUSTED_WINDOWS else Space.nowhere


def _refitted(band: Band, pair: Array, confidence: float) -> Iterator[Loudspeaker]:
    """Move each of a `pair` (2, 3) from its grid to the maximum-likelihood fit, if that is near and finer."""
    coarse = STEP**2 * np.eye(band.space.dims)
    if not is_searchable(band):
        yield from (Loudspeaker(on_grid, coarse, confidence) for on_grid in pair)
        return
    arrivals, covariances = joint_fit(band, pair)
    is_near = band.space.apart_in_bearing(pair, arrivals.directions).diagonal() < SAME_RAD
    for on_grid, fitted, covariance, has_stayed in zip(pair, arrivals.directions, covariances, is_near):
        if has_stayed and covariance.trace() < coarse.trace():
            yield Loudspeaker(fitted, covariance + coarse / 16, confidence)  # coherent waves bias each other
        else:
            yield Loudspeaker(on_grid, coarse, confidence)

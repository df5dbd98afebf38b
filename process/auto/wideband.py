"""`auto` on a band: propose generously, describe each candidate, decide in one place, and refine.

1. Three searches propose candidates: a histogram of the directions of onsets, whose direct sound precedes its
   echoes; a joint maximum-likelihood fit of steady waves in fitted noise; and a fit to each spectral line.
   On a wide array a GCC-PHAT search goes from coarse to fine.
2. Each candidate gets scale-free features: the cells that only it explains, its likelihood ratio, how broad
   its support is, and whether its signal is a delayed or distorted copy of a stronger one's.
3. A small network gives the confidence, allowing for the other candidates of this window and the last eight.
   A likely wave that is a late copy of another is an echo: it stays in the fit, but gets no row. One
   that two loudspeakers make between them gives its row to those.
4. The most precise estimate is kept. If a lone source's time differences show that the array is wrong, it
   moves towards their least-squares fit.

With under 6 frames or 8 bins, `narrowband` takes over, whose candidates are fits of one, two or more waves.
"""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.aliases import Array
from ...core.spare_core import alongside
from ..decision.classifier import Verdicts, trained
from ..likelihood.bin_selection import is_searchable
from ..manifold.space import Space
from ..model.problem import NO_SOURCES, Band, Solution
from ..signals.onsets import RunningFloor
from .cells import Cells
from .features import describe
from .late_echoes import LateEchoes
from .loud_tones import with_loud_tones
from .loudspeakers import SAME_RAD
from .mixture import unmixed
from .narrowband import auto_on_few_frames
from .neighbours import REMEMBERED_WINDOWS, adjacency
from .onset_voting import propose_by_vote
from .phantoms import PhantomTest
from .proposals import FIT, Candidates, Proposals
from .refinement import Refit, refine
from .spectral_lines import propose_by_lines
from .stationary import are_all_waves, clean_waves, propose_by_fit
from .support import Support

FEWEST_FRAMES, FEWEST_BINS = 6, 8
_VOTED, _FITTED, _LINES = 5, 12, 16
_DOUBT = 1.35
_MOST_FRAMES = 64  # that stand in for a covariance


class Heard(NamedTuple):
    """An earlier window's candidates (K, 3), and their `Verdicts.messages`."""

    directions: Array
    messages: Array
    number: int = 0


class WidebandAuto:
    """Finds the sources in one stream's windows, in order. It remembers the last few."""

    def __init__(self) -> None:
        self._floor = RunningFloor(REMEMBERED_WINDOWS)
        self._heard: deque[Heard] = deque(maxlen=REMEMBERED_WINDOWS)
        self._echoes, self._phantoms = LateEchoes(), PhantomTest()

    def cells(self, band: Band) -> Cells:
        """Return the next window's cells, weighed against the running noise floor."""
        roots = band.roots
        levels = 2 * (np.log(roots.rms) + np.log(band.unit))
        return Cells.of(
            band, self._floor.follow(band.frequencies_hz, roots.cell_powers.T, levels, band.number)
        )

    def solve(self, band: Band, most: int, min_confidence: float, limit: int | None = None) -> Solution:
        """Return the `band.sources` likeliest sources, or else up to `limit` of those with `min_confidence`.

        `most` is how many waves one fit can hold.
        """
        # Where no grid is affordable, only the cells' GCC search can supply a count that was given.
        needs_gcc = band.sources and not is_searchable(band)
        has_frames = band.snapshot_count >= FEWEST_FRAMES or needs_gcc
        if not has_frames or len(band.frequencies_hz) < FEWEST_BINS or not band.step_hz:
            solution = auto_on_few_frames(band, most)
            return solution if band.sources else solution.likeliest(min_confidence, limit)
        # Memory fades with time, also through silence, so that any stretch of a stream can be computed alone.
        has_history = self._floor.forget_before(oldest := band.number - REMEMBERED_WINDOWS)
        while self._heard and self._heard[0].number < oldest:
            self._heard.popleft()
        cells = self.cells(_with_frames(band) if band.averaged else band)
        candidates = propose(cells)
        if not len(candidates.directions):
            return NO_SOURCES
        support = Support.of(cells, candidates, has_history)
        verdicts = decide(support, describe(support), self._heard)
        self._heard.append(Heard(support.candidates.directions, verdicts.messages, band.number))
        verdicts = with_loud_tones(support, verdicts)
        directions, refit = support.candidates.directions, Refit(support, verdicts)
        confidence = for_usual_scenes(band.space, directions, cells.beam_width_rad, verdicts.confidence)
        confidence *= 1 - self._echoes.probabilities(support, verdicts)
        phantoms = self._phantoms.find(cells, directions, verdicts, confidence)
        confidence *= 1 - phantoms.probabilities
        verdicts = verdicts._replace(confidence=verdicts.confidence * (1 - phantoms.probabilities))
        # If a count asks for more than the sources, an echo is a better answer than no wave at all.
        ranked = np.argsort(-confidence - (verdicts.confidence > 0.5), kind="stable")
        likely = ranked if band.sources else ranked[confidence[ranked] >= min_confidence]
        solution = refine(support, verdicts, likely[: band.sources or limit], confidence, refit)
        return phantoms.joined(band, solution, min_confidence, limit)


def propose(cells: Cells) -> Candidates:
    """Return the candidates of all proposers."""
    band, wanted = cells.band, cells.band.sources or 0
    others, fitted = alongside(_voted_and_lines, cells, wanted), propose_by_fit(band, _FITTED)
    voted, lines = others()
    candidates = Candidates.merged(band.space, (voted, fitted, lines), cells.beam_width_rad)
    if len(candidates.directions) < wanted:  # the fit can supply what a given count still lacks
        proposals = voted, propose_by_fit(band, _FITTED, wanted), lines
        candidates = Candidates.merged(band.space, proposals, cells.beam_width_rad)
    return candidates


def _voted_and_lines(cells: Cells, wanted: int) -> tuple[Proposals, Proposals]:
    band, voted = cells.band, propose_by_vote(cells, max(_VOTED, wanted + 2))
    if band.array.pattern is not None and len(band.array) > 2:
        voted = unmixed(cells, voted)
    return voted, propose_by_lines(band, max(_LINES, wanted))


def decide(support: Support, features: Array, before: deque[Heard]) -> Verdicts:
    band, candidates = support.cells.band, support.candidates
    windows = [*(heard.directions for heard in before), candidates.directions]
    weights = adjacency(band.space, windows, support.cells.beam_width_rad)
    verdicts = trained("band").judge(features, weights, [heard.messages for heard in before])
    return verdicts._replace(confidence=_checked(band, candidates, verdicts))


def for_usual_scenes(space: Space, directions: Array, beam_width_rad: float, confidence: Array) -> Array:
    """Lower the odds of doubtful candidates. In training they are often one of many sources; in use, seldom.

    The exponent is the maximum-likelihood fit to simulated rooms with at most one source. A doubtful
    candidate at the bearing of a likelier one is only that one again, or its echo from the floor.
    """
    is_near = space.apart_in_bearing(directions, directions) < min(SAME_RAD, beam_width_rad)
    is_repeat = (confidence < 0.5) & np.any(is_near & (confidence > confidence[:, None]), axis=1)
    right, wrong = confidence**_DOUBT * np.where(is_repeat, 0.1, 1), (1 - confidence) ** _DOUBT
    return np.minimum(confidence, right / (right + wrong))


def _checked(band: Band, candidates: Candidates, verdicts: Verdicts) -> Array:
    """If exact tests show that the significant waves are all there is, give each its neighbours' confidence.

    The other candidates are then ghosts, which two sources in one beam leave between them. Pick-up passes
    those tests like a wave, and its side lobes must not make it a source.
    """
    fit, members, confidence = candidates.proposals[FIT], candidates.members[:, FIT], verdicts.confidence
    is_wave = np.append(clean_waves(fit.features), False)[members]
    waves, ghosts = np.flatnonzero(is_wave), np.flatnonzero(~is_wave & (confidence > 0.2))
    if not len(waves) or not len(ghosts) or not are_all_waves(band, fit.directions[members[waves]]):
        return confidence
    nearest = band.space.apart(candidates.directions[ghosts], candidates.directions[waves]).argmin(axis=1)
    checked = confidence * is_wave
    np.maximum.at(checked, waves[nearest], confidence[ghosts] * (1 - verdicts.answers[:, 0][waves[nearest]]))
    return checked


def _with_frames(band: Band) -> Band:
    """Return steady Gaussian frames that have exactly the band's covariances."""
    bins, _, rank = band.snapshots.shape
    frames = max(min(band.snapshot_count, _MOST_FRAMES), rank)
    mixing = np.linalg.qr(np.random.default_rng(0).standard_normal((bins, frames, 2 * rank)).view(complex))[0]
    return replace(band, snapshots=band.snapshots @ mixing.swapaxes(1, 2) * np.sqrt(frames / rank))

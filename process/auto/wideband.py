"""`auto` on a band: propose generously, describe each candidate, decide in one place, and refine."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.aliases import Array
from ..detection.glrt import Arrivals
from ..geometry.direction_grid import dimensions
from ..likelihood.bin_selection import searchable_hz
from ..model.problem import NO_SOURCES, Band, Solution
from ..model.separation import apart
from .autofocus import refocused
from .cells import Cells
from .classifier import Verdicts, trained
from .features import describe
from .few_snapshots import sources_by_glrt
from .onset_voting import propose_by_vote
from .proposals import FIT, Candidates
from .spectral_lines import propose_by_lines
from .stationary import (
    clean_waves,
    is_drowned,
    is_in_white_noise,
    joint_fit,
    leaves_white_noise,
    propose_by_fit,
    resumed_fit,
)
from .support import Support

FEWEST_FRAMES, FEWEST_BINS = 6, 8
_VOTED, _FITTED, _LINES = 5, 12, 16
_REFIT_GAIN = 1.5  # the gain in variance for which the joint fit is made
_MOST_FRAMES = 64  # that stand in for a covariance
_PICK_UP_WARNING = (
    "the channels share a signal that arrives with no delay, such as electrical pick-up, and it was left "
    "out: check the power supply, the grounding and the cables"
)
DROWNED_WARNING = (
    "what fits no single direction rivals the direct sound, so a bearing may be that of an echo: move "
    "nearer to the source, or check the profile and --range"
)


def auto_wideband(band: Band, most: int, min_confidence: float, limit: int | None = None) -> Solution:
    """Return the `band.sources` likeliest sources, or else up to `limit` of those with `min_confidence`.

    `most` is how many waves one fit can hold.
    """
    if band.snapshot_count < FEWEST_FRAMES or len(band.frequencies_hz) < FEWEST_BINS or not band.step_hz:
        return sources_by_glrt(band, most)
    band = _with_frames(band) if band.averaged else band
    if (solution := _resumed(band)) is not None:
        return solution
    if (support := propose(band)) is None:
        return NO_SOURCES
    candidates = support.candidates
    verdicts = trained().judge(
        describe(support), candidates.directions, band.array, support.cells.beam_width_rad, band.history
    )
    verdicts = verdicts._replace(confidence=_checked(band, candidates, verdicts))
    ranked = np.argsort(-verdicts.confidence, kind="stable")
    chosen = (
        ranked[: band.sources]
        if band.sources
        else ranked[verdicts.confidence[ranked] >= min_confidence][:limit]
    )
    is_pick_up, is_present = verdicts.pick_up > 0.5, verdicts.confidence > 0.5
    is_pick_up[chosen], is_present[chosen[:1]] = False, True
    warnings = (_PICK_UP_WARNING,) * bool(np.any(verdicts.pick_up[is_pick_up] > 0.8))
    if not len(chosen):
        return replace(NO_SOURCES, warnings=warnings)
    fitted = candidates.members[chosen, FIT]
    if fitted.min() >= 0 and is_drowned(candidates.proposals[FIT].features[fitted]):
        warnings += (DROWNED_WARNING,)

    directions, covariances = estimates(support)
    excess = verdicts.excess_rad[:, :, None, None] ** 2 * np.eye(dimensions(band.array))
    formal, beyond = (values[chosen].trace(axis1=2, axis2=3) for values in (covariances, excess))
    joint = formal.min(axis=1) + beyond[:, FIT]
    is_promising = (_REFIT_GAIN * joint < (formal + beyond).min(axis=1)) | (
        (formal + beyond).argmin(axis=1) == FIT
    )
    if is_promising.any() or is_in_white_noise(candidates.proposals[FIT].features):
        in_fit = is_present | is_pick_up
        refitted = refit_jointly(support, in_fit, directions, covariances)
        if refitted and _is_exact(support, refitted):
            # There is no misfit to show an error of the array, and no better estimate than this one.
            directions[in_fit, FIT] = refitted.arrivals.directions
            covariances[in_fit, FIT] = refitted.covariances
            excess[is_present, FIT] = 0
            if np.count_nonzero(in_fit) == len(chosen) and is_present[chosen].all():
                band.history.explained = (
                    directions[chosen, FIT],
                    verdicts.messages[:, chosen],
                    verdicts.confidence[chosen],
                )
    covariances += excess
    best = covariances[chosen].trace(axis1=2, axis2=3).argmin(axis=1)
    found = directions[chosen, best]
    is_present[chosen] = False
    if len(chosen) == 1 and not np.any(is_present | is_pick_up) and excess[chosen, best].any():
        found = refocused(support.cells, support.focus, chosen[0], candidates.directions[chosen], found)
    return Solution(
        found,
        covariances=covariances[chosen, best],
        warnings=warnings,
        confidence=verdicts.confidence[chosen],
        interferers=candidates.directions[is_present | is_pick_up],
    )


def _checked(band: Band, candidates: Candidates, verdicts: Verdicts) -> Array:
    """If exact tests show that the significant waves are all there is, give each its neighbours' confidence.

    The other candidates are then ghosts, which two sources in one beam leave between them. Pick-up passes
    those tests like a wave, and its side lobes must not make it a source.
    """
    fit, members, confidence = candidates.proposals[FIT], candidates.members[:, FIT], verdicts.confidence
    is_wave = np.append(clean_waves(fit.features), False)[members]
    waves, ghosts = np.flatnonzero(is_wave), np.flatnonzero(~is_wave & (confidence > 0.2))
    if not len(waves) or not len(ghosts) or resumed_fit(band, fit.directions[members[waves]]) is None:
        return confidence
    nearest = apart(band.array, candidates.directions[ghosts], candidates.directions[waves]).argmin(axis=1)
    checked = confidence * is_wave
    np.maximum.at(checked, waves[nearest], confidence[ghosts] * (1 - verdicts.pick_up[waves[nearest]]))
    return checked


def _resumed(band: Band) -> Solution | None:
    """Return the last window's sources, fitted anew, if exact tests show that they are all there is."""
    explained, band.history.explained = band.history.explained, None
    if explained is None or (found := resumed_fit(band, explained[0])) is None:
        return None
    _, messages, confidence = explained
    band.history.explained = found[0], messages, confidence
    band.history.candidates.append((found[0], messages))
    return Solution(found[0], covariances=found[1], confidence=confidence)


def propose(band: Band) -> Support | None:
    """Return the candidates of all proposers, with their support in the cells; None if there is none."""
    cells, wanted = Cells.of(band), band.sources or 0
    voted, lines = (
        propose_by_vote(cells, max(_VOTED, wanted + 2)),
        propose_by_lines(band, max(_LINES, wanted)),
    )
    for least in (0, wanted):  # the fit can supply what a given count still lacks
        proposals = voted, propose_by_fit(band, _FITTED, least), lines
        candidates = Candidates.merged(band.array, proposals, cells.beam_width_rad)
        if len(candidates.directions) >= wanted:
            break
    return Support.of(cells, candidates) if len(candidates.directions) else None


def estimates(support: Support) -> tuple[Array, Array]:
    """Return each proposer's direction (K, 3, 3) and covariance (K, 3, D, D), infinite where it has none."""
    candidates, each = support.candidates, dimensions(support.cells.band.array)
    directions = np.repeat(candidates.directions[:, None], 3, axis=1)
    covariances = np.full((len(directions), 3, each, each), np.inf)
    for kind, (proposals, members) in enumerate(zip(candidates.proposals, candidates.members.T)):
        if len(proposals.directions):
            own = members >= 0
            directions[own, kind] = proposals.directions[members[own]]
            covariances[own, kind] = proposals.covariances[members[own]]
    return directions, covariances


class Refit(NamedTuple):
    """A joint fit of K waves, their covariances (K, D, D), and which `stayed` (K,) where they started."""

    arrivals: Arrivals
    covariances: Array
    stayed: Array


def refit_jointly(support: Support, is_present: Array, directions: Array, covariances: Array) -> Refit | None:
    """Fit just the present candidates, to more bins. The waves that stay replace the fit's `estimates`."""
    band, present = support.cells.band, is_present.nonzero()[0]
    highest_hz = searchable_hz(band.array, band.frequencies_hz)
    if len(present) >= len(band.array) or band.frequencies_hz[0] > highest_hz:
        return None
    starts = directions[present, FIT]
    arrivals, spreads = joint_fit(band, starts)
    stayed = _coincide(support, arrivals.directions, starts).diagonal()
    directions[present[stayed], FIT] = arrivals.directions[stayed]
    covariances[present[stayed], FIT] = spreads[stayed]
    return Refit(arrivals, spreads, stayed)


def _is_exact(support: Support, refit: Refit) -> bool:
    """Whether the waves leave white noise, and each that moved went to where the search had found one.

    In one beam, steady sources pull each other's votes aside. Only the joint fit puts them back.
    """
    found = support.candidates.proposals[FIT].directions
    is_known = refit.stayed | _coincide(support, refit.arrivals.directions, found).any(axis=1)
    return bool(is_known.all()) and leaves_white_noise(support.cells.band, refit.arrivals)


def _coincide(support: Support, first: Array, second: Array) -> Array:
    return apart(support.cells.band.array, first, second) < min(support.cells.beam_width_rad / 3, 0.15)


def _with_frames(band: Band) -> Band:
    """Return steady Gaussian frames that have exactly the band's covariances."""
    bins, _, rank = band.snapshots.shape
    frames = max(min(band.snapshot_count, _MOST_FRAMES), rank)
    mixing = np.linalg.qr(np.random.default_rng(0).standard_normal((bins, frames, 2 * rank)).view(complex))[0]
    return replace(band, snapshots=band.snapshots @ mixing.swapaxes(1, 2) * np.sqrt(frames / rank))

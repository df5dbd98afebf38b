"""Giving each source that `auto` has chosen its most precise estimate: a proposer's, or a joint fit's."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.aliases import Array
from ...core.spare_core import alongside
from ..decision.classifier import Verdicts
from ..detection.glrt import Arrivals
from ..likelihood.bin_selection import is_searchable
from ..model.problem import NO_SOURCES, Solution
from .autofocus import refocused
from .cone_of_confusion import on_cones
from .proposals import FIT
from .stationary import (
    is_drowned,
    is_in_white_noise,
    joint_fit,
    leaves_white_noise,
)
from .support import Support

_REFIT_GAIN = 1.5  # the gain in variance for which the joint fit is made
_DECISIVE = 10.0  # in log-odds
_PICK_UP_WARNING = (
    "the channels share a signal that arrives with no delay, such as electrical pick-up, and it was left "
    "out: check the power supply, the grounding and the cables"
)
CONFIDENT = 0.9
DROWNED_WARNING = (
    "echoes were about as loud as the direct sound, so a bearing with a low confidence may point at an echo: "
    "move the array nearer to the source. If there are no echoes, calibrate the array or give --range"
)


class Estimates(NamedTuple):
    """Each proposer's direction (K, 3, 3) and covariance (K, 3, D, D), which is infinite where it has none.

    `is_exact` says that the joint fit's waves leave nothing but white noise.
    """

    directions: Array
    covariances: Array
    is_exact: bool = False

    @classmethod
    def of(cls, support: Support) -> "Estimates":
        candidates, each = support.candidates, support.cells.band.space.dims
        directions = np.repeat(candidates.directions[:, None], 3, axis=1)
        covariances = np.full((len(directions), 3, each, each), np.inf)
        for kind, (proposals, members) in enumerate(zip(candidates.proposals, candidates.members.T)):
            if len(proposals.directions):
                own = members >= 0
                directions[own, kind] = proposals.directions[members[own]]
                covariances[own, kind] = proposals.covariances[members[own]]
        return cls(directions, covariances)

    def refitted(self, support: Support, is_present: Array) -> "Estimates":
        """Fit just the present candidates, to more bins. The waves that stay replace the fit's estimates."""
        band, present = support.cells.band, is_present.nonzero()[0]
        if len(present) >= len(band.array) or not is_searchable(band):
            return self
        directions, covariances = self.directions.copy(), self.covariances.copy()
        is_white = is_in_white_noise(support.candidates.proposals[FIT].features)
        arrivals, spreads = joint_fit(band, directions[present, FIT], is_white)
        stayed = _coincide(support, arrivals.directions, directions[present, FIT]).diagonal()
        is_exact = _is_exact(support, arrivals, stayed)
        taken = stayed | is_exact
        directions[present[taken], FIT], covariances[present[taken], FIT] = (
            arrivals.directions[taken],
            spreads[taken],
        )
        return Estimates(directions, covariances, is_exact)


def _is_exact(support: Support, arrivals: Arrivals, stayed: Array) -> bool:
    """Whether the waves leave white noise, and each that moved went to where the search had found one.

    In one beam, steady sources pull each other's votes aside. Only the joint fit puts them back.
    """
    found = support.candidates.proposals[FIT].directions
    is_known = stayed | _coincide(support, arrivals.directions, found).any(axis=1)
    return bool(is_known.all()) and leaves_white_noise(support.cells.band, arrivals)


def _coincide(support: Support, first: Array, second: Array) -> Array:
    return support.cells.band.space.apart(first, second) < min(support.cells.beam_width_rad / 3, 0.15)


class Refit:
    """The `found` estimates, and their joint fit. A spare core begins that for the likely waves."""

    def __init__(self, support: Support, verdicts: Verdicts) -> None:
        self._support, self.found = support, Estimates.of(support)
        self._likely = (verdicts.confidence > 0.5) | (verdicts.answers[:, 0] > 0.5)
        self._begun = alongside(self.found.refitted, support, self._likely) if self._likely.any() else None

    def of(self, is_present: Array) -> Estimates:
        if self._begun and np.array_equal(is_present, self._likely):
            return self._begun()
        return self.found.refitted(self._support, is_present)


def refine(support: Support, verdicts: Verdicts, chosen: Array, confidence: Array, refit: Refit) -> Solution:
    """Give each of the `chosen` candidates its most precise estimate, and that one's covariance.

    The `verdicts` say which waves are present, and `confidence` (K,) which of them are sources.
    """
    candidates = support.candidates
    is_pick_up, is_present = verdicts.answers[:, 0] > 0.5, verdicts.confidence > 0.5
    is_pick_up[chosen], is_present[chosen[:1]] = False, True
    warnings = (_PICK_UP_WARNING,) * bool(np.any(verdicts.answers[:, 0][is_pick_up] > 0.8))
    if not len(chosen):
        return replace(NO_SOURCES, warnings=warnings)
    fitted = candidates.members[chosen, FIT]
    is_doubtful = verdicts.confidence[chosen].max() < CONFIDENT
    if is_doubtful and fitted.min() >= 0 and is_drowned(candidates.proposals[FIT].features[fitted]):
        warnings += (DROWNED_WARNING,)

    found = refit.found
    excess = verdicts.excess[:, :, None, None] ** 2 * np.eye(support.cells.band.space.dims)
    formal, beyond = (values[chosen].trace(axis1=2, axis2=3) for values in (found.covariances, excess))
    joint, each = formal.min(axis=1) + beyond[:, FIT], formal + beyond
    is_promising = (_REFIT_GAIN * joint < each.min(axis=1)) | (each.argmin(axis=1) == FIT)
    if is_promising.any() or is_in_white_noise(candidates.proposals[FIT].features):
        found = refit.of(is_present | is_pick_up)
        # With no misfit to show an error of the array, there is no better estimate than the joint fit.
        excess[is_present, FIT] *= not found.is_exact
    covariances = found.covariances + excess
    best = covariances[chosen].trace(axis1=2, axis2=3).argmin(axis=1)
    directions, is_other = found.directions[chosen, best], is_present | is_pick_up
    is_other[chosen] = False
    if len(chosen) == 1 and not is_other.any() and not found.is_exact:
        directions = refocused(
            support.cells, support.focus, chosen[0], candidates.directions[chosen], directions
        )
    solution = Solution(
        directions,
        covariances=covariances[chosen, best],
        warnings=warnings,
        confidence=confidence[chosen],
        interferers=candidates.directions[is_other | _own_some_bins(support, chosen)],
    )
    array = support.cells.band.array
    has_cones = array.pattern is not None and len(array) == 2 and not array.is_line
    return on_cones(support.cells, solution) if has_cones else solution


def _own_some_bins(support: Support, chosen: Array) -> Array:
    """Return which candidates (K,) fit a few bins far better than all the `chosen`, and so have their power.

    The odds are those of Student's t, (misfit ratio)^(M - 2), since a misfit may be one fixed error.
    """
    misfits = np.log(1.003 - support.bin_fits)
    log_odds = (len(support.cells.band.array) - 2) * (misfits[chosen].min(axis=0) - misfits)
    return np.count_nonzero((log_odds > _DECISIVE) & (misfits == misfits.min(axis=0)), axis=1) >= 3

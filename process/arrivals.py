"""Finding the plane waves in steady data, one at a time, for as long as each is more than chance.

A wave that removes the share s of a frequency's whitened residual, in d dimensions and L snapshots,
has the log-likelihood ratio L·[-log(ds) - (d - 1) log(d(1 - s)/(d - 1))] where ds > 1. Ratios add over
frequencies. L is not taken on trust: echoes, reverberation and sensor errors leave a residual that
averaging does not flatten, and L is cut to the number of snapshots that would leave one as uneven.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..core.aliases import Array
from .background import Background, Weighed
from .fitting import Fit, WaveFitter, hermitian
from .uncertainty import scatter_covariances
from .waves import focus

REVERBERANT = 0.04
"""Where more of the residual than this is `Arrivals.followed`, the array is in a room."""
_FALSE_ALARM = 0.01
_TOLERANCE = 1e-3
_FEW_BINS = 6
_STALE = 0.3
_UNKNOWN_WORTH = 6.0


@dataclass(frozen=True, eq=False)
class Arrivals:
    """A `fit` by `weighed.fitter`, to data of `snapshots` snapshots."""

    weighed: Weighed
    fit: Fit
    snapshots: float
    converged: bool = True

    @classmethod
    def at(cls, background: Background, directions: Array) -> "Arrivals":
        weighed = background.behind(directions)
        return cls(weighed, weighed.fitter.at(directions), background.snapshots)

    @property
    def directions(self) -> Array:
        return self.fit.directions

    @property
    def free(self) -> int:
        """The residual's dimension."""
        return self.fit.residual.shape[1] - len(self.directions)

    @cached_property
    def worth(self) -> Array:
        """The number of snapshots that each frequency's residual is worth, (F,)."""
        return np.minimum(
            _worth(self.fit, self.snapshots), np.where(self.weighed.unknown, _UNKNOWN_WORTH, np.inf)
        )

    @cached_property
    def evidence(self) -> Array:
        """Each wave's log-likelihood ratio at each frequency, (F, K), given the other waves."""
        gains = self.fit.own_gains
        ratios = log_ratio(gains / (gains + self.fit.costs[:, None] + 1e-300), self.free + 1)
        return self.worth[:, None] * np.maximum(ratios, 0.0)

    @cached_property
    def purity(self) -> Array:
        """The share of each wave's fitted power that is not noise, (F, K)."""
        return np.maximum(1 - self.fit.costs[:, None] / (self.free * self.fit.own_gains + 1e-300), 0.0)

    @cached_property
    def followed(self) -> float:
        """The share of the residual that follows the waves' own signals, beyond chance.

        Noise does not do that. Echoes and sensor errors do.
        """
        fit, weights = self.fit, self.weighed.noise
        products = np.abs(fit.residual @ hermitian(fit.amplitudes)) ** 2
        shares = np.sum(products.sum(axis=1) / (fit.powers + 1e-300), axis=1) / (fit.costs + 1e-300)
        return float(weights @ shares / weights.sum() - 1.1 * len(self.directions) / self.snapshots)

    def covariances(self, overlap: float = 1.0) -> Array:
        """Return each direction's covariance, (K, D, D)."""
        fit, weighed = self.fit, self.weighed
        # One degree of freedom less gives Student's variance, for a noise power that is itself estimated.
        freedom = max(weighed.fitter.freedom(len(self.directions), self.snapshots) - 1, 0.25)
        noise = weighed.noise * (np.sum(fit.costs / weighed.noise) / freedom)
        information = fit.matrices.trace(axis1=1, axis2=2)
        if information.sum() ** 2 < _FEW_BINS * (information @ information):
            # Too few bins to show their scatter: a residual that does not average out must say it.
            noise = noise * self.snapshots / _worth(fit, self.snapshots, crowded=False)
        # Noise alone seems a little pure, since a share cannot be negative.
        purity = np.maximum(self.purity - (1 - self.purity) * 0.3 / np.sqrt(self.snapshots), 0.02)
        return scatter_covariances(fit, noise, purity, overlap)


def log_ratio(shares: Array, free: int) -> Array:
    """Return the log-likelihood ratio per snapshot for shares of a residual in `free` ≥ 2 dimensions."""
    nearly_all = 1 - (1e-5 if shares.dtype == np.float32 else 1e-14)
    clipped = np.minimum(np.maximum(shares, 1 / free), nearly_all)
    return -np.log(free * clipped) - (free - 1) * np.log((1 - clipped) * (free / (free - 1)))


@dataclass(frozen=True, eq=False)
class _Test:
    """What noise passes, in the best of all directions, only rarely: the sum of all ratios, or one tone's."""

    needed: float
    needed_by_tone: float
    tones: Array

    @classmethod
    def of(cls, fitter: WaveFitter, overlap: float, tones: Array) -> "_Test":
        bins = len(fitter.data)
        beams = len(fitter.grid.directions) / (3 if fitter.array.is_line else 2)
        surprise = float(np.log(beams / (_FALSE_ALARM if bins == 1 else _FALSE_ALARM / 10)))
        return cls(overlap * _chernoff(bins / overlap, surprise), surprise + np.log(bins), tones)

    def margin(self, ratios: Array) -> Array:
        """Return more than 1 where ratios (F, ...) pass."""
        total = ratios.sum(axis=0) / self.needed
        return (
            np.maximum(total, ratios[self.tones].max(axis=0) / self.needed_by_tone)
            if self.tones.any()
            else total
        )


@lru_cache(maxsize=256)
def _chernoff(terms: float, surprise: float) -> float:
    """In noise each term is 0 or χ²₁/2, with equal odds."""
    tilts = np.linspace(0.01, 0.99, 99)
    return float(np.min((terms * np.log(0.5 + 0.5 / np.sqrt(1 - tilts)) + surprise) / tilts)) - 2


def settle(background: Background, directions: Array, final: bool = False) -> Arrivals:
    """Fit the noise behind `directions`, and slide them to where they fit best in it."""
    bins, sensors, _ = background.plain.data.shape
    # A step of one standard deviation changes the cost by one part in twice the degrees of freedom.
    tolerance = 0.002 / (bins * sensors * background.snapshots) if final else _TOLERANCE
    for _ in range(3):
        weighed = background.behind(directions)
        fit, converged = weighed.fitter.refine(directions, tolerance, 50 if final else 12)
        directions = fit.directions
        if np.all(fit.costs > _STALE * weighed.costs):  # else misfit was taken for noise
            break
    return Arrivals(weighed, fit, background.snapshots, converged or not final)


def _worth(fit: Fit, snapshots: float, crowded: bool = True) -> Array:
    """White noise in d dimensions has the focus (d + L) / (dL + 1): solve that for L."""
    bins, sensors, count = fit.steering.shape
    free, unevenness = sensors - count, np.zeros(bins)
    if free > 1:
        spread = focus(fit.residual)
        # The focus of a small residual scatters, and that alone should cost nothing.
        unevenness = (spread * free - 1) / np.maximum(free - spread, 1e-9) - 1.5 / (free * snapshots)
    if crowded and (2 * count > sensors if bins < _FEW_BINS else free == 1):
        # So many waves can flatten any residual. Those that fit the others' errors are coherent with them.
        unit = fit.amplitudes / np.maximum(np.sqrt(fit.powers)[:, :, None], 1e-300)
        inverse = np.linalg.inv(unit @ hermitian(unit) + 1e-9 * np.eye(count))
        coherence = 1 - 1 / inverse.diagonal(0, 1, 2).real.max(axis=1)
        several = (bins == 1) | (np.sum(fit.own_gains > 3 * fit.costs[:, None] / free, axis=1) != 1)
        unevenness = np.maximum(unevenness, several * np.maximum(coherence**2, 1 / (3 * free**2)))
    return 1 / np.minimum(np.maximum(unevenness, 1 / snapshots), 1.0)


def find_arrivals(background: Background, most: int, least: int = 0, overlap: float = 1.0) -> Arrivals:
    """Return `least` to `most` waves.

    Several equal waves hide each other, so the search goes a few waves past the last that counted.
    `overlap` ≥ 1 is how many frequencies make one independent one.
    """
    plain, snapshots = background.plain, background.snapshots
    bins, sensors, _ = plain.data.shape
    test = _Test.of(plain, overlap, background.tones)
    best = current = settle(background, np.zeros((0, 3)))
    while (count := len(current.directions)) < min(most, sensors - 1):
        fitter, fit = current.weighed.fitter, current.fit
        patience = 2 if bins > 1 else 3 if snapshots < 4 and len(best.directions) else 6
        spent = count >= len(best.directions) + patience or plain.freedom(count + 1, snapshots) < 1
        if count >= least and (spent or _is_exact(current)):
            break
        margins = snapshots * test.margin(log_ratio(fitter.shares(fit), sensors - count))
        hidden = bins == 1 and (2 * count < sensors if snapshots < 4 else current.worth[0] < snapshots / 2)
        if count >= least and margins.max() < 0.8 and not hidden:
            break
        if bins == 1:
            start = fitter.swap(fitter.extend(fit)).directions
        else:  # not slid yet: the present weights ignore the bins that only the new wave fills
            start = np.concatenate([fit.directions, fitter.grid.directions[None, margins.argmax()]])
        current = settle(background, start)
        ratios = log_ratio(
            1 - fitter.at(current.directions).costs / np.maximum(fit.costs, 1e-300), sensors - count
        )
        # Each direction is fitted too, and takes its share of the few values that one snapshot has.
        unspent = max(plain.freedom(count + 1, snapshots) - 0.5, 0) / (
            bins * (sensors - count - 1) * snapshots
        )
        if count < least or unspent * test.margin(current.worth * ratios) > 1:
            best = current
            if bins > 1 and count >= max(least, 2) and _is_down_to_echoes(current):
                break
    return _pruned(background, best, test, least)


def _is_down_to_echoes(arrivals: Arrivals) -> bool:
    """A room has no end of echoes, each weaker than the last."""
    totals = arrivals.evidence.sum(axis=0)
    faint = np.count_nonzero(totals < 0.3 * totals.max())
    return bool(faint >= 2 and arrivals.snapshots >= 6 and arrivals.followed > REVERBERANT)


def _is_exact(arrivals: Arrivals) -> bool:
    """Whether no more than rounding error is left."""
    data = arrivals.weighed.fitter.data
    return bool(arrivals.fit.cost < 1e-11 * np.vdot(data, data).real)


def _pruned(background: Background, arrivals: Arrivals, test: _Test, least: int) -> Arrivals:
    """Drop the waves that later ones have made needless."""
    while len(arrivals.directions) > max(least, 1):
        margins = test.margin(arrivals.evidence)
        if margins.min() > 1:
            break
        arrivals = settle(background, np.delete(arrivals.directions, margins.argmin(), axis=0))
    return arrivals

"""Matching what the sensors heard in each band to a response that is never quite right.

For the unit vector x of a band and the steering vector a, the miss is 1 - |aᴴx|² / M. The log-likelihood of a
direction is -Σ weight · log(floor + miss), after the complex angular Gaussian (Kent 1997), so a band in which
the response is wrong costs little. A slightly misplaced ear shifts phase far more than level, so a pair
trusts phase less. It also favours the horizon, since it hears a whole cone of directions with one delay.
"""

from dataclasses import dataclass

import numpy as np

from ...core.aliases import Array
from .base import Manifold
from .scan import beam_powers, tiles
from .space import Grid, near_horizon

USUAL_MISS = 0.01
"""What a measured response leaves of a wave that comes from a known direction."""
_PHASE_TRUST = 0.2
_HORIZON_FAVOUR = 2.0  # the log-odds of a source near the horizon


@dataclass(frozen=True, eq=False)
class Match:
    """Unit `vectors` (B, M) at `frequencies_hz`, with `floors` and `weights`, all (B,)."""

    manifold: Manifold
    frequencies_hz: Array
    vectors: Array
    floors: Array
    weights: Array

    def at(self, directions: Array) -> Array:
        """Return the log-posterior (K,) of directions (K, 3)."""
        steering = self.manifold.steering(self.frequencies_hz, directions)
        return self._log_likelihood(self._fits(steering)) + self._log_prior(directions)

    def on(self, grid: Grid) -> Array:
        """Return the same for a whole grid, from the manifold's tables."""
        manifold, scores = self.manifold, self._log_prior(grid.directions)
        if len(manifold) > 2:
            powers = beam_powers(manifold, grid, self.frequencies_hz, self.vectors[..., None])[0]
            return scores + self._log_likelihood(powers / len(manifold))
        for some, first, table, rows in tiles(manifold, grid, self.frequencies_hz):
            steering = np.empty((len(rows), 2, table.shape[2]), np.complex64)
            steering.real, steering.imag = table[rows, :2], table[rows, 2:]
            scores[first : first + table.shape[2]] += self._log_likelihood(self._fits(steering, some), some)
        return scores

    def _fits(self, steering: Array, some: slice = slice(None)) -> Array:
        """Return 1 less the misses (B, K)."""
        terms = self.vectors[some, :, None].conj().astype(steering.dtype) * steering
        whole = np.abs(terms.sum(axis=1)) ** 2 / len(self.manifold)
        if len(self.manifold) > 2:
            return whole
        return _PHASE_TRUST * whole + (1 - _PHASE_TRUST) / 2 * np.abs(terms).sum(axis=1) ** 2

    def _log_likelihood(self, fits: Array, some: slice = slice(None)) -> Array:
        floors, weights = (each[some].astype(fits.dtype) for each in (self.floors, self.weights))
        return -weights @ np.log(floors[:, None] + 1 - fits)

    def _log_prior(self, directions: Array) -> Array:
        return (len(self.manifold) == 2) * _HORIZON_FAVOUR * near_horizon(directions[:, 2])


def group_leads_s(wave: Array, bin_hz: float, weights: Array) -> Array:
    """Return how early (M,) the envelope of a `wave` (M, F) reaches each sensor, for bins' `weights` (F,)."""
    return np.angle((wave[:, 1:] * wave[:, :-1].conj()) @ weights[1:]) / (2 * np.pi * bin_hz)

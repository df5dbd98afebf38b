"""Fitting two loudspeakers that play one signal, in place of the phantom source between them.

Their waves add up to b = a₁ + a₂ exp(-2jπ f τ), whose phases are those of one wave from half-way. But b makes
a comb filter of its own at each sensor, and one wave does not. So b is fitted to the cells y of each source.
With c = |aᴴy|² / ‖a‖² for that source's own wave, the best of a grid of b is the one that maximises

    Σ w (|bᴴy|² - c ‖b‖²),

which is a GCC over τ. It is judged by the share of the source's misfit Σ w (1 - c) that it removes.

Two steady sources in one beam leave a ghost between them too. The span of their two waves fits that one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...core.aliases import Array
from ..likelihood.bin_selection import best_of_runs
from ..manifold.space import Hemisphere, Space
from ..signals.covariance import hermitian
from ..signals.gcc import gcc_at
from ..signals.stft import phasors, squared
from .cells import Cells

STEP, _STEPS, _BINS = 0.07, 11, 40
_SIDES = np.outer([-1, 1], 0.5 + np.arange(_STEPS)) * STEP  # from the phantom, in direction cosines
_LAGS = np.linspace(-7, 7, 57)  # in periods of the highest frequency
_USUAL_SHARE = 0.12  # echoes and an array's errors seldom give more
_CHANCE_CELLS = 6.0  # the best of so many b fits a few cells of anything
SAME_RAD = np.radians(10)
_UPPER = Hemisphere(np.eye(3))


def loudspeaker_pairs(cells: Cells, directions: Array) -> Iterator[tuple[Array, Array]]:
    """Yield pairs (2, 3) that may stand behind `directions` (K, 3), and the share of each misfit (K,)."""
    space, count, sensors = cells.band.space, len(directions), len(cells.band.array)
    chosen = best_of_runs(cells.totals[2].astype(float), _BINS)
    heard, frequencies_hz = _Uneven.of(cells, chosen), cells.frequencies_hz[chosen]
    sides = _sides(space, directions)
    parts = cells.band.manifold.rough_steering(frequencies_hz, np.vstack([directions, *sides]))
    plain = parts[:, :sensors] + 1j * parts[:, sensors:]
    waves = _whitened(heard.whitener, plain)
    fits = heard.fits(waves[..., :count])
    best = fits.max(axis=1)
    owned = cells.weights[2].T[chosen] ** 2 * (fits.swapaxes(0, 1) == best)
    for k, first in enumerate(range(count, waves.shape[2], 2 * _STEPS)):
        excess = (heard.unit * owned[k, :, None]) @ hermitian(heard.unit)
        excess.reshape(len(chosen), -1)[:, :: sensors + 1] -= np.vecdot(owned[k], best)[:, None]
        apart = space.apart_in_bearing(sides[k], directions)
        is_source = (apart.argmin(axis=1) != k) & (apart.min(axis=1) < SAME_RAD)
        is_flanked = is_source.reshape(2, -1).any(axis=1).all()
        steering = waves[..., first : first + 2 * _STEPS]
        places, lag_s = _best_pair(excess, steering, frequencies_hz, is_source | ~is_flanked)
        if (apart := apart[places])[:, k].min() < SAME_RAD:
            continue
        left, right = plain[..., first + places].transpose(2, 0, 1)
        together = left + right * phasors(-frequencies_hz * lag_s)[:, None]
        spanned = heard.fits(np.linalg.qr(waves[..., apart.argmin(1)])[0]).sum(axis=1) if is_flanked else None
        pair = _Pair(together, heard.fits(steering[..., places]), spanned)
        if heard.removed(plain[..., k], pair, owned[k])[0] <= 0:
            continue
        removed, misfits = np.array([heard.removed(plain[..., j], pair, owned[j]) for j in range(count)]).T
        # The loudspeakers' own cells speak against any other direction that they fit better than it does.
        is_own = apart.min(axis=0) < SAME_RAD
        pooled = (removed + removed @ is_own) / (misfits + misfits @ is_own) * (removed > 0)
        if (shares := np.maximum(removed / misfits, pooled) * ~is_own)[k] > _USUAL_SHARE:
            yield sides[k, places], shares


def _best_pair(excess: Array, waves: Array, frequencies_hz: Array, is_allowed: Array) -> tuple[Array, float]:
    """Return the b with the most Σ bᴴ·excess·b, as the indices (2,) of its `waves` (F, M, n) and its τ."""
    products, lags_s = (hermitian(waves) @ (excess @ waves)).transpose(1, 2, 0), _LAGS / frequencies_hz[-1]
    alone = np.where(is_allowed, products.diagonal().real.sum(axis=0) / 2, -np.inf)
    gains = gcc_at(products[:_STEPS, _STEPS:], frequencies_hz, -lags_s)
    gains += (alone[:_STEPS, None] + alone[_STEPS:])[..., None]
    left, right, lag = np.unravel_index(gains.argmax(), gains.shape)
    return np.array([left, _STEPS + right]), lags_s[lag]


def _sides(space: Space, directions: Array) -> Array:
    """Return where the loudspeakers may be, (K, n, 3): beside each direction, and as far ahead."""
    if space.shape == "volume" and space.dims == 2:  # a phantom is slow, and so seems higher or lower
        signs = np.where(directions < 0, [1, 1, -1], 1)
        return _sides(_UPPER, directions * signs) * signs[:, None]
    across = space.bearing_slopes(directions)
    across /= np.sqrt(np.vecdot(across, across))[:, None] + 1e-30
    return space.move(directions, _SIDES.reshape(-1, 1, 1) * across).swapaxes(0, 1)


class _Pair(NamedTuple):
    """Two waves `together` (F, M), and the share of each cell that each `fits` alone, (F, 2, L).

    If both are sources already, each may play sounds of its own too. `spanned` (F, L) is then the share that
    any mixture of them fits.
    """

    together: Array
    fits: Array
    spanned: Array | None


class _Uneven(NamedTuple):
    """Cells (F, M, L) that keep the sensors' levels, unlike `Cells.unit`, and so their combs.

    They are `raw`, and at `unit` length after the `whitener` (F, M, M), which may be empty.
    """

    raw: Array
    unit: Array
    whitener: Array

    @classmethod
    def of(cls, cells: Cells, chosen: Array) -> "_Uneven":
        bins = cells.bins[chosen]
        raw = cells.band.snapshots[bins] * (1 / cells.band.roots.rms[bins, None, None])
        raw = raw.astype(np.complex64, order="C")
        whitener = cells.manifold.whitener(cells.frequencies_hz[chosen]).transpose(2, 0, 1).copy()
        white = _whitened(whitener, raw)
        return cls(raw, white * (squared(white).sum(axis=1, keepdims=True) + 1e-20) ** -0.5, whitener)

    def fits(self, waves: Array) -> Array:
        """Return the share (F, K, L) of each cell that each of the whitened `waves` (F, M, K) explains."""
        return squared(hermitian(waves) @ self.unit) / (squared(waves).sum(axis=1)[..., None] + 1e-9)

    def removed(self, own: Array, pair: _Pair, weights: Array) -> tuple[float, float]:
        """Return how much the `pair` removes of a wave's (F, M) misfit, and all of it. `weights` is (F, L).

        Each gets the sensors' gains that suit it, or a comb that mimics their errors would win. The wave may
        leave cells to either loudspeaker alone, or a second talker that has no row would make it a phantom.
        """
        waves, total = np.stack([own, pair.together], axis=2), weights.sum()
        heard, expected = (
            (powers := squared(each)) / (powers.sum(axis=1, keepdims=True) + 1e-20)
            for each in (self.raw, waves)
        )
        levels = np.einsum("fml,fl->m", heard, weights)[:, None]
        gains = np.sqrt(levels / (weights.sum(axis=1) @ expected.swapaxes(0, 1) + 1e-9))
        fits = self.fits(_whitened(self.whitener, waves * gains))
        one = np.einsum("fkl,fl->k", np.maximum(fits[:, :1], pair.fits), weights).max()
        two = np.vdot(fits[:, 1], weights)
        if pair.spanned is not None:  # a second dimension holds a part of any misfit
            spanned = np.vdot(pair.spanned, weights)
            two = max(two, spanned - (total - spanned) / (waves.shape[1] - 2))
        return two - one, total - one + _CHANCE_CELLS


def _whitened(whitener: Array, values: Array) -> Array:
    return (whitener @ values.view(np.float32)).view(np.complex64) if whitener.size else values

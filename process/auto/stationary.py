"""Proposing sources that sound throughout a window: plane waves fitted to many bins at once.

What the array's own errors and early echoes leave of a source follows that source's signal. It is
regressed out before the next wave is sought, so it neither becomes a wave nor hides a weak one.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from ...core.aliases import Array
from ..detection.glrt import Arrivals, GlrtThresholds, above_leakage, incoherent_rest, refit
from ..detection.glrt_kernels import effective_snapshots
from ..detection.mdl_aic_sorte import leakage_floor
from ..likelihood.bin_selection import band_fitter, redundancy, search_fitter, steady_bins
from ..likelihood.dml import LARGE_ARRAY, WHITE, DmlFitter, Fit
from ..likelihood.noise_model import NoiseModel
from ..manifold.space import Grid
from ..model.problem import Band
from ..signals.covariance import hermitian, sphericity, white_sphericity
from .proposals import Proposals

FEATURES = (
    "order",
    "scan_glrt",
    "scan_snapshots",
    "glrt",
    "glrt_of_best",
    "signal_share",
    "best_signal_share",
    "prominent_signal_share",
    "relative_power",
    "above_leakage",
    "signal_coherence",
    "waves",
    "snapshots",
    "residual_coherence",
    "array_error",
    "is_coloured",
)
_GROUP_BINS, _FEWEST_BINS = 16, 8
_BURSTY = 0.25  # log(mean) - mean(log) of a group's power over time; steady noise gives under 0.1
TONE_STEADINESS = 0.9
_FAR_BEYOND = 3.0
_DROWNED_SHARE = 0.42  # below it, simulated rooms begin to give rows for echoes
_CLEAN_SHARE, _COHERENT_BY_CHANCE = 0.8, 0.02
_SHORTLISTED = 0.1  # of the directions
_PLAUSIBLE = 0.7  # of the GLRT's threshold


def propose_by_fit(band: Band, count: int, least: int = 0) -> Proposals:
    """Return `least` to `count` waves, added one at a time for as long as the next is nearly significant."""
    allowed = None if least else calm_bins(band)
    if allowed is not None and np.count_nonzero(allowed) < _FEWEST_BINS and not np.any(allowed & band.lines):
        return Proposals.none(len(FEATURES))
    search, bins = steady_bins(band, allowed)
    if not len(search):
        return Proposals.none(len(FEATURES))
    noise_model = NoiseModel(search_fitter(band, search), band.snapshot_count, band.tones[search])
    overlap, sensors = redundancy(band, search), len(band.array)
    thresholds = GlrtThresholds.of(noise_model.plain, overlap, noise_model.tones)
    arrivals, entries, scan = Arrivals.at(noise_model, band.space.nowhere), [], _Scan(thresholds)
    while (known := len(arrivals.directions)) < min(
        max(min(count, band.snapshot_count // 2), least), sensors - 1
    ):
        fitter, rest = arrivals.whitened_data.fitter, incoherent_rest(arrivals.fit)
        (direction, margin), snapshots = scan.best(fitter, rest), max(band.snapshot_count - float(known), 1.0)
        effective = float(
            np.median(effective_snapshots(sphericity(rest.residual), sensors - known, snapshots))
        )
        # A room has no end of echoes, which averaging does not flatten: each wave trusts the snapshots less.
        trusted = snapshots * (effective / snapshots) ** min(known / 3, 1)
        if known >= least and margin * trusted < _PLAUSIBLE:
            break
        entries.append((known, np.log(margin * snapshots + 0.01), np.log(effective / snapshots)))
        arrivals = refit(noise_model, np.concatenate([arrivals.directions, direction[None]]))
    if not entries:
        return Proposals.none(len(FEATURES))
    features = np.column_stack([entries, *_features(band, search, arrivals, thresholds)])
    return Proposals(
        arrivals.directions, _finite(arrivals.covariances(overlap)) * (len(search) / len(bins)), features
    )


class _Scan:
    """Finds where one more wave would be most significant, as waves are added to a fit.

    A large array tries the last full scan's best directions first (lazy greedy search; Minoux 1978). The
    best of those stands if no other could beat it with all the power that it had then, in the same noise.
    """

    def __init__(self, thresholds: GlrtThresholds) -> None:
        self._margins = thresholds.scan_margin
        self._shortlist: tuple[Grid, Array] | None = None  # with the other directions' powers (F, G)
        self._whitener = WHITE

    def best(self, fitter: DmlFitter, rest: Fit) -> tuple[Array, float]:
        """Return the direction (3,) and its `scan_margin`."""
        free, grid = len(fitter.manifold) - len(rest.directions), fitter.grid
        costs = rest.costs[:, None] + 1e-300
        if self._shortlist and np.array_equal(fitter.whitener, self._whitener):
            few, others = self._shortlist
            margins = self._margins(_new_shares(fitter, rest, few), free)
            if margins.max() > self._margins(np.minimum(others / costs, 1).astype(np.float32), free).max():
                return few.directions[margins.argmax()], margins.max()
        margins = self._margins(shares := _new_shares(fitter, rest, grid), free)
        if len(fitter.manifold) >= LARGE_ARRAY and (count := int(_SHORTLISTED * len(margins))):
            order = np.argsort(-margins)
            few = Grid(grid.directions[order[:count]], np.zeros(0), grid.step)
            self._shortlist = few, shares.take(order[count:], axis=1) * costs
            self._whitener = fitter.whitener
        return grid.directions[margins.argmax()], margins.max()


def _new_shares(fitter: DmlFitter, fit: Fit, grid: Grid) -> Array:
    """Return `DmlFitter.shares`, but 0 for a direction that the fit has already.

    The scan's rounded frequencies make that one look new, and it would be added again and again.
    """
    shares = fitter.shares(fit, grid)
    if len(fit.directions):
        shares[:, (grid.directions @ fit.directions.T).max(axis=1) > 1 - 1e-14] = 0
    return shares


def _less_leakage(shares: Array, band: Band, fitter: DmlFitter, fit: Fit) -> Array:
    """Return a scan's shares (F, G), less what a bin's width lets each wave leak into its neighbours."""
    beside = band.space.apart(fitter.grid.directions, fit.directions).min(axis=1) < 4 * fitter.grid.step
    parts = fitter.data.reshape(len(shares), -1).view(float)
    leaked = leakage_floor(band.array, band.bin_hz) * (np.vecdot(parts, parts) / fit.costs - 1)
    shares[:, beside] = np.maximum(shares[:, beside] - leaked[:, None], 0)
    return shares


def is_drowned(features: Array) -> bool:
    """Whether each of the waves with these `FEATURES` (K, n) has more echo than sound in its beam.

    That must hold in the prominent bins too, or a narrow sound is judged by the empty ones beside it.
    """
    shares = features[:, [FEATURES.index(name) for name in ("signal_share", "prominent_signal_share")]]
    echoes = features[:, FEATURES.index("array_error")]
    return bool(len(features) and shares.max() < _DROWNED_SHARE and echoes[0] > np.log(1e-3))


def is_in_white_noise(features: Array) -> bool:
    """Whether the waves with these `FEATURES` (K, n) left no sign of a diffuse field or of echoes."""
    coloured, coherent = (features[:, FEATURES.index(name)] for name in ("is_coloured", "residual_coherence"))
    return bool(len(features) and not coloured[0] and coherent[0] < _COHERENT_BY_CHANCE)


def clean_waves(features: Array) -> Array:
    """Return which waves with these `FEATURES` (K, n) pass the GLRT; none if a room may be behind them."""
    glrt, share = (features[:, FEATURES.index(name)] for name in ("glrt", "signal_share"))
    return (glrt > 0) & (is_in_white_noise(features) or share.max(initial=0) > _CLEAN_SHARE)


def calm_bins(band: Band) -> Array:
    """Return which bins (F,) hold a steady tone, or lie in a stretch whose power does not come and go."""
    firsts = np.arange(0, max(len(band.frequencies_hz) - _GROUP_BINS // 2, 1), _GROUP_BINS)
    levels = np.add.reduceat(band.roots.cell_powers, firsts)
    is_calm = np.log(levels).sum(axis=1) > levels.shape[1] * (
        np.log(levels.sum(axis=1) / levels.shape[1]) - _BURSTY
    )
    groups = np.minimum(np.arange(len(band.frequencies_hz)) // _GROUP_BINS, len(firsts) - 1)
    return is_calm[groups] | (band.lines & (band.steadiness > TONE_STEADINESS))


def _finite(covariances: Array) -> Array:
    """Two waves that have run together have no covariance: give them one of a radian."""
    with np.errstate(invalid="ignore"):  # its diagonal may hold infinities of both signs
        is_usable = np.abs(covariances.trace(axis1=1, axis2=2)) < 2
    return np.where(is_usable[:, None, None], covariances, np.eye(covariances.shape[1]))


def _features(band: Band, bins: Array, arrivals: Arrivals, thresholds: GlrtThresholds) -> list[Array]:
    fit, ratios, shares = arrivals.fit, arrivals.log_likelihood_ratios + 1e-6, arrivals.signal_share
    weights, count = ratios / ratios.sum(axis=0), len(fit.directions)
    glrt = np.log(thresholds.margin(ratios) + 0.01)
    products = fit.amplitudes @ hermitian(fit.amplitudes)
    coherence = (
        np.abs(products) ** 2 / (fit.powers[:, :, None] * fit.powers[:, None] + 1e-300) * (1 - np.eye(count))
    )
    common = [
        count,
        np.log(arrivals.effective_snapshots.mean() / band.snapshot_count),
        arrivals.coherent_residual,
        np.log(arrivals.reverberant_share + 1e-4),
        len(arrivals.whitened_data.fitter.whitener) > 0,
    ]
    return [
        glrt,
        glrt - glrt.max(),
        shares.mean(axis=0),
        np.log(1.001 - np.sum(weights * shares, axis=0)),
        np.average(shares, axis=0, weights=band.prominence[bins]),
        np.log(arrivals.relative_powers.min(axis=1) + 1e-6),
        above_leakage(arrivals, band.bin_hz),
        np.einsum("fk,fkj->kj", weights, coherence).max(axis=1),
        np.tile(common, (count, 1)),
    ]


def joint_fit(band: Band, directions: Array, is_white: bool = False) -> tuple[Arrivals, Array]:
    """Return the maximum-likelihood fit near K < M given directions, and their covariances (K, D, D)."""
    bins = steady_bins(band)[1]
    noise_model = NoiseModel(band_fitter(band, bins), band.snapshot_count, is_white=is_white)
    arrivals = refit(noise_model, directions, final=True)
    return arrivals, _finite(arrivals.covariances(redundancy(band, bins)))


def leaves_white_noise(band: Band, arrivals: Arrivals) -> bool:
    """Whether the residual is spatially white, and owes nothing to the waves' signals, within chance.

    In p dimensions and L snapshots, Lp² times a bin's excess sphericity is about χ²(ν) - ν, with ν = p² - 1
    (John, 1971).
    """
    free, snapshots = arrivals.free, band.snapshot_count
    if free <= 1 or len(arrivals.whitened_data.fitter.whitener):
        return False
    expected = white_sphericity(free, snapshots)
    excess, degrees = sphericity(arrivals.fit.residual) - expected, free**2 - 1
    by_chance = (chdtri(degrees, 0.01 / len(excess)) - degrees) / (snapshots * free**2)
    return bool(
        excess.max() < max(by_chance, 1.2 / snapshots + 0.1 * expected)
        and excess.mean() < 0.6 / snapshots
        and arrivals.coherent_residual < _COHERENT_BY_CHANCE
    )


def are_all_waves(band: Band, directions: Array) -> bool:
    """Whether exact tests show that waves near these directions are all there is.

    That needs white noise behind the waves, no sign of another, and each wave far beyond chance in the
    bins that cannot alias.
    """
    search, bins = steady_bins(band)
    if np.count_nonzero(band.tones) or not len(search) or len(directions) + 1 >= len(band.array):
        return False
    data = NoiseModel(band_fitter(band, bins), band.snapshot_count, is_white=True).prewhiten(directions)
    fit, converged = data.fitter.refine(
        directions, 0.01 / (len(bins) * len(band.array) * band.snapshot_count), 4
    )
    arrivals = Arrivals(data, fit, band.snapshot_count)
    if not converged or fit.cost < 0.9 * data.costs.sum() or not leaves_white_noise(band, arrivals):
        return False
    rows = np.searchsorted(bins, search)
    fitter = replace(
        data.fitter, data=data.fitter.data[rows], frequencies_hz=data.fitter.frequencies_hz[rows]
    )
    thresholds = GlrtThresholds.of(fitter, redundancy(band, search), band.tones[search])
    unaliased = band.frequencies_hz[bins] < band.array.aliasing_hz
    if (unaliased @ arrivals.log_likelihood_ratios).min() < _FAR_BEYOND * thresholds.needed:
        return False
    searched = fit._replace(
        steering=fit.steering[rows],
        inverse_gram=fit.inverse_gram[rows],
        residual=fit.residual[rows],
        costs=fit.costs[rows],
    )
    shares = _less_leakage(fitter.shares(searched), band, fitter, searched)
    return bool(band.snapshot_count * thresholds.scan_margin(shares, arrivals.free).max() <= 1)

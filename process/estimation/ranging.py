"""Each source's own range, where the curvature of its wavefront shows it. Elsewhere it stays far.

Errors of the sensors bend a wavefront too. So a curvature counts only if it is large beside what the same
wave's remaining misfit could have caused.
"""

from dataclasses import replace

import numpy as np

from ...core.aliases import Array
from ..auto.narrowband import decide, snapshots_of
from ..auto.narrowband_features import Models, Snapshots
from ..detection.glrt import Arrivals, GlrtThresholds, refit
from ..detection.signal_rank import RANK_TOLERANCE
from ..likelihood.array_error import phase_error_covariance
from ..likelihood.bin_selection import band_fitter, redundancy, searchable_hz, steady_bins
from ..likelihood.dml import LARGE_ARRAY, DmlFitter, Fit
from ..likelihood.noise_model import NoiseModel
from ..likelihood.standard_errors import seems_far, white_noise_std, wider
from ..manifold.base import MAX_GRID_POINTS, Manifold
from ..manifold.free_field import FreeField, free_field
from ..manifold.narrowband import is_far_field, narrowband
from ..manifold.near_field import NearField, Ranged, point_sources
from ..model.problem import Band, Problem, Solution
from ..signals.covariance import hermitian
from .estimators import Estimator, Solver
from .request import Request

_SHOWN = 5.0  # in standard deviations: a range is then known to a fifth
_SUSPECTED = 2.5
_ROUNDING = 1e-6  # of a coordinate: without noise, what a search leaves would pass for a curvature
_SPARE_SENSORS = 3  # beyond a near wave's own unknowns, to show the array's error
_RANGING_WAVELENGTHS = 1.5  # across a smaller array, a wave from one aperture away bends by under 0.35 rad
_FOCUSING_WAVELENGTHS = 4.0
_BLURRED = 1.2  # the power that focusing must gain
_FOCUS_BINS = 12
_MOST_WAVES, _SPARE_WAVES = 32, 2  # the spare ones show the classifier that no more are needed
_MOST_SWAPPED = 4  # a scan over ranges is too dear to place more waves anew


def near_field_of(manifold: Manifold) -> NearField | None:
    """Return the near field of a free one, if it has the sensors to tell a curvature from their errors."""
    if type(manifold) is not FreeField or len(manifold) < manifold.space.dims + 2 + _SPARE_SENSORS:
        return None
    return point_sources(free_field(manifold.array, None, manifold.space.elevation_deg))


def focused(band: Band) -> Band:
    """Return the band with its manifold at the strongest source's range, if a far beam would blur that."""
    near = near_field_of(band.manifold)
    if near is None or near.beam_width_rad(band.frequencies_hz.max()) * _FOCUSING_WAVELENGTHS > 1:
        return band
    weights = np.maximum(band.coherence, 1e-6) ** 2
    mean_hz = float(weights @ band.frequencies_hz / weights.sum())
    if near.beam_width_rad(mean_hz) * _FOCUSING_WAVELENGTHS > 1:
        return band
    # The lowest frequencies that feel the curvature have the coarsest grid.
    highest_hz = min(
        max(2 * _FOCUSING_WAVELENGTHS * near.beam_width_rad(1.0), mean_hz), searchable_hz(near) / 2
    )
    bins = steady_bins(band, band.frequencies_hz <= highest_hz)[0]
    if not len(bins):
        return band
    bins = bins[:: -(-len(bins) // _FOCUS_BINS)]
    far = band_fitter(band, bins)
    fitter, total = replace(far, manifold=near), np.vdot(far.data, far.data).real
    plane = far.extend(far.at(band.space.nowhere), 1, 1e-3)
    if _most_of_one_wave(plane) < (needed := _BLURRED * (total - plane.cost)):
        return band
    fit = fitter.extend(fitter.at(near.space.nowhere), 1, 1e-3)
    curvature, by_chance = fit.directions[0, 3], total / len(near)
    if curvature <= 0 or total - fit.cost < max(2 * by_chance, needed):
        return band
    range_m = 2 ** (round(-8 * np.log2(curvature)) / 8)  # rounded, so that windows share their tables
    return band.on(free_field(band.array, range_m, band.space.elevation_deg))


def _most_of_one_wave(fit: Fit) -> float:
    """Return the power that a wave of any shape could explain in place of the fit's one.

    That is all that follows this wave's signal, or else the strongest other signal in the residual.
    """
    following = fit.amplitudes @ hermitian(fit.residual)
    own = fit.own_gains + np.vecdot(following, following).real / (fit.powers + 1e-300)
    return float(max(own.sum(), np.linalg.eigvalsh(hermitian(fit.residual) @ fit.residual)[:, -1].sum()))


def ranged_on_band(
    band: Band, solution: Solution, covariances: Array, heard_hz: Array
) -> tuple[Band, Solution]:
    """Return the band and the solution in the near field, if any source is in it or the band is focused.

    `covariances` (K, D, D) are those of the directions, and `heard_hz` (K,) where each source's power lies.
    """
    near, count = near_field_of(band.manifold), len(solution.directions)
    is_focused = not is_far_field(band.manifold)
    if near is None or 2 * count > len(near):
        return band, solution
    is_small = near.beam_width_rad(heard_hz.max()) * _RANGING_WAVELENGTHS > 1
    if not is_focused and (is_small or band.snapshot_count < 2):  # one snapshot hides the array's error
        return band, solution
    if not len(bins := steady_bins(band)[is_focused]):
        return band, solution
    assert isinstance(band.manifold, FreeField)
    ranged, starts = band.on(near), near.space.at(solution.directions, 1 / (band.manifold.range_m or np.inf))
    arrivals = refit(NoiseModel(band_fitter(ranged, bins), band.snapshot_count, is_white=True), starts)
    places, spreads = arrivals.directions, arrivals.covariances(redundancy(band, bins))
    stayed = near.space.apart(places, starts).diagonal() < near.beam_width_rad(
        band.frequencies_hz[bins].mean()
    )
    for index in np.flatnonzero(stayed & _is_near(near.space, places, spreads)):
        shown = phase_error_covariance(ranged, bins, np.roll(places, -index, axis=0))
        spreads[index] = wider(spreads[None, index], shown[None])[0]
    is_near = stayed & _is_near(near.space, places, spreads)
    if not is_near.any() and not is_focused:
        return band, solution
    joined = np.pad(covariances, ((0, 0), (0, 1), (0, 1)))
    joined[:, -1, -1] = np.where(is_near, spreads[:, -1, -1], np.inf)
    curvatures = np.where(is_near | stayed & is_focused, np.maximum(places[:, 3], 0), starts[:, 3])
    return ranged, replace(
        solution,
        directions=near.refocused(starts, curvatures),
        covariances=np.nan_to_num(joined, posinf=1e6),
        interferers=None
        if solution.interferers is None
        else near.space.at(solution.interferers, starts[0, 3]),
    )


def ranged_at_one_frequency(problem: Problem, estimator: Estimator) -> tuple[Problem, Solution]:
    """Return the problem and its solution, both in the near field if any source is there.

    A large array blurs a near source into many plane waves, which are dear to find and lie far from it. So
    there the search covers all ranges first. Elsewhere, the far solution shows if its waves are curved.
    """
    near, request = near_field_of(problem.manifold.wideband), estimator.request
    if near is None:
        return problem, estimator.at_one_frequency(problem)
    if len(near) >= LARGE_ARRAY and (request.is_auto or not problem.sources) and _shows_range(problem, near):
        return _in_near_field(problem, near, request) or (problem, estimator.at_one_frequency(problem))
    solution = estimator.at_one_frequency(problem)
    if len(solution.directions) >= len(near) or not is_curved(problem, solution.waves):
        return problem, solution
    return _in_near_field(problem, near, request, len(solution.waves)) or (problem, solution)


def _in_near_field(
    problem: Problem, near: NearField, request: Request, plane_waves: int | None = None
) -> tuple[Problem, Solution] | None:
    """Return None if all the sources are far.

    They are no more than the `plane_waves` that fit them. If that is unknown, the widest gap between the
    eigenvalues gives a first count, which is doubled until some waves are to spare.
    """
    ranged = replace(problem, manifold=narrowband(near, problem.manifold.frequency_hz))
    snapshots = snapshots_of(ranged)
    most = _MOST_WAVES if plane_waves is None else plane_waves + _SPARE_WAVES
    most = problem.sources or min(most, request.most_sources(problem.snapshots, 1, False), len(near) - 2)
    count, plain = most, snapshots.noise_model.plain
    if plane_waves is None and not problem.sources:
        values = snapshots.eigenpairs[1][0, :most] + RANK_TOLERANCE
        count = min(int(np.argmax(values / np.append(values[1:], np.inf))) + 1 + _SPARE_WAVES, most)
    while True:
        fits = _nested_places(snapshots, count, most)
        if plane_waves is None and not _is_suspected(plain, problem.snapshots, fits[-1]):
            return None
        found = _likeliest_model(snapshots, fits, problem.sources)
        if len(fits) >= min(len(found.directions) + _SPARE_WAVES, most):
            break
        count = min(2 * len(fits), most)
    found = found if problem.sources else found.likeliest(request.min_confidence, request.max_sources)
    assert found.covariances is not None
    if not _is_near(near.space, found.directions, found.covariances).any():
        return None
    return ranged, found if request.is_auto else _by_method(problem, near, found, Solver(request))


def _nested_places(snapshots: Snapshots, least: int, most: int) -> list[Array]:
    """Return the places of 1, 2, 3... waves that fit the strong eigenvectors: `least` to `most` at the end.

    It goes a few waves past the last that took more than any place would from one snapshot of noise.
    """
    plain, (vectors, values) = snapshots.noise_model.plain, snapshots.eigenpairs
    fitter = replace(plain, data=vectors[..., :least] * np.sqrt(values[:, None, :least]))
    by_chance = GlrtThresholds.of(fitter, 1.0, snapshots.noise_model.tones).per_tone
    fit, places = fitter.at(fitter.manifold.space.nowhere), list[Array]()
    while (count := len(places) + 1) <= min(least, most):
        before, fit = fit.cost, fitter.extend(fit)
        fit = fitter.swap(fit) if count <= _MOST_SWAPPED else fit
        places.append(fit.directions)
        if RANK_TOLERANCE < fit.cost < before * np.exp(-by_chance / max(fitter.freedom(count, 1), 1)):
            least = max(least, count + _SPARE_WAVES)
    return places


def _likeliest_model(snapshots: Snapshots, fits: list[Array], sources: int | None) -> Solution:
    """Let `auto`'s classifier choose among the nested `fits`."""
    noise_model, most = snapshots.noise_model, len(fits)
    models = [Arrivals.at(noise_model, places) for places in fits]
    null = Arrivals.at(noise_model, noise_model.plain.manifold.space.nowhere)
    chosen, confidence, widening = decide(snapshots, Models(null, models, most), sources or 0)
    fit, converged = noise_model.plain.refine(models[chosen].directions)
    covariances = Arrivals.at(noise_model, fit.directions).covariances() * widening
    return Solution(
        fit.directions, converged, covariances=covariances, confidence=None if sources else confidence
    )


def _shows_range(problem: Problem, near: NearField) -> bool:
    """Whether the array is wide enough to show a curvature, and not too wide for a scan over ranges."""
    beam_width = problem.manifold.beam_width
    points = near.space.extent * (3 / beam_width) ** near.space.dims
    return beam_width * _RANGING_WAVELENGTHS <= 1 and points <= MAX_GRID_POINTS / 2


def is_curved(problem: Problem, directions: Array) -> bool:
    """Whether waves from these directions would rather be near. Most data stop at the first step."""
    near = near_field_of(problem.manifold.wideband)
    if near is None or not len(directions) or not _shows_range(problem, near):
        return False
    if seems_far(problem, directions[: problem.sensors // 2]):
        return False
    fitter = DmlFitter(problem.data[None], problem.manifold.frequencies_hz, near)
    starts = near.space.at(directions[: len(near) // 2])
    tolerance = min(_SUSPECTED**2 / max(fitter.freedom(len(starts), problem.snapshots), 1), 0.1)
    fit = fitter.refine(starts, tolerance, 8)[0]
    places, curvatures = fit.directions, fit.directions[:, 3] * near.space.unit_m
    if curvatures.any():  # the full error bars are dear, and wider than this bound
        least = white_noise_std(fit, fitter.freedom(len(starts), problem.snapshots))[:, -1]
        if (curvatures < _SUSPECTED * least).all():
            return False
    return _is_suspected(fitter, problem.snapshots, places)


def _is_suspected(fitter: DmlFitter, snapshots: float, places: Array) -> bool:
    """Whether any of the `places` seems near, if the noise is white."""
    if places[:, 3].max() <= 0:
        return False
    space, arrivals = fitter.manifold.space, Arrivals.at(NoiseModel(fitter, snapshots, is_white=True), places)
    assert isinstance(space, Ranged)
    return bool(_is_near(space, places, arrivals.covariances(), _SUSPECTED).any())


def _by_method(problem: Problem, near: NearField, found: Solution, solver: Solver) -> Solution:
    """Give each source that was `found` the direction of the method, when focused on its range."""
    places, space, solution = found.directions.copy(), near.space, found
    kept = np.zeros(len(places), bool)
    for index, curvature in enumerate(found.directions[:, 3].tolist()):
        manifold = free_field(near.array, 1 / curvature if curvature > 0 else None, space.elevation_deg)
        solution = solver.at_one_frequency(
            replace(
                problem, manifold=narrowband(manifold, problem.manifold.frequency_hz), sources=len(places)
            )
        )
        distances = space.far.apart(solution.directions, found.directions[:, :3])
        own = np.flatnonzero(distances.argmin(axis=1) == index)
        if len(own):
            places[index, :3], kept[index] = solution.directions[own[distances[own, index].argmin()]], True
    assert found.covariances is not None
    return replace(
        solution,
        directions=places[kept],
        powers=None,
        covariances=found.covariances[kept],
        confidence=None if found.confidence is None else found.confidence[kept],
    )


def _is_near(space: Ranged, places: Array, covariances: Array, deviations: float = _SHOWN) -> Array:
    return places[:, 3] * space.unit_m > deviations * np.sqrt(np.abs(covariances[:, -1, -1]) + _ROUNDING**2)


def ranges_m(space: Ranged, places: Array, covariances: Array) -> tuple[Array, Array]:
    """Return each place's range and its standard deviation, (K,). Both are NaN for one that may be far."""
    range_m = 1 / np.where(_is_near(space, places, covariances), places[:, 3], np.nan)
    return range_m, range_m**2 * np.sqrt(np.abs(covariances[:, -1, -1])) / space.unit_m

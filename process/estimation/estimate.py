"""Bearings from snapshots or a covariance matrix."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...core import InputError, SensorArray
from ...core.aliases import Array
from ..detection.confidence import glrt_confidence
from ..detection.glrt import judged_snapshot_count
from ..likelihood.dml import DmlFitter
from ..likelihood.source_spectra import source_spectra
from ..likelihood.standard_errors import narrowband_statistics
from ..manifold.aliasing import may_have_twins
from ..manifold.base import Manifold
from ..manifold.narrowband import narrowband
from ..manifold.near_field import Ranged
from ..manifold.space import Space
from ..model.estimate import Estimate, Evidence, empty_estimate
from ..model.problem import Band, Problem, Solution
from .aliases import with_alias
from .estimators import Estimator, start
from .ranging import focused, ranged_at_one_frequency, ranged_on_band, ranges_m
from .request import USUAL_CONFIDENCE, MethodChoice, Request, check_phase, checked_data, checked_frequencies
from .wideband import band_covariances, with_aliases, with_phase_errors


def estimate(
    snapshots: ArrayLike,
    array: SensorArray | Manifold,
    frequency: ArrayLike,
    method: MethodChoice = "auto",
    sources: int | None = None,
    *,
    range_m: float | str | None = None,
    min_confidence: float | None = None,
    max_sources: int | None = None,
    elevation_deg: float | None = None,
    **options: Any,
) -> Estimate:
    """Estimate the directions of the sources in complex snapshots.

    Parameters
    ----------
    snapshots : (M, L) at one frequency, or (F, M, L) at F, as recorded, with NumPy's FFT sign.
        The array's gains, phases and delays are taken out here.
    frequency : in Hz, a number or (F,). For IQ data, the radio frequency.
    method : a name in `METHODS`, or a function (snapshots, array, frequency_hz, sources) that returns
        bearings
    sources : how many to find; None counts them, and may find none
    range_m : the sources' distance from the array's centre, or "far". By default each one's own is
        estimated, where its wavefront's curvature shows it.
    min_confidence : when counting, leave out sources whose confidence is lower; 0.5 by default
    max_sources : when counting, report at most this many
    elevation_deg : the sources' elevation, if it is known
    options : the method's own, and ``counter``: "auto", "mdl", "aic" or "sorte"

    Raises
    ------
    InputError : if the data, the array, the method and the count do not go together
    """
    request = Request.checked(
        array, method, sources, range_m, options, min_confidence, max_sources, elevation_deg
    )
    frequencies_hz = checked_frequencies(frequency)
    data = checked_data(snapshots, "snapshots", frequencies_hz.shape, len(array))
    check_phase(snapshots, data)
    request.check_snapshots(data.shape[-1], frequencies_hz.size)
    return _estimate_checked(data, frequencies_hz, request, None)


def estimate_covariance(
    covariance: ArrayLike,
    array: SensorArray | Manifold,
    frequency: ArrayLike,
    method: MethodChoice = "auto",
    sources: int | None = None,
    *,
    snapshots: int | None = None,
    range_m: float | str | None = None,
    min_confidence: float | None = None,
    max_sources: int | None = None,
    elevation_deg: float | None = None,
    **options: Any,
) -> Estimate:
    """Like `estimate`, from R = Y·Yᴴ / L, shape (M, M) or (F, M, M).

    `snapshots` is L. Counting and `std_deg` depend on it, so give it if you know it. Otherwise it is
    judged from how flat the noise is, which is rough with fewer than about 8 sensors.
    """
    request = Request.checked(
        array, method, sources, range_m, options, min_confidence, max_sources, elevation_deg
    )
    frequencies_hz = checked_frequencies(frequency)
    matrices = checked_data(covariance, "covariance values", frequencies_hz.shape, len(array)).astype(complex)
    is_count = isinstance(snapshots, int | np.integer) and not isinstance(snapshots, bool) and snapshots >= 1
    if snapshots is not None and not is_count:
        raise InputError(f"snapshots is {snapshots!r}: give how many were averaged, 1 or more")
    size = np.abs(matrices).max()
    if (
        matrices.shape[-1] != len(array)
        or np.abs(matrices - matrices.conj().swapaxes(-1, -2)).max() > 1e-4 * size
    ):
        raise InputError("the covariance is not square and Hermitian: give Y·Yᴴ / L, or use estimate(Y)")
    values, vectors = np.linalg.eigh(matrices)
    if values.min() < -1e-4 * size:
        raise InputError("the covariance has negative eigenvalues: give Y·Yᴴ / L, with its diagonal")
    roots = vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
    roots[..., ~matrices.diagonal(0, -2, -1).reshape(-1, len(array)).any(axis=0), :] = 0
    if snapshots is None:
        snapshots = _judged_snapshots(roots, frequencies_hz, request)
    request.check_snapshots(snapshots, frequencies_hz.size)
    roots = roots[..., -min(snapshots, len(array)) :]
    return _estimate_checked(roots * np.sqrt(roots.shape[-1]), frequencies_hz, request, int(snapshots))


def _judged_snapshots(roots: Array, frequencies_hz: Array, request: Request) -> int:
    """Judge from the strongest frequency's square root of the covariance."""
    stack = roots.reshape(-1, *roots.shape[-2:])
    index = int(np.argmax(np.abs(stack).max(axis=(1, 2))))
    alive, frequency_hz = (
        stack[index].any(axis=1) | request.sensors.array.is_coincident,
        frequencies_hz.reshape(-1)[index],
    )
    if alive.sum() < 2:
        return len(alive)
    sensors = (
        request.sensors if alive.all() else request.without(tuple(np.flatnonzero(~alive)), "sensors").sensors
    )
    data = sensors.calibrated(stack[index][alive], frequency_hz)
    return judged_snapshot_count(Problem.of(data, narrowband(sensors.manifold, float(frequency_hz))))


def _estimate_checked(data: Array, frequencies_hz: Array, request: Request, averaged: int | None) -> Estimate:
    if pattern := request.sensors.array.pattern:
        pattern.check_band(frequencies_hz.min(), frequencies_hz.max())
    if dead := () if request.sensors.array.is_coincident else dead_sensors(data):
        request = request.without(dead, "sensor(s) " + ", ".join(map(str, dead)))
        data = np.delete(data, dead, axis=-2)
    data, estimator = request.sensors.calibrated(data, frequencies_hz, averaged), start(request)
    if frequencies_hz.size == 1:
        result = estimate_narrowband(
            data.reshape(data.shape[-2:]), frequencies_hz.item(), estimator, averaged
        )
    else:
        rising = np.argsort(frequencies_hz, kind="stable")
        band = Band(data[rising], frequencies_hz[rising], request.manifold, request.sources, averaged)
        result = estimate_band(band, estimator)
    if not dead:
        return result
    warnings = tuple(f"sensor {sensor} holds only zeros and was left out" for sensor in dead)
    return replace(result, warnings=warnings + result.warnings)


def dead_sensors(data: Array) -> tuple[int, ...]:
    """Return the sensors that hold only zeros in data (..., M, L). One value may be zero by chance."""
    if data.size == data.shape[-2] or data[..., 0].all():
        return ()
    alive = data.any(axis=-1).reshape(-1, data.shape[-2]).any(axis=0)
    return tuple(np.flatnonzero(~alive).tolist()) if alive.any() else ()


def estimate_narrowband(
    data: Array,
    frequency_hz: float,
    estimator: Estimator,
    snapshots: float | None = None,
    bin_hz: float = 0.0,
) -> Estimate:
    """Estimate from `calibrated` data (M, r) that is worth `snapshots` independent ones, r by default."""
    request = estimator.request
    if not data.any() or request.sources == 0:
        return empty_estimate(request.method.name)
    manifold = narrowband(request.manifold, frequency_hz)
    problem = Problem.of(data, manifold, request.sources, snapshots, bin_hz)
    if request.estimates_range:
        problem, solution = ranged_at_one_frequency(problem, estimator)
    else:
        solution = estimator.at_one_frequency(problem)
    if not len(solution.directions):
        return _assemble(solution, request, manifold.space, *np.zeros((6, 0)))
    for index in may_have_twins(manifold, solution.directions) if problem.manifold is manifold else ():
        others = np.delete(solution.directions, index, axis=0)
        solution = with_alias(solution, index, manifold, DmlFitter.of(problem), others)
    powers, covariances, widening = narrowband_statistics(problem, solution)
    space, confidence = problem.manifold.space, solution.confidence
    std_deg = space.bearing_std_deg(solution.directions, covariances)
    if confidence is None:
        snapshots_left = np.maximum(problem.snapshots / widening, 1)
        confidence = glrt_confidence(powers, std_deg, request.manifold, frequency_hz, snapshots_left)
    spectra = np.full(len(powers), frequency_hz), np.full(len(powers), bin_hz)
    powers = powers * problem.scale**2
    return _assemble(solution, request, space, covariances, std_deg, powers, confidence, *spectra)


def estimate_band(band: Band, estimator: Estimator) -> Estimate:
    """Estimate from `calibrated` data at several frequencies, of which any may be silent."""
    request = estimator.request
    if request.sources == 0:
        return empty_estimate(request.method.name)
    if not 0 < np.count_nonzero(band.snapshots[:, 0, 0]) == len(band.snapshots):
        heard = np.flatnonzero(band.snapshots.any(axis=(1, 2)))
        if not len(heard):
            return empty_estimate(request.method.name)
        band = band.only(heard)
    if len(band.frequencies_hz) == 1:
        frequency_hz = float(band.frequencies_hz[0])
        return estimate_narrowband(band.snapshots[0], frequency_hz, estimator, band.averaged, band.bin_hz)
    band = focused(band) if request.estimates_range else band
    solution = estimator.on_band(band)
    if not len(solution.directions):
        return _assemble(solution, request, band.space, *np.zeros((6, 0)))
    powers, *spectra = _spectra(band, solution)
    covariances = with_phase_errors(band, solution.directions, band_covariances(band, solution), *spectra)
    solution = replace(with_aliases(band, solution, *spectra), covariances=covariances)
    if request.estimates_range:
        band, solution = ranged_on_band(band, solution, covariances, spectra[0])
    if isinstance(band.space, Ranged):
        powers, *spectra = _spectra(band, solution)
    assert solution.covariances is not None
    covariances, confidence = solution.covariances, solution.confidence
    std_deg = band.space.bearing_std_deg(solution.directions, covariances)
    if confidence is None:
        rms = band.roots.rms
        shares, snapshots = powers / (rms @ rms), band.snapshot_count * len(rms)
        confidence = glrt_confidence(shares, std_deg, request.manifold, band.frequencies_hz.max(), snapshots)
    return _assemble(solution, request, band.space, covariances, std_deg, powers, confidence, *spectra)


def _spectra(band: Band, solution: Solution) -> tuple[Array, Array, Array]:
    """Return the sources' powers, frequencies and bandwidths."""
    powers, frequencies_hz, bandwidths_hz = (
        v[: len(solution.directions)] for v in source_spectra(band, solution.waves)
    )
    return powers if solution.powers is None else solution.powers, frequencies_hz, bandwidths_hz


def _assemble(
    solution: Solution,
    request: Request,
    space: Space,
    covariances: Array,
    std_deg: Array,
    powers: Array,
    confidence: Array,
    frequencies_hz: Array,
    bandwidths_hz: Array,
) -> Estimate:
    places = solution.directions
    bearings_deg, elevations_deg = space.angles(places)
    order = bearings_deg.argsort()
    alias_deg, shared = np.full(len(order), np.nan), confidence.copy()
    for index, (rival_deg, share) in solution.aliases.items():
        alias_deg[index], shared[index] = rival_deg, confidence[index] * share
    # Unless more than the usual confidence is asked for, a source whose only doubt is its alias is kept. So
    # is a count that no classifier made, since the GLRT's confidence would drop true sources from it.
    is_strict = request.min_confidence > USUAL_CONFIDENCE
    if request.sources is None and (solution.confidence is not None or is_strict):
        order = order[(shared if is_strict else confidence)[order] >= request.min_confidence]
    name, warnings = request.method.name, solution.warnings
    if not solution.converged:
        warnings += (f"{name} stopped at its limit before it converged: its bearings may be off",)
    near: tuple[Array, ...] = ()
    if isinstance(space, Ranged):
        range_m, range_std_m = ranges_m(space, places[order], covariances[order])
        near = range_m, range_std_m, request.sensors.array.centre + range_m[:, None] * places[order, :3]
    return Estimate(
        bearings_deg[order],
        elevations_deg[order],
        std_deg[order],
        powers[order],
        name,
        bool(solution.converged),
        int(solution.iterations),
        Evidence(solution.evidence, request.manifold.space),
        warnings,
        shared[order],
        frequencies_hz[order],
        bandwidths_hz[order],
        alias_deg[order],
        *near,
    )

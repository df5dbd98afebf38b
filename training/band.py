"""Labelled candidates on a band: from a scene through the product's own proposers and features."""

import numpy as np

from gridless.core import InputError, Profile, SensorArray, StreamInfo
from gridless.core.aliases import Array
from gridless.process import Settings
from gridless.process.auto.features import describe, feature_names
from gridless.process.auto.neighbours import REMEMBERED_WINDOWS, adjacency
from gridless.process.auto.refinement import Estimates
from gridless.process.auto.support import Support
from gridless.process.auto.wideband import FEWEST_BINS, FEWEST_FRAMES, WidebandAuto, propose
from gridless.process.streaming.settings import make_plan
from gridless.process.streaming.window_analysis import WindowAnalyser

from .examples import Example, bearing_misses_rad
from .propagation import SPEED
from .scene import Scene, Truth
from .scenes import random_scene

FEATURES, SCENES, EPOCHS = feature_names(), 32000, 30
_RIGHT_RAD = np.radians(10)
_SOUNDING = 1e-3  # of a source's loudest window


def examples(seed: int, number: int) -> list[Example]:
    """The labels say if a candidate is the first within 10° of a source that sounds, and if it is pick-up.

    The errors are each proposer's, across the bearing, in radians.
    """
    scene = random_scene(seed, number)
    array = SensorArray(scene.positions, SPEED)
    sensors, count = scene.samples.shape
    info, profile = (
        StreamInfo(scene.rate, sensors, scene.samples.dtype, scene.centre_hz),
        Profile("scene", array),
    )
    try:
        plan, request = make_plan(
            info, profile, Settings(window_s=scene.window / scene.rate, band_hz=scene.band_hz)
        )
    except InputError:
        return []
    analyser, auto = WindowAnalyser(info, profile, plan, request, False), WidebandAuto()
    found: list[Example] = []
    heard: list[Array] = []
    powers = [source.power[scene.lead :].reshape(-1, scene.window).mean(axis=1) for source in scene.sources]
    for index, start in enumerate(range(scene.lead, count, scene.window)):
        band = analyser.band(np.ascontiguousarray(scene.samples[:, start : start + scene.window]), request)[0]
        if (
            band.snapshot_count < FEWEST_FRAMES
            or len(band.frequencies_hz) < FEWEST_BINS
            or not len((candidates := propose(cells := auto.cells(band))).directions)
        ):
            continue
        span = np.linspace(start, start + scene.window, 9) / count
        sounding = [
            s for s, p in zip(scene.sources, powers) if p[index] > _SOUNDING * max(p.max(), s.power.mean())
        ]
        support = Support.of(cells, candidates, bool(found))
        heard = [*heard[-REMEMBERED_WINDOWS:], support.candidates.directions]
        weights, labels = (
            adjacency(band.space, heard, cells.beam_width_rad),
            _labelled(support, sounding, span, scene),
        )
        found.append(Example(describe(support), weights, len(heard) - 1, *labels, len(sounding)))
    return found


def _labelled(
    support: Support, sounding: list[Truth], span: Array, scene: Scene
) -> tuple[Array, Array, Array]:
    array, found = support.cells.band.array, support.candidates.directions
    near_rad = min(_RIGHT_RAD, max(3 * support.cells.beam_width_rad, np.radians(3)))
    truths = np.full((len(found), 3), np.nan)
    for source in sounding:
        arc = source.path[np.rint(span * (len(source.path) - 1)).astype(int)]
        # A tone on an array much smaller than its wavelength is still wanted, with a wide error bar.
        wide_rad = min(0.1 * array.beam_width_rad(source.tone_hz), 2 * _RIGHT_RAD) if source.tone_hz else 0.0
        right = bearing_misses_rad(array, found, arc).min(axis=1) < max(near_rad, wide_rad)
        if source.tone_hz:  # an exact alias is reported, with a warning
            waves = np.exp(2j * np.pi * source.tone_hz / SPEED * array.positions @ (found - arc[4]).T)
            right |= (np.abs(waves.mean(axis=0)) > 0.985) & (
                np.linalg.norm(found - arc[4], axis=1) * source.tone_hz * array.aperture_m > 0.9 * SPEED
            )
        for index in np.flatnonzero(right & np.isnan(truths[:, 0]))[:1]:
            truths[index] = arc[4]
    is_source = ~np.isnan(truths[:, 0])

    is_pick_up = np.zeros(len(found), bool)
    if scene.pick_up_hz:
        is_pick_up = ~is_source & _explains_pick_up(support, np.sort(np.concatenate(scene.pick_up_hz)))
    estimates = Estimates.of(support)
    directions, covariances, _ = (
        estimates.refitted(support, is_source | is_pick_up) if is_source.any() else estimates
    )
    errors_rad, formal_rad = np.full((2, len(found), 3), np.nan)
    for index in np.flatnonzero(is_source):
        own, truth = np.isfinite(covariances[index, :, 0, 0]), truths[index]
        across = np.sqrt(1 - truth[0] ** 2) if array.is_line else np.hypot(*truth[:2])
        misses_rad = bearing_misses_rad(array, directions[index, own], truth[None])[:, 0]
        if across > 0.35 and misses_rad.min() < 2 * _RIGHT_RAD:
            errors_rad[index, own] = across * misses_rad
            formal_rad[index, own] = across * np.radians(
                support.cells.band.space.bearing_std_deg(directions[index, own], covariances[index, own])
            )
    return np.column_stack([is_source, is_pick_up]), errors_rad, formal_rad


def _explains_pick_up(support: Support, pick_up_hz: Array) -> Array:
    """Return which candidates (K,) owe their new votes to real-valued bins where the pick-up is."""
    cells = support.cells
    places = np.searchsorted(
        pick_up_hz, [cells.frequencies_hz - cells.band.bin_hz, cells.frequencies_hz + cells.band.bin_hz]
    )
    inside = places[1] > places[0]
    excess = np.maximum(support.sums[0, 2] / cells.totals[0] - 0.08, 0) ** 2
    return (excess @ (inside & (cells.realness > 0.5)) > 0.7 * excess.sum(axis=1)) & (
        excess.sum(axis=1) > 0.05
    )

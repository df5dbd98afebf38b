"""Proposing one source for each lasting peak of the spectrum: a tone, or a radio channel.

Sources that are apart in frequency need no spare sensors, so there may be more of them than sensors.
"""

import numpy as np

from ...core.aliases import Array
from ..likelihood.bin_selection import searchable_hz
from ..likelihood.dml import DmlFitter
from ..likelihood.standard_errors import scatter_covariances
from ..model.problem import Band
from ..signals.covariance import equalised
from .proposals import Proposals

FEATURES = ("prominence", "misfit", "sphericity", "steadiness", "width", "wavelengths")
_PROMINENT = 2.0
_MOST_BINS = 24
_VALLEY = 3.0  # in amplitude


def propose_by_lines(band: Band, count: int) -> Proposals:
    """Return the single-source maximum-likelihood fit to each of the `count` most prominent stretches."""
    lasting = band.prominence * band.steadiness
    occupied = (lasting > _PROMINENT) & (
        band.frequencies_hz <= searchable_hz(band.manifold, band.frequencies_hz)
    )
    if not occupied.any():
        return Proposals.none(len(FEATURES))
    bins = occupied.nonzero()[0]
    gaps = np.flatnonzero(np.diff(band.frequencies_hz[bins]) > 2.5 * band.step_hz) + 1
    stretches = [part for run in np.split(bins, gaps) for part in _split_at_valleys(run, band.roots.rms)]
    stretches.sort(key=lambda stretch: -lasting[stretch].max())
    found = [
        _fitted(band, stretch[np.argsort(-lasting[stretch])[:_MOST_BINS]]) for stretch in stretches[:count]
    ]
    return Proposals(*map(np.array, zip(*found)))


def _split_at_valleys(bins: Array, rms: Array) -> list[Array]:
    """Loud neighbours have skirts that meet. Part them wherever the level dips far below both sides."""
    levels = rms[bins]
    depths = np.minimum(np.maximum.accumulate(levels), np.maximum.accumulate(levels[::-1])[::-1]) / levels
    if depths[deepest := depths.argmax()] < _VALLEY:
        return [bins]
    return _split_at_valleys(bins[:deepest], rms) + _split_at_valleys(bins[deepest + 1 :], rms)


def _fitted(band: Band, bins: Array) -> tuple[Array, Array, Array]:
    """`bins` begin with the most prominent."""
    roots, rms, *_ = band.roots
    data = roots[bins] * (rms[bins] / rms[bins].max())[:, None, None]
    data = (
        equalised(data)
        if band.manifold.is_free_field
        else data / np.linalg.norm(data) * len(band.array) ** 0.5
    )
    fitter = DmlFitter(data, band.frequencies_hz[bins], band.manifold)
    fit = fitter.extend(fitter.at(band.space.nowhere), tolerance=1e-5)
    sensors = len(band.array)
    noise = np.full(len(bins), fit.cost / (len(bins) * (sensors - 1) * band.snapshot_count))
    covariance = scatter_covariances(fit, noise, np.ones((len(bins), 1)), 2.0)[0]
    peak = bins[0]
    features = [
        np.log(band.prominence[peak]),
        np.log(fit.cost / sensors + 1e-4),
        np.log(1.0001 - min(band.coherence[peak], 1.0)),
        band.steadiness[peak],
        np.log(len(bins)),
        -np.log(band.manifold.beam_width_rad(band.frequencies_hz[peak])),
    ]
    return fit.directions[0], covariance, np.array(features)

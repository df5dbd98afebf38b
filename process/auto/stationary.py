"""Sources that sound throughout a window: plane waves fitted to all bins at once."""

from collections.abc import Iterator

import numpy as np

from ...core.aliases import Array
from ..detection.glrt import Arrivals, find_arrivals, resume_arrivals, settle
from ..detection.multipath import LEAST_CONTRAST, MultipathRejector, contrast
from ..geometry.aliasing import settle_aliases
from ..geometry.direction_grid import dimensions
from ..geometry.steering import Manifold
from ..likelihood.bin_selection import HANN_REDUNDANCY, band_fitter, redundancy, search_fitter, steady_bins
from ..likelihood.dml import hermitian
from ..likelihood.noise_model import NoiseModel
from ..model.problem import NO_SOURCES, Band, Solution

_MOST_WAVES = 12
_ECHO_PULL, _FULL_PULL_SHARE = 0.025, 0.04  # in radians, from this share of the power on
_DROWNED_WARNING = (
    "what fits no single direction rivals the direct sound, so a bearing may be that of an echo: move "
    "nearer to the source, or check the profile and --range"
)
_NARROW = 0.02  # a source whose frequencies spread less than this share of their mean may alias


def steady_sources(band: Band, most: int, allowed: Array | None = None, wary: bool = False) -> Solution:
    """Return `band.sources` sources, or as many as there are up to `most`, in the `allowed` bins."""
    search, bins = steady_bins(band, allowed)
    noise_model = NoiseModel(search_fitter(band, search), band.worth, band.tones[search])
    wanted, overlap, arrivals = band.sources or 0, redundancy(band, search), None
    waves = max(min(most, _MOST_WAVES), wanted)
    if not wary and max(wanted, 1) <= len(band.expected) <= waves:
        arrivals = resume_arrivals(noise_model, band.expected, overlap)
    arrivals = arrivals or find_arrivals(noise_model, waves, wanted, overlap)
    if not len(arrivals.directions):
        return NO_SOURCES
    rejector = MultipathRejector(
        noise_model, None if band.averaged else band.snapshots[search], band.bin_hz, wary
    )
    arrivals, keep, width = rejector.sources(arrivals, wanted)
    if not keep.any():
        return NO_SOURCES
    is_drowned = arrivals.in_room and len(search) > 2
    is_drowned = is_drowned and contrast(arrivals, noise_model.tones)[keep].max() < LEAST_CONTRAST
    noise_model = NoiseModel(band_fitter(band, bins), band.worth)
    arrivals = settle(noise_model, arrivals.directions, final=True)
    # Two waves may have run together in the fuller fit.
    while (
        len(keep) > max(wanted, 1)
        and (half := MultipathRejector(noise_model, None, band.bin_hz).split(arrivals)) is not None
    ):
        rest = np.delete(arrivals.directions, half, axis=0)
        kept, keep = keep[half], np.delete(keep, half)
        keep[np.argmax(rest @ arrivals.directions[half])] |= kept
        keep[np.flatnonzero(~keep)[: max(wanted - keep.sum(), 0)]] = True
        arrivals = settle(noise_model, rest, final=True)
    directions, covariances = arrivals.directions.copy(), band_covariances(band, bins, arrivals)
    for index, alone in _lone_tones(band, bins, arrivals):
        directions[index], covariances[index] = alone.directions[0], alone.covariances(HANN_REDUNDANCY)[0]
    directions, warnings = _unaliased(band, arrivals, directions, keep)
    covariances = covariances[keep]
    if is_drowned and not wary:
        warnings += (_DROWNED_WARNING,)
    # Frequencies that resolve a broad or near source pick one of its sides.
    lower = width < band.array.beam_width_rad(band.frequencies_hz)
    if width and lower[search].any() and not lower[search].all():
        again = steady_sources(band, most, lower if allowed is None else lower & allowed, wary)
        for direction, covariance in zip(
            again.directions, () if again.covariances is None else again.covariances
        ):
            near = np.flatnonzero(np.linalg.norm(directions - direction, axis=1) < 2 * width)
            if len(near) == 1:
                directions[near], covariances[near] = direction, covariance
    return Solution(directions, arrivals.converged, covariances=covariances, warnings=warnings)


def _lone_tones(band: Band, bins: Array, arrivals: Arrivals) -> Iterator[tuple[int, Arrivals]]:
    """Fit anew each wave that is only heard in tones of its own: waves absent from a bin still cost it."""
    if len(arrivals.directions) < 2 or not band.overlapped or not np.count_nonzero(band.tones):
        return
    in_tone = np.isin(band.frequencies_hz[bins], band.frequencies_hz[band.tones])
    beams = hermitian(arrivals.fit.steering) @ arrivals.whitened_data.fitter.data
    owners = np.argmax(
        np.sum(np.abs(beams) ** 2, axis=2) / np.sum(np.abs(arrivals.fit.steering) ** 2, axis=1), axis=1
    )
    for index, above_chance in enumerate(np.maximum(arrivals.evidence.T - 3, 0)):
        own = in_tone & (owners == index)
        if own.any() and in_tone @ above_chance > 0.8 * above_chance.sum():
            noise_model = NoiseModel(band_fitter(band, bins[own]), band.worth, own[own])
            # Slid first, or the misfit of a rough direction would pass for unequal sensor noise.
            start = noise_model.plain.refine(arrivals.directions[None, index])[0].directions
            alone = settle(noise_model, start, final=True)
            if alone.worth.min() > band.worth / 3:
                yield index, alone


def band_covariances(band: Band, bins: Array, arrivals: Arrivals) -> Array:
    """Return the covariances (K, D, D) of waves that were fitted in `bins`."""
    covariances = arrivals.covariances(redundancy(band, bins))
    return covariances + echo_variance(band, arrivals.reverberant_share)


def echo_variance(band: Band, reverberant_share: float) -> Array:
    """Return the covariance (D, D) to add for echoes that lie inside the beam, such as the floor's.

    They pull every bin and frame the same way, so no scatter shows them. The size is that measured in
    simulated rooms, where it hardly depends on the array, and at most half of the narrowest beam.
    """
    beam_width = band.array.beam_width_rad(band.frequencies_hz.max())
    pull = min(_ECHO_PULL, beam_width / 2)
    return pull**2 * min(reverberant_share / _FULL_PULL_SHARE, 1.0) * np.eye(dimensions(band.array))


def _unaliased(
    band: Band, arrivals: Arrivals, directions: Array, keep: Array
) -> tuple[Array, tuple[str, ...]]:
    """Treat each source that is only heard near one frequency like a tone."""
    warnings: tuple[str, ...] = ()
    frequencies_hz = arrivals.whitened_data.fitter.frequencies_hz
    if frequencies_hz.max() > 0.9 * band.array.aliasing_hz:
        weights = np.maximum(arrivals.evidence - 4, 1e-9 * arrivals.evidence + 1e-300)
        weights /= weights.sum(axis=0)
        centres_hz = frequencies_hz @ weights
        spreads_hz = np.sum(weights * np.abs(frequencies_hz[:, None] - centres_hz), axis=0)
        for index in np.flatnonzero(keep & (spreads_hz < _NARROW * centres_hz)):
            manifold = Manifold(band.array, float(centres_hz[index]), band.range_m)
            directions[index : index + 1], found = settle_aliases(manifold, directions[index : index + 1])
            warnings = warnings or found
    return directions[keep], warnings

"""`auto` on a band with too few snapshots or frequencies for features: the GLRT decides alone."""

import numpy as np

from ..detection.glrt import find_arrivals
from ..detection.spurious import SpuriousRejector
from ..likelihood.bin_selection import redundancy, search_fitter, steady_bins
from ..likelihood.noise_model import NoiseModel
from ..model.problem import NO_SOURCES, Band, Solution
from .stationary import joint_fit

_MOST_WAVES = 12


def sources_by_glrt(band: Band, most: int) -> Solution:
    """Return `band.sources` sources, or as many as there are up to `most`."""
    search, wanted = steady_bins(band)[0], min(band.sources or 0, most)
    if not len(search):
        return NO_SOURCES
    noise_model = NoiseModel(search_fitter(band, search), band.snapshot_count, band.tones[search])
    arrivals = find_arrivals(
        noise_model, max(min(most, _MOST_WAVES), wanted), wanted, redundancy(band, search)
    )
    frames = None if band.averaged else band.snapshots[search]
    arrivals, keep = SpuriousRejector(noise_model, frames, band.bin_hz).sources(arrivals, wanted)
    if not np.count_nonzero(keep):
        return NO_SOURCES
    arrivals, covariances = joint_fit(band, arrivals.directions)
    return Solution(arrivals.directions[keep], arrivals.converged, covariances=covariances[keep])

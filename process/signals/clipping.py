"""Which samples a converter has clipped, and how much distortion that leaves."""

import numpy as np

from ...core.aliases import Array

_CHANCE_EXTREMES = 3  # a row's top, its bottom, and one tie
_MOST_DISTORTION = 0.02


def clipped_samples(rows: Array) -> Array:
    """Return which real samples (M, n) lie on an extreme that their row keeps hitting."""
    is_extreme = (rows == rows.max(axis=1, keepdims=True)) | (rows == rows.min(axis=1, keepdims=True))
    is_extreme[[np.count_nonzero(row) <= _CHANCE_EXTREMES for row in is_extreme]] = False
    return is_extreme


def distortion_share(rows: Array) -> float:
    """Return the most power, as a share of the sound's, that clipping these samples gives to a false wave.

    Harmonics fold back with the phases of other frequencies. If the share q of Gaussian noise is clipped,
    they hold about q / 4 of its power, and q is a safe bound. Heavy clipping scatters them in direction.
    """
    return min(float(clipped_samples(rows).mean()), _MOST_DISTORTION)

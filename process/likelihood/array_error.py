"""What the sensors' own phase errors add to the uncertainty of a narrow source's direction."""

import numpy as np
from scipy.special import chdtri

from ...core.aliases import Array
from ..model.problem import Band
from ..signals.covariance import hermitian
from .bin_selection import redundancy

USUAL_MISFIT = 0.08
"""The share of a wave that antennas leave unexplained if their phases are 15° off."""
_BY_CHANCE = 0.01


def phase_error_covariance(band: Band, bins: Array, directions: Array) -> Array:
    """Return the covariance (D, D) that phase errors give the first of the waves (K, 3) in these bins.

    The residual, regressed on that wave's signal, gives each sensor's phase error φ. With J the phases'
    slopes, the direction has absorbed J⁺φ, which no averaging removes. The rest shows their variance σ²,
    so the covariance is σ² (JᵀJ)⁻¹. It is zero if noise explains the rest.
    """
    sensors, count, each = len(band.manifold), len(directions), band.space.dims
    freedom = sensors - 1 - each
    if freedom < 1 or count >= sensors - 1 or band.snapshot_count < 2:
        return np.zeros((each, each))
    roots, rms, *_ = band.roots
    data, frequencies_hz = roots[bins] * (rms[bins] / rms.max())[:, None, None], band.frequencies_hz[bins]
    waves = band.manifold.waves(frequencies_hz, directions, slopes=True)
    steering = waves[:, 0].T
    signals = np.linalg.pinv(steering, rcond=0.03) @ data
    residual, own = data - steering @ signals, signals[:, :1]
    following, powers = (residual @ hermitian(own))[..., 0], np.vecdot(own, own).real[:, 0] + 1e-300
    phases = (steering[..., 0].conj() * following).sum(axis=0).imag / powers.sum()

    slopes = ((waves[0, :1].conj() * waves[0, 1:]).imag @ (powers / powers.sum())).T
    slopes -= slopes.mean(axis=0)
    inverse = np.linalg.pinv(slopes, rcond=1e-3)
    rest = phases - phases.mean() - slopes @ inverse @ phases

    noise = np.vecdot(residual, residual).real.sum(axis=1) - np.vecdot(following, following).real / powers
    noise /= (sensors - count) * (band.snapshot_count - 1)
    by_noise = redundancy(band, bins) * (noise @ powers) / (2 * powers.sum() ** 2)
    excess = max(rest @ rest - by_noise * chdtri(freedom, _BY_CHANCE), 0)
    # One degree of freedom less gives Student's variance, for a σ² that is itself estimated.
    return excess / max(freedom - 1, 1) * inverse @ inverse.T

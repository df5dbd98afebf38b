"""Each pair's GCC at a candidate's delays, before and after each sensor's delay may give a little.

On an array whose positions are a little wrong, a source's GCC peaks lie beside the delays that it should
have, but still close around the sensors. Peaks that meet by chance do not gain so.
"""

import numpy as np

from ...core.aliases import Array
from ..kernels.jit import filler
from .cells import Cells

_STEP, _STEPS = 0.008, 4  # a sensor's delay moves by up to so many steps, each this share of the aperture's
_PENALTY = 0.1  # per squared step, against GCCs of unit variance
_SWEEPS = 2


def pair_responses(cells: Cells, steering: Array) -> tuple[Array, Array]:
    """Return the GCCs (3, K, P) of `cells.pairs` for steering vectors (K, 2, M, F): as given, and focused."""
    array, (sensors, first, second, spectra) = cells.band.array, cells.pairs
    vectors = steering[:, 0, sensors] + 1j * steering[:, 1, sensors]
    steered = vectors[:, first].conj() * vectors[:, second] * spectra[:, None]
    delays_s = np.arange(-2 * _STEPS, 2 * _STEPS + 1) * (_STEP * array.aperture_m / array.speed)
    phases = (2 * np.pi * cells.frequencies_hz[:, None] * delays_s).astype(np.float32)
    shifts = len(array) * np.stack([np.cos(phases), np.sin(phases)], axis=1).reshape(-1, len(delays_s))
    gcc = np.ascontiguousarray(steered).view(np.float32).reshape(-1, len(shifts)) @ shifts
    gcc = gcc.reshape(*steered.shape[:3], -1)

    steps = np.zeros((len(steering), len(sensors)), np.int64)
    _ascend(gcc.sum(axis=0), first, second, steps)
    lags = steps[:, first] - steps[:, second] + 2 * _STEPS
    return gcc[..., 2 * _STEPS], np.take_along_axis(gcc, lags[None, :, :, None], axis=3)[..., 0]


@filler
def _ascend(gcc: Array, first: Array, second: Array, steps: Array) -> None:
    """Fill `steps` (K, M) by coordinate ascent on the sum of the pairs' GCCs (K, P, lags)."""
    count, sensors = steps.shape
    for k in range(count):
        for turn in range(_SWEEPS * sensors):
            m, most, best = turn % sensors, -np.inf, 0
            for step in range(-_STEPS, _STEPS + 1):
                steps[k, m], total = step, -_PENALTY * step * step
                for p in range(len(first)):
                    if first[p] == m or second[p] == m:
                        total += gcc[k, p, steps[k, first[p]] - steps[k, second[p]] + 2 * _STEPS]
                if total > most:
                    most, best = total, step
            steps[k, m] = best

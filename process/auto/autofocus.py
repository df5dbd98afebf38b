"""Each pair's GCC at a candidate's delays, before and after each sensor's delay may give a little.

On an array whose positions are a little wrong, a source's GCC peaks lie beside the delays that it should
have, but still close around the sensors. Peaks that meet by chance do not gain so.
"""

from typing import NamedTuple

import numpy as np

from ...core.aliases import Array
from ..geometry.direction_grid import advances_and_slopes_s, move
from ..kernels.jit import filler
from .cells import Cells

_STEP, _STEPS = 0.008, 4  # a sensor's delay moves by up to so many steps, each this share of the aperture's
_PENALTY = 0.1  # per squared step, against GCCs of unit variance
_SWEEPS = 2
_EVEN_GAIN = 200.0  # in the squared mean GCC, at which the TDOAs get half the weight; fitted to simulation


class Focus(NamedTuple):
    """The GCCs (3, K, P) of `Cells.pairs`, `plain` and `focused`, and its sensors' extra advances (K, S)."""

    plain: Array
    focused: Array
    advances_s: Array


def autofocus(cells: Cells, steering: Array) -> Focus:
    """Focus each of the steering vectors (K, 2, M, F)."""
    array, (sensors, first, second, spectra) = cells.band.array, cells.pairs
    vectors = steering[:, 0, sensors] + 1j * steering[:, 1, sensors]
    steered = vectors[:, first].conj() * vectors[:, second] * spectra[:, None]
    step_s = _STEP * array.aperture_m / array.speed
    delays_s = np.arange(-2 * _STEPS, 2 * _STEPS + 1) * step_s
    phases = (2 * np.pi * cells.frequencies_hz[:, None] * delays_s).astype(np.float32)
    shifts = len(array) * np.stack([np.cos(phases), np.sin(phases)], axis=1).reshape(-1, len(delays_s))
    gcc = np.ascontiguousarray(steered).view(np.float32).reshape(-1, len(shifts)) @ shifts
    gcc = gcc.reshape(*steered.shape[:3], -1)

    steps = np.zeros((len(steering), len(sensors)), np.int64)
    _ascend(gcc.sum(axis=0), first, second, steps)
    lags = steps[:, first] - steps[:, second] + 2 * _STEPS
    focused = np.take_along_axis(gcc, lags[None, :, :, None], axis=3)[..., 0]
    return Focus(gcc[..., 2 * _STEPS], focused, steps * step_s)


def refocused(cells: Cells, focus: Focus, index: int, start: Array, direction: Array) -> Array:
    """Move a lone source's `direction` (1, 3) towards the least-squares fit to its TDOAs.

    These were found by focusing the candidate `index`, at `start` (1, 3). A second source would pull them.
    Where the array's error exceeds a radian, a coherent fit locks on to the sensors that happen to agree.
    The TDOAs weigh all alike, but are noisier, so they count only as far as focusing raised the GCCs.
    """
    band, sensors = cells.band, cells.pairs.sensors
    plain, focused = (max(2 * gcc[:2, index].mean(), 0) ** 2 for gcc in (focus.plain, focus.focused))
    if focused <= plain:
        return direction
    advances_s, slopes_s = advances_and_slopes_s(band.array, np.vstack([start, direction]), band.range_m)
    misfits_s = advances_s[sensors, 0] + focus.advances_s[index] - advances_s[sensors, 1]
    slopes_s = slopes_s[sensors, 1]
    step = np.linalg.lstsq(slopes_s - slopes_s.mean(axis=0), misfits_s, rcond=1e-3)[0]
    return move(band.array, direction, step[None] / (1 + (_EVEN_GAIN / (focused - plain)) ** 2))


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

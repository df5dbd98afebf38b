"""Taking echoes out of a broadband pilot, by multichannel linear prediction.

An echo repeats what the sensors have already heard, so it can be predicted from their past, and the
direct sound of a noise or a clap cannot. Subtracting the prediction is a projection over time that is
the same for every sensor, so it does not disturb the direct sound's pattern across them.
"""

import numpy as np
from scipy import fft

from ...core import SensorArray
from ...core.aliases import Array

_SHORTEST_DETOUR_M = 0.7  # of an echo that is removed: less than the floor's, from a table
_MOST_SENSORS = 8
_MOST_TERMS = 160
_BINS_PER_TERM = 5


def without_echoes(values: Array, frequencies_hz: Array, delays_s: Array, array: SensorArray) -> Array | None:
    """Return what cannot be predicted of spectra (bins, M), or None if they are too few to try.

    Each stretch of bins is the spectrum of a slow time series, whose step is the detour's duration.
    `delays_s` (M,) are the direct sound's rough arrival times.
    """
    step_s = max(_SHORTEST_DETOUR_M, array.aperture_m) / array.speed
    count, size = values.shape[1], round(1 / step_s / (frequencies_hz[1] - frequencies_hz[0]))
    chosen = np.unique(np.linspace(0, count - 1, min(count, _MOST_SENSORS)).round().astype(int))
    steps = min(_MOST_TERMS, size // _BINS_PER_TERM) // len(chosen)
    if steps < 2 or len(values) < 3 * size:
        return None
    left = np.empty_like(values)
    for bins in np.array_split(np.arange(len(values)), len(values) // size):
        advance = np.exp(2j * np.pi * np.outer(frequencies_hz[bins] - frequencies_hz[bins[0]], delays_s))
        aligned = values[bins] * advance
        # correlations[lag, a, b] = Σ_t conj(x_a[t - lag]) x_b[t], for a among the chosen
        correlations = fft.ifft(aligned[:, chosen, None].conj() * aligned[:, None], axis=0)
        lags = np.arange(1, steps + 1)
        normal = correlations[lags[:, None] - lags][..., chosen].transpose(0, 2, 1, 3)
        normal = normal.reshape(steps * len(chosen), -1)
        normal += (1e-6 * np.trace(normal).real / len(normal) + 1e-30) * np.eye(len(normal))
        filters = np.linalg.solve(normal, correlations[lags].reshape(len(normal), count))
        taps = np.concatenate([np.zeros((1, len(chosen), count)), filters.reshape(steps, len(chosen), count)])
        predicted = np.einsum("fa,fab->fb", aligned[:, chosen], fft.fft(taps, len(bins), axis=0))
        left[bins] = (aligned - predicted) / advance
    return left

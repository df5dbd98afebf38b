"""The classical spectra as quadratic forms (Xenaki and Gerstoft 2015, §VIII).

Each function takes snapshots (F, M, L) with a mean square of 1 and returns rows f (F, r, M) with
Σ f fᴴ ≤ I. The sources are where Σ |fᴴa|² / M is highest, and its shortfall from 1 is the null spectrum.
"""

import numpy as np

from ....core import SensorArray
from ....core.aliases import Array

_LEAST_LOADING = 1e-10
_DEAD_SHARE = 1e-3


def _covariances(data: Array) -> Array:
    return data @ data.conj().swapaxes(1, 2) / data.shape[2]


def _eigenrows(matrices: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(matrices)
    return values, vectors.swapaxes(1, 2)


def live_sensors(data: Array) -> Array:
    """Return which sensors (F, M) are not dead."""
    levels = np.sum(data.real**2 + data.imag**2, axis=2)
    return levels > _DEAD_SHARE * np.median(levels, axis=1, keepdims=True)


def bartlett_rows(data: Array) -> Array:
    """Σ |fᴴa|² = aᴴRa / M."""
    _, sensors, count = data.shape
    rows = data.swapaxes(1, 2)
    return (np.asarray(np.linalg.qr(rows, mode="r")) if count > sensors else rows) / np.sqrt(sensors * count)


def phat_rows(data: Array) -> tuple[Array, float]:
    """Return rows and a shift s with (1 + s) Σ |fᴴa|² / M - s = aᴴ (R / |R|) a / M², element by element.

    The phase transform of the averaged cross-spectra need not be semidefinite, hence the shift.
    """
    covariances = _covariances(data)
    values, rows = _eigenrows(covariances / np.maximum(np.abs(covariances), 1e-300) / data.shape[1])
    shift = max(-float(values.min()), 0.0)
    return np.sqrt((values + shift) / (1 + shift))[..., None] * rows, shift


def mvdr_rows(data: Array, loading: float) -> tuple[Array, Array]:
    """Return rows and R's least eigenvalues λ (F,), with M - Σ |fᴴa|² = λ aᴴR⁻¹a (eq. 37).

    A dead sensor would take all of R⁻¹. It is given noise instead, which in effect leaves it out.
    """
    values, rows = _eigenrows(_covariances(data) + ~live_sensors(data)[:, None] * np.eye(data.shape[1]))
    values = np.maximum(values, 0.0) + max(loading, _LEAST_LOADING)
    return np.sqrt(1 - values[:, :1] / values)[..., None] * rows, values[:, 0]


def signal_rows(data: Array, count: int) -> Array:
    """The signal eigenvectors (eq. 38). One with an eigenvalue of zero would be arbitrary, and is zeroed."""
    values, rows = _eigenrows(_covariances(data))
    return rows[:, -count:] * (values[:, -count:] > 1e-13 * values[:, -1:])[..., None]


def min_norm_rows(data: Array, count: int, array: SensorArray) -> Array:
    """M - Σ |fᴴa|² = |vᴴa|² (eq. 42): v is the first live sensor's axis, projected on the noise subspace.

    Over two angles one vector has false zeros everywhere, so other arrays take the mean for three
    sensors that are far apart.
    """
    liveness = live_sensors(data).sum(axis=0)
    live = liveness >= liveness.max() / 2
    references = [int(np.argmax(live))]
    while len(references) < (1 if array.is_line else 3):
        references.append(int(np.argmax(array.distances_m[references].min(axis=0) * live)))
    signal, identity = signal_rows(data, count), np.eye(len(array))
    vectors = identity[references] - signal[:, :, references].conj().swapaxes(1, 2) @ signal
    vectors /= np.maximum(np.linalg.norm(vectors, axis=2, keepdims=True), 1e-7)
    values, rows = _eigenrows(identity - vectors.swapaxes(1, 2) @ vectors.conj() / len(references))
    return np.sqrt(np.maximum(values, 0.0))[..., None] * rows

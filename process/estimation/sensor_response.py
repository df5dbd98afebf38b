"""Taking the sensors' own responses out of the snapshots, so that every method sees an ideal array."""

import numpy as np

from ...core import SensorArray
from ...core.aliases import Array
from ..geometry.steering import canonical


def calibrated(
    array: SensorArray, data: Array, frequencies_hz: Array, averaged: int | None = None
) -> tuple[SensorArray, Array]:
    """Return the ideal array in canonical order, and data (..., M, L) as it would have recorded them.

    If the data are only a square root of a covariance, `averaged` snapshots went into that.
    """
    order, ideal = canonical(array)
    if not array.has_ideal_sensors:
        data = data * (1 / array.response(frequencies_hz)[..., None]).astype(data.dtype)
        if array.coupling is not None:
            data = _decoupled(data, array.coupling, averaged or data.shape[-1]).astype(data.dtype)
    return ideal, data.take(order, axis=-2)


def _decoupled(data: Array, coupling: Array, snapshots: int) -> Array:
    """Undo the coupling C in data (..., M, L), and leave their noise white.

    C⁻¹ turns the receivers' white noise into σ²Q, with Q = C⁻¹C⁻ᴴ, which a method would take for more
    sources. Prewhitening would couple the steering vectors again. So the covariance R is filled up to
    R' = R + σ²(λmax(Q)·I - Q), and the snapshots are mapped by R'^½ R^-½, which keeps their order in time.
    Fewer snapshots than sensors cannot hold that covariance, and are only decoupled.
    """
    inverse, (sensors, columns) = np.linalg.inv(coupling), data.shape[-2:]
    if columns < sensors:
        return inverse @ data
    unit = data.astype(complex) / (np.abs(data).max(axis=(-2, -1), keepdims=True).astype(float) + 1e-300)
    recorded = unit @ unit.conj().swapaxes(-1, -2)
    colour, identity = inverse @ inverse.conj().T, np.eye(sensors)
    filling = np.linalg.eigvalsh(colour)[-1] * identity - colour
    covariance = inverse @ recorded @ inverse.conj().T + 1e-12 * columns * identity
    filled = covariance + _noise_power(recorded, snapshots)[..., None, None] * filling
    return _matrix_power(filled, 0.5) @ _matrix_power(covariance, -0.5) @ inverse @ data


def _noise_power(covariance: Array, snapshots: int) -> Array:
    """Return the mean of the m smallest eigenvalues, for the largest m that white noise can explain.

    Its largest is about (1 + √(m / L))² times their mean (Marchenko and Pastur). L is halved, as a margin
    and because frames overlap.
    """
    values = np.maximum(np.linalg.eigvalsh(covariance), 0.0)
    counts = np.arange(1, values.shape[-1] + 1)
    means = np.cumsum(values, axis=-1) / counts
    return np.max(means * (values <= means * (1 + np.sqrt(2 * counts / snapshots)) ** 2), axis=-1)


def _matrix_power(matrices: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * values[..., None, :] ** exponent) @ vectors.conj().swapaxes(-1, -2)

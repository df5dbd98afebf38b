"""The array manifold: what the sensors record of a wave from each direction, at each frequency."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ...core import InputError, SensorArray
from ...core.aliases import Array
from .space import Grid, Space, space_of

MAX_GRID_POINTS = 400_000
_STEP = 1e-5  # of a finite difference, in the space's coordinates


class Manifold(ABC):
    """A subclass gives `response`. All else follows from that, unless it has a closed form of its own.

    Every steering vector a is scaled to ‖a‖² = M, so a source's power is its mean over the sensors.

    Attributes
    ----------
    array : the sensors' positions and the wave's speed, which size the beams and the grids
    space : where a source may be
    is_free_field : whether the response is a pure delay, which `leads_s` then gives exactly
    has_plane_waves : whether waves with opposite delays have conjugate steering vectors
    """

    is_free_field = has_plane_waves = False

    def __init__(self, array: SensorArray, space: Space | None = None) -> None:
        self.array, self.space = array, space or space_of(array)
        self._sensor_count = len(array)

    def __len__(self) -> int:
        return self._sensor_count

    @abstractmethod
    def response(self, frequencies_hz: Array, directions: Array) -> Array:
        """Return what the sensors record of unit waves from `directions` (K, 3), (F, M, K), at any scale."""

    def waves(self, frequencies_hz: Array, directions: Array, slopes: bool = False) -> Array:
        """Return the steering vectors, (K, 1, M, F). With `slopes`, their D derivatives follow on axis 1."""
        count, dims = len(directions), self.space.dims
        if slopes:
            steps = _STEP * np.concatenate([np.zeros((1, dims)), np.eye(dims), -np.eye(dims)])
            directions = self.space.move(directions, steps[:, None]).reshape(-1, 3)
        values = np.asarray(self.response(frequencies_hz, directions), complex).T
        values = values / np.sqrt(np.mean(np.abs(values) ** 2, axis=1, keepdims=True) + 1e-300)
        values = values.reshape(1 + 2 * dims * slopes, count, len(self), len(frequencies_hz))
        if slopes:
            values = np.concatenate([values[:1], (values[1 : 1 + dims] - values[1 + dims :]) / (2 * _STEP)])
        return np.ascontiguousarray(values.swapaxes(0, 1))

    def steering(self, frequencies_hz: Array, directions: Array) -> Array:
        """Return the steering matrices A, (F, M, K)."""
        return self.waves(frequencies_hz, directions)[:, 0].T

    def rough_steering(self, frequencies_hz: Array, directions: Array) -> Array:
        """Return A in single precision as (F, 2M, K): real parts above imaginary ones."""
        steering = self.steering(frequencies_hz, directions)
        return np.ascontiguousarray(np.concatenate([steering.real, steering.imag], axis=1), np.float32)

    def leads_s(self, directions: Array) -> Array:
        """Return how much earlier than at the centre a wave reaches each sensor, (M, K), in a free field."""
        return self.array.leads_s(directions)

    def diffuse_coherence(self, frequencies_hz: Array, is_level: bool = False) -> Array:
        """Return the real part of the coherence (F, M, M) of noise from all around, or from the horizon."""
        if is_level:
            directions = self.space.directions(np.arange(0, 360, 2.0))
        else:
            directions = self.space.grid(6).directions
        steering = self.steering(frequencies_hz, directions)
        return (steering @ steering.conj().swapaxes(1, 2)).real / len(directions)

    def beam_width_rad(self, frequency_hz: Any) -> Any:
        """Return the Rayleigh beam width, for one or more frequencies."""
        return self.array.beam_width_rad(frequency_hz)

    def grid(self, frequency_hz: float, oversampling: float = 4.0) -> Grid:
        """Return a grid with at least `oversampling` points in each beam width."""
        wanted = max(oversampling / self.beam_width_rad(abs(frequency_hz)), 2.0 * oversampling)
        # Rounding up to a ladder of sizes lets nearby frequencies share a grid.
        density = math.ceil(2 ** (math.ceil(4 * math.log2(wanted) - 1e-9) / 4) - 1e-9)
        if self.space.extent * density**self.space.dims > MAX_GRID_POINTS:
            raise InputError(
                f"the array is {wanted / oversampling:.0f} wavelengths wide at {frequency_hz:g} Hz, too "
                "many to search: use lower frequencies, and check that positions are in metres and the "
                "speed is right"
            )
        return self.space.grid(density)

    def only(self, sensors: Array) -> "Manifold":
        """Return the manifold of these sensors (indices), in this order."""
        return _Subset(self, sensors)


class _Subset(Manifold):
    def __init__(self, whole: Manifold, sensors: Array) -> None:
        super().__init__(whole.array.subset(sensors), whole.space)
        self._whole, self._sensors = whole, sensors

    def response(self, frequencies_hz: Array, directions: Array) -> Array:
        return self._whole.response(frequencies_hz, directions)[:, self._sensors]

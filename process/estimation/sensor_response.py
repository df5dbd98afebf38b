"""Taking the sensors' own responses out of the snapshots, so that every method sees an ideal array."""

from ...core import SensorArray
from ...core.aliases import Array
from ..geometry.steering import canonical


def calibrated(array: SensorArray, data: Array, frequencies_hz: Array) -> tuple[SensorArray, Array]:
    """Return the ideal array in canonical order, and data (..., M, L) as it would have recorded them."""
    order, ideal = canonical(array)
    if not array.has_ideal_sensors:
        data = data * (1 / array.response(frequencies_hz)[..., None]).astype(data.dtype)
    return ideal, data.take(order, axis=-2)

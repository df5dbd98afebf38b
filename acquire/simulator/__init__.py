"""A simulated device. Its scene is the profile's ``[device]`` table, so a recording holds its own truth."""

from .hardware import true_array
from .source import SimulatedSource, true_bearings_deg

__all__ = ["SimulatedSource", "true_array", "true_bearings_deg"]

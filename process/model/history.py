"""What earlier windows of a stream leave to the next one."""

from dataclasses import dataclass, field

import numpy as np

from ...core.aliases import Array

REMEMBERED_WINDOWS = 8


@dataclass(eq=False)
class History:
    """It is changed in place by each window.

    Attributes
    ----------
    windows : how many have been heard
    floor : frequencies in Hz, and the running noise floor at each
    directions, confidence, ages : recent candidates (n, 3), what their own window made of them (n,), and
        how many windows have come since (n,)
    explained : directions (K, 3) and confidence (K,) of the last window's sources, if they left white noise
    """

    windows: int = 0
    floor: tuple[Array, Array] | None = None
    directions: Array = field(default_factory=lambda: np.zeros((0, 3)))
    confidence: Array = field(default_factory=lambda: np.zeros(0))
    ages: Array = field(default_factory=lambda: np.zeros(0))
    explained: tuple[Array, Array] | None = None

    def add(self, directions: Array, confidence: Array) -> None:
        recent = self.ages < REMEMBERED_WINDOWS - 1
        self.directions = np.concatenate([self.directions[recent], directions])
        self.confidence = np.concatenate([self.confidence[recent], confidence])
        self.ages = np.concatenate([self.ages[recent] + 1, 0 * confidence])
        self.windows += 1

    def rescale(self, power_ratio: float) -> None:
        """Follow a change in the unit of the samples."""
        if self.floor is not None:
            self.floor = self.floor[0], self.floor[1] * power_ratio

"""What earlier windows of a stream leave to the next one."""

from collections import deque
from dataclasses import dataclass, field

from ...core.aliases import Array

REMEMBERED_WINDOWS = 8


@dataclass(eq=False)
class History:
    """It is changed in place by each window.

    Attributes
    ----------
    floor : frequencies in Hz, and the running noise floor at each
    candidates : the last windows' directions (K, 3), and the classifier's messages (E, K, n), oldest first
    explained : the same of the last window's sources, and their confidence (K,), if they left white noise
    """

    floor: tuple[Array, Array] | None = None
    candidates: deque[tuple[Array, Array]] = field(default_factory=lambda: deque(maxlen=REMEMBERED_WINDOWS))
    explained: tuple[Array, Array, Array] | None = None

    def rescale(self, power_ratio: float) -> None:
        """Follow a change in the unit of the samples."""
        if self.floor is not None:
            self.floor = self.floor[0], self.floor[1] * power_ratio

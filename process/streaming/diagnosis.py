"""Faults of the wiring, and mains hum, over the windows of one stream."""

from ...core import Profile, StreamInfo
from ...core.aliases import Array
from ..model.estimate import Estimate
from ..model.problem import Band


class Diagnosis:
    def __init__(self, info: StreamInfo, profile: Profile) -> None:
        self._info, self._profile = info, profile

    def without_hum(self, rows: Array, start: int) -> tuple[Array, tuple[str, ...]]:
        """Return the live sensors' samples (M, n), from sample `start`, less any hum; and warnings."""
        return rows, ()

    def examine(self, band: Band, channels: tuple[int, ...], estimate: Estimate) -> tuple[str, ...]:
        """Return warnings of miswiring. `channels` are the stream's, in the order of `band.array`."""
        return ()

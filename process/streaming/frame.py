"""The result for one window or one event."""

from dataclasses import dataclass

from ...core import Gap
from ..model.estimate import Estimate
from .beam_power import Panorama


@dataclass(frozen=True, eq=False)
class Frame:
    """What one window held.

    Attributes
    ----------
    time_s, duration_s : the window's centre, from the start of the recording, and its length
    estimate : its sources. Powers are relative to full scale.
    tracks : the track number of each source
    gaps : the losses since the window before
    warnings : the estimate's own, and faults of the channels. The same fault has the same text.
    panorama : for drawing, if it was asked for
    """

    time_s: float
    duration_s: float
    estimate: Estimate
    tracks: tuple[int, ...]
    gaps: tuple[Gap, ...] = ()
    warnings: tuple[str, ...] = ()
    panorama: Panorama | None = None

"""What the worker threads hand to the window. All of it is finished, and never changed again."""

from dataclasses import dataclass
from typing import Literal

from ...core import ChannelHealth
from ...core.aliases import Array
from ...process import Estimate, Frame, Panorama
from .evidence import Curve


@dataclass(frozen=True, eq=False)
class View:
    """One analysed window.

    Attributes
    ----------
    rival : the second method's estimate, if one is being compared
    curves : the first and the second method's evidence, where they have any
    truth_deg : (K, 2) each simulated source's bearing at the window's start and end
    is_preview : analysed out of turn, to answer a control at once. It will come again in its turn.
    """

    frame: Frame
    panorama: Panorama
    rival: Estimate | None
    curves: tuple[Curve | None, Curve | None]
    truth_deg: Array
    warnings: tuple[str, ...]
    is_preview: bool = False

    @property
    def start_s(self) -> float:
        return self.frame.time_s - self.frame.duration_s / 2

    @property
    def end_s(self) -> float:
        return self.frame.time_s + self.frame.duration_s / 2


@dataclass(frozen=True)
class Stretch:
    """A time without bearings, and why; or the moment at which the settings changed."""

    start_s: float
    end_s: float
    kind: Literal["gap", "skipped", "failed", "change"]
    label: str


@dataclass(frozen=True)
class Notice:
    """A message. An error stays until it is dismissed, and the others fade.

    A "logged" warning is on the terminal already. A "refusal" answers a control, until the next is used.
    """

    text: str
    level: Literal["info", "warning", "logged", "refusal", "error"] = "info"


@dataclass(frozen=True)
class Restart:
    """What has been drawn no longer holds: a replay starts again, elsewhere or with other settings."""


Event = View | Stretch | Notice | Restart | ChannelHealth

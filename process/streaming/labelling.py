"""Adding to each frame what one window cannot know: its track numbers."""

from dataclasses import replace

from ...core import Profile, StreamInfo
from .frame import Frame
from .kalman_tracker import Tracker
from .settings import Plan, Settings


class Labeller:
    def __init__(
        self, info: StreamInfo, profile: Profile, settings: Settings, plan: Plan, after: "Labeller | None"
    ) -> None:
        self._tracker: Tracker = Tracker(plan.window_s) if after is None else after._tracker

    def labelled(self, frame: Frame) -> Frame:
        return replace(frame, tracks=self._tracker.update(frame.time_s, frame.estimate))

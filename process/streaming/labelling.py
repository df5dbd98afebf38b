"""Adding to each frame what one window cannot know: its track numbers, its UTC and the heading."""

import math
from dataclasses import replace
from datetime import timedelta

from ...core import Profile, StreamInfo
from .frame import Frame
from .kalman_tracker import Tracker
from .settings import Plan, Settings


class Labeller:
    def __init__(
        self, info: StreamInfo, profile: Profile, settings: Settings, plan: Plan, after: "Labeller | None"
    ) -> None:
        self._tracker: Tracker = Tracker(plan.window_s) if after is None else after._tracker
        self._start_utc = settings.start_utc or info.start_utc
        heading = profile.heading_deg if settings.heading is None else settings.heading
        self._heading_deg = math.nan if heading is None else float(heading)

    def labelled(self, frame: Frame) -> Frame:
        return replace(
            frame,
            tracks=self._tracker.update(frame.time_s, frame.estimate),
            utc=self._start_utc and self._start_utc + timedelta(seconds=frame.time_s),
            heading_deg=self._heading_deg,
        )

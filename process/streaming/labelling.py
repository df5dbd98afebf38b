"""Adding to each frame what one window cannot know: its tracks, sides, UTC, heading and place."""

import math
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta

from ...core import InputError, Profile, StreamInfo
from ...core.earth import checked_position
from ...core.errors import check_names
from ...core.times import as_utc, parse_zone
from .frame import Frame
from .gps import GpsLog
from .heading import Heading, zero_bearing_deg
from .kalman_tracker import Tracker
from .settings import Plan, Settings
from .sides import SIDES, Sides


class Labeller:
    """One made `after` another on the same stream goes on with its tracks."""

    def __init__(
        self, info: StreamInfo, profile: Profile, settings: Settings, plan: Plan, after: "Labeller | None"
    ) -> None:
        start_utc = info.start_utc if settings.start_utc is None else settings.start_utc
        if not isinstance(start_utc, datetime | str | None):
            raise InputError(f"start_utc is {start_utc!r}: give a datetime, or ISO 8601 text")
        zone = parse_zone(settings.time_zone)
        if settings.position is not None and settings.gps is not None:
            raise InputError("both a position and a GPS log are given: choose one")
        self._position = (
            (math.nan, math.nan) if settings.position is None else checked_position(settings.position)
        )
        self._array = profile.array
        self._gps_log = None if settings.gps is None else GpsLog.of(settings.gps, zone)
        heading = profile.heading_deg if settings.heading is None else settings.heading
        self._given = None if heading is None else Heading.of(heading, zone)
        self._start_utc = None if start_utc is None else as_utc(start_utc, zone)
        self._set_clock()
        if settings.side is not None:
            check_names("side", [settings.side], SIDES)
            if not profile.array.is_line or (heading is None and settings.gps is None):
                raise InputError("--side is for the true bearings of a line: give a heading, or leave it out")
        self._side = SIDES.get(settings.side or "", 0)
        self._sides: Sides = Sides() if after is None else after._sides
        bin_hz = info.sample_rate / plan.fft_size
        self._tracker: Tracker = Tracker(
            plan.window_s,
            info,
            bin_hz,
            plan.events,
            None if after is None else after._tracker,
            plan.step_s / plan.window_s,
        )
        # A heading that is set or corrected in mid-stream must not move the sources away from their tracks.
        self._time_s: float = 0.0 if after is None else after._time_s
        self._offset_deg: float = 0.0
        if after is not None:
            before_deg = after._heading.at(self._time_s)[0] + after._offset_deg
            self._offset_deg = before_deg - self._heading.at(self._time_s)[0]

    def _set_clock(self) -> None:
        self._gps = self._gps_log and self._gps_log.since(self._start_utc)
        heading = self._given.since(self._start_utc) if self._given else self._gps and self._gps.course
        self._has_heading, self._heading = heading is not None, heading or Heading.of(0.0)
        self._zero_deg = zero_bearing_deg(self._array) if self._has_heading else 0.0

    def _renew(self, start_utc: datetime | None, gps_log: GpsLog | None) -> None:
        if start_utc != self._start_utc or gps_log is not self._gps_log:
            before_deg = self._heading.at(self._time_s)[0]
            self._start_utc, self._gps_log = start_utc, gps_log
            self._set_clock()
            self._offset_deg += before_deg - self._heading.at(self._time_s)[0]

    def redate(self, start_utc: datetime | None) -> None:
        """Take a new start for the stream, and keep the sources on their tracks."""
        self._renew(start_utc, self._gps_log)

    def labelled(self, frame: Frame) -> Frame:
        if self._gps_log and self._gps and self._gps.end and frame.time_s > self._gps.latitude.times_s[-1]:
            with suppress(InputError, OSError):  # as while the log is being rotated
                self._renew(self._start_utc, self._gps_log.grown())
        self._time_s, found, is_line = frame.time_s, frame.estimate, self._array.is_line
        heading_deg, is_known = self._heading.at(frame.time_s)
        position, warnings = self._gps.at(frame.time_s) if self._gps else self._position, []
        if self._given and not is_known:
            warnings.append(self._heading.coverage_warning())
        if self._gps and math.isnan(position[0]):
            warnings.append(self._gps.coverage_warning())
        tracks = self._tracker.update(frame.time_s, found, heading_deg + self._offset_deg, is_line)
        is_known, sides = is_known and self._has_heading, (self._side,) * len(tracks)
        if is_line and self._has_heading and not self._side:
            turned_deg = heading_deg + self._offset_deg if is_known else math.nan
            sides = self._sides.update(frame.time_s, turned_deg, tracks, found)
        return replace(
            frame,
            tracks=tracks,
            warnings=(*frame.warnings, *warnings),
            utc=self._start_utc and self._start_utc + timedelta(seconds=frame.time_s),
            heading_deg=(heading_deg + self._zero_deg) % 360 if is_known else math.nan,
            position=position,
            sides=sides if is_line else (),
        )

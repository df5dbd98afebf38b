"""Starting a check of the wiring or a calibration walk from the window, and putting the result to use."""

import threading
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from ... import acquire
from ...acquire.devices.staging import staged_walk
from ...core import InputError, Profile
from ..sessions.base import explain
from ..sessions.events import Notice
from ..sessions.live import LiveSession, next_session
from .file_dialogs import Files, new_recording_path
from .host import Host


class Calibrating:
    """The modules that do the work are slow to load, so that waits until they are needed."""

    def __init__(self, window: Host, files: Files) -> None:
        self._window, self._files = window, files
        self._stop_walk: threading.Event | None = None

    def _idle_session(self) -> LiveSession:
        session = self._window.session
        if not isinstance(session, LiveSession) or session.finished:
            raise InputError("no device is streaming: connect to one first")
        if session.instruction:
            raise InputError("a check or a walk is running: wait for it to end")
        return session

    def check_wiring(self) -> None:
        from ..sessions.procedures import check_wiring

        session = self._idle_session()
        session.in_background(lambda: check_wiring(session), "The wiring was not checked")

    def toggle_walk(self) -> None:
        from ...calibrate.pilots import check_bare

        if self._stop_walk is not None:
            self._stop_walk.set()
            return
        session = self._idle_session()
        if session.info.is_iq:
            raise InputError("nothing tells when antennas have heard enough: use 'gridless calibrate --walk'")
        if session.recording is not None:
            raise InputError("a recording is running: stop it, since the walk makes its own")
        check_bare((profile := session.profile).array)
        stop, path = threading.Event(), new_recording_path("gridless-walk")

        def begin(walked: LiveSession) -> LiveSession:
            self._stop_walk = stop
            walked.in_background(lambda: self._walk(walked, profile, path, stop), "The walk gave no profile")
            return walked

        if (staged := staged_walk(profile)) is profile:
            begin(session)
        else:
            self._files.replace(lambda: begin(_reopened(session, staged)))

    def _walk(self, session: LiveSession, before: Profile, path: Path, stop: threading.Event) -> None:
        from ..sessions.procedures import walk

        profile, saved, was_staged = before, path.with_suffix(".toml"), session.profile is not before
        try:
            if (result := walk(session, before, path, stop)) is None:
                return
            if result.to_record:
                notice = Notice(f"The walk's profile is not in use: {result.verdict}", "error")
            else:
                text = f"The walk's profile is in use. Next time, give --profile {saved}"
                profile, notice = result.profile, Notice("; ".join([text, *result.warnings]), "caution")
        except (InputError, OSError) as error:
            notice = Notice(f"The walk gave no profile: {explain(error)}", "error")
        finally:
            self._stop_walk = None
        self._window.later(self._going_on(session, profile, notice, was_staged))

    def _going_on(
        self, session: LiveSession, profile: Profile, notice: Notice, was_staged: bool
    ) -> Callable[[], None]:
        def unstaged() -> LiveSession:
            (again := _reopened(session, profile)).post(notice)
            return again

        def go_on() -> None:
            if self._window.session is not session:
                return
            if was_staged:
                self._files.replace(unstaged)
                return
            if profile is not session.profile:
                self._window.choose(replace(session.analyser.choices, calibrated=True), profile)
            session.post(notice)

        return go_on


def _reopened(session: LiveSession, profile: Profile) -> LiveSession:
    session.disconnect()
    choices = replace(session.analyser.choices, calibrated=True)
    return next_session(acquire.open_device(profile), choices, session.on_frame)

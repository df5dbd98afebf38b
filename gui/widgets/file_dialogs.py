"""Opening, recording and exporting: the dialogs, and what follows from them."""

import functools
import itertools
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from PySide6.QtCore import Qt
from PySide6.QtGui import QPixmap
from PySide6.QtWidgets import QFileDialog, QMessageBox

from ... import acquire
from ...acquire.files.recognising import RECORDING_SUFFIXES
from ...core import InputError, Profile, Source, load_profile
from ...core.output import atomic_output, check_output
from ..sessions.analysis import Choices
from ..sessions.base import Session
from ..sessions.events import Notice
from ..sessions.live import LiveSession, next_session
from ..sessions.profile_fit import difference
from ..sessions.replay import ReplaySession
from .host import Host

_PROFILE_SUFFIXES = (".toml", ".csv", ".xml")
_RECORDINGS = f"Recordings and profiles (*{' *'.join((*RECORDING_SUFFIXES, '.toml'))});;All files (*)"
_PROFILES = "Profiles (*.toml *.csv *.xml);;All files (*)"


class Files:
    """Slow work runs on the session's threads, and an `InputError` is for the window to show."""

    def __init__(self, window: Host) -> None:
        self._window = window
        self._on_frame = window.session.on_frame if isinstance(window.session, LiveSession) else None

    def ask_to_open_recording(self) -> None:
        title = "Open a recording: one file or one for each channel, and its profile if it needs one"
        self.open(QFileDialog.getOpenFileNames(self._window, title, "", _RECORDINGS)[0])

    def ask_to_open_profile(self) -> None:
        if profile := self._ask_for_profile():
            self.open_profile(profile)

    def _ask_for_profile(self, folder: str = "") -> Profile | None:
        name = QFileDialog.getOpenFileName(self._window, "Open a profile", folder, _PROFILES)[0]
        return load_profile(name) if name else None

    def open(self, names: Sequence[str]) -> None:
        """Open a recording, a profile, or both."""
        profiles = [name for name in names if Path(name).suffix.lower() in _PROFILE_SUFFIXES]
        recordings = [name for name in names if name not in profiles]
        if len(profiles) > 1:
            raise InputError(f"{len(profiles)} profiles were given: choose one")
        profile = load_profile(profiles[0]) if profiles else None
        if recordings:
            self._open_recording(recordings, profile)
        elif profile is not None:
            self.open_profile(profile)

    def _open_recording(self, paths: list[str], profile: Profile | None) -> None:
        old = self._window.session

        def opened() -> Session | None:
            with acquire.open_recording(paths, profile) as source:
                if source.profile is not None:
                    return _replay(paths, profile, old.analyser.choices)
                could_keep = source.info.channels == old.info.channels
            self._window.later(
                lambda: self._ask_where_sensors_are(paths, old.profile if could_keep else None)
            )
            return None

        self.replace(opened)

    def _ask_where_sensors_are(self, paths: list[str], present: Profile | None) -> None:
        """Nothing shows whether a bare sound file is of the array before it, so the user must say."""

        def open_with(profile: Profile | None) -> None:
            if profile is not None:
                self._open_recording(paths, profile)

        text = f"{Path(paths[0]).name} does not say where its sensors are. Which profile describes them?"
        box = QMessageBox(QMessageBox.Icon.NoIcon, "Open a recording", text, parent=self._window)
        box.setTextFormat(Qt.TextFormat.PlainText)
        box.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        answers = {"Choose a profile…": lambda: open_with(self._ask_for_profile(str(Path(paths[0]).parent)))}
        if present is not None:
            answers[f"Keep '{present.name}'"] = lambda: open_with(present)
        for words, answer in answers.items():
            button = box.addButton(words, QMessageBox.ButtonRole.AcceptRole)
            button.clicked.connect(lambda _=False, answer=answer: self._window.later(answer))
        box.addButton(QMessageBox.StandardButton.Cancel)
        box.open()

    def open_profile(self, profile: Profile) -> None:
        """Apply a profile to what is shown, or open its device if that is another one."""
        session = self._window.session
        if isinstance(session, LiveSession) and profile.device and profile.device != session.profile.device:
            self.connect(profile)
        else:
            before = session.profile
            self._window.choose(session.analyser.choices, profile)
            if session.profile is not before and (how := difference(profile, before)):
                held = ", and new recordings will hold it" * isinstance(session, LiveSession)
                text = f"Profile '{profile.name}' is in use{held}. Unlike '{before.name}', it has {how}."
                session.post(Notice(text, "caution"))

    def connect(self, profile: Profile | None = None) -> None:
        """Open a profile's device; by default the present one again."""
        old = self._window.session
        choices = old.analyser.choices if profile is None else Choices()

        def connected() -> Session:
            if isinstance(old, LiveSession) and (profile is None or _same_driver(profile, old.profile)):
                old.disconnect()  # a device cannot be opened twice
            return next_session(acquire.open_device(profile or old.profile), choices, self._on_frame)

        self.replace(connected)

    def retune(self, centre_frequency_hz: float) -> None:
        session = self._window.session
        if isinstance(session, LiveSession):
            session.check_tuning(centre_frequency_hz)
            self.replace(functools.partial(session.retuned, centre_frequency_hz))

    def replace(self, make: Callable[[], Session | None]) -> None:
        """Show the session that `make` opens on another thread."""
        session = self._window.session
        if isinstance(session, LiveSession) and session.recording is not None:
            raise InputError("a recording is running: stop it before opening or tuning to something else")
        for path in session.exports.copy():
            raise InputError(f"{path.name} is still being written: wait before opening something else")

        def open_and_offer() -> None:
            if (made := make()) is not None:
                self._window.offer(made)

        session.in_background(open_and_offer, "Could not open it")

    def toggle_recording(self) -> None:
        """Record at once, under a name made of the time, or stop."""
        session = self._window.session
        if isinstance(session, LiveSession) and session.recording is not None:
            session.in_background(session.stop_recording, "The recording stopped")
        else:
            self.record(new_recording_path("gridless"))

    def ask_to_record(self) -> None:
        if path := self._ask_to_save("Record to", "recording.h5", "HDF5 recordings (*.h5)"):
            self.record(path, force=True)

    def record(self, path: Path, force: bool = False) -> None:
        session = self._window.session
        if not isinstance(session, LiveSession) or session.finished:
            raise InputError("no device is streaming: connect to one, then record")
        session.start_recording(path, force)
        session.post(Notice(f"Recording to {path}"))

    def ask_to_export_table(self) -> None:
        if path := self._ask_to_save("Export the bearings", "bearings.csv", "CSV tables (*.csv)"):
            self._window.session.export(check_output(path, force=True))

    def ask_to_save_sound(self) -> None:
        session, beam = self._window.session, self._window.chosen_beam()
        example = f"{Path(session.source.name).stem}-track-{self._window.board.tracks.selected}.wav"
        path = self._ask_to_save("Save the track's sound", example, "WAV files (*.wav)")
        if path and isinstance(session, ReplaySession):
            session.save_sound(beam, check_output(path, force=True))

    def ask_to_export_picture(self) -> None:
        picture = self._window.picture()  # as it was when the user asked
        if path := self._ask_to_save("Export a picture", "bearings.png", "PNG pictures (*.png)"):
            save_picture(picture, path, force=True)
            self._window.session.post(Notice(f"Wrote {path}"))

    def _ask_to_save(self, title: str, example: str, kinds: str) -> Path | None:
        """Return a name with the suffix of `example`. The dialog has asked before any is overwritten."""
        name, suffix = (
            QFileDialog.getSaveFileName(self._window, title, example, kinds)[0],
            Path(example).suffix,
        )
        if not name:
            return None
        if Path(name).suffix.lower() == suffix:
            return Path(name)
        if Path(name + suffix).exists():
            raise InputError(f"{name}{suffix} already exists: choose it by its whole name to overwrite it")
        return Path(name + suffix)


def new_recording_path(prefix: str) -> Path:
    stem = f"{prefix}-{time.strftime('%Y%m%d-%H%M%S')}"
    names = (Path(f"{stem}{f'-{n}' * (n > 1)}.h5").absolute() for n in itertools.count(1))
    return next(name for name in names if not name.exists())


def save_picture(picture: QPixmap, path: Path, force: bool) -> None:
    with atomic_output(path, force) as draft:
        if not picture.save(str(draft), "PNG"):
            raise InputError(f"{path} could not be written: check the folder's rights and the disk")


def _same_driver(first: Profile, second: Profile) -> bool:
    return first.device.get("driver") == second.device.get("driver")


def _replay(paths: list[str], profile: Profile | None, choices: Choices) -> Session:
    """Open files with the choices in use, as far as those suit them."""
    opener: Callable[[], Source] = functools.partial(acquire.open_recording, paths, profile)
    # A heading and a start time belong to the recording that they were given for.
    choices = replace(choices, settings=replace(choices.settings, heading=None, start_utc=None))
    try:
        return ReplaySession(opener, choices)
    except InputError as error:
        session = ReplaySession(opener, Choices())
        session.post(Notice(f"the settings are back at their defaults, since {error}", "warning"))
        return session

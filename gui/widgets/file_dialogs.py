"""Opening, recording and exporting: the dialogs, and what follows from them."""

import functools
import itertools
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from PySide6.QtGui import QPixmap
from PySide6.QtWidgets import QFileDialog

from ... import acquire
from ...core import InputError, Profile, Source, load_profile
from ...core.output import atomic_output, check_output
from ..sessions.analysis import Choices
from ..sessions.base import Session
from ..sessions.events import Notice
from ..sessions.live import LiveSession
from ..sessions.replay import ReplaySession
from .host import Host

_PROFILE_SUFFIXES = (".toml", ".csv", ".xml")
_RECORDINGS = "Recordings and profiles (*.h5 *.hdf5 *.wav *.flac *.sigmf-meta *.sigmf *.toml);;All files (*)"
_PROFILES = "Profiles (*.toml *.csv *.xml);;All files (*)"


class Files:
    """Slow work runs on the session's threads, and an `InputError` is for the window to show."""

    def __init__(self, window: Host) -> None:
        self._window = window

    def ask_to_open_recording(self) -> None:
        title = "Open a recording: one file or one for each channel, and its profile if it needs one"
        self.open(QFileDialog.getOpenFileNames(self._window, title, "", _RECORDINGS)[0])

    def ask_to_open_profile(self) -> None:
        if name := QFileDialog.getOpenFileName(self._window, "Open a profile", "", _PROFILES)[0]:
            self.open_profile(load_profile(name))

    def open(self, names: Sequence[str]) -> None:
        """Open a recording, a profile, or both."""
        profiles = [name for name in names if Path(name).suffix.lower() in _PROFILE_SUFFIXES]
        recordings = [name for name in names if name not in profiles]
        if len(profiles) > 1:
            raise InputError(f"{len(profiles)} profiles were given: choose one")
        profile = load_profile(profiles[0]) if profiles else None
        if recordings:
            self._replace(functools.partial(_replay, recordings, profile, self._window.session))
        elif profile is not None:
            self.open_profile(profile)

    def open_profile(self, profile: Profile) -> None:
        """Apply a profile to what is shown, or open its device if that is another one."""
        session = self._window.session
        if isinstance(session, LiveSession) and profile.device and profile.device != session.profile.device:
            self.connect(profile)
        else:
            self._window.choose(session.analyser.choices, profile)

    def connect(self, profile: Profile | None = None) -> None:
        """Open a profile's device; by default the present one again."""
        old = self._window.session
        choices = old.analyser.choices if profile is None else Choices()

        def connected() -> Session:
            if isinstance(old, LiveSession) and (profile is None or _same_driver(profile, old.profile)):
                old.disconnect()  # a device cannot be opened twice
            return LiveSession(acquire.open_device(profile or old.profile), choices)

        self._replace(connected)

    def _replace(self, make: Callable[[], Session]) -> None:
        session = self._window.session
        if isinstance(session, LiveSession) and session.recording is not None:
            raise InputError("a recording is running: stop it before opening something else")
        session.in_background(lambda: self._window.offer(make()), "Could not open it")

    def toggle_recording(self) -> None:
        """Record at once, under a name made of the time, or stop."""
        session = self._window.session
        if isinstance(session, LiveSession) and session.recording is not None:
            session.in_background(session.stop_recording, "The recording stopped")
        else:
            stem = f"gridless-{time.strftime('%Y%m%d-%H%M%S')}"
            names = (Path(f"{stem}{f'-{n}' * (n > 1)}.h5").absolute() for n in itertools.count(1))
            self.record(next(name for name in names if not name.exists()))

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


def save_picture(picture: QPixmap, path: Path, force: bool) -> None:
    with atomic_output(path, force) as draft:
        if not picture.save(str(draft), "PNG"):
            raise InputError(f"{path} could not be written: check the folder's rights and the disk")


def _same_driver(first: Profile, second: Profile) -> bool:
    return first.device.get("driver") == second.device.get("driver")


def _replay(paths: list[str], profile: Profile | None, old: Session) -> Session:
    """Open files with the profile and the choices in use, as far as they have none and those suit them."""
    notices = []
    with acquire.open_recording(paths, profile) as source:
        if source.profile is None:
            if source.info.channels != old.info.channels:
                raise InputError(
                    f"{source.name} does not say where its sensors are: select its profile with it"
                )
            profile = old.profile
            notices.append(f"this recording has no profile of its own, so '{profile.name}' is still in use")
    opener: Callable[[], Source] = functools.partial(acquire.open_recording, paths, profile)
    try:
        session = ReplaySession(opener, old.analyser.choices)
    except InputError as error:
        session = ReplaySession(opener, Choices())
        notices.append(f"the settings are back at their defaults, since {error}")
    for text in notices:
        session.post(Notice(text, "warning"))
    return session

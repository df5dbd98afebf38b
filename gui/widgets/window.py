"""The main window: it joins a session to the panels and the controls."""

import logging
import math
import threading
import time
from collections.abc import Callable
from pathlib import Path

from PySide6.QtCore import Qt, QTimer, Signal
from PySide6.QtGui import QCloseEvent, QDragEnterEvent, QDropEvent, QPixmap
from PySide6.QtWidgets import QApplication, QVBoxLayout, QWidget

from ...core import InputError, Profile
from ..formatting import clock_text, read_clock_s, time_step_s
from ..sessions.analysis import Choices
from ..sessions.base import Session, explain
from ..sessions.events import Notice, View
from ..sessions.history import MOST_WINDOWS
from ..sessions.live import LiveSession
from ..sessions.replay import ReplaySession
from ..sessions.tracks import Beam
from . import theme
from .commands import Commands
from .file_dialogs import Files
from .host import Host
from .panel_layout import Board
from .status import StatusBar
from .toolbar import AnalysisControls

_TICK_MS, _SHORTEST_TICK_MS = 25, 8
_TICKS_PER_STATUS = 8
_USUAL_WINDOWS, _FEWEST_WINDOWS, _USUAL_HISTORY_S = 60, 4, 10.0
_LEAVING = "The window closes when that is done; quit again to abandon it."


class MainWindow(Host):
    """Starts `session`, shows it, and closes it. `history_s` is how much of the past to show."""

    finished = Signal()
    """The session has ended, and all of it is drawn."""
    closing = Signal()
    """It is about to close, and can still be pictured."""
    closed = Signal()
    _wanted = Signal(object)
    _result_posted = Signal()
    painted = Signal(list)
    """The waterfall was painted. It carries the latency, in seconds, of each live window new in it."""

    def __init__(self, session: Session, history_s: float | None = None) -> None:
        application = QApplication.instance()
        assert isinstance(application, QApplication)
        theme.apply(application)
        super().__init__()
        self.session = session
        self.board, self.status, self.files = Board(session.analyser), StatusBar(), Files(self)
        self.controls = AnalysisControls(self.board, lambda: self.session)
        self.commands = Commands(self, self.files)
        self.board.transport.set_play_action(self.commands.play)
        self._icons = {name: theme.icon(name) for name in ("play", "pause", "stop")}
        self._icons["record"] = theme.icon("record", theme.ERROR)
        self._offered: Session | None = None
        self._offer_lock, self._is_closed = threading.Lock(), False
        self._ticks, self._taken_s, self._state = 0, 0.0, ("", "")
        self._is_leaving = False
        self._unpainted_s: list[float] = []
        self._arrange()
        self._connect()
        self._begin(history_s)
        self._timer = QTimer(self, timerType=Qt.TimerType.PreciseTimer, interval=_TICK_MS)
        self._timer.timeout.connect(self._tick)
        self._timer.start()

    def _connect(self) -> None:
        board, attempt = self.board, self.attempt
        self.controls.asked.connect(self.choose)
        board.transport.strip.sought.connect(self.seek)
        board.transport.typed.connect(lambda text: attempt(lambda: self._go_to(text)))
        board.transport.speed.chosen.connect(self._set_speed)
        board.tracks.sought.connect(self.seek)
        board.tracks.play_button.clicked.connect(lambda: attempt(self.toggle_sound))
        board.tracks.save_button.clicked.connect(lambda: attempt(self.files.ask_to_save_sound))
        board.radio.tuned.connect(
            lambda centre_hz: self._control_radio(lambda _: self.files.retune(centre_hz))
        )
        board.radio.gain.chosen.connect(
            lambda gain_db: self._control_radio(lambda live: live.set_gain(gain_db))
        )
        board.waterfall.swept.connect(lambda *ends_deg: attempt(lambda: self.controls.ignore(*ends_deg)))
        board.waterfall.stretched.connect(self.stretch)
        board.waterfall.painted.connect(self._measure_latency)
        self._result_posted.connect(self._tick_early, Qt.ConnectionType.QueuedConnection)
        self._wanted.connect(attempt, Qt.ConnectionType.QueuedConnection)

    def _arrange(self) -> None:
        self.addToolBar(self.commands.tool_bar())
        self.setStatusBar(self.status)
        self.setCentralWidget(centre := QWidget())
        column = QVBoxLayout(centre)
        column.setContentsMargins(6, 6, 6, 0)
        column.addWidget(self.board, 1)
        self.setWindowIcon(self._icons["record"])
        self.setAcceptDrops(True)
        self.board.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self.board.setFocus()

    def _begin(self, history_s: float | None = None) -> None:
        session, commands = self.session, self.commands
        is_live = isinstance(session, LiveSession)
        self.setWindowTitle(f"{Path(session.source.name).name} – gridless")
        for action in (commands.freeze, commands.record, *commands.for_live):
            action.setVisible(is_live)
        usual_s = time_step_s(max(_USUAL_WINDOWS * session.analyser.plan.window_s, _USUAL_HISTORY_S) * 0.9)
        span_s = (session.start_s, session.end_s) if isinstance(session, ReplaySession) else None
        if isinstance(session, ReplaySession):
            self.board.transport.show_span(session.start_s, session.end_s, session.speed)
        self.board.begin(session.analyser, span_s)
        self.board.radio.show_radio(session.radio if isinstance(session, LiveSession) else None)
        self._wanted_history_s, self._has_finished = history_s or usual_s, False
        self._show_choices(is_new_stream=True)
        self._show_state()
        if isinstance(session, LiveSession):
            session.on_result = self._result_posted.emit
        session.start()

    def offer(self, session: Session) -> None:
        """Have another session shown in place of this one. Any thread may call it."""
        with self._offer_lock:
            unwanted, self._offered = (session, None) if self._is_closed else (self._offered, session)
        if unwanted is not None:
            unwanted.close()

    def later(self, act: Callable[[], object]) -> None:
        """Have the window's own thread attempt something. Any thread may call it."""
        self._wanted.emit(act)

    def attempt(self, act: Callable[[], object]) -> None:
        """Do what the user asked for, or say why it cannot be done."""
        try:
            act()
        except Exception as error:
            self.board.messages.post(Notice(explain(error), "refusal"))
        self._show_state()

    def choose(self, choices: Choices, profile: Profile | None = None) -> None:
        self.board.messages.forget("refusal")
        self.attempt(lambda: self.session.choose(choices, profile))
        self._take_events()  # those of the old choices
        self._show_choices()
        self.board.draw(self.session.now_s(), self.session.shown())

    def _show_choices(self, is_new_stream: bool = False) -> None:
        self.board.show_choices(self.session.analyser)
        self.controls.show_choices(is_new_stream)
        self._fit_history()

    def _control_radio(self, act: Callable[[LiveSession], object]) -> None:
        if isinstance(session := self.session, LiveSession):
            self.board.messages.forget("refusal")
            self.attempt(lambda: act(session))
            self.board.radio.show_radio(session.radio)

    def toggle_pause(self) -> None:
        if isinstance(self.session, ReplaySession):
            self.session.play(not self.session.playing)
        else:
            self.board.is_frozen = not self.board.is_frozen

    def seek(self, time_s: float) -> None:
        if isinstance(self.session, ReplaySession):
            self.session.seek(time_s)

    def _go_to(self, text: str) -> None:
        time_s, session = read_clock_s(text), self.session
        if isinstance(session, ReplaySession) and not session.start_s <= time_s <= session.end_s + 0.05:
            limits = " to ".join(clock_text(limit_s, 1) for limit_s in (session.start_s, session.end_s))
            raise InputError(f"{text.strip()} is not in the recording: give a time from {limits}")
        self.board.messages.forget("refusal")
        self.seek(time_s)

    def chosen_beam(self) -> Beam:
        tracks = self.board.tracks
        if tracks.selected is None:
            raise InputError("no track is chosen: click one in the list of a replay")
        return tracks.log.beam(tracks.selected, tracks.beamformer)

    def toggle_sound(self) -> None:
        if isinstance(session := self.session, ReplaySession):
            if session.is_sounding:
                session.play(False)
            else:
                session.play_sound(self.chosen_beam())

    def step(self, windows: int) -> None:
        if isinstance(self.session, ReplaySession):
            self.session.play(False)
            self.seek(self.session.now_s() + windows * self.session.analyser.plan.step_s)

    def page(self, screens: int) -> None:
        self.seek(self.session.now_s() + screens * self.board.waterfall.span_s)

    def jump(self, side: int) -> None:
        self.seek(side * math.inf)

    def _set_speed(self, speed: float) -> None:
        if isinstance(self.session, ReplaySession):
            self.session.set_speed(speed)

    def stretch(self, steps: int) -> None:
        """Show twice or half as much of the past."""
        self._wanted_history_s = self.board.waterfall.span_s * 2.0**steps
        self._fit_history()

    def _fit_history(self) -> None:
        """Show as much as was asked for, as far as the present windows allow."""
        session, plan = self.session, self.session.analyser.plan
        span_s = min(max(self._wanted_history_s, _FEWEST_WINDOWS * plan.window_s), MOST_WINDOWS * plan.step_s)
        if isinstance(session, ReplaySession):
            session.set_history(span_s := min(span_s, session.end_s - session.start_s))
        self.board.waterfall.span_s = span_s

    def _tick_early(self) -> None:
        """Show a new window without waiting for the next frame, but leave a pause after the last one."""
        if self._timer.isActive():
            self._timer.start(max(round(_SHORTEST_TICK_MS - 1000 * (time.monotonic() - self._taken_s)), 0))

    def _take_events(self) -> None:
        is_timed = isinstance(self.session, LiveSession) and not self.board.is_frozen
        for event in self.session.events():
            self.board.take(event)
            if isinstance(event, View):
                self._taken_s = time.monotonic()
                self._unpainted_s = [*self._unpainted_s[-99:], event.end_s] if is_timed else []

    def _tick(self) -> None:
        if self._timer.interval() != _TICK_MS:
            self._timer.start(_TICK_MS)
        if self._offered is not None:
            self._take_offer()
        session = self.session
        # Read first, so that their events are among those taken here.
        is_finished, is_written, view = session.finished, not session.exports, session.shown()
        self._take_events()
        has_just_finished, self._has_finished = is_finished and not self._has_finished, is_finished
        is_pressed = isinstance(session, LiveSession) and session.is_analysing
        self.board.draw(session.now_s(), view, thoroughly=has_just_finished, is_pressed=is_pressed)
        self._ticks += 1
        if self._ticks % _TICKS_PER_STATUS == 0 or has_just_finished:
            self._show_state()
        if isinstance(session, ReplaySession) and self._ticks % 2 == 0:
            self.board.transport.show_time(session.now_s(), session.analysed_s)
        if self._is_leaving and is_written:
            self._is_leaving = False
            if session.export_error is None:  # else the window stays, with the message
                self.close()
        elif has_just_finished:
            self.finished.emit()

    def _take_offer(self) -> None:
        with self._offer_lock:
            offered, self._offered = self._offered, None
        if offered is not None:
            old, self.session, self._unpainted_s = self.session, offered, []
            self.board.messages.forget()
            self._begin()
            offered.in_background(old.close, "What was open before did not close")

    def _measure_latency(self) -> None:
        session, ends_s, self._unpainted_s = self.session, self._unpainted_s, []

        def measure() -> None:
            ages_s = [session.age_s(end_s) for end_s in ends_s] if isinstance(session, LiveSession) else []
            self.status.latencies_s += ages_s
            self.painted.emit(ages_s)

        QTimer.singleShot(0, self, measure)  # once the other panels are painted too, and all is flushed

    def _show_state(self) -> None:
        session, commands, recording = self.session, self.commands, None
        is_over = self._has_finished and session.finished  # only once its last windows have been drawn
        if isinstance(session, ReplaySession):
            state = "Playing" if session.playing else "At the end" if is_over else "Paused"
            self.board.transport.show_time(session.now_s(), session.analysed_s)
            self.board.tracks.show_progress(session.analysed_s >= session.end_s)
            self.board.tracks.play_button.setChecked(session.is_sounding)
        else:
            assert isinstance(session, LiveSession)
            state = "Frozen" if self.board.is_frozen else "Ended" if is_over else "Live"
            recording = session.recording
        state = state if session.error is None else "Stopped"
        self.status.show_session(session, state)
        activity = session.activity()
        self.board.messages.refresh(f"{activity}. {_LEAVING}" if activity and self._is_leaving else activity)
        commands.freeze.setChecked(self.board.is_frozen)
        commands.record.setChecked(recording is not None)
        commands.record.setIconText(
            "Record" if recording is None else f"Stop {clock_text(recording.duration_s)}"
        )
        icons = "pause" if state == "Playing" else "play", "record" if recording is None else "stop"
        if icons != self._state:
            self._state = icons
            commands.play.setIcon(self._icons[icons[0]])
            commands.record.setIcon(self._icons[icons[1]])

    def picture(self) -> QPixmap:
        """Return a picture of the window, with every panel up to date."""
        view = self.session.shown()
        self._take_events()
        self.board.draw(self.session.now_s(), view, thoroughly=True)
        self._show_state()
        for _ in range(2):  # the plots lay themselves out only after the widgets have
            QApplication.sendPostedEvents()
        return self.grab()

    def dragEnterEvent(self, event: QDragEnterEvent) -> None:
        event.setAccepted(any(url.isLocalFile() for url in event.mimeData().urls()))

    def dropEvent(self, event: QDropEvent) -> None:
        names = [url.toLocalFile() for url in event.mimeData().urls() if url.isLocalFile()]
        self.attempt(lambda: self.files.open(names))

    def leave(self) -> None:
        """Close, once the exports are written."""
        if not self._is_leaving:
            self.close()

    def closeEvent(self, event: QCloseEvent) -> None:
        names = " and ".join(map(str, self.session.exports.copy()))
        if names and not self._is_leaving and not self._is_closed:
            self._is_leaving = True
            logging.getLogger("gridless").info("Still writing %s. %s", names, _LEAVING)
            self._show_state()
            event.ignore()
            return
        if not self._is_closed:
            if names:
                self.board.messages.remember(f"{names} was not written, since the window was closed first")
            self.closing.emit()
            self._shut()

    def _shut(self) -> None:
        self._timer.stop()
        with self._offer_lock:
            self._is_closed = True
        for session in filter(None, (self.session, self._offered)):
            session.close()
        self.closed.emit()

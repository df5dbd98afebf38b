"""The main window: it joins a session to the panels and the controls."""

import math
import threading
from collections.abc import Callable
from pathlib import Path

from PySide6.QtCore import Qt, QTimer, Signal
from PySide6.QtGui import QCloseEvent, QDragEnterEvent, QDropEvent, QPixmap
from PySide6.QtWidgets import QApplication, QVBoxLayout, QWidget

from ...core import Profile
from ..formatting import clock_text, time_step_s
from ..sessions.analysis import Choices
from ..sessions.base import Session, explain
from ..sessions.events import Notice, View
from ..sessions.history import MOST_WINDOWS
from ..sessions.live import LiveSession
from ..sessions.replay import ReplaySession
from . import theme
from .commands import Commands
from .file_dialogs import Files
from .host import Host
from .panel_layout import Board
from .status import StatusBar
from .toolbar import AnalysisControls
from .transport import Transport

_TICK_MS, _EARLY_MS = 25, 15
_TICKS_PER_STATUS = 8
_USUAL_WINDOWS, _FEWEST_WINDOWS, _USUAL_HISTORY_S = 60, 4, 10.0


class MainWindow(Host):
    """Starts `session`, shows it, and closes it. `history_s` is how much of the past to show."""

    finished = Signal()
    """The session has ended, and all of it is drawn."""
    closed = Signal()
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
        self.transport = Transport(self.commands.play)
        self._icons = {name: theme.icon(name) for name in ("play", "pause", "stop")}
        self._icons["record"] = theme.icon("record", theme.ERROR)
        self._offered: Session | None = None
        self._offer_lock, self._is_closed = threading.Lock(), False
        self._ticks, self._state = 0, ("", "")
        self._unpainted_s: list[float] = []
        self._arrange()
        self.controls.asked.connect(self.choose)
        self.transport.sought.connect(self.seek)
        self.transport.speed.chosen.connect(self._set_speed)
        self.board.waterfall.stretched.connect(self.stretch)
        self.board.waterfall.painted.connect(self._measure_latency)
        self._result_posted.connect(self._tick_early, Qt.ConnectionType.QueuedConnection)
        self._begin(history_s)
        self._timer = QTimer(self, timerType=Qt.TimerType.PreciseTimer, interval=_TICK_MS)
        self._timer.timeout.connect(self._tick)
        self._timer.start()

    def _arrange(self) -> None:
        self.addToolBar(self.commands.tool_bar())
        self.setStatusBar(self.status)
        self.setCentralWidget(centre := QWidget())
        column = QVBoxLayout(centre)
        column.setContentsMargins(6, 6, 6, 0)
        column.addWidget(self.board, 1)
        column.addWidget(self.transport)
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
        self.transport.setVisible(not is_live)
        usual_s = time_step_s(max(_USUAL_WINDOWS * session.analyser.plan.window_s, _USUAL_HISTORY_S) * 0.9)
        if isinstance(session, ReplaySession):
            self.transport.show_span(session.start_s, session.end_s, session.speed)
            usual_s = session.history_s = history_s or min(usual_s, session.end_s - session.start_s)
        self.board.waterfall.span_s, self.board.is_frozen = history_s or usual_s, False
        self._has_finished = False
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
        self._show_choices()

    def _show_choices(self, is_new_stream: bool = False) -> None:
        self.board.show_choices(self.session.analyser, is_new_stream)
        self.controls.show_choices(is_new_stream)
        self._set_history(self.board.waterfall.span_s)

    def toggle_pause(self) -> None:
        if isinstance(self.session, ReplaySession):
            self.session.play(not self.session.playing)
        else:
            self.board.is_frozen = not self.board.is_frozen

    def seek(self, time_s: float) -> None:
        if isinstance(self.session, ReplaySession):
            self.session.seek(time_s)

    def step(self, windows: int) -> None:
        if isinstance(self.session, ReplaySession):
            self.session.play(False)
            self.seek(self.session.now_s() + windows * self.session.analyser.plan.window_s)

    def page(self, screens: int) -> None:
        self.seek(self.session.now_s() + screens * self.board.waterfall.span_s)

    def jump(self, side: int) -> None:
        self.seek(side * math.inf)

    def _set_speed(self, speed: float) -> None:
        if isinstance(self.session, ReplaySession):
            self.session.set_speed(speed)

    def stretch(self, steps: int) -> None:
        """Show twice or half as much of the past."""
        self._set_history(self.board.waterfall.span_s * 2.0**steps)
        if isinstance(self.session, ReplaySession) and steps > 0:
            self.session.redraw()

    def _set_history(self, span_s: float) -> None:
        session, window_s = self.session, self.session.analyser.plan.window_s
        span_s = min(max(span_s, _FEWEST_WINDOWS * window_s), MOST_WINDOWS * window_s)
        if isinstance(session, ReplaySession):
            span_s = session.history_s = min(span_s, session.end_s - session.start_s)
        self.board.waterfall.span_s = span_s

    def _tick_early(self) -> None:
        """Show a new window without waiting for the next frame, unless one has just been painted."""
        if self._timer.isActive() and self._timer.remainingTime() < _EARLY_MS:
            self._timer.start()
            self._tick()

    def _tick(self) -> None:
        if self._offered is not None:
            self._take_offer()
        session = self.session
        is_finished = session.finished  # read first, so that no event can follow those taken here
        for event in session.events():
            self.board.take(event)
            if isinstance(event, View) and isinstance(session, LiveSession) and not self.board.is_frozen:
                self._unpainted_s = [*self._unpainted_s[-99:], event.end_s]
        has_just_finished, self._has_finished = is_finished and not self._has_finished, is_finished
        self.board.draw(session.now_s(), thoroughly=has_just_finished)
        self._ticks += 1
        if self._ticks % _TICKS_PER_STATUS == 0 or has_just_finished:
            self._show_state()
        if isinstance(session, ReplaySession) and (self._ticks % 2 == 0 or has_just_finished):
            self.transport.show_time(session.now_s())
        if has_just_finished:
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
        latencies_s = [session.age_s(end_s) for end_s in ends_s] if isinstance(session, LiveSession) else []
        self.status.latencies_s += latencies_s
        self.painted.emit(latencies_s)

    def _show_state(self) -> None:
        session, commands, recording = self.session, self.commands, None
        if isinstance(session, ReplaySession):
            state = "Playing" if session.playing else "At the end" if session.finished else "Paused"
        else:
            assert isinstance(session, LiveSession)
            state = "Frozen" if self.board.is_frozen else "Ended" if session.finished else "Live"
            recording = session.recording
        state = state if session.error is None else "Stopped"
        self.status.show_session(session, state)
        self.board.messages.refresh(session.activity())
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
        self.board.draw(self.session.now_s(), thoroughly=True)
        self._show_state()
        for _ in range(2):  # the plots lay themselves out only after the widgets have
            QApplication.sendPostedEvents()
        return self.grab()

    def dragEnterEvent(self, event: QDragEnterEvent) -> None:
        event.setAccepted(any(url.isLocalFile() for url in event.mimeData().urls()))

    def dropEvent(self, event: QDropEvent) -> None:
        names = [url.toLocalFile() for url in event.mimeData().urls() if url.isLocalFile()]
        self.attempt(lambda: self.files.open(names))

    def closeEvent(self, event: QCloseEvent) -> None:
        self._timer.stop()
        with self._offer_lock:
            self._is_closed = True
        for session in filter(None, (self.session, self._offered)):
            session.close()
        self.closed.emit()

"""Running Qt's event loop around one window."""

import logging
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from PySide6.QtCore import QEvent, QEventLoop, QSize, QTimer, qInstallMessageHandler
from PySide6.QtGui import QPixmap
from PySide6.QtWidgets import QApplication, QWidget

from ..core import Profile
from ..core.workers import STOP_SIGNALS
from .sessions.base import Session
from .sessions.events import Notice
from .sessions.live import LiveSession
from .widgets import theme
from .widgets.chooser import Chooser
from .widgets.file_dialogs import save_picture
from .widgets.window import MainWindow

_USUAL_SIZE = 1440, 860
_SWITCH_INTERVAL_S = 0.001


class _ToWindow(logging.Handler):
    """Shows the warnings of drivers and readers in the window too."""

    def __init__(self, window: MainWindow) -> None:
        super().__init__(logging.WARNING)
        self._window = window

    def emit(self, record: logging.LogRecord) -> None:
        self._window.session.post(Notice(record.getMessage(), "logged"))


def _print_from_qt(kind: object, context: object, text: str) -> None:
    if not text.startswith("This plugin does not support"):  # said of every window drawn without a screen
        print(text, file=sys.stderr)


def _start_qt(offscreen: bool) -> QApplication:
    if not isinstance(application := QApplication.instance(), QApplication):
        application = QApplication(["gridless", *(["-platform", "offscreen"] * offscreen)])
        qInstallMessageHandler(_print_from_qt)
    return application


def run_chooser() -> Profile | None:
    theme.apply(_start_qt(False))
    chooser = Chooser()
    awake = QTimer(chooser, interval=200)  # Python handles a signal only while it runs
    awake.timeout.connect(lambda: None)
    awake.start()
    with _closing_on_signals(chooser):
        return chooser.profile if chooser.exec() else None


def open_window(
    session: Session, size: tuple[int, int] | None, history_s: float | None, offscreen: bool = False
) -> MainWindow:
    _start_qt(offscreen)
    window = MainWindow(session, history_s)
    usual, screen = QSize(*_USUAL_SIZE), window.screen().availableSize()
    if QApplication.platformName() == "offscreen":
        window.move(50, 50)  # from under the imaginary pointer, which would light up a button
    else:
        usual = usual.boundedTo(screen * 0.94)
    window.resize(wanted := usual if size is None else QSize(*size))
    window.show()
    if window.size() != wanted:  # the first layout takes the panels for larger than they need be
        QApplication.sendPostedEvents(None, QEvent.Type.LayoutRequest)
        window.resize(wanted)
    return window


def run(
    window: MainWindow, until_finished: bool, screenshot: Path | None = None, force: bool = False
) -> None:
    """Return when the window has closed, or raise what stopped its stream or its recording."""
    loop, pictures = QEventLoop(), list[QPixmap]()
    window.closed.connect(loop.quit)
    if screenshot is not None:
        window.closing.connect(lambda: pictures.append(window.picture()))
    if until_finished:
        window.finished.connect(window.leave)
    with _attending(window):
        loop.exec()
    session = window.session
    for warning in window.board.messages.warnings:
        logging.getLogger("gridless").warning(warning)
    if pictures and screenshot is not None:
        save_picture(pictures[0], screenshot, force)
    if error := session.error or (session.recording_error if isinstance(session, LiveSession) else None):
        raise error


@contextmanager
def _closing_on_signals(window: QWidget) -> Iterator[None]:
    numbers = STOP_SIGNALS
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    handlers = {
        number: signal.signal(number, lambda *_: QTimer.singleShot(0, window.close))
        for number in numbers
        if signal.getsignal(number) != signal.SIG_IGN
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


@contextmanager
def _attending(window: MainWindow) -> Iterator[None]:
    """Let Ctrl-C close the window properly, and keep the analysis from starving the drawing."""
    interval_s, messages = sys.getswitchinterval(), _ToWindow(window)
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    logging.getLogger("gridless").addHandler(messages)
    try:
        with _closing_on_signals(window):
            yield
    finally:
        logging.getLogger("gridless").removeHandler(messages)
        sys.setswitchinterval(interval_s)

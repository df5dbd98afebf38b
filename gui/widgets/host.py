"""What the commands and the file dialogs may ask of the main window, which imports them."""

from abc import abstractmethod
from collections.abc import Callable

from PySide6.QtGui import QPixmap
from PySide6.QtWidgets import QMainWindow

from ...core import Profile
from ..sessions.analysis import Choices
from ..sessions.base import Session
from ..sessions.tracks import Beam
from .panel_layout import Board
from .toolbar import AnalysisControls


class Host(QMainWindow):
    session: Session
    board: Board
    controls: AnalysisControls

    @abstractmethod
    def offer(self, session: Session) -> None: ...

    @abstractmethod
    def later(self, act: Callable[[], object]) -> None: ...

    @abstractmethod
    def attempt(self, act: Callable[[], object]) -> None: ...

    @abstractmethod
    def choose(self, choices: Choices, profile: Profile | None = None) -> None: ...

    @abstractmethod
    def toggle_pause(self) -> None: ...

    @abstractmethod
    def toggle_sound(self) -> None: ...

    @abstractmethod
    def chosen_beam(self) -> Beam: ...

    @abstractmethod
    def step(self, windows: int) -> None: ...

    @abstractmethod
    def page(self, screens: int) -> None: ...

    @abstractmethod
    def jump(self, side: int) -> None: ...

    @abstractmethod
    def stretch(self, steps: int) -> None: ...

    @abstractmethod
    def picture(self) -> QPixmap: ...

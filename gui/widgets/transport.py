"""The controls of a replay."""

from typing import Any

from PySide6.QtCore import QSignalBlocker, Qt, Signal
from PySide6.QtGui import QAction
from PySide6.QtWidgets import QFrame, QHBoxLayout, QLabel, QSlider, QStyle, QToolButton

from ..formatting import clock_text
from .controls import Choice
from .primitives import label

SPEEDS = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0)


class _Timeline(QSlider):
    """A slider that jumps to where it is clicked."""

    def mousePressEvent(self, event: Any) -> None:
        x = round(event.position().x()) - 7
        self.setValue(QStyle.sliderValueFromPosition(self.minimum(), self.maximum(), x, self.width() - 14))
        super().mousePressEvent(event)


class Transport(QFrame):
    """Play, position and speed of a replay."""

    sought = Signal(float)
    _STEPS = 100_000

    def __init__(self, play: QAction) -> None:
        super().__init__()
        self.setObjectName("panel")
        self.button, self._clock = QToolButton(), QLabel()
        self.button.setDefaultAction(play)
        self.slider = _Timeline(Qt.Orientation.Horizontal)
        self.slider.setRange(0, self._STEPS)
        self.slider.setSingleStep(self._STEPS // 300)
        self.slider.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.slider.valueChanged.connect(self._announce)
        self.speed = Choice("Speed (↑ and ↓)", 4)
        self._start_s, self._end_s = 0.0, 1.0
        row = QHBoxLayout(self)
        row.setContentsMargins(6, 4, 6, 4)
        row.setSpacing(10)
        for widget in (
            self.button,
            self._clock,
            self.slider,
            label("Speed", "caption"),
            self.speed,
        ):
            row.addWidget(widget, int(widget is self.slider))

    def show_span(self, start_s: float, end_s: float, speed: float) -> None:
        self._start_s, self._end_s = start_s, end_s
        self.speed.offer({each: f"{each:g}×" for each in sorted({*SPEEDS, speed})}, speed)
        self._clock.setFixedWidth(self.fontMetrics().horizontalAdvance(self._times(end_s)) + 6)

    def show_time(self, time_s: float) -> None:
        self._clock.setText(self._times(time_s))
        if not self.slider.isSliderDown():
            with QSignalBlocker(self.slider):
                share = (time_s - self._start_s) / (self._end_s - self._start_s)
                self.slider.setValue(round(self._STEPS * share))

    def _times(self, time_s: float) -> str:
        return f"{clock_text(time_s, 1)} / {clock_text(self._end_s, 1)}"

    def _announce(self, value: int) -> None:
        self.sought.emit(self._start_s + value / self._STEPS * (self._end_s - self._start_s))

"""The strip that shows a whole recording: time across, bearing upwards. A click or a drag seeks."""

import time
from collections.abc import Iterable
from typing import Any

import numpy as np
from PySide6.QtCore import QLineF, QPointF, QRectF, QSize, Qt, Signal
from PySide6.QtGui import QBrush, QImage, QPainter, QPaintEvent, QPixmap
from PySide6.QtWidgets import QWidget

from ...process.output.bearing_time_style import normalised_levels_db
from ..formatting import clock_text, signed, step_decimals, time_step_s
from ..sessions.events import Stage, Stretch
from ..sessions.overview import COLUMNS, Overview
from . import theme
from .canvas import SHADES, STRETCH_COLOURS
from .primitives import LEFT_PX, Align, draw_tag, draw_text, polygon

_REDRAW_S = 0.25
_TICK_PX, _BAR_PX = 70, 3
_STAGE_COLOURS = {Stage.OUT_OF_TURN: theme.FAINT, Stage.IN_ORDER: theme.ACCENT}


class OverviewStrip(QWidget):
    """Time that has only been sampled is hatched, and a bar along the bottom marks what has been analysed."""

    sought = Signal(float)

    def __init__(self) -> None:
        super().__init__()
        self.overview = Overview(np.arange(360.0), 0.0, 1.0)
        self._stretches: Iterable[Stretch] = []
        self._shown_s = 0.0, 0.0
        self._pointer_x: float | None = None
        self._picture, self._drawn_s, self.drawn_version = QPixmap(), 0.0, -1
        self._drawn_as: tuple[object, ...] = ()
        self.setMinimumHeight(64)
        self.setMouseTracking(True)
        self.setCursor(Qt.CursorShape.PointingHandCursor)
        self.setAccessibleName("Overview")

    def sizeHint(self) -> QSize:
        return QSize(200, 120)

    @property
    def area(self) -> QRectF:
        return QRectF(LEFT_PX, 5, max(self.width() - LEFT_PX - 22, 1), max(self.height() - 25, 1))

    def x_px(self, time_s: float) -> float:
        return self.area.left() + self.overview.place(time_s) / COLUMNS * self.area.width()

    def _time_s(self, x: float) -> float:
        share = min(max((x - self.area.left()) / self.area.width(), 0.0), 1.0)
        return self.overview.start_s + share * (self.overview.end_s - self.overview.start_s)

    def show_state(
        self, overview: Overview, stretches: Iterable[Stretch], shown_s: tuple[float, float], at_once: bool
    ) -> None:
        """Take what to draw, and the time that the waterfall shows."""
        is_due = at_once or overview is not self.overview or time.monotonic() - self._drawn_s > _REDRAW_S
        is_new = is_due and (overview, overview.version) != (self.overview, self.drawn_version)
        before = [round(self.x_px(time_s)) for time_s in self._shown_s]
        self.overview, self._stretches, self._shown_s = overview, stretches, shown_s
        if is_new:
            self._drawn_as = ()
        if is_new or before != [round(self.x_px(time_s)) for time_s in shown_s]:
            self.update()

    def mousePressEvent(self, event: Any) -> None:
        self.mouseMoveEvent(event)

    def mouseMoveEvent(self, event: Any) -> None:
        self._pointer_x = event.position().x()
        if event.buttons() & Qt.MouseButton.LeftButton:
            self.sought.emit(self._time_s(event.position().x()))
        self.update()

    def leaveEvent(self, event: Any) -> None:
        self._pointer_x = None
        self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        area, ratio = self.area, self.devicePixelRatioF()
        if self._drawn_as != (state := (area, ratio)):
            self._drawn_as, self._drawn_s, self.drawn_version = state, time.monotonic(), self.overview.version
            self._picture = QPixmap(self.size() * ratio)
            self._picture.setDevicePixelRatio(ratio)
            self._picture.fill(theme.colour(theme.PANEL))
            with QPainter(self._picture) as painter:
                self._draw_axes(painter, area)
                self._draw_power(painter, area)
                self._draw_stages(painter, area)
                self._draw_marks(painter, area)
        left, right = (max(self.x_px(time_s), area.left()) for time_s in self._shown_s)
        with QPainter(self) as painter:
            painter.drawPixmap(0, 0, self._picture)
            painter.fillRect(
                QRectF(left, area.top(), right - left, area.height()), theme.colour(theme.TEXT, 0.1)
            )
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setPen(theme.pen(theme.TEXT, 1.5))
            painter.setBrush(theme.colour(theme.TEXT))
            painter.drawLine(QLineF(right, 1, right, area.bottom() + _BAR_PX))
            painter.drawPolygon([QPointF(right - 3, 1), QPointF(right + 3, 1), QPointF(right, 5)])
            if self._pointer_x is not None and area.left() <= self._pointer_x <= area.right():
                self._draw_pointer(painter, area, self._pointer_x)

    def _draw_pointer(self, painter: QPainter, area: QRectF, x: float) -> None:
        painter.setPen(theme.pen(theme.TEXT, opacity=0.35))
        painter.drawLine(QLineF(x, area.top(), x, area.bottom()))
        painter.setFont(theme.font(10))
        text = clock_text(self._time_s(x), 1)
        left = min(x + 3, area.right() - painter.fontMetrics().horizontalAdvance(text) - 9)
        draw_tag(painter, left, area.top() + 8, text, theme.TEXT)

    def _y_px(self, bearing_deg: Any) -> Any:
        low_deg, width_deg = (-90, 180) if self.overview.bearings_deg[0] < 0 else (0, 360)
        return self.area.bottom() - (bearing_deg - low_deg) / width_deg * self.area.height()

    def _draw_axes(self, painter: QPainter, area: QRectF) -> None:
        painter.setFont(theme.font(10))
        for bearing_deg in (-90, 0, 90) if self.overview.bearings_deg[0] < 0 else (0, 180, 360):
            text = signed(f"{bearing_deg}°")
            draw_text(painter, area.left() - 7, self._y_px(bearing_deg), text, theme.MUTED, Align.AlignRight)
        start_s, end_s = self.overview.start_s, self.overview.end_s
        step_s = time_step_s((end_s - start_s) * _TICK_PX / area.width())
        for count in range(int(-(-start_s // step_s)), int(end_s / step_s + 1e-9) + 1):
            text = clock_text(count * step_s, step_decimals(step_s))
            draw_text(painter, self.x_px(count * step_s), area.bottom() + 12, text, theme.MUTED)

    def _draw_power(self, painter: QPainter, area: QRectF) -> None:
        painter.fillRect(area.adjusted(0, 0, 0, _BAR_PX + 1), theme.colour(theme.WELL))
        if (image_db := self.overview.image_db()) is not None:
            low_db, high_db = normalised_levels_db(image_db.max(axis=1))
            shades = np.clip((image_db.T[::-1] - low_db) * (254 / (high_db - low_db)), 0, 254)
            pixels = np.ascontiguousarray(SHADES[shades.astype(np.uint8)])
            painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)
            painter.drawImage(area, QImage(pixels.data, COLUMNS, len(pixels), QImage.Format.Format_RGB32))

    def _draw_stages(self, painter: QPainter, area: QRectF) -> None:
        stages, pitch = np.maximum(self.overview.stages, Stage.SAMPLED), area.width() / COLUMNS
        edges = [0, *(np.flatnonzero(np.diff(stages)) + 1).tolist(), COLUMNS]
        for first, last in zip(edges, edges[1:]):
            part = QRectF(area.left() + first * pitch, area.top(), (last - first) * pitch, area.height())
            if name := _STAGE_COLOURS.get(Stage(stages[first])):
                bar = QRectF(part.left(), area.bottom() + 1, part.width(), _BAR_PX)
                painter.fillRect(bar, theme.colour(name))
            else:
                painter.fillRect(part, theme.colour(theme.WELL, 0.35))
                painter.fillRect(part, QBrush(theme.colour(theme.MUTED, 0.3), Qt.BrushStyle.BDiagPattern))
        for stretch in self._stretches:
            left, right = self.x_px(stretch.start_s), self.x_px(stretch.end_s)
            hole = QRectF(left, area.top(), max(right - left, 1), area.height())
            painter.fillRect(hole, theme.colour(theme.WELL))
            painter.fillRect(hole, theme.colour(STRETCH_COLOURS[stretch.kind], 0.3))

    def _draw_marks(self, painter: QPainter, area: QRectF) -> None:
        columns, bearings_deg, colours = self.overview.marks()
        x, y = area.left() + (columns + 0.5) * area.width() / COLUMNS, self._y_px(bearings_deg)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        for colour in np.unique(colours).tolist():
            painter.setPen(theme.dot_pen(theme.track_colour(colour), 2.2 if len(x) < 150 else 1.2))
            painter.drawPoints(polygon(x[colours == colour], y[colours == colour]))

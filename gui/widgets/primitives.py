"""What the panels are built from."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QLineF, QPointF, QRectF, QSize, Qt, Signal
from PySide6.QtGui import QPainter, QPaintEvent, QPolygonF
from PySide6.QtWidgets import QFrame, QGraphicsItem, QHBoxLayout, QLabel, QSizePolicy, QVBoxLayout, QWidget

from ...core.aliases import Array
from ..formatting import round_step, signed
from . import theme

LEFT_PX, RIGHT_PX = 68, 70
"""The margins that line up the plots over bearing."""

Align = Qt.AlignmentFlag


def label(text: str, style: str) -> QLabel:
    result = QLabel(text)
    result.setObjectName(style)
    return result


class Caption(QLabel):
    """A line of text that gives way, with an ellipsis, instead of widening its window."""

    def __init__(self, text: str = "", align: Align = Align.AlignLeft) -> None:
        super().__init__(text)
        self.setObjectName("caption")
        self.setTextFormat(Qt.TextFormat.PlainText)
        self._align = align | Align.AlignVCenter
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)

    def paintEvent(self, event: QPaintEvent) -> None:
        text = self.fontMetrics().elidedText(self.text(), Qt.TextElideMode.ElideRight, self.width())
        with QPainter(self) as painter:
            painter.drawText(self.rect(), self._align, text)


class Panel(QFrame):
    """A card with a title, a `caption` and room for more in its `header`, above its `body`."""

    def __init__(self, title: str, *contents: QWidget) -> None:
        super().__init__()
        self.setObjectName("panel")
        self.title, self.caption = label(title, "title"), Caption()
        self.header = QHBoxLayout()
        self.header.setContentsMargins(6, 0, 6, 0)
        self.header.setSpacing(8)
        self.header.addWidget(self.title)
        self.header.addWidget(self.caption, 1)
        self.body = QVBoxLayout(self)
        self.body.setContentsMargins(4, 6, 4, 4)
        self.body.setSpacing(3)
        self.body.addLayout(self.header)
        for content in contents:
            self.body.addWidget(content, 1)


class Layer(pg.GraphicsObject):
    """Lets a function paint a plot's area in pixels, for marks that keep their size at any zoom."""

    def __init__(self, view: Any, draw: Callable[[QPainter, QRectF], None], level: int = 10) -> None:
        super().__init__()
        self._area, self._draw = QRectF(), draw
        self.setParentItem(view)
        self.setZValue(level)
        view.sigResized.connect(self._fit)

    def _fit(self, view: Any) -> None:
        self.prepareGeometryChange()
        self._area = QRectF(view.rect())

    def boundingRect(self) -> QRectF:
        return self._area

    def paint(self, painter: QPainter, *_: Any) -> None:
        if self._area.width() >= 1 and self._area.height() >= 1:
            self._draw(painter, self._area)


class Axis(pg.AxisItem):
    """An axis with one level of ticks, at least `spacing_px` apart."""

    def __init__(
        self,
        side: str,
        spacing_px: float,
        text: Callable[[float, float], str] = lambda value, step: signed(f"{value + 0.0:.10g}"),
        step: Callable[[float], float] = round_step,
    ) -> None:
        super().__init__(side)
        self.highest, self.inset_px = math.inf, 0
        self._spacing_px, self._text, self._step = spacing_px, text, step
        self.enableAutoSIPrefix(False)
        for item in (self, self.label):
            item.setCacheMode(QGraphicsItem.CacheMode.DeviceCoordinateCache)

    def name(self, text: str, colour: str = theme.MUTED) -> None:
        self.setLabel(text, color=colour, **{"font-size": "11px"})
        self.resizeEvent()  # centres the new text

    def ticks(self, low: float, high: float, size_px: float) -> tuple[float, list[float]]:
        low, high = sorted((low, high))
        step = self._step(max((high - low) * self._spacing_px / max(size_px, 1.0), 1e-9))
        return step, [
            n * step for n in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
        ]

    def boundingRect(self) -> QRectF:
        return (
            self.rect().adjusted(-30, 0, 30, 0)
            if self.orientation == "bottom"
            else self.rect().adjusted(0, -2, 0, 8)
        )

    def paint(self, painter: QPainter, *_: Any) -> None:
        """Draw the ticks directly, in a tenth of the time that pyqtgraph takes to lay them out."""
        (low, high), width, height = self.range, self.width(), self.height()
        size_px = width if self.orientation == "bottom" else height
        step, values = self.ticks(low, high, size_px)
        painter.setFont(theme.font())
        for value in values if self.style["showValues"] else ():
            text, at = self._text(value, step), (value - low) / (high - low) * size_px
            if self.orientation == "bottom":
                painter.fillRect(QRectF(round(at), 0, 1, 4), theme.colour(theme.FAINT))
                draw_text(painter, at, 12, text, theme.MUTED)
            elif at <= height - 4 and value <= self.highest:  # on the top edge it would touch the plot above
                is_left, y = self.orientation == "left", round(height - at)
                x = width - 4 if is_left else self.inset_px
                painter.fillRect(QRectF(x, y, 4, 1), theme.colour(theme.FAINT))
                side = Align.AlignRight if is_left else Align.AlignLeft
                draw_text(painter, x - 3 if is_left else x + 7, y, text, theme.MUTED, side)


class Plot(pg.PlotWidget):
    """A pyqtgraph plot in the window's style, whose ranges are set by the code."""

    def __init__(self, **axes: Axis) -> None:
        super().__init__(background=theme.PANEL, axisItems=axes, enableMenu=False)
        self.area = self.plotItem.vb
        self.area.setBackgroundColor(theme.WELL)
        self.area.disableAutoRange()
        self.area.setMouseEnabled(False, False)
        self.plotItem.hideButtons()
        self.plotItem.layout.setContentsMargins(0, 5, 0, 0)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.viewport().setAttribute(Qt.WidgetAttribute.WA_OpaquePaintEvent)
        for side in ("left", "right", "bottom"):
            self.plotItem.showAxis(side, side in axes)

    def sizeHint(self) -> QSize:
        return QSize(200, 80)

    def x_px(self, values: Any) -> Any:
        low, high = self.area.state["viewRange"][0]
        return (values - low) * (self.area.width() / (high - low))

    def y_px(self, values: Any) -> Any:
        low, high = self.area.state["viewRange"][1]
        return (high - values) * (self.area.height() / (high - low))

    def under(self, position: QPointF) -> QPointF | None:
        """Return the plot's coordinates at a position in the widget, or None outside its area."""
        in_scene = self.mapToScene(position.toPoint())
        return (
            self.area.mapSceneToView(in_scene) if self.area.sceneBoundingRect().contains(in_scene) else None
        )


class BearingAxisPlot(Plot):
    """A plot over bearing. The wheel zooms, dragging pans, and a double click shows everything again."""

    zoomed = Signal(float, float)

    def __init__(self, labelled: bool = False, **axes: Axis) -> None:
        self.bearing_axis = Axis("bottom", 52, lambda value, _: signed(f"{value + 0.0:g}°"), _bearing_step)
        super().__init__(**axes, **({"bottom": self.bearing_axis} if labelled else {}))
        axes["left"].setWidth(LEFT_PX)
        if "right" in axes:
            axes["right"].setWidth(RIGHT_PX)
        self.plotItem.layout.setContentsMargins(
            0, 5, 0 if "right" in axes else RIGHT_PX, 3 if labelled else 5
        )
        self.is_line = True
        self.area.setMouseEnabled(True, False)
        self.area.sigRangeChangedManually.connect(self._announce_zoom)

    @property
    def whole_deg(self) -> tuple[float, float]:
        return (-90.0, 90.0) if self.is_line else (0.0, 360.0)

    @property
    def range_deg(self) -> tuple[float, float]:
        low_deg, high_deg = self.area.state["viewRange"][0]
        return low_deg, high_deg

    def set_line(self, is_line: bool) -> None:
        has_changed, self.is_line = is_line != self.is_line, is_line
        self.area.setLimits(xMin=self.whole_deg[0], xMax=self.whole_deg[1], minXRange=2)
        if has_changed:
            self.zoom(*self.whole_deg)

    def zoom(self, low_deg: float, high_deg: float) -> None:
        self.area.setXRange(low_deg, high_deg, padding=0)

    def mouseDoubleClickEvent(self, event: Any) -> None:
        self.zoomed.emit(*self.whole_deg)

    def _announce_zoom(self) -> None:
        self.zoomed.emit(*self.range_deg)

    def draw_grid(self, painter: QPainter, area: QRectF) -> None:
        ticks_deg = np.array(self.bearing_axis.ticks(*self.range_deg, area.width())[1])
        for x in np.rint(self.x_px(ticks_deg)).tolist():
            painter.fillRect(QRectF(x, 0, 1, area.height()), theme.colour("#ffffff", 0.06))


def _bearing_step(at_least_deg: float) -> float:
    return (
        round_step(at_least_deg)
        if at_least_deg <= 10
        else next((step for step in (15, 30, 45) if step >= at_least_deg), 90)
    )


def polygon(x: Array, y: Array) -> QPolygonF:
    result = pg.functions.create_qpolygonf(len(x))
    if len(x):  # an empty one has no memory to write to
        pg.functions.ndarray_from_qpolygonf(result)[:] = np.stack([x, y], axis=1)
    return result


def draw_lines(painter: QPainter, x0: Array, y0: Array, x1: Array, y1: Array) -> None:
    if len(x0):
        painter.drawLines([QLineF(*ends) for ends in np.stack([x0, y0, x1, y1], axis=1).tolist()])


def draw_curve(painter: QPainter, x: Array, y: Array, colour: str, base: float | None = None) -> None:
    """Draw a thin smooth line, over a faint fill down to `base`. Wider lines cost Qt ten times as much."""
    if base is not None:
        painter.setRenderHint(QPainter.RenderHint.Antialiasing, False)
        painter.setPen(Qt.PenStyle.NoPen)
        painter.setBrush(theme.colour(colour, 0.16))
        painter.drawPolygon(polygon(np.concatenate([x, x[[-1, 0]]]), np.append(y, [base, base])))
    painter.setRenderHint(QPainter.RenderHint.Antialiasing)
    painter.setPen(theme.pen(colour))
    painter.drawPolyline(polygon(x, y))


def draw_text(
    painter: QPainter, x: float, y: float, text: str, colour: str, align: Align = Align.AlignHCenter
) -> None:
    """Draw text with its middle at height `y`, and its left edge, centre or right edge at `x`."""
    left = x - {Align.AlignLeft: 0, Align.AlignHCenter: 1000, Align.AlignRight: 2000}[align]
    painter.setPen(theme.pen(colour))
    painter.drawText(QRectF(left, y - 20, 2000, 40), align | Align.AlignVCenter, text)


def draw_tag(painter: QPainter, left: float, y: float, text: str, colour: str) -> None:
    """Draw text on a dark plate, so that it can be read on anything."""
    painter.fillRect(
        QRectF(left, y - 7, painter.fontMetrics().horizontalAdvance(text) + 8, 14),
        theme.colour(theme.WELL, 0.8),
    )
    draw_text(painter, left + 4, y, text, colour, Align.AlignLeft)


def draw_dot(painter: QPainter, x: float, y: float, radius: float, colour: str) -> None:
    painter.setPen(theme.pen(theme.WELL, opacity=0.8) if radius > 2 else Qt.PenStyle.NoPen)
    painter.setBrush(theme.colour(colour))
    painter.drawEllipse(QPointF(x, y), radius, radius)


def draw_crosses(painter: QPainter, x: Array, y: Array, colour: str) -> None:
    """Draw the marks of events, each on a dark rim."""
    for name, width, reach in ((theme.WELL, 3.6, 4.2), (colour, 1.8, 3.5)):
        painter.setPen(theme.pen(name, width))
        for rise in (reach, -reach):
            draw_lines(painter, x - reach, y - rise, x + reach, y + rise)


def draw_diamond(painter: QPainter, x: float, y: float, radius: float) -> None:
    """Draw the second method's mark: hollow, so that the first one's shows through."""
    painter.setPen(theme.pen(theme.SECOND))
    painter.setBrush(Qt.BrushStyle.NoBrush)
    corners = ((x - radius, y), (x, y - radius), (x + radius, y), (x, y + radius))
    painter.drawPolygon([QPointF(*corner) for corner in corners])

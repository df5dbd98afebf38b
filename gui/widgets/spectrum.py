"""The frequency spectrum, on which the band or the tone is dragged."""

import math
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QLineF, QRectF, Qt, Signal
from PySide6.QtGui import QPainter

from ...core import StreamInfo
from ...core.aliases import Array
from ...process import Panorama, Plan
from ..formatting import frequency_text, frequency_unit
from . import theme
from .primitives import Axis, Layer, Plot, draw_curve, draw_tag

_LOWEST_BIN = 1.5
_SNAP_PX = 8


class _FrequencyAxis(Axis):
    """Its coordinate is log10 of the frequency for sound, and the frequency in its unit for radio."""

    def __init__(self) -> None:
        super().__init__("bottom", 50, self._in_words)
        self.is_log = True

    def _in_words(self, value: float, step: float) -> str:
        if not self.is_log:
            return f"{value:.10g}"
        return f"{10 ** (value - 3):.3g}k" if value > 2.9999 else f"{10**value:.3g}"

    def ticks(self, low: float, high: float, size_px: float) -> tuple[float, list[float]]:
        if not self.is_log:
            return super().ticks(low, high, size_px)
        decade_px = size_px / (high - low)
        factors = (1, 2, 5) if decade_px > 110 else (1, 3) if decade_px > 70 else (1,)
        places = [n + math.log10(f) for n in range(math.floor(low), math.ceil(high) + 1) for f in factors]
        return 1.0, [place for place in places if low <= place <= high]


class SpectrumPlot(Plot):
    """The sensors' mean spectrum. A double click picks the nearest peak as the tone."""

    band_dragged = Signal(float, float)
    tone_dragged = Signal(float)
    dragging = Signal(list)
    """The band's edges or the tone, in Hz, while the mouse is still down."""

    def __init__(self) -> None:
        self._axis, left = _FrequencyAxis(), Axis("left", 22)
        super().__init__(left=left, bottom=self._axis)
        left.setWidth(48)
        left.name("dBFS")
        self._axis.setHeight(19)
        self.plotItem.layout.setContentsMargins(0, 5, 10, 0)
        edge, held = pg.mkPen(theme.ACCENT, width=2), pg.mkPen(theme.TEXT, width=3)
        fills = {"brush": theme.colour(theme.ACCENT, 0.13), "hoverBrush": theme.colour(theme.ACCENT, 0.22)}
        self.band = pg.LinearRegionItem(pen=edge, hoverPen=held, **fills)
        self.tone = pg.InfiniteLine(movable=True, pen=edge, hoverPen=held)
        self.band.setCursor(Qt.CursorShape.OpenHandCursor)
        for line in (*self.band.lines, self.tone):
            line.addMarker("<|>", size=5)
            line.setCursor(Qt.CursorShape.SizeHorCursor)
        for item in (self.band, self.tone):
            self.addItem(item, ignoreBounds=True)
        self.band.sigRegionChangeFinished.connect(self._announce_band)
        self.tone.sigPositionChangeFinished.connect(self._announce_tone)
        self.band.sigRegionChanged.connect(self._announce_drag)
        self.tone.sigDragged.connect(self._announce_drag)
        self.area.setYRange(-100, 0, padding=0)
        self._panorama: Panorama | None = None
        self._unit_hz, self._aliasing_hz, self._range_db = 1.0, math.inf, (math.inf, -math.inf)
        self._layer = Layer(self.area, self._draw, level=-50)
        self._front = Layer(self.area, self._draw_aliasing)
        self.setToolTip("Drag the band, its edges or the tone. Double-click a peak to use that tone.")

    def place(self, frequency_hz: Any) -> Any:
        """Return the plot's coordinate for a frequency."""
        return np.log10(np.maximum(frequency_hz, 1e-9)) if self._axis.is_log else frequency_hz / self._unit_hz

    def _frequency_hz(self, place: float) -> float:
        """Return the frequency at a coordinate, to the few digits that a pointer can mean."""
        if self._axis.is_log:
            return min(float(f"{10**place:.3g}"), self._highest_hz)
        return float(np.clip(round(place * self._unit_hz, self._digits), self._lowest_hz, self._highest_hz))

    def show_plan(self, info: StreamInfo, plan: Plan, aliasing_hz: float) -> None:
        self._axis.is_log, self._aliasing_hz = not info.is_iq, aliasing_hz
        self._unit_hz = frequency_unit(info.band_hz[1])[0]
        self._digits = 3 - math.floor(math.log10(info.sample_rate))
        self._lowest_hz, self._highest_hz = info.band_hz
        if not info.is_iq:
            self._lowest_hz = _LOWEST_BIN * info.sample_rate / plan.fft_size
        bounds = float(self.place(self._lowest_hz)), float(self.place(self._highest_hz))
        self.area.setXRange(*bounds, padding=0.015)
        for item in (self.band, self.tone):
            item.blockSignals(True)
            item.setBounds(bounds)
        self.band.setVisible(plan.band_hz is not None)
        self.tone.setVisible(plan.band_hz is None)
        if plan.band_hz is None:
            self.tone.setValue(self.place(plan.frequency_hz))
        else:
            self.band.setRegion(self.place(np.array(plan.band_hz)).tolist())
        for item in (self.band, self.tone):
            item.blockSignals(False)
        self._layer.update()

    def show_panorama(self, panorama: Panorama | None) -> None:
        self._panorama = panorama
        heard_db = np.zeros(0) if panorama is None else panorama.spectrum_db[2:-2]
        heard_db = np.sort(heard_db[np.isfinite(heard_db)])
        if len(heard_db):
            top_db = heard_db[-1]
            bottom_db = max(heard_db[len(heard_db) // 20], top_db - 100)
            low_db, high_db = self._range_db
            room_db = max(0.3 * (top_db - bottom_db), 8.0)  # for the label, and for a louder window
            if not (low_db <= bottom_db <= low_db + 40 and high_db - 60 <= top_db <= high_db - room_db / 2):
                self._range_db = (
                    10 * math.floor(bottom_db / 10 - 0.5),
                    10 * math.ceil((top_db + room_db) / 10),
                )
                self.area.setYRange(*self._range_db, padding=0)
        self._layer.update()

    def strongest_hz(self, low_hz: float, high_hz: float) -> float:
        """Return the strongest frequency between two, or their middle if none is known."""
        if self._panorama is not None:
            frequencies_hz = self._panorama.frequencies_hz
            inside = np.flatnonzero((low_hz <= frequencies_hz) & (frequencies_hz <= high_hz))
            if len(inside):
                return float(frequencies_hz[inside[np.argmax(self._panorama.spectrum_db[inside])]])
        return (low_hz + high_hz) / 2

    def mouseDoubleClickEvent(self, event: Any) -> None:
        if (point := self.under(event.position())) is not None:
            reach = _SNAP_PX * self.area.viewPixelSize()[0]
            edges_hz = (self._frequency_hz(point.x() + side * reach) for side in (-1, 1))
            self.tone_dragged.emit(self.strongest_hz(*edges_hz))

    def _announce_drag(self, item: Any) -> None:
        places = self.band.getRegion() if item is self.band else [self.tone.value()]
        self.dragging.emit([self._frequency_hz(place) for place in places])

    def _announce_band(self) -> None:
        self.band_dragged.emit(*map(self._frequency_hz, self.band.getRegion()))

    def _announce_tone(self) -> None:
        self.tone_dragged.emit(self._frequency_hz(self.tone.value()))

    def _draw(self, painter: QPainter, area: QRectF) -> None:
        if self._panorama is not None and np.isfinite(self._panorama.spectrum_db).any():
            x, power_db = _peaks_per_pixel(
                self.x_px(self.place(self._panorama.frequencies_hz[1:])), self._panorama.spectrum_db[1:]
            )
            draw_curve(
                painter, x, np.clip(self.y_px(power_db), -20, area.height() + 20), theme.BEAM, area.height()
            )

    def _draw_aliasing(self, painter: QPainter, area: QRectF) -> None:
        painter.setFont(theme.font(10))
        limit = float(np.clip(self.x_px(self.place(self._aliasing_hz)), -1, area.width() + 1))
        painter.fillRect(
            QRectF(limit, 0, area.width() + 1 - limit, area.height()), theme.colour(theme.WARNING, 0.06)
        )
        painter.setPen(theme.pen(theme.WARNING, opacity=0.8, dashed=True))
        painter.drawLine(QLineF(limit, 0, limit, area.height()))
        text = f"aliasing above {frequency_text(self._aliasing_hz, 3)}"
        width = painter.fontMetrics().horizontalAdvance(text) + 11
        left = limit + 3 if limit + width < area.width() else max(min(limit, area.width()) - width, 0)
        draw_tag(painter, left, 8, text, theme.WARNING if limit < area.width() else theme.MUTED)


def _peaks_per_pixel(x: Array, values: Array) -> tuple[Array, Array]:
    """Thin a curve to the highest of its points in each column, so that no line is lost."""
    firsts = np.unique(x.astype(int), return_index=True)[1]
    return x[firsts], np.maximum.reduceat(values, firsts)

"""The current window over bearing: beam power with the estimates, and the methods' own evidence."""

import math

import numpy as np
from PySide6.QtCore import QLineF, QPointF, QRectF
from PySide6.QtGui import QPainter

from ...process.output.bearing_time_style import split_beam
from ..formatting import bearing_text, frequency_text
from ..sessions.events import View
from ..sessions.evidence import Curve
from . import theme
from .primitives import Axis, BearingAxisPlot, Layer, draw_curve, draw_diamond, draw_dot, draw_tag

_LABEL_Y, _BAR_Y, _SECOND_Y = 9.0, 23.0, 33.0
_KINDS = {"spectrum": "spectrum", "null_spectrum": "null spectrum", "dual_polynomial": "dual polynomial"}
_DEPTHS_DB = 10.0, 60.0


class BeamPlot(BearingAxisPlot):
    """Delay-and-sum power, under each estimate with its ±2σ bar."""

    def __init__(self) -> None:
        axis = Axis("left", 24)
        super().__init__(left=axis)
        axis.name("Beam (dB)")
        self.view: View | None = None
        self.shows_truth, self._normalised = True, True
        self._range_db = math.nan, math.nan
        self._layer = Layer(self.area, self._draw)

    def show_view(self, view: View | None) -> None:
        self.view = view
        self._layer.update()

    def set_levels(self, levels_db: tuple[float, float], normalised: bool) -> None:
        """Take the waterfall's scale, with room for the side lobes below and the labels above."""
        low_db = levels_db[0] - 0.25 * (levels_db[1] - levels_db[0])
        free = max(1 - (_SECOND_Y + 3) / max(self.area.height(), 1), 0.5)
        range_db = low_db, low_db + (levels_db[1] - low_db) / free
        if (range_db, normalised) != (self._range_db, self._normalised):
            self._range_db, self._normalised = range_db, normalised
            self.area.setYRange(*range_db, padding=0)

    def _draw(self, painter: QPainter, area: QRectF) -> None:
        self.draw_grid(painter, area)
        if self.view is None:
            return
        panorama, height = self.view.panorama, area.height()
        if np.isfinite(panorama.beam_db).any():
            beam_db = split_beam(panorama.beam_db)[1] if self._normalised else panorama.beam_db
            y = np.clip(self.y_px(beam_db), -20, height + 20)
            draw_curve(painter, self.x_px(panorama.bearings_deg), y, theme.BEAM, height)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        if self.shows_truth:
            painter.setPen(theme.pen(theme.TRUTH))
            painter.setBrush(theme.colour(theme.TRUTH))
            for x in self.x_px(self.view.truth_deg.mean(axis=1)).tolist():
                painter.drawPolygon([QPointF(x, height - 6), QPointF(x - 3, height), QPointF(x + 3, height)])
        found = self.view.frame.estimate
        names = [theme.track_colour(colour) for colour in self.view.colours]
        for bearing_deg, std_deg, name in zip(found.bearings_deg.tolist(), found.std_deg.tolist(), names):
            x = self.x_px(bearing_deg)
            painter.setPen(theme.pen(name, opacity=0.8))
            painter.drawLine(QLineF(x, _BAR_Y, x, height))
            self._draw_bar(painter, bearing_deg, std_deg, _BAR_Y, name)
            draw_dot(painter, x, _BAR_Y, 3.5, name)
        if (rival := self.view.rival) is not None:
            for bearing_deg, std_deg in zip(rival.bearings_deg.tolist(), rival.std_deg.tolist()):
                self._draw_bar(painter, bearing_deg, std_deg, _SECOND_Y, theme.SECOND)
                draw_diamond(painter, self.x_px(bearing_deg), _SECOND_Y, 5)
        self._draw_labels(painter, area, found.bearings_deg.tolist(), names)

    def _draw_bar(self, painter: QPainter, bearing_deg: float, std_deg: float, y: float, name: str) -> None:
        painter.setPen(theme.pen(name))
        for turn_deg in (0,) if self.is_line else (-360, 0, 360):
            left, right = (self.x_px(bearing_deg + turn_deg + side * std_deg) for side in (-2, 2))
            caps = [QLineF(x, y - 4, x, y + 4) for x in (left, right)]
            painter.drawLines([QLineF(left, y, right, y), *caps])

    def _draw_labels(
        self, painter: QPainter, area: QRectF, bearings_deg: list[float], names: list[str]
    ) -> None:
        painter.setFont(theme.font(12, bold=True))
        shown = [
            (self.x_px(bearing_deg), bearing_text(bearing_deg, self.is_line), name)
            for bearing_deg, name in sorted(zip(bearings_deg, names))
            if 0 <= self.x_px(bearing_deg) <= area.width()
        ]
        widths = [painter.fontMetrics().horizontalAdvance(text) + 8 for _, text, _ in shown]
        free = 0.0
        for index, ((x, text, name), width) in enumerate(zip(shown, widths)):
            # Labels push each other aside, and leave room for those still to come.
            left = max(min(x - width / 2, area.width() - sum(widths[index:])), free)
            draw_tag(painter, left, _LABEL_Y, text, name)
            free = left + width


class EvidencePlot(BearingAxisPlot):
    """The method's evidence against the left axis, and the second method's against the right."""

    def __init__(self) -> None:
        self._axes = Axis("left", 18), Axis("right", 18)
        super().__init__(left=self._axes[0], right=self._axes[1])
        for axis in self._axes:
            axis.unlinkFromView()
        self.curves: tuple[Curve | None, Curve | None] = (None, None)
        self._methods = ("", "")
        self._layer = Layer(self.area, self._draw)
        self.forget()

    def forget(self) -> None:
        self._ranges: list[tuple[float, float] | None] = [None, None]
        for axis in self._axes:
            axis.setStyle(showValues=False)
            axis.name("")
        self.show_view(None)

    def show_view(self, view: View | None) -> None:
        self.curves = (None, None) if view is None else view.curves
        if view is not None:
            self._methods = view.frame.estimate.method, view.rival.method if view.rival else ""
        for index, curve in enumerate(self.curves):
            if curve is not None:
                self._fit(index, curve)
        self._layer.update()

    def _fit(self, index: int, curve: Curve) -> None:
        """Widen the scale when it must be, and never narrow it: a restless scale cannot be read."""
        before = self._ranges[index]
        wanted = 0.0, 1.35
        if curve.is_decibels:
            depth_db = float(np.clip(10 * math.ceil(-curve.values.min() / 10), *_DEPTHS_DB))
            depth_db = max(depth_db, -before[0] if before else 0.0)
            wanted = -depth_db, 0.35 * depth_db
        if wanted != before:
            self._ranges[index], axis = wanted, self._axes[index]
            axis.highest = 0.0 if curve.is_decibels else 1.0
            axis.setRange(*wanted)
            axis.setStyle(showValues=True)
            axis.name("dB" if curve.is_decibels else "Modulus")

    def _draw(self, painter: QPainter, area: QRectF) -> None:
        self.draw_grid(painter, area)
        painter.setFont(theme.font(10))
        height = area.height()
        for index, (curve, limits) in enumerate(zip(self.curves, self._ranges)):
            if curve is None or limits is None:
                continue
            name, scale = (theme.EVIDENCE, theme.SECOND)[index], height / (limits[1] - limits[0])
            if not curve.is_decibels:  # a source is where the polynomial touches 1
                painter.setPen(theme.pen(name, opacity=0.4, dashed=True))
                painter.drawLine(QLineF(0, (limits[1] - 1) * scale, area.width(), (limits[1] - 1) * scale))
            y = np.clip((limits[1] - curve.values) * scale, 0, height)
            draw_curve(painter, self.x_px(curve.bearings_deg), y, name, None if index else height)
            text = f"{self._methods[index]}: {_KINDS[curve.kind]}"
            text += f" at {frequency_text(curve.frequency_hz)}" if curve.frequency_hz else ""
            left = area.width() - painter.fontMetrics().horizontalAdvance(text) - 10 if index else 2
            draw_tag(painter, left, 8, text, name)

"""The panels side by side, and what each of them is given of a session's events."""

import time

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QLabel, QSplitter, QWidget

from ...core import ChannelHealth
from ...process.streaming.beam_power import panorama_bearings_deg
from ..formatting import clock_text, length_text
from ..sessions.analysis import Analyser
from ..sessions.events import Event, Notice, Restart, Stretch, View
from ..sessions.history import History
from . import theme
from .bearings import BeamPlot, EvidencePlot
from .compass import Compass
from .controls import FrequencyFields
from .primitives import Align, Caption, Panel
from .source_table_meters import LevelMeters, SourceTable
from .spectrum import SpectrumPlot
from .status import Messages
from .waterfall import Waterfall

_SIDE_PANELS_S = 0.1  # figures that change faster cannot be read
_WARNING_S = 2.0
_SHAPES = {"line": "line", "planar": "flat", "volume": "3-D"}


class Board(QSplitter):
    """Everything that is drawn.

    Attributes
    ----------
    view : the newest window, which every panel but the waterfall shows
    is_frozen : whether the picture stands still. Events are still taken in.
    """

    def __init__(self, analyser: Analyser) -> None:
        super().__init__()
        self.history = History(panorama_bearings_deg(analyser.profile.array))
        self.beam, self.evidence, self.waterfall = BeamPlot(), EvidencePlot(), Waterfall(self.history)
        self.compass, self.table, self.meters = Compass(analyser.profile), SourceTable(), LevelMeters()
        self.spectrum, self.frequencies = SpectrumPlot(), FrequencyFields()
        self.messages = Messages(self.waterfall)
        self.legend, self.readout = QLabel(), Caption(align=Align.AlignRight)
        self.view: View | None = None
        self.is_frozen = False
        self._colours: list[int] = []
        self._health: ChannelHealth | None = None
        self._drawn: View | None = None
        self._drawn_beside: View | None = None
        self._beside_s, self._compare, self._has_truth = 0.0, analyser.choices.compare, False
        self._arrange()
        for plot in (self.beam, self.evidence, self.waterfall):
            plot.zoomed.connect(self.zoom)
        self.spectrum.dragging.connect(self.frequencies.show_frequencies)

    def _arrange(self) -> None:
        main = Panel("Bearings")
        main.caption.hide()
        main.header.addWidget(self.legend)
        main.header.addWidget(self.readout, 1)
        main.body.setSpacing(0)
        for plot, share in ((self.beam, 5), (self.evidence, 4), (self.waterfall, 16)):
            main.body.addWidget(plot, share)
        self.evidence.hide()
        self._array_panel, levels = Panel("Array", self.compass), Panel("Levels", self.meters)
        levels.caption.setText("RMS in dBFS, by channel")
        frequencies, sources = Panel("Spectrum", self.spectrum), Panel("Sources", self.table)
        frequencies.body.addWidget(self.frequencies)
        frequencies.header.addLayout(self.frequencies.buttons)
        frequencies.caption.setText("drag to tune")
        self._sources_caption = sources.caption
        side = _column((self._array_panel, 360), (sources, 140), (frequencies, 240), (levels, 120))
        side.setMinimumWidth(330)
        _fill(self, (main, 1420), (side, 500))

    def show_choices(self, analyser: Analyser, is_new_stream: bool = False) -> None:
        array = analyser.profile.array
        if is_new_stream or array.is_line != self.waterfall.is_line:
            self.history = History(panorama_bearings_deg(array))
            self.waterfall.set_history(self.history, array.is_line)
            for plot in (self.beam, self.evidence):
                plot.set_line(array.is_line)
            self.view, self._health, self._has_truth, self.table.is_line = None, None, False, array.is_line
        self.compass.set_profile(analyser.profile)
        self.meters.set_channels(analyser.profile.channels)
        self._array_panel.caption.setText(
            f"{len(array)} sensors, {_SHAPES[array.shape]}, {length_text(array.aperture_m)} across"
        )
        self.spectrum.show_plan(analyser.info, analyser.plan, array.aliasing_hz)
        self.frequencies.show_plan(analyser.info, analyser.plan)
        self._compare, self._methods = (
            analyser.choices.compare,
            (analyser.plan.method, analyser.choices.compare),
        )
        self._is_evidence_stale = True
        self._write_legend()

    def show_truth(self, is_shown: bool) -> None:
        self.waterfall.show_truth(is_shown)
        self.beam.shows_truth = self.compass.shows_truth = is_shown
        self._drawn = self._drawn_beside = None
        self._write_legend()

    def _write_legend(self) -> None:
        entries = [(theme.track_colour(0), "●", f"{self._methods[0]}, ±2σ")]
        entries += [(theme.SECOND, "◇", self._compare)] if self._compare else []
        entries += [(theme.TRUTH, "│", "truth")] if self._has_truth and self.beam.shows_truth else []
        self.legend.setText(
            "&nbsp;&nbsp;&nbsp;".join(
                f"<font color='{colour}'>{mark}</font> <font color='{theme.MUTED}'>{text}</font>"
                for colour, mark, text in entries
            )
        )

    def zoom(self, low_deg: float, high_deg: float) -> None:
        for plot in (self.beam, self.evidence, self.waterfall):
            plot.zoom(low_deg, high_deg)

    def take(self, event: Event) -> None:
        if isinstance(event, View):
            self._take_view(event)
        elif isinstance(event, Stretch):
            self.history.add_stretch(event)
        elif isinstance(event, Notice):
            self.messages.post(event)
        elif isinstance(event, Restart):
            self.history.clear()
            self.view = None
        else:
            self._health = event

    def _take_view(self, view: View) -> None:
        if len(view.panorama.bearings_deg) != len(self.history.bearings_deg):
            return  # analysed before the array changed its shape
        colours = self.history.add(view)
        self._warn_of(view)
        if self.view is None or view.end_s >= self.view.end_s:
            self.view, self._colours = view, colours
        if len(view.truth_deg) and not self._has_truth:
            self._has_truth = True
            self._write_legend()

    def _warn_of(self, view: View) -> None:
        for warning in view.warnings:
            self.messages.post(Notice(warning, "warning"), _WARNING_S)

    def draw(self, now_s: float, thoroughly: bool = False) -> None:
        """Bring the panels up to date. The side panels wait their turn, unless it is done `thoroughly`."""
        is_turn = thoroughly or time.monotonic() - self._beside_s >= _SIDE_PANELS_S
        if not self.is_frozen:
            self.waterfall.scroll_to(now_s if self.view is None else max(now_s, self.view.end_s))
            if self.view is not self._drawn:
                self._draw_view()
        if is_turn:
            self._beside_s = time.monotonic()
            self._draw_beside(thoroughly)
        self.readout.setText(self.waterfall.readout() or "")

    def _draw_view(self) -> None:
        view = self._drawn = self.view
        self.beam.show_view(view, self._colours)
        if view is not None and self._is_evidence_stale:
            if (view.frame.estimate.method, view.rival and view.rival.method) == self._methods:
                self._is_evidence_stale = False
                self.evidence.forget()
                self.evidence.setVisible(any(view.curves))
        elif view is not None and any(view.curves):
            self.evidence.show()
        self.evidence.show_view(view)

    def _draw_beside(self, thoroughly: bool) -> None:
        if self._health is not None:
            self.meters.show_health(self._health)
            self.compass.set_faulty(frozenset(self.meters.faults))
            self._health = None
        if self.view is not None:
            self._warn_of(self.view)  # again, so that it lasts as long as that window is shown
        self.waterfall.fit_levels(at_once=thoroughly)
        self.beam.set_levels(self.waterfall.canvas.levels_db, self.waterfall.canvas.normalised)
        if self.view is not self._drawn_beside and not self.is_frozen:
            view = self._drawn_beside = self.view
            self.compass.show_view(view, self._colours)
            self.table.show_view(view, self._colours)
            self.spectrum.show_panorama(None if view is None else view.panorama)
        self._caption_sources(self._drawn_beside)

    def _caption_sources(self, view: View | None) -> None:
        text = "" if view is None else f"at {clock_text(view.frame.time_s, 2)}"
        if view is not None and (count := len(view.frame.tracks)) > self.table.room:
            text += f": the {self.table.room} strongest of {count}"
        self._sources_caption.setText(text)


def _column(*parts: tuple[QWidget, int]) -> QSplitter:
    return _fill(QSplitter(Qt.Orientation.Vertical), *parts)


def _fill(splitter: QSplitter, *parts: tuple[QWidget, int]) -> QSplitter:
    splitter.setHandleWidth(6)
    for widget, _ in parts:
        splitter.addWidget(widget)
    splitter.setSizes([size for _, size in parts])
    return splitter

"""Colours, type and icons."""

from functools import cache

import pyqtgraph as pg
from PySide6.QtCore import QPointF, QRectF, Qt
from PySide6.QtGui import QColor, QFont, QIcon, QPainter, QPalette, QPen, QPixmap, QPolygonF
from PySide6.QtWidgets import QApplication

from ...process.output import bearing_time_style as shared
from ..sessions.events import RIVAL, UNTRACKED

PANEL, WELL, EDGE, TEXT, MUTED = shared.PANEL, shared.WELL, shared.EDGE, shared.TEXT, shared.MUTED
WINDOW, RAISED, FAINT = "#0a0d12", "#1d2530", "#566476"
ACCENT, BEAM, EVIDENCE = "#3ea6d6", "#4fc3d9", "#c3b1ff"
GOOD, WARNING, ERROR = "#5fd38d", "#f2c14e", "#ff6b6b"
SELECTED, REASON = "#1f6f9a", "#a08a55"
TRUTH, SECOND = "#ffffff", "#ffffff"
WATERFALL = pg.ColorMap(None, [QColor(name) for name in shared.POWER_COLOURS])

_STYLE = f"""
#panel {{ background: {PANEL}; border-radius: 6px; }}
#title {{ color: {TEXT}; font-weight: 600; }}
#caption, QToolBar > QLabel {{ color: {MUTED}; }}
QToolBar {{ border: none; background: {WINDOW}; padding: 5px 5px 0 5px; spacing: 5px; }}
QToolBar::separator {{ background: {EDGE}; width: 1px; margin: 4px 5px; }}
QToolButton {{ background: {RAISED}; border: 1px solid {EDGE}; border-radius: 4px; padding: 3px 7px; }}
QToolButton:hover, QToolButton:focus {{ border-color: {ACCENT}; }}
QToolButton:checked {{ background: #17405a; border-color: {ACCENT}; }}
QToolButton:disabled {{ background: transparent; color: {FAINT}; }}
QToolButton::menu-indicator {{ image: none; width: 0; }}
#record:checked {{ background: #5a1a20; border-color: {ERROR}; }}
#qt_toolbar_ext_button {{ padding: 0; background: {MUTED}; }}
#small {{ padding: 0 2px; }}
QComboBox, QDoubleSpinBox, #clock {{
  background: {RAISED}; border: 1px solid {EDGE}; border-radius: 4px;
}}
QComboBox {{ padding: 3px 0 3px 8px; combobox-popup: 0; }}
QDoubleSpinBox {{ padding: 1px 0; }}
QToolBar QDoubleSpinBox {{ padding: 2px 0; }}
QComboBox:hover, QComboBox:focus, QDoubleSpinBox:hover, QDoubleSpinBox:focus {{ border-color: {ACCENT}; }}
#clock {{ padding: 2px 0; }}
#clock:hover, #clock:focus {{ border-color: {ACCENT}; }}
QComboBox::drop-down {{ border: none; width: 20px; }}
QComboBox QAbstractItemView {{ background: {RAISED}; selection-background-color: {SELECTED}; }}
QCheckBox::indicator:unchecked {{ background: {RAISED}; border: 1px solid {FAINT}; border-radius: 2px; }}
QCheckBox::indicator:unchecked:disabled {{ background: transparent; border-color: {EDGE}; }}
QStatusBar {{ color: {MUTED}; }}
QStatusBar::item {{ border: none; }}
QStatusBar QLabel {{ color: {MUTED}; padding: 0 6px; }}
QSplitter::handle {{ background: {WINDOW}; }}
QTableView {{ background: {PANEL}; border: none; selection-background-color: #17405a; }}
QHeaderView, QHeaderView::section {{ background: {PANEL}; color: {MUTED}; font-size: 10px; border: none; }}
QHeaderView::section {{ border-bottom: 1px solid {EDGE}; padding: 2px 3px; }}
QHeaderView::up-arrow, QHeaderView::down-arrow {{ width: 0; }}
QScrollBar:vertical {{ background: {WELL}; width: 8px; }}
QScrollBar::handle:vertical {{ background: {FAINT}; border-radius: 4px; min-height: 16px; }}
QScrollBar::add-line, QScrollBar::sub-line {{ height: 0; }}
QScrollBar::add-page, QScrollBar::sub-page {{ background: none; }}
QDialogButtonBox {{ dialogbuttonbox-buttons-have-icons: 0; }}
QToolTip {{ color: {TEXT}; background: {RAISED}; border: 1px solid {EDGE}; padding: 4px; }}
"""


def apply(application: QApplication) -> None:
    if application.styleSheet() == _STYLE:
        return
    application.setStyle("Fusion")
    role, palette = QPalette.ColorRole, QPalette(QColor(RAISED), QColor(WINDOW))
    for roles, name in (
        ((role.WindowText, role.Text, role.ButtonText, role.HighlightedText), TEXT),
        ((role.Base, role.AlternateBase), RAISED),
        ((role.Highlight,), SELECTED),
        ((role.PlaceholderText,), MUTED),
    ):
        for each in roles:
            palette.setColor(each, QColor(name))
    for each in (role.WindowText, role.Text, role.ButtonText):
        palette.setColor(QPalette.ColorGroup.Disabled, each, QColor(FAINT))
    application.setPalette(palette)
    application.setFont(font(12))
    application.setStyleSheet(_STYLE)


def track_colour(index: int) -> str:
    return SECOND if index == RIVAL else TEXT if index == UNTRACKED else shared.TRACK_COLOURS[index]


@cache
def colour(name: str, opacity: float = 1.0) -> QColor:
    result = QColor(name)
    result.setAlphaF(opacity)
    return result


@cache
def pen(name: str, width: float = 1.0, opacity: float = 1.0, dashed: bool = False) -> QPen:
    result = QPen(colour(name, opacity), width)
    result.setCosmetic(width == 1)
    result.setCapStyle(Qt.PenCapStyle.FlatCap)
    if dashed:
        result.setDashPattern([4, 3])
    return result


@cache
def dot_pen(name: str, radius: float) -> QPen:
    return QPen(colour(name), 2 * radius, c=Qt.PenCapStyle.RoundCap)


@cache
def font(pixels: int = 11, bold: bool = False) -> QFont:
    result = QFont(QApplication.font())
    result.setPixelSize(pixels)
    result.setBold(bold)
    return result


def icon(shape: str, name: str = TEXT) -> QIcon:
    """Return "play", "pause", "stop" or "record". They are drawn, since not every font has them."""
    picture = QPixmap(64, 64)
    picture.fill(Qt.GlobalColor.transparent)
    with QPainter(picture) as painter:
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.setPen(Qt.PenStyle.NoPen)
        painter.setBrush(colour(name))
        if shape == "play":
            painter.drawPolygon(QPolygonF([QPointF(16, 8), QPointF(56, 32), QPointF(16, 56)]))
        elif shape == "pause":
            painter.drawRects([QRectF(12, 8, 16, 48), QRectF(36, 8, 16, 48)])
        elif shape == "stop":
            painter.drawRoundedRect(QRectF(12, 12, 40, 40), 6, 6)
        else:
            painter.drawEllipse(QRectF(10, 10, 44, 44))
    return QIcon(picture)

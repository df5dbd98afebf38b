"""A radio's centre frequency and gain."""

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QHBoxLayout, QLabel, QWidget

from ...acquire import Radio
from .controls import Choice, Number
from .primitives import label


class RadioFields(QWidget):
    tuned = Signal(float)
    """The centre frequency that was typed, in Hz."""

    def __init__(self) -> None:
        super().__init__()
        self.centre = Number("The radio's centre frequency. A new one starts a new stream.", 84, 9)
        self.gain = Choice("The tuners' gain. The stream has a short gap where it changes.", 6)
        self.centre.valueChanged.connect(lambda megahertz: self.tuned.emit(round(1e6 * megahertz)))
        row = QHBoxLayout(self)
        row.setContentsMargins(6, 0, 6, 2)
        row.setSpacing(5)
        row.addStretch()
        for part in (
            label("Centre", "caption"),
            self.centre,
            QLabel("MHz "),
            label("Gain", "caption"),
            self.gain,
        ):
            row.addWidget(part)
        row.addStretch()

    def show_radio(self, radio: Radio | None) -> None:
        self.setVisible(radio is not None)
        if radio is not None:
            self.centre.show_value((radio.info.centre_frequency_hz or 0.0) / 1e6)
            steps_db = sorted({*radio.GAINS_DB, radio.gain_db})
            self.gain.offer({step_db: f"{step_db:g} dB" for step_db in steps_db}, radio.gain_db)

"""A calibration's findings, with the ways to write them out."""

import os
from dataclasses import dataclass

from .findings import Findings
from .text import report_text


@dataclass(frozen=True, eq=False)
class Calibration(Findings):
    __doc__ = Findings.__doc__

    def report(self) -> str:
        """Return the sensors, the pilots, the assumptions and the verdict as text."""
        return report_text(self)

    def plot(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Draw the report into a .png, .pdf or .svg file."""
        from .plot import draw_report

        draw_report(self, path, force)

"""Recordings of pilot sources in, a calibrated profile and a report out."""

from .pilots import Pilot, read_pilots
from .report.findings import PilotResult
from .report.result import Calibration
from .run import calibrate

__all__ = ["Calibration", "Pilot", "PilotResult", "calibrate", "read_pilots"]

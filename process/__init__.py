"""Blocks to snapshots to bearings to tracks, tables and pictures. It opens no device and no recording."""

from .beamforming import steered_samples, track_aim
from .bounds import cramer_rao_deg
from .comparison import Comparison, compare_methods
from .estimation import estimate, estimate_covariance
from .many import estimate_many
from .methods import METHODS
from .methods.base import Method
from .methods.classical.irregular import irregular_vandermonde
from .panorama import Panorama
from .pipeline import Frame, Pipeline
from .plots import plot_bearings
from .result import Estimate
from .run import Run, process_source
from .settings import Plan, Settings
from .tables import write_results

__all__ = [
    "METHODS",
    "Comparison",
    "Estimate",
    "Frame",
    "Method",
    "Panorama",
    "Pipeline",
    "Plan",
    "Run",
    "Settings",
    "compare_methods",
    "cramer_rao_deg",
    "estimate",
    "estimate_covariance",
    "estimate_many",
    "irregular_vandermonde",
    "plot_bearings",
    "process_source",
    "steered_samples",
    "track_aim",
    "write_results",
]

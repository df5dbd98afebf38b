"""Blocks to snapshots to bearings to tracks, tables and pictures. It opens no device and no recording."""

from .bounds import cramer_rao_deg
from .estimation import estimate, estimate_covariance
from .many import estimate_many
from .methods import METHODS
from .methods.base import Method
from .result import Estimate

__all__ = [
    "METHODS",
    "Estimate",
    "Method",
    "cramer_rao_deg",
    "estimate",
    "estimate_covariance",
    "estimate_many",
]

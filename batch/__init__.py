"""Processing many recordings: here, in several processes, or on a Dask cluster."""

from .outcome import Outcome
from .running import process_batch

__all__ = ["Outcome", "process_batch"]

"""Everything that yields blocks (devices, files, the simulator), and the HDF5 recorder."""

from typing import TYPE_CHECKING, Any

from .capture import Capture
from .devices import open_device
from .hdf5 import Hdf5Recording
from .recorder import Recorder
from .take import RecordingStatus

if TYPE_CHECKING:
    from .files import open_recording

__all__ = ["Capture", "Hdf5Recording", "Recorder", "RecordingStatus", "open_device", "open_recording"]


def __getattr__(name: str) -> Any:
    if name != "open_recording":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .files import open_recording

    return open_recording

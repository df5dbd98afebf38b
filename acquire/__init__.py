"""Everything that yields blocks (devices, files, the simulator), and the HDF5 recorder."""

from .capture import Capture
from .devices import open_device
from .files import convert_recording, open_recording
from .hdf5 import Hdf5Recording
from .recorder import Recorder
from .take import RecordingStatus

__all__ = [
    "Capture",
    "Hdf5Recording",
    "Recorder",
    "RecordingStatus",
    "convert_recording",
    "open_device",
    "open_recording",
]

"""Everything that yields blocks (devices, files, the simulator), and the HDF5 recorder."""

from .devices import open_device
from .devices.radio import Radio
from .files import convert_recording, open_recording
from .recording.capture import Capture
from .recording.hdf5_format import Hdf5Recording
from .recording.recorder import Recorder
from .recording.writer_thread import RecordingStatus

__all__ = [
    "Capture",
    "Hdf5Recording",
    "Radio",
    "Recorder",
    "RecordingStatus",
    "convert_recording",
    "open_device",
    "open_recording",
]

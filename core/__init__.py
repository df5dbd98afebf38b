"""What every other part shares: arrays, profiles, blocks, angles and errors."""

from .angles import unit_vectors, wrap_deg
from .array import SensorArray
from .errors import DeviceError, InputError
from .health import ChannelHealth, channel_health
from .profile import Profile
from .profile_files import load_profile, shipped_profiles
from .stream import Block, Gap, Source, StreamInfo, to_float

__all__ = [
    "Block",
    "ChannelHealth",
    "DeviceError",
    "Gap",
    "InputError",
    "Profile",
    "SensorArray",
    "Source",
    "StreamInfo",
    "channel_health",
    "load_profile",
    "shipped_profiles",
    "to_float",
    "unit_vectors",
    "wrap_deg",
]

"""The drivers, and choosing one by a profile's ``[device]`` table."""

import importlib

from ...core import InputError, Profile, Source
from ...core.errors import unknown_name

__all__ = ["open_device"]

_DRIVERS = {
    "audio": ("audio", "AudioSource"),
    "heimdall": ("heimdall", "HeimdallSource"),
    "kraken-usb": ("kraken_usb", "KrakenUsbSource"),
}


def open_device(profile: Profile, *, realtime: bool = True) -> Source:
    """Open the device that a profile names. Its stream begins when `blocks` is first read.

    With `realtime` off, the simulator runs as fast as it is read. Real devices ignore it.

    Raises
    ------
    InputError : if the ``[device]`` table is missing or wrong
    DeviceError : if the device or its library cannot be used
    """
    driver, known = profile.device.get("driver"), ("simulated", *_DRIVERS)
    if driver is None:
        raise InputError(
            f"profile '{profile.name}' names no device: add a [device] table whose driver is one of "
            f"{', '.join(known)}, or choose from 'gridless profiles'"
        )
    if driver not in known:
        raise unknown_name("driver", driver, known)
    if driver == "simulated":
        from ..simulator import SimulatedSource

        return SimulatedSource(profile, realtime=realtime)
    module, name = _DRIVERS[driver]
    return getattr(importlib.import_module(f".{module}", __package__), name)(profile)

"""Finding USB devices with pyusb, and saying what keeps one from being used."""

import contextlib
import errno
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ...core import DeviceError

RTL_IDS = ("0bda:2838", "0bda:2832")
FIRST_SERIAL = 1000
"""Channel m of a KrakenSDR has the serial number 1000 + m."""

_AUDIO_STREAMING = (1, 2)  # interface class and subclass


@dataclass(frozen=True)
class UsbDevice:
    """A device on the bus. `handle` is pyusb's, and `usb_id` is like "0bda:2838"."""

    handle: Any
    usb_id: str

    def __str__(self) -> str:
        return f"USB device {self.usb_id} (bus {self.handle.bus}, address {self.handle.address})"

    @contextlib.contextmanager
    def opened(self) -> Iterator[Any]:
        """Yield pyusb's device and release it afterwards. Its errors become `DeviceError`."""
        import usb.core
        import usb.util

        try:
            yield self.handle
        except usb.core.USBError as error:
            if error.errno not in (errno.EACCES, errno.EPERM):
                raise DeviceError(f"{self} does not answer ({error.strerror}): plug it in again") from None
            vendor, product = self.usb_id.split(":")
            raise DeviceError(
                f"no permission to open {self}: put the udev rule "
                f'SUBSYSTEM=="usb", ATTRS{{idVendor}}=="{vendor}", '
                f'ATTRS{{idProduct}}=="{product}", MODE="0660", GROUP="plugdev" into '
                "/etc/udev/rules.d/60-gridless.rules, join that group, and plug it in again"
            ) from None
        finally:
            usb.util.dispose_resources(self.handle)

    def serial(self) -> str:
        import usb.util

        with self.opened() as device:
            # Asked for first, because pyusb's own `serial_number` hides a lack of permission.
            languages = usb.util.get_langids(device)
            return (languages and usb.util.get_string(device, device.iSerialNumber, languages[0])) or ""

    def check_free(self) -> None:
        """Raise `DeviceError` if the kernel's television driver holds this receiver."""
        with self.opened() as device, contextlib.suppress(NotImplementedError):  # Only Linux can tell.
            if device.is_kernel_driver_active(0):
                raise DeviceError(
                    f"a kernel driver holds {self}: run 'sudo rmmod dvb_usb_rtl28xxu', and put 'blacklist "
                    "dvb_usb_rtl28xxu' into /etc/modprobe.d/gridless.conf"
                )

    def audio_inputs(self) -> int | None:
        """Return the most input channels that its USB Audio Class 1 or 2 descriptors offer, if any."""
        counts = []
        for interface in (one for configuration in self.handle for one in configuration):
            streaming = (interface.bInterfaceClass, interface.bInterfaceSubClass) == _AUDIO_STREAMING
            # An output's feedback endpoint also points in, but its usage bits say so.
            if streaming and any(
                e.bEndpointAddress & 0x80 and e.bmAttributes & 0x30 != 0x10 for e in list(interface)[:1]
            ):
                subtype, offset = (1, 10) if interface.bInterfaceProtocol == 0x20 else (2, 4)
                rest = bytes(interface.extra_descriptors)
                while len(rest) > 2 and rest[0] > 2:
                    if rest[1:3] == bytes([0x24, subtype]) and offset < min(rest[0], len(rest)):
                        counts.append(rest[offset])
                    rest = rest[rest[0] :]
        return max(counts, default=None)


def usb_devices() -> list[UsbDevice]:
    """Return everything on the bus, without opening any of it."""
    import usb.core

    try:
        found = list(usb.core.find(find_all=True))
    except usb.core.NoBackendError:
        raise DeviceError(
            "USB devices need libusb, which is missing or finds no USB bus: install it, on Debian or Ubuntu "
            "with 'sudo apt install libusb-1.0-0'"
        ) from None
    return [UsbDevice(device, f"{device.idVendor:04x}:{device.idProduct:04x}") for device in found]


def coherent_serials(devices: list[UsbDevice], channels: int) -> list[str]:
    """Return the serial number of each channel, after checking that those receivers can be opened."""
    receivers = [device for device in devices if device.usb_id in RTL_IDS]
    if not receivers:
        raise DeviceError(
            "no RTL-SDR receiver is on the USB bus: connect the KrakenSDR's data and power cables"
        )
    serials = [receiver.serial() for receiver in receivers]
    wanted = [str(FIRST_SERIAL + channel) for channel in range(channels)]
    if any(serials.count(serial) != 1 for serial in wanted):
        raise DeviceError(
            f"the channels need one receiver each with the serial numbers {wanted[0]} to {wanted[-1]}, and "
            f"there are {', '.join(sorted(serials))}: check the power supply, connect one unit only, or "
            "write the numbers with rtl_eeprom"
        )
    for serial in wanted:
        receivers[serials.index(serial)].check_free()
    return wanted

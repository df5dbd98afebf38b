"""Asking a ReSpeaker array over USB for its firmware and for the angle that it finds itself."""

import struct
import time

from ...core import DeviceError
from .usb_bus import UsbDevice

V2_ID, XVF3800_ID = "2886:0018", "2886:001a"
RESPEAKER_IDS = {V2_ID, XVF3800_ID}
_VENDOR_READ = 0xC0
_TIMEOUT_MS = 500
_ASK_AGAIN = 64
_ATTEMPTS = 20


class ReSpeaker:
    """The USB 4-microphone array v2, or the XVF3800. It only reads, and recording can go on meanwhile."""

    def __init__(self, device: UsbDevice) -> None:
        self._device = device

    def firmware(self) -> str:
        if self._device.usb_id == V2_ID:
            return str(self._read(0, 0x80, 1)[0])
        return ".".join(map(str, self._read_xvf(48, 0, 3)))

    def angle_deg(self) -> int:
        """Return the on-board angle, 0 to 359, in the firmware's own frame."""
        if self._device.usb_id == V2_ID:
            return struct.unpack("<ii", self._read(21, 0xC0, 8))[0]
        return struct.unpack("<HH", self._read_xvf(20, 18, 4))[0]

    def _read(self, index: int, value: int, size: int, shortest: int | None = None) -> bytes:
        with self._device.opened() as device:
            answer = bytes(device.ctrl_transfer(_VENDOR_READ, 0, value, index, size, _TIMEOUT_MS))
        if len(answer) < (shortest or size):
            raise self._refused()
        return answer

    def _read_xvf(self, resource: int, command: int, size: int) -> bytes:
        for _ in range(_ATTEMPTS):
            answer = self._read(resource, 0x80 | command, size + 1, shortest=1)
            if answer[0] == 0 and len(answer) == size + 1:
                return answer[1:]
            if answer[0] != _ASK_AGAIN:
                break
            time.sleep(0.01)
        raise self._refused()

    def _refused(self) -> DeviceError:
        return DeviceError(f"{self._device} does not understand a ReSpeaker's requests: update its firmware")


def respeakers(devices: list[UsbDevice], usb_id: str) -> list[ReSpeaker]:
    """Return the arrays with this ID, which is none unless it is a ReSpeaker's."""
    return [ReSpeaker(device) for device in devices if device.usb_id == usb_id and usb_id in RESPEAKER_IDS]

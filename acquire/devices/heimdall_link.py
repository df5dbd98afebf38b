"""The two TCP connections of Heimdall, the KrakenSDR's acquisition software: frames and commands."""

import contextlib
import socket
import struct
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.aliases import Array

MAX_PAYLOAD_BYTES = 2**28
_SYNC_WORD = 0x2BF7B95A
_VERSION = 7
_MAX_CHANNELS = 32
_TRACKING = 6
_MESSAGE_BYTES = 128
_FIELDS: Any = {
    "sync_word": ("<u4", 0),
    "frame_type": ("<u4", 4),
    "channels": ("<u4", 28),
    "centre_hz": ("<u8", 40),
    "sample_rate": ("<u8", 56),
    "length": ("<u4", 64),
    "time_ms": ("<u8", 72),
    "index": ("<u4", 84),
    "bits": ("<u4", 100),
    "overdrive": ("<u4", 104),
    "gains": ("32<u4", 108),
    "delay_sync": ("<u4", 236),
    "iq_sync": ("<u4", 240),
    "sync_state": ("<u4", 244),
    "noise_source": ("<u4", 248),
    "version": ("<u4", 1020),
}
_HEADER = np.dtype(_FIELDS)


class BadFrame(Exception):
    """The bytes are not a frame. Nothing after them on this connection can be trusted."""


@dataclass(frozen=True)
class IqFrame:
    """One frame. `samples` is (channels, n); `calibrated` says that it is antenna data, aligned."""

    samples: Array
    calibrated: bool
    centre_hz: int
    sample_rate: int
    index: int
    time_s: float
    arrival_s: float
    gains: tuple[int, ...]
    overdriven: tuple[int, ...]


class Link:
    """One connection. Its calls raise `OSError` when it breaks or times out."""

    def __init__(self, host: str, port: int, timeout_s: float) -> None:
        self._socket = socket.create_connection((host, port), min(timeout_s, 3.0))
        self._socket.settimeout(timeout_s)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._request, self._asked = b"streaming", False

    def command(self, name: bytes, layout: str = "", *values: int) -> None:
        """Send a control command and wait for its acknowledgement, which does not mean success."""
        self._socket.sendall((name + struct.pack(f"<{layout}", *values)).ljust(_MESSAGE_BYTES, b"\0"))
        if self._receive(_MESSAGE_BYTES)[:4].tobytes() != b"FNSD":
            raise ConnectionError("the answer is not Heimdall's")

    def ask(self) -> None:
        """Request the next frame, unless that is done: the server cannot take two requests at once."""
        if not self._asked:
            self._socket.sendall(self._request)
            self._request, self._asked = b"IQDownload", True

    def frame(self) -> IqFrame:
        self.ask()
        header = self._receive(_HEADER.itemsize).view(_HEADER)[0]
        channels, length = int(header["channels"]), int(header["length"])
        if header["sync_word"] != _SYNC_WORD:
            raise BadFrame(f"a frame has the bad sync word 0x{header['sync_word']:08X}")
        if header["version"] != _VERSION:
            raise BadFrame(f"a frame has header version {header['version']} in place of {_VERSION}")
        if channels > _MAX_CHANNELS or (length and not 0 < 8 * channels * length <= MAX_PAYLOAD_BYTES):
            raise BadFrame(f"a frame claims the absurd size of {channels} channels by {length} samples")
        if length and not (header["bits"] == 32 and 0 < header["sample_rate"] <= 1e8):
            raise BadFrame(f"a frame claims {header['bits']}-bit samples at {header['sample_rate']} Hz")
        samples = self._receive(8 * channels * length).view("<c8").reshape(channels, length)
        self._asked = False
        state = [
            header[name] for name in ("frame_type", "delay_sync", "iq_sync", "sync_state", "noise_source")
        ]
        return IqFrame(
            samples,
            length > 0 and state == [0, 1, 1, _TRACKING, 0],
            int(header["centre_hz"]),
            int(header["sample_rate"]),
            int(header["index"]),
            int(header["time_ms"]) / 1000,
            time.monotonic(),
            tuple(header["gains"][:channels].tolist()),
            tuple(m for m in range(channels) if int(header["overdrive"]) >> m & 1),
        )

    def _receive(self, size: int) -> Array:
        data = np.empty(size, np.uint8)
        rest = data.data
        while rest:
            count = self._socket.recv_into(rest)
            if not count:
                raise ConnectionError("the server closed the connection")
            rest = rest[count:]
        return data

    def close(self, farewell: bytes = b"q") -> None:
        """End the connection, and any read that another thread is waiting in."""
        with contextlib.suppress(OSError):
            self._socket.send(farewell)
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()

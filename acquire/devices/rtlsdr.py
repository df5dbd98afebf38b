"""A small binding of the user's own librtlsdr, with one receiver streaming on a thread."""

import ctypes
import ctypes.util
import os
import queue
import threading
import time
from typing import Any

import numpy as np

from ...core import DeviceError
from ...core.aliases import Array

LIBRARY_VARIABLE = "GRIDLESS_LIBRTLSDR"
TRANSFERS = 24
"""Queued for each receiver. Five times this many of 128 KiB stay under Linux's usual 16 MiB for USB."""

_BACKLOG_BYTES = 2**26
_SILENCE_S = 3.0
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_uint32, ctypes.c_void_p)
_NEEDED = ("rtlsdr_set_dithering", "rtlsdr_set_bias_tee_gpio")


class SamplesLost(Exception):
    """One receiver may have lost samples, so the channels are no longer known to be aligned."""


def load_library() -> Any:
    """Return a librtlsdr that can keep receivers coherent, or raise `DeviceError`."""
    path = os.environ.get(LIBRARY_VARIABLE) or ctypes.util.find_library("rtlsdr") or "librtlsdr.so.0"
    fix = f"build github.com/krakenrf/librtlsdr, and install it or name its file in {LIBRARY_VARIABLE}"
    try:
        library = ctypes.CDLL(path)
    except OSError:
        raise DeviceError(f"the driver kraken-usb needs librtlsdr, and cannot load {path}: {fix}") from None
    for name in _NEEDED:
        if not hasattr(library, name):
            raise DeviceError(f"{path} has no {name}, without which the phases drift: {fix}")
    return library


class Receiver:
    """One RTL2832U, opened by its serial number."""

    def __init__(self, library: Any, serial: str) -> None:
        self._library, self.serial = library, serial
        self._handle = ctypes.c_void_p()
        self._thread: threading.Thread | None = None
        index = library.rtlsdr_get_index_by_serial(serial.encode())
        if index < 0 or library.rtlsdr_open(ctypes.byref(self._handle), index) < 0:
            raise DeviceError(
                f"cannot open receiver {serial}: stop Heimdall or any other program that uses it"
            )

    def call(self, name: str, *values: int) -> None:
        """Call ``rtlsdr_<name>``, whose arguments after the device must all be 32-bit integers."""
        code = getattr(self._library, f"rtlsdr_{name}")(self._handle, *values)
        if code:
            raise DeviceError(
                f"receiver {self.serial} failed in {name} (code {code}): check its USB cable and power supply"
            )

    def start(self, transfer_bytes: int, sample_rate: float, together: threading.Barrier) -> None:
        """Begin streaming, at the moment when every party to `together` does."""
        transfers: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._transfers, self._rest, self._lost = transfers, b"", False
        # With no transfer left in the queue the chip drops samples, and nothing in the data shows it.
        longest_s = (TRANSFERS - 2) * transfer_bytes / 2 / sample_rate
        latest_s: float | None = None

        def copy(address: int, size: int, _: Any) -> None:
            nonlocal latest_s
            now_s = time.monotonic()
            stalled = latest_s is not None and now_s - latest_s > longest_s
            latest_s = now_s
            if self._lost:
                return
            self._lost = stalled or size != transfer_bytes or transfers.qsize() * size > _BACKLOG_BYTES
            transfers.put(None if self._lost else ctypes.string_at(address, size))

        def run() -> None:
            callback = _CALLBACK(copy)
            together.wait()
            self._library.rtlsdr_read_async(self._handle, callback, None, TRANSFERS, transfer_bytes)
            transfers.put(None)

        self._transfer_bytes, self._cancelled = transfer_bytes, False
        self._thread = threading.Thread(target=run, name=f"gridless-rtl-{self.serial}", daemon=True)
        self._thread.start()

    @property
    def waiting(self) -> int:
        """How many samples have arrived and are not yet read."""
        return (len(self._rest) + self._transfers.qsize() * self._transfer_bytes) // 2

    def read(self, count: int) -> Array:
        """Return the next `count` samples as bytes, (count, 2): I, then Q."""
        pieces, size = [self._rest], len(self._rest)
        while size < 2 * count:
            if (piece := self._next_transfer()) is None:
                if self._lost:
                    raise SamplesLost
                raise DeviceError(
                    f"receiver {self.serial} has stopped sending samples: check the USB cable, the power "
                    "supply, and that usbfs_memory_mb is at least 16"
                )
            pieces.append(piece)
            size += len(piece)
        data = b"".join(pieces)
        self._rest = data[2 * count :]
        return np.frombuffer(data, np.uint8, 2 * count).reshape(count, 2)

    def _next_transfer(self) -> bytes | None:
        for _ in range(10):  # In steps, so that time spent suspended does not count as silence.
            try:
                return self._transfers.get(timeout=_SILENCE_S / 10)
            except queue.Empty:
                continue
        return None

    def stopped(self) -> bool:
        """Ask the stream to end, and return whether it has. librtlsdr ignores the request until it runs."""
        if self._thread is None or not self._thread.is_alive():
            return True
        self._cancelled = self._cancelled or self._library.rtlsdr_cancel_async(self._handle) == 0
        return False

    def close(self) -> None:
        """Release the receiver. One whose stream is stuck is left, since closing it would hang."""
        if self._handle and (self._thread is None or not self._thread.is_alive()):
            self._library.rtlsdr_close(self._handle)
            self._handle = ctypes.c_void_p()

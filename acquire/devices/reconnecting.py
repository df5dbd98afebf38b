"""A device that is opened again whenever it stops, on one unbroken clock."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

from ...core import Block, DeviceError, Gap, Source, StreamInfo
from .base import clipped

logger = logging.getLogger("gridless")

UNPLUGGED = "the device was disconnected"
_RETRY_S = 1.0
_CLOCK_BLOCKS = 256


class Reconnecting(Source):
    """Streams what `opener` returns. After a `DeviceError` it tries again every second.

    The time away becomes a gap, measured by the computer's clock. It raises `DeviceError` if the device
    cannot be opened at first, comes back in another format, or is still away at the end that was asked for.
    """

    def __init__(self, opener: Callable[[], Source]) -> None:
        self._opener, self._device = opener, opener()
        self.info, self.profile, self.name = self._device.info, self._device.profile, self._device.name
        self.warnings = self._device.warnings
        self._closed = threading.Event()

    def blocks(self, start: int = 0, end: int | None = None) -> Iterator[Block]:
        return clipped(self._stream(end), start, end)

    def _stream(self, end: int | None) -> Iterator[Block]:
        rate, position, is_away = self.info.sample_rate, 0, False
        # The block that was delayed least tells when sample 0 was taken.
        origins_s: deque[float] = deque(maxlen=_CLOCK_BLOCKS)
        began_s, offset = time.monotonic(), 0
        while True:
            try:
                for block in self._device.blocks(0, None if is_away else end):
                    now_s, self.warnings = time.monotonic(), self._device.warnings
                    gap = block.gap and replace(block.gap, start=block.gap.start + offset)
                    if is_away:
                        due = round((now_s - min(origins_s, default=began_s)) * rate) - len(block.samples)
                        offset, is_away = max(due, position) - block.start, False
                        gap = Gap(position, block.start + offset - position, UNPLUGGED)
                        logger.info("%s is back.", self.name)
                    position = block.end + offset
                    origins_s.append(now_s - position / rate)
                    yield Block(block.samples, block.start + offset, gap)
                return
            except DeviceError as error:
                if self._closed.is_set():
                    return
                if not is_away:
                    logger.warning("%s. Waiting for it to come back.", error)
                is_away = True
                end_s = min(origins_s, default=began_s) + (math.inf if end is None else end / rate)
                if not self._reopen(end_s):
                    if self._closed.is_set():
                        return
                    raise

    def _reopen(self, end_s: float) -> bool:
        with suppress(DeviceError, OSError):
            self._device.close()
        said = set()
        while not self._closed.wait(_RETRY_S) and time.monotonic() < end_s:
            try:
                self._device = device = self._opener()
            except DeviceError as error:
                if str(error) not in said:
                    said.add(str(error))
                    logger.warning("%s", error)
                continue
            if self._closed.is_set():
                device.close()
                return False
            if _format(device.info) != _format(self.info):
                raise DeviceError(
                    f"{self.name} came back with {_format(device.info)} in place of {_format(self.info)}: "
                    "start again"
                )
            return True
        return False

    def close(self) -> None:
        self._closed.set()
        self._device.close()


def _format(info: StreamInfo) -> str:
    centre = "" if info.centre_frequency_hz is None else f" around {info.centre_frequency_hz:.12g} Hz"
    return f"{info.channels} channels of {info.dtype} at {info.sample_rate:.12g} Hz{centre}"

"""The script that holds PortAudio in a process of its own, and its messages. `portaudio.py` runs it.

A callback in the main process would wait for the interpreter lock behind every slow redraw, and
lose samples. And PortAudio can hang for ever on a device that has gone, which only ending its
process cures. It imports nothing of gridless or NumPy, so that it starts quickly.

It sends the list of devices, reads a line that opens one, answers it, reads a line that starts the
stream, and sends chunks until its standard input closes.
"""

import atexit
import json
import math
import os
import queue
import signal
import struct
import sys
import threading
import time
from typing import Any, BinaryIO

HEADER = struct.Struct("<IIdd?")
"""Payload bytes, frames, the device's time, the host's time, overflow. No frames: the payload is JSON."""

SILENCE_S = 2.5
CLOSING_S = 3.0
_BACKLOG_BYTES = 2**28
_TICK_S = 0.1


class _StreamServer:
    def __init__(self, pipe: BinaryIO) -> None:
        self._pipe = pipe
        self._outbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._frames = self._queued_bytes = self._sent_bytes = 0
        self._wanted, self._is_connecting = math.inf, False

    def tell(self, **message: Any) -> None:
        payload = json.dumps(message).encode()
        self._pipe.write(HEADER.pack(len(payload), 0, 0.0, 0.0, False) + payload)
        self._pipe.flush()

    def run(self) -> None:
        try:
            import sounddevice
        except (OSError, ImportError) as error:
            return self.tell(failure="library", detail=str(error))
        apis = [api["name"] for api in sounddevice.query_hostapis()]
        self.tell(devices=[{**found, "api": apis[found["hostapi"]]} for found in sounddevice.query_devices()])
        request = json.loads(input())
        self._is_connecting = "JACK" in request["host_api"]
        if request.pop("host_api") == "Core Audio":  # which otherwise resamples from the rate that is set
            request["extra_settings"] = sounddevice.CoreAudioSettings(
                change_device_parameters=True, fail_if_conversion_required=True
            )
        try:
            self._stream = stream = sounddevice.RawInputStream(
                **request, blocksize=0, clip_off=True, dither_off=True, callback=self._copy
            )
            self.tell(sample_rate=stream.samplerate)
            self._wanted = json.loads(input())["frames"] or math.inf
            stream.start()
        except sounddevice.PortAudioError as error:
            return self.tell(failure="open", detail=str(error.args[0]), code=(*error.args, 0)[1])
        threading.Thread(target=self._watch, daemon=True).start()
        threading.Thread(target=self._send, daemon=True).start()
        sys.stdin.read()

    def _copy(self, data: Any, frames: int, times: Any, status: Any) -> None:
        if self._is_connecting:  # JACK's first period can have begun before the last ports were connected.
            self._is_connecting = False
        elif frames and self._frames < self._wanted:
            # When the reader is too far behind, only the count is kept, and becomes a gap.
            kept = bytes(data) if self._queued_bytes - self._sent_bytes < _BACKLOG_BYTES else b""
            self._queued_bytes += len(kept)
            host_s = time.perf_counter()  # On Windows, `monotonic` moves in steps of 16 ms.
            self._outbox.put((kept, frames, times.inputBufferAdcTime, host_s, status.input_overflow))
            self._frames += frames

    def _watch(self) -> None:
        # Ticks are counted, not seconds: time spent suspended is no fault of the device.
        seen, quiet_ticks = 0, -round(SILENCE_S / _TICK_S)
        while quiet_ticks * _TICK_S < SILENCE_S and self._frames < self._wanted:
            time.sleep(_TICK_S)
            seen, quiet_ticks = self._frames, quiet_ticks + 1 if self._frames == seen else 0
        self._outbox.put({"failure": "silence"} if self._frames < self._wanted else {"complete": True})

    def _send(self) -> None:
        try:
            while not isinstance(item := self._outbox.get(), dict):
                self._pipe.write(HEADER.pack(len(item[0]), *item[1:]) + item[0])
                self._pipe.flush()
                self._sent_bytes += len(item[0])
            self.tell(**item)
            if "failure" in item:
                os._exit(0)  # Closing a device that has gone would hang.
        except OSError:
            return  # The reader has gone, and `run` sees that too.


def _main() -> None:
    # Signals for the whole process group are the parent's to act on.
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    worker = _StreamServer(os.fdopen(os.dup(1), "wb"))
    os.dup2(2, 1)  # Audio libraries print.
    atexit.register(os._exit, 0)  # runs last, after sounddevice has shut PortAudio down
    try:
        worker.run()
    except Exception as error:
        worker.tell(failure="other", detail=f"{type(error).__name__}: {error}")
    finally:
        # Leaving without that can stall a JACK server's other clients, but it can also hang.
        limit = threading.Timer(CLOSING_S, os._exit, (0,))
        limit.daemon = True
        limit.start()


if __name__ == "__main__":
    _main()

"""Talking to the process that holds PortAudio: its devices, and one input stream."""

import contextlib
import json
import subprocess
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ...core import DeviceError
from . import audio_worker
from .audio_clock import Chunk

_ANSWER_S = 30.0
_PIPE_BYTES = 2**20
_BUSY = "close any other program that is using it"


@dataclass(frozen=True)
class AudioDevice:
    """An entry of PortAudio's list. Its index means nothing outside the `PortAudio` that listed it."""

    index: int
    name: str
    host_api: str
    inputs: int
    sample_rate: float

    def __str__(self) -> str:
        return f"'{self.name}' ({self.host_api})"


class PortAudio:
    """A fresh PortAudio, which sees the devices that are plugged in now.

    Attributes
    ----------
    devices : all of them, those with no input too
    """

    def __init__(self) -> None:
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", audio_worker.__file__],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL,
        )  # fmt: skip
        self._reading = threading.Lock()
        self._closed = False
        if sys.platform == "linux" and self._process.stdout:
            import fcntl

            # Each read waits its turn for the interpreter lock, so each should bring a lot.
            with contextlib.suppress(OSError):
                fcntl.fcntl(self._process.stdout, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        answer = self._answer()
        if answer.get("failure") == "library":
            raise DeviceError(
                f"audio input needs PortAudio ({answer['detail']}): install it, on Debian or Ubuntu with "
                "'sudo apt install libportaudio2'"
            )
        if "failure" in answer:
            raise DeviceError(f"PortAudio did not start ({answer['detail']}): restart the sound server")
        self.devices = [
            AudioDevice(index, d["name"], d["api"], d["max_input_channels"], d["default_samplerate"])
            for index, d in enumerate(answer["devices"])
        ]

    def open(self, device: AudioDevice, channels: int, rate: float, dtype: str, latency_s: float) -> None:
        self._device = device
        self._ask(
            device=device.index, host_api=device.host_api, channels=channels, samplerate=rate, dtype=dtype,
            latency=latency_s,
        )  # fmt: skip
        answer = self._answer()
        if "failure" not in answer and abs(answer["sample_rate"] / rate - 1) < 1e-4:
            return
        if "failure" not in answer or answer.get("code") == -9997:
            raise DeviceError(
                f"{device} does not record at {rate:g} Hz: set sample_rate in the profile to a rate it has, "
                f"such as {device.sample_rate:g}, or choose another host_api"
            )
        fixes = {-9998: "correct 'channels' in the profile", -9994: "choose another sample_format"}
        raise DeviceError(
            f"cannot open {device} ({answer['detail']}): {fixes.get(answer.get('code', 0), _BUSY)}"
        )

    def chunks(self, frames: int | None) -> Iterator[Chunk]:
        """Start the stream and yield its callbacks, until `close` or until at least `frames` have come."""
        self._ask(frames=frames)
        while isinstance(message := self._receive(), Chunk):
            yield message
        if message.get("failure") == "open":
            raise DeviceError(f"cannot start {self._device} ({message['detail']}): {_BUSY}")
        if "failure" in message and not self._closed:
            raise DeviceError(
                f"{self._device} has stopped sending samples: check its cable, and that its sound server runs"
            )

    def close(self) -> None:
        self._closed = True
        with contextlib.suppress(OSError):
            self._process.stdin.close()
        try:
            self._process.wait(audio_worker.CLOSING_S)
        except subprocess.TimeoutExpired:
            self._process.kill()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(1.0)
        with self._reading:
            self._process.stdout.close()

    def _ask(self, **request: Any) -> None:
        with contextlib.suppress(OSError, ValueError):  # The next read finds that it has ended.
            self._process.stdin.write(json.dumps(request).encode() + b"\n")
            self._process.stdin.flush()

    def _answer(self) -> dict[str, Any]:
        """Return the next message. After a failure the process is closed."""
        limit = threading.Timer(_ANSWER_S, self._process.kill)
        limit.start()
        answer: Any = {"failure": "interrupted"}
        try:
            answer = self._receive()
        finally:
            limit.cancel()
            if "failure" in answer:
                self.close()
        return answer

    def _receive(self) -> Chunk | dict[str, Any]:
        ended = {"failure": "ended", "detail": "it crashed or hung"}
        pipe = self._process.stdout
        with self._reading:
            header = b"" if pipe.closed else pipe.read(audio_worker.HEADER.size)
            if len(header) < audio_worker.HEADER.size:
                return ended
            size, frames, *details = audio_worker.HEADER.unpack(header)
            payload = pipe.read(size)
        if len(payload) < size:
            return ended
        return Chunk(payload, frames, *details) if frames else json.loads(payload)


def audio_devices() -> list[AudioDevice]:
    """Return the audio devices that are there now."""
    with contextlib.closing(PortAudio()) as library:
        return library.devices

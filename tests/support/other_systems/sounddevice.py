"""Stands in for sounddevice on Windows and macOS, as PortAudio's sources for them behave.

The environment variable AUDIO_SCENE holds its one device as JSON: `name`, `api`, the `rates` that it
has, the first being the one it is set to, and on WASAPI the `stalls` of PortAudio's thread as pairs of
start and length in seconds. Each sample is the number of the device's frame that it came from.
Time is simulated, so a busy machine changes nothing.
"""

import json
import os
import random
import threading
import time
from array import array
from types import SimpleNamespace

SCENE = json.loads(os.environ["AUDIO_SCENE"])
PACKET_S, BUFFER_PACKETS, LENGTH_S = 0.01, 10, 30
WINDOWS_TICK_S = 1 / 64
CoreAudioSettings = SimpleNamespace
now_s = 100.0
time.perf_counter = lambda: now_s
time.monotonic = lambda: now_s // WINDOWS_TICK_S * WINDOWS_TICK_S  # before Python 3.13


class PortAudioError(Exception):
    pass


def query_hostapis():
    return [{"name": SCENE["api"]}]


def query_devices():
    rate = SCENE["rates"][0]
    return [{"name": SCENE["name"], "hostapi": 0, "max_input_channels": 4, "default_samplerate": rate}]


class RawInputStream:
    def __init__(self, *, samplerate, channels, callback, extra_settings=None, **_):
        self.samplerate, self._channels, self._callback = samplerate, channels, callback
        self._device_rate = SCENE["rates"][0]
        if extra_settings and SCENE["api"] != "Core Audio":
            raise PortAudioError("Incompatible host API specific stream info", -9984)
        if getattr(extra_settings, "change_device_parameters", False):
            if samplerate in SCENE["rates"]:
                self._device_rate = samplerate
            elif getattr(extra_settings, "fail_if_conversion_required", False):
                raise PortAudioError("Invalid sample rate", -9997)

    def start(self):
        threading.Thread(target=self._poll, daemon=True).start()

    def _poll(self):
        """Wake now and then and empty a buffer that overruns in silence: no flag is ever set."""
        global now_s
        rng, began_s, taken = random.Random(0), now_s, 0
        frames, stalls = round(PACKET_S * self.samplerate), list(SCENE.get("stalls", ()))
        while now_s < began_s + LENGTH_S:
            now_s += SCENE.get("poll_s", PACKET_S) + rng.expovariate(2000)
            if stalls and now_s > began_s + stalls[0][0]:
                now_s += stalls.pop(0)[1]
            made = int((now_s - began_s) / PACKET_S)
            kept = range(taken, min(made, taken + BUFFER_PACKETS))
            for packet in kept:
                numbers = range(packet * frames, (packet + 1) * frames)
                data = [
                    n * self._device_rate // self.samplerate for n in numbers for _ in range(self._channels)
                ]
                times = SimpleNamespace(inputBufferAdcTime=now_s + (kept.stop - packet) * PACKET_S)
                self._callback(array("f", data), frames, times, SimpleNamespace(input_overflow=False))
            taken = made

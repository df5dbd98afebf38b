"""The simulated device as a source of blocks."""

import math
import threading
import time
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from ...core import Block, Gap, InputError, Profile, Source
from ...core.aliases import Array
from .hardware import true_hardware
from .scene import Scene, read_scene
from .waves import Waves, towards

_BLOCK_S = 0.04


class SimulatedSource(Source):
    """The scene in a profile's ``[device]`` table.

    A sample depends only on the profile and on its own number, so any stretch can be read, in any
    order, with the same result.

    Parameters
    ----------
    realtime : hand each block over when its last sample would have been taken
    duration_s : None for a stream without an end
    """

    def __init__(self, profile: Profile, *, realtime: bool = False, duration_s: float | None = None) -> None:
        self._scene, self._array = read_scene(profile), profile.array
        if duration_s is not None and not 0 < duration_s < math.inf:
            raise InputError(f"the duration is {duration_s:g} s: give a positive number of seconds")
        length = None if duration_s is None else round(duration_s * self._scene.info.sample_rate)
        self.info = replace(self._scene.info, length=length, start_utc=datetime.now(UTC))
        self.profile, self.name = profile, profile.name
        frame = profile.array.axes if profile.array.is_line else np.eye(3)
        self._waves = Waves(self._scene, *true_hardware(profile), frame)
        self._realtime = realtime
        self._closed = threading.Event()

    def blocks(self, start: int = 0, end: int | None = None) -> Iterator[Block]:
        rate, hop = self.info.sample_rate, self._waves.hop
        last = min(math.inf if limit is None else limit for limit in (end, self.info.length))
        size = hop * max(1, min(round(_BLOCK_S * rate), 2**16) // hop)
        longest = max(1, round(2 * _BLOCK_S * rate)) if self._realtime else size
        began_s, at, gap = time.monotonic(), start, None
        made_index, made = None, np.zeros(0)
        while at < last and not self._closed.is_set():
            ahead = next((lost for lost in self._scene.dropouts if lost.start + lost.length > at), None)
            if ahead and ahead.start <= at:
                gap = Gap(at, ahead.start + ahead.length - at, ahead.reason)
                at += gap.length
                continue
            index = at // size
            if index != made_index:
                made_index, made = index, self._samples(range(index * size // hop, (index + 1) * size // hop))
            stop = int(min((index + 1) * size, at + longest, last, ahead.start if ahead else math.inf))
            if self._realtime and self._closed.wait(began_s + (stop - start) / rate - time.monotonic()):
                return
            yield Block(made[at - index * size : stop - index * size], at, gap)
            at, gap = stop, None

    def _samples(self, chunks: range) -> Array:
        samples = np.concatenate([self._waves.chunk(index) for index in chunks])
        if self.info.dtype.kind == "i":
            limits = np.iinfo(self.info.dtype)
            samples = np.clip(np.rint(samples.astype(float) * -limits.min), limits.min, limits.max)
        return np.ascontiguousarray(samples, self.info.dtype)

    def true_bearings_deg(self, time_s: float) -> Array:
        return _bearings_deg(self._scene, self._array.is_line, time_s)

    def close(self) -> None:
        self._closed.set()


def true_bearings_deg(profile: Profile, time_s: float) -> Array | None:
    """Return the bearings of the sources that sound at `time_s`, as the array would report them.

    They keep the profile's order, and echoes are left out. A profile that is not simulated gives None.
    """
    if profile.device.get("driver") != "simulated":
        return None
    return _bearings_deg(read_scene(profile), profile.array.is_line, time_s)


def _bearings_deg(scene: Scene, is_line: bool, time_s: float) -> Array:
    sounding = [towards(emitter.paths[0], time_s) for emitter in scene.emitters if emitter.sounds_at(time_s)]
    right, ahead, _ = np.reshape(sounding, (-1, 3)).T
    return np.degrees(np.arcsin(right)) if is_line else np.degrees(np.arctan2(right, ahead)) % 360

"""Finding where an audio stream lost frames, and how many.

PortAudio flags some losses and counts none. So the frames are compared with two clocks: the lag is
a callback's time minus the duration of all frames before it. A late callback raises the lag for a
moment, and a loss raises it for good. A suspicious chunk is held until the next ones tell which.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

OVERFLOW = "input overflow"
MISSING = "frames missing against the clock"

_HOLD_S = 0.2
_HOST_TOLERANCE_S = 0.1
# With no flag to go by, the tolerance is 1.5 of WASAPI's packets, and a longer hold makes up for that.
_UNFLAGGED_HOLD_S, _UNFLAGGED_TOLERANCE_S = 1.0, 0.015
_DRIFT = 1e-3  # how much slower than the computer's clock a healthy device may run


@dataclass(frozen=True)
class Chunk:
    """One callback. `data` is empty if it had to be dropped, and `device_s` is 0 if it is not known."""

    data: bytes
    frames: int
    device_s: float
    host_s: float
    overflow: bool


@dataclass
class _Held:
    chunk: Chunk
    device_lag_s: float
    host_lag_s: float
    overflow: bool


def with_losses(
    chunks: Iterable[Chunk], sample_rate: float, periodic: bool, unflagged: bool = False
) -> Iterator[tuple[Chunk, int, str | None]]:
    """Yield each chunk with the frames lost before it and why, or with 0 and None.

    `periodic` is for JACK, whose clock counts frames and which loses whole periods.
    `unflagged` is for WASAPI, where PortAudio flags no loss and the device's time is only the host's.
    An overflow that neither clock shows is a loss of 0 frames: its length is unknown.
    """
    counter = _LossCounter(sample_rate, periodic, unflagged)
    try:
        for chunk in chunks:
            counter.hold(replace(chunk, device_s=0.0) if unflagged else chunk)
            yield from counter.release(final=False)
    except Exception:
        yield from counter.release(final=True)
        raise
    yield from counter.release(final=True)


class _LossCounter:
    def __init__(self, sample_rate: float, periodic: bool, unflagged: bool) -> None:
        self._rate, self._periodic = sample_rate, periodic
        self._hold_s = _UNFLAGGED_HOLD_S if unflagged else _HOLD_S
        self._tolerance_s = _UNFLAGGED_TOLERANCE_S if unflagged else _HOST_TOLERANCE_S
        self._held: deque[_Held] = deque()
        self._frames = 0
        self._device_floor_s = self._host_floor_s = math.inf

    def hold(self, chunk: Chunk) -> None:
        before_s, self._frames = self._frames / self._rate, self._frames + chunk.frames
        host_lag_s = chunk.host_s - self._frames / self._rate
        self._held.append(_Held(chunk, chunk.device_s - before_s, host_lag_s, chunk.overflow))

    def release(self, final: bool) -> Iterator[tuple[Chunk, int, str | None]]:
        held = self._held
        while held:
            first = held[0]
            device_step_s = max(min(one.device_lag_s for one in held) - self._device_floor_s, 0.0)
            host_step_s = max(min(one.host_lag_s for one in held) - self._host_floor_s, 0.0)
            periods = round(device_step_s * self._rate / first.chunk.frames) if self._periodic else 0
            lost, reason = 0, None
            if self._host_floor_s < math.inf and (
                first.overflow or periods or host_step_s > self._tolerance_s
            ):
                if not final and not self._settled():
                    return
                lost, reason = self._loss(device_step_s, host_step_s, periods)
            rise_s = _DRIFT * first.chunk.frames / self._rate
            self._device_floor_s = min(self._device_floor_s + rise_s, first.device_lag_s)
            self._host_floor_s = min(self._host_floor_s + rise_s, first.host_lag_s)
            yield held.popleft().chunk, lost, reason

    def _settled(self) -> bool:
        """Whether enough is held to judge, and the device is no longer catching up from its buffer."""
        held = list(self._held)
        recent = math.ceil(self._hold_s / 2 * self._rate / held[-1].chunk.frames)
        if len(held) < 2 * recent:
            return False
        earlier_s, later_s = (
            min(one.host_lag_s for one in part) for part in (held[:-recent], held[-recent:])
        )
        return earlier_s - later_s < self._tolerance_s / 5

    def _loss(self, device_step_s: float, host_step_s: float, periods: int) -> tuple[int, str | None]:
        first = self._held[0]
        reason = OVERFLOW if first.overflow else MISSING
        if self._periodic and periods and any(one.overflow for one in self._held):
            reason = OVERFLOW  # JACK's flag travels apart from the samples, and can come late.
            for one in self._held:
                one.overflow = False
        if not first.chunk.device_s or abs(host_step_s - device_step_s) > _HOST_TOLERANCE_S:
            lost = round(host_step_s * self._rate)  # The device has no clock, or that stopped as well.
        elif self._periodic:
            lost = periods * first.chunk.frames
            if not lost and 2 * host_step_s * self._rate < first.chunk.frames:
                return 0, None  # JACK tells every client of any client's overflow.
        else:
            lost = round(device_step_s * self._rate)
        self._device_floor_s += device_step_s
        self._host_floor_s += lost / self._rate
        return lost, reason if lost or reason == OVERFLOW else None

"""Hearing which sensor is tapped."""

import numpy as np

from ...core import Block, Profile, StreamInfo, to_float
from ...core.aliases import Array

_SLICE_S = 0.02
_BACKGROUND_SLICES = 10
_TAP_SLICES = 4
_REST_SLICES = 20
_ABOVE_BACKGROUND = 10 ** (15 / 10)
_ABOVE_OTHERS = 10 ** (4 / 10)


class TapDetector:
    """Finds sudden sounds, 15 dB over the background, and the channel that is 4 dB louder than any other."""

    def __init__(self, info: StreamInfo, profile: Profile) -> None:
        self._channels = list(profile.channels)
        self._size = max(round(_SLICE_S * info.sample_rate), 8)
        self._rest: Array = np.zeros((0, len(self._channels)), np.float32)
        self._background: list[Array] = []
        self._tap: list[Array] = []

    def push(self, block: Block) -> list[int | None]:
        """Return the channel of each tap that this block completes; None where several were as loud."""
        samples = np.concatenate([self._rest, to_float(block.samples[:, self._channels])])
        whole = len(samples) // self._size * self._size
        self._rest = samples[whole:]
        taps = []
        for power in samples[:whole].reshape(-1, self._size, len(self._channels)).var(axis=1):
            if self._tap or self._is_sudden(power):
                self._tap.append(power)
            else:
                self._background = [*self._background[1 - _BACKGROUND_SLICES :], power]
            if len(self._tap) == _TAP_SLICES:
                energy = np.sum(self._tap, axis=0)
                second, first = np.argsort(energy)[-2:]
                taps.append(self._channels[first] if energy[first] > _ABOVE_OTHERS * energy[second] else None)
            elif len(self._tap) == _REST_SLICES:
                # A sound that has stayed is the new background.
                self._background, self._tap = self._tap[-_BACKGROUND_SLICES:], []
        return taps

    def _is_sudden(self, power: Array) -> bool:
        if len(self._background) < _BACKGROUND_SLICES:
            return False
        background = np.median(self._background, axis=0)
        return bool(np.any(power > _ABOVE_BACKGROUND * np.maximum(background, np.median(background))))

"""Telling an event from the echo of an earlier one.

An echo is no louder than its event, in its own band, and the later it comes the weaker it must be. Two
things show that a weaker sound is an event all the same: it keeps the rhythm of a train from its
direction, or it has been heard before without that event the same time ahead of it.
"""

import math
from collections import deque
from dataclasses import dataclass

from ...core import SensorArray, StreamInfo
from ...core.aliases import Array
from .isolation import Level

_FASTEST_SOUND = 1e5  # m/s
_MEMORY = 64
_STRAY, _STRAY_S = 0.01, 60.0
_SHARP_RAD = 0.05
_LONGEST_ECHO_S = 2.5
_DRIFT = 0.01  # seconds a second, by which an echo's delay may change as its source moves
_DOUBT_DB = 0.7  # the scale of the logistic step from echo to event
_IN_LINE_DB = 1.5  # few echoes come from their event's own direction
_TRAIN_DB = 12.0  # how much weaker than the one before an event of a train may be


def echo_ceiling_db(delay_s: float) -> float:
    """Return the level of the loudest likely echo, relative to its event.

    Early reflections may add up to more than the direct sound. Later ones fall as in a hall with a
    reverberation time of 1.5 s.
    """
    return 6.0 * math.exp(-delay_s / 0.01) - 1.5 - 40.0 * delay_s


@dataclass(eq=False)
class Heard:
    """A wave from `direction` (3,), give or take `spread` radians, at `time_s` for `duration_s`."""

    time_s: float
    duration_s: float
    direction: Array
    spread: float
    level: Level
    is_event: bool = True
    interval_s: float = math.inf

    @property
    def end_s(self) -> float:
        return self.time_s + self.duration_s

    def is_beside(self, other: "Heard") -> bool:
        return math.dist(self.direction, other.direction) < 0.02 + 3 * math.hypot(self.spread, other.spread)


class EchoJudge:
    """Judges one stream's sounds, in order."""

    def __init__(self, info: StreamInfo, array: SensorArray) -> None:
        # Radio echoes are a thousand times quicker than those in a hall, and infrasound's slower.
        self._pace = 1e3 if array.speed > _FASTEST_SOUND else min(info.sample_rate / 2000, 1.0)
        self._sample_s, self._transit_s = 1 / info.sample_rate, array.aperture_m / array.speed
        self._heard: deque[Heard] = deque(maxlen=_MEMORY)
        self._events: deque[Heard] = deque(maxlen=_MEMORY)
        self._echoes: deque[tuple[float, float]] = deque(maxlen=8)  # delays and margins

    def is_buried(self, time_s: float, level: Level) -> bool:
        """Whether a sound is too weak for an event, or repeats a known echo. Its DOA is then not needed."""
        for event in reversed(self._before(time_s)):
            margin_db, delay_s = self._margin_db(time_s, level, event), time_s - event.time_s
            if margin_db < -_TRAIN_DB - 6:
                return True
            if margin_db < 0 and any(
                abs(delay_s - known_s) < self._transit_s + 16 * self._sample_s
                and abs(margin_db - known_db) < 2
                for known_s, known_db in self._echoes
            ):
                return True
        return False

    def probability(self, sound: Heard) -> float:
        """Return the probability that `sound` is no echo, and remember it."""
        twin = next((other for other in reversed(self._heard) if self._is_twin(sound, other)), None)
        if twin is not None:
            sound.interval_s = sound.time_s - twin.time_s
        least_db, echo = 30.0, None
        for event in self._before(sound.time_s):
            margin_db = self._margin_db(sound.time_s, sound.level, event)
            if sound.is_beside(event):
                margin_db += _IN_LINE_DB
            if margin_db < 10 * _DOUBT_DB and twin is not None:
                margin_db += _TRAIN_DB * self._is_independent(sound, twin, event)
            if margin_db < min(least_db, 0) and not sound.is_beside(event):
                echo = sound.time_s - event.time_s, margin_db
            least_db = min(least_db, margin_db)
        if echo is not None and twin is not None:
            self._echoes.append(echo)
        if self._heard and self._continues(sound, self._heard[-1]):
            least_db = -30.0
            sound.time_s, sound.duration_s = self._heard[-1].time_s, sound.end_s - self._heard[-1].time_s
        sound.is_event = least_db > 0
        self._heard.append(sound)
        if sound.is_event:
            self._events.append(sound)
        return 1 / (1 + math.exp(-max(least_db, -30.0) / _DOUBT_DB))

    def is_stray(self, sound: Heard) -> bool:
        """Whether a sound that was just judged is a faint one-off, far below the last minute's events."""
        since_s = sound.time_s - _STRAY_S / self._pace
        loudest = max((event.level.peak for event in self._events if event.time_s > since_s), default=0.0)
        is_repeated = sound.interval_s < math.inf and sound.spread < _SHARP_RAD
        return sound.level.peak < _STRAY * loudest and not is_repeated

    def _continues(self, sound: Heard, last: Heard) -> bool:
        """Whether this is the fading end of the last sound, or the rest of a sweep that a notch broke."""
        is_next = 0 < sound.time_s - last.time_s < 1.3 * last.duration_s + 0.2 * sound.duration_s
        low, high = last.level.band
        is_apart = not low <= sum(sound.level.band) / 2 <= high and sound.level.over_db(last.level) > 3
        is_tail = sound.level.peak < 0.1 * last.level.peak
        return is_next and (is_apart or is_tail) and sound.is_beside(last)

    def _before(self, time_s: float) -> list[Heard]:
        """Return the events whose echoes may still matter: the last few, and the loudest."""
        since_s = time_s - _LONGEST_ECHO_S / self._pace
        events = [event for event in self._events if since_s < event.time_s <= time_s]
        if len(events) <= 4:
            return events
        return [max(events[:-4], key=lambda event: event.level.peak), *events[-4:]]

    def _margin_db(self, time_s: float, level: Level, event: Heard) -> float:
        return level.over_db(event.level) - echo_ceiling_db((time_s - event.time_s) * self._pace)

    def _is_twin(self, sound: Heard, other: Heard) -> bool:
        return (
            other.time_s < sound.time_s
            and sound.is_beside(other)
            and abs(sound.level.over_db(other.level)) < _TRAIN_DB
        )

    def _is_independent(self, sound: Heard, twin: Heard, event: Heard) -> bool:
        """Whether `twin`, the last sound like this one, shows that this is no echo of `event`."""
        if sound.is_beside(event):
            # A row of echoes may be evenly spaced too, but it fades.
            is_fading = not twin.is_event and sound.level.over_db(twin.level) < -2
            return 0.7 < sound.interval_s / twin.interval_s < 1.4 and not is_fading
        if twin.time_s > self._events[-1].time_s:
            return False  # two echoes may come from one wall
        delay_s = sound.time_s - event.time_s
        slack_s = _DRIFT * sound.interval_s + 0.3 * sound.duration_s + 8 * self._sample_s
        is_explained = any(
            abs(twin.time_s - other.time_s - delay_s) < slack_s for other in (*self._events, *self._heard)
        )
        # The clutter of a room matches some direction by chance, so the twin must match closely.
        return (
            not is_explained
            and sound.spread < _SHARP_RAD
            and twin.spread < _SHARP_RAD
            and sound.level.is_distinct
            and twin.level.is_distinct
        )

"""Taking mains hum out of a stream's steps."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ...core import Profile, StreamInfo, to_float
from ...core.aliases import Array
from . import hum
from .steps import History, Step, normalised

_SPAN_S = 0.5  # long enough to tell hum from a voice, and short enough to follow the mains
_FIRST_CHECKS, _THEN_EVERY, _RISE = 2, 8, 1.5
_LONGEST_WAIT = 16


class HumFilter:
    """Steps pass at once while there is no hum. While there is, short ones are gathered and fitted together.

    If it `waits_at_first`, it also gathers them until it can first tell. Unless it `subtracts`,
    it only names the hum.
    """

    def __init__(self, info: StreamInfo, profile: Profile, subtracts: bool, waits_at_first: bool) -> None:
        self._rate, self._array, self._channels = info.sample_rate, profile.array, list(profile.channels)
        self._is_possible = not info.is_iq and info.sample_rate >= hum.LOWEST_RATE
        if profile.array.is_coincident:  # there, every wave is in phase
            self._is_possible = False
        self._subtracts, self._waits_at_first = subtracts, waits_at_first
        self._span, self._shortest = round(_SPAN_S * self._rate), int(np.ceil(hum.SHORTEST_S * self._rate))
        self._history = History(self._span)
        self._waiting: list[Step] = []
        self._last: hum.Hum | None = None
        self._unseen = self._checks = 0
        self._floor, self._highest = np.inf, 0.0
        self._failures, self._waited, self._contrast = 0, 0, 0.0

    def push(self, step: Step) -> list[Step]:
        if not self._is_possible:
            return [step]
        self._waiting.append(step)
        self._history.add(step, self._waiting[0].start)
        self._unseen += len(step.samples)
        self._floor = min(self._floor, step.floor)
        if self._unseen >= (self._span if self._last else self._shortest):
            return self._release(self._is_worth_a_check())
        is_young = self._waits_at_first and len(self._history.span) < self._shortest
        return [] if self._last or is_young else self._release(is_tested=False)

    def _is_worth_a_check(self) -> bool:
        """Hum never pauses, so one that begins raises the quietest moments. A weak one can wait."""
        floor, self._floor, self._unseen = self._floor, np.inf, 0
        self._checks += 1
        is_due = (
            self._checks <= _FIRST_CHECKS or not self._checks % _THEN_EVERY or floor > _RISE * self._highest
        )
        self._highest = max(floor, 0.97 * self._highest)
        return is_due or self._last is not None

    def finish(self) -> list[Step]:
        """Return what is waiting, at a gap or at the end."""
        steps = self._release(is_tested=True) if self._waiting else []
        self._history.clear()
        self._unseen = 0
        return steps

    def _release(self, is_tested: bool) -> list[Step]:
        steps, self._waiting = self._waiting, []
        if not is_tested:
            return steps
        end, dead = steps[-1].end, steps[-1].health.dead
        channels = [channel for m, channel in enumerate(self._channels) if m not in dead]
        rows = self._history.rows(channels, min(steps[0].start, end - self._span), end)
        parts, waveform, mains_hz = max(rows.shape[1] // self._span, 1), None, 0
        for first, last in pairwise(rows.shape[1] * part // parts for part in range(parts + 1)):
            if last - first >= self._shortest and (found := self._hum(rows[:, first:last])):
                waveform = np.zeros_like(rows) if waveform is None else waveform
                waveform[:, first:last], mains_hz = found.samples, found.mains_hz
        if waveform is None:
            return steps
        origin = end - rows.shape[1]
        return [
            self._without(s, waveform[:, s.start - origin : s.end - origin], channels, mains_hz)
            for s in steps
        ]

    def _without(self, step: Step, waveform: Array, channels: list[int], mains_hz: int) -> Step:
        samples = step.samples
        if self._subtracts:
            samples = np.array(to_float(samples))
            samples[:, channels] -= waveform.T
        return replace(step, samples=samples, hum_hz=mains_hz, with_hum=step.samples)

    def _hum(self, rows: Array) -> hum.Hum | None:
        last, self._last = self._last, None
        scaled, unit = normalised(rows)
        if scaled is None:
            return None
        if last:
            suspicion, self._failures, self._checks = hum.Suspicion(last.frequency_hz, 0.0), 0, 0
        elif (comb := hum.suspected(scaled, self._rate)) and self._is_due(comb.contrast):
            suspicion = comb
        else:
            return None
        if found := hum.fit_hum(scaled, self._rate, self._array, suspicion, last.harmonics if last else 0):
            self._last = replace(found, samples=found.samples * np.float64(unit))
        return self._last

    def _is_due(self, contrast: float) -> bool:
        """Ration the fit after it has failed, except for a comb that stands out far more than those tried."""
        self._waited += 1
        self._contrast *= 1 - 1 / _LONGEST_WAIT
        if self._waited < 2 ** (self._failures - 1) and contrast <= 2 * self._contrast:
            return False
        self._failures = min(self._failures + 1, _LONGEST_WAIT.bit_length())
        self._waited, self._contrast = 0, max(contrast, self._contrast)
        return True

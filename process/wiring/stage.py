"""The stage that takes a stream's blocks, and hands them on corrected, with their `Condition`."""

import math
from dataclasses import replace
from typing import NamedTuple

from ...core import Block, Profile, StreamInfo
from ...core.aliases import Array
from ..signals.clipping import distortion_share
from ..signals.dropouts import without_clicks
from ..signals.windowing import Condition, Windower
from . import correction
from .candidates import Copies
from .examiner import Examiner
from .faults import AS_DRAWN, LEFT_OUT
from .hum_filter import HumFilter
from .layout import layout_of
from .mixes import find_mixes
from .steps import History, Step, normalised, probed
from .verdict import Verdict
from .wording import Wording, health_words, hum_words

_EVENT_STEP_S, _EVENT_STEP_VALUES = 0.04, 2**18
_HOLD_S, _HOLD_STEPS, _HOLD_VALUES = 3.0, 3, 2**25


class Checked(NamedTuple):
    block: Block
    condition: Condition


class _Live(NamedTuple):
    """The live `sensors`, in the order of their `channels`, and what has been found of them."""

    sensors: tuple[int, ...]
    channels: list[int]
    examiner: Examiner
    wording: Wording


class WiringCheck:
    """Checks a stream in steps that count from the last gap, so that it does not matter how blocks are cut.

    A step is a window of `window_samples`, and is handed on as soon as it is whole. For events, which is
    None, steps are short. They are held back, for a few seconds at most, while the evidence leans to a fault.

    A routine look that falls due in a window is taken at the one before, while the next is still arriving.
    So no live window waits for it.

    Faults are only named if the array is to be taken `as_wired`. Delays are tested only in a free field.
    """

    def __init__(
        self,
        info: StreamInfo,
        profile: Profile,
        window_samples: int | None,
        as_wired: bool,
        is_free_field: bool,
    ) -> None:
        self._info, self._profile, self._channels = info, profile, list(profile.channels)
        self._as_wired, self._is_free_field, self._for_events = (
            as_wired,
            is_free_field,
            window_samples is None,
        )
        short = max(min(_EVENT_STEP_S * info.sample_rate, _EVENT_STEP_VALUES / len(self._channels)), 16)
        self._step = window_samples or 2 ** math.ceil(math.log2(short))
        self._cutter = Windower(self._step, 1)
        self._end: int | None = None
        self._hum = HumFilter(info, profile, not as_wired, self._for_events)
        self._lives: dict[tuple[int, ...], _Live] = {}
        self._live = self._without(())
        self._history = History(self._live.examiner.layout.length + correction.TAPS)
        self._held: list[Step] = []
        self._patience = self._most_held = min(
            max(round(_HOLD_S * info.sample_rate), _HOLD_STEPS * self._step), _HOLD_VALUES // info.channels
        )
        self._startled_by, self._routine = 0.0, list[Step]()
        self._scaled: Copies = ()  # the sensors that were copies at another gain, at the last look
        self._dead: tuple[int, ...] | None = None
        self._said: tuple[object, tuple[str, str]] = None, ("", "")

    def push(self, block: Block) -> list[Checked]:
        """Return what is ready. A gap is passed on at once, as a block without samples."""
        ready = []
        if block.gap is not None or self._end not in (None, block.start):
            ready = [*self.finish(), Checked(Block(block.samples[:0], block.start, block.gap), Condition())]
        self._end = block.end
        for piece in probed(self._cutter.push(block), self._channels):
            for step in self._hum.push(piece):
                ready += self._take(step)
        if self._routine and block.end >= self._routine[-1].end + self._step // 2:
            self._look_back()
        return ready

    def finish(self) -> list[Checked]:
        """Return all that is left."""
        pieces = probed(self._cutter.finish(), self._channels)
        steps = [step for piece in pieces for step in self._hum.push(piece)] + self._hum.finish()
        ready = [checked for step in steps for checked in self._take(step)]
        if self._held and self._startled_by:
            self._look(self._held, self._startled_by)
        ready += self._release()
        self._look_back()
        self._history.clear()
        return ready

    def _without(self, dead: tuple[int, ...]) -> _Live:
        if dead not in self._lives:
            profile = self._profile
            sensors = tuple(
                sorted(set(range(len(self._channels))) - set(dead), key=self._channels.__getitem__)
            )
            self._lives = dict(list(self._lives.items())[-3:])
            self._lives[dead] = _Live(
                sensors,
                [self._channels[m] for m in sensors],
                Examiner(layout_of(profile.array, self._info, sensors), self._step),
                Wording(profile, sensors, self._info.sample_rate),
            )
        return self._lives[dead]

    def _take(self, step: Step) -> list[Checked]:
        self._look_back()
        self._held.append(step)
        self._history.add(step, self._held[0].start)
        if self._is_free_field and len(step.health.dead) < len(self._channels) - 1:
            self._live = self._without(step.health.dead)
        examiner, level = self._live.examiner, float(step.loudness.max())
        if not (self._is_free_field and examiner.layout.is_testable):
            return self._release()
        is_startled = examiner.is_startled(level)
        if is_startled and self._for_events and not self._startled_by:
            self._startled_by = level  # the sound may have only just begun
            return []
        if is_startled or self._startled_by or examiner.is_due(step.end):
            self._look(self._held, max(level, self._startled_by))
        elif not self._for_events and examiner.is_at_ease and examiner.is_due(step.end + self._step):
            self._routine = [step]
        if not examiner.verdict.is_open or self._as_wired:
            self._patience = self._most_held if examiner.verdict.is_sure else self._patience
        elif self._patience > 0:
            self._patience -= len(step.samples)
            return []
        return self._release()

    def _look_back(self) -> None:
        if steps := self._routine:
            self._routine = []
            self._look(steps, float(steps[-1].loudness.max()))

    def _look(self, steps: list[Step], level: float) -> None:
        live, step, self._startled_by = self._live, steps[-1], 0.0

        def read(start: int, end: int) -> Array | None:
            rows = normalised(self._history.rows(live.channels, start, end))[0]
            return (
                rows if rows is None or self._info.is_iq else without_clicks(rows, live.examiner.layout.size)
            )

        pairs = ([live.sensors.index(m) for m in pair] for pair in step.health.duplicated)
        copies = tuple((min(pair), max(pair)) for pair in pairs)
        self._scaled = ()
        if not (copies or self._info.is_iq):
            loudest = max(steps, key=lambda each: each.loudness.max())
            mixes = find_mixes(
                loudest.samples if loudest.with_hum is None else loudest.with_hum, live.channels
            )
            self._scaled = tuple((live.sensors[first], live.sensors[copy]) for first, copy in mixes.scaled)
            copies = mixes.scaled or mixes.summed
        live.examiner.look(read, self._history.span, level, copies, step.loudness)

    def _release(self) -> list[Checked]:
        steps, self._held = self._held, []
        verdict = self._live.examiner.verdict
        fault = verdict.fault if verdict.is_corrected and not self._as_wired else AS_DRAWN
        return [
            Checked(
                Block(correction.corrected(step, fault, self._live.channels, self._history), step.start),
                self._condition(step, verdict, fault != AS_DRAWN),
            )
            for step in steps
        ]

    def _condition(self, step: Step, verdict: Verdict, is_applied: bool) -> Condition:
        health, fault = step.health.of(self._profile.array), verdict.fault
        if self._scaled and not health.duplicated:
            health = replace(health, duplicated=self._scaled)
        if not (health.dead or health.clipped or health.duplicated or step.hum_hz) and fault == AS_DRAWN:
            self._dead = ()
            return Condition(trust=1.0 if self._as_wired else verdict.trust)
        if self._for_events:  # a knock on one sensor leaves the others far behind, but alive
            dead = tuple(m for m in health.dead if self._dead is None or m in self._dead)
            health, self._dead = replace(health, dead=dead, clipped=()), health.dead
        if fault.kind == "copied":
            health = replace(health, duplicated=())
        said = health_words(health, self._channels)
        if fault != AS_DRAWN:
            # The words stay while the fault does, so that a run warns once.
            key = (
                (self._live.sensors, fault[:2], fault.kind == "late" and fault.amount)
                if verdict.is_corrected
                else ()
            )
            if key != self._said[0]:
                self._said = key, self._live.wording.words(verdict, is_applied, self._as_wired)
            said.append(self._said[1])
        if step.hum_hz:
            said.append(hum_words(step.hum_hz, not self._as_wired))
        is_distorted = health.clipped and not (self._as_wired or self._info.is_iq)  # a radio has `spur_bins`
        left_out = [self._live.sensors[m] for m in fault.sensors if is_applied and fault.kind in LEFT_OUT]
        return Condition(
            tuple(sorted({*health.dead, *left_out})),
            " + ".join(mark for mark, _ in said if mark).replace(",", ""),
            1.0 if self._as_wired else verdict.trust,
            tuple(warning for _, warning in said if warning),
            correction.lag(fault) * is_applied,
            distortion_share(step.samples.T[self._live.channels]) if is_distorted else 0.0,
        )

"""The one path from blocks to bearings, shared by the display, single files and batches."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

import numpy as np

from ...core import Block, Gap, InputError, Profile, StreamInfo, to_float
from ..auto.refinement import DROWNED_WARNING
from ..estimation.channel_faults import ChannelFaults
from ..events.advice import Impulsiveness
from ..events.analyser import EventAnalyser
from ..events.finder import EventFinder, EventWindow, searched_band_hz
from ..kernels.ahead import HELPERS
from ..manifold.base import Manifold
from ..model.estimate import Estimate, empty_estimate
from ..signals.windowing import Condition, Window, Windower
from ..wiring.stage import Checked, WiringCheck
from .ambisonic_balance import AmbisonicBalance, event_levels
from .frame import Frame
from .ignoring import reported
from .labelling import Labeller
from .settings import Settings, make_plan
from .window_analysis import Findings, WindowAnalyser

_SHARED_SOUND = 0.2  # the coherence that chooses between two pieces of advice
_MOST_CONDITIONS = 256  # far more than change while one event lasts


class Outline(NamedTuple):
    """A `Window` without its samples. `is_lasting` says that they were seen to hold a lasting sound."""

    start: int
    length: int
    gaps: tuple[Gap, ...]
    step: int | None
    condition: Condition
    is_lasting: bool


class Pipeline:
    """Turns one stream's blocks into frames.

    `push` does it all. A caller that may have to skip windows uses `windows`, which is cheap, and
    then `analyse` on those it has time for, in order. Those two may run on different threads.
    `windows` also checks the wiring: each window comes corrected, and has its `condition`.
    `analyse` has three parts: `findings`, which is the slow one and remembers only `memory_samples`, and
    `outline` and `frame`, which must each see all windows in order.
    A pipeline made `after` another on the same stream goes on with that one's track numbers.

    With `Settings.events` there is a frame for each event. With `panorama` as well, each window still
    has its frame, to draw behind them, but with no sources.

    Attributes
    ----------
    plan : the settings with every automatic choice made

    Raises
    ------
    InputError : if the settings, the profile and the stream do not go together
    """

    def __init__(
        self,
        info: StreamInfo,
        profile: Profile,
        settings: Settings | None = None,
        *,
        panorama: bool = False,
        after: "Pipeline | None" = None,
    ) -> None:
        settings = Settings() if settings is None else settings
        for value, kind in ((info, StreamInfo), (profile, Profile), (settings, Settings)):
            if not isinstance(value, kind):
                raise InputError(f"a {type(value).__name__} stands where a {kind.__name__} belongs: make one")
        profile = profile.for_stream(info.channels)
        self.info, self.profile = info, profile
        self._short_start: int | None = None
        self.plan, self._request = make_plan(info, profile, settings)
        self._shortest = self._shortest_window()
        self._impulsiveness = Impulsiveness(profile.channels[0])
        self._balance, self._has_ignored, self._unexplained = AmbisonicBalance(), False, 0.0
        self._cutters: list[Windower | EventFinder] = []
        if panorama or not self.plan.events:
            self._cutters.append(Windower(self.plan.window_samples, self._shortest, self.plan.step_samples))
        if self.plan.events:
            self._listen_for_events(settings, panorama)
        else:
            self._analyser = WindowAnalyser(info, profile, self.plan, self._request, panorama)
        HELPERS.tasks |= self._tasks()
        step = None if self.plan.events else self.plan.hop_samples
        self._wiring = WiringCheck(
            info, profile, step, self.plan.as_wired, self._request.manifold.is_free_field
        )
        self._conditions = deque([(0, Condition())], _MOST_CONDITIONS)
        self._panorama = panorama
        self._labeller: Labeller = Labeller(
            info, profile, settings, self.plan, after._labeller if after else None
        )

    def _tasks(self) -> set[str]:
        """Name the classifiers and the method whose kernels this run will need."""
        if self.plan.events:
            return {"events"}
        classifier = "band" if self.plan.band_hz else "narrowband"
        if self._request.is_auto:
            return {classifier}
        return {self.plan.method} if self.plan.sources else {self.plan.method, classifier}

    def _listen_for_events(self, settings: Settings, panorama: bool) -> None:
        info, profile, plan = self.info, self.profile, self.plan
        asked_hz = settings.band_hz or profile.processing.get("band")
        band_hz = searched_band_hz(info, plan.frequency_hz, asked_hz, profile.array)
        self._cutters.append(EventFinder(info, profile, band_hz))
        if plan.band_hz is not None:
            self.plan = replace(plan, band_hz=band_hz)
        is_strict = settings.min_confidence is not None or "min_confidence" in profile.processing
        self._event_analyser = EventAnalyser(info, profile, self._request, is_strict)
        backdrop = replace(plan, sources=0), replace(self._request, sources=0)
        self._analyser = WindowAnalyser(info, profile, *backdrop, panorama)

    @property
    def memory_samples(self) -> int:
        return self._analyser.memory_samples

    def manifold_without(self, left_out: tuple[int, ...]) -> Manifold:
        return ChannelFaults(self.profile, self._request).request_without(left_out).manifold

    @property
    def advice(self) -> tuple[str, ...]:
        """Settings that would suit the stream so far better."""
        return self._impulsiveness.advice

    @property
    def why_no_source(self) -> str:
        """What to try if the stream so far gave no row."""
        if any(condition.trust < 1 and condition.warnings for _, condition in self._conditions):
            return "See the warning about the wiring."
        if self._has_ignored:
            return "All that was heard came from the ignored bearings."
        if self.plan.events:
            return "No sudden sound came clearly from one direction. For a lasting sound, leave out --events."
        if self._unexplained > _SHARED_SOUND:
            return (
                "The channels share a signal, but it fits no direction well enough. Check the profile, or "
                "see the doubtful bearings with --min-confidence 0.1."
            )
        return (
            "The channels have little in common. If a source was there, narrow --band to its frequencies, "
            "and check that all channels were recorded together."
        )

    def redate(self, start_utc: datetime | None) -> None:
        """Date the frames from here on by a new start of the stream, as when a clock has been set."""
        self._labeller.redate(start_utc)

    def _shortest_window(self) -> int:
        """Half a window, or more if the method needs more frames than that has."""
        plan = self.plan
        for samples in (plan.window_samples // 2, 3 * plan.window_samples // 4):
            try:
                self._request.check_snapshots(plan.frames(samples))
            except InputError:
                continue
            return samples
        return plan.window_samples

    def push(self, block: Block) -> list[Frame]:
        """Return the frames that this block completes."""
        return list(self.frames(self.windows(block)))

    def finish(self) -> list[Frame]:
        """Return a frame for what is left at the end, if that is at least half a window."""
        return list(self.frames(self.windows(None)))

    def frames(self, windows: Iterable[Window]) -> Iterator[Frame]:
        """Analyse these windows, and leave out the events that gave nothing."""
        frames = map(self.analyse, windows)
        return (frame for frame in frames if not frame.is_event or frame.tracks or frame.warnings)

    def windows(self, block: Block | None) -> list[Window]:
        """Return the windows that this block completes; None stands for the end of the stream."""
        if block is not None:
            self._check(block)
            steps = self._wiring.push(block)
            steps = _joined(steps) if self.plan.events else steps
            return [window for checked in steps for window in self._cut(checked)]
        self._short_start = None
        windows = [window for checked in self._wiring.finish() for window in self._cut(checked)]
        return windows + [self._with_condition(w) for cutter in self._cutters for w in cutter.finish()]

    def _cut(self, checked: Checked) -> list[Window]:
        block, condition = checked
        windows = []
        if len(block.samples) and condition != (before := self._conditions[-1][1]):
            self._conditions.append((block.start, condition))
            if self.plan.events and not self._panorama and condition.warnings not in ((), before.warnings):
                # A fault may leave no event to carry its warning.
                windows.append(EventWindow(block.samples[:0], block.start, condition=condition))
        # Or one window might join raw and corrected samples, which have different scales.
        if self.plan.events or self.plan.step_samples:
            block = replace(block, samples=to_float(block.samples))
        return [*windows, *(self._with_condition(w) for cutter in self._cutters for w in cutter.push(block))]

    def _with_condition(self, window: Window) -> Window:
        sound = window.sound if isinstance(window, EventWindow) else None
        sample = sound.latest if sound else window.start + len(window.samples) // 2
        earlier = (condition for start, condition in reversed(self._conditions) if start <= sample)
        return replace(window, condition=next(earlier, self._conditions[0][1]))

    def _check(self, block: Block) -> None:
        if not isinstance(block, Block) or not isinstance(block.samples, np.ndarray):
            raise InputError("the pipeline takes blocks: pass Block(samples, start), with a NumPy array")
        samples, info = block.samples, self.info
        if samples.shape[1:] != (info.channels,):
            fix = "transpose it" if samples.shape[:-1] == (info.channels,) else "reshape it"
            raise InputError(f"a block has shape {samples.shape}, not (samples, {info.channels}): {fix}")
        if samples.dtype.kind not in ("c" if info.is_iq else "if"):
            wanted = "complex samples" if info.is_iq else "floats or signed integers"
            raise InputError(f"a block holds {samples.dtype}, in a stream of {info.dtype}: give {wanted}")
        # Each would be taken for a restart, and no window would ever fill.
        if block.start == self._short_start and block.gap is None:
            raise InputError(
                f"two blocks start at sample {block.start}: give as start the number of samples before each"
            )
        self._short_start = block.start if 0 < len(samples) < self._shortest else None

    def analyse(self, window: Window) -> Frame:
        """Estimate and track one window. After an `InputError` the next window can still be analysed."""
        if isinstance(window, EventWindow):
            return self._completed(self._event(window), window.condition)
        findings = self.findings(window)
        return self.frame(self.outline(window), findings)

    def findings(self, window: Window) -> Findings:
        return self._analyser.analyse(window)

    def outline(self, window: Window) -> Outline:
        is_heard = not self.plan.events
        is_lasting = is_heard and self._impulsiveness.hear(window)
        return Outline(
            window.start, len(window.samples), window.gaps, window.step, window.condition, is_lasting
        )

    def frame(self, outline: Outline, findings: Findings) -> Frame:
        estimate, rate = self._balance.judged(findings.estimate, findings.levels), self.info.sample_rate
        self._has_ignored |= findings.ignored > 0
        self._unexplained = max(self._unexplained, findings.unexplained)
        if outline.is_lasting and len(estimate.bearings_deg):
            self._impulsiveness.count_lasting_source()
        duration_s, warnings = outline.length / rate, (*findings.warnings, *estimate.warnings)
        time_s, step_s = outline.start / rate + duration_s / 2, outline.step and outline.step / rate
        frame = Frame(
            time_s, duration_s, estimate, (), outline.gaps, warnings, findings.panorama, step_s=step_s
        )
        return self._completed(frame, outline.condition)

    def _completed(self, frame: Frame, condition: Condition) -> Frame:
        if condition != Condition():
            # A fault that is named is the cause of the misfit.
            own = [w for w in frame.warnings if w != DROWNED_WARNING or not condition.fault]
            frame = replace(
                frame,
                estimate=self._doubted(frame.estimate, condition),
                warnings=tuple(dict.fromkeys((*condition.warnings, *own))),
                fault=condition.fault,
            )
        if frame.is_event and self.plan.ignore_deg:
            outside = reported(frame.estimate, self.plan.ignore_deg)
            self._has_ignored |= len(outside.bearings_deg) < len(frame.estimate.bearings_deg)
            frame = replace(frame, estimate=outside)
        if self.profile.full_scale_db is not None:  # a full-scale sine has a power of 1/2, or as IQ of 1
            unit_power_db = self.profile.full_scale_db + (0 if self.info.is_iq else 10 * math.log10(2))
            frame = replace(frame, unit_power_db=unit_power_db)
        return self._labeller.labelled(frame)

    def _event(self, window: EventWindow) -> Frame:
        rate = self.info.sample_rate
        if not len(window.samples):
            return Frame(window.start / rate, 0.0, empty_estimate(self.plan.method), (), is_event=True)
        time_s, duration_s, estimate, warnings, direct = self._event_analyser.analyse(window)
        if direct and (levels := event_levels(direct, self.profile.array)):
            estimate = self._balance.judged(estimate, levels)
            warnings = tuple(dict.fromkeys((*warnings, *estimate.warnings)))
        return Frame(
            time_s - window.condition.lag / rate, duration_s, estimate, (), (), warnings, is_event=True
        )

    def _doubted(self, estimate: Estimate, condition: Condition) -> Estimate:
        """Lower the confidences. Unless the count was given, the sources that are then too unsure go."""
        if condition.trust == 1 and not condition.distortion:
            return estimate
        shares = estimate.powers / (estimate.powers.max(initial=0) + 1e-300)
        trust = condition.trust / (1 + (condition.distortion / (shares + 1e-30)) ** 2)
        is_counted = self.plan.sources is None or self.plan.events
        # An aliased source is kept for the confidence that it shares with its alias.
        was = np.where(np.isnan(estimate.alias_deg), estimate.confidence, 1.0)
        kept = ~(is_counted & (trust * was < self.plan.min_confidence))
        return replace(estimate, confidence=trust * estimate.confidence).only(kept)


def _joined(steps: list[Checked]) -> list[Checked]:
    """Join the steps that follow each other in one condition: short ones slow the event finder."""
    runs: list[list[Checked]] = []
    for step in steps:
        last = runs[-1][-1] if runs else None
        follows = last and last.block.end == step.block.start and step.block.gap is None
        if last and follows and last.condition == step.condition:
            runs[-1].append(step)
        else:
            runs.append([step])
    return [
        Checked(
            replace(run[0].block, samples=np.concatenate([to_float(step.block.samples) for step in run])),
            run[0].condition,
        )
        for run in runs
    ]

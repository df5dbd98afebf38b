"""From a window of samples to everything that is drawn of it, through the pipeline of `gridless process`."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ...core import Block, InputError, Profile, SensorArray, StreamInfo, wrap_deg
from ...core.aliases import Array
from ...process import METHODS, Panorama, Pipeline, Settings
from ...process.events.finder import EventWindow
from ...process.output.bearing_time_style import TrackColours
from ...process.signals.windowing import Window
from ...process.streaming.settings import make_plan
from ..formatting import frequency_text, length_text
from .events import UNTRACKED, Stage, View
from .evidence import evidence_curve

Truth = Callable[[float], Array | None]

_REHEARSAL_SAMPLES = 2**14
_NO_PANORAMA = Panorama(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0))
_rehearsed: set[tuple[object, ...]] = set()


@dataclass(frozen=True)
class Choices:
    """The state of the controls.

    Attributes
    ----------
    compare : a second method
    calibrated : whether the profile's calibration applies
    estimates_range : whether to do so, although the profile may give a range
    """

    settings: Settings = field(default_factory=Settings)
    compare: str | None = None
    calibrated: bool = True
    estimates_range: bool = False


def is_event(window: Window) -> bool:
    return isinstance(window, EventWindow)


def has_heading(settings: Settings, profile: Profile | None) -> bool:
    return any(each is not None for each in (settings.heading, settings.gps, profile and profile.heading_deg))


def has_calibration(profile: Profile) -> bool:
    return not profile.array.has_ideal_sensors or "nominal_positions" in profile.calibration


def uncalibrated(profile: Profile) -> Profile:
    """Return the profile as it was drawn: ideal sensors, at their nominal positions if it has those."""
    positions = profile.calibration.get("nominal_positions", profile.array.positions)
    return replace(profile, array=SensorArray(positions, profile.array.speed, pattern=profile.array.pattern))


def without_defaults(profile: Profile, *keys: str) -> Profile:
    return replace(profile, processing={key: v for key, v in profile.processing.items() if key not in keys})


class Analyser:
    """One set of choices, applied to one stream's windows in order.

    One that is made `after` another goes on with that one's tracks and their colours.

    Raises
    ------
    InputError : if the choices do not suit the stream or the array
    """

    def __init__(
        self, info: StreamInfo, profile: Profile, choices: Choices, after: "Analyser | None" = None
    ) -> None:
        self.info, self.choices, self._given = info, choices, profile
        self.profile = profile if choices.calibrated else uncalibrated(profile)
        if choices.estimates_range:
            self.profile = without_defaults(self.profile, "range")
        self.pipeline: Pipeline = Pipeline(
            info, self.profile, choices.settings, panorama=True, after=after.pipeline if after else None
        )
        self._colours: TrackColours = after._colours if after else TrackColours()
        self.plan = self.pipeline.plan
        self._rival = None
        if choices.compare is not None:
            self._rival = Pipeline(info, self.profile, self._rival_settings(choices.compare))

    @property
    def methods(self) -> str:
        return " and ".join(filter(None, (self.plan.method, self.choices.compare)))

    @property
    def has_heading(self) -> bool:
        return has_heading(self.choices.settings, self.profile)

    @property
    def assumes_far(self) -> bool:
        return (self.choices.settings.range_m or self.profile.processing.get("range")) == "far"

    def afresh(self, after: "Analyser | None" = None) -> "Analyser":
        """Return one like this that has seen no window."""
        return Analyser(self.info, self._given, self.choices, after)

    def difference(self, before: "Analyser") -> str:
        """Return what is new since `before`, in a few words."""
        changed = [new for new, old in zip(self._in_words(), before._in_words()) if new != old]
        return ", ".join(changed) or self.plan.method

    def _in_words(self) -> tuple[str, ...]:
        plan, compare = self.plan, self.choices.compare
        no_range = "far sources" if self.assumes_far else "range estimated"
        return (
            plan.method,
            f"beside {compare}" if compare else "no second method",
            "sources counted"
            if plan.sources is None
            else f"{plan.sources} source{'s' * (plan.sources != 1)}",
            "–".join(frequency_text(edge_hz) for edge_hz in plan.band_hz or [plan.frequency_hz or 0.0]),
            f"{plan.window_s:.3g} s windows",
            " and ".join(f"ignoring {first:g}° to {last:g}°" for first, last in plan.ignore_deg)
            or "nothing ignored",
            "events" if plan.events else "no events",
            f"confidence from {plan.min_confidence:g}",
            no_range if plan.range_m is None else f"range {length_text(plan.range_m)}",
            f"calibration {'on' if self.choices.calibrated else 'off'}",
            f"profile {self.profile.name}",
        )

    def _rival_settings(self, method: str) -> Settings:
        return replace(self.choices.settings, method=method, window_s=self.plan.window_s, options={})

    def obstacle(self, method: str, as_rival: bool = False) -> str | None:
        """Return why `method` cannot be chosen now, or None if it can."""
        if reason := METHODS[method].unsuitable(self.profile.array):
            return reason
        settings = replace(self.choices.settings, method=method, options={})
        try:
            make_plan(self.info, self.profile, self._rival_settings(method) if as_rival else settings)
        except InputError as error:
            return str(error).removeprefix(f"{method} ").partition(":")[0]
        return None

    def view(self, window: Window, truth: Truth | None = None, stage: Stage = Stage.IN_ORDER) -> View:
        frame, array = self.pipeline.analyse(window), self.profile.array
        warnings, rival = frame.warnings, None
        if self._rival is not None and frame.is_event == self.plan.events:
            try:
                rival = self._rival.analyse(window).estimate
                warnings += rival.warnings
            except InputError as error:
                warnings += (str(error),)
        curves = (
            evidence_curve(frame.estimate.evidence, array, frame.estimate.elevations_deg),
            None if rival is None else evidence_curve(rival.evidence, array, rival.elevations_deg),
        )
        truth_deg = _truth_deg(truth, frame.time_s, frame.step_s or frame.duration_s)
        colours = (UNTRACKED,) * len(frame.tracks) if stage == Stage.SAMPLED else self._colours.assign(frame)
        panorama, methods = frame.panorama or _NO_PANORAMA, (self.plan.method, self.choices.compare)
        return View(frame, panorama, rival, curves, truth_deg, warnings, colours, methods, stage)

    def rehearse(self) -> None:
        """Analyse two made-up sources, so that the methods are compiled before real samples wait for them."""
        plan = self.plan
        kind = self.methods, plan.band_hz is None, plan.sources is None, plan.events, self.profile.array.shape
        if kind not in _rehearsed:
            with contextlib.suppress(Exception):  # a real window will say what is wrong
                scratch, samples = self.afresh(), self._made_up_samples()
                if plan.events:
                    samples[: -len(samples) // 4] *= 0.01  # an onset
                for block in (Block(samples, 0), None):
                    for window in scratch.pipeline.windows(block):
                        scratch.view(window)
            _rehearsed.add(kind)

    def _made_up_samples(self) -> Array:
        info, array, rng = self.info, self.profile.array, np.random.default_rng(0)
        count = min(self.plan.window_samples, _REHEARSAL_SAMPLES)
        frequencies_hz = np.fft.fftfreq(count, 1 / info.sample_rate) + (info.centre_frequency_hz or 0.0)
        leads_s = array.leads_s(array.directions(np.array([-30.0, 40.0])), self.plan.range_m)
        turns = frequencies_hz[:, None, None] * leads_s + rng.random((count, 1, 2))
        waves = np.fft.ifft(np.exp(2j * np.pi * turns).sum(axis=2), axis=0, norm="ortho")
        samples = np.zeros((count, info.channels), np.complex64 if info.is_iq else np.float32)
        samples[:, list(self.profile.channels)] = 0.1 * (waves if info.is_iq else waves.real)
        samples = np.resize(samples, (self.plan.window_samples, info.channels))
        return samples + 0.01 * rng.standard_normal(samples.shape, np.float32)


def _truth_deg(truth: Truth | None, time_s: float, duration_s: float) -> Array:
    middle_deg = None if truth is None else truth(time_s)
    if truth is None or middle_deg is None:
        return np.zeros((0, 2))
    middle_deg, later_deg = np.asarray(middle_deg, float), truth(time_s + duration_s / 8)
    half_deg = np.zeros(len(middle_deg))
    if later_deg is not None and len(later_deg) == len(middle_deg):
        half_deg = 4 * wrap_deg(later_deg - middle_deg)
        half_deg[np.abs(half_deg) > 20] = 0.0  # one source fell silent as another began
    return np.stack([middle_deg - half_deg, middle_deg + half_deg], axis=1)

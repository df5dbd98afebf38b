"""From one cut-out sound to its row: propose and describe, decide with the classifier, and refine.

The bearings of the direct sound and of the whole sound are averaged by their precision, if they share a lobe.
So echoes from a floor or a surface steady a noisy bearing.
"""

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core import InputError, Profile, SensorArray, StreamInfo, channel_health
from ...core.aliases import Array
from ..decision.classifier import Verdicts, trained
from ..estimation.channel_faults import ChannelFaults
from ..estimation.request import Request
from ..kernels.jit import filler, short_loops
from ..model.estimate import Estimate, empty_estimate
from ..signals.dropouts import without_clicks
from .description import describe
from .excerpt import Excerpt
from .finder import EventWindow
from .focusing import by_method
from .isolation import Sound
from .neighbours import REMEMBERED
from .observer import Observation, Observer
from .proposals import Candidates
from .responses import SAME_RAD

_POSSIBLE, _SURE = 0.05, 0.9  # a rival this likely is named, and so is pick-up this likely
_MAINLY = 3.0  # an event's main doubt is its lobe if another is this much likelier than no event at all
_FADE_FRAME = 512  # samples, as in a window of speech
_TOO_LONG = "a sound lasted too long to be an event and was left out: leave out --events to follow it"
_PICK_UP = (
    "short sounds reach all channels with no delay between them, like electrical pick-up, and were left "
    "out: check the power supply and the grounding, or give a --band without them"
)
_AMBIGUOUS = (
    "an event's bearing is ambiguous, and alias_deg gives the other direction that fits. The sensors are too "
    "far apart for a sound so weak or so narrow in frequency: use closer sensors, or pulses of a wider band"
)
_ON_A_CONE = (
    "an event's bearing is ambiguous, and alias_deg gives the other direction that fits. Two ears tell front "
    "from back only by a clear sound of a wide band, and only with the table of their own head"
)


class Event(NamedTuple):
    """`estimate` holds one source, or none if the sound was an echo or no wave.

    In Ambisonics, its `direct` sound comes too, whose levels show the format.
    """

    time_s: float
    duration_s: float
    estimate: Estimate
    warnings: tuple[str, ...]
    direct: Excerpt | None = None


class EventAnalyser:
    """Analyses one stream's events, in order.

    An event whose main doubt is which alias it came from is kept, with a warning, unless `is_strict`.
    """

    def __init__(self, info: StreamInfo, profile: Profile, request: Request, is_strict: bool) -> None:
        if request.sources not in (None, 1):
            raise InputError(
                f"an event has one source, not {request.sources}: leave --sources out, or give --sources auto"
            )
        self._rate, self._is_strict = info.sample_rate, is_strict
        self._array = profile.array
        self._ambiguous = _ON_A_CONE if profile.array.pattern and len(profile.array) == 2 else _AMBIGUOUS
        self._nothing = empty_estimate(request.method.name)
        self._faults, self._observer = ChannelFaults(profile, request), Observer(info, profile.array.speed)
        self._messages: deque[Array] = deque(maxlen=REMEMBERED)

    def analyse(self, window: EventWindow) -> Event:
        sound, no_row = window.sound, Event(window.start / self._rate, 0.0, self._nothing, ())
        if sound is None:
            if np.isfinite(window.samples).all():
                return no_row._replace(warnings=(_TOO_LONG,))
            raise self._faults.not_finite(window.samples, window.start, self._rate)
        dead, clipped = faulty_sensors(window, sound, self._array)
        left_out = tuple(sorted({*dead, *window.condition.left_out}))
        request = self._faults.request_without(left_out)
        if left_out:
            window = replace(window, samples=np.delete(window.samples, left_out, axis=1))
        window = _without_lost_buffers(window, sound)
        if (seen := self._observer.observe(window, sound, request, bool(clipped))) is None:
            return no_row
        task = "events" if request.manifold.is_free_field else "events_response"
        verdicts = trained(task).judge(seen.features, seen.adjacency, self._messages)
        self._messages.append(verdicts.messages)
        event = self._event(seen, verdicts, request, sound.end / self._rate)
        if len(event.estimate.bearings_deg):
            return event._replace(warnings=(*self._faults.warnings(dead, clipped), *event.warnings))
        return event

    def _event(self, seen: Observation, verdicts: Verdicts, request: Request, end_s: float) -> Event:
        best = int(verdicts.confidence.argmax())
        if not request.manifold.is_free_field:
            verdicts = _exclusive(verdicts, seen.candidates, best)
        confidence, (pick_up, on_some_lobe) = verdicts.confidence[best], verdicts.answers[best]
        fields, chosen = _refined(seen, verdicts, best, request)
        has_rival = math.isfinite(fields["alias_deg"])
        is_aliased = has_rival and on_some_lobe - confidence > _MAINLY * (1 - on_some_lobe)
        if (
            likely := on_some_lobe if is_aliased and not self._is_strict else confidence
        ) < request.min_confidence:
            warnings = (_PICK_UP,) * bool(pick_up > _SURE) + (self._ambiguous,) * bool(is_aliased)
            return Event(seen.onset_s, 0.0, self._nothing, warnings)
        manifold, place = seen.candidates.manifold, seen.candidates.fit.places[chosen]
        time_s = seen.onset_s + float(manifold.leads_s(place[None]).max())
        span_s = time_s, time_s + seen.candidates.lengths_s[chosen], time_s + seen.sweep_s, end_s
        about = describe(seen.whole, seen.colour, manifold, place, span_s)
        fields |= {
            "powers": about.power,
            "frequency_hz": about.frequency_hz,
            "bandwidth_hz": about.bandwidth_hz,
        }
        found = Estimate(
            **dict(zip(fields, np.array(list(fields.values()))[:, None])),
            confidence=verdicts.confidence[best, None],
            method=request.method.name,
            warnings=(self._ambiguous,) * bool(is_aliased),
            positions_m=manifold.array.centre + fields["ranges_m"] * place[None, :3],
        )
        if not request.is_auto:
            found = by_method(found, seen.candidates.fit, chosen, request)
            if found.confidence[0] / confidence * likely < request.min_confidence:
                return Event(seen.onset_s, 0.0, self._nothing, ())
        head, length_s = seen.candidates.head, seen.candidates.lengths_s[0]
        direct = head.gated(length_s) if manifold.array.is_coincident else None
        return Event(about.time_s, about.duration_s, found, found.warnings, direct)


def _without_lost_buffers(window: EventWindow, sound: Sound) -> EventWindow:
    """Fade out their clicks. A gated ping starts as abruptly, but a loss adds no power to what it cuts."""
    samples = window.samples
    first, end = max(sound.earliest - window.start, 0), sound.end - window.start
    if samples.dtype.kind == "c":
        return window
    before, during, after = (
        np.vdot(part, part) / max(len(part), 1) for part in np.split(samples, [first, end])
    )
    if during > 2 * max(before, after):
        return window
    return replace(window, samples=without_clicks(samples.T, _FADE_FRAME).T)


def faulty_sensors(
    window: EventWindow, sound: Sound, array: SensorArray
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the dead sensors and the clipped ones."""
    start = sound.earliest - window.start
    stop = min(sound.end, sound.latest + 1024) - window.start
    if not _looks_odd(np.ascontiguousarray(window.samples.real.T), start, stop):
        return (), ()
    health = channel_health(window.samples[start:stop])
    dead = health.of(array).dead
    if dead and start > 16:  # a knock on one sensor leaves the others far behind, but alive
        before = channel_health(window.samples[:start]).dead
        dead = tuple(m for m in dead if m in before)
    return dead, health.clipped


@filler
def _looks_odd(rows: Array, start: int, stop: int) -> bool:
    """Whether between these samples a row is far weaker than another, or keeps hitting its extreme."""
    short_loops()
    least, most = np.inf, 0.0
    for m in range(len(rows)):
        row, hits = rows[m, start:stop], 0
        low = high = row[0]
        for value in row:
            low, high = min(low, value), max(high, value)
        for value in row:
            hits += abs(value) >= 0.999 * max(high, -low)
        if hits > 3:
            return True
        least, most = min(least, high - low), max(most, high - low)
    return least <= most / 10


def _exclusive(verdicts: Verdicts, candidates: Candidates, best: int) -> Verdicts:
    """Scale the confidences so that the `best` bearing's and its rivals' add up to 1 at most.

    The classifier judges each on its own, and on a ball it finds both front and back a perfect fit.
    """
    places = candidates.fit.places
    is_rival = candidates.manifold.space.apart_in_bearing(places[best, None], places[:-1])[0] > SAME_RAD
    total = verdicts.confidence[best] + verdicts.confidence[:-1] @ is_rival
    return verdicts._replace(confidence=verdicts.confidence / max(total, 1.0))


def _refined(
    seen: Observation, verdicts: Verdicts, best: int, request: Request
) -> tuple[dict[str, float], int]:
    """Return an `Estimate`'s fields on the `best` candidate's lobe, and the candidate that gave its place.

    The direct sound and the whole sound each give a bearing there, which are averaged by their precision:
    an echo from a floor or a surface keeps the bearing, and steadies a noisy one.
    """
    fit, space, confidence = seen.candidates.fit, seen.candidates.manifold.space, verdicts.confidence.tolist()
    bearings_deg, elevations_deg = (each.tolist() for each in space.angles(fit.places))
    formal, usual, least = seen.errors
    std_deg, curvature_std = np.maximum(np.hypot(formal, verdicts.excess * usual), least).T.tolist()
    beam_rad = request.manifold.beam_width_rad(fit.radians_per_s[best] / (2 * np.pi))
    if request.manifold.is_free_field:
        is_beside = (space.apart(fit.places[best, None], fit.places)[0] < beam_rad / 2).tolist()
    else:
        turns_rad = space.apart_in_bearing(fit.places[best, None], fit.places)[0]
        is_beside = (turns_rad < min(beam_rad / 2, SAME_RAD)).tolist()
    chosen = next(k for k, own in enumerate(is_beside) if own and confidence[k] >= confidence[best] / 2)
    # The array's own error is the same in both, so only the rest is weighed.
    direct, whole = (formal[[chosen, -1], 0] ** 2).tolist()
    whole = max(whole, direct + std_deg[-1] ** 2 - std_deg[chosen] ** 2)
    share = (
        is_beside[-1]
        * direct
        * confidence[-1]
        / (direct * confidence[-1] + whole * confidence[chosen] + 1e-99)
    )
    bearing_deg = bearings_deg[chosen] + share * math.remainder(bearings_deg[-1] - bearings_deg[chosen], 360)
    rivals = [(likely, each) for own, likely, each in zip(is_beside, confidence, bearings_deg) if not own]
    likely, rival_deg = max(rivals, default=(0.0, math.nan))
    curvature = fit.places[chosen, 3:].sum()
    range_m = 1 / curvature if curvature > 0 else math.nan
    return {
        "bearings_deg": bearing_deg if space.is_line else bearing_deg % 360,
        "elevations_deg": elevations_deg[chosen],
        "std_deg": min(std_deg[-1 if share > 0.5 else chosen], 90.0),
        "alias_deg": rival_deg if likely > _POSSIBLE * confidence[best] else math.nan,
        "ranges_m": range_m,
        "range_std_m": curvature_std[chosen] * range_m**2,
    }, chosen

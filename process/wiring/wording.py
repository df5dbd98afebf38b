"""What the user is told of a fault: a short mark for the rows, and a warning with the cure."""

from collections.abc import Sequence

import numpy as np

from ...core import ChannelHealth, Profile
from ...core.aliases import Array
from .faults import LEFT_OUT, Fault
from .verdict import Verdict

_MOST_NAMED = 8
_NO_DIRECTION = "coherent sound fits no direction"


class FaultWarning(str):
    """A warning that names a fault of the wiring or the profile, and its cure."""


def listed(numbers: Sequence[object]) -> str:
    words = [str(number) for number in numbers]
    if len(words) > _MOST_NAMED:
        words = [*words[: _MOST_NAMED - 2], f"{len(words) - _MOST_NAMED + 2} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def named(channels: Sequence[int]) -> str:
    return f"channel{'s' * (len(channels) > 1)} {listed(channels)}"


def health_words(health: ChannelHealth, channels: Sequence[int]) -> list[tuple[str, str]]:
    """Return the marks and the warnings. Clipping hardly turns a bearing, so it has no mark."""
    said = [("", warning) for warning in health.warnings(channels)]
    for sensors, state in (
        (health.dead, "dead (left out)"),
        ([copy for _, copy in health.duplicated], "copied"),
    ):
        said += [(f"{named([channels[m] for m in sensors])} {state}", "")] if sensors else []
    return said


def hum_words(mains_hz: int, is_filtered: bool) -> tuple[str, str]:
    note, outcome = (" (filtered)", ", which was filtered out") if is_filtered else ("", "")
    return (
        f"{mains_hz} Hz hum{note}",
        f"the channels pick up {mains_hz} Hz mains hum{outcome}: check the grounding and the shielding",
    )


class Wording:
    """For the verdicts on some `sensors` of a profile."""

    def __init__(self, profile: Profile, sensors: Sequence[int], sample_rate: float) -> None:
        self._profile, self._sensors, self._rate = profile, sensors, sample_rate
        self._channels = [profile.channels[m] for m in sensors]

    def words(self, verdict: Verdict, is_applied: bool, as_wired: bool) -> tuple[str, str]:
        """Return the mark and the warning."""
        fault = verdict.fault
        outcome = "so the confidence was lowered, and rows may be missing"
        if is_applied:
            outcome = "so the bearings do without" if fault.kind in LEFT_OUT else "which was corrected"
            outcome += (" them" if fault.sensors[1:] else " it") * (fault.kind in LEFT_OUT)
        elif as_wired:
            outcome = "so the bearings may be wrong"
        if verdict.offsets is not None and not verdict.is_corrected and fault.kind in ("late", "unknown"):
            return self._out_of_step(verdict, outcome)
        if fault.kind == "unknown":
            return "fits no direction", (
                f"{_NO_DIRECTION}, {outcome}: check the channels' order and polarity and the positions; "
                "if all that is right, the array needs calibration (gridless calibrate)"
            )
        if fault.kind == "scale":
            speed = self._profile.array.speed
            return "wrong scale", FaultWarning(
                f"the delays between the channels are {fault.amount:.2g} times what the profile gives: "
                f"check the scale of the positions (metres), the speed ({speed:g} m/s; "
                f"{speed / fault.amount:.3g} would fit) and the sample rate"
            )
        subject, state = named(self._of(fault)), self._state(fault)
        rivals = "".join(
            f" (or {named(self._of(r))} {self._state(r)})" for r in verdict.rivals[:2] if r.sensors
        )
        if fault.kind == "reversed" and len(self._channels) == 2:
            rivals = f" against channel {self._channels[0]}"
        cure = self._cure(fault)
        if not verdict.is_corrected and fault.kind not in LEFT_OUT:
            outcome = f"but no one correction clearly fits, {outcome}"
            cure = "try a source on another side, find the order with 'gridless check --tap', or calibrate"
        warning = f"{subject} seem{'s' * (len(fault.sensors) == 1)} {state}{rivals}, {outcome}: {cure}"
        note = (" (left out)" if fault.kind in LEFT_OUT else " (corrected)") if is_applied else ""
        return f"{subject} {'' if verdict.is_corrected else 'perhaps '}{state}{note}", FaultWarning(warning)

    def _of(self, fault: Fault) -> list[int]:
        return [self._channels[m] for m in fault.sensors]

    def _state(self, fault: Fault) -> str:
        if fault.kind == "late":
            return f"{1e3 * fault.amount / self._rate:.3g} ms late"
        return "on another clock" if fault.kind == "drifting" else fault.kind

    def _cure(self, fault: Fault) -> str:
        array, sensors, channels = (
            self._profile.array,
            [self._sensors[m] for m in fault.sensors],
            self._of(fault),
        )
        if fault.kind == "reversed":
            lines = self._lines("phase_deg", array.phases_deg[sensors] + 180, channels)
            return f"mend the polarity, or write {lines} in the profile"
        if fault.kind == "late":
            lines = self._lines("delay_s", array.delays_s[sensors] + fault.amount / self._rate, channels)
            return f"if that is so in every recording, write {lines} in the profile"
        if fault.kind == "swapped":
            first, second = (
                f"channel = {channel} for the sensor at {np.round(array.positions[m], 6).tolist()}"
                for m, channel in zip(sensors, channels[::-1])
            )
            return f"write {first} and {second} in the profile, and confirm it with a sound from a known side"
        if fault.kind == "drifting":
            return (
                f"the clocks differ by about {abs(fault.drift) * 1e6:.2g} ppm, so record all channels with "
                "one converter, or give the converters one clock"
            )
        where = "cables" if channels[1:] else "cable"
        where = "routing for a copy or a mix of other channels" if fault.kind == "copied" else where
        return f"check the {where}, or delete the [[sensors]] table of {named(channels)} from the profile"

    @staticmethod
    def _lines(key: str, values: Array, channels: Sequence[int]) -> str:
        groups: dict[str, list[str]] = {}
        for value, channel in zip(values, channels):
            groups.setdefault(f"{key} = {value:.6g}", []).append(str(channel))
        return " and ".join(
            f"{line} for channel{'s' * bool(some[1:])} {', '.join(some)}" for line, some in groups.items()
        )

    def _out_of_step(self, verdict: Verdict, outcome: str) -> tuple[str, str]:
        assert verdict.offsets is not None
        out = np.flatnonzero(verdict.offsets)
        subject = named([self._channels[m] for m in out])
        times = listed([f"{1e3 * offset / self._rate:+.2g}" for offset in verdict.offsets[out]])
        return f"{subject} out of step", FaultWarning(
            f"{subject} {'are' if len(out) > 1 else 'is'} out of step with the rest by about {times} ms, "
            f"{outcome}: record all channels with one converter, or measure each delay_s with "
            "'gridless calibrate'"
        )

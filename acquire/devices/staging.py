"""What a calibration needs of any device. Only here does it matter whether the device is simulated."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...core import Profile


def _is_simulated(profile: Profile) -> bool:
    return profile.device.get("driver") == "simulated"


def pinned_device(profile: Profile) -> Mapping[str, Any]:
    """Return a ``[device]`` table that names the same hardware however the sensors are edited afterwards."""
    if not _is_simulated(profile):
        return profile.device
    from ..simulator.hardware import with_pinned_hardware

    return with_pinned_hardware(profile).device


def staged_walk(profile: Profile) -> Profile:
    """Return the profile with which a device hears a walk. A simulated one gets a source that goes round."""
    if not _is_simulated(profile) or len(profile.device.get("sources", ())) == 1:
        return profile
    walker = {"bearing_deg": 0.0, "turn_deg_per_s": 36.0}
    return replace(profile, device={**profile.device, "sources": [walker]})


def staged(profile: Profile, name: str, source: Mapping[str, float | None]) -> tuple[Profile, float]:
    """Return the profile with which a device hears a pilot, and the time at which to start reading it.

    The user places a real pilot. A simulated device is given `source`, at a bearing drawn from `name` if
    it has none, and each bearing starts at its own time so that pilots do not share their noise.
    """
    if not _is_simulated(profile):
        return profile, 0.0
    rng = np.random.default_rng(list(name.encode()))
    placed = {"bearing_deg": rng.uniform(*((-65, 65) if profile.array.is_line else (0, 360)))}
    placed |= {key: value for key, value in source.items() if value is not None}
    start_s = 1000 * (361 + (source.get("bearing_deg") or 0))
    return replace(profile, device={**profile.device, "sources": [placed]}), start_s

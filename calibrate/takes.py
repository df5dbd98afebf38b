"""Recording pilots from a device, one after another."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..acquire import Recorder, open_device
from ..core import Block, InputError, Profile, SensorArray
from .pilots import Pilot

_SETTLE_S = 0.3  # lets the click of the key that started the recording die away


def suggested_directions(array: SensorArray) -> list[tuple[float, float | None]]:
    """Return bearings and elevations that determine this array's sensors, with some to spare.

    They are unevenly spaced, since even steps leave the whole turns of a tone's phase open.
    """
    if array.is_line:
        return [(bearing_deg, None) for bearing_deg in (-60, -40, -15, 0, 25, 45, 60)]
    around = (0, 40, 90, 135, 180, 230, 270, 320)
    if array.shape == "volume":
        return list(zip(around, (0, 45, -20, 20, 60, 0, -30, 30)))
    if abs(array.axes[2, 2]) > 0.7:
        return [(bearing_deg, None) for bearing_deg in around]
    facing_deg = round(math.degrees(math.atan2(*array.axes[2, :2])))
    offsets = ((-55, 0), (-30, 35), (-25, -25), (0, 0), (10, 50), (20, -35), (35, 25), (55, 0))
    return [((facing_deg + right_deg) % 360, up_deg) for right_deg, up_deg in offsets]


def next_recording(table: str | os.PathLike[str]) -> Path:
    """Return the first unused name for a pilot's recording, beside its table."""
    table, number = Path(table), 1
    while (path := table.with_name(f"{table.stem}-{number:02d}.h5")).exists():
        number += 1
    return path


def record_pilot(
    profile: Profile, pilot: Pilot, duration_s: float, progress: Callable[[float], None] | None = None
) -> None:
    """Record the profile's device into the pilot's file. A simulated device is given the pilot to hear."""
    if not 0 < duration_s < math.inf:
        raise InputError(f"the duration is {duration_s:g} s: give a positive number of seconds")
    is_simulated = profile.device.get("driver") == "simulated"
    profile = _hearing(profile, pilot) if is_simulated else profile
    with open_device(profile, realtime=False) as device:
        rate = device.info.sample_rate
        # Simulated pilots start at different times, so that they do not share their noise.
        start = round((1000 * (361 + (pilot.bearing_deg or 0)) if is_simulated else _SETTLE_S) * rate)
        end = start + max(1, round(duration_s * rate))
        with Recorder(str(pilot.recording), device.info, profile) as recorder:
            for block in device.blocks(start if is_simulated else 0, end):
                skipped = max(start - block.start, 0)
                if block.end > start:
                    recorder.write(
                        Block(block.samples[skipped:], block.start + skipped, None if skipped else block.gap)
                    )
                    if progress:
                        progress((block.end - start) / rate)


def _hearing(profile: Profile, pilot: Pilot) -> Profile:
    bearing_deg = pilot.bearing_deg
    if bearing_deg is None:
        rng = np.random.default_rng(list(Path(str(pilot.recording)).name.encode()))
        bearing_deg = rng.uniform(*((-65, 65) if profile.array.is_line else (0, 360)))
    stated = {"elevation_deg": pilot.elevation_deg, "range": pilot.range_m, "frequency": pilot.frequency_hz}
    source: dict[str, Any] = {key: value for key, value in stated.items() if value is not None}
    return replace(profile, device={**profile.device, "sources": [{"bearing_deg": bearing_deg, **source}]})

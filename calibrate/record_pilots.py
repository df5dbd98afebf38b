"""Recording pilots from a device, one after another."""

import math
import os
from collections.abc import Callable
from pathlib import Path

from ..acquire import Recorder, open_device
from ..acquire.devices.staging import staged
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
    """Record the profile's device into the pilot's file."""
    if not 0 < duration_s < math.inf:
        raise InputError(f"the duration is {duration_s:g} s: give a positive number of seconds")
    source = {"bearing_deg": pilot.bearing_deg, "elevation_deg": pilot.elevation_deg}
    source |= {"range": pilot.range_m, "frequency": pilot.frequency_hz}
    profile, first_s = staged(profile, Path(str(pilot.recording)).name, source)
    with open_device(profile, realtime=False) as device:
        rate = device.info.sample_rate
        start = round(max(first_s, _SETTLE_S) * rate)
        end = start + max(1, round(duration_s * rate))
        with Recorder(str(pilot.recording), device.info, profile) as recorder:
            for block in device.blocks(round(first_s * rate), end):
                skipped = max(start - block.start, 0)
                if block.end > start:
                    recorder.write(
                        Block(block.samples[skipped:], block.start + skipped, None if skipped else block.gap)
                    )
                    if progress:
                        progress((block.end - start) / rate)

"""The stages of `gridless demo`. Each leaves its files in the demo's folder, and the next reads them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..acquire import Recorder, open_recording
from ..acquire.simulator import SimulatedSource, true_array, true_bearings_deg
from ..calibrate import Pilot, calibrate
from ..calibrate.pilots import write_pilots
from ..calibrate.record_pilots import record_pilot
from ..core import InputError, Profile, load_profile
from ..core.output import check_output
from ..process import Frame, plot_bearings, process_source, write_results
from .commands.process import watched

ERRORS = {"position": 0.008, "gain_db": 3.0, "delay_s": 110e-6}
DURATION_S = 15.0
_PILOTS_DEG = (-60, -35, -10, 15, 40, 60)
_THIRD_SOURCE = {"bearing_deg": -50.0, "band": [1000.0, 7000.0], "level_db": -27.0, "burst": [3.0, 2.0]}
_FOUND_WITHIN_DEG = 10.0
_FILES = (
    *("nominal.toml", "recording.h5", "pilots.csv", "calibrated.toml", "calibrated.png"),
    *("bearings.csv", "bearings.png", *(f"pilot{bearing_deg:+d}.h5" for bearing_deg in _PILOTS_DEG)),
)


class Score(NamedTuple):
    """The RMS error of the sources found, the share that were missed, and the count of other bearings."""

    error_deg: float
    missed: float
    false: int


def prepare(folder: Path, force: bool) -> None:
    """Make room for the demo's own files, and touch no others."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file: give --out a folder")
    folder.mkdir(parents=True, exist_ok=True)
    for path in [check_output(folder / name, force) for name in _FILES]:
        path.unlink(missing_ok=True)


def faulty_array(folder: Path) -> Profile:
    shipped = load_profile("simulated")
    device = {**shipped.device, "sources": [*shipped.device["sources"], _THIRD_SOURCE], "errors": ERRORS}
    about = {"description": "Simulated: a microphone line that is not quite as drawn, and three noises"}
    profile = replace(shipped, name="demo", device=device, about=about)
    (folder / "nominal.toml").write_text(profile.to_toml(), encoding="utf-8")
    return profile


def record(folder: Path, nominal: Profile) -> int:
    """Record the scene and the pilots, and return how many of those there are."""
    with (
        SimulatedSource(nominal, duration_s=DURATION_S) as device,
        Recorder(folder / "recording.h5", device.info, nominal) as recorder,
    ):
        for block in device.blocks():
            recorder.write(block)
    pilots = [Pilot(folder / f"pilot{bearing_deg:+d}.h5", bearing_deg) for bearing_deg in _PILOTS_DEG]
    for pilot in pilots:
        record_pilot(nominal, pilot, 1.0)
    write_pilots(pilots, folder / "pilots.csv")
    return len(pilots)


def calibrated_array(folder: Path, nominal: Profile) -> tuple[Profile, float, float]:
    """Return the calibrated profile, and the RMS position errors before and after in metres."""
    result = calibrate(folder / "pilots.csv", nominal)
    result.save(folder / "calibrated.toml")
    result.plot(folder / "calibrated.png")
    before_m, after_m = (
        float(
            np.linalg.norm(profile.array.offsets_m - true_array(nominal).offsets_m)
            / len(nominal.array) ** 0.5
        )
        for profile in (nominal, result.profile)
    )
    return result.profile, before_m, after_m


def find_bearings(folder: Path, nominal: Profile, calibrated: Profile) -> tuple[Score, Score]:
    """Process the recording with each profile, and keep the results of the calibrated one."""
    with open_recording(folder / "recording.h5", nominal) as source:
        before = _score(list(watched(process_source(source))), nominal)
    with open_recording(folder / "recording.h5", calibrated) as source:
        run = process_source(source, panorama=True)
        frames = list(watched(run))
        after = _score(frames, nominal)
        write_results(frames, folder / "bearings.csv", plan=run.plan, profile=calibrated)
        title = (
            f"Bearing error: {before.error_deg:.2f}° before calibration, {after.error_deg:.2f}° after (shown)"
        )
        plot_bearings(frames, folder / "bearings.png", title=title, truth=source.true_bearings_deg)
    return before, after


def _score(frames: Sequence[Frame], profile: Profile) -> Score:
    errors_deg: list[float] = []
    false = 0
    for frame in frames:
        truth_deg = true_bearings_deg(profile, frame.time_s)
        assert truth_deg is not None
        misses_deg = np.abs(np.subtract.outer(frame.estimate.bearings_deg, truth_deg)).min(
            axis=0, initial=np.inf
        )
        errors_deg += misses_deg.tolist()
        false += max(len(frame.estimate.bearings_deg) - int(np.sum(misses_deg <= _FOUND_WITHIN_DEG)), 0)
    found = [error_deg for error_deg in errors_deg if error_deg <= _FOUND_WITHIN_DEG]
    return Score(float(np.sqrt(np.mean(np.square(found or np.nan)))), 1 - len(found) / len(errors_deg), false)

"""Result tables: one row per source per window, as CSV, JSON Lines or HDF5."""

import json
import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from typing import IO

import numpy as np

from ...core import InputError, Profile
from ...core.formats import RESULT_FORMATS
from ...core.output import atomic_output
from ..streaming.frame import Frame
from ..streaming.settings import Plan

RESULTS_FORMAT_VERSION = 1
COLUMNS = ("time_s", "track", "bearing_deg", "std_deg", "elevation_deg", "power_db")

Row = tuple[float, int, float, float, float, float]


def rows(frames: Iterable[Frame]) -> Iterator[Row]:
    """Yield the values of `COLUMNS`, rounded alike for every format. NaN is for what does not apply."""
    for frame in frames:
        found = frame.estimate
        columns = (found.bearings_deg, found.std_deg, found.elevations_deg, found.powers)
        for track, bearing, std, elevation, power in zip(frame.tracks, *(c.tolist() for c in columns)):
            bearing = round(bearing, 4)
            power_db = round(10 * math.log10(power), 2) if power > 0 else math.nan
            std = max(float(f"{std:.3g}"), 1e-4)
            yield (
                round(frame.time_s, 6),
                track,
                0.0 if bearing == 360 else bearing,
                std,
                round(elevation, 4),
                power_db,
            )


def result_format(path: str | os.PathLike[str]) -> str:
    for name, suffixes in RESULT_FORMATS.items():
        if Path(path).suffix.lower() in suffixes:
            return name
    *others, last = (suffixes[0] for suffixes in RESULT_FORMATS.values())
    raise InputError(f"cannot tell the format of {path}: end its name in {', '.join(others)} or {last}")


def write_text(frames: Iterable[Frame], stream: IO[str], kind: str) -> int:
    """Write "csv" or "jsonl", and return the number of rows."""
    if kind == "csv":
        stream.write(",".join(COLUMNS) + "\n")
    count = 0
    for row in rows(frames):
        values = [value if math.isfinite(value) else None for value in row]
        if kind == "csv":
            stream.write(",".join("" if value is None else str(value) for value in values) + "\n")
        else:
            stream.write(json.dumps(dict(zip(COLUMNS, values))) + "\n")
        count += 1
    return count


def write_results(
    frames: Iterable[Frame],
    path: str | os.PathLike[str],
    *,
    force: bool = False,
    plan: Plan | None = None,
    profile: Profile | None = None,
) -> int:
    """Write a table in the format that `path` ends in (.csv, .jsonl, .h5), and return the number of rows.

    The file appears only when it is whole. HDF5 also keeps `plan` and `profile`.
    """
    kind = result_format(path)
    with atomic_output(path, force) as draft:
        if kind == "h5":
            return _write_hdf5(frames, draft, plan, profile)
        with open(draft, "w", encoding="utf-8", newline="") as stream:
            return write_text(frames, stream, kind)


def _write_hdf5(frames: Iterable[Frame], path: Path, plan: Plan | None, profile: Profile | None) -> int:
    import h5py

    with h5py.File(path, "w") as file:
        file.attrs["format"] = "gridless results"
        file.attrs["format_version"] = RESULTS_FORMAT_VERSION
        if plan is not None:
            file.attrs["plan"] = json.dumps(asdict(plan), default=lambda value: np.asarray(value).tolist())
        if profile is not None:
            file.attrs["profile"] = profile.to_toml()
        datasets = [
            file.create_dataset(
                name,
                (0,),
                "i8" if name == "track" else "f8",
                maxshape=(None,),
                chunks=(1024,),
                track_times=False,
            )
            for name in COLUMNS
        ]
        remaining, count = rows(frames), 0
        while part := list(islice(remaining, 4096)):
            for dataset, values in zip(datasets, zip(*part)):
                dataset.resize((count + len(part),))
                dataset[count:] = values
            count += len(part)
        return count

"""The ``[calibration]`` table, in which a profile says how it was made."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from importlib import metadata
from typing import Any

import numpy as np

from ...acquire.devices.staging import pinned_device
from ...core import Profile
from .findings import SensorFindings


def with_record(result: SensorFindings, given: Profile | None, entries: Mapping[str, Any]) -> Profile:
    """Return the result's profile with its uncertainties and `entries`. It was made from `given`, if any."""
    record = {
        "made_by": f"gridless {metadata.version('gridless')}",
        "made_utc": datetime.now(UTC).isoformat(timespec="seconds"),
        "position_std": rounded(result.position_std_m),
        "gain_std_db": rounded(result.gain_std_db),
        "phase_std_deg": rounded(result.phase_std_deg),
        "delay_std_s": rounded(result.delay_std_s),
        **entries,
    }
    if given is None:
        return replace(result.profile, calibration=record)
    record |= {"nominal": given.name, "nominal_positions": result.nominal.array.positions.tolist()}
    name = given.name if given.name.endswith("-calibrated") else f"{given.name}-calibrated"
    return replace(result.profile, name=name, device=pinned_device(given), calibration=record)


def rounded(values: Any, digits: int = 3) -> Any:
    if np.ndim(values):
        return [rounded(value, digits) for value in values]
    return float(f"{values:.{digits}g}")

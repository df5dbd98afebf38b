"""What a calibration found."""

from dataclasses import dataclass

import numpy as np

from ...core import Profile
from ...core.aliases import Array


@dataclass(frozen=True)
class PilotResult:
    """How one pilot fared. Numbers that do not apply are NaN.

    Attributes
    ----------
    status : "known", "unknown" (no bearing was stated), "mislabelled" or "not heard"
    stated_deg, fitted_deg, fitted_std_deg : its bearing
    residual_m : the RMS of what the fit leaves of its arrivals, as a path length
    error_before_deg : its bearing's error with the nominal profile
    error_after_deg : the same with a calibration that left it out. Both are from the stated bearing
        if the status is "known", and else from the fitted one.
    """

    name: str
    status: str
    stated_deg: float
    fitted_deg: float = np.nan
    fitted_std_deg: float = np.nan
    residual_m: float = np.nan
    error_before_deg: float = np.nan
    error_after_deg: float = np.nan


@dataclass(frozen=True, eq=False)
class Findings:
    """A calibrated profile and the evidence for it.

    Attributes
    ----------
    profile : the result, with the nominal profile's device and processing settings
    nominal : the profile it started from, less any channels that did not hear the pilots
    position_std_m : (M, 3) standard uncertainties along x, y and z. Like the next three, they are
        relative to the mean over the sensors, and 0 for what was held.
    gain_std_db, phase_std_deg, delay_std_s : (M,)
    phase_frequency_hz : where `phase_std_deg` applies: 0 for broadband sound, else the pilots' frequency
    reversed_channels : those of opposite polarity to the nominal profile's. `profile` corrects them.
    channel_order : if channels seem swapped, the channel that is really at each nominal position.
        `profile` already has every channel at its real position.
    assumptions : what the pilots could not tell, and how each such freedom was fixed
    warnings : reasons to doubt the result, each with its remedy
    """

    profile: Profile
    nominal: Profile
    position_std_m: Array
    gain_std_db: Array
    phase_std_deg: Array
    delay_std_s: Array
    phase_frequency_hz: float
    pilots: tuple[PilotResult, ...]
    reversed_channels: tuple[int, ...]
    channel_order: tuple[int, ...] | None
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def error_before_deg(self) -> float:
        """The RMS bearing error with the nominal profile, over the known pilots, or all if there are none."""
        return _rms([pilot.error_before_deg for pilot in self._judges()])

    @property
    def error_after_deg(self) -> float:
        """The same for calibrations that each left those pilots out; NaN if there is only one pilot."""
        return _rms([pilot.error_after_deg for pilot in self._judges()])

    def _judges(self) -> list[PilotResult]:
        known = [pilot for pilot in self.pilots if pilot.status == "known"]
        return known or [pilot for pilot in self.pilots if pilot.status != "not heard"]


def _rms(values: list[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))

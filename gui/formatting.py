"""Numbers as the window writes them."""

import math
import re

from ..core import InputError

_UNITS_HZ = ((1e9, "GHz"), (1e6, "MHz"), (1e3, "kHz"))


def signed(text: str) -> str:
    return text.replace("-", "−")


def bearing_text(bearing_deg: float, is_line: bool, decimals: int = 1) -> str:
    rounded_deg = round(float(bearing_deg), decimals) + 0.0
    return signed(f"{rounded_deg:+.{decimals}f}°") if is_line else f"{rounded_deg % 360:.{decimals}f}°"


def spread_text(std_deg: float) -> str:
    """Return ±2σ, never rounded down to nothing."""
    spread_deg = max(2 * float(std_deg), 0.01)
    return f"±{spread_deg:.{2 if spread_deg < 0.995 else 1 if spread_deg < 9.95 else 0}f}°"


def frequency_unit(frequency_hz: float) -> tuple[float, str]:
    return next((unit for unit in _UNITS_HZ if abs(frequency_hz) >= unit[0]), (1.0, "Hz"))


def frequency_text(frequency_hz: float, digits: int = 4) -> str:
    size_hz, name = frequency_unit(frequency_hz)
    return f"{frequency_hz / size_hz:.{digits + 3 * (size_hz >= 1e6) * (digits > 3)}g} {name}"


def source_frequency_text(frequency_hz: float) -> str:
    """Return it to three digits, or a radio's to the kilohertz; nothing for NaN."""
    return f"{frequency_hz / 1e6:.3f} MHz" if frequency_hz >= 1e6 else width_text(frequency_hz, 3)


def width_text(width_hz: float, digits: int = 2) -> str:
    return "" if math.isnan(width_hz) else frequency_text(float(f"{width_hz:.{digits}g}"), 3)


def confidence_text(confidence: float) -> str:
    return "" if math.isnan(confidence) else f"{confidence:.2f}"


def length_text(length_m: float) -> str:
    size_m, name = (1e3, "km") if length_m >= 1e3 else (1.0, "m") if length_m >= 1 else (0.01, "cm")
    return f"{length_m / size_m:.3g} {name}"


def clock_text(time_s: float, decimals: int = 0) -> str:
    """Return m:ss, or h:mm:ss from an hour on."""
    minutes, seconds = divmod(round(max(time_s, 0.0), decimals), 60)
    hours, minutes = divmod(int(minutes), 60)
    seconds_text = f"{seconds:0{2 + decimals + bool(decimals)}.{decimals}f}"
    return f"{hours}:{minutes:02}:{seconds_text}" if hours else f"{minutes}:{seconds_text}"


def read_clock_s(text: str) -> float:
    """Return the time that is written as seconds, m:ss or h:mm:ss."""
    if not (parts := re.fullmatch(r"(?:(?:(\d+):)?(\d+):)?(\d+[.,]?\d*|[.,]\d+)", text.strip())):
        raise InputError(f"'{text}' is not a time: write it like 90, 1:30 or 1:02:03.5")
    hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in parts.groups())
    return 3600 * hours + 60 * minutes + seconds


def step_decimals(step: float) -> int:
    return max(math.ceil(-math.log10(step) - 1e-9), 0)


def round_step(at_least: float) -> float:
    """Return the next of 1, 2, 5, 10, 20..."""
    decade = 10.0 ** math.floor(math.log10(at_least))
    return next(step * decade for step in (1, 2, 5, 10) if step * decade >= at_least * (1 - 1e-9))


def time_step_s(at_least_s: float) -> float:
    """Return the next step that is round on a clock."""
    if at_least_s <= 10:
        return round_step(at_least_s)
    steps_s = (15, 30, 60, 120, 300, 600, 900, 1800)
    return next((step for step in steps_s if step >= at_least_s), 3600 * round_step(at_least_s / 3600))

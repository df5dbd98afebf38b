"""A calibration as plain text."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np

from ...core import wrap_deg
from ...core.aliases import Array
from ...process.model.printing import aligned
from ..wording import hertz
from .findings import Findings, SensorFindings

_WIDTH = 100


def length_unit(result: SensorFindings) -> tuple[str, float]:
    """Return the name and the size in metres of the unit that suits this array."""
    return ("mm", 1e-3) if result.nominal.array.aperture_m < 10 else ("m", 1.0)


def time_unit(result: SensorFindings) -> tuple[str, float]:
    return ("ns", 1e-9) if result.nominal.array.speed > 1e6 else ("µs", 1e-6)


def phases_deg(result: SensorFindings) -> Array:
    """Return the sensors' phases at the frequency where they were measured."""
    array = result.profile.array
    return -wrap_deg(360 * result.phase_frequency_hz * array.delays_s - array.phases_deg) + 0.0


def phase_label(result: SensorFindings) -> str:
    return f"phase at {hertz(result.phase_frequency_hz)}" if result.phase_frequency_hz else "phase"


def headline(result: Findings) -> str:
    before, after = result.array_error_before_deg, result.array_error_after_deg
    if math.isnan(after):
        return f"The array's bearing error: {before:.2f}° before. One pilot leaves none to test the fit."
    return (
        f"The array's bearing error, on pilots left out of the fit: {before:.2f}° before, "
        f"{after:.{2 if after >= 0.1 else 3}f}° after (RMS)."
    )


def report_text(result: Findings) -> str:
    parts = [sensors_text(result), "Pilots (errors are from the fitted bearings)\n" + _pilots(result)]
    if result.profile.array.coupling is not None:
        parts.insert(1, _coupling(result.profile.array.coupling, result.profile.channels))
    summary = [headline(result), f"Verdict: {result.verdict}"]
    if not math.isnan(result.stated_error_deg):
        summary.insert(0, f"The stated bearings' own error: about {result.stated_error_deg:.2g}° (RMS).")
    return "\n\n".join([*parts, assumed_text(result.assumptions), "\n".join(summary)])


def assumed_text(assumptions: Sequence[str]) -> str:
    lines = [textwrap.fill(line, _WIDTH, initial_indent="- ", subsequent_indent="  ") for line in assumptions]
    return "\n".join(["Assumed", *lines])


def _coupling(coupling: Array, channels: tuple[int, ...]) -> str:
    cells = [
        [f"{20 * np.log10(abs(one) + 1e-5):z.0f} ∠{np.angle(one, deg=True):z4.0f}°" for one in column]
        for column in coupling.T
    ]
    columns = [[str(channel), *column] for channel, column in zip(channels, cells)]
    return "Coupling in dB, from each column into each row\n" + _table([["", *map(str, channels)], *columns])


def sensors_text(result: SensorFindings) -> str:
    array, nominal = result.profile.array, result.nominal.array
    (length, metres), (time, seconds) = length_unit(result), time_unit(result)
    columns = [["channel", "", *map(str, result.profile.channels)]]
    for axis, name in enumerate("xyz"):
        values, std = array.positions[:, axis] / metres, result.position_std_m[:, axis] / metres
        if np.ptp(nominal.positions[:, axis]) and result.nominal is not result.profile:
            columns.append(
                [f"nominal {name}", length, *_with_std(nominal.positions[:, axis] / metres, 0 * std)]
            )
        if np.ptp(values):
            columns.append([name, length, *_with_std(values, std)])
    columns.append(["gain", "dB", *_with_std(20 * np.log10(np.abs(array.gains)), result.gain_std_db)])
    columns.append([phase_label(result), "°", *_with_std(phases_deg(result), result.phase_std_deg)])
    columns.append(["delay", time, *_with_std(array.delays_s / seconds, result.delay_std_s / seconds)])
    return "Sensors (± one standard deviation)\n" + _table(columns)


def _pilots(result: Findings) -> str:
    def column(name: str) -> Array:
        return np.array([getattr(pilot, name) for pilot in result.pilots])

    def plain(values: Array, form: str) -> list[str]:
        return ["" if math.isnan(value) else format(value, form) for value in values]

    length, metres = length_unit(result)
    columns = [
        ["file", "", *column("name")],
        ["stated", "°", *plain(column("stated_deg"), "z.2f")],
        ["fitted", "°", *_with_std(column("fitted_deg"), column("fitted_std_deg"))],
        ["residual", length, *plain(column("residual_m") / metres, ".3f")],
        ["error before", "°", *plain(column("error_before_deg") + column("label_error_deg"), "+z.2f")],
        ["error after", "°", *plain(column("error_after_deg") + column("label_error_deg"), "+z.2f")],
        ["", "", *("" if status == "known" else status for status in column("status"))],
    ]
    return _table(columns)


def _with_std(values: Array, std: Array) -> list[str]:
    """Write a column with the decimals that its uncertainties justify."""
    stated = std[np.isfinite(std) & (std > 0)]
    if not len(stated):
        return ["" if math.isnan(value) else f"{value:z.6g}" for value in values.round(4)]
    decimals = int(np.clip(-math.floor(math.log10(np.median(stated) / 2)), 0, 3))
    tails = [f"{max(one, 10.0**-decimals):.{decimals}f}" if np.isfinite(one) else "?" for one in std]
    width = max(map(len, tails))
    return [
        "" if math.isnan(value) else f"{value:z.{decimals}f} ± {tail:<{width}}"
        for value, tail in zip(values, tails)
    ]


def _table(columns: Sequence[Sequence[str]]) -> str:
    return aligned(list(zip(*columns)))

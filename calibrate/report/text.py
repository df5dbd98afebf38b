"""A calibration as plain text."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np

from ...core import wrap_deg
from ...core.aliases import Array
from ..measurement.wording import hertz
from .findings import Findings

_WIDTH = 100


def length_unit(result: Findings) -> tuple[str, float]:
    """Return the name and the size in metres of the unit that suits this array."""
    return ("mm", 1e-3) if result.nominal.array.aperture_m < 10 else ("m", 1.0)


def time_unit(result: Findings) -> tuple[str, float]:
    return ("ns", 1e-9) if result.nominal.array.speed > 1e6 else ("µs", 1e-6)


def phases_deg(result: Findings) -> Array:
    """Return the sensors' phases at the frequency where they were measured."""
    array = result.profile.array
    return -wrap_deg(360 * result.phase_frequency_hz * array.delays_s - array.phases_deg) + 0.0


def phase_label(result: Findings) -> str:
    return f"phase at {hertz(result.phase_frequency_hz)}" if result.phase_frequency_hz else "phase"


def headline(result: Findings) -> str:
    before, after = result.error_before_deg, result.error_after_deg
    if math.isnan(after):
        return (
            f"Bearing error before calibration: {before:.2f}°. With one pilot, none can be "
            "left out as a test."
        )
    known = any(pilot.status == "known" for pilot in result.pilots)
    return (
        f"Bearing error on pilots left out of the fit{'' if known else ', from their fitted bearings'}: "
        f"{before:.2f}° before, {after:.{2 if after >= 0.1 else 3}f}° after (RMS)."
    )


def report_text(result: Findings) -> str:
    assumed = [
        textwrap.fill(line, _WIDTH, initial_indent="- ", subsequent_indent="  ")
        for line in result.assumptions
    ]
    parts = [
        "Sensors (± one standard deviation)\n" + _sensors(result),
        "Pilots\n" + _pilots(result),
        "\n".join(["Assumed", *assumed]),
        headline(result),
    ]
    return "\n\n".join(parts)


def _sensors(result: Findings) -> str:
    array, nominal = result.profile.array, result.nominal.array
    (length, metres), (time, seconds) = length_unit(result), time_unit(result)
    columns = [["channel", "", *map(str, result.profile.channels)]]
    for axis, name in enumerate("xyz"):
        values, std = array.positions[:, axis] / metres, result.position_std_m[:, axis] / metres
        if np.ptp(nominal.positions[:, axis]):
            columns.append(
                [f"nominal {name}", length, *_with_std(nominal.positions[:, axis] / metres, 0 * std)]
            )
        if np.ptp(values):
            columns.append([name, length, *_with_std(values, std)])
    columns.append(["gain", "dB", *_with_std(20 * np.log10(np.abs(array.gains)), result.gain_std_db)])
    columns.append([phase_label(result), "°", *_with_std(phases_deg(result), result.phase_std_deg)])
    columns.append(["delay", time, *_with_std(array.delays_s / seconds, result.delay_std_s / seconds)])
    return _table(columns)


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
        ["error before", "°", *plain(column("error_before_deg"), "+z.2f")],
        ["error after", "°", *plain(column("error_after_deg"), "+z.2f")],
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
    widths = [max(map(len, column)) for column in columns]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *(cell.rjust(width) for cell, width in zip(row[1:], widths[1:]))])
        for row in zip(*columns)
    ]
    return "\n".join(line.rstrip() for line in lines)

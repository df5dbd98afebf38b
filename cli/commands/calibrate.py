"""`gridless calibrate`."""

import logging
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..device_flags import device_flags
from ..flags import force_flag
from ..inputs import reading_flags
from ..progress import progress_bar

if TYPE_CHECKING:
    from ...core import Profile

logger = logging.getLogger("gridless")
_GUIDED_ONLY = ("bearings", "duration_s", "elevation_deg", "range_m", "frequency_hz", "append")


@click.command("calibrate")
@click.argument("table", metavar="PILOTS.csv")
@device_flags
@click.option("-o", "--output", metavar="OUT.toml", required=True, help="The calibrated profile.")
@click.option("--plot", metavar="PNG", help="The report as a picture.  [default: OUT.png]")
@click.option("--no-plot", is_flag=True, help="Draw no picture.")
@click.option("--fix", metavar="WHAT", multiple=True, help="Keep position, shape, gain, phase or delay.")
@click.option(
    "--bearing-error", type=float, metavar="DEG", help="Of the stated bearings.  [default: estimated]"
)
@click.option("--tolerance", type=float, metavar="M", help="How far a sensor may be from its nominal place.")
@click.option("--band", type=(float, float), metavar="LO HI", help="Listen only to this band, in Hz.")
@click.option("--guided", is_flag=True, help="Record the pilots from the device first, and write PILOTS.csv.")
@click.option("--bearings", metavar="A,B,...", help="Guided: where to put the source; ? for unknown.")
@click.option(
    "--duration", "duration_s", type=float, metavar="S", help="Guided: of each pilot.  [default: 3]"
)
@click.option(
    "--elevation", "elevation_deg", type=float, metavar="DEG", help="Guided: the source's elevation."
)
@click.option("--range", "range_m", type=float, metavar="M", help="Guided: the source's distance.")
@click.option("--frequency", "frequency_hz", type=float, metavar="HZ", help="Guided: the source's tone.")
@click.option("--append", is_flag=True, default=None, help="Guided: add to the pilots in PILOTS.csv.")
@reading_flags
@force_flag
def command(
    table: str,
    profile: "Profile",
    output: str,
    plot: str | None,
    no_plot: bool,
    fix: tuple[str, ...],
    bearing_error: float | None,
    tolerance: float | None,
    band: tuple[float, float] | None,
    guided: bool,
    reading: dict[str, Any],
    force: bool,
    **guide: Any,
) -> None:
    """Estimate the sensors' true positions, gains, phases and delays from recordings of a pilot source.

    PILOTS.csv has a row for each recording: file, bearing_deg (empty if unknown), and optionally
    elevation_deg, range_m, start_s, end_s and frequency_hz. The result is an ordinary profile.
    """
    from ...calibrate import Pilot, calibrate, read_pilots
    from ...calibrate.run import checked_band, checked_options
    from ...core import InputError
    from ...core.output import check_output
    from ...process.output.bearing_time_plot import check_picture

    if not guided and any(guide[name] is not None for name in _GUIDED_ONLY):
        raise click.UsageError(
            "--bearings, --duration, --elevation, --range, --frequency and --append need --guided"
        )
    if Path(output).suffix.lower() != ".toml":
        raise InputError(f"{output} would be a profile: end its name in .toml")
    if os.path.abspath(output) == os.path.abspath(table):
        raise InputError(f"{output} is the table of pilots: choose another name for the output")
    check_output(output, force)
    picture = None if no_plot else plot or str(Path(output).with_suffix(".png"))
    if picture:
        check_picture(picture, force)
    # Checked now, so that a slip does not surface only after the pilots have been recorded.
    held = checked_options([name for names in fix for name in names.split(",")], bearing_error, tolerance)
    if guided:
        from ..guided import parse_bearing, record_pilots

        bearings = [parse_bearing(text) for text in re.findall(r"[^,;\s]+", guide["bearings"] or "")]
        like = Pilot("", None, guide["elevation_deg"], guide["range_m"], frequency_hz=guide["frequency_hz"])
        duration_s = 3.0 if guide["duration_s"] is None else guide["duration_s"]
        band_hz = checked_band(profile, band)
        record_pilots(table, profile, bearings, like, duration_s, band_hz, bool(guide["append"]), force)

    pilots = read_pilots(table)
    with progress_bar("Calibrating", len(pilots) + 1) as update:
        options = {"bearing_error_deg": bearing_error, "tolerance_m": tolerance, "band_hz": band}
        result = calibrate(pilots, profile, fix=held, progress=update, **{**options, **reading})
    if picture:
        result.plot(picture, force=force)
    result.save(output, force=force)
    click.echo(result.report())
    for warning in result.warnings:
        logger.warning(warning)
    logger.info("Wrote %s%s. Use it with --profile %s.", output, f" and {picture}" if picture else "", output)

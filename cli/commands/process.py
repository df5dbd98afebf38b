"""`gridless process`."""

import logging
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..flags import force_flag, settings_flags, span_flags
from ..inputs import input_flags
from ..progress import progress_bar

if TYPE_CHECKING:
    from ...process import Frame, Run, Settings


@click.command("process")
@input_flags
@settings_flags
@span_flags
@click.option("-o", "--output", metavar="OUT", help="A .csv, .jsonl or .h5 file.  [default: CSV on stdout]")
@click.option("--jsonl", is_flag=True, help="Write JSON Lines to stdout.")
@click.option("--plot", metavar="PNG", help="Draw the bearings against time.")
@force_flag
def command(
    open_input: Callable[[], Any],
    settings: "Settings",
    start_s: float | None,
    end_s: float | None,
    output: str | None,
    jsonl: bool,
    plot: str | None,
    force: bool,
) -> None:
    """Find the bearings in one recording. Several mono files are its channels, in the order given.

    The table has one row per source per window. With no other flag, the band, the window and the
    number of sources are chosen for you.
    """
    from ...process import process_source, write_results
    from ...process.output.bearing_time_plot import BearingPlot, check_picture
    from ...process.output.tables import result_format, write_text
    from ..protect import refuse_to_overwrite_inputs

    output = None if output == "-" else output
    if output is not None and jsonl and result_format(output) != "jsonl":
        raise click.UsageError("--jsonl is for stdout: end the output's name in .jsonl instead")
    refuse_to_overwrite_inputs(output, plot)
    if plot is not None:
        check_picture(plot, force)
    picture = BearingPlot()
    with open_input() as source:
        run = process_source(source, settings, start_s=start_s, end_s=end_s, panorama=plot is not None)
        frames = watched(run) if plot is None else map(picture.add, watched(run))
        # Held back until the end, so that a fault half-way leaves no table that looks whole.
        with tempfile.SpooledTemporaryFile(2**20, "w+") as held:
            if output is None:
                count = write_text(frames, held, "jsonl" if jsonl else "csv")
            else:
                count = write_results(frames, output, force=force, plan=run.plan, profile=run.profile)
            if plot is not None:
                title = f"{Path(source.name).name}\n{run.plan.describe()}"
                picture.save(plot, title, source.true_bearings_deg, force)
            held.seek(0)
            shutil.copyfileobj(held, sys.stdout)
    report(run)
    if not count:
        logging.getLogger("gridless").info("No source was found.")


def watched(run: "Run") -> Iterator["Frame"]:
    """Yield a run's frames behind a progress bar."""
    start_s, end_s = run.span_s
    with progress_bar("Finding bearings", None if end_s is None else end_s - start_s) as update:
        for frame in run:
            update(frame.time_s - start_s)
            yield frame


def report(run: "Run") -> None:
    """Say what was chosen, how to read the bearings, and what to doubt."""
    logger = logging.getLogger("gridless")
    logger.info("Used %s.", run.plan.describe())
    if run.profile.array.is_line:
        logger.info("Bearings are from the line's broadside; front and back look alike.")
    for warning in run.warnings:
        logger.warning(warning)

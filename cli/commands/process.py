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
    from ...core import Profile
    from ...process import Frame, Plan, Run, Settings

logger = logging.getLogger("gridless")


@click.command("process")
@input_flags
@settings_flags
@span_flags
@click.option("-o", "--output", metavar="OUT", help="A .csv, .jsonl or .h5 file.  [default: CSV on stdout]")
@click.option("--jsonl", is_flag=True, help="Write JSON Lines to stdout.")
@click.option("--plot", metavar="PNG", help="Draw the bearings against time.")
@click.option("--summary", metavar="FILE", help="Write one row for each track, as .csv or .jsonl.")
@force_flag
def command(
    open_input: Callable[[], Any],
    settings: "Settings",
    start_s: float | None,
    end_s: float | None,
    output: str | None,
    jsonl: bool,
    plot: str | None,
    summary: str | None,
    force: bool,
) -> None:
    """Find the bearings in one recording. Several mono files are its channels, in the order given.

    The table has one row per source per window. With no other flag, the band, the window and the
    number of sources are chosen for you.
    """
    from ...core.output import check_output
    from ...process import process_source, write_results
    from ...process.output.bearing_time_plot import BearingPlot, check_picture
    from ...process.output.tables import text_format, write_text
    from ...process.output.track_summary import TrackSummary, short_summary, write_summary

    kind = stdout_format(output, jsonl)
    if plot is not None:
        check_picture(plot, force)
    if summary is not None:
        text_format(summary)
        check_output(summary, force)
    picture = BearingPlot()
    with open_input() as source:
        run = process_source(source, settings, start_s=start_s, end_s=end_s, panorama=plot is not None)
        tally = TrackSummary(run.profile.array.is_line)
        frames = map(tally.add_frame, watched(run) if plot is None else map(picture.add, watched(run)))
        # A file's rows wait for the end, so that a fault half-way leaves no table that looks whole.
        with tempfile.SpooledTemporaryFile(2**20, "w+") as held:
            if kind is None:
                write_results(frames, str(output), force=force, plan=run.plan, profile=run.profile)
            else:
                write_text(frames, sys.stdout if source.info.length is None else held, kind)
            if plot is not None:
                title = f"{Path(source.name).name}\n{run.plan.describe()}"
                picture.save(plot, title, source.true_bearings_deg, force)
            tracks = tally.tracks()
            if summary is not None:
                write_summary(tracks, summary, force)
            held.seek(0)
            shutil.copyfileobj(held, sys.stdout)
            sys.stdout.flush()
    report(run)
    logger.info("\n".join(short_summary(tracks)) if tracks else "No source was found.")


def stdout_format(output: str | None, jsonl: bool) -> str | None:
    """Return the format of the table on stdout, or None if -o sends it to a file."""
    from ...process.output.tables import result_format

    if output in (None, "-"):
        return "jsonl" if jsonl else "csv"
    if jsonl and result_format(str(output)) != "jsonl":
        raise click.UsageError("--jsonl is for stdout: end the output's name in .jsonl instead")
    return None


def watched(run: "Run") -> Iterator["Frame"]:
    """Yield a run's frames behind a progress bar."""
    start_s, end_s = run.span_s
    with progress_bar("Finding bearings", None if end_s is None else end_s - start_s) as update:
        for frame in run:
            update(frame.time_s - start_s)
            yield frame


def report(run: "Run") -> None:
    """Say what was chosen, how to read the bearings, and what to doubt."""
    report_plan(run.plan, run.profile, run.settings, "Used")
    for warning in run.warnings:
        logger.warning(warning)


def report_plan(plan: "Plan", profile: "Profile", settings: "Settings", verb: str) -> None:
    logger.info("%s %s.", verb, plan.describe())
    if profile.array.is_line:
        logger.info("Bearings are from the line's broadside; front and back look alike.")
        if (settings.heading, profile.heading_deg) != (None, None):
            logger.info("True bearings take every source to be in front of the line.")

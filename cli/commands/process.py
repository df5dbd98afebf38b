"""`gridless process`."""

import logging
import sys
import tempfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..failures import Failures
from ..flags import force_flag, selections_flag, settings_flags, span_flags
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
@selections_flag
@click.option("-o", "--output", metavar="OUT", help="A .csv, .jsonl or .h5 file.  [default: CSV on stdout]")
@click.option("--jsonl", is_flag=True, help="Write JSON Lines to stdout.")
@click.option("--plot", metavar="PNG", help="Draw the bearings against time.")
@click.option("--image", metavar="PNG", help="Draw the sound over bearing and elevation.")
@click.option("--photo", metavar="FILE", help="Lay the image over this photo, taken from the array.")
@click.option("--field-of-view", type=float, metavar="DEG", help="Of the image or photo, from left to right.")
@click.option("--summary", metavar="FILE", help="Write one row for each track, as .csv or .jsonl.")
@click.option(
    "-j",
    "--jobs",
    type=click.IntRange(min=0),
    default=0,
    metavar="N",
    help="Cores to use on a long file.  [default: all]",
)
@force_flag
def command(
    open_input: Callable[[], Any],
    settings: "Settings",
    start_s: float | None,
    end_s: float | None,
    selections: str | None,
    output: str | None,
    jsonl: bool,
    plot: str | None,
    image: str | None,
    photo: str | None,
    field_of_view: float | None,
    summary: str | None,
    jobs: int,
    force: bool,
) -> None:
    """Find the bearings in one recording. Several mono files are its channels, in the order given.

    The table has one row per source per window. With no other flag, the band, the window and the
    number of sources are chosen for you.
    """
    from ...core.array import is_spread
    from ...core.output import check_output
    from ...process import process_source
    from ...process.output.bearing_time_plot import BearingPlot, check_picture
    from ...process.output.direction_map import DirectionMap
    from ...process.output.tables import text_format
    from ...process.output.track_summary import TrackSummary, short_summary, write_summary

    kind = stdout_format(output, jsonl)
    if image is None and (photo, field_of_view) != (None, None):
        raise click.UsageError("--photo and --field-of-view shape the image: give --image too")
    if image is not None and plot is not None and Path(image).resolve() == Path(plot).resolve():
        raise click.UsageError("--image and --plot are two pictures: give each its own name")
    for path in (plot, image):
        check_picture(path, force)
    if summary is not None:
        text_format(summary)
        check_output(summary, force)
    if selections is not None:
        if (start_s, end_s) != (None, None):
            raise click.UsageError("the selections say which times to use: leave out --start and --end")
        if image is not None:
            raise click.UsageError("--image maps one band and one span: give those in place of --selections")
        with open_input() as source:
            _process_selections(source, settings, selections, output, kind, plot, summary, force)
        return
    picture, failures = BearingPlot(), Failures()
    with open_input() as source:
        run = process_source(
            source, settings, start_s=start_s, end_s=end_s, panorama=bool(plot or image), jobs=jobs
        )
        sound_map = DirectionMap(run.profile.array, photo, field_of_view) if image else None
        tally, is_piped = TrackSummary(run.profile.array.is_line), source.info.length is None
        frames = _until_fault(watched(run), failures if is_piped else None)
        frames = map(tally.add_frame, frames if plot is None else map(picture.add, frames))
        frames = frames if sound_map is None else map(sound_map.add, frames)
        with failures.apart():
            _write_table(frames, run, output if kind is None else None, kind, is_piped, force)
        if not (plot or image or summary) and not is_piped:
            failures.raise_any()
        # A closed pipe is how an endless run is ended.
        if (plot or image or summary) and not (
            is_piped and any(isinstance(f, BrokenPipeError) for f in failures)
        ):
            deque(frames, maxlen=0)
        title = f"{Path(source.name).name}\n{run.plan.describe()}"
        if sound_map is not None:
            with failures.apart():
                sound_map.save(image, title, force)
        if plot is not None:
            with failures.apart():
                picture.save(plot, title, source.true_bearings_deg, force)
        tracks = tally.tracks()
        if summary is not None:
            with failures.apart():
                write_summary(tracks, summary, force)
    report(run)
    logger.info("\n".join(short_summary(tracks)) if tracks else f"No source was found. {run.why_no_source}")
    if is_spread(run.profile.array):
        logger.info("For sources among sensors that are so far apart, 'gridless locate' gives positions.")
    failures.raise_any()


def _process_selections(
    source: Any,
    settings: "Settings",
    path: str,
    output: str | None,
    kind: str | None,
    plot: str | None,
    summary: str | None,
    force: bool,
) -> None:
    from ...core.output import atomic_output, check_output
    from ...process import plot_bearings
    from ...process.output.growing_table import write_rows
    from ...process.output.selected import SelectedBearings
    from ...process.output.tables import text_format
    from ...process.output.track_summary import TrackSummary, short_summary, write_summary

    target = None if kind else check_output(str(output), force)
    kind = kind or text_format(str(output))
    with progress_bar("Finding bearings", 1.0) as update:
        selected = SelectedBearings(source, settings, path, update)
    failures = Failures()
    with failures.apart():
        if target is None:
            write_rows(sys.stdout, selected.text(kind))
        else:
            with atomic_output(target, force) as draft:
                draft.write_text(selected.text(kind), "utf-8", newline="")
    tally = TrackSummary(source.profile.array.is_line)
    deque(map(tally.add_frame, selected.frames), maxlen=0)
    for warning in selected.warnings:
        logger.warning(warning)
    logger.info("\n".join(short_summary(tracks)) if (tracks := tally.tracks()) else "No source was found.")
    if summary is not None:
        with failures.apart():
            write_summary(tracks, summary, force)
    if plot is not None:
        with failures.apart():
            plot_bearings(selected.frames, plot, title=Path(source.name).name, force=force)
    failures.raise_any()


def _until_fault(frames: Iterator["Frame"], failures: Failures | None) -> Iterator["Frame"]:
    """With `failures`, a fault in the input only ends it, and what came before is kept."""
    from ...core import InputError

    frame = None
    try:
        for frame in frames:
            yield frame
    except (InputError, OSError) as error:
        fault = error if isinstance(error, InputError) else InputError(f"{error}: check the disks")
        if failures is None or frame is None:
            raise fault from None
        failures.append(fault)


def _write_table(
    frames: Iterator["Frame"], run: "Run", path: str | None, kind: str | None, is_piped: bool, force: bool
) -> None:
    """A pipe cannot be read again, so its rows go out at once.

    A file's rows wait for the end, so that a fault half-way leaves no table that looks whole.
    """
    from ...process import write_results
    from ...process.output.growing_table import GrowingFile, write_rows
    from ...process.output.tables import frame_text, header, result_format

    if path is not None and (not is_piped or result_format(path) == "h5"):
        write_results(frames, path, force=force, plan=run.plan, profile=run.profile)
    elif path is not None:
        with closing(GrowingFile(path, force)) as file:
            for frame in frames:
                file.send(frame_text(frame, file.kind))
            file.send("")
    else:
        texts: Iterable[str] = chain([header(str(kind))], (frame_text(frame, str(kind)) for frame in frames))
        with tempfile.SpooledTemporaryFile(2**20, "w+") as held:
            if not is_piped:
                for text in texts:
                    held.write(text)
                held.seek(0)
                texts = iter(lambda: "".join(held.readlines(2**16)), "")
            for text in texts:
                write_rows(sys.stdout, text)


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
            update(run.done_s)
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
        if (settings.heading, settings.gps, profile.heading_deg) != (None,) * 3 and settings.side is None:
            logger.info("Both true bearings are given, until a turn or --side settles a source's side.")

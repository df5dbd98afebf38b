"""`gridless convert`."""

import logging
import os
from pathlib import Path
from typing import Any

import click

from ..flags import force_flag, profile_flag, span_flags
from ..inputs import reading_flags
from ..progress import progress_bar


@click.command("convert")
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=click.Path(readable=False))
@click.option(
    "-o", "--output", metavar="OUT", help="The file to write.  [default: the last FILE, if it is new]"
)
@profile_flag()
@reading_flags
@span_flags
@force_flag
def command(
    files: tuple[str, ...],
    output: str | None,
    profile: Any,
    reading: dict[str, Any],
    start_s: float | None,
    end_s: float | None,
    force: bool,
) -> None:
    """Convert a recording to the format that OUT ends in. Several files are its channels or its parts.

    .h5, .wav, .sigmf-meta and .sigmf keep everything; .flac holds 8 channels of 24 bits; .npy and
    .raw hold only the samples. Whatever cannot be kept is named.

    OUT.toml receives the profile that a recording carries, or that of a CSV or XML geometry.
    """
    from ...acquire.files import convert_recording, open_recording
    from ...acquire.files.converting import output_files

    if output is None:
        # In 'convert ch*.wav --force' the last file is a channel, and must not be written over.
        differs = len(files) == 2 and Path(files[0]).suffix.lower() != Path(files[1]).suffix.lower()
        if len(files) < 2 or (os.path.exists(files[-1]) and not differs):
            raise click.UsageError("name the file to write with -o OUT")
        files, output = files[:-1], files[-1]
    if Path(output).suffix.lower() == ".toml":
        _write_profile(files, profile, reading, output, force)
        return
    with open_recording(files, profile, **reading) as source, progress_bar("Converting", 1.0) as update:
        losses = convert_recording(source, output, start_s=start_s, end_s=end_s, force=force, progress=update)
    for warning in (*source.warnings, *losses):
        logging.getLogger("gridless").warning(warning)
    logging.getLogger("gridless").info("Wrote %s.", " and ".join(map(str, output_files(output))))


def _write_profile(
    files: tuple[str, ...], profile: Any, reading: dict[str, Any], output: str, force: bool
) -> None:
    from ...acquire.files import open_recording
    from ...core import InputError, load_profile
    from ...core.geometry_files import TABLE_SUFFIXES
    from ...core.output import atomic_output

    if len(files) == 1 and Path(files[0]).suffix.lower() in (".toml", ".xml", *TABLE_SUFFIXES):
        profile = load_profile(files[0])
    else:
        with open_recording(files, profile, **reading) as source:
            profile = source.profile
    if profile is None:
        raise InputError(f"{files[0]} carries no profile: write one with 'gridless new-profile'")
    with atomic_output(output, force) as draft:
        draft.write_text(profile.to_toml(), encoding="utf-8")
    logging.getLogger("gridless").info("Wrote %s, with a wave speed of %g m/s.", output, profile.array.speed)

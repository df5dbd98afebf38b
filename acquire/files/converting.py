"""Writing a recording in another format."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from ...core import InputError, Source
from ...core.output import atomic_output
from .sigmf import ARCHIVE, DATA, META


def output_files(path: str | os.PathLike[str]) -> list[Path]:
    """Return the files that converting to `path` writes."""
    from .writers import WRITERS

    target = Path(path)
    if target.suffix in (META, DATA):
        return [target.with_suffix(META), target.with_suffix(DATA)]
    if target.suffix.lower() not in (*WRITERS, ARCHIVE):
        raise InputError(
            f"cannot tell the format of {target}: "
            f"end its name in .h5, .wav, .flac, {META}, {ARCHIVE}, .npy or .raw"
        )
    return [target]


def convert_recording(
    source: Source,
    path: str | os.PathLike[str],
    *,
    start_s: float | None = None,
    end_s: float | None = None,
    force: bool = False,
    progress: Callable[[float], None] | None = None,
) -> tuple[str, ...]:
    """Write a recording in the format that `path` ends in, and return what that format could not keep.

    The file appears only when it is whole. `progress` is called with the share done, from 0 to 1.
    """
    # Imported here, so that commands that only read do not pay for them at start-up.
    from .excerpt import Excerpt
    from .piped import with_known_length
    from .sigmf_writer import write_archive, write_pair
    from .writers import WRITERS, write_hdf5

    target, *data = output_files(path)
    losses = []
    with ExitStack() as stack:
        draft, *data_draft = [stack.enter_context(atomic_output(file, force)) for file in (target, *data)]
        whole = stack.enter_context(with_known_length(source, end_s, target.parent))
        excerpt = Excerpt(whole, start_s, end_s, progress or (lambda share: None))
        if data:
            write_pair(excerpt, draft, *data_draft)
        elif target.suffix.lower() == ARCHIVE:
            write_archive(excerpt, draft, target.stem)
        else:
            losses = WRITERS[target.suffix.lower()](excerpt, draft)
    if source.info.dtype != excerpt.info.dtype and WRITERS.get(target.suffix.lower()) != write_hdf5:
        losses.append("the 64-bit integers were rounded to 64-bit floats: .h5 keeps them exactly")
    return tuple(losses)

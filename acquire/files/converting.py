"""Writing a recording in another format."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from ...core import InputError, Source
from ...core.output import atomic_output
from . import sigmf_writer, writers
from .excerpt import Excerpt
from .piped import with_known_length
from .sigmf import ARCHIVE, DATA, META

_WRITERS = {
    **dict.fromkeys((".h5", ".hdf5"), writers.write_hdf5),
    **dict.fromkeys((".wav", ".rf64"), writers.write_wav),
    ".flac": writers.write_flac,
    ".npy": writers.write_npy,
    **dict.fromkeys((".raw", ".pcm", ".iq"), writers.write_raw),
}


def output_files(path: str | os.PathLike[str]) -> list[Path]:
    """Return the files that converting to `path` writes."""
    target = Path(path)
    if target.suffix in (META, DATA):
        return [target.with_suffix(META), target.with_suffix(DATA)]
    if target.suffix.lower() not in (*_WRITERS, ARCHIVE):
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
    target, *data = output_files(path)
    losses = []
    with ExitStack() as stack:
        draft, *data_draft = [stack.enter_context(atomic_output(file, force)) for file in (target, *data)]
        whole = stack.enter_context(with_known_length(source, end_s, target.parent))
        excerpt = Excerpt(whole, start_s, end_s, progress or (lambda share: None))
        if data:
            sigmf_writer.write_pair(excerpt, draft, *data_draft)
        elif target.suffix.lower() == ARCHIVE:
            sigmf_writer.write_archive(excerpt, draft, target.stem)
        else:
            losses = _WRITERS[target.suffix.lower()](excerpt, draft)
    if source.info.dtype != excerpt.info.dtype and _WRITERS.get(target.suffix.lower()) != writers.write_hdf5:
        losses.append("the 64-bit integers were rounded to 64-bit floats: .h5 keeps them exactly")
    return tuple(losses)

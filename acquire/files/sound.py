"""Reading FLAC, and the other sound files that libsndfile knows."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...core import InputError
from ...core.aliases import Array
from .contents import Contents, Samples, check_channel_count, cut_short
from .notes import apply_note

_LOSSLESS = {
    **dict.fromkeys(("PCM_S8", "PCM_U8"), ("int16", 8)),
    **dict.fromkeys(("PCM_16", "ALAC_16"), ("int16", 16)),
    **dict.fromkeys(("PCM_24", "ALAC_20", "ALAC_24"), ("int32", 24)),
    **dict.fromkeys(("PCM_32", "ALAC_32"), ("int32", 32)),
    "FLOAT": ("float32", 32),
    "DOUBLE": ("float64", 64),
}
_COMPANDED = dict.fromkeys(("ULAW", "ALAW"), ("int16", 16))
_UNKNOWN_FRAMES = 2**62


def import_soundfile() -> Any:
    try:
        import soundfile
    except OSError:
        raise InputError("this format needs libsndfile: install it (libsndfile1), or use WAV") from None
    return soundfile


def _open(path: Path) -> Any:
    class Forwards(import_soundfile().SoundFile):  # type: ignore[misc]
        """soundfile seeks after every read of a seekable file, which is slow and fails at a broken end."""

        def seekable(self) -> bool:
            return False

    # By descriptor, so that libsndfile goes by the contents and any name will do.
    with open(path, "rb") as file:
        return Forwards(os.dup(file.fileno()), closefd=True)


class _SoundSamples(Samples):
    def __init__(self, path: Path) -> None:
        self._path, self.file, self._next = path, _open(path), 0
        name, self.bits = (_LOSSLESS | _COMPANDED).get(self.file.subtype, ("float32", 32))
        self.frames, self.channels, self.dtype = self.file.frames, self.file.channels, np.dtype(name)

    def read(self, first: int, count: int) -> Array:
        try:
            if first != self._next:
                self.file.seek(first)
            samples = self.file.read(count, self.dtype.name, always_2d=True)
        except RuntimeError:
            samples = np.zeros(0)
        self._next = first + count
        if len(samples) != count:
            rate = self.file.samplerate
            self.file.close()  # the decoder does not recover
            self.file, self._next = _open(self._path), 0
            raise InputError(
                f"{self._path} is damaged between {first / rate:.2f} and {(first + count) / rate:.2f} s: "
                "copy it again, or skip that part with --start and --end"
            )
        return samples

    def has_frame(self, frame: int) -> bool:
        try:
            self.read(frame, 1)
        except InputError:
            return False
        return True

    def count_frames(self) -> int:
        """Decode from the start for as long as that works."""
        count = 0
        with _open(self._path) as file:
            try:
                while part := len(file.read(256, self.dtype.name)):
                    count += part
            except RuntimeError:
                pass
        return count

    def close(self) -> None:
        self.file.close()


def read_sound(path: Path, allow_truncated: bool) -> Contents:
    try:
        samples = _SoundSamples(path)
    except RuntimeError:
        raise InputError(f"{path} is truncated or damaged in its header: copy or record it again") from None
    try:
        file = samples.file
        check_channel_count(path, samples.channels)
        contents = Contents(file.format, samples, file.samplerate)
        comment, lossy = file.comment, file.subtype not in _LOSSLESS | _COMPANDED
        if samples.frames >= _UNKNOWN_FRAMES:
            samples.frames = samples.count_frames()
            contents.warnings.append(f"the header of {path} was never finished: all that decodes was read")
        elif file.format == "FLAC" and samples.frames and not samples.has_frame(samples.frames - 1):
            contents.warnings.append(cut_short(path, "its end does not decode", allow_truncated))
            samples.frames = samples.count_frames()
        elif file.format != "WAV" and _is_shorter_than_declared(file.extra_info):
            contents.warnings.append(cut_short(path, "it is shorter than its header says", allow_truncated))
        apply_note(path, contents, comment)
        if lossy:
            contents.kind += f" ({file.subtype})"
            contents.warnings.append(
                f"{path} has lossy compression, which disturbs the phases that bearings come from: "
                "use the original if you have it"
            )
    except BaseException:
        samples.close()
        raise
    return contents


def _is_shorter_than_declared(log: str) -> bool:
    """libsndfile shortens such a file by itself, and says so only in its log."""
    sizes = re.findall(r"(?:SSND|data|riff|Data Size) *: (\d+) \(should be (\d+)\)", log)
    return any(int(declared) > int(present) + 8 for declared, present in sizes)

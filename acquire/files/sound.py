"""Reading FLAC, and the other sound files that libsndfile knows."""

import io
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...core import InputError
from ...core.aliases import Array
from .contents import Contents, Samples, check_channel_count, cut_short
from .foreign import conversion
from .notes import apply_note
from .raw import Stated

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
_SHORTEST_HEADER_BYTES = 42
# Where each of a WAV file's channels stands in Ogg, which orders loudspeakers otherwise (Vorbis I, 4.3.9).
_OGG_PLACES = {
    3: [0, 2, 1],
    5: [0, 2, 1, 3, 4],
    6: [0, 2, 1, 5, 3, 4],
    7: [0, 2, 1, 6, 5, 3, 4],
    8: [0, 2, 1, 7, 5, 6, 3, 4],
}


def import_soundfile() -> Any:
    try:
        import soundfile
    except OSError:
        raise InputError("this format needs libsndfile: install it (libsndfile1), or use WAV") from None
    return soundfile


class _Overstated(io.FileIO):
    """An MP3 file that claims 40 times its size, which is the ratio of the highest bit rate to the lowest.

    Without a Xing header, libsndfile guesses the length from the first frame's bit rate, and stops there.
    """

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return super().seek(offset + (self._claimed() if whence == os.SEEK_END else 0), whence % os.SEEK_END)

    def readinto(self, buffer: Any) -> int:
        if self.tell() == self._claimed() - len(buffer):  # the decoder looks for a tag at the end
            buffer[:] = bytes(len(buffer))
            return len(buffer)
        return super().readinto(buffer) or 0

    def _claimed(self) -> int:
        return 40 * os.fstat(self.fileno()).st_size


def _is_unmeasured_mp3(path: Path) -> bool:
    with open(path, "rb") as file:
        head = file.read(10)
        if head.startswith(b"ID3"):  # its size has 7 bits to the byte
            file.seek(sum(byte << 7 * place for place, byte in enumerate(head[:5:-1])), os.SEEK_CUR)
            head = b""
        head += file.read(64)
    return head.lstrip(b"\0").startswith(b"\xff") and not re.search(b"Xing|Info", head)


def _open(path: Path) -> Any:
    class Forwards(import_soundfile().SoundFile):  # type: ignore[misc]
        """soundfile seeks after every read of a seekable file, which is slow and fails at a broken end."""

        def seekable(self) -> bool:
            return False

        def close(self) -> None:
            super().close()
            if isinstance(self.name, _Overstated):
                self.name.close()

    if _is_unmeasured_mp3(path):
        return Forwards(_Overstated(path))
    # By descriptor, so that libsndfile goes by the contents and any name will do.
    with open(path, "rb") as file:
        return Forwards(os.dup(file.fileno()), closefd=True)


class _SoundSamples(Samples):
    def __init__(self, path: Path) -> None:
        self._path, self.file, self._next = path, _open(path), 0
        name, self.bits = (_LOSSLESS | _COMPANDED).get(self.file.subtype, ("float32", 32))
        self.frames, self.channels, self.dtype = self.file.frames, self.file.channels, np.dtype(name)
        self.order: list[int] | slice = slice(None)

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
        return samples[:, self.order]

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


def read_sound(path: Path, stated: Stated) -> Contents:
    allow_truncated = stated.allow_truncated
    try:
        samples = _SoundSamples(path)
    except RuntimeError:
        raise _undecodable(path) from None
    try:
        file = samples.file
        check_channel_count(path, samples.channels)
        contents = Contents(file.format, samples, file.samplerate)
        comment, lossy = file.comment, file.subtype not in _LOSSLESS | _COMPANDED
        if isinstance(file.name, _Overstated):
            samples.frames = samples.count_frames()
        elif samples.frames >= _UNKNOWN_FRAMES:
            samples.frames = samples.count_frames()
            contents.warnings.append(f"the header of {path} was never finished: all that decodes was read")
        elif file.format == "FLAC" and samples.frames and not samples.has_frame(samples.frames - 1):
            contents.warnings.append(cut_short(path, "its end does not decode", allow_truncated))
            samples.frames = samples.count_frames()
        elif file.format not in ("WAV", "W64") and _is_shorter_than_declared(file.extra_info):
            contents.warnings.append(cut_short(path, "it is shorter than its header says", allow_truncated))
        apply_note(path, contents, comment)
        if file.format == "OGG" and samples.channels in _OGG_PLACES:
            contents.warnings += _restore_channel_order(path, samples)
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


def _undecodable(path: Path) -> InputError:
    """libsndfile refuses a valid file of a kind that it lacks just as it refuses a damaged one."""
    with open(path, "rb") as file:
        head = file.read(128)
    if len(head) < _SHORTEST_HEADER_BYTES:
        return InputError(f"{path} is truncated or damaged in its header: copy or record it again")
    containers = {b"OggS": "Ogg", b"caff": "CAF", b"fLaC": "FLAC", b"RIFF": "WAV", b"FORM": "AIFF"}
    codecs = {b"\x7fFLAC": "FLAC", b"Speex": "Speex", b"alac": "Apple Lossless", b"aac ": "AAC"}
    container = containers.get(head[:4], "sound file")
    kind = next((f"{name} in" for mark, name in codecs.items() if mark in head), "a kind of")
    return InputError(f"{path} is {kind} {container} that libsndfile cannot decode: {conversion(path)}")


def _restore_channel_order(path: Path, samples: _SoundSamples) -> list[str]:
    """Undo FFmpeg's reordering, and return warnings. Other encoders may or may not have reordered."""
    places, log = _OGG_PLACES[samples.channels], samples.file.extra_info
    if re.search(r"Channel Mapping *: (?!1\b)\d", log):  # Opus with channels that are not loudspeakers
        return []
    if samples.file.subtype == "OPUS" and samples.channels in (5, 7):  # FFmpeg shuffles these further
        return [
            f"{path} is in a surround channel order, not the recorder's: check which channel is which sensor"
        ]
    with open(path, "rb") as file:
        by_ffmpeg = re.search(rb"(?i)encoder=Lavc", file.read(2**16))
    if by_ffmpeg:
        samples.order = places
        lfe = ", but channel 3 may have kept only its bass, as a subwoofer's" if samples.channels > 5 else ""
        return [f"FFmpeg wrote {path} in Vorbis channel order: the channels were put back in WAV order{lfe}"]
    return [
        f"{path} may be in Vorbis channel order (oggenc and opusenc write that, SoX does not): "
        f"if so, give the sensors the channels {', '.join(map(str, places))}"
    ]


def _is_shorter_than_declared(log: str) -> bool:
    """libsndfile shortens such a file by itself, and says so only in its log."""
    sizes = re.findall(r"(?:SSND|data|Data Size) *: (\d+) \(should be (\d+)\)", log)
    return any(int(declared) > int(present) + 8 for declared, present in sizes)

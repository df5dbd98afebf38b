"""Reading uncompressed CAF. libsndfile refuses one whose length was left open, which the format allows."""

import struct
from pathlib import Path

from ...core import InputError
from .contents import Contents, cut_short
from .pcm import Encoding, PcmSamples
from .raw import Stated
from .sound import read_sound

_IS_FLOAT, _IS_LITTLE_ENDIAN = 1, 2


def read_caf(path: Path, stated: Stated) -> Contents:
    with open(path, "rb") as file:
        try:
            # The description is always the first chunk.
            rate, codec, flags, frame_bytes, _, channels, bits = struct.unpack(">20xd4s5I", file.read(52))
            name, size = struct.unpack(">4sq", file.read(12))
            while name != b"data" and size >= 0:
                file.seek(size, 1)
                name, size = struct.unpack(">4sq", file.read(12))
        except (struct.error, OSError, ValueError):
            name = b""
        if name != b"data":
            raise InputError(
                f"{path} is truncated or damaged before its first sample: copy or record it again"
            )
        offset = file.tell() + 4  # past a count of edits
    sizes = (32, 64) if flags & _IS_FLOAT else (8, 16, 24, 32)
    if codec != b"lpcm" or bits not in sizes or not 0 < 8 * frame_bytes == channels * bits:
        return read_sound(path, stated)
    encoding = Encoding(
        "f" if flags & _IS_FLOAT else "i", bits // 8, "<" if flags & _IS_LITTLE_ENDIAN else ">"
    )
    present, warnings = max(path.stat().st_size - offset, 0), []
    if size - 4 > present:
        warnings.append(cut_short(path, "it is shorter than its header says", stated.allow_truncated))
    elif size > 4:
        present = size - 4
    return Contents(
        "CAF", PcmSamples(path, offset, present // frame_bytes, channels, encoding), rate, warnings=warnings
    )

"""Reading WAV: RIFF, big-endian RIFX, RF64 and BW64, finished or not.

libsndfile is not used for these, since it reads a truncated file and a stale header without a word.
"""

import re
import struct
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from ...core import InputError
from .contents import Contents, cut_short
from .notes import apply_note
from .pcm import Encoding, PcmSamples

PCM, FLOAT, EXTENSIBLE = 1, 3, 0xFFFE
NOTE_LIST = b"grdl"
"""Our note is the one item of a LIST chunk of this type, since other readers skip those quietly."""
_LARGEST_NOTE_BYTES = 2**26
_MOST_CHUNKS = 1000


def read_wav(path: Path, allow_truncated: bool) -> Contents:
    file_bytes = path.stat().st_size
    with open(path, "rb") as file:
        magic = file.read(4)
        order = ">" if magic == b"RIFX" else "<"
        chunks, declared = _chunks_before_data(path, file, order)
        offset = file.tell()
        if len(chunks.get(b"fmt ", b"")) < 16:
            raise InputError(f"{path} has no format chunk, so its header is damaged: copy it again")
        tag, channels, rate, _, frame_bytes, bits = struct.unpack_from(order + "HHIIHH", chunks[b"fmt "])
        is_rf64 = declared == 2**32 - 1 and len(chunks.get(b"ds64", b"")) >= 16
        if is_rf64:
            declared = struct.unpack_from("<Q", chunks[b"ds64"], 8)[0]
        if not channels or not rate or not frame_bytes:
            raise InputError(
                f"{path} claims {channels} channels at {rate} Hz: its header is damaged, copy it again"
            )

        present, warnings = file_bytes - offset, []
        if declared > present and not _is_placeholder(declared, frame_bytes, is_rf64):
            evidence = f"{present} of its {declared} bytes of samples are there"
            warnings.append(cut_short(path, evidence, allow_truncated))
        elif declared > present or _samples_follow(file, offset + declared, file_bytes, frame_bytes, order):
            warnings.append(
                f"the header of {path} was never finished: all the samples that follow it were read"
            )
        else:
            present = declared

        extensible = tag == EXTENSIBLE and len(chunks[b"fmt "]) >= 26
        if extensible:
            tag = struct.unpack_from(order + "I", chunks[b"fmt "].ljust(28, b"\0"), 24)[0] & 0xFFFF
        if tag not in (PCM, FLOAT):
            from .sound import read_sound

            contents = read_sound(path, allow_truncated)
            contents.warnings += warnings
            return contents
        size = frame_bytes // channels
        if (
            frame_bytes % channels
            or size not in ((4, 8) if tag == FLOAT else (1, 2, 3, 4))
            or bits > 8 * size
        ):
            raise InputError(
                f"{path} claims {channels} channels of {bits} bits in {frame_bytes} bytes: "
                "its header is damaged, copy it again"
            )
        encoding = Encoding("f" if tag == FLOAT else "u" if size == 1 else "i", size, order)
        if (tag, bits, size, order, extensible) == (PCM, 24, 4, "<", False):
            # arecord's S24_LE fills the low three bytes, where the standard has the high three.
            file.seek(offset + present // 8 * 4)
            if any(file.read(min(2**16, present // 2))[::4]):
                encoding = replace(encoding, spare_bits=8)

    samples = PcmSamples(path, offset, present // frame_bytes, channels, encoding)
    contents = Contents("RF64" if is_rf64 else "WAV", samples, rate, warnings=warnings)
    try:
        apply_note(path, contents, chunks.get(NOTE_LIST, b"")[8:].decode("utf-8", "replace"))
    except InputError:
        samples.close()
        raise
    return contents


def _chunks_before_data(path: Path, file: BinaryIO, order: str) -> tuple[dict[bytes, bytes], int]:
    """Return the chunks that matter and the samples' declared size, and leave `file` at the samples."""
    chunks: dict[bytes, bytes] = {}
    file.seek(12)
    for _ in range(_MOST_CHUNKS):
        head = file.read(8)
        if len(head) < 8:
            break
        name, size = head[:4], struct.unpack(order + "I", head[4:])[0]
        if name == b"data":
            return chunks, size
        end = file.tell() + size
        if name == b"LIST" and size >= 4:
            name = file.read(4)
        if name in (b"fmt ", b"ds64", NOTE_LIST):
            chunks[name] = file.read(min(end - file.tell(), _LARGEST_NOTE_BYTES))
        file.seek(end)
        # Odd chunks are padded with a zero, which some writers forget.
        if size % 2 and file.read(1) != b"\0":
            file.seek(end)
    raise InputError(f"{path} is truncated or damaged before its first sample: copy or record it again")


def _is_placeholder(size: int, frame_bytes: int, is_rf64: bool) -> bool:
    """Recorders start with a size at or just under the largest, and correct it when they close the file."""
    if is_rf64:
        return size >= 2**62 or size == 2**32 - 1
    return any(0 <= limit - size <= 4096 + frame_bytes for limit in (2**31, 2**32)) or size == 0x7FFF0000


def _samples_follow(file: BinaryIO, end: int, file_bytes: int, frame_bytes: int, order: str) -> bool:
    """Tell samples beyond a stale size from the chunks and tags that may follow a finished file's samples."""
    if file_bytes - end - end % 2 < frame_bytes:
        return False
    for at in {end, end + end % 2}:
        file.seek(at)
        head = file.read(8)
        if re.match(rb"ID3[\x02-\x04]\x00", head) or (head.startswith(b"TAG") and file_bytes - at == 128):
            return False
        if len(head) == 8 and re.fullmatch(rb"[A-Za-z_][\w ]{3}", head[:4]):
            fits = at + 8 + struct.unpack(order + "I", head[4:])[0] <= file_bytes
            if fits or head.startswith(b"LIST"):
                return False
    # Some recorders pad a finished file with zeros to a whole sector.
    file.seek(end)
    return file_bytes - end >= 4096 or any(file.read())

"""Writing WAV, FLAC, .npy, raw and HDF5 files. Each writer returns what its format could not keep."""

import math
import struct
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core import Block, Gap, InputError, StreamInfo, to_float
from ...core.aliases import Array
from .excerpt import Excerpt
from .notes import header_rate, write_note
from .pcm import Encoding, as_pairs
from .sound import import_soundfile
from .wav import EXTENSIBLE, FLOAT, NOTE_LIST, PCM

LARGEST_RIFF_BYTES = 2**32 - 2
_GUID_TAIL = bytes.fromhex("00001000800000aa00389b71")
_FLAC_CHANNELS = 8


def plain_encoding(excerpt: Excerpt) -> Encoding:
    encoding = Encoding.of(excerpt.info.dtype)
    if encoding is None:
        raise InputError(f"samples of type {excerpt.info.dtype} can only be kept in HDF5: convert to .h5")
    return Encoding(encoding.kind, encoding.size, is_iq=encoding.is_iq)


def write_wav(excerpt: Excerpt, path: Path) -> list[str]:
    info, encoding = excerpt.info, plain_encoding(excerpt)
    if info.dtype == np.int8:
        encoding = Encoding("u", 1)
    elif info.dtype == np.int32 and excerpt.bits == 24:
        encoding = Encoding("i", 3)
    note = write_note(info, excerpt.profile, excerpt.gaps)
    write_wav_samples(path, excerpt.samples(fill_gaps=True), info, encoding, excerpt.length, note)
    return _seen_by_others(excerpt)


def write_wav_samples(
    path: Path,
    pieces: Iterable[Array],
    info: StreamInfo,
    encoding: Encoding,
    longest: int | None,
    note: str = "",
) -> int:
    """Write pieces (n, channels) of at most `longest` samples in all, and return how many there were."""
    is_rf64, length = path.suffix.lower() == ".rf64", 0
    header = _wav_header(info, encoding, longest or 0, note, is_rf64 or longest is None)
    with open(path, "wb") as file:
        file.write(header)
        for piece in pieces:
            file.write(encoding.encode(piece))
            length += len(piece)
        file.write(b"\0" * (file.tell() % 2))
        file.seek(0)
        file.write(_wav_header(info, encoding, length, note, is_rf64, len(header)))
    return length


def _wav_header(
    info: StreamInfo, encoding: Encoding, length: int, note: str, is_rf64: bool, room: int = 0
) -> bytes:
    """Return the header. If `room` was left for that of RF64, a JUNK chunk fills what WAV does not need."""
    channels, frame_bytes = info.channels * (1 + info.is_iq), info.channels * encoding.value_bytes
    rate, bits, tag = header_rate(info.sample_rate), 8 * encoding.size, FLOAT if encoding.kind == "f" else PCM
    if frame_bytes >= 2**16 or rate >= 2**32:
        raise InputError(f"WAV cannot hold {channels} such channels at {rate} Hz: convert to .h5 or SigMF")
    layout = struct.pack("<HIIHH", channels, rate, min(rate * frame_bytes, 2**32 - 1), frame_bytes, bits)
    if channels > 2 or bits > 16:
        # A channel mask of 0, since these are not loudspeaker positions.
        layout = struct.pack("<H", EXTENSIBLE) + layout + struct.pack("<HHII", 22, bits, 0, tag) + _GUID_TAIL
    else:
        layout = struct.pack("<H", tag) + layout
    chunks = _chunk(b"fmt ", layout) + _chunk(b"fact", struct.pack("<I", min(length, 2**32 - 1)))
    if text := note.encode():
        chunks += _chunk(b"LIST", NOTE_LIST + _chunk(b"note", text + b" " * (len(text) % 2)))
    data_bytes = length * frame_bytes
    riff_bytes = 4 + len(chunks) + 8 + data_bytes + data_bytes % 2
    if riff_bytes + 36 > LARGEST_RIFF_BYTES or is_rf64:
        sizes = _chunk(b"ds64", struct.pack("<QQQI", riff_bytes + 36, data_bytes, length, 0))
        header = b"RF64\xff\xff\xff\xffWAVE" + sizes + chunks + b"data\xff\xff\xff\xff"
    else:
        junk = _chunk(b"JUNK", bytes(28)) if room > 20 + len(chunks) else b""
        header = b"RIFF" + struct.pack("<I", riff_bytes + len(junk)) + b"WAVE" + junk + chunks
        header += b"data" + struct.pack("<I", data_bytes)
    return header


def write_sound(path: Path, pieces: Iterable[Array], info: StreamInfo) -> float:
    """Write one signal, in pieces (n,), as a WAV of 32-bit floats. Return its length in seconds."""
    encoding, mono = Encoding("f", 4, is_iq=info.is_iq), replace(info, channels=1)
    kind = np.complex64 if info.is_iq else np.float32
    columns = (piece.astype(kind)[:, None] for piece in pieces)
    return write_wav_samples(path, columns, mono, encoding, info.length) / info.sample_rate


def _chunk(name: bytes, body: bytes) -> bytes:
    return name + struct.pack("<I", len(body)) + body


def _seen_by_others(excerpt: Excerpt) -> list[str]:
    info = excerpt.info
    differences = {
        "I and Q as pairs of channels": info.is_iq,
        "the gaps as silence": bool(excerpt.gaps),
        f"a sample rate of {header_rate(info.sample_rate)} Hz": header_rate(info.sample_rate)
        != info.sample_rate,
    }
    seen = [text for text, applies in differences.items() if applies]
    return [f"other programs will see {', and '.join(seen)}"] if seen else []


def write_flac(excerpt: Excerpt, path: Path) -> list[str]:
    info = excerpt.info
    channels, rate = info.channels * (1 + info.is_iq), header_rate(info.sample_rate)
    if channels > _FLAC_CHANNELS:
        raise InputError(
            f"FLAC holds {_FLAC_CHANNELS} channels and this needs {channels}: convert to .wav or .h5"
        )
    if rate > 655350 or (rate > 65535 and rate % 10):
        raise InputError(f"FLAC cannot hold a sample rate of {rate} Hz: convert to .wav or .h5")
    bits, gain, losses = _fit_to_flac(excerpt)
    top = 2.0 ** (bits - 1)
    try:
        with (
            open(path, "wb") as raw,
            import_soundfile().SoundFile(
                raw.fileno(), "w", rate, channels, f"PCM_{bits}", format="FLAC", closefd=False
            ) as file,
        ):
            file.comment = write_note(info, excerpt.profile, excerpt.gaps)
            for samples in excerpt.samples(fill_gaps=True):
                codes = np.rint(as_pairs(to_float(samples)).astype(np.float64) * gain * top)
                file.write(np.clip(codes, -top, top - 1).astype(np.int32) << (32 - bits))
    except (RuntimeError, AssertionError):  # soundfile asserts that a write was complete
        raise InputError("the FLAC file could not be written: check the free space on the disk") from None
    return losses + _seen_by_others(excerpt)


def _fit_to_flac(excerpt: Excerpt) -> tuple[int, float, list[str]]:
    """Return the depth and the gain with which whole numbers hold the samples best."""
    if excerpt.info.dtype.kind == "i" and excerpt.bits <= 24:
        return max(16, excerpt.bits), 1.0, []
    peak, exact = 0.0, {16, 24}
    for samples in excerpt.samples(fill_gaps=False):
        values = as_pairs(to_float(samples)).astype(np.float64)
        if not np.isfinite(values).all():
            raise InputError(
                "FLAC cannot hold NaN or infinity, which this recording has: convert to .wav or .h5"
            )
        peak = max(peak, float(np.abs(values).max()))
        inside = values.min() >= -1 and values.max() < 1
        exact = {bits for bits in exact if inside and not np.any(values * 2.0 ** (bits - 1) % 1)}
    if exact:
        return min(exact), 1.0, []
    # A power of two, so that it rounds nothing itself. Ordinary levels are left alone.
    gain = 1.0 if 2**-8 <= peak <= 1 else 2.0 ** -max(math.frexp(peak)[1], -1000)
    scaled = "" if gain == 1 else f"multiplied by {gain:.10g} and "
    return (
        24,
        gain,
        [f"FLAC holds 24 bits, so the samples were {scaled}rounded: .wav and .h5 keep them exactly"],
    )


def write_npy(excerpt: Excerpt, path: Path) -> list[str]:
    shape = (excerpt.length, excerpt.info.channels)
    with open(path, "wb") as file:
        header = {"descr": excerpt.info.dtype.newbyteorder("<").str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        file.writelines(map(plain_encoding(excerpt).encode, excerpt.samples(fill_gaps=True)))
    return _only_samples(excerpt, "")


def write_raw(excerpt: Excerpt, path: Path) -> list[str]:
    encoding = plain_encoding(excerpt)
    with open(path, "wb") as file:
        file.writelines(map(encoding.encode, excerpt.samples(fill_gaps=True)))
    return _only_samples(excerpt, f" --channels {excerpt.info.channels} --sample-format {encoding.name}")


def _only_samples(excerpt: Excerpt, layout_flags: str) -> list[str]:
    info = excerpt.info
    flags = f"--sample-rate {info.sample_rate:.16g}{layout_flags}"
    if info.centre_frequency_hz:
        flags += f" --centre-frequency {info.centre_frequency_hz:.16g}"
    parts = {
        "the profile": excerpt.profile,
        "the start time": info.start_utc,
        f"the {len(excerpt.gaps)} gap(s), now filled with zeros": excerpt.gaps,
    }
    lost = [name for name, part in parts.items() if part]
    return [f"this format holds only samples: read it with {flags}"] + (
        [f"not kept: {'; '.join(lost)}"] if lost else []
    )


def write_hdf5(excerpt: Excerpt, path: Path) -> list[str]:
    from ..recording.recorder import Recorder

    info, end = excerpt.source.info, excerpt.origin + excerpt.length
    with Recorder(path, info, excerpt.profile) as recorder:
        for block in excerpt.source_blocks():
            recorder.write(block)
        if block.end < end:
            gap = Gap(block.end, end - block.end, excerpt.gaps[-1].reason)
            recorder.write(Block(block.samples[:0], end, gap))
    return []


WRITERS = {
    **dict.fromkeys((".h5", ".hdf5"), write_hdf5),
    **dict.fromkeys((".wav", ".rf64"), write_wav),
    ".flac": write_flac,
    ".npy": write_npy,
    **dict.fromkeys((".raw", ".pcm", ".iq"), write_raw),
}

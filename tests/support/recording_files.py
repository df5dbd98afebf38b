"""Recordings made without the product's writers, and reading one whole."""

import struct

import numpy as np

from gridless.acquire.files import open_recording


def noise(dtype="int16", frames=1000, channels=3, seed=0):
    """Samples that use all of the type's bits."""
    rng, dtype = np.random.default_rng(seed), np.dtype(dtype)
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        return rng.integers(limits.min, limits.max, (frames, channels), dtype, endpoint=True)
    values = rng.uniform(-1, 1, (2, frames, channels))
    return (values[0] + 1j * values[1] if dtype.kind == "c" else values[0]).astype(dtype)


def joined(source, start=0, end=None):
    return np.concatenate([block.samples for block in source.blocks(start, end)])


def read_all(paths, **options):
    """Return the samples, and the source that they came from."""
    with open_recording(paths, **options) as source:
        return joined(source), source


def chunk(name, body, size=None):
    return name + struct.pack("<I", len(body) if size is None else size) + body + b"\0" * (len(body) % 2)


def packed_wav(data, channels=3, bits=16, width=None, size=None, before=b"", after=b"", rate=8000):
    """A PCM WAV file whose data chunk claims `size` bytes, with other chunks around it."""
    frame = channels * (width or bits // 8)
    layout = chunk(b"fmt ", struct.pack("<HHIIHH", 1, channels, rate, rate * frame, frame, bits))
    return chunk(b"RIFF", b"WAVE" + layout + before + chunk(b"data", data, size) + after)

"""Writing SigMF. The profile and the reasons for gaps go into the optional extension "gridless"."""

import hashlib
import json
import tarfile
from datetime import UTC, timedelta
from pathlib import Path
from typing import Any, BinaryIO

from .excerpt import Excerpt
from .notes import NOTE_VERSION
from .sigmf import DATA, META
from .writers import plain_encoding


def write_pair(excerpt: Excerpt, meta: Path, data: Path) -> None:
    with open(data, "wb") as file:
        meta.write_bytes(_write_samples(excerpt, file))


def write_archive(excerpt: Excerpt, path: Path, stem: str) -> None:
    """Stream into a tar file, which `tarfile` could only do from a finished copy."""
    data_bytes = excerpt.frames * excerpt.info.channels * excerpt.info.dtype.itemsize
    with open(path, "wb") as file:
        _start_member(file, f"{stem}/{stem}{DATA}", data_bytes)
        metadata = _write_samples(excerpt, file)
        _start_member(file, f"{stem}/{stem}{META}", len(metadata))
        file.write(metadata)
        file.write(bytes(-file.tell() % tarfile.BLOCKSIZE + 2 * tarfile.BLOCKSIZE))


def _start_member(file: BinaryIO, name: str, size: int) -> None:
    member = tarfile.TarInfo(name)
    member.size = size
    file.write(bytes(-file.tell() % tarfile.BLOCKSIZE) + member.tobuf(tarfile.PAX_FORMAT))


def _write_samples(excerpt: Excerpt, file: BinaryIO) -> bytes:
    """Write the dataset, and return its metadata."""
    info, encoding, digest = excerpt.info, plain_encoding(excerpt), hashlib.sha512()
    for data in map(encoding.encode, excerpt.samples(fill_gaps=False)):
        file.write(data)
        digest.update(data)
    order = "_le" if encoding.size > 1 else ""
    overall = {
        "core:version": "1.2.0",
        "core:datatype": f"{'c' if info.is_iq else 'r'}{encoding.kind}{8 * encoding.size}{order}",
        "core:sample_rate": info.sample_rate,
        "core:num_channels": info.channels,
        "core:sha512": digest.hexdigest(),
        "core:recorder": "gridless",
        "core:extensions": [{"name": "gridless", "version": f"{NOTE_VERSION}.0.0", "optional": True}],
        "gridless:format_version": NOTE_VERSION,
        "gridless:frames": excerpt.frames,
    }
    if excerpt.profile is not None:
        overall["gridless:profile"] = excerpt.profile.to_toml()
    return json.dumps(
        {"global": overall, "captures": _captures(excerpt), "annotations": []}, indent=2
    ).encode()


def _captures(excerpt: Excerpt) -> list[dict[str, Any]]:
    """One capture for each unbroken stretch; its global index is its place on the stream's clock."""
    info, lost = excerpt.info, 0
    captures: dict[int, dict[str, Any]] = {}
    for gap in (None, *excerpt.gaps):
        start, lost = (gap.start + gap.length, lost + gap.length) if gap else (0, 0)
        capture: dict[str, Any] = {"core:sample_start": start - lost, "core:global_index": start}
        if info.centre_frequency_hz is not None:
            capture["core:frequency"] = info.centre_frequency_hz
        if info.start_utc is not None:
            moment = info.start_utc.astimezone(UTC) + timedelta(seconds=start / info.sample_rate)
            capture["core:datetime"] = moment.strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        if gap:
            capture["gridless:gap"] = gap.reason
        captures[start - lost] = capture
    return list(captures.values())

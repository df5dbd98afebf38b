"""The JSON note in our WAV and FLAC files, which holds what their own headers cannot."""

import json
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from ...core import Gap, InputError, Profile, StreamInfo
from ...core.times import as_utc
from .contents import Contents
from .pcm import IqPairs

NOTE_VERSION = 1
_FORMAT = "gridless recording"


def header_rate(sample_rate: float) -> int:
    """Return the whole number that stands in a sound file's header."""
    return max(1, round(sample_rate))


def write_note(info: StreamInfo, profile: Profile | None, gaps: Sequence[Gap]) -> str:
    return json.dumps(
        {
            "format": _FORMAT,
            "format_version": NOTE_VERSION,
            "frames": info.length,
            "channels": info.channels,
            "sample_rate": float(info.sample_rate),
            "iq": info.is_iq,
            "centre_frequency_hz": info.centre_frequency_hz,
            "start_utc": info.start_utc and info.start_utc.isoformat(),
            "gaps": [[int(gap.start), int(gap.length), gap.reason] for gap in gaps],
            "profile": profile and profile.to_toml(),
        }
    )


def apply_note(path: Path, contents: Contents, text: str) -> None:
    """Complete `contents` from a note. Any other comment is left alone."""
    if not text.startswith(f'{{"format": "{_FORMAT}"'):
        return
    try:
        note = json.loads(text)
        check_version(path, note["format_version"])
        samples, rate = contents.samples, float(note["sample_rate"])
        described = (note["channels"] * (2 if note["iq"] else 1), header_rate(rate))
        # Editors copy comments into a file that they have cut, resampled or remixed.
        cut = samples.frames != note["frames"] and not contents.warnings
        if cut or described != (samples.channels, contents.sample_rate):
            contents.warnings.append(
                f"{path} was edited, so the profile and times stored in it were not used"
            )
            return
        gaps = [Gap(int(start), int(length), str(reason)) for start, length, reason in note["gaps"]]
        edges = [0, *(edge for gap in gaps for edge in (gap.start, gap.start + gap.length))]
        if edges != sorted(edges) or not isinstance(note["profile"], str | None):
            raise ValueError
        contents.gaps = tuple(gap for gap in gaps if gap.start + gap.length <= samples.frames)
        contents.samples = IqPairs(samples) if note["iq"] else samples
        contents.sample_rate, contents.profile_text = rate, note["profile"]
        if note["centre_frequency_hz"] is not None:
            contents.centre_frequency_hz = float(note["centre_frequency_hz"])
        start = note["start_utc"] and datetime.fromisoformat(note["start_utc"])
        contents.start_utc = start and as_utc(start)
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, OverflowError):
        raise InputError(f"the description stored in {path} is damaged: convert the original again") from None


def check_version(path: Path, version: int) -> None:
    if version > NOTE_VERSION:
        raise InputError(f"{path} was written by a newer gridless (format {version}): upgrade to read it")

"""Recognising a recording's format and opening it."""

import os
import re
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from ...core import InputError, Profile, Source, load_profile
from ...core.decoding import printable
from ...core.input_guard import note_inputs
from .channels import channel_order, side_by_side
from .contents import Contents, FileRecording
from .pcm import IqPairs
from .raw import RAW_SUFFIXES, Stated, read_npy, read_raw
from .sigmf import SIGMF_SUFFIXES, metadata_path, read_sigmf, sigmf_files
from .sound import read_sound
from .wav import read_wav

PathName = str | os.PathLike[str]

_SOUND_SUFFIXES = (".flac", ".aif", ".aiff", ".aifc", ".caf", ".w64", ".au", ".ogg", ".opus", ".mp3")
_HDF5_SUFFIXES = (".h5", ".hdf5")
_HEADED_SUFFIXES = (".wav", ".wave", ".rf64", ".bwf", ".npy", *_HDF5_SUFFIXES, *_SOUND_SUFFIXES)
RECORDING_SUFFIXES = (*_HEADED_SUFFIXES, *SIGMF_SUFFIXES, *RAW_SUFFIXES)
_SIGNATURES = {
    "wav": rb"(RIFF|RIFX|RF64|BW64)....WAVE",
    "hdf5": rb"\x89HDF\r\n\x1a\n",
    "npy": rb"\x93NUMPY",
    "sound": rb"fLaC|FORM....AIF|caff\x00\x01|riff\x2e\x91|\.snd\x00|OggS\x00|ID3[\x02-\x04]\x00",
}


def open_recording(
    paths: PathName | Iterable[PathName],
    profile: Profile | PathName | None = None,
    *,
    sample_rate: float | None = None,
    channels: int | None = None,
    sample_format: str | None = None,
    centre_frequency_hz: float | None = None,
    allow_truncated: bool = False,
) -> Source:
    """Open WAV, FLAC, HDF5, SigMF, .npy or raw samples, for streaming from any position.

    Parameters
    ----------
    paths : one file, or one file per channel in the channels' order. A shell's order of numbered
        names (ch1, ch10, ch2) is corrected, with a warning.
    profile : a profile, or its name or path. It overrides one that the file carries.
    sample_rate : in Hz, for raw and .npy files
    channels, sample_format : for raw files; formats are named like "s16", "f32be" and "cu8"
    centre_frequency_hz : for IQ samples. Real channels are then read as pairs of I and Q.
    allow_truncated : use what is there of a file that ends early, in place of refusing it

    Raises
    ------
    InputError : if a file is missing, empty, truncated or damaged, or does not fit the rest
    """
    stated = Stated(sample_rate, channels, sample_format, centre_frequency_hz, allow_truncated)
    if profile is not None and not isinstance(profile, Profile):
        profile = load_profile(profile)
    files, warnings = channel_order(_given(paths))
    for path in files:
        _check_file(path)
    note_inputs(*recording_files(files))
    name = printable(files[0] if len(files) == 1 else f"{files[0]} to {files[-1].name}")
    with ExitStack() as on_failure:
        source: Source
        if len(files) == 1 and _format(files[0], stated) == "hdf5":
            from ..recording.hdf5_format import Hdf5Recording

            source = on_failure.enter_context(Hdf5Recording(files[0], profile))
        else:
            parts = []
            for path in files:
                parts.append(_read(path, stated, len(files) > 1))
                on_failure.callback(parts[-1].samples.close)
                _pair_up(path, parts[-1], stated)
            contents = parts[0] if len(parts) == 1 else side_by_side(files, parts, allow_truncated)
            source = FileRecording(name, contents, profile or _stored_profile(name, contents))
        source.name, source.warnings = name, (*warnings, *source.warnings)
        _reconcile(source, stated)
        on_failure.pop_all()
    return source


def recording_files(paths: PathName | Iterable[PathName]) -> list[Path]:
    """Return every file that opening these would read: SigMF keeps its samples in further ones."""
    given = _given(paths)
    return [file for path in given for file in (sigmf_files(path) if _is_sigmf(path) else [path])]


def _is_sigmf(path: Path) -> bool:
    return path.suffix.lower() in SIGMF_SUFFIXES


def _given(paths: PathName | Iterable[PathName]) -> Sequence[Path]:
    names = [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(path) for path in paths]
    if not names:
        raise InputError("no file is given: name a recording, or one file per channel")
    # A pattern such as capture.* names both halves of a SigMF recording.
    halves = [path for path in names if metadata_path(path) == path or metadata_path(path) not in names]
    return [metadata_path(path) for path in halves]


def _check_file(path: Path) -> None:
    if not path.exists():
        cause = "matches no file" if re.search(r"[*?]", str(path)) else "does not exist"
        raise InputError(f"{path} {cause}: check the path")
    if path.is_dir():
        raise InputError(f"{path} is a folder: name the recording in it, or use 'gridless batch'")
    if not path.is_file():
        raise InputError(f"{path} is not a regular file: save the stream to a file first")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path} may not be read: check its rights")
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty: copy or record it again")


def _format(path: Path, stated: Stated) -> str:
    """Go by the contents, and by the name only where they have no signature."""
    if _is_sigmf(path):
        return "sigmf"
    with open(path, "rb") as file:
        head = file.read(16)
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return kind
    suffix = path.suffix.lower()
    if stated.sample_format is not None or suffix not in _HEADED_SUFFIXES:
        return "raw"
    if suffix in (*_HDF5_SUFFIXES, ".mp3"):  # their signature may come later
        return "sound" if suffix == ".mp3" else "hdf5"
    raise InputError(
        f"{path} does not start like a {suffix} file, so it is truncated, damaged or something else: copy it "
        "again, or give --sample-format if it holds raw samples"
    )


def _read(path: Path, stated: Stated, is_one_of_several: bool) -> Contents:
    kind = _format(path, stated)
    if kind == "hdf5":
        raise InputError(f"{path} is a whole recording: give it alone, or use 'gridless batch' for several")
    if kind == "raw":
        return read_raw(path, stated, is_one_of_several)
    if kind == "npy":
        contents = read_npy(path, stated, is_one_of_several)
    elif kind == "sigmf":
        contents = read_sigmf(path, stated)
    else:
        contents = (read_wav if kind == "wav" else read_sound)(path, stated.allow_truncated)
    if stated.sample_format is not None:
        contents.warnings.append(f"{path} says its own sample format, so --sample-format was not used")
    return contents


def _pair_up(path: Path, contents: Contents, stated: Stated) -> None:
    """Radio programs save IQ as stereo sound."""
    if stated.centre_frequency_hz is None or contents.samples.dtype.kind == "c":
        return
    if contents.samples.channels % 2 == 0 and contents.kind != "SigMF" and contents.profile_text is None:
        contents.samples = IqPairs(contents.samples)
        contents.warnings.append("a centre frequency is given, so the channels were read as pairs of I and Q")


def _stored_profile(name: str, contents: Contents) -> Profile | None:
    try:
        return None if contents.profile_text is None else Profile.from_toml(contents.profile_text)
    except InputError as error:
        raise InputError(f"the profile stored in {name} cannot be used, so give --profile: {error}") from None


def _reconcile(source: Source, stated: Stated) -> None:
    """Check the file against the flags and the profile, and give IQ samples their centre frequency."""
    info, name, warnings = source.info, source.name, list(source.warnings)
    if not info.length:
        raise InputError(f"{name} holds no samples: record it again")
    if stated.sample_rate not in (None, info.sample_rate):
        raise InputError(
            f"{name} says its sample rate is {info.sample_rate:.10g} Hz: leave out --sample-rate"
        )
    if stated.channels not in (None, info.channels, 2 * info.channels if info.is_iq else None):
        raise InputError(
            f"{name} has {info.channels} channel(s), not {stated.channels}: leave out --channels"
        )
    if stated.centre_frequency_hz not in (None, info.centre_frequency_hz):
        if not info.is_iq:
            raise InputError(f"{name} holds real samples, not IQ: leave out --centre-frequency")
        if info.centre_frequency_hz is not None:
            warnings.append(f"--centre-frequency overrides the {info.centre_frequency_hz:.10g} Hz in {name}")
        source.info = replace(info, centre_frequency_hz=stated.centre_frequency_hz)
    if source.profile is not None:
        try:
            source.profile.check_channels(info.channels)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    source.warnings = tuple(dict.fromkeys(warnings))

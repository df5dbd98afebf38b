"""Opening a recording: one file, one for each channel, the parts of a take, or a pipe."""

import math
import os
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

from ...core import InputError, Profile, Source, load_profile
from ...core.decoding import printable
from ...core.input_guard import note_inputs
from ...core.locking import check_unlocked
from .channels import channel_order, side_by_side, span_name
from .contents import Contents, FileRecording
from .pcm import IqPairs
from .raw import Stated, read_npy, read_raw
from .recognising import recognise_file
from .sigmf import SIGMF_SUFFIXES, metadata_path, read_sigmf, sigmf_files
from .sound import read_sound
from .start_times import date_by_name, time_in_name
from .wav import read_wav

PathName = str | os.PathLike[str]

_WITH_VARIABLES = ("sigmf", "hdf5", "mat", "npz", "table", "lvm")
_READ_WHOLE = ("mat", "npz", "table", "lvm", "miniseed")  # each opening takes their time and memory again
_RADIO_M_S = 1e7


def open_recording(
    paths: PathName | Iterable[PathName],
    profile: Profile | PathName | None = None,
    *,
    sample_rate: float | None = None,
    channels: int | None = None,
    sample_format: str | None = None,
    centre_frequency_hz: float | None = None,
    allow_truncated: bool = False,
    variable: str | None = None,
    time_zone: str | None = None,
    header_bytes: int | None = None,
    started_together: bool = False,
) -> Source:
    """Open a recording in any of the formats that the manual lists, for streaming from any position.

    Parameters
    ----------
    paths : one file; or one file per channel in the channels' order, where a shell's order of numbered
        names (ch1, ch10, ch2) is corrected; or the consecutive parts of one take; or "-" for WAV or raw
        samples on stdin, which have no `length` and can be read once
    profile : a profile, or its name or path. It overrides one that the file carries.
    sample_rate : in Hz, for files that do not say it
    channels, sample_format : for raw files; formats are named like "s16", "f32be" and "cu8"
    centre_frequency_hz : for IQ samples. Real channels are then read as pairs of I and Q.
    allow_truncated : use what is there of a file that ends early, in place of refusing it
    variable : the array that holds the samples, or one array or column per channel, as "a,b,c"
    time_zone : of a time in the file or its name that has none, as "+02:00" or "Europe/Berlin"; else UTC
    header_bytes : read the file as raw samples, after this many bytes
    started_together : do not align channel files by their start times

    Raises
    ------
    InputError : if a file is missing, empty, truncated or damaged, or does not fit the rest
    """
    stated = Stated(
        sample_rate,
        channels,
        sample_format,
        centre_frequency_hz,
        allow_truncated,
        variable,
        time_zone,
        header_bytes,
        started_together,
    )
    if profile is not None and not isinstance(profile, Profile):
        profile = load_profile(profile)
    names = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if "-" not in names:
        _check_files(files := _given(names))
        source = _open_files(files, kind := recognise_file(files[0], stated), profile, stated)
        if kind not in _READ_WHOLE:
            paths = [path.absolute() for path in files]
            source.reopen = partial(open_recording, paths, profile, **asdict(stated))
    elif len(names) == 1:
        from .piped import STDIN, read_piped

        source = _as_source(str(STDIN), _pair_up(read_piped(stated), stated), profile)
    else:
        raise InputError("'-' stands for stdin, which holds a whole recording: give it alone")
    with ExitStack() as on_failure:
        on_failure.enter_context(source)
        _reconcile(source, stated)
        on_failure.pop_all()
    source.name = printable(source.name)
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
        raise InputError(f"{path} is not a regular file: pipe it in, and give - as the file")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path} may not be read: check its rights")
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty: copy or record it again")
    check_unlocked(path)


def _check_files(files: Sequence[Path]) -> None:
    seen = set()
    for path in files:
        _check_file(path)
        if os.path.realpath(path) in seen:
            raise InputError(f"{path} is given twice: give each file once")
        seen.add(os.path.realpath(path))
    note_inputs(*recording_files(files))


def _open_files(files: Sequence[Path], kind: str, profile: Profile | None, stated: Stated) -> Source:
    """`kind` is the first file's format."""
    if kind == "miniseed":
        return _open_miniseed(files, profile, stated)
    if len(files) == 1:
        return _open_file(files[0], profile, stated, kind)
    from .parts import JoinedRecording, channel_files_by_part

    if kind == "raw":
        are_channels = stated.channels in (None, 1, len(files))
    else:
        with _open_file(files[0], profile, stated, kind) as first:
            are_channels = first.info.channels == 1
    if not are_channels:
        return JoinedRecording(files, lambda path: _open_file(path, profile, stated))
    if kind in ("wav", "sound") and not stated.allow_truncated:
        fewest_channels = max(profile.channels) + 1 if profile else 2
        if parts := channel_files_by_part(
            files, lambda path: _open_file(path, None, stated), fewest_channels
        ):
            return JoinedRecording(list(parts), lambda path: _open_channels(parts[path], profile, stated))
    return _open_channels(files, profile, stated)


def _open_miniseed(files: Sequence[Path], profile: Profile | None, stated: Stated) -> Source:
    from .miniseed import read_miniseed

    contents, is_matched = read_miniseed(files, profile.labels if profile else (), stated)
    name = span_name(files)
    return _as_source(name, contents, replace(profile, channels=()) if profile and is_matched else profile)


def _open_channels(files: Sequence[Path], profile: Profile | None, stated: Stated) -> Source:
    files, warnings = channel_order(files)
    with ExitStack() as on_failure:
        parts = []
        for path in files:
            parts.append(_read(path, recognise_file(path, stated), replace(stated, channels=1)))
            on_failure.callback(parts[-1].samples.close)
        contents = side_by_side(files, parts, stated)
        contents.warnings[:0] = warnings
        on_failure.pop_all()
    return _as_source(span_name(files), contents, profile)


def _open_file(path: Path, profile: Profile | None, stated: Stated, kind: str | None = None) -> Source:
    kind = kind or recognise_file(path, stated)
    if kind == "hdf5" and (recording := _open_own_layout(path, profile, stated)):
        return recording
    return _as_source(str(path), _read(path, kind, stated), profile)


def _open_own_layout(path: Path, profile: Profile | None, stated: Stated) -> Source | None:
    """Open an HDF5 file that is laid out as ours and Acoular's are. Return None for any other."""
    from ..recording.hdf5_format import Hdf5Recording
    from .containers import is_foreign_hdf5

    try:
        recording = Hdf5Recording(path, profile)
    except InputError:
        if is_foreign_hdf5(path):
            return None
        raise
    info = recording.info
    is_transposed = 0 < (info.length or 0) < info.channels != stated.channels
    if recording.format_version or not (is_transposed or stated.variable or time_in_name(path)):
        return recording
    recording.close()
    return None


def _reader(kind: str) -> Callable[[Path, Stated], Contents]:
    """The rarer formats are imported when they are met, so that they cost the others no start-up time."""
    common = {"wav": read_wav, "sound": read_sound, "sigmf": read_sigmf, "npy": read_npy, "raw": read_raw}
    if kind in common:
        return common[kind]
    from .caf import read_caf
    from .containers import read_hdf5, read_mat, read_npz
    from .lvm import read_lvm
    from .tables import read_sample_table

    containers = {"hdf5": read_hdf5, "mat": read_mat, "npz": read_npz}
    return {"caf": read_caf, "lvm": read_lvm, "table": read_sample_table, **containers}[kind]


def _read(path: Path, kind: str, stated: Stated) -> Contents:
    if kind == "miniseed":
        raise InputError(f"{path} is miniSEED and the files before it are not: give files of one format")
    contents = _reader(kind)(path, stated)
    try:
        date_by_name(contents, path, stated)
    except InputError:
        contents.samples.close()
        raise
    if stated.sample_format is not None and kind != "raw":
        contents.warnings.append(f"{path} says its own sample format, so --sample-format was not used")
    if stated.variable is not None and kind not in _WITH_VARIABLES:
        contents.warnings.append(f"{path} holds only one set of samples, so --variable was not used")
    return _pair_up(contents, stated)


def _pair_up(contents: Contents, stated: Stated) -> Contents:
    """Radio programs save IQ as stereo sound."""
    is_real = (
        contents.samples.dtype.kind != "c" and contents.kind != "SigMF" and contents.profile_text is None
    )
    if stated.centre_frequency_hz is not None and is_real and contents.samples.channels % 2 == 0:
        contents.samples = IqPairs(contents.samples)
        contents.warnings.append("a centre frequency is given, so the channels were read as pairs of I and Q")
    return contents


def _as_source(name: str, contents: Contents, profile: Profile | None) -> Source:
    with ExitStack() as on_failure:
        on_failure.callback(contents.samples.close)
        source = FileRecording(name, contents, profile or _stored_profile(name, contents))
        on_failure.pop_all()
    return source


def _stored_profile(name: str, contents: Contents) -> Profile | None:
    try:
        return None if contents.profile_text is None else Profile.from_toml(contents.profile_text)
    except InputError as error:
        raise InputError(f"the profile stored in {name} cannot be used, so give --profile: {error}") from None


def _reconcile(source: Source, stated: Stated) -> None:
    """Check the file against the flags and the profile, and give IQ samples their centre frequency."""
    info, name, warnings = source.info, source.name, list(source.warnings)
    if info.length == 0:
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
        source.profile = source.profile.for_stream(info.channels)
        try:
            source.profile.check_channels(info.channels)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    if slip := _centre_frequency_slip(source):
        if stated.centre_frequency_hz is not None:
            raise InputError(slip)
        warnings.append(slip)
    array = source.profile and source.profile.array
    if array and not info.is_iq and info.sample_rate / 2 * array.aperture_m < 0.01 * array.speed:
        if array.speed > _RADIO_M_S:
            raise InputError(
                f"the profile is a radio's, but {name} has no centre frequency: give --centre-frequency in "
                "Hz, and its channels are read as pairs of I and Q"
            )
        warnings.append(
            f"at a sample rate of {info.sample_rate:.10g} Hz the array is under a hundredth of any "
            "wavelength wide: check that the rate is in Hz (--sample-rate), and the positions in metres"
        )
    source.warnings = tuple(dict.fromkeys(warnings))


def _centre_frequency_slip(source: Source) -> str | None:
    """Notice a centre frequency in kHz, MHz or GHz, and return what to say."""
    centre_hz, array = source.info.centre_frequency_hz, source.profile and source.profile.array
    if not centre_hz or centre_hz < 0:
        return None
    if array and centre_hz * array.aperture_m < 1e-3 * array.speed:
        cause = "at which the array is under a thousandth of a wavelength wide"
        exponent = min((3, 6, 9), key=lambda power: abs(math.log10(centre_hz / array.aliasing_hz) + power))
    elif not array and centre_hz < 1e-3 * source.info.sample_rate:
        cause, exponent = "which is under a thousandth of the sample rate", 6
    else:
        return None
    return (
        f"the centre frequency is {centre_hz:.10g} Hz, {cause}: "
        f"give it in Hz, as in --centre-frequency {centre_hz:.10g}e{exponent}"
    )

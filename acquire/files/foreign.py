"""The formats that are not read, and the commands that convert them."""

import re
import shlex
from pathlib import Path

from ...core import InputError

_FFMPEG = "convert it with: ffmpeg -i {file} -c:a pcm_f32le -rf64 auto {wav}"
_OBSPY = (
    'convert it with: python -c "import sys, numpy, obspy; s = obspy.read(sys.argv[1]).merge(fill_value=0); '
    "s.trim(max(t.stats.starttime for t in s), min(t.stats.endtime for t in s)); print(s); "
    'numpy.savez(sys.argv[2], samples=[t.data for t in s], fs=s[0].stats.sampling_rate)" {file} {npz}'
)
_NPTDMS = (
    'convert it with: python -c "import sys, nptdms; '
    'nptdms.TdmsFile.read(sys.argv[1]).as_hdf(sys.argv[2])" {file} {h5}'
)
# The name, the signature, the suffixes, and what to do.
_FOREIGN = (
    ("MP4 (M4A, MOV)", rb"....(ftyp|moov|mdat)", (".m4a", ".mp4", ".mov"), _FFMPEG),
    ("Matroska (WebM)", rb"\x1aE\xdf\xa3", (".mka", ".mkv", ".webm"), _FFMPEG),
    ("AVI", rb"RIFF....AVI ", (".avi",), _FFMPEG),
    ("Windows Media", rb"0&\xb2u\x8ef\xcf\x11", (".wma",), _FFMPEG),
    ("WavPack", rb"wvpk", (".wv",), _FFMPEG),
    ("Monkey's Audio", rb"MAC ", (".ape",), _FFMPEG),
    ("True Audio", rb"TTA1", (".tta",), _FFMPEG),
    ("SoX", rb"\.SoX", (".sox",), _FFMPEG),
    ("AMR", rb"#!AMR", (".amr",), _FFMPEG),
    ("AAC", None, (".aac",), _FFMPEG),
    ("AC-3", None, (".ac3", ".eac3"), _FFMPEG),
    ("miniSEED", rb"[\d ]{6}[DRQM][ \x00][\w ]{12}.?[\x07\x08]|MS\x03", (".mseed", ".miniseed"), _OBSPY),
    ("SAC", None, (".sac",), _OBSPY),
    ("SEG-Y", None, (".segy", ".sgy"), _OBSPY),
    ("LabVIEW TDMS", rb"TDSm", (".tdms",), _NPTDMS),
    ("NetCDF 3", rb"CDF[\x01\x02\x05]", (), "convert it with: nccopy -k nc4 {file} {h5}"),
    ("Octave's own", rb"# Created by Octave|Octave-1-", (), "save it again with: save -v7"),
    (
        "workbook",
        rb"\xd0\xcf\x11\xe0|PK\x03\x04.{26}(\[Content_Types|_rels/|xl/|docProps/|mimetype)",
        (),
        "save it as CSV, or run: soffice --headless --convert-to csv {file}",
    ),
    ("JSON", rb'\s*(\[\s*\[\s*-?\d+[.,]\s?-?\d|\{\s*"\w+"\s*:)', (), "save the samples as CSV or .npy"),
    ("ZIP", rb"PK\x03\x04", (), "unpack it with: unzip {file}"),
    ("gzip", rb"\x1f\x8b\x08", (), "unpack it with: gzip -dk {file}"),
    ("xz", rb"\xfd7zXZ", (), "unpack it with: xz -dk {file}"),
)
FOREIGN_SUFFIXES = tuple(suffix for _, _, suffixes, _ in _FOREIGN for suffix in suffixes)


def refuse_foreign(path: Path, head: bytes, by_suffix: bool) -> None:
    """Raise `InputError` if the file, which starts with `head`, is in one of these formats."""
    for name, signature, suffixes, fix in _FOREIGN:
        if (signature and re.match(signature, head, re.DOTALL)) or (
            by_suffix and path.suffix.lower() in suffixes
        ):
            raise InputError(f"{path} is in the {name} format, which is not read: {conversion(path, fix)}")


def conversion(path: Path, fix: str = _FFMPEG) -> str:
    """Return the advice that converts `path`, with names that a shell takes."""
    names = {}
    for kind in ("wav", "npz", "h5"):
        target = path.with_suffix(f".{kind}")
        names[kind] = shlex.quote(
            str(target.with_stem(f"{path.stem}-converted") if target.exists() else target)
        )
    return fix.format(file=shlex.quote(str(path)), **names)

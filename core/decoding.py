"""Turning a file's bytes into text, whatever saved it."""

import logging
import re
from os import PathLike
from pathlib import Path
from typing import Any

from .errors import InputError
from .input_guard import note_inputs

MAX_TEXT_BYTES = 2**24
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_CONTROL = re.compile("[\x00-\x08]")
_UNPRINTABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f\ufffd]")
_UNUSUAL = re.compile(r"[^ -~\t\r\n]")


def _decoded(data: bytes) -> Any:
    """Return the reading with the most ASCII. The library ranks for prose, and reads "(°)" as "(Â°)"."""
    from charset_normalizer import from_bytes

    readings = from_bytes(data, cp_isolation=_ENCODINGS, threshold=100.0, preemptive_behaviour=False)
    return min(readings, key=lambda reading: len(_UNUSUAL.findall(str(reading), 0, 2**20)))


def read_text(path: str | PathLike[str], most_bytes: int = MAX_TEXT_BYTES) -> str:
    """Return a file's text, with no byte-order mark and with "\\n" between its lines."""
    if not Path(path).exists():
        raise InputError(f"{path} does not exist: check the path")
    if Path(path).is_dir():
        raise InputError(f"{path} is a folder: name a file inside it")
    note_inputs(path)
    with open(path, "rb") as file:
        data = file.read(most_bytes + 1)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive, not text: save it as CSV")
    if len(data) > most_bytes:
        raise InputError(f"{path} is larger than {most_bytes >> 20} MiB: check that it is the right file")
    reading = _decoded(data)
    text = str(reading).lstrip("\ufeff").rstrip("\x1a\x00")
    if _CONTROL.search(text):
        raise InputError(f"{path} is not a text file, or is damaged: check that it is the right file")
    if not reading.encoding.startswith("utf") and not text.isascii():
        logging.getLogger("gridless").warning(
            "%s is not UTF-8 and was read as Windows-1252: if a name looks wrong, save it as UTF-8", path
        )
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def leading_text(head: bytes) -> str | None:
    """Return the text that a file's first bytes hold, or None if they are binary."""
    text = head.decode("utf-8", "replace").removesuffix("\ufffd")  # it may end inside a character
    if text and not _UNPRINTABLE.search(text):  # valid UTF-8 is text in any script
        return text
    text = str(_decoded(head)).rstrip("\x1a\x00")
    # The samples of a quiet 8-bit radio lie around 127.5, where there are no control codes.
    return text if 2 * len(_UNUSUAL.findall(text)) < len(text) and not _CONTROL.search(text) else None


def printable(name: str | PathLike[str]) -> str:
    """Return a file's name with U+FFFD for each byte that is not UTF-8, which no table or plot could hold."""
    return re.sub("[\ud800-\udfff]", "\ufffd", str(name))

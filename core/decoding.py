"""Turning a small file's bytes into text, whatever saved it."""

import codecs
import logging
import re
from os import PathLike
from pathlib import Path

from .errors import InputError
from .input_guard import note_inputs

MAX_TEXT_BYTES = 2**24
_CONTROL = re.compile("[\x00-\x08]")

# UTF-32 comes first, since its little-endian mark starts like that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
    try:
        text, guessed = data.decode(_encoding(data)), False
    except (UnicodeError, LookupError):
        text, guessed = data.decode("cp1252", "replace"), True
    text = text.lstrip("\ufeff").rstrip("\x1a\x00").replace("\r\r\n", "\n")
    if _CONTROL.search(text):
        raise InputError(f"{path} is not a text file, or is damaged: check that it is the right file")
    if guessed:
        logging.getLogger("gridless").warning(
            "%s is not UTF-8 and was read as Windows-1252: if a name looks wrong, save it as UTF-8", path
        )
    # The fences come along when text is copied from a Markdown page.
    return re.sub(r"\A\s*```\w*$|^```\s*\Z", "", text.replace("\r\n", "\n").replace("\r", "\n"), flags=re.M)


def leading_text(head: bytes) -> str | None:
    """Return the text that a file's first bytes hold, or None if they are binary."""
    try:
        text = head.decode(_encoding(head), "replace").rstrip("\x1a\x00")
    except LookupError:
        return None
    # The samples of a quiet 8-bit radio lie around 127.5, where there are no control codes.
    unreadable = text.count("\ufffd") + text.count("\x7f")
    return text if 4 * unreadable < len(text) and not _CONTROL.search(text) else None


def printable(name: str | PathLike[str]) -> str:
    """Return a file's name with U+FFFD for each byte that is not UTF-8, which no table or plot could hold."""
    return re.sub("[\ud800-\udfff]", "\ufffd", str(name))


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", data)
    # An editor that saves as UTF-8 leaves a declaration of UTF-16 as it was.
    return declared[1].decode() if declared and not declared[1].lower().startswith(b"utf") else "utf-8"

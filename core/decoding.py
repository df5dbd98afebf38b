"""Turning a small file's bytes into text, whatever saved it."""

import codecs
import logging
import re
from os import PathLike
from pathlib import Path

from .errors import InputError
from .input_guard import note_inputs

MAX_TEXT_BYTES = 2**24

# UTF-32 comes first, since its little-endian mark starts like that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | PathLike[str]) -> str:
    """Return a file's text, with no byte-order mark and with "\\n" between its lines."""
    if not Path(path).exists():
        raise InputError(f"{path} does not exist: check the path")
    if Path(path).is_dir():
        raise InputError(f"{path} is a folder: name a file inside it")
    note_inputs(path)
    with open(path, "rb") as file:
        data = file.read(MAX_TEXT_BYTES + 1)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive, not text: save it as CSV")
    not_text = InputError(f"{path} is not a text file, or is damaged: check that it is the right file")
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is larger than {MAX_TEXT_BYTES >> 20} MiB: check that it is the right file")
    try:
        text, guessed = data.decode(_encoding(data)), False
    except (UnicodeError, LookupError):
        text, guessed = data.decode("cp1252", "replace"), True
    text = text.lstrip("\ufeff").rstrip("\x1a\x00").replace("\r\r\n", "\n")
    if re.search("[\x00-\x08]", text):
        raise not_text
    if guessed:
        logging.getLogger("gridless").warning(
            "%s is not UTF-8 and was read as Windows-1252: if a name looks wrong, save it as UTF-8", path
        )
    # The fences come along when text is copied from a Markdown page.
    return re.sub(r"\A\s*```\w*$|^```\s*\Z", "", text.replace("\r\n", "\n").replace("\r", "\n"), flags=re.M)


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

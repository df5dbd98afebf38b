"""The table with one row per recording."""

import csv
import io
import re
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path

from .outcome import Outcome

SUMMARY_NAME = "summary.csv"
_COLUMNS = [field.name for field in fields(Outcome)]
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_VALUE = re.compile(
    rf"true|false|#.*|(?=.*\d)(?:[\d\s.,:/%$€£()+-]|(?<=\d)[et]|[ap]m|{_MONTH})+", re.IGNORECASE
)


def spreadsheet_text(text: str) -> str:
    """Put an apostrophe before whatever a spreadsheet would take for a formula, a number or a date."""
    text = re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", text)
    if _VALUE.fullmatch(text.strip()):
        return "'" + text
    # Where the list separator is a semicolon, a cell starts after each one.
    return re.sub(r"(?:^|(?<=;))(?=[\s\"]*[-=+@＝＋－＠])", "'", text)


def summary_bytes(outcomes: Iterable[Outcome]) -> bytes:
    """A skipped recording shows as done, so that the summary does not depend on how many runs it took."""
    stream = io.StringIO()
    writer = csv.DictWriter(stream, _COLUMNS, lineterminator="\n")
    writer.writeheader()
    for outcome in outcomes:
        row = vars(outcome) | {
            "status": "done" if outcome.status == "skipped" else outcome.status,
            "result": outcome.result and outcome.result.name,
            "warnings": " | ".join(outcome.warnings),
        }
        writer.writerow({key: spreadsheet_text(v) if isinstance(v, str) else v for key, v in row.items()})
    return stream.getvalue().encode("utf-8", "backslashreplace")


def is_summary(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(100).startswith(",".join(_COLUMNS[:4]).encode())

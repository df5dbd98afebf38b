"""Reading tables as people, Windows and spreadsheets save them."""

import csv
import difflib
import logging
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from os import PathLike

from .decimals import decimal_marks, parse_number
from .decoding import read_text
from .errors import InputError

__all__ = ["Row", "Table", "read_table", "read_text"]

_DELIMITERS = ("\t", ";", ",", "|", " ")
# #N/A, #DIV/0!, #NAME?, their translations, and the hashes of a column that is too narrow.
_ERROR_VALUE = re.compile(r"(#[¡¿]?[A-ZÄÖÜÉ][A-ZÄÖÜÉ/._0]*[!?]|#N/?[A-Z]{1,2}|#{4,})(?=[,;\t]|\s+[-+.\d])")
_HEADER_WITHIN_LINES = 100
_REMARKS = {"name", "label", "note", "notes", "comment", "comments", "description", "remark", "remarks"}
_SUMMARY = re.compile(
    r"((grand|sub) ?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt(ergebnis)?|ergebnis|合計|合计|итого"
    r"|mean|average|avg|median|mittelwert|moyenne|min(imum)?|max(imum)?|count) ?:?",
    re.I,
)
_SPELLINGS = {
    **dict.fromkeys(("degree", "degrees"), "deg"),
    **{
        prefix + word: f"{letter}m"
        for prefix, letter in (("", ""), ("centi", "c"), ("milli", "m"))
        for word in ("meter", "meters", "metre", "metres")
    },
    **dict.fromkeys(("sec", "second", "seconds"), "s"),
}

_Record = tuple[int, list[str]]


@dataclass(frozen=True)
class Row:
    """One line of a table. `place` names its file and line, for messages."""

    place: str
    cells: Mapping[str, str]
    marks: frozenset[str]

    def text(self, column: str) -> str:
        """Return a cell, trimmed; empty if the table has no such column."""
        return self.cells.get(column, "")

    def number(self, column: str) -> float | None:
        """Return a cell as a finite number, or None if it is empty. It may end in its column's unit."""
        text = self.text(column)
        if not text:
            return None
        unit = column.rpartition("_")[2] if "_" in column else ""
        bare = re.sub(rf"(?<=\d)\s*(?:{'deg|°|º' if unit == 'deg' else unit})$", "", text, flags=re.I)
        try:
            return parse_number(bare, self.marks)
        except InputError as error:
            raise InputError(f"{self.place}: {column} {error}") from None


@dataclass(frozen=True)
class Table:
    """The known columns that a file has, and its rows. `has_header` is false if the columns were assumed."""

    columns: tuple[str, ...]
    rows: tuple[Row, ...]
    has_header: bool = True


def read_table(
    path: str | PathLike[str],
    columns: Sequence[str],
    required: Collection[str] = (),
    *,
    aliases: Mapping[str, str] | None = None,
    unnamed: Sequence[str] = (),
    most_rows: int | None = None,
) -> Table:
    """Read a table in any common encoding, with any common delimiter and decimal mark.

    Title, comment, blank and "Total" rows are skipped. Headings match in any case and punctuation, so
    "Bearing (°)" is `bearing_deg`. A column that looks like a misspelt known one is an error.

    Parameters
    ----------
    columns : the known columns, in lower case, with any unit after an underscore
    required : those that must be there
    aliases : other names for them
    unnamed : the columns of a file that holds only numbers; by default a header is needed
    most_rows : a longer table is refused without being read to its end
    """
    lines = read_text(path).split("\n")
    names = {**{column: column for column in columns}, **(aliases or {})}
    enough = None if most_rows is None else most_rows + _HEADER_WITHIN_LINES
    try:
        found = _find_header(lines, names, required)
        if found is None:
            header, delimiter, rest = _without_header(path, lines, columns, required, unnamed)
            records = list(islice(rest, enough))
        else:
            line, delimiter, headings = found
            records = list(
                islice((r for r in split_rows(lines, delimiter, line) if r[1] != headings), enough)
            )
            if records and _is_units(records[0][1], columns):
                headings = list(map(_with_unit, headings, records.pop(0)[1] + [""] * len(headings)))
            header = _known_columns(f"{path}, line {line}", headings, names, required)
    except csv.Error as error:
        raise InputError(f"{path} is not a table ({error}): check its quotes, and save it as CSV") from None
    records = without_summary(path, records)
    if most_rows is not None and len(records) > most_rows:
        raise InputError(f"{path} has more than {most_rows} rows: check that it is the right file")
    if not records:
        raise InputError(f"{path} has a header but no rows: add them below it")
    marks = decimal_marks((cell for _, cells in records for cell in cells), delimiter)
    rows = []
    for line, cells in records:
        if any(cells[len(header) :]):
            cause = "if its commas are decimal commas, use points" if delimiter == "," else "name each column"
            raise InputError(
                f"{path}, line {line} has {len(cells)} values for {len(header)} columns: {cause}"
            )
        if delimiter == " " and len(cells) < len(header):
            raise InputError(f"{path}, line {line} has too few values: separate them with commas to omit one")
        rows.append(Row(f"{path}, line {line}", {c: cell for c, cell in zip(header, cells) if c}, marks))
    return Table(tuple(filter(None, header)), tuple(rows), found is not None)


def without_summary(path: str | PathLike[str], records: list[_Record]) -> list[_Record]:
    """Drop the rows at the end that a spreadsheet's user has labelled "Total", "Mean" and the like."""
    end = len(records)
    while end and (label := _summary_label(records[end - 1][1])):
        end -= 1
        logging.getLogger("gridless").warning(
            "%s, line %d: the row '%s' is not used", path, records[end][0], label
        )
    return records[:end]


def _summary_label(cells: list[str]) -> str | None:
    label = next(filter(None, cells))
    return label if _SUMMARY.fullmatch(label) else None


def _heading(text: str) -> str:
    text = text.replace("°", " deg ").replace("º", " deg ")
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", text))
    words = re.findall(r"[^\W_]+", text.casefold().replace("μ", "u"))
    return "_".join(_SPELLINGS.get(word, word) for word in words)


def _known(heading: str, names: Mapping[str, str]) -> str | None:
    joined = _heading(heading).replace("_", "")
    return next((column for name, column in names.items() if name.replace("_", "") == joined), None)


def _is_units(cells: list[str], columns: Sequence[str]) -> bool:
    """Tell whether a row below the header holds the columns' units."""
    units = {column.rpartition("_")[2] for column in columns if "_" in column}
    return all(_heading(cell) in {"", "m_s", *units} for cell in cells)


def _with_unit(heading: str, unit: str) -> str:
    has_it = _heading(heading).endswith(f"_{_heading(unit)}")
    return heading if has_it else f"{heading} {unit}".strip(" -")


def _trimmed(cell: str) -> str:
    cell = cell.strip().strip("\ufeff\u200b").strip()
    if not cell.endswith(('"', "”", "'")):
        return cell
    # Spreadsheets write ="..." to keep a value as text.
    quoted = re.fullmatch(r'=?"(.*)"|“(.*)”|\'(.*)\'', cell)
    return (quoted[quoted.lastindex or 0] if quoted else cell).strip()


def _is_comment(line: str) -> bool:
    """A spreadsheet's error value starts with # too, and its row must not vanish."""
    return line.lstrip().startswith("#") and not _ERROR_VALUE.match(line.lstrip())


def split_rows(lines: list[str], delimiter: str, skipped: int = 0) -> Iterator[_Record]:
    """Yield the line number and cells of each row that is neither blank nor a comment."""
    kept = ("" if _is_comment(line) else line for line in lines[skipped:])
    if delimiter == " ":
        kept = (" ".join(line.split()) for line in kept)
    reader = csv.reader((line + "\n" for line in kept), delimiter=delimiter, skipinitialspace=True)
    for raw in reader:
        if any(cell.count("\n") and cell.endswith("\n") for cell in raw[-1:]):
            raise csv.Error("a quote is never closed")
        cells = [_trimmed(cell) for cell in raw]
        if any(cells):
            yield skipped + reader.line_num, cells


def _find_header(
    lines: list[str], names: Mapping[str, str], required: Collection[str]
) -> tuple[int, str, list[str]] | None:
    """Return the line number, delimiter and cells of the row that names the most known columns."""
    best, best_score = None, (False, 0, 0.0)
    filled = ((number, line) for number, line in enumerate(lines, 1) if line.strip())
    for number, line in islice(filled, _HEADER_WITHIN_LINES):
        commented = _is_comment(line)
        # NumPy writes its header as a comment.
        line = re.sub(r"^\s*#+ *(?![,;\t])", "", line).replace("#", " ")
        for delimiter in _DELIMITERS:
            try:
                cells = next(split_rows([line], delimiter), (0, []))[1]
            except csv.Error:
                continue
            known = {_known(cell, names) for cell in cells} - {None}
            share = len(known) / max(1, sum(map(bool, cells)))
            is_prose = share < 1 if commented else delimiter == " " and share <= 0.5
            score = (known >= set(required), len(known), share)
            if known and not is_prose and score > best_score:
                if len(cells) == 1:
                    delimiter = ";" if any(";" in other for other in lines[number:]) else "\t"
                best, best_score = (number, delimiter, cells), score
    return best


def _known_columns(
    place: str, headings: list[str], names: Mapping[str, str], required: Collection[str]
) -> list[str]:
    """Return each heading's column, or "" for one that is not used."""
    header = [_known(heading, names) or "" for heading in headings]
    taken = {column.split("_")[0] for column in header}
    absent = [name for name, column in names.items() if column.split("_")[0] not in taken]
    for heading, column in zip(headings, header):
        if column and header.count(column) > 1:
            raise InputError(f"{place} has the column {column} twice: remove one")
        if column or not (name := _heading(heading)) or name in _REMARKS:
            continue
        near = difflib.get_close_matches(name, absent, n=1, cutoff=0.75)
        near = near or [other for other in absent if other.split("_")[0] in name.split("_")]
        if near:
            raise InputError(f"{place} has the unknown column '{heading}': did you mean '{names[near[0]]}'?")
    for column in required:
        if column not in header:
            raise InputError(f"{place} has no column '{column}': add it to the header")
    for heading, column in zip(headings, header):
        if not column and _heading(heading) not in {"", *_REMARKS}:
            logging.getLogger("gridless").warning("%s: the column '%s' is not used", place, heading)
    return header


def _without_header(
    path: str | PathLike[str],
    lines: list[str],
    columns: Sequence[str],
    required: Collection[str],
    unnamed: Sequence[str],
) -> tuple[list[str], str, Iterator[_Record]]:
    example = ",".join(unnamed or [column for column in columns if column in required] or columns)
    missing = InputError(f"{path} has no header: put a row such as '{example}' above the values")
    data = [line.strip() for line in lines if line.strip() and not _is_comment(line)]
    if not data:
        raise InputError(f"{path} is empty: it needs a header such as '{example}', and rows below it")
    spaced = bool(re.search(r"\d\s+[-+−.\d]", data[0]))
    delimiter = next((mark for mark in "\t;|" if mark in data[0]), " " if spaced else ",")
    first = next(split_rows(lines, delimiter), (0, []))[1]
    if not unnamed or not first or not all(re.fullmatch(r"[-+−\d.,eE]*", cell) for cell in first):
        raise missing
    width = max(index for index, cell in enumerate(first, 1) if cell)
    if width > len(unnamed):
        raise missing
    could_be_one_column = delimiter == "," and {*required} <= {unnamed[0]}
    if could_be_one_column and width > 1 and not any("." in line or '"' in line for line in data):
        raise InputError(
            f"{path}: the commas in '{data[0]}' could be decimal commas or separate columns: "
            f"add a header such as '{example}'"
        )
    return list(unnamed[:width]), delimiter, split_rows(lines, delimiter)

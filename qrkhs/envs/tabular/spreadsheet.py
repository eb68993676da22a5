"""Reading columns of text and numbers from a CSV file, in the forms that spreadsheets save.

The encoding, the delimiter and the decimal mark all depend on the program and its language. They
are found from the file itself, and a cell that could mean two things is refused.
"""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from qrkhs._core.errors import InputError, first_line, warn

Value = TypeVar("Value")

_DELIMITERS = ",;\t|"
_INVISIBLE = re.compile("[\u200b\ufeff]")  # a zero-width space, and a repeated byte-order mark
_TITLE_LINES = 100  # the header must be among this many lines
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
# For each decimal mark, the numbers that can be written with it. Thousands may be separated.
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)"  # a sign, and at least one digit
        rf"(\d*|[1-9]\d{{0,2}}([{other} '’]\d{{3}})+)"  # the whole part
        rf"([{mark}]\d*)?(e[-+]?\d+)?",  # the decimals and the exponent
        re.IGNORECASE,
    )
    for mark, other in (".,", ",.")
}


@dataclass
class Sheet:
    """The rows below the header of a CSV file.

    Attributes:
        title: the text above the header.
        lines: the line of the file on which each row begins, counted from 1.
        columns: the cells of each column, without surrounding spaces.
        decimal_mark: a point or a comma, or None if the file does not show which it uses.
    """

    path: Path
    title: str
    lines: list[int]
    columns: dict[str, list[str]]
    decimal_mark: str | None

    def where(self, row: int) -> str:
        """Return the file and the line of a `row`, for the start of a message."""
        return f"{self.path}, line {self.lines[row]}"

    def convert(self, column: str, read: Callable[[str, str | None], Value]) -> list[Value]:
        """Return `read(cell, decimal_mark)` for each cell. Its `ValueError` says what is wrong."""
        cells, values = self.columns[column], {}
        for cell in dict.fromkeys(cells):
            try:
                if not cell:
                    raise ValueError("is empty; fill in every cell")
                values[cell] = read(cell, self.decimal_mark)
            except ValueError as error:
                where = self.where(cells.index(cell))
                raise InputError(f"{where}: the {column} {cell!r:.60} {error}") from None
        return [values[cell] for cell in cells]


def read_sheet(path: Path, headings: Mapping[str, Sequence[str]], numeric: Sequence[str]) -> Sheet:
    """Read a CSV file that has each of the given columns, in any order.

    Args:
        path: the file.
        headings: for each column, the other headings that it may have.
        numeric: the columns that hold numbers, and so show the file's decimal mark.
    """
    known = {_normal(text): name for name, others in headings.items() for text in (name, *others)}
    text = unicodedata.normalize("NFC", _read_text(path))  # one spelling for each accented letter
    lines = io.StringIO(_INVISIBLE.sub("", text), newline=None).readlines()
    start, delimiter = _find_header(path, lines, known)
    for number, line in enumerate(lines[:start], 1):
        if sum(map(bool, _split(line, delimiter))) >= len(headings) and re.search(r"\d", line):
            raise InputError(f"{path}, line {number}: a row is above the header; move it below")
    (_, header), *rows = _read_rows(path, lines, start, delimiter).items()
    places = _find_columns(f"{path}, line {start + 1}", header, known)
    if not rows:
        raise InputError(f"{path} has no rows below its header")
    width = max(len(header), *(len(cells) for _, cells in rows))
    # pandas and R write the row numbers in a first column without a heading.
    unnamed = [place for place in range(1, width) if place >= len(header) or not header[place]]
    for number, cells in rows:
        cells += [""] * (width - len(cells))
        if stray := [cells[place] for place in unnamed if cells[place]]:
            raise InputError(
                f"{path}, line {number}: {stray[0]!r:.60} is in a column without a heading; "
                f"remove it, or put quotes round a cell that contains {delimiter!r}"
            )
    columns = {name: [cells[place] for _, cells in rows] for name, place in places.items()}
    mark = _decimal_mark({cell for name in numeric for cell in columns[name]}, delimiter)
    return Sheet(path, "".join(lines[:start]), [number for number, _ in rows], columns, mark)


def read_decimal(text: str, decimal_mark: str | None) -> float | None:
    """Return the number that `text` spells in digits, or None if it is other text.

    The file's `decimal_mark` is needed only for a number such as 1,250.
    """
    readings = _readings(text)
    if len(set(readings.values())) < 2:
        return next(iter(readings.values()), None)
    if decimal_mark is None:
        small, large = sorted(readings.values(), key=abs)
        raise ValueError(f"may be {small:g} or {large:g}; write {text}0 or {large:g}")
    return readings[decimal_mark]


def read_number(text: str, decimal_mark: str | None) -> float:
    """Return the value of a decimal number, a percentage, a fraction or minus infinity."""
    if re.fullmatch(r"[-−–] ?(inf|infinity|∞)", text, re.IGNORECASE):
        return float("-inf")
    top, slash, bottom = re.sub("%$", "/100", text).partition("/")
    numerator = read_decimal(top.strip(), decimal_mark)
    denominator = read_decimal(bottom.strip(), decimal_mark) if slash else 1
    if numerator is None or not denominator or not abs(numerator / denominator) < float("inf"):
        raise ValueError("is not a number; write it like 0.25, 25% or 1/4")
    return numerator / denominator


def _readings(text: str) -> dict[str, float]:
    """Return the value of `text` under each decimal mark with which it is a number."""
    text = re.sub("^[−–]", "-", text)
    return {
        mark: float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))
        for mark, pattern in _NUMBERS.items()
        if pattern.fullmatch(text)
    }


def _decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """Return the decimal mark of all the `cells` that can be read in only one way."""
    readings = (_readings(cell.removesuffix("%").strip()) for cell in cells)
    marks = {mark for found in readings if len(found) == 1 for mark in found}
    if not marks and delimiter == ",":
        return "."
    return marks.pop() if len(marks) == 1 else None


def _read_text(path: Path) -> str:
    """Decode a file by its byte-order mark, or else as UTF-8, or else as Western European text."""
    try:
        data = path.read_bytes()
        for encoding, marks in _BYTE_ORDER_MARKS.items():
            if data.startswith(marks):
                return data.decode(encoding)
        if b"\0" in data[:2]:  # UTF-16 without a mark
            return data.decode("utf-16-le" if data[0] else "utf-16-be")
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot read {path} ({first_line(error)})") from None
    if b"\0" in data:
        raise InputError(f"{path} is not a text file; save the table as CSV")
    try:
        return data.decode("utf-8")
    except UnicodeError:
        warn(
            f"{path} is not UTF-8, so it is read as Windows-1252, which may misspell its names; "
            "save it as CSV UTF-8"
        )
        return data.decode("cp1252", "backslashreplace")  # different names stay different


def _normal(heading: str) -> str:
    """Return a heading in lower case and without separators, with a prime spelled out."""
    return re.sub(r"[\s_.#-]", "", re.sub("['′’]", "prime", heading.lower()))


def _split(line: str, delimiter: str) -> list[str]:
    return [cell.strip().strip('"') for cell in line.split(delimiter)]


def _find_header(path: Path, lines: list[str], known: dict[str, str]) -> tuple[int, str]:
    """Return the index of the first line with the most known headings, and its delimiter."""
    counts = {
        (index, delimiter): len({known.get(_normal(c)) for c in _split(line, delimiter)} - {None})
        for index, line in enumerate(lines[:_TITLE_LINES])
        for delimiter in _DELIMITERS
    }
    if not any(counts.values()):
        first = next((f"begins {line.strip()!r:.80}" for line in lines if line.strip()), "is empty")
        names = ",".join(dict.fromkeys(known.values()))
        raise InputError(f"{path} {first}; it needs a header such as {names!r}")
    return max(counts, key=counts.__getitem__)


def _read_rows(path: Path, lines: list[str], start: int, delimiter: str) -> dict[int, list[str]]:
    """Return the cells of each row that is not blank, from index `start`, by its line number."""
    padding = re.compile(rf'" +(?=[{delimiter}]|$)')  # a strict reader refuses this after a quote
    unpadded = (padding.sub('"', line) for line in lines[start:])
    reader = csv.reader(unpadded, delimiter=delimiter, skipinitialspace=True, strict=True)
    rows: dict[int, list[str]] = {}
    number = start + 1
    try:
        for row in reader:
            cells = [" ".join(cell.split()) for cell in row]
            is_comment = rows and cells and cells[0].startswith("#") and not any(cells[1:])
            if any(cells) and not is_comment:
                rows[number] = cells
            number = start + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: {error}; check its quotes") from None
    return rows


def _find_columns(where: str, header: list[str], known: dict[str, str]) -> dict[str, int]:
    """Return the place of each column in the `header`, and name those that are not understood."""
    places: dict[str, int] = {}
    others = []
    for place, heading in enumerate(header):
        name = known.get(_normal(heading))
        if name in places:
            raise InputError(
                f"{where}: both {header[places[name]]!r} and {heading!r} give the {name}; keep one"
            )
        if name:
            places[name] = place
        elif heading:
            others.append(f"{heading!r:.60}")
    names = list(dict.fromkeys(known.values()))
    listed, needed = ", ".join(others), f"the columns are {', '.join(names)}"
    if missing := [name for name in names if name not in places]:
        unknown = f", and {listed} is not understood" if others else ""
        raise InputError(f"{where}: no column gives the {' or '.join(missing)}{unknown}; {needed}")
    if others:
        warn(f"{where}: the column {listed} is not understood, and is ignored; {needed}")
    return places

"""Tables as people save them: CSV, TSV or xlsx, in any encoding and either decimal convention."""

from __future__ import annotations

import csv
import io
import math
import os
import re
import zipfile
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from mdpkit.arrays import Floats, Ints
from mdpkit.errors import MDPError, ModelError
from mdpkit.formats import files
from mdpkit.formats.fields import DECIMAL, Fields, Records, to_number
from mdpkit.kernels.scanning import MAYBE_THOUSANDS, UNREAD, WITH_COMMA, WITH_DOT

Locate = Callable[[list[list[str]]], int | None]
MISSING = ("na", "n/a", "#n/a", "nan", "null")
DELIMITERS = ",;\t|"
NO_DELIMITER = "\x1f"
HEADER_LINES = 50
MARKS = {WITH_DOT: ".", WITH_COMMA: ","}


class Table:
    """The rows under a header.

    Attributes:
        header: the names of the columns, trimmed.
        lines: the line number of each row. Empty rows are left out.
    """

    def __init__(self, text: bytes, delimiter: str, header_line: int) -> None:
        top = len(text) - len(text.split(b"\n", header_line - 1)[-1]) if header_line > 1 else 0
        records = Records.of_cells(b"\n" * (header_line - 1) + text[top:] if top else text, delimiter)
        self.header = [unescaped(name.strip()) for name in records.row(0)] if header_line and len(records) else [""]
        self._rows, self._delimiter = records[1 if header_line else 0 :], delimiter
        self.lines = self._rows.lines
        self._sure: set[int] = set()  # the decimal marks seen beyond doubt
        if (wide := self._rows.widths > len(self.header)).any():
            raise ModelError(
                f"line {self.lines[wide.argmax()]} has {self._rows.widths[wide.argmax()]} cells under "
                f"{len(self.header)} headings. A cell that holds {delimiter!r}, as a decimal mark too, needs quotes"
            )

    def labels(self, column: int) -> tuple[Ints, list[str]]:
        """A code per row, and the text that each code stands for, in order of appearance."""
        codes, examples = self._rows.column(column).distinct()
        texts, numbers = [unescaped(text.strip()) for text in examples.texts()], dict[str, int]()
        merged = np.array([numbers.setdefault(text, len(numbers)) for text in texts], np.int64)
        return (codes if len(numbers) == len(texts) else merged[codes]), list(numbers)

    def counting_numbers(self, column: int) -> Ints | None:
        """The column if all its cells are plain whole numbers from 0."""
        return self._rows.column(column).counting_numbers()

    def numbers(self, column: int) -> Floats:
        """The column as numbers, which may be written as 1/3 or 25%. NaN for an empty cell, or NA."""
        cells = self._rows.column(column)
        values, kinds = cells.decimals()
        seen = np.array([(kinds == kind).any() for kind in range(UNREAD + 1)])
        self._sure |= {mark for mark in MARKS if seen[mark]}
        if seen[MAYBE_THOUSANDS:].any():
            mark = self._decimal_mark()
            unusual = (kinds >= MAYBE_THOUSANDS) & (kinds != MAYBE_THOUSANDS + mark)
            values[unusual] = cells[unusual].converted(lambda text: _typed_number(text, MARKS.get(mark)))
            self._refuse(cells[np.isnan(values) & ~cells.empty], column)
        return values

    def refuse(self, column: int, broken: Any, problem: str) -> None:
        """Raise `ModelError` for the first broken row, naming its line. `{}` stands for its cell."""
        if broken.any():
            self._rows.column(column).refuse(broken, problem)

    def _decimal_mark(self) -> int:
        """Whether 1,234 or 1.234 has decimals depends on what the rest of the table uses; 0 if unclear."""
        for column in range(len(self.header) if not self._sure else 0):
            kinds = self._rows[:100_000].column(column).decimals()[1]
            self._sure |= {mark for mark in MARKS if (kinds == mark).any()}
        if self._sure:
            return min(self._sure) if len(self._sure) == 1 else 0
        return WITH_DOT if self._delimiter == "," else 0

    def _refuse(self, unread: Fields, column: int) -> None:
        examples = unread.distinct()[1]
        for index, text in enumerate(examples.texts()):
            if text.strip().lower() not in MISSING:
                doubtful = any(not math.isnan(_typed_number(text, mark)) for mark in ".,")
                problem = (
                    "may hold decimals or thousands: write it as 1234 or 1.2340" if doubtful else "is not a number"
                )
                examples[[index]].refuse(np.ones(1, bool), f"{{}} under {self.header[column]!r} {problem}")


def read_table(path: str | os.PathLike[str], locate: Locate, encoding: str | None = None) -> Table:
    """Read a CSV, TSV or xlsx file. `locate` is given the first rows, and says which is the header.

    If there is none, the file is taken as one column with no name.
    """
    with files.naming(Path(path)):
        return parse_table(files.load(Path(path)), locate, encoding)


def parse_table(data: bytes, locate: Locate, encoding: str | None = None) -> Table:
    text = _worksheet(data, locate) if data.startswith(files.ZIP) else files.as_text(data, encoding)
    return Table(text, *(find_header(text, locate) or (NO_DELIMITER, 0)))


def find_header(text: bytes, locate: Locate) -> tuple[str, int] | None:
    """The delimiter, and the line of the header."""
    lines, widest, found = text[:100_000].decode(errors="replace").split("\n")[:HEADER_LINES], 0, None
    for mark in DELIMITERS:
        rows = [next(csv.reader([line], delimiter=mark, skipinitialspace=True), []) for line in lines]
        rows = [[cell.strip() for cell in row] for row in rows]
        if (index := locate(rows)) is not None and any(rows[index]) and len(rows[index]) > widest:
            widest, found = len(rows[index]), (mark if len(rows[index]) > 1 else NO_DELIMITER, index + 1)
    return found


def _typed_number(text: str, mark: str | None) -> float:
    """With no decimal `mark`, the number only if it does not depend on one."""
    text = re.sub(r"(?<=\d)[\s'’](?=\d{3}\b)", "", text.replace("\u2212", "-").strip())  # noqa: RUF001
    percent, text = text.endswith("%"), text.removesuffix("%").strip()
    readings = {}
    for decimal, group in (".,", ",."):
        grouped = re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{group}]\d{{3}})+([{decimal}]\d*)?", text)
        if group not in text or grouped:
            plain = text.replace(group, "").replace(decimal, ".")
            if not math.isnan(value := to_number(plain)):
                exact = percent and value and DECIMAL.fullmatch(plain)
                readings[decimal] = float(Decimal(plain) / 100) if exact else value / 100 if percent else value
    if len(set(readings.values())) == 1:
        return readings.popitem()[1]
    return readings.get(mark or "", math.nan)


def _worksheet(data: bytes, locate: Locate) -> bytes:
    """The one sheet of a workbook that has the header, as CSV."""
    excel, sheets = _openpyxl(), {}
    try:
        files.check_size(sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()))
        for sheet in excel.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # some programs declare a wrong size
            buffer = io.StringIO()
            csv.writer(buffer, lineterminator="\n").writerows(sheet.iter_rows(values_only=True))
            sheets[sheet.title] = (buffer.getvalue() + "\n").encode()
    except ModelError:
        raise
    except Exception as error:  # openpyxl lets the errors of several libraries through
        raise ModelError(f"this is not a readable .xlsx workbook ({error})") from None
    fitting = [title for title, text in sheets.items() if find_header(text, locate)]
    if len(fitting) > 1:
        raise ModelError(f"the sheets {', '.join(map(repr, fitting))} all have such a table: save one by itself")
    return sheets[fitting[0]] if fitting else next(iter(sheets.values()), b"\n")


def _openpyxl() -> Any:
    try:
        import openpyxl
    except ImportError:
        raise MDPError("workbooks need openpyxl: pip install 'mdpkit[excel]'") from None
    return openpyxl


def escaped(text: str) -> str:
    """Guard, with an apostrophe, what a spreadsheet would run as a formula or a reader would trim."""
    risky = text[:1] in "=+-@'" and not re.fullmatch(r"-[0-9.]+", text)
    if not risky and text == text.strip():
        return text
    return f"'{text}'" if text != text.rstrip() or text.endswith("'") or not text else f"'{text}"


def unescaped(text: str) -> str:
    if text.startswith("'"):
        for inner in (text[1:], text[1:-1]):
            if escaped(inner) == text:
                return inner
    return text


def write_table(path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write CSV, TSV or xlsx, as the extension says, atomically. Text stays text, and floats keep every digit."""
    kind = files.extension(Path(path))
    cells = ([_cell(value) for value in row] for part in ([header], rows) for row in part)
    with files.replacing(Path(path)) as file:
        if kind == ".xlsx":
            _write_workbook(file, cells)
            return
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
        csv.writer(text, delimiter="\t" if kind == ".tsv" else ",", lineterminator="\n").writerows(cells)
        text.detach()


def _cell(value: Any) -> Any:
    return value if value is None or isinstance(value, int | float) else escaped(str(value))


def _write_workbook(file: Any, rows: Iterable[list[Any]]) -> None:
    excel = _openpyxl()
    book = excel.Workbook()
    for number, row in enumerate(rows, 1):
        if number > 2**20:
            raise ModelError("a worksheet holds at most 1,048,576 rows: write .csv instead")
        try:
            book.active.append([repr(x) if isinstance(x, float) else x for x in row])
        except excel.utils.exceptions.IllegalCharacterError:
            raise ModelError(f"row {number} has a control character, which a workbook cannot hold") from None
        for column, value in enumerate(row, 1):
            if isinstance(value, float) and math.isfinite(value):
                book.active.cell(number, column).data_type = "n"  # as a float, openpyxl would drop a digit
    book.save(file)

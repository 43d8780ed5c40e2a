"""A table of numbers from CSV text as spreadsheets and instruments write it."""

import csv
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ldnn_cli.files.decoding import decode
from ldnn_cli.files.errors import Fault, Place, ProblemError, refuse

_MISSING = {"", "na", "n/a", "nan", "null", "none", "-", "--", "—", "–", "?", ".", "#n/a", "#nv", "missing"}
_NUMBER = re.compile(r"[-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eEdD][-+]?[0-9]+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_PLAIN_SIGNS = str.maketrans("−－＋．０１２３４５６７８９", "--+.0123456789")
_COMMENTS = ("#", "%", "//", "!")
_DELIMITERS = ("\t", ";", "|", ",", " ")


@dataclass(frozen=True)
class Row:
    line: int
    text: str
    cells: list[str]


@dataclass(frozen=True)
class Table:
    file: str
    header: Row | None
    rows: list[Row]
    width: int

    def fault(self, row: Row, column: int, message: str, fix: str) -> ProblemError:
        cell = row.cells[column] if column < len(row.cells) else ""
        caret = row.text.find(cell) if cell and row.cells.count(cell) == 1 else -1
        place = Place(self.file, row.line, caret if caret >= 0 else None, row.text)
        return ProblemError(Fault(f"row {row.line}, column {column + 1}: {message}", fix, place))

    def numbers(self, columns: Sequence[int]) -> NDArray[np.float64]:
        """The chosen columns as (rows, columns), NaN where a value is missing."""
        values = np.full((len(self.rows), len(columns)), np.nan)
        first: dict[str, tuple[Row, int]] = {}  # the first cell with each decimal mark
        commas_may_be_thousands = True
        for index, row in enumerate(self.rows):
            if any(row.cells[self.width :]):
                message = f"this row has more than the table's {self.width} columns"
                raise self.fault(
                    row, self.width, message, "with decimal commas, separate columns by semicolons"
                )
            for at, column in enumerate(columns):
                cell = row.cells[column] if column < len(row.cells) else ""
                if _NUMBER.fullmatch(cell):
                    if "," in cell:
                        first.setdefault(",", (row, column))
                        commas_may_be_thousands &= bool(_THOUSANDS.fullmatch(cell))
                    elif "." in cell:
                        first.setdefault(".", (row, column))
                    values[index, at] = float(cell.lower().replace(",", ".").replace("d", "e"))
                    if not math.isinf(values[index, at]):
                        continue
                if cell.lower() not in _MISSING:
                    fix = "write a plain number without units or thousands marks, or leave the cell empty"
                    raise self.fault(row, column, f"'{cell[:40]}' is not a number", fix)
        if "," in first and ("." in first or commas_may_be_thousands):
            message = "it is ambiguous whether this comma marks decimals or thousands"
            raise self.fault(*first[","], message, "use a decimal point throughout, and no thousands marks")
        return values


def read_table(content: bytes, file: str) -> Table:
    text = decode(content, file).translate(_PLAIN_SIGNS)
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t;,|"')]
    body = [line for _, line in lines if not _is_comment(line)]
    sample = body[len(body) // 2 :][:100] + body[:100]
    delimiter = max(_DELIMITERS, key=lambda mark: _fitness(sample, mark))
    rows = [Row(number, line, _split(line, delimiter)) for number, line in lines]
    start = next((i for i, row in enumerate(rows) if not _is_comment(row.text) and _is_data(row.cells)), None)
    if start is None:
        raise refuse("there are no rows with two or more numbers", "write one row for each sample", file)
    data = [row for row in rows[start:] if not _is_comment(row.text)]
    width = Counter(map(_filled_width, data)).most_common(1)[0][0]
    header, above = _header(rows[:start], delimiter, width)
    data = [row for row in above + data if header is None or row.cells != header.cells]
    width = _filled_width(header) if header else width
    table = Table(file, header, data, width)
    if delimiter == " ":  # spaces cannot show which cell is the empty one
        for row in data:
            if len(row.cells) < width and width > 2:
                raise table.fault(
                    row, len(row.cells), "a value is missing, but which is ambiguous", "write NaN for it"
                )
    return table


def _is_comment(line: str) -> bool:
    text = line.lstrip(' \t"')
    return text.startswith(_COMMENTS) and not text.lower().startswith(("#n/a", "#nv"))


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = line.split()
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip(" \t\"'") for cell in cells]


def _fitness(lines: Sequence[str], delimiter: str) -> tuple[int, int]:
    """How many lines the delimiter cuts into several numbers, and into nothing but numbers."""
    split = [_split(line, delimiter) for line in lines]
    clean = sum(
        all(_NUMBER.fullmatch(cell) or cell.lower() in _MISSING for cell in cells) and _is_data(cells)
        for cells in split
    )
    return clean, sum(map(_is_data, split))


def _is_data(cells: Sequence[str]) -> bool:
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    return numbers >= 2 and 2 * numbers >= sum(cell.lower() not in _MISSING for cell in cells) + (
        len(cells) > 3
    )


def _filled_width(row: Row) -> int:
    return max((index + 1 for index, cell in enumerate(row.cells) if cell), default=0)


def _header(above: Sequence[Row], delimiter: str, width: int) -> tuple[Row | None, list[Row]]:
    """The line of column names above the first full row, and the incomplete rows between the two."""
    incomplete: list[Row] = []
    commented = None
    for row in reversed(above):
        text = row.text.lstrip(" \t#%/!") if _is_comment(row.text) else row.text
        if delimiter == " ":
            text = re.sub(r"\s+([(\[].*?[)\]])", "", text)  # units after a name
        cells = _split(text, delimiter)
        numeric = any(_NUMBER.fullmatch(cell) for cell in cells)
        named = Row(row.line, row.text, cells)
        units = all(re.fullmatch(r"[(\[].*[)\]]|-*", cell) for cell in cells)
        if _is_comment(row.text):
            commented = commented or (named if _filled_width(named) == width and not numeric else None)
        elif numeric and len(cells) > 1 and (delimiter != " " or _NUMBER.fullmatch(cells[0])):
            incomplete.insert(0, row)
        elif _filled_width(named) >= 2 and not numeric and not units:
            return named, incomplete
    # Without a header, such lines are as likely an instrument's preamble, unless they start with a number.
    return commented, [row for row in incomplete if _NUMBER.fullmatch(row.cells[0]) or not row.cells[0]]

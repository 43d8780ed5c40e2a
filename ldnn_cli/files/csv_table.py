"""A table of numbers from a workbook, or from CSV text as spreadsheets and instruments write it."""

import itertools
import math
import re
from collections import Counter, deque
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from ldnn_cli.files.csv_blocks import blocks, plain_numbers
from ldnn_cli.files.csv_lines import (
    BLANK,
    MISSING,
    NUMBER,
    Row,
    cells_of,
    filled_width,
    find_header,
    fitness,
    is_comment,
    is_data,
)
from ldnn_cli.files.decoding import as_text
from ldnn_cli.files.errors import Fault, Place, ProblemError, refuse
from ldnn_cli.files.workbook import is_workbook, sheet_text

_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_DELIMITERS = ("\t", ";", "|", ",", " ")
_SAMPLE = 100  # lines from the start, and as many from the middle, which show the delimiter
_LONGEST_HEAD = 100_000  # lines above the first full row that are kept
_MOST_COUNTED = 2000  # rows whose widths vote for the table's
_LONG_LINE = 1000  # characters


@dataclass
class _Marks:
    """The decimal marks met so far."""

    comma: tuple[Row, int] | None = None  # the first cell with one
    point: bool = False
    may_be_thousands: bool = True


@dataclass(frozen=True)
class Table:
    """Its rows are read when they are asked for, so that a long one takes little more room than its text."""

    file: str
    text: str = field(repr=False)
    delimiter: str
    width: int
    header: Row | None
    start: int  # the line of the first full row
    above: list[Row]  # the incomplete rows before that
    units: list[str]  # from a row below the header
    sheet: str  # of a workbook
    named: bool = True  # False if its header only counts the columns
    warnings: tuple[str, ...] = ()
    _counts: list[int] = field(default_factory=list)  # of the rows in each block

    @property
    def unnamed_columns(self) -> list[int]:
        """Those that hold values, which pandas' row index does not."""
        return list(range(bool(self.header and not self.named and not self.header.cells[0]), self.width))

    def fault(self, row: Row, column: int, message: str, fix: str) -> ProblemError:
        cell = row.cells[column] if column < len(row.cells) else ""
        caret = row.text.find(cell) if cell and row.cells.count(cell) == 1 else -1
        place = Place(self.file, row.line, caret if caret >= 0 else None, row.text)
        sheet = f"sheet '{self.sheet}', " * bool(self.sheet)
        return ProblemError(Fault(f"{sheet}row {row.line}, column {column + 1}: {message}", fix, place))

    def _blocks(self) -> Iterator[tuple[int, list[str]]]:
        for number, lines in blocks(self.text):
            if lines := lines[max(self.start - number, 0) :]:
                yield max(number, self.start), lines

    def _rows(self, first: int, lines: list[str]) -> list[Row]:
        rows = self.above * (first == self.start) + [
            Row(number, line, cells_of(line, self.delimiter))
            for number, line in enumerate(lines, first)
            if line.strip(BLANK) and not is_comment(line)
        ]
        return [row for row in rows if not (self.header and self.named and row.cells == self.header.cells)]

    def row(self, index: int) -> Row:
        """The first, or any that `numbers` has given."""
        for block, count in zip(self._blocks(), self._counts or [1], strict=False):
            if index < count:
                return self._rows(*block)[index]
            index -= count
        raise IndexError(index)

    def numbers(self, columns: Sequence[int]) -> NDArray[np.float64]:
        """The chosen columns as (rows, columns), NaN where a value is missing."""
        parts, marks = list[NDArray[np.float64]](), _Marks()
        for first, lines in self._blocks():
            commas = marks.comma is not None and not marks.may_be_thousands
            values = plain_numbers(lines, self.delimiter, self.width, columns, commas) if parts else None
            marks.point |= values is not None and not commas and bool((values % 1 > 0).any())
            parts.append(
                self._by_line(self._rows(first, lines), columns, marks) if values is None else values
            )
        if marks.comma and (marks.point or marks.may_be_thousands):
            message = "it is ambiguous whether this comma marks decimals or thousands"
            raise self.fault(*marks.comma, message, "use a decimal point throughout, and no thousands marks")
        self._counts[:] = map(len, parts)
        return np.concatenate(parts)

    def _by_line(self, rows: list[Row], columns: Sequence[int], marks: _Marks) -> NDArray[np.float64]:
        values = np.full((len(rows), len(columns)), np.nan)
        for index, row in enumerate(rows):
            if any(row.cells[self.width :]):
                message = f"this row has more than the table's {self.width} columns"
                raise self.fault(
                    row, self.width, message, "with decimal commas, separate columns by semicolons"
                )
            if self.delimiter == " " and len(row.cells) < self.width > 2:  # spaces cannot show the empty cell
                raise self.fault(
                    row, len(row.cells), "a value is missing, but which is ambiguous", "write NaN for it"
                )
            for at, column in enumerate(columns):
                cell = row.cells[column] if column < len(row.cells) else ""
                if NUMBER.fullmatch(cell):
                    if "," in cell:
                        marks.comma = marks.comma or (row, column)
                        marks.may_be_thousands &= bool(_THOUSANDS.fullmatch(cell))
                    marks.point |= "." in cell
                    values[index, at] = float(cell.lower().replace(",", ".").replace("d", "e"))
                    if not math.isinf(values[index, at]):
                        continue
                if cell.lower() not in MISSING:
                    fix = "write a plain number without units or thousands marks, or leave the cell empty"
                    raise self.fault(row, column, f"'{cell[:40]}' is not a number", fix)
        return values


def _lines(text: str) -> Iterator[tuple[int, str]]:
    return (
        (number, line)
        for first, lines in blocks(text)
        for number, line in enumerate(lines, first)
        if line.strip(BLANK)
    )


def read_table(content: bytes, file: str, names: Collection[str] = ()) -> Table:
    """`names` are those that its header is likely to have."""
    text, sheets = sheet_text(content, file) if is_workbook(content) else (as_text(content, file), [""])
    middle = text.rfind("\n", 0, len(text) // 2) + 1
    bodies = (
        (line for _, line in _lines(part) if not is_comment(line))
        for part in (text, text[middle : middle + _LONG_LINE * _SAMPLE])
    )
    sample = [line for body in bodies for line in itertools.islice(body, _SAMPLE)]
    delimiter = "\t" if is_workbook(content) else max(_DELIMITERS, key=lambda mark: fitness(sample, mark))
    rows, before = (
        (Row(number, line, cells_of(line, delimiter)) for number, line in _lines(text)),
        deque[Row](maxlen=_LONGEST_HEAD),
    )
    for first in rows:
        if not is_comment(first.text) and is_data(first.cells):
            break
        before.append(first)
    else:
        raise refuse("there are no rows with two or more numbers", "write one row for each sample", file)
    data = [first, *itertools.islice((row for row in rows if not is_comment(row.text)), _MOST_COUNTED)]
    width = Counter(map(filled_width, data)).most_common(1)[0][0]
    header, units, above = find_header(list(before), delimiter, width, names)
    width = filled_width(header) if header else width
    warnings = (f"{file}: read the sheet '{sheets[0]}', and not the others",) * (len(sheets) > 1)
    table = Table(
        file, text, delimiter, width, header, first.line, above, units, sheets[0], warnings=warnings
    )
    return table if header or above else _with_counted_columns(table, data)


def _with_counted_columns(table: Table, data: Sequence[Row]) -> Table:
    """pandas heads columns that have no names with 0, 1 and so on, which may also be a first point."""
    first, *others = data
    indexed = not first.cells[0]
    if not others or first.cells[indexed : table.width] != list(map(str, range(table.width - indexed))):
        return table
    cells = [cell for row in others for cell in row.cells]
    if not indexed and not all(
        NUMBER.fullmatch(cell) and not cell.lstrip("-").isdigit() for cell in cells if cell
    ):
        return table  # pandas gives each float its point
    places = [
        float(row.cells[0].replace(",", ".").lower().replace("d", "e"))
        for row in others
        if NUMBER.fullmatch(row.cells[0])
    ]
    in_order = places == sorted(places)
    if indexed or any(re.fullmatch(r"-?\d+\.0", cell) for cell in cells) or (in_order and places[:1] <= [0]):
        note = f"{table.file}: row {first.line} is taken for the numbers of the columns, and not for a point"
        return replace(
            table, header=first, named=False, start=first.line + 1, warnings=(*table.warnings, note)
        )
    note = f"{table.file}: row {first.line} is read as a point. If it only numbers the columns, name them"
    return replace(table, warnings=(*table.warnings, note))

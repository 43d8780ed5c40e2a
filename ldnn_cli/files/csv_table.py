"""A table of numbers from a workbook, or from CSV text as spreadsheets and instruments write it."""

import csv
import itertools
import math
import re
from collections import Counter, deque
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ldnn_cli.files.errors import Fault, Place, ProblemError, refuse
from ldnn_cli.files.reading import as_text, plain
from ldnn_cli.files.workbook import is_workbook, sheet_text

# ------------------------------------------------------------------------------------------------------------
# Single lines of a CSV file: their cells, and whether they are a comment, names or numbers.

# What Excel and LibreOffice show for a formula that failed, in English and in German.
_IN_GERMAN = ("#nv", "#wert!", "#bezug!", "#zahl!")
_SHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", *_IN_GERMAN)
MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", "missing", "--", *"-—–?.", *_SHEET_ERRORS}
MISSING |= {f"err:{code}" for code in range(501, 541)}  # LibreOffice's
_EXPONENT = r"(?:[eEdD][-+]?[0-9]+)?"
NUMBER = re.compile(rf"[-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+){_EXPONENT}")
# With a mark between the thousands, and another one before any decimals.
GROUPED = re.compile(
    rf"[-+]?[1-9][0-9]{{0,2}}([., '’])[0-9]{{3}}(?:\1[0-9]{{3}})*(?:(?!\1)[.,][0-9]*)?{_EXPONENT}"
)
BLANK = ' \t;,|"'
_ODD_QUOTES = re.compile(r'^(?:[^"\n]*+"[^"\n]*+")*+[^"\n]*+"', re.MULTILINE)


@dataclass(frozen=True)
class Row:
    line: int
    text: str
    cells: list[str]


def is_comment(line: str) -> bool:
    text = line.lstrip(' \t"')
    return text.startswith(("#", "%", "//", "!")) and not text.lower().startswith(_SHEET_ERRORS)


def is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or GROUPED.fullmatch(cell))


def uncommented(line: str) -> str:
    return line.lstrip(" \t#%/!") if is_comment(line) else line


def resembles_a_row(line: str, delimiter: str) -> bool:
    """Return whether a skipped line, such as a comment, may have been meant as a row of numbers."""
    cells = cells_of(uncommented(line), delimiter)
    leading = [bool(NUMBER.match(cell)) for cell in cells]
    return is_data(cells) or (
        delimiter != " " and len(cells) > 1 and (all(leading) or any(map(is_number, cells)))
    )


def is_labelled(row: Row) -> bool:
    """Return whether a line that begins like a comment may be a row of numbers with a label such as #2."""
    return len(row.cells) > 2 and bool(re.fullmatch(r"#\w.*", row.cells[0])) and is_data(row.cells[1:])


def cells_of(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = line.split()
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [_unquoted(cell.strip(' \t"')) for cell in cells]


def _unquoted(cell: str) -> str:
    """Strip single quotes. An apostrophe only at the end stays, as it is the prime of a name such as y'."""
    return cell.strip("' ") if cell.startswith("'") else cell


def with_rows_on_one_line(text: str, delimiter: str) -> tuple[str, list[int]]:
    """Join the lines of each row that has a line break within a quoted cell.

    Blank lines take their place, so that every row keeps its number. Also returns the numbers of the
    joined lines that look like rows of numbers themselves.
    """
    if '"' not in text or not _ODD_QUOTES.search(text := plain(text)):
        return text, []
    lines, absorbed = text.split("\n"), []
    for first, line in enumerate(lines):
        if line.count('"') % 2 and not is_comment(line):
            # A limit of 100 lines keeps the search for a closing quote short.
            following = (line + "\n" for line in lines[first : first + 100])
            reader = csv.reader(following, delimiter=delimiter, skipinitialspace=True, strict=True)
            with suppress(csv.Error):  # the quote is never closed, so it is only a character
                next(reader)
                rest = range(first + 1, first + reader.line_num)
                absorbed += [at + 1 for at in rest if is_data(cells_of(lines[at], delimiter))]
                lines[first : rest.stop] = [" ".join(lines[first : rest.stop]), *[""] * len(rest)]
    return "\n".join(lines), absorbed


def fitness(lines: Sequence[str], delimiter: str) -> tuple[int, int]:
    """Score a delimiter: the lines that it cuts into numbers only, and those that it cuts into mostly
    numbers.
    """
    split = [cells_of(line, delimiter) for line in lines]
    if delimiter == ",":  # 0,5 100,5 is two numbers with decimal commas, and does not hold 5100
        split = [[cell.replace(" ", "?") for cell in cells] for cells in split]
    clean = sum(
        all(is_number(cell) or cell.lower() in MISSING for cell in cells) and is_data(cells)
        for cells in split
    )
    return clean, sum(map(is_data, split))


def is_data(cells: Sequence[str]) -> bool:
    """Return whether two or more cells are numbers, and they are about half or more of those with a value."""
    numbers = sum(map(is_number, cells))
    return numbers >= 2 and 2 * numbers >= sum(cell.lower() not in MISSING for cell in cells) + (
        len(cells) > 3
    )


def filled_width(row: Row) -> int:
    """Return the number of cells up to the last one that is not empty."""
    return max((index + 1 for index, cell in enumerate(row.cells) if cell), default=0)


class Head(NamedTuple):
    names: Row | None
    units: list[str]  # from a row below the names
    incomplete: list[Row]  # between those and the first full row


def named_columns(row: Row, expected: Collection[str]) -> int:
    """Count the cells that are one of the `expected` names, with or without units."""
    return sum(re.split(r"[\s(\[/]", cell.lower())[0] in map(str.lower, expected) for cell in row.cells)


def find_header(above: Sequence[Row], delimiter: str, width: int, expected: Collection[str]) -> Head:
    """Find the column names, their units and any incomplete rows in the lines above the first full row.

    Of two rows of text, the lower holds units if the upper has more of the `expected` names.
    """
    known = partial(named_columns, expected=expected)
    incomplete: list[Row] = []
    names, commented, units = None, None, list[str]()
    for row in reversed(above):
        text = uncommented(row.text)
        if delimiter == " ":
            text = re.sub(r"\s+([(\[].*?[)\]])", "", text)  # units after a name
        cells = cells_of(text, delimiter)
        numeric = any(map(is_number, cells))
        named = Row(row.line, row.text, cells)
        if names:
            if filled_width(named) >= filled_width(names) and known(named) > known(names):
                names, units = named, names.cells
            break
        if is_comment(row.text):
            commented = commented or (named if filled_width(named) == width and not numeric else None)
        elif (numeric and (is_number(cells[0]) or (len(cells) > 1 and delimiter != " "))) or all(
            cell.lower() in MISSING - {"-", "--"}
            for cell in cells  # dashes stand for no unit
        ):
            incomplete.insert(0, row)
        elif all(re.fullmatch(r"[(\[].*[)\]]|-*", cell) for cell in cells):
            units = [cell.strip("([-])") for cell in cells]
        elif filled_width(named) >= 2 and not numeric:
            names = named
    if names:
        return Head(names, units, incomplete)
    # Without a header, such lines are as likely an instrument's preamble, unless they start with a number.
    kept = [row for row in incomplete if is_number(row.cells[0]) or row.cells[0].lower() in MISSING]
    return Head(commented, units, kept)


# ------------------------------------------------------------------------------------------------------------
# Many lines of a CSV file at once, through NumPy's reader. What is not plain is left to be read by line.

_PLAIN_SIGNS = str.maketrans("−－＋．０１２３４５６７８９", "--+.0123456789")
_MAY_BE_SKIPPED = re.compile(rf"\n[{BLANK}]*[\n#%/!]")
_FORTRAN = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d)")


def blocks(text: str) -> Iterator[tuple[int, list[str]]]:
    """Cut the text into blocks, and yield the number of each block's first line and its lines."""
    start, number, mark = 0, 1, "\n" if "\n" in text else "\r"
    while start < len(text):
        # The first block is short, as it is read by line to show how the numbers are written.
        stop = text.find(mark, start + (200_000 if start else 16_000)) + 1 or len(text)
        block = plain(text[start:stop])
        lines = (block if block.isascii() else block.translate(_PLAIN_SIGNS)).removesuffix("\n").split("\n")
        yield number, lines
        start, number = stop, number + len(lines)


def plain_numbers(
    lines: list[str], delimiter: str, width: int, columns: Sequence[int], decimal_commas: bool
) -> NDArray[np.float64] | None:
    """Read lines with `np.loadtxt` as (rows, columns). Return None if reading by line might differ."""
    if _MAY_BE_SKIPPED.search("\n".join(["", *lines, ""])):
        if any(resembles_a_row(line, delimiter) for line in filter(is_comment, lines)):
            return None  # such a line must be read or counted
        lines = [line for line in lines if line.strip(BLANK) and not is_comment(line)]
    block = "\n".join(lines)
    if not lines or (decimal_commas and delimiter == ",") or not _is_as_wide(lines, delimiter, width):
        return None
    if decimal_commas:  # and a point among them must not pass
        block = block.replace(".", "¤").replace(",", ".")
    for mended in (False, True):
        block = _FORTRAN.sub("e", _with_nan(block, delimiter)) if mended else block
        with suppress(ValueError):
            values = np.loadtxt(
                block.split("\n"),
                delimiter=None if delimiter == " " else delimiter,
                comments=None,
                quotechar='"',
                usecols=columns,
                ndmin=2,
            )
            return values if len(values) == len(lines) and not np.isinf(values).any() else None
    return None


def _is_as_wide(lines: list[str], delimiter: str, width: int) -> bool:
    """Return whether no line has more than `width` cells, nor fewer if spaces separate them."""
    if delimiter == " ":
        return {len(line.split()) for line in lines} == {width}
    return max(line.rstrip(delimiter).count(delimiter) for line in lines) < width


def _with_nan(block: str, delimiter: str) -> str:
    """Replace the marks of missing values by nan."""
    words, edge = "|".join(map(re.escape, MISSING - {"", "."})), re.escape(delimiter) + r"\n"
    word = f"(?:{words})" if delimiter == " " else f" *(?:{words})? *"
    return re.sub(rf"(?i)([{edge}]){word}(?=[{edge}])", r"\1nan", f"\n{block}\n")[1:-1]


# ------------------------------------------------------------------------------------------------------------
# The whole table.

_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_AMBIGUOUS = (
    "it is ambiguous whether this mark stands for decimals or for thousands",
    "use a decimal point throughout, and no thousands marks",
)
_SAMPLE = 100  # lines from the start, and as many from the middle, which show the delimiter


@dataclass
class _Marks:
    """The decimal marks met so far."""

    comma: tuple[Row, int] | None = None  # the first cell with one
    point: bool = False
    may_be_thousands: bool = True
    grouping: str = ""  # the point or the comma, once a number has shown that it stands between thousands
    # Columns with a point, and columns with a whole number. 2.400 beside 883 may well be 2400.
    pointed: set[int] = field(default_factory=set)
    whole: set[int] = field(default_factory=set)
    points_may_group: bool = True


@dataclass
class Table:
    """A table whose rows are parsed on demand, so that a long one takes little more memory than its text."""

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
    warnings: tuple[str, ...] = ()  # `numbers` adds to them
    _counts: list[int] = field(default_factory=list)  # of the rows in each block
    _has_labels: bool = False  # the first column is not read, so a # there need not start a comment

    @property
    def unnamed_columns(self) -> list[int]:
        """The columns that hold values: all but pandas' row index, in a table that has no column names."""
        return list(range(bool(self.header and not self.named and not self.header.cells[0]), self.width))

    def fault(self, row: Row, column: int, message: str, fix: str) -> ProblemError:
        """Return the error for one cell, with its row and column."""
        cell = row.cells[column] if column < len(row.cells) else ""
        caret = row.text.find(cell) if cell and row.cells.count(cell) == 1 else -1
        place = Place(self.file, row.line, caret if caret >= 0 else None, row.text)
        sheet = f"sheet '{self.sheet}', " * bool(self.sheet)
        return ProblemError(Fault(f"{sheet}row {row.line}, column {column + 1}: {message}", fix, place))

    def _blocks(self) -> Iterator[tuple[int, list[str]]]:
        for number, lines in blocks(self.text):
            if lines := lines[max(self.start - number, 0) :]:
                yield max(number, self.start), lines

    def _rows(self, first: int, lines: list[str]) -> tuple[list[Row], list[Row]]:
        """Return the rows to read, and the rows of numbers that are commented out."""
        rows, commented = self.above * (first == self.start), []
        for number, line in enumerate(lines, first):
            row = Row(number, line, cells_of(line, self.delimiter))
            if is_comment(line) and not (self._has_labels and is_labelled(row)):
                commented += [row] * resembles_a_row(line, self.delimiter)
            elif line.strip(BLANK) and not (self.header and self.named and row.cells == self.header.cells):
                rows.append(row)
        return rows, commented

    def row(self, index: int) -> Row:
        """Return a row by its index in the result of `numbers`. Until that is called, only row 0 exists."""
        for block, count in zip(self._blocks(), self._counts or [1], strict=False):
            if index < count:
                return self._rows(*block)[0][index]
            index -= count
        raise IndexError(index)

    def numbers(self, columns: Sequence[int]) -> NDArray[np.float64]:
        """Return the chosen columns as an array (rows, columns), with NaN where a value is missing."""
        self._has_labels, marks = 0 not in columns, _Marks()
        parts, notes = self._read(columns, marks)
        if marks.grouping:  # that decides how 1,234 or 1.234 in an earlier row is to be read
            parts, notes = self._read(columns, marks := _Marks(grouping=marks.grouping))
        if marks.comma and (marks.point or marks.may_be_thousands):
            raise self.fault(*marks.comma, *_AMBIGUOUS)
        if marks.pointed & marks.whole and marks.points_may_group and self.delimiter != ",":
            notes.append(
                f"{self.file}: a number such as 1.234 is read with a decimal point. "
                "If that marks thousands, remove it"
            )
        self._counts, self.warnings = list(map(len, parts)), (*self.warnings, *notes)
        return np.concatenate(parts)

    def _read(self, columns: Sequence[int], marks: _Marks) -> tuple[list[NDArray[np.float64]], list[str]]:
        """Return the values of each block, and what to say of the rows that begin like a comment."""
        parts, left_out, labelled = list[NDArray[np.float64]](), list[int](), list[int]()
        for first, lines in self._blocks():
            commas = marks.comma is not None and not marks.may_be_thousands
            is_plain = parts and marks.grouping != "."
            values = plain_numbers(lines, self.delimiter, self.width, columns, commas) if is_plain else None
            if values is None:
                rows, commented = self._rows(first, lines)
                left_out += [row.line for row in commented]
                labelled += [row.line for row in rows if is_comment(row.text)]
                values = self._by_line(rows, columns, marks)
            else:
                marks.point |= not commas and bool((values % 1 > 0).any())
            parts.append(values)
        return parts, [
            *_counted(self.file, left_out, "skipped {} of numbers behind a comment sign"),
            *_counted(
                self.file, labelled, "read {} whose label begins with #; a space after it makes a comment"
            ),
        ]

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
                if is_number(cell):
                    values[index, at] = self._number(row, column, marks)
                    if not math.isinf(values[index, at]):
                        continue
                if cell.lower() not in MISSING:
                    fix = "write a plain number without units, or leave the cell empty"
                    raise self.fault(row, column, f"'{cell[:40]}' is not a number", fix)
        return values

    def _number(self, row: Row, column: int, marks: _Marks) -> float:
        """Read a point or a comma as the decimal mark, unless the table shows that it groups thousands."""
        cell = row.cells[column]
        grouped = GROUPED.fullmatch(cell)
        if grouped and (grouped[1] == marks.grouping or not NUMBER.fullmatch(cell)):
            marks.grouping = marks.grouping or grouped[1].strip(" '’")
            marks.may_be_thousands &= "," not in (cell := cell.replace(grouped[1], ""))
        if marks.grouping and marks.grouping in cell:
            raise self.fault(row, column, *_AMBIGUOUS)
        if "," in cell:
            marks.comma = marks.comma or (row, column)
            marks.may_be_thousands &= bool(_THOUSANDS.fullmatch(cell)) and marks.grouping != "."
        marks.point |= "." in cell
        marks.points_may_group &= "." not in cell or (grouped is not None and grouped[1] == ".")
        (marks.pointed if "." in cell else marks.whole).add(column)
        return float(cell.lower().replace(",", ".").replace("d", "e"))


def _counted(file: str, lines: Sequence[int], what: str) -> tuple[str, ...]:
    return (f"{file}: {what.format(f'{len(lines)} row(s)')} (the first is row {lines[0]})",) if lines else ()


def _lines(text: str) -> Iterator[tuple[int, str]]:
    return (
        (number, line)
        for first, lines in blocks(text)
        for number, line in enumerate(lines, first)
        if line.strip(BLANK)
    )


def read_table(content: bytes, file: str, names: Collection[str] = (), sheet: str | None = None) -> Table:
    """Find the delimiter, the header and the first row of a CSV file or of a workbook's `sheet`.

    `names` are those that the header is likely to have.
    """
    if sheet is not None and not is_workbook(content):
        raise refuse("this is no workbook, so it has no sheets", "remove the key 'sheet'", file)
    text, sheets = (
        sheet_text(content, file, sheet) if is_workbook(content) else (as_text(content, file), [""])
    )
    middle = text.rfind("\n", 0, len(text) // 2) + 1
    # The sample from the middle allows for lines of 1000 characters.
    bodies = (
        (line for _, line in _lines(part) if not is_comment(line) or re.match(r"#\w", line))
        for part in (text, text[middle : middle + 1000 * _SAMPLE])
    )
    sample = [line for body in bodies for line in itertools.islice(body, _SAMPLE)]
    delimiter = (
        "\t"
        if is_workbook(content)
        else max(("\t", ";", "|", ",", " "), key=lambda mark: fitness(sample, mark))
    )
    text, absorbed = (text, []) if is_workbook(content) else with_rows_on_one_line(text, delimiter)
    lines = (Row(number, line, cells_of(line, delimiter)) for number, line in _lines(text))
    before, rows = _head(lines, names)
    if (first := next(rows, None)) is None:
        raise refuse("there are no rows with two or more numbers", "write one row for each sample", file)
    # The table's width is the most common one among its first rows.
    data = [first, *itertools.islice((row for row in rows if not is_comment(row.text)), 2000)]
    width = Counter(map(filled_width, data)).most_common(1)[0][0]
    header, units, above = find_header(before, delimiter, width, names)
    width = filled_width(header) if header else width
    passed = [
        row.line
        for row in before
        if row not in above and row.line != (header and header.line)
        if (
            resembles_a_row(row.text, delimiter)
            if header and row.line > header.line
            else is_data(row.cells) and not is_comment(row.text)
        )
    ]
    warnings = (
        *[f"{file}: read the sheet '{sheets[0]}', and not the others; 'sheet:' picks one"]
        * (len(sheets) > 1),
        *_counted(file, passed, "skipped {} of numbers above the table"),
        *_counted(file, absorbed, "took {} of numbers for the rest of a quoted cell above"),
    )
    table = Table(
        file, text, delimiter, width, header, first.line, above, units, sheets[0], warnings=warnings
    )
    return table if header or above else _with_counted_columns(table, data)


def _head(rows: Iterator[Row], names: Collection[str]) -> tuple[list[Row], Iterator[Row]]:
    """Split the lines into those above the first full row of the table, and the rest.

    A line such as Gain,1,2 may be a labelled row, or a part of an instrument's preamble. It is the latter
    if a better header follows before any row that begins with a number.
    """
    # Only the last 100,000 lines above the first full row are kept.
    before, doubtful, merit = deque[Row](maxlen=100_000), list[Row](), -1
    for row in rows:
        comment = is_comment(row.text)
        if (is_labelled(row) and merit >= 0) if comment else is_data(row.cells):
            doubtful.append(row)
            if is_number(row.cells[0]) or not row.cells[0] or len(doubtful) > _SAMPLE:
                break
            continue
        is_text = not comment and filled_width(row) > 1 and not any(map(is_number, row.cells))
        if is_text and (named := named_columns(row, names)) > merit:
            before.extend(doubtful)
            doubtful, merit = [], named
        (doubtful or before).append(row)
    return list(before), itertools.chain(doubtful, rows)


def _with_counted_columns(table: Table, data: Sequence[Row]) -> Table:
    """Decide whether a first row 0, 1, ... is data, or pandas' header for columns that have no names."""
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

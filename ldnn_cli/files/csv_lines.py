"""Single lines of a CSV file: their cells, and whether they are a comment, names or numbers."""

import csv
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from ldnn_cli.files.decoding import plain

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
_COMMENTS = ("#", "%", "//", "!")
_ODD_QUOTES = re.compile(r'^(?:[^"\n]*+"[^"\n]*+")*+[^"\n]*+"', re.MULTILINE)
_MOST_LINES_OF_A_ROW = 100  # which keeps the search for a closing quote short


@dataclass(frozen=True)
class Row:
    line: int
    text: str
    cells: list[str]


def is_comment(line: str) -> bool:
    text = line.lstrip(' \t"')
    return text.startswith(_COMMENTS) and not text.lower().startswith(_SHEET_ERRORS)


def is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or GROUPED.fullmatch(cell))


def uncommented(line: str) -> str:
    return line.lstrip(" \t#%/!") if is_comment(line) else line


def resembles_a_row(line: str, delimiter: str) -> bool:
    """Whether a line that is passed over, such as a comment, may have been meant as a row of numbers."""
    cells = cells_of(uncommented(line), delimiter)
    leading = [bool(NUMBER.match(cell)) for cell in cells]
    return is_data(cells) or (
        delimiter != " " and len(cells) > 1 and (all(leading) or any(map(is_number, cells)))
    )


def is_labelled(row: Row) -> bool:
    """Whether it begins like a comment, but may be a row of numbers whose label is one such as #2."""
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
    """An apostrophe only at the end is a prime, which belongs to a name such as y'."""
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
            following = (line + "\n" for line in lines[first : first + _MOST_LINES_OF_A_ROW])
            reader = csv.reader(following, delimiter=delimiter, skipinitialspace=True, strict=True)
            with suppress(csv.Error):  # the quote is never closed, so it is only a character
                next(reader)
                rest = range(first + 1, first + reader.line_num)
                absorbed += [at + 1 for at in rest if is_data(cells_of(lines[at], delimiter))]
                lines[first : rest.stop] = [" ".join(lines[first : rest.stop]), *[""] * len(rest)]
    return "\n".join(lines), absorbed


def fitness(lines: Sequence[str], delimiter: str) -> tuple[int, int]:
    """How many lines the delimiter cuts into several numbers, and into nothing but numbers."""
    split = [cells_of(line, delimiter) for line in lines]
    if delimiter == ",":  # 0,5 100,5 is two numbers with decimal commas, and does not hold 5100
        split = [[cell.replace(" ", "?") for cell in cells] for cells in split]
    clean = sum(
        all(is_number(cell) or cell.lower() in MISSING for cell in cells) and is_data(cells)
        for cells in split
    )
    return clean, sum(map(is_data, split))


def is_data(cells: Sequence[str]) -> bool:
    numbers = sum(map(is_number, cells))
    return numbers >= 2 and 2 * numbers >= sum(cell.lower() not in MISSING for cell in cells) + (
        len(cells) > 3
    )


def filled_width(row: Row) -> int:
    return max((index + 1 for index, cell in enumerate(row.cells) if cell), default=0)


class Head(NamedTuple):
    names: Row | None
    units: list[str]  # from a row below the names
    incomplete: list[Row]  # between those and the first full row


def named_columns(row: Row, expected: Collection[str]) -> int:
    """Count the cells that are one of the `expected` names, with or without units."""
    return sum(re.split(r"[\s(\[/]", cell.lower())[0] in map(str.lower, expected) for cell in row.cells)


def find_header(above: Sequence[Row], delimiter: str, width: int, expected: Collection[str]) -> Head:
    """Of two rows of text, the lower holds units if the upper has more of the `expected` names."""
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

"""Single lines of a CSV file: their cells, and whether they are a comment, names or numbers."""

import csv
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

MISSING = {
    "",
    "na",
    "n/a",
    "nan",
    "-nan",
    "null",
    "none",
    "-",
    "--",
    "—",
    "–",
    "?",
    ".",
    "#n/a",
    "#nv",
    "missing",
}
NUMBER = re.compile(r"[-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eEdD][-+]?[0-9]+)?")
BLANK = ' \t;,|"'
_COMMENTS = ("#", "%", "//", "!")


@dataclass(frozen=True)
class Row:
    line: int
    text: str
    cells: list[str]


def is_comment(line: str) -> bool:
    text = line.lstrip(' \t"')
    return text.startswith(_COMMENTS) and not text.lower().startswith(("#n/a", "#nv"))


def cells_of(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = line.split()
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip(" \t\"'") for cell in cells]


def fitness(lines: Sequence[str], delimiter: str) -> tuple[int, int]:
    """How many lines the delimiter cuts into several numbers, and into nothing but numbers."""
    split = [cells_of(line, delimiter) for line in lines]
    clean = sum(
        all(NUMBER.fullmatch(cell) or cell.lower() in MISSING for cell in cells) and is_data(cells)
        for cells in split
    )
    return clean, sum(map(is_data, split))


def is_data(cells: Sequence[str]) -> bool:
    numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in cells)
    return numbers >= 2 and 2 * numbers >= sum(cell.lower() not in MISSING for cell in cells) + (
        len(cells) > 3
    )


def filled_width(row: Row) -> int:
    return max((index + 1 for index, cell in enumerate(row.cells) if cell), default=0)


class Head(NamedTuple):
    names: Row | None
    units: list[str]  # from a row below the names
    incomplete: list[Row]  # between those and the first full row


def find_header(above: Sequence[Row], delimiter: str, width: int, expected: Collection[str]) -> Head:
    """Of two rows of text, the lower holds units if the upper has more of the `expected` names."""

    def known(row: Row) -> int:
        return sum(cell.lower() in map(str.lower, expected) for cell in row.cells)

    incomplete: list[Row] = []
    names, commented, units = None, None, list[str]()
    for row in reversed(above):
        text = row.text.lstrip(" \t#%/!") if is_comment(row.text) else row.text
        if delimiter == " ":
            text = re.sub(r"\s+([(\[].*?[)\]])", "", text)  # units after a name
        cells = cells_of(text, delimiter)
        numeric = any(NUMBER.fullmatch(cell) for cell in cells)
        named = Row(row.line, row.text, cells)
        if names:
            if filled_width(named) >= filled_width(names) and known(named) > known(names):
                names, units = named, names.cells
            break
        if is_comment(row.text):
            commented = commented or (named if filled_width(named) == width and not numeric else None)
        elif numeric and len(cells) > 1 and (delimiter != " " or NUMBER.fullmatch(cells[0])):
            incomplete.insert(0, row)
        elif all(re.fullmatch(r"[(\[].*[)\]]|-*", cell) for cell in cells):
            units = [cell.strip("([-])") for cell in cells]
        elif filled_width(named) >= 2 and not numeric:
            names = named
    if names:
        return Head(names, units, incomplete)
    # Without a header, such lines are as likely an instrument's preamble, unless they start with a number.
    kept = [row for row in incomplete if NUMBER.fullmatch(row.cells[0]) or not row.cells[0]]
    return Head(commented, units, kept)

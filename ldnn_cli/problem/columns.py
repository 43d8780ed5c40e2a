"""Finding columns and their units by the header of a table, for sampled functions and for observations."""

import re
from collections.abc import Sequence

from ldnn_cli.expression.lexer import spelled_name
from ldnn_cli.files.csv_table import Table

# A name, brackets with its arguments or units, and perhaps units after a slash or a word.
_LABEL = re.compile(r"([^(\[/]*?)\s*(?:(?:\(.*?\)|\[.*?\])\s*)*+(?:/\s*(.*)|(?<=[)\]\s])[^\W\d].*)?")


def skipped(file: str, count: int) -> tuple[str, ...]:
    """Return the warning that so many missing values were skipped, or nothing if there were none."""
    return (f"{file}: skipped {count} missing value(s)",) if count else ()


def column_labels(table: Table, variables: Sequence[str], functions: Sequence[str]) -> list[str]:
    """Return the column names without units or arguments: 'y(x) [m]' and 'y / m' are y.

    A formula such as y', y(x)^2 or y/x stays as it is, and so names no function.
    """
    labels = []
    for cell in table.header.cells if table.header and table.named else []:
        cell = re.sub(r"(?i)^(sigma|σ)\s*[( ](\w+)\)?", r"sigma_\2", cell)
        whole, parts = spelled_name(cell), _LABEL.fullmatch(cell)
        if whole and whole in (*variables, *functions):  # as u[1] is
            labels.append(whole)
            continue
        name = (spelled_name(parts[1]) or parts[1]) if parts else cell
        divisor = spelled_name(parts[2] or "") if parts else None
        is_quotient = name not in variables and divisor in (*variables, *functions)
        labels.append(cell if is_quotient else name)
    return labels


def column_named(
    table: Table, labels: Sequence[str], names: Sequence[str], others: Sequence[str] = ()
) -> int | None:
    """Return the index of the column with one of `names`, or None.

    If none matches exactly, letter case is ignored, except for labels that are among `others`.
    """
    found = [i for i, label in enumerate(labels) if label in names] or [
        i for i, label in enumerate(labels) if label.lower() in map(str.lower, names) and label not in others
    ]
    if len(found) > 1 and table.header:
        raise table.fault(table.header, found[1], f"a second column for '{names[0]}'", "keep one")
    return found[0] if found else None


def reported_columns(labels: Sequence[str]) -> list[int]:
    """Return the columns that --output adds to an unknown, such as y_exact, which are not data."""
    found = [(index, *label.rpartition("_")[::2]) for index, label in enumerate(labels)]
    return [
        index
        for index, name, what in found
        if name in labels and (what in ("exact", "band") or (what == "error" and f"{name}_exact" in labels))
    ]


def stated_unit(table: Table, column: int, names: Sequence[str]) -> str:
    """Return a column's unit, from 'y [mV]', 'y (mV)', 'y / mV' or a row of units, but not from 'y(x)'."""
    assert table.header is not None
    cell = table.header.cells[column]
    found = re.search(r"\[(.*)\]$|\(([^()]*)\)$|/(.*)", cell)
    unit = "".join((found[found.lastindex or 0] if found else "").split())
    if unit and not set(unit.split(",")) <= set(names):
        return unit
    return "".join(table.units[column : column + 1])

"""A table of plain text, and its forms as Markdown, LaTeX, CSV and a workbook."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from ldnn_cli.files.errors import printable
from ldnn_cli.files.workbook import names_a_workbook, write_workbook
from ldnn_cli.files.writing import write_text

MISSING = "-"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|-")
_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


@dataclass(frozen=True)
class Table:
    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    keys: int = 1  # leading columns that name a row, repeated if the table must be split
    notes: Sequence[str] = ()

    def is_numeric(self, column: int) -> bool:
        return all(_NUMBER.fullmatch(row[column]) for row in self.rows if row[column])


def number(value: float | None, form: str) -> str:
    """Format a number, or return `MISSING` if it is None or not finite. The form "r" gives every digit."""
    if value is None or not math.isfinite(value):
        return MISSING
    return repr(value) if form == "r" else format(value, form)


def markdown_text(text: str) -> str:
    text = printable(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*_\[\]|~$#!@])", r"\\\1", text).replace("://", r"\://")


def as_markdown(table: Table) -> str:
    def line(cells: Iterable[str]) -> str:
        return "| " + " | ".join(cells) + " |"

    rule = line("---:" if table.is_numeric(i) else "---" for i in range(len(table.headers)))
    lines = [line(map(markdown_text, row)) for row in (table.headers, *table.rows)]
    notes = ["", *(f"- {markdown_text(note)}" for note in table.notes)] if table.notes else []
    return "\n".join(
        [f"**{markdown_text(table.title).strip()}**", "", lines[0], rule, *lines[1:], *notes, ""]
    )


def _latex_text(text: str) -> str:
    if found := re.fullmatch(r"(-?[\d.]+)e([-+]\d+)", text):
        return "$0$" if not float(found[1]) else rf"${found[1]}\times10^{{{int(found[2])}}}$"
    if _NUMBER.fullmatch(text) and text != MISSING:
        return f"${text}$"
    return "".join(_LATEX.get(char, char) for char in printable(text))


def as_latex(table: Table) -> str:
    header, *rows = (" & ".join(map(_latex_text, row)) + r" \\" for row in (table.headers, *table.rows))
    columns = "".join("r" if table.is_numeric(i) else "l" for i in range(len(table.headers)))
    caption = _latex_text(table.title + ".")
    lines = [
        *(f"% {printable(note)}" for note in table.notes),
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{caption}}}",
        rf"\begin{{tabular}}{{{columns}}}",
        r"\hline",
    ]
    return "\n".join([*lines, header, r"\hline", *rows, r"\hline", r"\end{tabular}", r"\end{table}", ""])


def csv_line(cells: Iterable[str]) -> str:
    """Return one line of CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: str) -> str:
        risky = cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell)
        return "" if cell == MISSING else "'" + cell if risky else cell

    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerow(inert(printable(cell)) for cell in cells)
    return buffer.getvalue()


def as_csv(table: Table) -> str:
    return "".join(map(csv_line, (table.headers, *table.rows)))


FORMATS = {"markdown": as_markdown, "latex": as_latex, "csv": as_csv}


def write_table(path: Path, table: Table) -> None:
    """Write a workbook if the name ends in .xlsx, and otherwise CSV. Key columns always stay text."""
    if not names_a_workbook(path):
        return write_text(path, as_csv(table))
    numeric = [column >= table.keys and table.is_numeric(column) for column in range(len(table.headers))]
    rows = (
        [
            None if cell in ("", MISSING) else float(cell) if is_number else cell
            for cell, is_number in zip(row, numeric, strict=True)
        ]
        for row in table.rows
    )
    return write_workbook(path, [table.headers, *rows])

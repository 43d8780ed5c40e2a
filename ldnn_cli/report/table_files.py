"""Tables in files: a workbook if the name ends in .xlsx, and otherwise CSV."""

from pathlib import Path

from ldnn_cli.files.workbook import names_a_workbook, write_workbook
from ldnn_cli.files.writing import write_text
from ldnn_cli.report.table import MISSING, Table, as_csv


def write_table(path: Path, table: Table) -> None:
    """Its key columns are names, however much they look like numbers."""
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

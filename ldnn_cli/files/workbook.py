"""Excel's .xlsx files, through openpyxl."""

import io
import itertools
import math
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from ldnn_cli.files import limits
from ldnn_cli.files.errors import ProblemError, printable, refuse
from ldnn_cli.files.writing import replacing

MOST_ROWS = 1_048_576  # of a sheet


def is_workbook(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))  # a ZIP archive, or an old .xls file


def sheet_text(
    content: bytes, file: str, name: str | None = None, looked_at: int | None = None
) -> tuple[str, list[str]]:
    """Return a sheet as cells between tabs, and the names of the sheets that could have been meant.

    Without a `name` those are the visible sheets that have a row of numbers, within so many rows if that
    is given, and the first of them is read.
    """
    import openpyxl  # slow to import

    try:
        if (
            sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
            > limits.TABLE_BYTES
        ):
            raise refuse(
                f"unpacked, this is larger than {limits.TABLE_BYTES:,} bytes", "save it as CSV", file
            )
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            visible = (sheet for sheet in book.worksheets if sheet.sheet_state == "visible")
            sheets = (
                [sheet for sheet in visible if _has_numbers(sheet, looked_at)]
                if name is None
                else [sheet for sheet in book.worksheets if sheet.title.strip().casefold() == name.casefold()]
            )
            if name is not None and not sheets:
                raise refuse(f"there is no sheet '{name}'", f"use one of {', '.join(book.sheetnames)}", file)
            text = "\n".join("\t".join(map(_text, row)) for sheet in sheets[:1] for row in _rows(sheet))
    except ProblemError:
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl each have their own
        raise refuse(
            f"this is no .xlsx workbook, or it is damaged ({error})", "save it as .xlsx or CSV", file
        ) from None
    return text, [printable(sheet.title) for sheet in sheets]


def _rows(sheet: Any) -> Iterator[Sequence[Any]]:
    sheet.reset_dimensions()  # some programs state too few
    yield from sheet.iter_rows(values_only=True)


def _has_numbers(sheet: Any, looked_at: int | None) -> bool:
    rows = itertools.islice(_rows(sheet), looked_at)
    return any(sum(_text(cell).lstrip("-+.")[:1].isdigit() for cell in row) > 1 for row in rows)


def _text(cell: Any) -> str:
    return "" if cell is None else printable(cell) if isinstance(cell, str) else str(cell)


def names_a_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx"


def check_rows(path: Path | None, count: int) -> None:
    """Refuse a table of so many rows below its header, if it is to be a workbook and would not fit."""
    if path and names_a_workbook(path) and count >= MOST_ROWS:
        raise refuse(
            f"a sheet holds only {MOST_ROWS:,} rows", "write a .csv file, or fewer points", str(path)
        )


def write_workbook(path: Path, rows: Iterable[Sequence[str | float | None]]) -> None:
    """Write rows to one sheet. Text never becomes a formula, and numbers keep every digit."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet("ldnn")

    def cell(value: str | float | None) -> Any:
        if value is None or (isinstance(value, float) and not math.isfinite(value)):
            return None
        typed = WriteOnlyCell(sheet, printable(value) if isinstance(value, str) else repr(value))
        typed.data_type = "s" if isinstance(value, str) else "n"
        return typed

    rows = iter(rows)
    for row in itertools.islice(rows, MOST_ROWS):
        sheet.append(list(map(cell, row)))
    with replacing(path) as file:
        book.save(file)
        check_rows(path, 0 if next(rows, None) is None else MOST_ROWS)

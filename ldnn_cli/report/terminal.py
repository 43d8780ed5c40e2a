"""Tables and text on the console. Users' text is never read as markup, and no digit is cut off."""

from collections.abc import Iterable, Iterator

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from ldnn_cli.files.errors import printable
from ldnn_cli.report.table import Table

STYLES = {
    "converged": "green",
    "regularized": "green",
    "pass": "green",
    "inaccurate": "yellow",
    "failed": "red",
    "invalid": "red",
    "FAIL": "red",
}


def say(console: Console, text: str, style: str = "") -> None:
    console.print(Text(printable(text), style), soft_wrap=not console.is_terminal)


def print_tables(console: Console, tables: Iterable[Table]) -> None:
    """Print tables with their titles and notes. One that is too wide is split into groups of columns."""
    for table in tables:
        console.print()
        say(console, table.title, "bold")
        widths = [
            max(cell_len(row[i]) for row in (table.headers, *table.rows)) for i in range(len(table.headers))
        ]
        # For a long table, rich's layout is too slow.
        if len(table.rows) > 400:
            lines = (
                "  ".join(printable(cell).rjust(width) for cell, width in zip(row, widths, strict=True))
                for row in (table.headers, *table.rows)
            )
            console.file.writelines(line + "\n" for line in lines)
        else:
            numeric = [table.is_numeric(i) for i in range(len(widths))]
            # A column of text may be folded, but a number never is.
            needed = [
                width if is_number else min(width, 24)
                for width, is_number in zip(widths, numeric, strict=True)
            ]
            for columns in _fitting(needed, table.keys, console.width):
                least = sum(needed[i] + 2 for i in columns) - 2
                shown = RichTable(
                    box=box.SIMPLE_HEAD,
                    show_edge=False,
                    pad_edge=False,
                    padding=(0, 1, 0, 0),
                    width=least if least > console.width else None,
                )
                for i in columns:
                    shown.add_column(
                        Text(printable(table.headers[i])),
                        justify="right" if numeric[i] else "left",
                        overflow="fold",
                        no_wrap=needed[i] == widths[i],
                    )
                for row in table.rows:
                    shown.add_row(*(Text(printable(row[i]), STYLES.get(row[i], "")) for i in columns))
                console.print(shown, crop=False)
                if columns[-1] < len(widths) - 1:
                    console.print()
        for note in table.notes:
            say(console, note)


def _fitting(widths: list[int], keys: int, room: int) -> Iterator[list[int]]:
    """Yield groups of columns that fit side by side, each led by the key columns."""
    group = list(range(keys))
    for column in range(keys, len(widths)):
        if len(group) > keys and sum(widths[i] + 2 for i in (*group, column)) - 2 > room:
            yield group
            group = list(range(keys))
        group.append(column)
    yield group

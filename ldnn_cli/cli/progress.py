"""Progress on standard error: a live line on a terminal, and a plain line now and then in a pipe."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.text import Text

from ldnn_cli.files.errors import printable


@contextmanager
def progress_line(quiet: bool) -> Iterator[Callable[[str], None]]:
    """Yield a function that shows a few words on the current state of the work."""
    console = Console(stderr=True)
    # Under --debug every line is kept, as it tells which solve the lines of the error estimate belong to.
    debugging = logging.getLogger("ldnn_cli").isEnabledFor(logging.DEBUG)
    if console.is_terminal and not (quiet or debugging):
        with console.status("starting", spinner="line") as status:
            yield lambda text: status.update(Text(printable(text)))
        return
    due = 0.0

    def tell(text: str) -> None:
        nonlocal due
        if not quiet and (debugging or time.monotonic() >= due):
            due = time.monotonic() + 2.0
            print(printable(text), file=sys.stderr, flush=True)

    yield tell


@contextmanager
def progress_bar(total: int, quiet: bool) -> Iterator[Callable[[str], None]]:
    """Yield a function to call with a few words on each finished item."""
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    console = Console(stderr=True)
    columns = (
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        TextColumn("{task.description}", markup=False),
    )
    with Progress(*columns, console=console, transient=True, disable=quiet or not console.is_terminal) as bar:
        task, done = bar.add_task("starting", total=total), 0

        def advance(text: str) -> None:
            nonlocal done
            done += 1
            bar.update(task, advance=1, description=printable(text))
            if not (quiet or console.is_terminal):
                print(f"[{done}/{total}] {printable(text)}", file=sys.stderr, flush=True)

        yield advance

"""ldnn solve --watch: the same solve after each save, in a process that has done its imports already."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from ldnn_cli.cli.delivery import error_text
from ldnn_cli.files.errors import ProblemError, printable
from ldnn_cli.files.inputs import FileState, file_state, note_input, recording_inputs

_POLL = 0.04  # seconds. Asking the few files works on every system and disk, and costs nothing.


class _OutdatedError(Exception):
    """A file was saved again while its last state was being solved."""


class Watcher:
    """It watches every file that the last round tried to read, also one that was missing or faulty."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._states: dict[Path, FileState] = {}

    def interrupting(self, tell: Callable[[str], None]) -> Callable[[str], None]:
        """Return a progress function that ends the solve once one of its files has changed."""

        def progress(text: str) -> None:
            if self._now() != self._states:
                raise _OutdatedError
            tell(text)

        return progress

    def repeat(self, solve: Callable[["Watcher"], int]) -> NoReturn:
        """Solve after each change, until the user interrupts."""
        from rich.console import Console

        while True:
            Console().clear()
            try:
                with recording_inputs() as self._states:
                    note_input(self._file)
                    solve(self)
            except _OutdatedError:
                self._let_it_settle()
                continue
            except OSError:  # standard output is closed or full
                raise
            except Exception as error:
                crash = f"Error: ldnn itself failed with {error!r}."
                print(error_text(error) if isinstance(error, ProblemError) else crash, file=sys.stderr)
            sys.stdout.flush()
            print(printable(f"Watching {self._file}. Ctrl-C ends it."), file=sys.stderr, flush=True)
            while self._now() == self._states:
                time.sleep(_POLL)
            self._let_it_settle()

    def _now(self) -> dict[Path, FileState]:
        return {path: file_state(path) for path in self._states}

    def _let_it_settle(self) -> None:
        """An editor may empty or remove a file before it writes it."""
        while (now := self._now()) != self._states:
            self._states = now
            time.sleep(_POLL)

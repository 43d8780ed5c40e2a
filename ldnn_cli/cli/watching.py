"""ldnn solve --watch: the same solve after each save, in a process that has imported torch already."""

import importlib
import os
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NoReturn

from ldnn_cli.cli.delivery import error_text
from ldnn_cli.files.errors import ProblemError, printable

_POLL = 0.04  # seconds. Asking the few files works on every system and disk, and costs nothing.
_TABLES = (".csv", ".tsv", ".txt", ".dat", ".xlsx")

Stamp = tuple[int, int, int] | None


class _OutdatedError(Exception):
    """A file was saved again while its last state was being solved."""


def _stamp(path: Path) -> Stamp:
    try:
        facts = path.stat()
    except (OSError, ValueError):
        return None
    return facts.st_mtime_ns, facts.st_size, facts.st_ino


class Watcher:
    def __init__(self, file: Path, outputs: Iterable[Path | None]) -> None:
        self._file, self._outputs = file, {path.resolve() for path in outputs if path}
        self._stamps: dict[Path, Stamp] = {}
        self._tables: Sequence[Path] = ()
        self._unread = False

    def during(self, inputs: Sequence[Path], tell: Callable[[str], None]) -> Callable[[str], None]:
        """The progress function for a solve of these files. It ends the solve once one has changed."""
        self._tables = inputs
        self._stamps = {path: self._stamps.get(path, _stamp(path)) for path in inputs}
        self._unread = False

        def progress(text: str) -> None:
            if self._changed():
                raise _OutdatedError
            tell(text)

        return progress

    def repeat(self, solve: Callable[["Watcher"], int]) -> NoReturn:
        """Until it is interrupted."""
        from rich.console import Console

        importlib.import_module("ldnn_cli.api")
        while True:
            self._unread = True
            self._stamps = self._now()
            Console().clear()
            try:
                solve(self)
            except _OutdatedError:
                self._let_it_settle()
                continue
            except BrokenPipeError:
                raise
            except Exception as error:
                crash = f"Error: ldnn itself failed with {error!r}."
                print(error_text(error) if isinstance(error, ProblemError) else crash, file=sys.stderr)
            sys.stdout.flush()
            print(printable(f"Watching {self._file}. Ctrl-C ends it."), file=sys.stderr, flush=True)
            while not self._changed():
                time.sleep(_POLL)
            self._let_it_settle()

    def _now(self) -> dict[Path, Stamp]:
        """While the problem cannot be read, it may be for want of any table beside it."""
        beside = (
            (path for path in self._file.parent.glob("*") if path.suffix.lower() in _TABLES)
            if self._unread
            else ()
        )
        written = {os.fstat(stream).st_ino for stream in (1, 2)} - {0}
        found = {path: _stamp(path) for path in beside if path.resolve() not in self._outputs}
        found = {path: stamp for path, stamp in found.items() if stamp and stamp[2] not in written}
        return found | {path: _stamp(path) for path in (self._file, *self._tables)}

    def _changed(self) -> bool:
        return self._now() != self._stamps

    def _let_it_settle(self) -> None:
        """An editor may empty or remove a file before it writes it."""
        while (now := self._now()) != self._stamps:
            self._stamps = now
            time.sleep(_POLL)

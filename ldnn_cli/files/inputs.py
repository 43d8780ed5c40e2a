"""The files that a command has read, so that none of its outputs can replace one."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from ldnn_cli.files.errors import refuse

FileState = tuple[int, int, int] | None  # the time of its last change, its size and its inode

_inputs: ContextVar[dict[Path, FileState] | None] = ContextVar("inputs", default=None)


def file_state(path: Path) -> FileState:
    try:
        facts = path.stat()
    except (OSError, ValueError):
        return None
    return facts.st_mtime_ns, facts.st_size, facts.st_ino


@contextmanager
def recording_inputs() -> Iterator[dict[Path, FileState]]:
    """Collect every path that is read within this block, found or not, with the state it had then."""
    paths: dict[Path, FileState] = {}
    token = _inputs.set(paths)
    try:
        yield paths
    finally:
        _inputs.reset(token)


def note_input(path: Path) -> None:
    if (paths := _inputs.get()) is not None:
        paths.setdefault(path, file_state(path))


def check_not_an_input(output: Path) -> None:
    """Compare the files themselves, which sees through links and through the spelling of a path."""
    try:
        target = output.stat()
    except (OSError, ValueError):
        return
    # A terminal or a pipe may well be both read and written.
    for path in (_inputs.get() or ()) if stat.S_ISREG(target.st_mode) else ():
        same = False
        with suppress(OSError, ValueError):
            same = os.path.samestat(path.stat(), target)
        if same:
            raise refuse("this file is already an input", "choose another name", str(output))

"""Writing files so that a crash never leaves half of one, and a bad path shows before the work."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ldnn_cli.files.errors import ProblemError, refuse


def _unwritable(path: Path, reason: object) -> ProblemError:
    return refuse(
        f"cannot write here: {reason}", "choose a file in a folder that exists and is writable", str(path)
    )


def _scratch(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex[:12]}.part")


def _is_device(path: Path) -> bool:
    """Such as /dev/stdout or a pipe, which must be written to and never replaced."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise refuse(f"cannot make this folder: {error.strerror}", "choose another", str(path)) from None


def check_writable(path: Path) -> None:
    if os.path.isdir(path):
        raise _unwritable(path, "it is a folder")
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise _unwritable(path, "it is read-only")
    try:
        if not _is_device(path):
            with suppress(FileNotFoundError):
                path.stat()  # a name that is too long fails here
            scratch = _scratch(path.resolve())
            scratch.touch(exist_ok=False)
            scratch.unlink()
    except OSError as error:
        raise _unwritable(path, error.strerror) from None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete."""
    scratch = path if _is_device(path) else _scratch(path.resolve())
    try:
        with scratch.open("wb") as file:
            yield file
            if scratch != path:
                file.flush()
                os.fsync(file.fileno())
        if scratch != path:
            scratch.replace(path.resolve())
    except OSError as error:
        raise _unwritable(path, error.strerror) from None
    finally:
        if scratch != path:
            with suppress(OSError):
                scratch.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode("utf-8", errors="replace"))

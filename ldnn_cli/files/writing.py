"""Write files atomically, so that a crash never leaves half of one, and check paths before the work."""

import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ldnn_cli.files.errors import ProblemError, refuse
from ldnn_cli.files.reading import check_not_an_input


def _unwritable(path: Path, reason: object) -> ProblemError:
    return refuse(
        f"cannot write here: {reason}", "choose a file in a folder that exists and is writable", str(path)
    )


def _scratch(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex[:12]}.part")


def _descriptor(path: Path) -> int | None:
    """Return this process's file descriptor that a path stands for, as /dev/stdout does, or None.

    The file to which standard output or standard error is redirected counts too.
    """
    link = path
    # Follow a chain of symbolic links, but not for ever.
    for _ in range(16):
        if link.name.isdecimal() and os.path.realpath(link.parent) == os.path.realpath("/dev/fd"):
            return int(link.name)
        if not os.path.islink(link):
            break
        link = link.parent / os.readlink(link)
    for stream in (1, 2):
        with suppress(OSError, ValueError):
            if (opened := os.fstat(stream)).st_ino and os.path.samestat(path.stat(), opened):
                return stream
    return None


def _needs_writing_in_place(path: Path) -> bool:
    """Return whether a path must be written in place: a stream, a device, a pipe or a hard-linked file."""
    special = os.path.exists(path) and not (os.path.isfile(path) and path.stat().st_nlink == 1)
    return special or _descriptor(path) is not None


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise refuse(f"cannot make this folder: {error.strerror}", "choose another", str(path)) from None


def check_writable(path: Path) -> None:
    """Refuse a path that is an input, or at which no file could be written."""
    check_not_an_input(path)
    if os.path.isdir(path):
        raise _unwritable(path, "it is a folder")
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise _unwritable(path, "it is read-only")
    try:
        if not _needs_writing_in_place(path):
            with suppress(FileNotFoundError):
                path.stat()  # a name that is too long fails here
            scratch = _scratch(path.resolve())
            scratch.touch(exist_ok=False)
            scratch.unlink()
    except OSError as error:
        raise _unwritable(path, error.strerror) from None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file to write, whose content reaches `path` only once it is complete."""
    check_not_an_input(path)
    try:
        with (_copied_in_place if _needs_writing_in_place(path) else _renamed)(path) as file:
            yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise _unwritable(path, error.strerror or error) from None


@contextmanager
def _renamed(path: Path) -> Iterator[BinaryIO]:
    """Yield a temporary file beside `path`, and rename it to `path` when it is complete."""
    scratch = _scratch(path := path.resolve())
    try:
        with scratch.open("wb") as file:
            if path.exists():  # before anything is in it
                with suppress(OSError, AttributeError):  # not everyone may, and Windows has no owners
                    os.chown(scratch, -1, path.stat().st_gid)
                    os.chown(scratch, path.stat().st_uid, -1)
                shutil.copymode(path, scratch)
            yield file
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        with suppress(OSError):
            scratch.unlink()


@contextmanager
def _copied_in_place(path: Path) -> Iterator[BinaryIO]:
    """Yield a temporary file, and copy it into `path` when it is complete.

    An open stream is written through its own descriptor, since opening it anew would empty the file behind
    it.
    """
    with tempfile.TemporaryFile() as file:
        yield file
        file.seek(0)
        for stream in (sys.stdout, sys.stderr):
            stream.flush()
        descriptor = _descriptor(path)
        with path.open("wb") if descriptor is None else open(descriptor, "wb", closefd=False) as target:
            shutil.copyfileobj(file, target)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode("utf-8", errors="replace"))

"""Writing files so that a crash never leaves half of one, and a bad path shows before the work."""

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

_MOST_LINKS = 16  # symbolic ones in a row


def _unwritable(path: Path, reason: object) -> ProblemError:
    return refuse(
        f"cannot write here: {reason}", "choose a file in a folder that exists and is writable", str(path)
    )


def _scratch(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex[:12]}.part")


def _descriptor(path: Path) -> int | None:
    """The open stream of this process that a path stands for, as /dev/stdout does, or the file behind it."""
    link = path
    for _ in range(_MOST_LINKS):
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


def _must_stay(path: Path) -> bool:
    """A stream, a device, a pipe or a file with a second name is written into, and never replaced."""
    special = os.path.exists(path) and not (os.path.isfile(path) and path.stat().st_nlink == 1)
    return special or _descriptor(path) is not None


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise refuse(f"cannot make this folder: {error.strerror}", "choose another", str(path)) from None


def check_writable(path: Path) -> None:
    check_not_an_input(path)
    if os.path.isdir(path):
        raise _unwritable(path, "it is a folder")
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise _unwritable(path, "it is read-only")
    try:
        if not _must_stay(path):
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
    check_not_an_input(path)
    try:
        with (_poured if _must_stay(path) else _renamed)(path) as file:
            yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise _unwritable(path, error.strerror or error) from None


@contextmanager
def _renamed(path: Path) -> Iterator[BinaryIO]:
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
def _poured(path: Path) -> Iterator[BinaryIO]:
    """Through the stream's own descriptor, since opening it anew would empty the file behind it."""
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

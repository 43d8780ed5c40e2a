"""Read and decode input files, and keep a record of which were read."""

import codecs
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from ldnn_cli.files.errors import refuse

# ------------------------------------------------------------------------------------------------------------
# The files that a command has read, so that none of its outputs can replace one.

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
    """Record a path as an input, if inputs are being recorded."""
    if (paths := _inputs.get()) is not None:
        paths.setdefault(path, file_state(path))


def check_not_an_input(output: Path) -> None:
    """Refuse an output that is a recorded input. Files are compared, not paths, so links are seen through."""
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


# ------------------------------------------------------------------------------------------------------------
# Bytes to text, whichever editor or spreadsheet saved them.

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """Return a file's content and record it as an input. Refuse a file of more than `limit` bytes."""
    note_input(path)
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise refuse(f"cannot read the file: {reason}", "check the path", str(path)) from None
    if len(content) > limit:
        raise refuse(f"the file is larger than the limit of {limit:,} bytes", "shorten it", str(path))
    return content


def decode(content: bytes, file: str) -> str:
    return plain(as_text(content, file))


def plain(text: str) -> str:
    """Normalise line ends and spaces, and remove byte-order marks and Markdown's code fences."""
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if "```" in text:  # the fences of a block copied from Markdown
        text = re.sub(r"(?m)^```\w* *$", "", text)
    return (
        text if text.isascii() else re.sub("[\xa0\u2007\u2009\u202f\u3000]", " ", text.replace("\ufeff", ""))
    )


def as_text(content: bytes, file: str) -> str:
    """Decode by the byte-order mark. Without one, take UTF-16 if many bytes are zero, and otherwise the first
    of UTF-8, Windows-1252 and Latin-1 that fits.
    """
    encodings = [name for mark, name in _MARKS if content.startswith(mark)][:1]
    if not encodings and content.count(0) > len(content) // 4:
        encodings = ["utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252", "latin-1"]:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" in text:
            break
        return text
    raise refuse("this is not a text file, or it is damaged", "save it as plain text in UTF-8", file)

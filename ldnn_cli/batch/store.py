"""The folder of --out: one JSON file for each run, written whole or not at all."""

import hashlib
import json
import os
import re
from contextlib import suppress
from pathlib import Path

from ldnn_cli.batch.plan import Planned
from ldnn_cli.files.writing import check_writable, make_folder, write_text
from ldnn_cli.report.batch_tables import Entry
from ldnn_cli.solver.result import FORMAT, Result

_UNSOLVED = ".unsolved"


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        make_folder(folder)
        check_writable(folder / "result.json")

    def _path(self, run: Planned) -> Path:
        """Named after the file, never after the problem's `name`, with a hash that tells namesakes apart."""
        place = os.path.realpath(run.file)
        with suppress(ValueError):  # no relative path leads to another drive
            place = os.path.relpath(place, os.path.realpath(self.folder))
        place = Path(place).as_posix()
        digest = hashlib.sha256(json.dumps([place, sorted(run.sweep.items())]).encode()).hexdigest()
        return self.folder / f"{re.sub(r'[^A-Za-z0-9_-]', '_', run.file.stem)[:60]}-{digest[:12]}.json"

    def save(self, run: Planned, entry: Entry, fingerprint: str | None) -> None:
        """A result that is not an answer never replaces one that is. It is written beside it."""
        path = self._path(run)
        earlier, aside = _read(path), path.with_suffix(_UNSOLVED)
        spared = earlier and earlier[0].is_an_answer and not entry.result.is_an_answer
        write_text(
            aside if spared else path, json.dumps({**entry.to_json(), "fingerprint": fingerprint}) + "\n"
        )
        if not spared:
            with suppress(OSError):
                aside.unlink()

    def find(self, run: Planned, fingerprint: str) -> Result | None:
        """Return the stored result, if it is intact and for this very job. A crash is no result."""
        path = self._path(run)
        stored = filter(None, map(_read, (path, path.with_suffix(_UNSOLVED))))
        return next(
            (result for result, own in stored if own == fingerprint and result.cause != "crash"), None
        )


def _read(path: Path) -> tuple[Result, str | None] | None:
    """Return a stored result with the fingerprint of its job, or None if the file is missing or damaged."""
    try:
        record = json.loads(path.read_bytes())
        return (Result.from_json(record), record["fingerprint"]) if record["format"] == FORMAT else None
    except (OSError, ValueError, KeyError, TypeError):
        return None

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
        write_text(self._path(run), json.dumps({**entry.to_json(), "fingerprint": fingerprint}) + "\n")

    def find(self, run: Planned, fingerprint: str) -> Result | None:
        """The stored result, if it is intact and for this very job. A crash is no result."""
        try:
            record = json.loads(self._path(run).read_bytes())
            current = (
                record["format"] == FORMAT
                and record["fingerprint"] == fingerprint
                and record["cause"] != "crash"
            )
            return Result.from_json(record) if current else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

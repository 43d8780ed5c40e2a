"""Read each problem, skip what is already done, and collect the results in the order planned."""

import hashlib
import json
import os
import re
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ldnn_cli.batch.jobs import Job, Planned
from ldnn_cli.files.errors import ProblemError
from ldnn_cli.files.writing import check_writable, make_folder, write_text
from ldnn_cli.problem.loading import load
from ldnn_cli.problem.points import parse_points
from ldnn_cli.report.batch_tables import Entry
from ldnn_cli.solver.result import FORMAT, Result

# ------------------------------------------------------------------------------------------------------------
# The folder of --out: one JSON file for each run, written whole or not at all.

_UNSOLVED = ".unsolved"


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        make_folder(folder)
        check_writable(folder / "result.json")

    def _path(self, run: Planned) -> Path:
        """Return a run's file, named by the problem file's stem and a hash of its path and sweep values."""
        place = os.path.realpath(run.file)
        with suppress(ValueError):  # no relative path leads to another drive
            place = os.path.relpath(place, os.path.realpath(self.folder))
        place = Path(place).as_posix()
        digest = hashlib.sha256(json.dumps([place, sorted(run.sweep.items())]).encode()).hexdigest()
        return self.folder / f"{re.sub(r'[^A-Za-z0-9_-]', '_', run.file.stem)[:60]}-{digest[:12]}.json"

    def save(self, run: Planned, entry: Entry, fingerprint: str | None) -> None:
        """Store a result. One that is not an answer never replaces one that is, but is written beside it."""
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
            (result for result, stored_as in stored if stored_as == fingerprint and result.cause != "crash"),
            None,
        )


def _read(path: Path) -> tuple[Result, str | None] | None:
    """Return a stored result with the fingerprint of its job, or None if the file is missing or damaged."""
    try:
        record = json.loads(path.read_bytes())
        return (Result.from_json(record), record["fingerprint"]) if record["format"] == FORMAT else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


# ------------------------------------------------------------------------------------------------------------
# The batch.

Executor = Callable[[Iterator[Job]], Generator[tuple[Job, Result], None, None]]


@dataclass(frozen=True)
class Batch:
    """The planned runs with the options that apply to all of them, and their results so far."""

    runs: Sequence[Planned]
    overrides: Mapping[str, Any]
    parameters: Mapping[str, str]
    at: str | None = None
    store: Store | None = None
    resume: bool = False
    warm: bool = False
    _entries: dict[int, Entry] = field(default_factory=dict)

    def entries(self) -> list[Entry]:
        """Return an entry for each run in the order planned. One that has not finished is 'skipped'."""
        method, message = self.overrides.get("method", "ldnn"), "The batch ended before this had finished."
        return [
            self._entries.get(index)
            or Entry(str(run.file), run.sweep, Result(run.file.stem, method, "skipped", message))
            for index, run in enumerate(self.runs)
        ]

    def run(self, execute: Executor, finished: Callable[[Entry, bool], None]) -> None:
        """Carry out the runs. `finished` is called with each entry, and whether it came from the store."""
        entries = self._entries

        def record(index: int, result: Result, fingerprint: str | None, resumed: bool = False) -> None:
            run = self.runs[index]
            entries[index] = Entry(str(run.file), run.sweep, result)
            if self.store and not resumed:
                self.store.save(run, entries[index], fingerprint)
            finished(entries[index], resumed)

        def jobs() -> Iterator[Job]:
            # Problems are read one by one as workers come free, so memory does not grow with their number.
            for index, run in enumerate(self.runs):
                try:
                    problem = load(run.file, {**self.parameters, **run.sweep})
                    points = parse_points(self.at, problem) if self.at else None
                    # Each row of a grid begins anew, as the end of the row before is far from it.
                    chain = repr((run.file, list(run.sweep.values())[:-1])) if self.warm else None
                    job = Job(index, problem, self.overrides, points, chain)
                except Exception as error:  # whatever one file does to the reader, the rest must finish
                    message = (
                        str(error) if isinstance(error, ProblemError) else f"It cannot be read: {error!r}"
                    )
                    method = self.overrides.get("method", "ldnn")
                    record(index, Result(run.file.stem, method, "invalid", message), None)
                    continue
                if self.store and self.resume and (stored := self.store.find(run, job.fingerprint())):
                    record(index, stored, None, resumed=True)
                else:
                    yield job

        with closing(execute(jobs())) as results:
            for job, result in results:
                record(job.index, result, job.fingerprint() if self.store else None)

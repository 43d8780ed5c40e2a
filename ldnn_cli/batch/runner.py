"""Read each problem, skip what is already done, and collect the results in the order planned."""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

from ldnn_cli.batch.job import Job
from ldnn_cli.batch.plan import Planned
from ldnn_cli.batch.store import Store
from ldnn_cli.files.errors import ProblemError
from ldnn_cli.problem.loading import load
from ldnn_cli.problem.points import parse_points
from ldnn_cli.report.batch_tables import Entry
from ldnn_cli.solver.result import Result

Executor = Callable[[Iterator[Job]], Generator[tuple[Job, Result], None, None]]


@dataclass(frozen=True)
class Batch:
    runs: Sequence[Planned]
    overrides: Mapping[str, Any]
    parameters: Mapping[str, str]
    at: str | None = None
    store: Store | None = None
    resume: bool = False
    _entries: dict[int, Entry] = field(default_factory=dict)

    def entries(self) -> list[Entry]:
        """In the order planned, where what has not finished is skipped."""
        method, message = self.overrides.get("method", "ldnn"), "The batch ended before this had finished."
        return [
            self._entries.get(index)
            or Entry(str(run.file), run.sweep, Result(run.file.stem, method, "skipped", message))
            for index, run in enumerate(self.runs)
        ]

    def run(self, execute: Executor, finished: Callable[[Entry, bool], None]) -> None:
        """`finished` hears of each entry as it comes, and whether it was taken from the store."""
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
                    job = Job(
                        index, problem, self.overrides, parse_points(self.at, problem) if self.at else None
                    )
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

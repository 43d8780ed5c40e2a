"""ldnn batch: solve many problems in parallel, and report what has finished even if interrupted."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Annotated, Any

import typer

from ldnn_cli.cli import options
from ldnn_cli.cli.delivery import Files, print_json, warn
from ldnn_cli.files.errors import refuse
from ldnn_cli.files.process import usable_cores
from ldnn_cli.files.workbook import check_rows
from ldnn_cli.files.writing import write_text

# ------------------------------------------------------------------------------------------------------------
# A request to end, as when a CI server cancels a job, is treated as an interruption like Ctrl-C.

_ENDINGS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Ended(KeyboardInterrupt):
    """A signal has asked the process to end. `status` is the exit status that a shell would give."""

    def __init__(self, number: int) -> None:
        super().__init__()
        self.status = 128 + number


@contextmanager
def _interruptible_once() -> Iterator[None]:
    """Raise `Ended` at the first signal, and ignore later ones so that the results can still be written."""

    def end(number: int, _: FrameType | None) -> None:
        for ending in before:
            signal.signal(ending, signal.SIG_IGN)
        raise Ended(number)

    # A signal that is ignored, as under nohup, stays ignored.
    heeded = [ending for ending in _ENDINGS if signal.getsignal(ending) != signal.SIG_IGN]
    in_main_thread = threading.current_thread() is threading.main_thread()
    before = {ending: signal.signal(ending, end) for ending in heeded if in_main_thread}
    try:
        yield
    finally:
        for ending, handler in before.items():
            signal.signal(ending, handler)


# ------------------------------------------------------------------------------------------------------------
# The command.


class Format(StrEnum):
    table = "table"
    markdown = "markdown"
    csv = "csv"


@options.with_settings()
def batch(
    paths: Annotated[
        list[Path], typer.Argument(metavar="PATH...", help="Problem files, and folders of them.")
    ],
    jobs: Annotated[
        int | None,
        typer.Option("--jobs", "-j", metavar="N", min=1, help="Worker processes. Default: the cores."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    sweeps: Annotated[
        list[str] | None,
        typer.Option("--sweep", metavar="NAME=VALUES", help="k=0.1,0.2,0.5 or k=0:1:50; repeatable."),
    ] = None,
    warm: Annotated[
        bool, typer.Option("--warm", help="Start each run of a sweep from the one before, in one process.")
    ] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write each result here as it finishes.")
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Keep the results in --out that are still current.")
    ] = False,
    form: Annotated[
        Format | None,
        typer.Option(
            "--format", case_sensitive=False, help="What to print. Default: table, or csv for a sweep."
        ),
    ] = None,
    junit: Annotated[Path | None, typer.Option(metavar="FILE", help="Write JUnit XML.")] = None,
    markdown: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the summary as Markdown.")
    ] = None,
    output: options.Output = None,
    parameters: options.Set = None,
    at: options.At = None,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
    *,
    settings: dict[str, Any],
) -> int:
    """Solve many problems in parallel, for CI."""
    from rich.console import Console

    from ldnn_cli.batch.cluster import run_on_cluster
    from ldnn_cli.batch.jobs import note_inputs, plan
    from ldnn_cli.batch.pool import run_locally
    from ldnn_cli.batch.runner import Batch, Store
    from ldnn_cli.cli.progress import progress_bar
    from ldnn_cli.problem.settings import Settings
    from ldnn_cli.report import batch_tables as tables
    from ldnn_cli.report.table import as_csv, as_markdown, write_table
    from ldnn_cli.report.terminal import print_tables

    if resume and not out:
        raise refuse("--resume needs the folder of the earlier run", "add --out DIR")
    if warm and (scheduler or (jobs or 1) > 1):
        raise refuse("the runs of a warm sweep follow one another", "drop --jobs and --scheduler", "--warm")
    if warm and resume:
        raise refuse("a stored result holds no solution to go on from", "drop --resume", "--warm")
    if warm and not sweeps:
        raise refuse("there is no sweep to follow", "add --sweep NAME=VALUES", "--warm")
    options.check_form(as_json, bool(form))
    overrides, runs = Settings().overridden(settings).given(), plan(paths, sweeps or [])
    work = Batch(
        runs, overrides, options.assignments(parameters), at, Store(out) if out else None, resume, warm
    )
    swept = out / "sweep.csv" if out and sweeps else None
    note_inputs(runs, [path for path in (junit, markdown, output, swept) if path and os.path.isfile(path)])
    options.check_outputs(junit, markdown, output)
    options.check_outputs(swept)
    check_rows(output, len(runs) * (1 + (at or "").strip("[], ").count(",")))
    execute = (
        partial(run_on_cluster, address=scheduler)
        if scheduler
        else partial(run_locally, count=1 if warm else jobs or usable_cores())
    )
    form = form or (Format.csv if sweeps and not output else Format.table)

    def report(entries: list[tables.Entry]) -> None:
        summary, tidy = tables.summary_table(entries), partial(tables.tidy_table, entries)
        with Files() as files:
            files.write(junit, lambda path: write_text(path, tables.junit_xml(entries)))
            files.write(markdown, lambda path: write_text(path, as_markdown(summary)))
            for path in filter(None, (output, swept)):
                if os.path.isfile(path) and not any(entry.result.is_an_answer for entry in entries):
                    warn([f"{path} is left as it was, because no run gave an answer."])
                else:
                    files.write(path, lambda path: write_table(path, tidy()))
            warn(f"{entry.file}: {text}" for entry in entries for text in entry.result.warnings)
            if as_json:
                print_json({"format": 1, "results": [entry.to_json() for entry in entries]})
            elif form == Format.table:
                print_tables(Console(), [summary])
            else:
                print(as_csv(tidy()) if form == Format.csv else as_markdown(summary), end="")

    with _interruptible_once():
        try:
            with progress_bar(len(runs), quiet) as advance:
                work.run(
                    execute,
                    lambda entry, kept: advance(f"{entry.label}: {entry.result.status}" + " (kept)" * kept),
                )
        finally:
            report(work.entries())
    return tables.exit_status(work.entries())

"""ldnn solve: solve one problem, once or whenever its file is saved."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

from ldnn_cli.cli import options
from ldnn_cli.cli.delivery import Delivery, WantedPoints, error_text
from ldnn_cli.files.errors import ProblemError, printable, refuse
from ldnn_cli.files.reading import FileState, file_state, note_input, recording_inputs
from ldnn_cli.files.workbook import check_rows

# ------------------------------------------------------------------------------------------------------------
# ldnn solve --watch: the same solve after each save, in a process that has done its imports already.

_POLL = 0.04  # seconds. Asking the few files works on every system and disk, and costs nothing.


class _OutdatedError(Exception):
    """A file was saved again while its last state was being solved."""


class Watcher:
    """Watches every file that the last solve tried to read, even one that was missing or faulty."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._states: dict[Path, FileState] = {}

    def interrupting(self, tell: Callable[[str], None]) -> Callable[[str], None]:
        """Return a progress function that ends the solve once one of its files has changed."""

        def progress(text: str) -> None:
            if self._now() != self._states:
                raise _OutdatedError
            tell(text)

        return progress

    def repeat(self, solve: Callable[["Watcher"], int]) -> NoReturn:
        """Solve after each change, until the user interrupts."""
        from rich.console import Console

        while True:
            Console().clear()
            try:
                with recording_inputs() as self._states:
                    note_input(self._file)
                    solve(self)
            except _OutdatedError:
                self._let_it_settle()
                continue
            except OSError:  # standard output is closed or full
                raise
            except Exception as error:
                crash = f"Error: ldnn itself failed with {error!r}."
                print(error_text(error) if isinstance(error, ProblemError) else crash, file=sys.stderr)
            sys.stdout.flush()
            print(printable(f"Watching {self._file}. Ctrl-C ends it."), file=sys.stderr, flush=True)
            while self._now() == self._states:
                time.sleep(_POLL)
            self._let_it_settle()

    def _now(self) -> dict[Path, FileState]:
        return {path: file_state(path) for path in self._states}

    def _let_it_settle(self) -> None:
        """Wait until the files stop changing, as an editor may empty or remove one before it writes it."""
        while (now := self._now()) != self._states:
            self._states = now
            time.sleep(_POLL)


# ------------------------------------------------------------------------------------------------------------
# The command.


@options.with_settings()
def solve(
    file: options.File = None,
    equation: options.Equations = None,
    condition: options.Conditions = None,
    solve_for: options.SolveFor = None,
    domain: options.Domain = None,
    parameters: options.Set = None,
    at: options.At = None,
    points: options.Points = None,
    as_json: options.Json = False,
    form: options.Form = options.Format.table,
    output: options.Output = None,
    plot: options.Plot = None,
    panels: options.Panels = None,
    xscale: options.XScale = "auto",
    yscale: options.YScale = "auto",
    phase: options.Phase = "",
    formulas: options.Evaluate = None,
    save: Annotated[
        Path | None, typer.Option(metavar="MODEL", help="Save the solution, for ldnn eval.")
    ] = None,
    watch: Annotated[bool, typer.Option("--watch", help="Solve again whenever the file is saved.")] = False,
    quiet: options.Quiet = False,
    *,
    settings: dict[str, Any],
) -> int:
    """Solve one problem."""
    from ldnn_cli.problem.loading import locate

    options.check_one_source(bool(file), equation, condition or solve_for, "ldnn solve exp1")
    values = options.assignments(parameters)
    delivery = Delivery(as_json, form, output, plot, options.panels(panels, plot), save)

    def once(watcher: Watcher | None = None) -> int:
        problem = options.load_problem(file, equation, condition, solve_for, domain, values)
        if formulas:
            from ldnn_cli.problem.outputs import with_further_outputs

            problem = with_further_outputs(problem, formulas)
        problem.settings.overridden(settings)
        view = options.view(problem, plot, xscale, yscale, phase)
        wanted = WantedPoints.of(problem, at, points)
        options.check_outputs(output, save, plot=plot)
        check_rows(output, wanted.rows)

        from ldnn_cli.cli.progress import progress_line

        with progress_line(quiet) as tell:
            from ldnn_cli import api

            progress = watcher.interrupting(tell) if watcher else tell
            solution = api.solve(problem, strict=False, progress=progress, **settings)
        return delivery.of(solution, wanted.on(solution), view)

    if not watch:
        return once()
    if not file:
        raise refuse(
            "there is no file to watch", "put the equation into one; ldnn init writes a start", "--watch"
        )
    return Watcher(locate(file)).repeat(once)

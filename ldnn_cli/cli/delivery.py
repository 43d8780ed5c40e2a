"""How the commands hand over results: the printed report, warnings and output files."""

import json
import os
import stat
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ldnn_cli.cli.options import Format, check_form
from ldnn_cli.files import limits
from ldnn_cli.files.errors import Fault, Place, ProblemError, printable, refuse

if TYPE_CHECKING:
    from ldnn_cli.api.solution import Solution
    from ldnn_cli.expression.numeric import Array
    from ldnn_cli.problem.model import Problem
    from ldnn_cli.solver.solution import Solution as AnySolution


def print_json(record: dict[str, Any]) -> None:
    print(json.dumps(record, allow_nan=False))


def error_text(error: ProblemError) -> str:
    return "\n".join(f"Error: {fault}" for fault in error.faults)


def warn(warnings: Iterable[str]) -> None:
    for warning in dict.fromkeys(warnings):
        print(f"Warning: {printable(warning)}", file=sys.stderr)


@dataclass(frozen=True)
class WantedPoints:
    """--at and --points, checked against a problem before it is solved."""

    listed: "Array | None"
    count: int | None
    rows: int  # how many points that makes; 0 for the default, which is a few

    @classmethod
    def of(cls, problem: "Problem", at: str | None, count: int | None) -> "WantedPoints":
        """Check --at and --points against a problem, and return what they ask for."""
        from ldnn_cli.problem.points import parse_points

        if at is not None and count:
            raise refuse("--at and --points both choose the points", "use one of them")
        if count and count ** len(problem.variables) > limits.REPORTED_POINTS:
            raise refuse(f"that is more than {limits.REPORTED_POINTS:,} points", "ask for fewer", "--points")
        listed = None if at is None else parse_points(at, problem)
        return cls(listed, count, (count or 0) ** len(problem.variables) if listed is None else len(listed))

    def on(self, solution: "AnySolution") -> "Array":
        """Return the points at which to report this solution."""
        return solution.default_points(self.count) if self.listed is None else self.listed


class Files(AbstractContextManager["Files"]):
    """Writes output files. A failure is raised only on exit, after the report and the other files."""

    def __init__(self) -> None:
        self._faults: list[Fault] = []
        self._later: list[tuple[Path | None, Callable[[Path], object]]] = []

    def write(self, path: Path | None, writer: Callable[[Path], object]) -> None:
        try:
            if path:
                writer(path)
        except ProblemError as error:
            self._faults += error.faults
        except Exception as error:
            if isinstance(error, BrokenPipeError) or "--debug" in sys.argv:
                raise
            self._faults.append(
                Fault(f"this file could not be made: {error!r}", "--debug shows where", Place(str(path)))
            )

    def write_last(self, path: Path | None, writer: Callable[[Path], object]) -> None:
        """Put off a slow file, such as a figure, until the report has been printed."""
        self._later.append((path, writer))

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None or issubclass(kind, OSError):  # standard output may be closed or full
            with suppress(OSError):  # the last flush reports that
                sys.stdout.flush()
            for path, writer in self._later:
                self.write(path, writer)
        if self._faults:
            raise ProblemError(*self._faults)


def tell_failure(name: str, status: str, message: str, reported: bool) -> None:
    """Report a failure on standard error, without repeating what the same reader has seen.

    `reported` says that the message is on standard output already.
    """
    if reported:
        with suppress(OSError, ValueError):
            out, err = (os.fstat(stream.fileno()) for stream in (sys.stdout, sys.stderr))
            if os.path.samestat(out, err) or sys.stdout.isatty():
                return
            reported = not stat.S_ISREG(out.st_mode)
    print(printable(f"{name}: {status}" + ("" if reported else f": {message}")), file=sys.stderr)


@dataclass(frozen=True)
class Delivery:
    """The flags of `solve` and `eval` that say what to print and which files to write."""

    as_json: bool
    form: Format
    output: Path | None
    plot: Path | None
    panels: Sequence[str]
    save: Path | None = None
    derivative: int = 0
    with_run: bool = True

    def __post_init__(self) -> None:
        check_form(self.as_json, self.form != Format.table)

    def of(self, solution: "Solution", points: "Array", view: Mapping[str, Any]) -> int:
        """Write the files and print the report of a solution at these points, and return the exit status.

        `view` has the keywords that choose the axes of its figure.
        """
        from ldnn_cli.report.values_csv import write_values

        with Files() as files:
            files.write(self.save, solution.save)
            files.write(self.output, lambda path: write_values(path, solution, points, self.derivative))
            files.write_last(
                self.plot,
                lambda path: solution.plot(path, panels=self.panels, derivative=self.derivative, **view),
            )
            warn(solution.result.warnings)
            if self.form == Format.csv:
                write_values(None, solution, points, self.derivative)
            else:
                # With --output, a long table goes to the file alone.
                brief = self.output and len(points) > 101 and not self.as_json
                self._print(solution, solution.default_points() if brief else points)
            if not (result := solution.result).succeeded:
                tell_failure(
                    result.name, result.status, result.message, self.form == Format.table and not self.as_json
                )
        return int(not result.succeeded)

    def _print(self, solution: "Solution", points: "Array") -> None:
        from rich.console import Console

        from ldnn_cli.report.solution_tables import print_solution, tables_to_paste
        from ldnn_cli.report.table import FORMATS

        result = solution.report(points, self.derivative, residuals=True)
        if self.as_json:
            print_json(result.to_json())
        elif self.form == Format.table:
            print_solution(Console(), solution.problem, result, self.with_run)
        else:
            print("\n".join(map(FORMATS[self.form], tables_to_paste(result))), end="")

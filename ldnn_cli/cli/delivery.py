"""What `solve` and `eval` do with a solution: files first, then the report."""

import json
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ldnn_cli.files import limits
from ldnn_cli.files.errors import ProblemError, printable, refuse

if TYPE_CHECKING:
    from ldnn_cli.expression.numeric import Array
    from ldnn_cli.problem.model import Problem
    from ldnn_cli.solver.solution import Solution

_LONG_TABLE = 101  # with --output, more points than this go to the file alone


def print_json(record: dict[str, Any]) -> None:
    print(json.dumps(record, allow_nan=False))


def error_text(error: ProblemError) -> str:
    return "\n".join(f"Error: {fault}" for fault in error.faults)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"Warning: {printable(warning)}", file=sys.stderr)


@dataclass(frozen=True)
class WantedPoints:
    """--at and --points, checked against a problem before it is solved."""

    listed: "Array | None"
    count: int | None

    @classmethod
    def of(cls, problem: "Problem", at: str | None, count: int | None) -> "WantedPoints":
        from ldnn_cli.problem.points import parse_points

        if at is not None and count:
            raise refuse("--at and --points both choose the points", "use one of them")
        if count and count ** len(problem.variables) > limits.REPORTED_POINTS:
            raise refuse(f"that is more than {limits.REPORTED_POINTS:,} points", "ask for fewer", "--points")
        return cls(None if at is None else parse_points(at, problem), count)

    def on(self, solution: "Solution") -> "Array":
        return solution.default_points(self.count) if self.listed is None else self.listed


def deliver(
    solution: "Solution",
    points: "Array",
    as_json: bool,
    output: Path | None,
    plot: Path | None,
    derivative: int = 0,
    with_run: bool = True,
) -> int:
    if output:
        from ldnn_cli.report.values_csv import write_values

        write_values(output, solution, points, derivative)
        if len(points) > _LONG_TABLE and not as_json:
            points = solution.default_points()
    if plot:
        from ldnn_cli.baselines.run import Run
        from ldnn_cli.report.plots import write_plot

        write_plot(plot, [(solution, [Run.of(solution)])], derivative)
    result = solution.report(points, derivative, residuals=True)
    warn(result.warnings)
    if as_json:
        print_json(result.to_json())
    else:
        from rich.console import Console

        from ldnn_cli.report.solution_tables import print_solution

        print_solution(Console(), solution.problem, result, with_run)
    if not result.succeeded and (as_json or not sys.stdout.isatty()):
        print(printable(f"{result.name}: {result.status}: {result.message}"), file=sys.stderr)
    return int(not result.succeeded)

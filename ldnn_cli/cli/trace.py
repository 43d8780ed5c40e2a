"""ldnn trace: follow a branch of solutions by continuation in one parameter."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ldnn_cli.cli import options
from ldnn_cli.cli.delivery import Files, WantedPoints, print_json, tell_failure, warn
from ldnn_cli.files.errors import refuse
from ldnn_cli.files.workbook import check_rows

_EXAMPLE = "--parameter lambda=0:4"


@options.with_settings("solutions")
def trace(
    parameter: Annotated[
        str, typer.Option("--parameter", "-p", metavar="NAME=A:B", help="The parameter, and its range.")
    ],
    file: options.File = None,
    equation: options.Equations = None,
    condition: options.Conditions = None,
    solve_for: options.SolveFor = None,
    domain: options.Domain = None,
    parameters: options.Set = None,
    at: options.At = None,
    points: options.Points = None,
    as_json: options.Json = False,
    output: options.Output = None,
    plot: options.Plot = None,
    quiet: options.Quiet = False,
    *,
    settings: dict[str, Any],
) -> int:
    """Follow a branch of solutions through a range of one parameter, round its folds."""
    from ldnn_cli.problem.traceable import ready_to_trace

    options.check_one_source(bool(file), equation, condition or solve_for, f"ldnn trace bratu {_EXAMPLE}")
    name, first, last = _range(parameter)
    values = {**options.assignments(parameters), name: repr(first)}
    problem = options.load_problem(file, equation, condition, solve_for, domain, values)
    ready_to_trace(problem, name, first, last)
    problem.settings.overridden(settings)
    wanted = WantedPoints.of(problem, at, points)
    options.check_outputs(output, plot=plot)
    check_rows(output, 2 * wanted.rows)  # a branch has two ends at least

    from ldnn_cli.cli.progress import progress_line

    with progress_line(quiet) as tell:
        from ldnn_cli import api

        found = api.trace(problem, name, first, last, strict=False, progress=tell, **settings)
    from rich.console import Console

    from ldnn_cli.report.study_tables import print_trace
    from ldnn_cli.report.values_csv import write_branch

    def draw(path: Path) -> None:
        from ldnn_cli.report.plots.study_figures import trace_figure

        trace_figure(found, wanted.listed).write(path)

    with Files() as files:
        files.write(output if found.marks else None, lambda path: write_branch(path, found, wanted.on))
        files.write_last(plot if found.marks else None, draw)
        warn(found.warnings)
        if as_json:
            print_json(found.to_json(wanted.listed, wanted.count))
        else:
            print_trace(Console(), found, wanted.listed)
        if not found.converged:
            tell_failure(problem.name, found.status, found.message, not as_json)
    return int(not found.converged)


def _range(text: str) -> tuple[str, float, float]:
    from ldnn_cli.problem.points import parse_number

    name, _, span = text.partition("=")
    ends = span.strip("[] ").replace("..", ":").replace(",", ":").split(":")
    if not name.strip() or len(ends) != 2:
        fix = f"give a name and two ends, as in {_EXAMPLE}; the steps are chosen for you"
        raise refuse(f"cannot read '{text}'", fix, "--parameter")
    return name.strip(), parse_number(ends[0], "--parameter"), parse_number(ends[1], "--parameter")

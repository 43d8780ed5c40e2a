"""ldnn solve"""

from pathlib import Path
from typing import Annotated, Any

import typer

from ldnn_cli.cli import options
from ldnn_cli.cli.delivery import WantedPoints, deliver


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
    output: options.Output = None,
    plot: options.Plot = None,
    save: Annotated[
        Path | None, typer.Option(metavar="MODEL", help="Save the solution, for ldnn eval.")
    ] = None,
    quiet: options.Quiet = False,
    *,
    settings: dict[str, Any],
) -> int:
    """Solve one problem."""
    from ldnn_cli.cli.sources import check_one_source, from_file, typed
    from ldnn_cli.problem.loading import input_files

    check_one_source(bool(file), equation, condition or solve_for, "ldnn solve exp1")
    values = options.assignments(parameters)
    problem = (
        from_file(file, domain, values) if file else typed(equation, condition, domain, values, solve_for)
    )
    problem.settings.overridden(settings)
    wanted = WantedPoints.of(problem, at, points)
    options.check_outputs(output, save, plot=plot, inputs=input_files(file, problem) if file else ())

    from ldnn_cli.cli.progress import progress_line

    with progress_line(quiet) as tell:
        from ldnn_cli import api

        solution = api.solve(problem, strict=False, progress=tell, **settings)
    if save:
        solution.save(save)
    return deliver(solution, wanted.on(solution), as_json, output, plot)

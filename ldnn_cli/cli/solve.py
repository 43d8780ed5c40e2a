"""ldnn solve"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ldnn_cli.cli import options
from ldnn_cli.cli.delivery import WantedPoints, deliver
from ldnn_cli.files.errors import refuse

if TYPE_CHECKING:
    from ldnn_cli.problem.model import Problem


@options.with_settings()
def solve(
    file: Annotated[
        str | None, typer.Argument(metavar="[FILE]", help="A problem file, or a bundled example's name.")
    ] = None,
    equation: Annotated[
        list[str] | None,
        typer.Option("--equation", "-e", metavar="TEXT", help="An equation instead of a file; repeatable."),
    ] = None,
    condition: Annotated[
        list[str] | None,
        typer.Option("--condition", "-c", metavar="TEXT", help="With -e: a condition; repeatable."),
    ] = None,
    domain: Annotated[
        str | None, typer.Option(metavar="A,B", help="With -e: the domain. Default 0,1.")
    ] = None,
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
    from ldnn_cli.problem.loading import input_files, load

    if bool(file) == bool(equation) or (file and (condition or domain)):
        raise refuse(
            "give either a problem file, or -e with its --condition and --domain", "try ldnn solve exp1"
        )
    values = options.assignments(parameters)
    problem = load(file, values) if file else _typed(equation, condition, domain, values)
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


def _typed(
    equations: list[str] | None, conditions: list[str] | None, domain: str | None, values: dict[str, str]
) -> "Problem":
    from ldnn_cli.problem.loading import load

    ends = [end.strip() for end in (domain or "0,1").strip("[] ").replace(":", ",").split(",")]
    return load(
        {
            "name": "equation",
            "equations": equations,
            "conditions": conditions,
            "domain": ends,
            "parameters": values,
        }
    )

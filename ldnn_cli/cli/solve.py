"""ldnn solve"""

from pathlib import Path
from typing import Annotated, Any

import typer

from ldnn_cli.cli import options
from ldnn_cli.cli.delivery import Delivery, WantedPoints
from ldnn_cli.cli.watching import Watcher
from ldnn_cli.files.errors import refuse
from ldnn_cli.files.workbook import check_rows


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
    save: Annotated[
        Path | None, typer.Option(metavar="MODEL", help="Save the solution, for ldnn eval.")
    ] = None,
    watch: Annotated[bool, typer.Option("--watch", help="Solve again whenever the file is saved.")] = False,
    quiet: options.Quiet = False,
    *,
    settings: dict[str, Any],
) -> int:
    """Solve one problem."""
    from ldnn_cli.cli.sources import check_one_source, from_file, typed
    from ldnn_cli.problem.loading import locate

    check_one_source(bool(file), equation, condition or solve_for, "ldnn solve exp1")
    values = options.assignments(parameters)
    delivery = Delivery(as_json, form, output, plot, options.panels(panels, plot), save)

    def once(watcher: Watcher | None = None) -> int:
        problem = (
            from_file(file, domain, values) if file else typed(equation, condition, domain, values, solve_for)
        )
        problem.settings.overridden(settings)
        wanted = WantedPoints.of(problem, at, points)
        options.check_outputs(output, save, plot=plot)
        check_rows(output, wanted.rows)

        from ldnn_cli.cli.progress import progress_line

        with progress_line(quiet) as tell:
            from ldnn_cli import api

            progress = watcher.interrupting(tell) if watcher else tell
            solution = api.solve(problem, strict=False, progress=progress, **settings)
        return delivery.of(solution, wanted.on(solution))

    if not watch:
        return once()
    if not file:
        raise refuse(
            "there is no file to watch", "put the equation into one; ldnn init writes a start", "--watch"
        )
    return Watcher(locate(file)).repeat(once)

"""ldnn eval: evaluate a saved solution."""

from pathlib import Path
from typing import Annotated

import typer

from ldnn_cli.cli import options
from ldnn_cli.cli.delivery import Delivery, WantedPoints, warn
from ldnn_cli.files.reading import note_input
from ldnn_cli.files.workbook import check_rows


def evaluate(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A file written by ldnn solve --save.")],
    at: options.At = None,
    points: options.Points = None,
    derivative: Annotated[int, typer.Option(metavar="N", help="Give the N-th derivative.")] = 0,
    as_json: options.Json = False,
    form: options.Form = options.Format.table,
    output: options.Output = None,
    plot: options.Plot = None,
    panels: options.Panels = None,
    xscale: options.XScale = "auto",
    yscale: options.YScale = "auto",
    phase: options.Phase = "",
    formulas: options.Evaluate = None,
) -> int:
    """Give the values of a saved solution."""
    note_input(model)
    options.check_outputs(output, plot=plot)
    delivery = Delivery(
        as_json, form, output, plot, options.panels(panels, plot), None, derivative, with_run=False
    )

    from ldnn_cli.api import load_solution

    solution = load_solution(model)
    solution = solution.with_outputs(formulas) if formulas else solution
    view = options.view(solution.problem, plot, xscale, yscale, phase)
    solution.check_derivative(derivative)
    wanted = WantedPoints.of(solution.problem, at, points)
    check_rows(output, wanted.rows * len(solution.solutions))
    warn(["The error estimate is for the values; each derivative loses digits."] if derivative else [])
    return delivery.of(solution, wanted.on(solution), view)

"""ldnn check"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ldnn_cli.cli import options
from ldnn_cli.cli.delivery import error_text, warn
from ldnn_cli.files.errors import ProblemError


def check(
    paths: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Problem files, folders or bundled examples.")
    ],
    parameters: options.Set = None,
) -> int:
    """Show each equation as it was read and its kind, and test `exact` in it."""
    from rich.console import Console

    from ldnn_cli.batch.plan import problem_files
    from ldnn_cli.problem.loading import load
    from ldnn_cli.report.solution_tables import print_problem

    status = 0
    for file in problem_files(paths):
        try:
            problem = load(file, options.assignments(parameters))
        except ProblemError as error:
            print(error_text(error), file=sys.stderr)
            status = 2
            continue
        print_problem(Console(), problem)
        warn(problem.warnings)
        if problem.exact:
            from ldnn_cli.solver.exact_check import exact_warnings

            warn(f"{file}: {warning}" for warning in exact_warnings(problem))
    return status

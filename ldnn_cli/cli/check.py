"""ldnn check: show how problems were read, without solving them."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ldnn_cli.cli import options
from ldnn_cli.cli.delivery import error_text, warn
from ldnn_cli.files.errors import ProblemError


def check(
    paths: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[FILE...]", help="Problem files, folders or bundled examples."),
    ] = None,
    equation: options.Equations = None,
    condition: options.Conditions = None,
    solve_for: options.SolveFor = None,
    domain: options.Domain = None,
    parameters: options.Set = None,
) -> int:
    """Show each equation as it was read and its kind, and test `exact` in it."""
    from rich.console import Console

    from ldnn_cli.batch.jobs import problem_files
    from ldnn_cli.report.problem_text import print_problem, print_tables_read
    from ldnn_cli.report.terminal import say

    options.check_one_source(bool(paths), equation, condition or solve_for, "ldnn check exp1")
    status, values = 0, options.assignments(parameters)
    for file in problem_files(paths) if paths else [None]:
        try:
            problem = options.load_problem(file, equation, condition, solve_for, domain, values)
        except ProblemError as error:
            print(error_text(error), file=sys.stderr)
            status = 2
            continue
        print_problem(Console(), problem, solved=False)
        print_tables_read(Console(), problem)
        from ldnn_cli.collocation.operators.lowering import rewritings  # A syntax error need not wait for it.

        for line in rewritings(problem):
            say(Console(), "  " + line, "cyan")
        warn(problem.warnings)
        if problem.conditions and len(problem.variables) > 1 and not problem.solve_for:
            from ldnn_cli.collocation.operators.corners import incompatibility_warnings
            from ldnn_cli.collocation.operators.lowering import lower

            warn(incompatibility_warnings(lower(problem), problem.settings.tolerance))
        if problem.exact:
            from ldnn_cli.solver.exact_check import exact_warnings

            warn(f"{file}: {warning}" for warning in exact_warnings(problem))
    return status

"""ldnn convergence: solve one problem at several widths of the Legendre layer."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from ldnn_cli.cli import options
from ldnn_cli.cli.delivery import Files, print_json, tell_failure, warn
from ldnn_cli.cli.options import Format
from ldnn_cli.files import limits
from ldnn_cli.files.errors import refuse


@options.with_settings("adapt", "solutions")
def convergence(
    file: options.File = None,
    widths: Annotated[
        str, typer.Option(metavar="N,N,...", help="Legendre neurons along each variable.")
    ] = "4,8,12,16",
    equation: options.Equations = None,
    condition: options.Conditions = None,
    solve_for: options.SolveFor = None,
    domain: options.Domain = None,
    parameters: options.Set = None,
    as_json: options.Json = False,
    form: options.Form = Format.table,
    plot: options.Plot = None,
    quiet: options.Quiet = False,
    *,
    settings: dict[str, Any],
) -> int:
    """Print the error against the width of the Legendre layer, with the observed rate."""

    options.check_one_source(
        bool(file), equation, condition or solve_for, "ldnn convergence exp1 --widths 4,8,12"
    )
    options.check_form(as_json, form != Format.table)
    chosen, values = _widths(widths), options.assignments(parameters)
    problem = options.load_problem(file, equation, condition, solve_for, domain, values)
    problem.settings.overridden(settings)
    options.check_outputs(plot=plot)

    from rich.console import Console

    from ldnn_cli.baselines.convergence import convergence as at_each_width
    from ldnn_cli.cli.progress import progress_line
    from ldnn_cli.report.study_tables import convergence_table
    from ldnn_cli.report.table import FORMATS
    from ldnn_cli.report.terminal import print_tables

    with progress_line(quiet) as tell:
        study = at_each_width(problem, chosen, settings, tell)
    widest = study.rows[-1]

    def draw(path: Path) -> None:
        from ldnn_cli.report.plots.study_figures import convergence_figure

        convergence_figure(study).write(path)

    with Files() as files:
        files.write_last(plot, draw)
        warn(warning for row in study.rows for warning in row.result.warnings)
        if as_json:
            print_json(study.to_json())
        elif form == Format.table:
            print_tables(Console(), [convergence_table(study)])
        else:
            print(FORMATS[form](convergence_table(study, every_digit=form == Format.csv)), end="")
        if widest.failed:
            last = widest.result
            tell_failure(last.name, last.status, last.message, form == Format.table and not as_json)
    return int(widest.failed)


def _widths(text: str) -> list[int]:
    words = re.findall(r"[^\s,\[\]]+", text)
    if not words or not all(
        re.fullmatch("[0-9]{1,4}", w) and 1 <= int(w) <= limits.LAYER_WIDTH for w in words
    ):
        fix = f"list whole numbers from 1 to {limits.LAYER_WIDTH}, as in --widths 4,8,12"
        raise refuse(f"cannot read '{text}'", fix, "--widths")
    return sorted(set(map(int, words)))

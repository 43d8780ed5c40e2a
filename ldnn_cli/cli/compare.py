"""ldnn compare: solve problems with the LDNN and with the baselines."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from ldnn_cli.cli import options
from ldnn_cli.cli.delivery import Files, WantedPoints, print_json, warn
from ldnn_cli.cli.options import Format
from ldnn_cli.files.workbook import check_rows
from ldnn_cli.problem.examples import PAPER_EXPERIMENTS, examples


class Baseline(StrEnum):
    fnn = "fnn"
    adm = "adm"
    spectral = "spectral"


@options.with_settings("method", "solutions")
def compare(
    files: Annotated[
        list[str] | None, typer.Argument(metavar="[FILE]...", help="Default: the paper's four experiments.")
    ] = None,
    baselines: Annotated[
        list[Baseline] | None,
        typer.Option("--baseline", "-b", case_sensitive=False, help="Repeatable. Default: all."),
    ] = None,
    form: options.Form = Format.table,
    parameters: options.Set = None,
    at: options.At = None,
    points: options.Points = None,
    as_json: options.Json = False,
    output: options.Output = None,
    plot: options.Plot = None,
    panels: options.Panels = None,
    quiet: options.Quiet = False,
    *,
    settings: dict[str, Any],
) -> int:
    """Set the LDNN beside other methods."""
    from ldnn_cli.batch.jobs import expanded
    from ldnn_cli.problem.loading import load

    options.check_form(as_json, form != Format.table)
    drawn = options.panels(panels, plot)
    files = expanded(files or [examples()[name] for name in PAPER_EXPERIMENTS])
    problems = [load(file, options.assignments(parameters)) for file in files]
    # The paper's tables have six points.
    wanted = [WantedPoints.of(problem, at, points or (6 if at is None else None)) for problem in problems]
    problems[0].settings.overridden(settings)
    options.check_outputs(output, plot=plot)
    chosen = list(dict.fromkeys(baselines or Baseline))
    values = sum(where.rows * len(problem.unknowns) for where, problem in zip(wanted, problems, strict=True))
    check_rows(output, values * (1 + len(chosen)))

    from rich.console import Console

    from ldnn_cli.baselines import comparison
    from ldnn_cli.cli.progress import progress_line
    from ldnn_cli.report import comparison_tables as tables
    from ldnn_cli.report.table import FORMATS, as_csv, write_table
    from ldnn_cli.report.terminal import print_tables

    with progress_line(quiet) as tell:
        rows = [comparison.compare(problem, chosen, settings, tell) for problem in problems]
    groups = [
        [run.at(solution, where.on(solution)) for run in runs]
        for where, (solution, runs) in zip(wanted, rows, strict=True)
    ]
    results = [result for group in groups for result in group]
    warn(warning for solution, _ in rows for warning in solution.result.warnings)

    def draw(path: Path) -> None:
        from ldnn_cli.report.plots.solution_figure import solution_figure

        solution_figure(rows, drawn).write(path)

    with Files() as written:
        written.write(output, lambda path: write_table(path, tables.long_table(results)))
        written.write_last(plot, draw)
        shown = [
            *(table for group in groups for table in tables.value_tables(group, "#.12g")),
            tables.summary_table(results),
        ]
        if as_json:
            print_json({"format": 1, "results": [result.to_json() for result in results]})
        elif form == Format.csv:
            print(as_csv(tables.long_table(results)), end="")
        elif form == Format.table:
            print_tables(Console(), shown)
        else:
            print("\n".join(map(FORMATS[form], shown)), end="")
    return int(not all(solution.result.succeeded for solution, _ in rows))

"""The tables of a convergence study, and of a branch with its folds."""

from collections.abc import Sequence

from rich.console import Console

from ldnn_cli.baselines.convergence import Convergence, Measure
from ldnn_cli.expression.generated_names import whole_name
from ldnn_cli.expression.numeric import Array
from ldnn_cli.report.problem_text import print_problem
from ldnn_cli.report.solution_tables import POINT, SMALL, VALUE, print_status
from ldnn_cli.report.table import MISSING, Table, number
from ldnn_cli.report.terminal import print_tables, say
from ldnn_cli.solver.result import output_columns
from ldnn_cli.solver.solution import Solution
from ldnn_cli.studies.branches.branch import Mark, Trace

ERROR_LABELS: dict[Measure, str] = {
    "exact": "max abs. error",
    "estimate": "rel. estimate",
    "widest": "max abs. difference",
}


def convergence_table(study: Convergence, every_digit: bool = False) -> Table:
    small, rate, seconds = ("r", "r", "r") if every_digit else (SMALL, ".1f", ".3f")
    rows = [
        [
            str(row.width),
            number(row.result.weights, "d"),
            number(row.error, small),
            number(row.rate, rate),
            number(row.result.seconds, seconds),
        ]
        for row in study.rows
    ]
    last, headers = (
        study.rows[-1].result,
        ["width", "weights", ERROR_LABELS[study.measure], "rate", "seconds"],
    )
    return Table(f"{last.name}: convergence of {last.method}", headers, rows, notes=_notes(study))


def _notes(study: Convergence) -> list[str]:
    notes = ["The rate is p in error = C/width^p, between a row and the one above it."]
    if study.measure == "widest":
        notes.append("These widths are too small for error estimates, so each is compared with the largest.")
        notes.append(
            "Its own error is not counted, so the last rates are too high where convergence is slow."
        )
    if (pieces := study.rows[-1].result.pieces or 1) > 1:
        notes.append(f"The domain has {pieces} pieces, each with a network of this width.")
    if not study.bounded:
        notes.append("The pieces are not extended toward infinity here, which limits the accuracy.")
    failures: dict[str, list[str]] = {}
    for row in (row for row in study.rows if row.failed):
        failures.setdefault(row.result.message, []).append(str(row.width))
    return notes + [f"Width {', '.join(widths)}: {message}" for message, widths in failures.items()]


def measures(solution: Solution, points: Array | None) -> dict[str, float]:
    """Return the numbers that represent a solution on its branch, by label.

    They are the parameters solved for and the outputs that are numbers. Without outputs there is also each
    unknown's largest magnitude, and with `points` the values there.
    """
    problem = solution.problem
    found = {name: solution.result.parameters[name] for name in problem.solve_for}
    outputs = output_columns(solution.result.outputs)
    found |= {name: value for name, value in outputs.items() if whole_name(name) in problem.outputs}
    if points is None:
        sizes = zip((problem.written or problem).unknowns, solution.largest.tolist(), strict=True)
        return found if outputs else {**found, **{f"max|{name}|": size for name, size in sizes}}
    places = [", ".join(format(coordinate, POINT) for coordinate in point) for point in points]
    return found | {
        f"{name}({place})": value
        for name, column in zip(problem.columns, solution.columns(points).T.tolist(), strict=True)
        for place, value in zip(places, column, strict=True)
    }


def _table(title: str, trace: Trace, marks: Sequence[Mark], points: Array | None, form: str) -> Table:
    names, rows = list(measures(trace.branch[0], points)), []
    for mark in marks:
        solution, notes = mark.solution, list[str]([mark.kind] * (mark.kind != "point"))
        cells = [MISSING] * (len(names) + 1)
        if solution:
            # With twelve digits, a row of a few values fits a terminal.
            cells = [number(value, "#.12g") for value in measures(solution, points).values()]
            cells.append(number(solution.error_estimate, SMALL))
            notes += [solution.status] * (not solution.converged)
        rows.append([number(mark.parameter, form), *cells, ", ".join(notes)])
    shown = slice(None if any(row[-1] for row in rows) else -1)
    return Table(title, [trace.parameter, *names, "estimate", "note"][shown], [row[shown] for row in rows])


def print_trace(console: Console, trace: Trace, points: Array | None) -> None:
    print_problem(console, trace.problem, traced=trace.parameter)
    folds = [mark for mark in trace.marks if mark.kind == "fold"]
    tables = (("Branch", trace.marks, ".12g"), ("Folds", folds, VALUE))
    print_tables(
        console, [_table(title, trace, marks, points, form) for title, marks, form in tables if marks]
    )
    if trace.branch and trace.branch[0].result.outputs:
        say(console, "The estimates are those of the solutions. --json and --output give each output's own.")
    if trace.branch_points:
        say(console, "At a possible branch point another branch may cross. Its place has no error estimate.")
    print_status(console, trace.status, trace.error_estimate, trace.tolerance)
    say(console, trace.message)

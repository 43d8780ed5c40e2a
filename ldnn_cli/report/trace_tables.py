"""A branch and its folds, as `trace` prints them."""

from collections.abc import Sequence

from rich.console import Console

from ldnn_cli.expression.numeric import Array
from ldnn_cli.report.problem_text import print_problem
from ldnn_cli.report.solution_tables import POINT, SMALL, VALUE, print_status
from ldnn_cli.report.table import MISSING, Table, number
from ldnn_cli.report.terminal import print_tables, say
from ldnn_cli.solver.solution import Solution
from ldnn_cli.studies.branches.branch import Mark, Trace

_SHORT = "#.12g"  # so that a row with a few values fits a terminal


def measures(solution: Solution, points: Array | None) -> dict[str, float]:
    """What stands for a solution on its branch: the numbers found, and its size or its values at `points`."""
    problem = solution.problem
    found = {name: solution.result.parameters[name] for name in problem.solve_for}
    if points is None:
        sizes = zip((problem.written or problem).unknowns, solution.largest.tolist(), strict=True)
        return {**found, **{f"max|{name}|": size for name, size in sizes}}
    places = [", ".join(format(coordinate, POINT) for coordinate in point) for point in points]
    return found | {
        f"{name}({place})": value
        for name, column in zip(problem.unknowns, solution.table(points).T.tolist(), strict=True)
        for place, value in zip(places, column, strict=True)
    }


def _table(title: str, trace: Trace, marks: Sequence[Mark], points: Array | None, form: str) -> Table:
    names, rows = list(measures(trace.branch[0], points)), []
    for mark in marks:
        solution, notes = mark.solution, list[str]([mark.kind] * (mark.kind != "point"))
        cells = [MISSING] * (len(names) + 1)
        if solution:
            cells = [number(value, _SHORT) for value in measures(solution, points).values()]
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
    if trace.branch_points:
        say(console, "At a possible branch point another branch may cross. Its place has no error estimate.")
    print_status(console, trace.status, trace.error_estimate, trace.tolerance)
    say(console, trace.message)

"""Several methods side by side: the paper's table of values, and a summary."""

from collections.abc import Iterator, Sequence

from ldnn_cli.report.solution_tables import SMALL, error_of, from_columns, point_columns
from ldnn_cli.report.table import Table, number
from ldnn_cli.solver.result import Errors, Result

_MARKS = {"not-applicable": "does not apply", "diverged": "diverged"}


def _label(result: Result) -> str:
    return f"{result.method} ({result.variant})" if result.variant else result.method


def value_tables(results: Sequence[Result], digits: str) -> Iterator[Table]:
    """Yield the tables of one problem's values by each method.

    Without `exact`, each method's error estimate for the whole domain stands in for its pointwise error.
    """
    first = results[0]
    ran = [result for result in results if result.cause != "not-applicable"]
    if first.solve_for:
        rows = [
            [name, *(number(outcome.parameters[name], digits) for outcome in ran)] for name in first.solve_for
        ]
        yield Table(f"{first.name}: solved for", ["parameter", *(outcome.method for outcome in ran)], rows)
    for name, reference in first.values.items():
        exact = (first.exact or {}).get(name)
        columns = list(point_columns(first).items()) + (
            [("exact", [number(v, digits) for v in exact])] if exact else []
        )
        for result in ran:
            values = result.values[name]
            columns.append(
                (
                    result.method + " (diverged)" * (result.cause == "diverged"),
                    [number(v, digits) for v in values],
                )
            )
            if exact:
                columns.append(
                    (
                        f"{result.method} abs. error",
                        [number(error_of(*pair), SMALL) for pair in zip(exact, values, strict=True)],
                    )
                )
            else:
                columns.append(
                    (
                        f"{result.method} rel. estimate",
                        [number(result.error_estimate, SMALL)] * len(reference),
                    )
                )
        yield from_columns(f"{first.name}: values of {name}", columns, len(first.points))


def summary_table(results: Sequence[Result]) -> Table:
    """Return a row of errors and costs for each method and problem."""
    several = sum(result.method == "ldnn" for result in results) > 1
    with_exact = any(result.errors for result in results)
    headers = (
        ["problem"] * several + ["method", "status"] + ["max abs. error", "L2 train", "L2 test"] * with_exact
    )
    headers += ["rel. estimate", "residual", "parameters", "seconds", "saw exact"]
    rows = []
    for result in results:
        errors = result.errors or Errors(None, None, None)
        figures = [errors.max, errors.l2_train, errors.l2_test] * with_exact + [
            result.error_estimate,
            result.residual,
        ]
        ran = result.cause != "not-applicable"
        rows.append(
            [result.name] * several
            + [
                _label(result),
                _MARKS.get(result.cause or "", result.status),
                *(number(figure, SMALL) for figure in figures),
            ]
            + [
                number(result.weights, "d"),
                number(result.seconds if ran else None, ".3f"),
                "yes" if result.supervised else "no",
            ]
        )
    by_message: dict[str, list[str]] = {}
    for result in (result for result in results if result.message):
        by_message.setdefault(result.message, []).append(f"{result.name}, " * several + result.method)
    notes = [f"{'; '.join(names)}: {message}" for message, names in by_message.items()]
    return Table(
        "Summary" if several else f"{results[0].name}: summary",
        headers,
        rows,
        1 + several,
        notes + _fastest(results),
    )


def _fastest(results: Sequence[Result]) -> list[str]:
    """Return a note if classical collocation was faster than the LDNN, as in one variable it should be."""
    ldnn, spectral = (
        [result for result in results if result.method == method] for method in ("ldnn", "spectral")
    )
    pairs = [(a.seconds, b.seconds) for a, b in zip(ldnn, spectral, strict=False) if b.status == "converged"]
    if not pairs or sum(a for a, _ in pairs) <= sum(b for _, b in pairs):
        return []
    ratio = sum(a for a, _ in pairs) / sum(b for _, b in pairs)
    return [
        f"spectral met the tolerance {ratio:.1f} times faster than the LDNN. "
        "If the network itself is not needed, use ldnn solve --method spectral."
    ]


def long_table(results: Sequence[Result]) -> Table:
    """Return one tidy table, with a row for each problem, method, unknown and point."""
    variables = list(dict.fromkeys(name for result in results for name in result.points))
    headers = ["problem", "method", "status", "unknown", *variables, "exact", "value", "error"]
    headers += [
        "max_error",
        "l2_train",
        "l2_test",
        "error_estimate",
        "residual",
        "parameters",
        "seconds",
        "saw_exact",
        "message",
    ]
    rows = []
    for result in results:
        errors = result.errors or Errors(None, None, None)
        figures = (
            errors.max,
            errors.l2_train,
            errors.l2_test,
            result.error_estimate,
            result.residual,
            result.weights,
            result.seconds,
        )
        summary = [
            *(number(figure, "r") for figure in figures),
            str(result.supervised).lower(),
            result.message,
        ]
        lead = [result.name, result.method, _MARKS.get(result.cause or "", result.status)]
        rows += [
            [*lead, name, *(number(cell, "r") for cell in cells), *summary]
            for name, cells in _long_cells(result, variables)
        ]
    return Table("Comparison", headers, rows, keys=4)


def _long_cells(result: Result, variables: Sequence[str]) -> Iterator[tuple[str, list[float | None]]]:
    """Yield each value's name with its point, exact value, value and error. A parameter has no point."""
    for name in result.solve_for:
        yield name, [*[None] * len(variables), None, result.parameters[name], None]
    for name, values in result.values.items():
        for index, value in enumerate(values):
            exact = result.exact[name][index] if result.exact and name in result.exact else None
            point = [
                result.points[variable][index] if variable in result.points else None
                for variable in variables
            ]
            yield name, [*point, exact, value, error_of(exact, value)]

"""One result, as the `solve` and `eval` commands print it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from rich.console import Console

from ldnn_cli.problem.model import Problem
from ldnn_cli.report.problem_text import print_problem
from ldnn_cli.report.table import Table, number
from ldnn_cli.report.terminal import STYLES, print_tables, say
from ldnn_cli.solver.result import Result

VALUE, SMALL, POINT = "#.16g", ".1e", ".10g"


def error_of(exact: float | None, value: float | None) -> float | None:
    return None if exact is None or value is None else abs(exact - value)


def point_columns(result: Result) -> dict[str, list[str]]:
    return {name: [number(x, POINT) for x in column] for name, column in result.points.items()}


def from_columns(
    title: str, columns: list[tuple[str, list[str]]], keys: int, notes: tuple[str, ...] = ()
) -> Table:
    return Table(
        title,
        [name for name, _ in columns],
        list(zip(*(cells for _, cells in columns), strict=True)),
        keys,
        notes,
    )


def has_values(result: Result) -> bool:
    """Return whether there are values to show. A failed run needs a residual and a finite, nonzero value."""
    if result.status != "failed":
        return True
    shown = [value for values in result.values.values() for value in values if value and math.isfinite(value)]
    return bool(shown) and result.residual is not None


def value_tables(result: Result) -> Iterator[Table]:
    """Yield a table for each unknown that has an exact solution, and one for all the others."""
    points, exact = list(point_columns(result).items()), result.exact or {}
    plain = [
        (name, [number(v, VALUE) for v in values])
        for name, values in result.values.items()
        if name not in exact
    ]
    bands = {
        name: [
            (
                f"95% band of {name}" if result.fitted else f"band of {name}",
                [number(v, ".2e" if result.fitted else SMALL) for v in band],
            )
        ]
        for name, band in (result.band or {}).items()
    }
    plain = [column for main in plain for column in (main, *bands.get(main[0], ()))]
    for name, wanted in exact.items():
        columns = [
            ("exact", [number(v, VALUE) for v in wanted]),
            ("predicted", [number(v, VALUE) for v in result.values[name]]),
            (
                "abs. error",
                [number(error_of(*pair), SMALL) for pair in zip(wanted, result.values[name], strict=True)],
            ),
        ]
        yield from_columns(f"Values of {name}", points + columns + bands.get(name, []), len(points))
    if plain:
        residuals = (
            [("abs. residual", [number(r, SMALL) for r in result.residuals])] if result.residuals else []
        )
        yield from_columns("Values", points + plain + residuals, len(points))


def _solved_for_table(result: Result) -> Table:
    """Return the table of the parameters solved for, with a row for each solution if several are listed."""
    if not result.solutions:
        rows = [[name, number(result.parameters[name], VALUE)] for name in result.solve_for]
        return Table("Solved for", ["parameter", "value"], rows)
    rows = [
        [
            str(index),
            *(number(entry["parameters"][name], VALUE) for name in result.solve_for),
            entry["status"],
            number(entry["error_estimate"], SMALL),
        ]
        for index, entry in enumerate(result.solutions, 1)
    ]
    return Table("Solutions", ["solution", *result.solve_for, "status", "rel. estimate"], rows)


def _outputs_table(result: Result) -> Table:
    """Return the table of the outputs that are numbers, for each solution if several are listed."""
    members = result.solutions if result.solutions and len(result.solutions) > 1 else [vars(result)]
    entries = [
        (str(index), name, entry)
        for index, member in enumerate(members, 1)
        for name, entry in (member.get("outputs") or {}).items()
    ]
    kinds = {
        "value": ("value", VALUE),
        "imaginary": ("imaginary part", VALUE),
        "error_estimate": ("abs. estimate", SMALL),
        "standard_error": ("standard error", ".2e"),
    }
    keys = [("solution", [index for index, _, _ in entries])] * (len(members) > 1) + [
        ("output", [name for _, name, _ in entries])
    ]
    columns = [
        (heading, [number(entry.get(key), form) for _, _, entry in entries])
        for key, (heading, form) in kinds.items()
        if any(key in entry for _, _, entry in entries)
    ]
    return from_columns("Outputs", keys + columns, len(keys))


def _expectations_table(checked: Sequence[Mapping[str, Any]]) -> Table:
    rows = [
        [
            entry["name"],
            entry["expected"],
            number(entry["value"], ".13g")
            + (f" {entry['imaginary']:+.13g}i" if entry.get("imaginary") else ""),
            number(entry["error_estimate"], SMALL),
            "holds" if entry["passed"] else "MISSED",
        ]
        for entry in checked
    ]
    return Table("Expected values", ["quantity", "expected", "got", "abs. estimate", "result"], rows)


def _side_by_side(result: Result) -> Iterator[Table]:
    """Yield a table for each unknown, with a column for each of several solutions."""
    points = list(point_columns(result).items())
    for name in result.values:
        columns = [
            (f"solution {index}", [number(value, VALUE) for value in entry["values"][name]])
            for index, entry in enumerate(result.solutions or (), 1)
        ]
        yield from_columns(f"Values of {name}", points + columns, len(points))


def _answer_tables(result: Result) -> Iterator[Table]:
    several = len(result.solutions or ()) > 1
    if not (several or has_values(result)):
        return
    if several or result.solve_for:
        yield _solved_for_table(result)
    yield from _side_by_side(result) if several else value_tables(result)
    if result.outputs:
        yield _outputs_table(result)
    if result.expect:
        yield _expectations_table(result.expect)


def _diagnostic_tables(result: Result) -> Iterator[Table]:
    """Yield the tables of errors, regularisation, fitted parameters and misfit, where they apply."""
    if result.errors:
        errors = result.errors
        yield Table(
            "Errors against the exact solution",
            ["rel. maximum", "abs. maximum", "abs. L2 train", "abs. L2 test"],
            [
                [
                    number(e, ".2e")
                    for e in (result.relative_error, errors.max, errors.l2_train, errors.l2_test)
                ]
            ],
        )
    if facts := result.regularization:
        row = [
            facts["rule"],
            *(number(facts[key], ".3e") for key in ("weight", "misfit", "noise")),
            number(facts["freedom"], ".1f"),
        ]
        yield Table("Regularisation", ["rule", "weight", "misfit", "noise", "degrees of freedom"], [row])
    if result.fitted:
        rows = [
            [name, number(fit["value"], ".12g"), number(fit["standard_error"], ".2e")]
            for name, fit in result.fitted.items()
        ]
        yield Table("Fitted parameters", ["parameter", "value", "standard error"], rows)
    if result.fitted and result.correlation and len(result.fitted) > 1:
        rows = [
            [name, *(number(entry, ".4f") for entry in row)]
            for name, row in zip(result.fitted, result.correlation, strict=True)
        ]
        yield Table("Correlations", ["parameter", *result.fitted], rows)
    if misfit := result.misfit:
        row = [
            number(misfit["count"], ".0f"),
            *(number(misfit[key], ".3e") for key in ("rms", "max", "reduced_chi_squared")),
        ]
        yield Table("Misfit to the data", ["observations", "rms", "maximum", "reduced chi-squared"], [row])


def _training_table(result: Result) -> Table:
    rows = [
        [stage["name"], str(stage["steps"]), number(stage["loss"], SMALL), number(stage["seconds"], ".3f")]
        for stage in result.stages
    ]
    shape = (
        f"{result.pieces} piece(s), layers {result.layers}, {result.weights} weights, {result.seconds:.2f} s."
    )
    seen = (
        "Supervised: training saw the known solution."
        if result.supervised
        else "Trained on the residual alone."
    )
    if len(result.solutions or ()) > 1:
        shape = f"The steps are those of all solutions. The first has {shape}"
    return Table("Training", ["stage", "steps", "loss", "seconds"], rows, notes=[shape, seen])


def print_status(console: Console, status: str, estimate: float | None, tolerance: float | None) -> None:
    shown = "no error estimate" if estimate is None else f"error estimate {estimate:.1e}"
    console.print()
    say(
        console,
        f"{status}: {shown}, tolerance {number(tolerance, '.2g')} (relative)",
        f"bold {STYLES[status]}",
    )


def print_verdict(console: Console, result: Result) -> None:
    if result.status == "regularized":
        console.print()
        say(console, f"regularized: {result.message}", f"bold {STYLES[result.status]}")
        return
    print_status(console, result.status, result.error_estimate, result.tolerance)
    if result.status != "converged":
        say(console, result.message)
        if has_values(result) and result.cause != "unexpected":
            say(console, "The values above are the best found, and are not to the tolerance.")


def print_solution(console: Console, problem: Problem, result: Result, with_run: bool = True) -> None:
    print_problem(console, problem)
    print_tables(
        console,
        [
            *_answer_tables(result),
            *([*_diagnostic_tables(result), _training_table(result)] if with_run else ()),
        ],
    )
    print_verdict(console, result)


def tables_to_paste(result: Result) -> list[Table]:
    """Return the tables for Markdown or LaTeX. They include the status, lest it be lost in pasting."""
    row = [result.status, number(result.error_estimate, SMALL), number(result.tolerance, SMALL)]
    verdict = Table("accuracy", ["status", "rel. error estimate", "rel. tolerance"], [row])
    return [
        replace(table, title=f"{result.name}: {table.title[0].lower()}{table.title[1:]}")
        for table in (*_answer_tables(result), *_diagnostic_tables(result), verdict)
    ]

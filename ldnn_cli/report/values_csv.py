"""A solution's values as CSV or a workbook, with every digit, in bounded memory."""

import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from ldnn_cli.expression.numeric import Array
from ldnn_cli.files.workbook import names_a_workbook, write_workbook
from ldnn_cli.files.writing import replacing
from ldnn_cli.report.table import csv_line
from ldnn_cli.solver.result import output_columns
from ldnn_cli.solver.solution import Solution
from ldnn_cli.studies.branches.branch import Trace

_ROWS_AT_ONCE = 65_536


def write_values(path: Path | None, solution: Solution, points: Array, derivative: int = 0) -> None:
    """Write a solution's values at `points`, or print them as CSV if there is no path.

    Several solutions follow each other, numbered. A parameter that was solved for gets a constant column, and
    so does an output that is a number.
    """
    numbered = [
        {"solution": index} if solution.members else {} for index in range(1, len(solution.solutions) + 1)
    ]
    parts = [
        (
            member,
            {**label, **{name: member.result.parameters[name] for name in member.problem.solve_for}},
            points,
        )
        for label, member in zip(numbered, solution.solutions, strict=True)
    ]
    _write_parts(path, parts, derivative, with_exact=len(parts) == 1)


def write_branch(path: Path, trace: Trace, points_on: Callable[[Solution], Array]) -> None:
    """Write a branch's solutions in the order they were passed, numbered, with 1 under `fold` for a fold."""
    solved = [(mark.kind, mark.solution) for mark in trace.marks if mark.solution]
    names = (trace.parameter, *trace.problem.solve_for)
    labels = [heading + "_" * (heading in names) for heading in ("step", "fold", "error_estimate")]
    parts = []
    for index, (kind, member) in enumerate(solved, 1):
        facts = (
            index,
            int(kind == "fold"),
            math.nan if member.error_estimate is None else member.error_estimate,
        )
        constants = {
            **dict(zip(labels, facts, strict=True)),
            **{name: member.result.parameters[name] for name in names},
        }
        parts.append((member, constants, points_on(member)))
    _write_parts(path, parts)


def _write_parts(
    path: Path | None,
    parts: Sequence[tuple[Solution, Mapping[str, float], Array]],
    derivative: int = 0,
    with_exact: bool = False,
) -> None:
    """Write several solutions of one problem, each given with its constant columns and its points."""
    problem, constants = parts[0][0].problem, parts[0][1]
    known = problem.exact if with_exact and not derivative else {}
    exact = [i for i, name in enumerate(problem.unknowns) if name in known]
    names, first = problem.unknowns if derivative else problem.columns, parts[0][0]
    headers = [*problem.variables, *(name + "'" * derivative for name in names)] * bool(problem.unknowns)
    headers += [f"{problem.unknowns[i]}_{what}" for what in ("exact", "error") for i in exact]
    banded = () if derivative else problem.unknowns if first.smoothed else names if first.tangents else ()
    headers += [*(f"{name}_band" for name in banded), *output_columns(first.result.outputs)]
    headers = [*(name + "_" * (name in headers) for name in constants), *headers]
    blocks = (
        [[*label.values(), *row] for row in rows] if label else rows
        for solution, label, points in parts
        for rows in _blocks(solution, points, derivative, exact)
    )
    if path and names_a_workbook(path):
        write_workbook(path, chain([headers], chain.from_iterable(blocks)))
        return
    lines = ("".join(",".join(map(repr, row)) + "\n" for row in rows).replace("nan", "") for rows in blocks)
    if path is None:
        sys.stdout.writelines(chain([csv_line(headers)], lines))
        return
    with replacing(path) as file:
        file.writelines(text.encode() for text in chain([csv_line(headers)], lines))


def _blocks(
    solution: Solution, points: Array, derivative: int, exact: list[int]
) -> Iterator[list[list[float]]]:
    outputs = list(output_columns(solution.result.outputs).values())
    if not solution.problem.unknowns:
        yield [outputs]
        return
    for start in range(0, len(points), _ROWS_AT_ONCE):
        block = points[start : start + _ROWS_AT_ONCE]
        columns = [block, solution.table(block, derivative) if derivative else solution.columns(block)]
        if exact:
            wanted = solution.exact(block)[:, exact]
            columns += [wanted, np.abs(columns[1][:, exact] - wanted)]
        band = None if derivative else solution.band_table(block)
        columns += [*([] if band is None else [band]), np.tile(outputs, (len(block), 1))]
        yield np.hstack(columns).tolist()

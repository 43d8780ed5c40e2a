"""A solution's values as CSV, with every digit, in bounded memory."""

from pathlib import Path

import numpy as np

from ldnn_cli.expression.numeric import Array
from ldnn_cli.files.writing import replacing
from ldnn_cli.report.table import csv_line
from ldnn_cli.solver.solution import Solution

_ROWS_AT_ONCE = 65_536


def write_values(path: Path, solution: Solution, points: Array, derivative: int = 0) -> None:
    problem = solution.problem
    exact = [] if derivative else [i for i, name in enumerate(problem.unknowns) if name in problem.exact]
    headers = [*problem.variables, *(name + "'" * derivative for name in problem.unknowns)]
    headers += [f"{problem.unknowns[i]}_{what}" for what in ("exact", "error") for i in exact]
    with replacing(path) as file:
        file.write(csv_line(headers).encode())
        for start in range(0, len(points), _ROWS_AT_ONCE):
            block = points[start : start + _ROWS_AT_ONCE]
            columns = [block, solution.table(block, derivative)]
            if exact:
                wanted = solution.exact(block)[:, exact]
                columns += [wanted, np.abs(columns[1][:, exact] - wanted)]
            text = "".join(",".join(map(repr, row)) + "\n" for row in np.hstack(columns).tolist())
            file.write(text.replace("nan", "").encode())

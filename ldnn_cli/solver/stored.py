"""A `Solution` from its file."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path

from ldnn_cli.files.errors import ProblemError
from ldnn_cli.network.archive import Record, damaged, read_archive
from ldnn_cli.network.piecewise import PiecewiseNetwork
from ldnn_cli.problem.earlier_formats import reread_stored
from ldnn_cli.problem.powers import Power
from ldnn_cli.solver.result import Result
from ldnn_cli.solver.smoothing import Smoothed
from ldnn_cli.solver.solution import Solution


def load_solution(path: str | os.PathLike[str]) -> Solution:
    """Read a saved solution. Raises `ProblemError` if the file is not one, or is damaged or too new."""
    parts, attachments = read_archive(Path(path))
    read = partial(reread_stored, parts[0][1]["format"])

    def restored(network: PiecewiseNetwork, record: Record) -> Solution:
        problem, shape = read(record["problem"], attachments, str(path)), network.weights.architecture
        problem = replace(problem, powers=tuple(Power(**own) for own in record.get("powers", ())))
        if (shape.variables, shape.unknowns) != (len(problem.variables), len(problem.unknowns)):
            raise ValueError("the network does not match the problem")
        smoothed = Smoothed(**record["smoothed"]) if record.get("smoothed") else None
        losses = [(stage, loss) for stage, loss in record["losses"]]
        return Solution(problem, network, Result.from_json(record["result"]), losses, smoothed=smoothed)

    try:
        whole, *members = (restored(*part) for part in parts)
        return replace(whole, members=tuple(members))
    except ProblemError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise damaged(Path(path), error) from None

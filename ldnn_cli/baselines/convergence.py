"""A convergence study: one solve for each width of the Legendre layer, on a mesh that is not refined."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ldnn_cli.collocation.operators.lowering import lower
from ldnn_cli.files.errors import refuse
from ldnn_cli.problem.model import Problem
from ldnn_cli.solver.architecture import architecture
from ldnn_cli.solver.result import Result, strict
from ldnn_cli.solver.solution import Solution
from ldnn_cli.studies.dispatch import solve

Measure = Literal["exact", "estimate", "widest"]

_COMPARED_POINTS = {1: 1001, 2: 51}  # along each variable, several for each zero of the widest layer
# Refinement would remove these causes, so they say nothing against the problem.
_OF_A_COARSE_MESH = (None, "unresolved", "training", "conditioning", "unsettled")


@dataclass(frozen=True)
class Row:
    """The result at one width n, and the order p for which its error and the one before fit C n^(-p)."""

    width: int
    result: Result
    error: float | None
    rate: float | None

    @property
    def failed(self) -> bool:
        return self.result.status == "failed" and self.result.cause not in _OF_A_COARSE_MESH


@dataclass(frozen=True)
class Convergence:
    rows: Sequence[Row]
    measure: Measure  # what the errors are taken from
    bounded: bool

    def to_json(self) -> dict[str, Any]:
        def entry(row: Row) -> dict[str, Any]:
            measures = {"width": row.width, "error": row.error, "measure": self.measure, "rate": row.rate}
            return {**row.result.to_json(), **strict(measures)}

        return {"format": 1, "results": list(map(entry, self.rows))}


def convergence(
    problem: Problem, widths: Sequence[int], overrides: Mapping[str, Any], progress: Callable[[str], None]
) -> Convergence:
    """Solve at each of these widths, which must increase. The other layers are those of the settings."""
    if problem.regularization or problem.fit or not problem.unknowns:
        fix = "leave out 'regularize' and 'fit', or use ldnn solve"
        raise refuse("a convergence study needs a plain equation for an unknown function", fix, problem.name)
    problem = replace(problem, settings=problem.settings.model_copy(update={"solutions": None}))
    settings, lowered = problem.settings.overridden({**overrides, "method": "ldnn"}), lower(problem)
    hidden = architecture(problem, lowered, settings, None).hidden
    layers = {width: (len(problem.variables), width, *hidden, len(problem.unknowns)) for width in widths}
    # A width that is too large is refused before the others have taken their time.
    architecture(problem, lowered, settings.overridden({"layers": layers[widths[-1]]}), None)

    def solved(width: int) -> Solution:
        chosen = {**overrides, "layers": layers[width], "adapt": False}
        return solve(
            replace(problem, expectations=()),
            progress=lambda text: progress(f"width {width}: {text}"),
            **chosen,
        )

    solutions = list(map(solved, widths))
    measure, errors = _errors(solutions)
    rows: list[Row] = []
    for width, solution, error in zip(widths, solutions, errors, strict=True):
        fall = (rows[-1].error or 0.0) / error if rows and error else 0.0
        rate = math.log(fall) / math.log(width / rows[-1].width) if 0 < fall < math.inf else None
        rows.append(Row(width, solution.report(), error, rate))
    return Convergence(rows, measure, lowered.bounded)


def _errors(solutions: Sequence[Solution]) -> tuple[Measure, list[float | None]]:
    """Return the errors against `exact`, or else the estimates, or else the differences from the last.

    There is no estimate on a mesh that does not resolve the linearised equation, as a narrow layer may not.
    """
    *narrower, widest = solutions
    if widest.problem.exact:
        return "exact", [solution.errors.max if solution.errors else None for solution in solutions]
    estimates = [solution.error_estimate for solution in solutions]
    if sum(estimate is not None for estimate in estimates) >= len(narrower):
        return "estimate", estimates
    points = widest.default_points(_COMPARED_POINTS[len(widest.problem.variables)])
    reference = widest.table(points)
    # An unbounded solution has no value at its singular points.
    largest = [np.fmax.reduce(np.abs(solution.table(points) - reference), axis=None) for solution in narrower]
    return "widest", [*map(float, largest), None]

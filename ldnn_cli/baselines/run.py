"""One method's outcome, in the form that tables and plots take."""

from dataclasses import dataclass, field, replace

import numpy as np

from ldnn_cli.collocation.basis.field import Field, interpolate
from ldnn_cli.expression.numeric import Array
from ldnn_cli.solver.error_measures import Approximation, data_misfit, residuals_at, true_errors
from ldnn_cli.solver.result import Result
from ldnn_cli.solver.solution import Solution

_TERMS = {1: 48, 2: 16}  # by the number of variables: enough that interpolation adds nothing to a residual


@dataclass(frozen=True)
class Run:
    result: Result
    approximation: Approximation | None = None
    losses: list[tuple[str, float]] = field(default_factory=list)

    @classmethod
    def of(cls, solution: Solution) -> "Run":
        return cls(solution.result, solution.table, solution.losses)

    def at(self, reference: Solution, points: Array) -> Result:
        """The result with its values at the points; null where the method has none."""
        report, names = reference.report(points), reference.problem.unknowns
        values = (
            self.approximation(points) if self.approximation else np.full((len(points), len(names)), np.nan)
        )
        return replace(
            self.result,
            points=report.points,
            exact=report.exact,
            values=dict(zip(names, values.T.tolist(), strict=True)),
        )


def not_applicable(reference: Solution, method: str, reason: str) -> Run:
    known = reference.result
    return Run(
        Result(known.name, method, "failed", reason, "not-applicable", known.tolerance, seed=known.seed)
    )


def measured(result: Result, reference: Solution, approximation: Approximation, training: Array) -> Result:
    """`result` with the true errors, the misfit to the data and the residual of an approximation."""
    problem, mesh = reference.problem, reference.mesh
    errors, relative = true_errors(problem, reference.lowered, approximation, reference.extent, training)
    residual = result.residual
    if residual is None:
        terms = _TERMS[len(mesh)]
        series = interpolate(lambda at: approximation(np.stack([p.total() for p in at], axis=1)), mesh, terms)
        residual = float(
            residuals_at(reference.lowered, Field(mesh, series), reference.default_points()).max()
        )
    data = problem.data and problem.data.of_the_first(len(problem.unknowns))
    misfit = (
        data_misfit(data, approximation(data.points)[np.arange(len(data.values)), data.unknown])
        if data
        else None
    )
    return replace(result, errors=errors, relative_error=relative, residual=residual, misfit=misfit)

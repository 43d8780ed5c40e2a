"""A finished solution set against `exact` and the data."""

import time
from dataclasses import replace

import numpy as np

from ldnn_cli.collocation.basis.legendre import gauss, tensor_grid
from ldnn_cli.collocation.basis.mesh import cell_points
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.expression.numeric import Array
from ldnn_cli.problem.settings import Settings
from ldnn_cli.solver.error_measures import data_misfit, true_errors
from ldnn_cli.solver.solution import Solution

_LEAST_REPORT_SECONDS = 0.3  # for the errors, and again for each column of integrals in a report


def with_known_errors(solution: Solution, settings: Settings, context: Context) -> Solution:
    """Return the solution with its errors against `exact` and the data.

    Nothing before this point reads `exact`, unless the user asked for supervised training.
    """
    problem, points = solution.problem, training_points(solution, settings)
    spare = max((settings.time_limit - context.clock.elapsed) / 3, _LEAST_REPORT_SECONDS)
    members = tuple(with_known_errors(member, settings, context) for member in solution.members)
    errors, relative = (
        true_errors(
            problem, solution.lowered, solution.table, solution.extent, points, time.perf_counter() + spare
        )
        if problem.exact
        else (None, None)
    )
    misfit = (
        data_misfit(problem.data, problem.data.modelled(solution.columns, problem.columns), len(problem.fit))
        if problem.data
        else None
    )
    warnings = list(solution.result.warnings)
    if members:  # `exact` is one of them at most
        relative = (
            min((member.result.relative_error or 0.0 for member in members), default=None)
            if relative is not None
            else None
        )
    if solution.converged and relative is not None and relative > settings.tolerance and not problem.fit:
        warnings.append(
            f"The solution differs from 'exact' by {relative:.1e} of its size. Either 'exact' does not "
            "solve the equation (try ldnn check), or it is another solution (pick it with 'initial_guess')."
        )
    return replace(
        solution,
        report_seconds=spare,
        members=members,
        result=replace(
            solution.result, errors=errors, relative_error=relative, misfit=misfit, warnings=warnings
        ),
    )


def training_points(solution: Solution, settings: Settings) -> Array:
    shape = solution.space
    count = (
        round(settings.train_points ** (1 / shape.variables))
        if settings.train_points
        else shape.training_terms
    )
    points = cell_points(solution.mesh, tensor_grid(gauss(count)[0], shape.variables))
    return np.stack([point.total() for point in points], axis=1)

"""One solve of a problem as it stands, with its parameters given."""

import math
import time
from dataclasses import asdict, replace

import numpy as np

from ldnn_cli.basis.legendre import gauss, tensor_grid
from ldnn_cli.basis.mesh import cell_points
from ldnn_cli.expression.numeric import Array
from ldnn_cli.files.errors import refuse
from ldnn_cli.network.ldnn import Architecture
from ldnn_cli.network.piecewise import PiecewiseLDNN
from ldnn_cli.operators.breakpoints import belongs_left, finite_part
from ldnn_cli.operators.lowering import Lowered, lower
from ldnn_cli.planning.spectrum import WIDTHS
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.settings import PAPER_LAYERS, Settings
from ldnn_cli.problem.tables import Observations
from ldnn_cli.solver.error_measures import data_misfit, known_values, true_errors
from ldnn_cli.solver.loop import iterate
from ldnn_cli.solver.result import Result
from ldnn_cli.solver.solution import Solution
from ldnn_cli.solver.verdict import judge, zero_warning
from ldnn_cli.training.log import Log
from ldnn_cli.training.window import too_large, training_terms

_SUPERVISED_POINTS = 500
_LEAST_REPORT_SECONDS = 0.3  # for the errors, and again for each column of integrals in a report


def architecture(problem: Problem, settings: Settings) -> Architecture:
    variables, unknowns = len(problem.variables), len(problem.unknowns)
    width = WIDTHS[variables][1]
    hidden: tuple[int, ...] = (max(16, 2 * unknowns),) * 2
    if settings.layers:
        inputs, width, *sizes, outputs = settings.layers
        if (inputs, outputs) != (variables, unknowns) or min(sizes) < unknowns:
            fix = f"write [{variables}, Legendre neurons, hidden sizes of at least {unknowns}, {unknowns}]"
            raise refuse(
                f"these layers do not fit {variables} variable(s) and {unknowns} unknown(s)",
                fix,
                "settings",
            )
        hidden = tuple(sizes)
    elif settings.preset == "paper":
        width, hidden = PAPER_LAYERS[0], tuple(max(size, unknowns) for size in PAPER_LAYERS[1:])
    shape = Architecture(
        variables,
        width,
        () if settings.method == "spectral" else hidden,
        unknowns,
        settings.activation,
        settings.gain,
    )
    if too_large(shape, 1):
        raise refuse(
            f"{width} Legendre neurons are too many here",
            "use fewer; the domain is split as needed",
            "settings",
        )
    return shape


def solve_once(problem: Problem, settings: Settings, log: Log) -> Solution:
    lowered = lower(problem)
    supervision = _supervision(problem, lowered, settings)
    candidate, stop = iterate(lowered, settings, architecture(problem, settings), log, supervision)
    verdict = judge(lowered, settings, candidate, stop)
    reach = list(problem.domain)
    if not candidate.complete:
        reach[0] = (reach[0][0], sum(candidate.mesh[0].edge(-1)))
    if not candidate.trained:
        reach[0] = (math.inf, -math.inf)
    sides = [belongs_left(lowered, k, axis.anchors) for k, axis in enumerate(candidate.mesh)]
    result = Result(
        name=problem.name,
        method=settings.method,
        status=verdict.status,
        message=verdict.message,
        cause=verdict.cause,
        tolerance=settings.tolerance,
        error_estimate=verdict.estimate,
        residual=candidate.residual,
        supervised=supervision is not None,
        stages=[asdict(stage) for stage in log.stages.values()],
        seconds=log.elapsed,
        seed=settings.seed,
        pieces=len(candidate.network.scale),
        layers=list(candidate.network.architecture.sizes),
        weights=candidate.network.parameter_count(),
        parameters=dict(problem.parameters),
        warnings=[
            *problem.warnings,
            *(zero_warning(lowered, candidate) if verdict.status == "converged" else ()),
        ],
    )
    return Solution(
        problem, PiecewiseLDNN.on(candidate.network, candidate.mesh, reach, sides), result, log.losses
    )


def with_known_errors(solution: Solution, settings: Settings, log: Log) -> Solution:
    """The solution with its errors against `exact` and the data. Nothing before this point reads them."""
    problem, points = solution.problem, training_points(solution, settings)
    spare = max((settings.time_limit - log.elapsed) / 3, _LEAST_REPORT_SECONDS)
    errors, relative = (
        true_errors(
            problem, solution.lowered, solution.table, solution.extent, points, time.perf_counter() + spare
        )
        if problem.exact
        else (None, None)
    )
    misfit = data_misfit(problem.data, solution.table, len(problem.fit)) if problem.data else None
    warnings = list(solution.result.warnings)
    if solution.converged and relative is not None and relative > settings.tolerance and not problem.fit:
        warnings.append(
            f"The solution differs from 'exact' by {relative:.1e} of its size. Either 'exact' does not "
            "solve the equation (try ldnn check), or it is another solution (pick it with 'initial_guess')."
        )
    return replace(
        solution,
        report_seconds=spare,
        result=replace(
            solution.result, errors=errors, relative_error=relative, misfit=misfit, warnings=warnings
        ),
    )


def training_points(solution: Solution, settings: Settings) -> Array:
    shape = solution.network.pieces.architecture
    count = (
        round(settings.train_points ** (1 / shape.variables))
        if settings.train_points
        else training_terms(shape)
    )
    points = cell_points(solution.network.mesh, tensor_grid(gauss(count)[0], shape.variables))
    return np.stack([point.total() for point in points], axis=1)


def _supervision(problem: Problem, lowered: Lowered, settings: Settings) -> Observations | None:
    wanted = (
        settings.preset == "paper" and bool(problem.exact)
        if settings.supervised is None
        else settings.supervised
    )
    if not wanted or settings.method == "spectral":
        return None
    extent = [finite_part(*interval, length=10.0) for interval in problem.domain]
    known = known_values(problem, lowered, extent, settings.train_points or _SUPERVISED_POINTS)
    if known is None:
        raise refuse(
            "supervised training has nothing to learn from",
            "add 'exact' or 'data', or drop --supervised",
            problem.name,
        )
    return known

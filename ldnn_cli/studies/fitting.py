"""Fit parameters to data, with the equation holding exactly all the while.

Each trial of the parameters is a full, verified solve, so noise in the data cannot bend the
equation: the data only chooses among its solutions. The derivatives of the solution in the
parameters come from the equation, dy/dp = -F'^-1 dF/dp, and drive SciPy's least squares.
"""

from dataclasses import asdict, dataclass, replace

import numpy as np

from ldnn_cli.basis.anchored import Anchored
from ldnn_cli.basis.field import Field, resized
from ldnn_cli.expression.numeric import Array
from ldnn_cli.files.errors import ProblemError
from ldnn_cli.operators.collocation import collocation_grids
from ldnn_cli.operators.lowering import Lowered, lower
from ldnn_cli.operators.sampler import Sampler
from ldnn_cli.operators.system import System
from ldnn_cli.problem.loading import with_parameters
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.settings import Settings
from ldnn_cli.solver.single_solve import solve_once
from ldnn_cli.solver.solution import Solution
from ldnn_cli.solver.weights import weights_at
from ldnn_cli.studies.uncertainty import INDISTINCT, Uncertainty, uncertainty
from ldnn_cli.training.gauss_newton import newton_step
from ldnn_cli.training.log import Log
from ldnn_cli.training.window import fineness, training_terms

_DIFFERENCE = 1e-5  # relative step of the central difference in dF/dp
_MOST_SOLVES = 80
_USABLE = 1e-6  # a trial this accurate can guide the search, even if it missed the tolerance


class _StopSearchError(Exception):
    pass


@dataclass
class _Search:
    problem: Problem
    settings: Settings
    log: Log
    latest: tuple[Array, Solution] | None = None
    best: tuple[float, Solution] | None = None

    def __post_init__(self) -> None:
        assert self.problem.data is not None
        self.data = self.problem.data
        self.sigma = np.ones(len(self.data.values)) if self.data.sigma is None else self.data.sigma

    def at(self, values: Array) -> Problem:
        return with_parameters(self.problem, dict(zip(self.problem.fit, values.tolist(), strict=True)))

    def solved(self, values: Array) -> Solution:
        if self.latest is None or not np.array_equal(values, self.latest[0]):
            self.log.tell(
                "fitting: "
                + ", ".join(f"{n} = {v:.9g}" for n, v in zip(self.problem.fit, values, strict=True))
            )
            self.latest = values.copy(), solve_once(self.at(values), self.settings, self.log)
        return self.latest[1]

    def observed(self, values: Array) -> Array:
        return values[np.arange(len(self.sigma)), self.data.unknown]

    def misfit(self, values: Array) -> Array:
        """Infinite where the equation cannot be solved, which makes the search step back."""
        if self.best and self.log.expired:
            raise _StopSearchError
        try:
            solution = self.solved(values)
        except ProblemError:
            return np.full(len(self.sigma), np.inf)
        if not (
            solution.converged
            or (solution.status == "inaccurate" and (solution.error_estimate or 1) < _USABLE)
        ):
            return np.full(len(self.sigma), np.inf)
        misfit = (self.observed(solution.table(self.data.points)) - self.data.values) / self.sigma
        if self.best is None or misfit @ misfit < self.best[0]:
            self.best = float(misfit @ misfit), solution
        return np.asarray(misfit)

    def sensitivities(self, solution: Solution) -> Array:
        values = np.array([solution.problem.parameters[name] for name in self.problem.fit])
        mesh, terms = solution.network.mesh, training_terms(solution.network.pieces.architecture)
        field = Field(mesh, resized(solution.series.coefficients, terms, len(mesh)))
        coefficients = field.coefficients

        def system(lowered: Lowered) -> System:
            grids = collocation_grids(solution.lowered, mesh, 0, terms)
            return System(Sampler(lowered, field, fineness(lowered, self.settings, terms, False)), grids, 0)

        central = system(solution.lowered)
        if (step := newton_step(central, coefficients)) is None:
            raise _StopSearchError
        coefficients = (
            coefficients + step.correction
        )  # on tiny pieces, derivatives need the correction's digits
        weights = weights_at(solution.lowered, self.data.points[:, 0])
        points, columns = [Anchored(column) for column in self.data.points.T], []
        for index, name in enumerate(self.problem.fit):
            change = (
                _DIFFERENCE * max(abs(values[index]), 1e-3 * abs(self.problem.parameters[name]))
                or _DIFFERENCE
            )
            residuals = []
            for sign in (1, -1):
                try:
                    nearby = lower(self.at(values + sign * change * (np.arange(len(values)) == index)))
                except ProblemError:  # at the edge of what is allowed, the difference is one-sided
                    continue
                if nearby.orders == solution.lowered.orders:
                    residuals.append((sign * change, system(nearby).residual(coefficients)))
            if not residuals:
                raise _StopSearchError
            (a, at_a), (b, at_b) = [*residuals, (0.0, central.residual(coefficients))][:2]
            slope = Field(mesh, -step.linear.solve((at_a - at_b) / (a - b)))
            columns.append(self.observed(slope(points) * weights) / self.sigma)
        return np.stack(columns, axis=1)


def fit_parameters(problem: Problem, settings: Settings, log: Log) -> Solution:
    from scipy.optimize import least_squares  # slow to import

    search = _Search(problem, settings, log)
    start = np.array([problem.parameters[name] for name in problem.fit])
    if not np.isfinite(search.misfit(start)).all():
        solution = search.solved(start)
        message = (
            f"The fit cannot start: with the start values of {', '.join(problem.fit)}: {solution.message}"
        )
        return replace(solution, result=replace(solution.result, status="failed", message=message))
    unit = float(np.linalg.norm(search.data.values / search.sigma)) or 1.0

    def misfit(values: Array) -> Array:
        return np.append(search.misfit(values) / unit, np.zeros(len(values)))

    def jacobian(values: Array) -> Array:
        # Slight damping keeps the steps whole where the data cannot tell parameters apart.
        matrix = search.sensitivities(search.solved(values)) / unit
        lengths = np.linalg.norm(matrix, axis=0)
        return np.vstack([matrix, np.diag(np.where(lengths > 0, lengths * INDISTINCT / 10, 1.0))])

    try:
        tolerances = {"xtol": 1e-10, "ftol": 1e-12, "gtol": 1e-14}
        finished = least_squares(
            misfit, start, jacobian, x_scale="jac", max_nfev=_MOST_SOLVES, **tolerances
        ).success
    except _StopSearchError:
        finished = False
    assert search.best is not None
    return _with_fit(search, search.best[1], finished)


def _with_fit(search: _Search, solution: Solution, finished: bool) -> Solution:
    names, log, data = search.problem.fit, search.log, search.data
    values = np.array([solution.problem.parameters[name] for name in names])
    model = search.observed(solution.table(data.points)) / search.sigma
    starts = np.array([search.problem.parameters[name] for name in names])
    try:
        sizes = np.maximum(np.abs(values), np.abs(starts) + (values == 0))
        misfit = model - data.values / search.sigma
        found = uncertainty(search.sensitivities(solution), model, misfit, sizes, data.sigma is not None)
    except _StopSearchError:
        found = Uncertainty(np.full(len(names), np.nan), np.zeros(len(names), bool), np.inf)
    fitted: dict[str, dict[str, float | None]] = {
        name: {"value": float(value), "standard_error": None if np.isnan(error) else float(error)}
        for name, value, error in zip(names, values, found.standard_errors, strict=True)
    }
    stages = [asdict(stage) for stage in log.stages.values()]
    result = replace(solution.result, fitted=fitted, seconds=log.elapsed, stages=stages)
    if found.confounded.any():
        lost = ", ".join(np.array(names)[found.confounded])
        if found.confounded.sum() > 1:
            message = f"The data cannot tell {lost} apart. Fix one of them at a known value, or observe more."
        else:
            message = f"The data cannot determine {lost}: it has no effect on what was observed."
        result = replace(result, status="failed", cause="unidentifiable", message=message)
    elif not finished or found.unexplained > max(1e-8, 10 * search.settings.tolerance):
        reason = "the time limit is used up" if log.expired else "the search stopped short of a minimum"
        message = f"The fit did not finish: {reason}. Try other start values, such as those reported here."
        result = replace(
            result, status="failed", cause="time-limit" if log.expired else "unfitted", message=message
        )
    return replace(solution, result=result)

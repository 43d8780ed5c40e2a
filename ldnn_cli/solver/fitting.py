"""Fit parameters to data, with the equation holding exactly all the while.

Each trial of the parameters is a full, verified solve, so noise in the data cannot bend the
equation: the data only chooses among its solutions. The derivatives of the solution in the
parameters come from the equation, dy/dp = -F'^-1 dF/dp, and drive SciPy's least squares.
"""

from dataclasses import dataclass, replace

import numpy as np

from ldnn_cli.operators.anchored import Anchored
from ldnn_cli.operators.collocation import collocation_grid
from ldnn_cli.operators.field import Field, resized
from ldnn_cli.operators.lowering import Lowered, lower
from ldnn_cli.operators.reading import as_tensor
from ldnn_cli.operators.sampler import Sampler
from ldnn_cli.operators.system import System
from ldnn_cli.problem.errors import ProblemError, refuse
from ldnn_cli.problem.loading import with_parameters
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.numeric import Array
from ldnn_cli.problem.settings import Settings
from ldnn_cli.solver.forward import solve_forward
from ldnn_cli.solver.solution import Solution
from ldnn_cli.solver.window import fineness, training_terms
from ldnn_cli.training.gauss_newton import newton_step
from ldnn_cli.training.log import Log

_DIFFERENCE = 1e-5  # relative step of the central difference in dF/dp
_INDISTINCT = 1e-6  # smallest singular value of the sensitivities, each scaled to length 1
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
        problem = with_parameters(self.problem, dict(zip(self.problem.fit, values.tolist(), strict=True)))
        if problem.domain != self.problem.domain:
            raise refuse(
                "a fitted parameter cannot set the domain", "write the domain in numbers", problem.name
            )
        return problem

    def solved(self, values: Array) -> Solution:
        if self.latest is None or not np.array_equal(values, self.latest[0]):
            self.log.tell(
                "fitting: "
                + ", ".join(f"{n} = {v:.9g}" for n, v in zip(self.problem.fit, values, strict=True))
            )
            self.latest = values.copy(), solve_forward(self.at(values), self.settings, self.log)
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

    def jacobian(self, values: Array) -> Array:
        return self.sensitivities(self.solved(values))

    def sensitivities(self, solution: Solution) -> Array:
        values = np.array([solution.problem.parameters[name] for name in self.problem.fit])
        mesh, terms = solution.network.mesh, training_terms(solution.network.pieces.architecture)
        field = Field(mesh, resized(solution.series.coefficients, terms, len(mesh)))
        coefficients = as_tensor(field.coefficients)

        def system(lowered: Lowered) -> System:
            grids = [
                collocation_grid(solution.lowered, i, mesh, 0, terms, None)
                for i in range(len(lowered.residuals))
            ]
            return System(
                Sampler(lowered, field, fineness(lowered, self.settings, terms, False)), grids, 0, "cpu"
            )

        central = system(solution.lowered)
        if (step := newton_step(central, coefficients)) is None:
            raise _StopSearchError
        coefficients = (
            coefficients + step.correction
        )  # on tiny pieces, derivatives need the correction's digits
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
            slope = Field(mesh, -step.linear.solve((at_a - at_b) / (a - b)).numpy())
            columns.append(self.observed(slope(points)) / self.sigma)
        return np.stack(columns, axis=1)


def fit_parameters(problem: Problem, settings: Settings, log: Log) -> Solution:
    from scipy.optimize import least_squares  # slow to import

    search = _Search(problem, settings, log)
    start = np.array([problem.parameters[name] for name in problem.fit])
    search.at(start + _DIFFERENCE * np.maximum(np.abs(start), 1e-3) * _sets_domain(problem))
    if not np.isfinite(search.misfit(start)).all():
        solution = search.solved(start)
        message = (
            f"The fit cannot start: with the start values of {', '.join(problem.fit)}: {solution.message}"
        )
        return replace(solution, result=replace(solution.result, status="failed", message=message))
    unit = float(np.linalg.norm(search.data.values / search.sigma)) or 1.0
    try:
        finished = least_squares(
            lambda values: search.misfit(values) / unit, start, lambda values: search.jacobian(values) / unit,
            x_scale="jac", xtol=1e-11, ftol=1e-13, gtol=1e-14, max_nfev=_MOST_SOLVES,
        ).success  # fmt: skip
    except _StopSearchError:
        finished = False
    assert search.best is not None
    return _with_fit(search, search.best[1], finished)


def _sets_domain(problem: Problem) -> Array:
    """Marks the fitted parameters that the domain's text mentions, for a trial that shows if it moves."""
    return np.array([name in str(problem.source.get("domain", "")) for name in problem.fit])


def _with_fit(search: _Search, solution: Solution, finished: bool) -> Solution:
    names, log = search.problem.fit, search.log
    values = np.array([solution.problem.parameters[name] for name in names])
    misfit = (search.observed(solution.table(search.data.points)) - search.data.values) / search.sigma
    errors, confounded = np.full(len(names), np.nan), np.zeros(len(names), bool)
    try:
        jacobian = search.sensitivities(solution)
        # A change in the model smaller than this, for a change of 100% in a parameter, is numerical noise.
        noise = 1e-9 * float(np.linalg.norm(misfit + search.data.values / search.sigma))
        lengths = np.linalg.norm(jacobian, axis=0)
        lengths[
            lengths
            * np.maximum(
                np.abs(values), np.abs([search.problem.parameters[n] for n in names]) + (values == 0)
            )
            <= noise
        ] = np.inf
        padded = np.vstack([jacobian / lengths, np.zeros((len(names), len(names)))])
        left, singular, right = np.linalg.svd(padded, full_matrices=False)
        weak, freedom = singular < _INDISTINCT, len(misfit) - len(names)
        confounded = np.abs(right[weak]).max(axis=0, initial=0.0) > 1e-3
        variance = (
            1.0 if search.data.sigma is not None else misfit @ misfit / freedom if freedom > 0 else np.nan
        )
        errors = np.sqrt(variance * ((right[~weak] / singular[~weak, None]) ** 2).sum(axis=0)) / lengths
        # At a minimum the misfit is orthogonal to every sensitivity. A search that hit a wall ends elsewhere.
        removable = np.linalg.norm(misfit @ left[: len(misfit), ~weak])
        floor = 10 * max(noise, search.settings.tolerance * noise / 1e-9)
        finished = finished and removable <= max(
            1e-3 * float(np.linalg.norm(misfit)) / np.sqrt(len(misfit)) * 10, floor
        )
    except _StopSearchError:
        finished = False
    fitted: dict[str, dict[str, float | None]] = {
        name: {"value": float(value), "standard_error": None if lost or np.isnan(error) else float(error)}
        for name, value, error, lost in zip(names, values, errors, confounded, strict=True)
    }
    result = replace(
        solution.result,
        fitted=fitted,
        seconds=log.elapsed,
        stages=[vars(s).copy() for s in log.stages.values()],
    )
    if confounded.any():
        lost = ", ".join(np.array(names)[confounded])
        what = (
            f"tell {lost} apart: only a combination of them matters"
            if confounded.sum() > 1
            else f"determine {lost}: it has no effect there"
        )
        message = f"The data cannot {what}. Fix one of them at a known value, or observe more."
        result = replace(result, status="failed", cause="unidentifiable", message=message)
    elif not finished:
        reason = (
            f"the time limit of {search.settings.time_limit:g} s is used up"
            if log.expired
            else "the search stopped short of a minimum"
        )
        message = f"The fit did not finish: {reason}. Try other start values, such as those reported here."
        result = replace(
            result, status="failed", cause="time-limit" if log.expired else "unfitted", message=message
        )
    return replace(solution, result=result)

"""Fit parameters to data, with the equation holding exactly all the while.

Each trial of the parameters solves the equation, so noise in the data cannot bend it: the data only chooses
among its solutions. The first and the last trial are full solves with their error estimates. Those between
keep the mesh of the latest full solve, for as long as that resolves them. SciPy's least squares sees each
parameter in the unit by which it would change the model entirely, so the user's units do not matter.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.newton.window import Start
from ldnn_cli.collocation.quadrature.rule import TooLargeError
from ldnn_cli.expression.numeric import Array
from ldnn_cli.files.errors import ProblemError, refuse
from ldnn_cli.problem.loading import with_parameters
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.settings import Settings
from ldnn_cli.solver.derived import State, Tangent
from ldnn_cli.solver.loop import solve_once
from ldnn_cli.solver.result import strict
from ldnn_cli.solver.solution import Solution
from ldnn_cli.solver.verdict import overruled
from ldnn_cli.studies.fitting.fixed_mesh import FixedMesh, can_fix_the_mesh
from ldnn_cli.studies.fitting.uncertainty import INDISTINCT, Uncertainty, likelihood_of, uncertainty
from ldnn_cli.studies.sensitivities import Sensitivities

_MOST_SOLVES = 80
# Each search begins where the last has stalled, in the units that hold there. The first may keep a mesh.
_MOST_SEARCHES = 4
_FAR = 3.0  # the factor between the sizes of model and data, beyond which the start is scaled first
_SCALED_WHOLE = 1e-3  # of the model, by which scaling the parameters may miss scaling it
_LEAST_SPREAD = 1e-7  # of the data, so that steps stay above the model's rounding
_USABLE = 1e-6  # a trial this accurate can guide the search, even if it missed the tolerance
_STOPPING = {"xtol": 1e-10, "ftol": 1e-12, "gtol": 1e-14}  # about what a solve can tell
_DAMPING = INDISTINCT / 10  # of each sensitivity
_AT_A_MINIMUM, _TOLERANCES = 1e-8, 10.0  # what a further step may still remove: this share, or so many


class _StopSearchError(Exception):
    pass


@dataclass
class _Search:
    """The misfit and its Jacobian as functions of the parameters, with the latest solve and the best one so
    far.
    """

    problem: Problem
    settings: Settings
    context: Context
    start: Start | None = None
    latest: tuple[Array, Solution] | None = None
    best: tuple[float, Solution] | None = None

    def __post_init__(self) -> None:
        assert self.problem.data is not None
        self.data = self.problem.data
        self.likelihood = likelihood_of(self.problem)
        self.sigma = self.likelihood.sigma(np.maximum(self.data.values, 1.0))  # It only sets the scales.
        self.trials: dict[bytes, float] = {}  # the root mean square of the residuals in each
        self.low, self.high = np.array(
            [self.problem.bounds.get(name, (-np.inf, np.inf)) for name in self.problem.fit]
        ).T
        self.size = float(np.hypot.reduce(self.data.values / self.sigma, initial=0.0)) or 1.0
        self._linearised: tuple[Solution, list[Tangent], Array] | None = None

    def spread(self) -> float:
        """Return what is left to explain: the data without its baseline, or the misfit so far if that is
        more.
        """
        assert self.best is not None
        values, unknown = self.data.values, self.data.unknown
        means = np.bincount(unknown, values) / np.bincount(unknown).clip(min=1)
        varying = float(np.hypot.reduce((values - means[unknown]) / self.sigma, initial=0.0))
        return max(varying, self.size * max(self.best[0], _LEAST_SPREAD))

    def values_of(self, problem: Problem) -> Array:
        return np.array([problem.parameters[name] for name in self.problem.fit])

    def at(self, values: Array) -> Problem:
        return with_parameters(self.problem, dict(zip(self.problem.fit, values.tolist(), strict=True)))

    def solved(self, values: Array) -> Solution:
        if self.latest is None or not np.array_equal(values, self.latest[0]):
            self.context.log.tell(
                "fitting: "
                + ", ".join(f"{n} = {v:.9g}" for n, v in zip(self.problem.fit, values, strict=True))
            )
            self.latest = values.copy(), solve_once(self.at(values), self.settings, self.context, self.start)
        return self.latest[1]

    def model(self, solution: Solution) -> Array:
        """Return the solution's value for each observation."""
        return self.data.modelled(solution.columns, self.problem.columns)

    def misfit(self, values: Array) -> Array:
        """Return the residuals. They are infinite where the equation cannot be solved, which makes the
        search step back.
        """
        if self.best and self.context.clock.expired:
            raise _StopSearchError
        try:
            solution = self.solved(values)
        except ProblemError:
            return np.full(len(self.sigma), np.inf)
        if not _is_usable(solution):
            return np.full(len(self.sigma), np.inf)
        if np.isnan(misfit := self.likelihood.residuals(self.model(solution))[0]).any():
            return np.full(len(self.sigma), np.inf)
        if self.best is None or np.linalg.norm(misfit / self.size) < self.best[0]:
            self.best = float(np.linalg.norm(misfit / self.size)), solution
        return self.noted(values, misfit)

    def noted(self, values: Array, misfit: Array) -> Array:
        """Record a trial for the plot of the search, and return its residuals."""
        self.trials[values.tobytes()] = float(np.hypot.reduce(misfit, initial=0.0)) / len(misfit) ** 0.5
        return misfit

    def linearised(self, solution: Solution) -> tuple[list[Tangent], Array]:
        """Return the solution's tangent in each parameter, and the Jacobian of the model's values."""

        def solve(problem: Problem) -> Solution | None:
            found = solve_once(problem, self.settings, self.context, self.start)
            return found if _is_usable(found) else None

        observed = cache(self.observed)
        if not (self._linearised and self._linearised[0] is solution):
            sensitivities = Sensitivities(solution, self.settings, solve)
            tangents = [
                found for name in self.problem.fit if (found := sensitivities.tangent(name, observed))
            ]
            columns = [tangent.derivative(observed) for tangent in tangents]
            if len(columns) < len(self.low) or not np.isfinite(columns).all():
                raise _StopSearchError
            self._linearised = solution, tangents, np.stack(columns, axis=1)
        return self._linearised[1:]

    def observed(self, state: State) -> Array:
        return self.data.modelled(state.table, self.problem.columns)

    def sensitivities(self, solution: Solution) -> Array:
        """Return the Jacobian of the residuals in the parameters, at this solution."""
        return np.asarray(
            self.linearised(solution)[1] * self.likelihood.residuals(self.model(solution))[1][:, None]
        )


@dataclass
class _Trials:
    """The residuals and their Jacobian for the search, on a fixed mesh where that is allowed and possible."""

    search: _Search
    may_fix: bool
    fixed: FixedMesh | None = None
    latest: tuple[Array, Array, Array] | None = None  # the last cheap trial, and its likelihood's two arrays

    def fix_the_mesh(self, solution: Solution) -> None:
        search = self.search
        if self.may_fix and can_fix_the_mesh(solution):
            self.fixed = FixedMesh(solution, search.observed, search.settings, search.context)

    def _is_cheap(self, values: Array) -> bool:
        """Make this the latest cheap trial, and return False if that cannot be done."""
        if not (self.latest and np.array_equal(values, self.latest[0])):
            model = self.fixed.model(values) if self.fixed else None
            found = None if model is None else self.search.likelihood.residuals(model)
            self.latest = (values.copy(), *found) if found and np.isfinite(found).all() else None
        return self.latest is not None

    def misfit(self, values: Array) -> Array:
        if not self.search.context.clock.expired and self._is_cheap(values) and self.latest:
            return self.search.noted(values, self.latest[1])
        self.fixed, before = None, self.fixed
        if np.isfinite(misfit := self.search.misfit(values)).all():
            self.fix_the_mesh(self.search.solved(values))
        else:
            self.fixed = before
        return misfit

    def jacobian(self, values: Array) -> Array:
        if self._is_cheap(values) and self.fixed and self.latest:
            matrix = self.fixed.jacobian() * self.latest[2][:, None]
            if np.isfinite(matrix).all():
                return np.asarray(matrix)
        return self.search.sensitivities(self.search.solved(values))


def _is_usable(solution: Solution) -> bool:
    return solution.converged or (
        solution.status == "inaccurate" and (solution.error_estimate or 1) < _USABLE
    )


def fit_parameters(
    problem: Problem, settings: Settings, context: Context, near: Start | None = None
) -> Solution:
    """Minimise the sum of squares of the residuals by a trust-region method, and return the solution
    at the minimum.
    """
    search = _Search(problem, settings, context, near)
    start = search.values_of(problem)
    for name in np.array(problem.fit)[(start < search.low) | (start > search.high)]:
        raise refuse(
            f"the start value of {name} lies outside its bounds", "move it, or widen them", problem.name
        )
    if not np.isfinite(search.misfit(start)).all():
        solution = search.solved(start)
        for row in np.flatnonzero(np.isnan(search.model(solution)) & _is_usable(solution))[:1]:
            name, point = (
                list(problem.columns)[search.data.unknown[row]],
                ", ".join(f"{x:g}" for x in search.data.points[row]),
            )
            fix = "remove that observation, or widen the domain so that the formula has a value there"
            raise refuse(f"{name} is observed at {point}, where it has no value", fix, problem.name)
        message = (
            f"The fit cannot start: with the start values of {', '.join(problem.fit)}: {solution.message}"
        )
        return replace(solution, result=overruled(solution.result, solution.result.cause, message))
    with suppress(_StopSearchError):
        _scale_to_the_data(search, search.solved(start))
    for count in range(_MOST_SEARCHES):
        assert search.best is not None
        before, finished = search.best[0], False
        trials = _Trials(search, may_fix=not count)
        with suppress(_StopSearchError, TimeoutError, TooLargeError):
            finished = _descend(search, trials)
        solution = _with_fit(search, search.best[1], finished)
        stalled = search.best[0] >= before and not trials.fixed
        if solution.result.cause not in ("unfitted", "unidentifiable") or stalled:
            break
    return solution


def _scale_to_the_data(search: _Search, solution: Solution) -> None:
    """If powers of one factor on the parameters scale the whole model, try the factor that the data asks for.

    From a model a million times too small, a linearised step throws every other parameter as far.
    """
    start = search.values_of(solution.problem)
    model = search.model(solution) / search.sigma
    size = float(np.hypot.reduce(model, initial=0.0))
    if not size or 1 / _FAR < search.size / size < _FAR:
        return
    elasticities = search.linearised(solution)[1] / search.sigma[:, None] * (start / size)
    powers = np.linalg.lstsq(elasticities, model / size, rcond=INDISTINCT)[0]
    if np.linalg.norm(elasticities @ powers - model / size) < _SCALED_WHOLE:
        factor = abs(model / size @ (search.data.values / search.sigma)) / size
        search.misfit(np.clip(start * (factor or 1.0) ** powers.round(2), search.low, search.high))


def _descend(search: _Search, trials: _Trials) -> bool:
    """Run SciPy's least squares from the best parameters so far, and return whether it has converged."""
    from scipy.optimize import least_squares  # slow to import

    assert search.best is not None
    start, size = search.values_of(search.best[1].problem), search.spread()
    search.latest = start, search.best[1]
    trials.fix_the_mesh(search.best[1])
    lengths = np.hypot.reduce(trials.jacobian(start) / size, axis=0, initial=0.0)
    units = np.where(lengths > 0, 1 / lengths, np.abs(start) + (start == 0))
    # Measured from 1, so that the first trust region and the last step are relative to the units.
    low, high = (1 + (bound - start) / units for bound in (search.low, search.high))

    def values(place: Array) -> Array:
        inside = np.clip(start + (place - 1) * units, search.low, search.high)
        return np.asarray(np.select([place <= low, place >= high], [search.low, search.high], inside))

    def misfit(place: Array) -> Array:
        return np.concatenate([trials.misfit(values(place)) / size, np.zeros(len(place))])

    def jacobian(place: Array) -> Array:
        # Slight damping keeps the steps whole where the data cannot tell parameters apart.
        matrix = trials.jacobian(values(place)) * (units / size)
        lengths = np.linalg.norm(matrix, axis=0)
        return np.vstack([matrix, np.diag(np.where(lengths > 0, lengths * _DAMPING, 1.0))])

    method = "dogbox" if search.problem.bounds else "trf"  # the first can land on a bound
    limits = {**_STOPPING, "max_nfev": _MOST_SOLVES}
    found = least_squares(misfit, np.ones(len(start)), jacobian, (low, high), method, x_scale="jac", **limits)
    search.misfit(values(found.x))
    return bool(found.success)


def _with_fit(search: _Search, solution: Solution, finished: bool) -> Solution:
    """Add the fitted values and their standard errors to a solution, and check that they are a minimum that
    the data determine.
    """
    names, context, data = search.problem.fit, search.context, search.data
    values, model = search.values_of(solution.problem), search.model(solution)
    sigma, held, tangents = search.likelihood.sigma(model), np.zeros(len(names), bool), list[Tangent]()
    misfit = (model - data.values) / sigma
    try:
        tangents, jacobian = search.linearised(solution)
        push = (misfit / search.size) @ (weighted := jacobian / sigma[:, None])
        held = ((values <= search.low) & (push > 0)) | ((values >= search.high) & (push < 0))
        found = uncertainty(weighted, model / sigma, misfit, ~held, search.likelihood.has_known_size)
    except _StopSearchError:
        found = Uncertainty(np.full((len(names),) * 2, np.nan), np.zeros(len(names), bool), np.inf)
    fitted: dict[str, dict[str, float | None]] = {
        name: {"value": float(value), "standard_error": None if np.isnan(error) else float(error)}
        for name, value, error in zip(names, values, found.standard_errors, strict=True)
    }
    warnings = [
        f"{name} is held by its bound {value:g}, so it has no standard error. The data would take it further."
        for name, value in zip(np.array(names)[held], values[held], strict=True)
    ]
    result = replace(
        solution.result,
        fitted=fitted,
        seconds=context.clock.elapsed,
        stages=context.log.summary,
        warnings=[*solution.result.warnings, *warnings],
    )
    if found.confounded.any():
        lost = ", ".join(np.array(names)[found.confounded])
        if found.confounded.sum() > 1:
            message = f"The data cannot tell {lost} apart. Fix one of them at a known value, or observe more."
        else:
            message = (
                f"The data cannot determine {lost}: at the value reached it has no effect on what was "
                "observed. If it should have one, start it nearer to its likely value."
            )
        result = overruled(result, "unidentifiable", message)
    elif not finished or found.unexplained > max(_AT_A_MINIMUM, _TOLERANCES * search.settings.tolerance):
        reason = (
            "the time limit is used up" if context.clock.expired else "the search stopped short of a minimum"
        )
        message = f"The fit did not finish: {reason}. Try other start values, such as those reported here."
        cause = "time-limit" if context.clock.expired else "unfitted"
        reached = {name: {**entry, "standard_error": None} for name, entry in fitted.items()}  # of no minimum
        result = overruled(replace(result, fitted=reached), cause, message)
    elif not held.all() and np.isfinite(found.standard_errors[~held]).all():
        result = replace(
            result,
            covariance=strict(found.covariance.tolist()),
            correlation=strict(found.correlation.tolist()),
        )
        solution = replace(solution, tangents=tuple(tangents))
    return replace(solution, result=result, losses=[("fit", rms) for rms in search.trials.values()])

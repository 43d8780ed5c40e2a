"""Fit parameters to data, with the equation holding exactly all the while.

Each trial of the parameters is a full solve with its error estimate, so noise in the data cannot bend the
equation: the data only chooses among its solutions. SciPy's least squares sees each
parameter in the unit by which it would change the model entirely, so the user's units do not matter.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.expression.numeric import Array
from ldnn_cli.files.errors import ProblemError, refuse
from ldnn_cli.problem.loading import with_parameters
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.settings import Settings
from ldnn_cli.solver.loop import solve_once
from ldnn_cli.solver.solution import Solution
from ldnn_cli.solver.verdict import overruled
from ldnn_cli.studies.fitting.sensitivities import Effect, Response, linear_response, slope, solved_response

# ------------------------------------------------------------------------------------------------------------
# What a least-squares fit can say about its parameters, from the linearised model at its end.

INDISTINCT = 1e-6  # smallest singular value of the sensitivities, each scaled to length 1
_INVOLVED = 1e-3  # a parameter's share in a direction that the data does not see
_IMMATERIAL = 1e-2  # of a standard error


@dataclass(frozen=True)
class Uncertainty:
    standard_errors: Array  # NaN where there is none
    confounded: Array  # the parameters that the data cannot fix
    # At a minimum the misfit is orthogonal to every sensitivity. This is the part that is not, beyond
    # a hundredth of a standard error, relative to the model. A search that hit a wall leaves some.
    unexplained: float


def uncertainty(
    sensitivities: Array, model: Array, misfit: Array, free: Array, known_sigma: bool
) -> Uncertainty:
    """Return the standard errors, the square roots of the diagonal of s² (JᵀJ)⁻¹, by a singular value
    decomposition of J.

    J holds the sensitivities, with its rows weighted by 1/sigma. With a known sigma s is 1, and otherwise s²
    is the sum of squares of the misfit over the degrees of freedom. The parameters that are not `free` rest
    on their bounds.
    """
    count, size = int(free.sum()), float(np.hypot.reduce(np.append(model, misfit), initial=0.0)) or 1.0
    sensitivities, misfit = sensitivities[:, free] / size, misfit / size
    lengths = np.hypot.reduce(sensitivities, axis=0, initial=0.0)
    lengths[lengths == 0] = np.inf
    padded = np.vstack([sensitivities / lengths, np.zeros((count, count))])
    left, singular, right = np.linalg.svd(padded, full_matrices=False)
    weak, freedom = singular < INDISTINCT, len(misfit) - count
    confounded = np.abs(right[weak]).max(axis=0, initial=0.0) > _INVOLVED
    variance = size**-2 if known_sigma else misfit @ misfit / freedom if freedom > 0 else np.nan
    errors = np.sqrt(variance * ((right[~weak] / singular[~weak, None]) ** 2).sum(axis=0)) / lengths
    removable = np.linalg.norm(misfit @ left[: len(misfit), ~weak]) - _IMMATERIAL * np.sqrt(
        np.mean(misfit**2)
    )
    found = Uncertainty(np.full(len(free), np.nan), np.zeros(len(free), bool), float(removable))
    found.standard_errors[free], found.confounded[free] = np.where(confounded, np.nan, errors), confounded
    return found


# ------------------------------------------------------------------------------------------------------------
# The search.

_MOST_SOLVES = 80
_MOST_SEARCHES = 3  # each from where the last has stalled, in the units that hold there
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
    latest: tuple[Array, Solution] | None = None
    best: tuple[float, Solution] | None = None

    def __post_init__(self) -> None:
        assert self.problem.data is not None
        self.data = self.problem.data
        self.sigma = np.ones(len(self.data.values)) if self.data.sigma is None else self.data.sigma
        self.low, self.high = np.array(
            [self.problem.bounds.get(name, (-np.inf, np.inf)) for name in self.problem.fit]
        ).T
        self.size = float(np.hypot.reduce(self.data.values / self.sigma, initial=0.0)) or 1.0
        self._slopes: tuple[Solution, Array] | None = None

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
            self.latest = values.copy(), solve_once(self.at(values), self.settings, self.context)
        return self.latest[1]

    def observed(self, values: Array) -> Array:
        return values[np.arange(len(self.sigma)), self.data.unknown]

    def misfit(self, values: Array) -> Array:
        """Return (model - data)/sigma. It is infinite where the equation cannot be solved, which makes the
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
        misfit = (self.observed(solution.table(self.data.points)) - self.data.values) / self.sigma
        if self.best is None or np.linalg.norm(misfit / self.size) < self.best[0]:
            self.best = float(np.linalg.norm(misfit / self.size)), solution
        return np.asarray(misfit)

    def sensitivities(self, solution: Solution) -> Array:
        """Return the Jacobian of the misfit in the parameters, at this solution."""
        if not (self._slopes and self._slopes[0] is solution):
            response = self._response(solution)
            columns = [self._slope(solution, response, index) for index in range(len(self.low))]
            self._slopes = solution, np.stack(columns, axis=1) / self.sigma[:, None]
        return self._slopes[1]

    def _response(self, solution: Solution) -> Response:
        def solve(problem: Problem) -> Solution | None:
            return found if _is_usable(found := solve_once(problem, self.settings, self.context)) else None

        if solution.lowered.evolution and (
            solution.lowered.has_partials or solution.function.weights.cells > 1
        ):
            return solved_response(solution, self.data.points, solve)
        if (response := linear_response(solution, self.data.points, self.settings)) is None:
            raise _StopSearchError
        return response

    def _slope(self, solution: Solution, response: Response, index: int) -> Array:
        values = self.values_of(solution.problem)

        def moved(step: float) -> Effect | None:
            nearby = values + step * (np.arange(len(values)) == index)
            with suppress(ProblemError):  # at the edge of what is allowed, the difference is one-sided
                if self.low[index] <= nearby[index] <= self.high[index]:
                    return response.to(self.at(nearby))
            return None

        sizes = np.abs(solution.table(solution.default_points()))
        found = slope(
            values[index], moved, response.noise, self.observed, np.nanmax(sizes, axis=0)[self.data.unknown]
        )
        if found is None or not np.isfinite(found).all():
            raise _StopSearchError
        return found


def _is_usable(solution: Solution) -> bool:
    return solution.converged or (
        solution.status == "inaccurate" and (solution.error_estimate or 1) < _USABLE
    )


def fit_parameters(problem: Problem, settings: Settings, context: Context) -> Solution:
    """Minimise the sum of squares of (model - data)/sigma by a trust-region method, and return the solution
    at the minimum.
    """
    search = _Search(problem, settings, context)
    start = search.values_of(problem)
    for name in np.array(problem.fit)[(start < search.low) | (start > search.high)]:
        raise refuse(
            f"the start value of {name} lies outside its bounds", "move it, or widen them", problem.name
        )
    if not np.isfinite(search.misfit(start)).all():
        solution = search.solved(start)
        message = (
            f"The fit cannot start: with the start values of {', '.join(problem.fit)}: {solution.message}"
        )
        return replace(solution, result=overruled(solution.result, solution.result.cause, message))
    with suppress(_StopSearchError):
        _scale_to_the_data(search, search.solved(start))
    for _ in range(_MOST_SEARCHES):
        assert search.best is not None
        before, finished = search.best[0], False
        with suppress(_StopSearchError):
            finished = _descend(search, search.best[1])
        solution = _with_fit(search, search.best[1], finished)
        if solution.result.cause not in ("unfitted", "unidentifiable") or search.best[0] >= before:
            break
    return solution


def _scale_to_the_data(search: _Search, solution: Solution) -> None:
    """If powers of one factor on the parameters scale the whole model, try the factor that the data asks for.

    From a model a million times too small, a linearised step throws every other parameter as far.
    """
    start = search.values_of(solution.problem)
    model = search.observed(solution.table(search.data.points)) / search.sigma
    size = float(np.hypot.reduce(model, initial=0.0))
    if not size or 1 / _FAR < search.size / size < _FAR:
        return
    elasticities = search.sensitivities(solution) * (start / size)
    powers = np.linalg.lstsq(elasticities, model / size, rcond=INDISTINCT)[0]
    if np.linalg.norm(elasticities @ powers - model / size) < _SCALED_WHOLE:
        factor = abs(model / size @ (search.data.values / search.sigma)) / size
        search.misfit(np.clip(start * (factor or 1.0) ** powers.round(2), search.low, search.high))


def _descend(search: _Search, solution: Solution) -> bool:
    """Run SciPy's least squares from this solution's parameters, and return whether it has converged."""
    from scipy.optimize import least_squares  # slow to import

    start = search.values_of(solution.problem)
    size = search.spread()
    lengths = np.hypot.reduce(search.sensitivities(solution) / size, axis=0, initial=0.0)
    units = np.where(lengths > 0, 1 / lengths, np.abs(start) + (start == 0))
    # Measured from 1, so that the first trust region and the last step are relative to the units.
    low, high = (1 + (bound - start) / units for bound in (search.low, search.high))

    def values(place: Array) -> Array:
        inside = np.clip(start + (place - 1) * units, search.low, search.high)
        return np.asarray(np.select([place <= low, place >= high], [search.low, search.high], inside))

    def misfit(place: Array) -> Array:
        return np.concatenate([search.misfit(values(place)) / size, np.zeros(len(place))])

    def jacobian(place: Array) -> Array:
        # Slight damping keeps the steps whole where the data cannot tell parameters apart.
        matrix = search.sensitivities(search.solved(values(place))) * (units / size)
        lengths = np.linalg.norm(matrix, axis=0)
        return np.vstack([matrix, np.diag(np.where(lengths > 0, lengths * _DAMPING, 1.0))])

    method = "dogbox" if search.problem.bounds else "trf"  # the first can land on a bound
    limits = {**_STOPPING, "max_nfev": _MOST_SOLVES}
    return bool(
        least_squares(
            misfit, np.ones(len(start)), jacobian, (low, high), method, x_scale="jac", **limits
        ).success
    )


def _with_fit(search: _Search, solution: Solution, finished: bool) -> Solution:
    """Add the fitted values and their standard errors to a solution, and check that they are a minimum that
    the data determine.
    """
    names, context, data = search.problem.fit, search.context, search.data
    values, model = (
        search.values_of(solution.problem),
        search.observed(solution.table(data.points)) / search.sigma,
    )
    misfit, held = model - data.values / search.sigma, np.zeros(len(names), bool)
    try:
        slopes = search.sensitivities(solution)
        push = (misfit / search.size) @ slopes
        held = ((values <= search.low) & (push > 0)) | ((values >= search.high) & (push < 0))
        found = uncertainty(slopes, model, misfit, ~held, data.sigma is not None)
    except _StopSearchError:
        found = Uncertainty(np.full(len(names), np.nan), np.zeros(len(names), bool), np.inf)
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
    return replace(solution, result=result)

"""Follow a branch of solutions through a range of one parameter.

Pseudo-arclength continuation on a fixed mesh finds where the next point lies. That point is then solved at
its own parameter like any other problem, so its estimate means what it always does.
"""

import math
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ldnn_cli.collocation.basis.field import Field
from ldnn_cli.collocation.newton.arclength import ContinuationPoint, Follower, Step, StepControl
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.newton.window import Start
from ldnn_cli.expression.numeric import Array
from ldnn_cli.files.errors import ProblemError
from ldnn_cli.problem.loading import with_parameters
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.settings import Settings
from ldnn_cli.problem.structure import is_causal
from ldnn_cli.problem.unknown_parameters import is_eigenproblem
from ldnn_cli.solver.loop import Solved, as_solution
from ldnn_cli.solver.solution import Solution
from ldnn_cli.solver.verdict import branch_status, overruled
from ldnn_cli.studies.branches.branch import Mark, Trace
from ldnn_cli.studies.branches.curve import Curve, Point, located_fold, narrowed
from ldnn_cli.studies.branches.several import first_solution
from ldnn_cli.studies.eigenproblems.modes import find_modes
from ldnn_cli.studies.unknown_parameters import Task, solve_task, with_values

_STEP_CONTROL = StepControl(longest=0.2, longest_in_parameter=0.08, turn=0.25)
_MOST_POINTS = 400
_DIGITS = 2  # that a parameter keeps of its step, so that it is short to write
_DIFFERENCE = 1e-5  # of the span, for the first direction of a march
_FORESIGHT = 0.7  # of a chord's turn, added to it; all of it would be exact for a parabola, but never settle
_TYPICAL = 0.382  # of the range: a value at which no term is likely to vanish
_HALVINGS_TO_START, _HALVINGS_TO_MARK = 5, 24
_MARKED_DIGITS = 6
_ENDINGS = {
    "end": "The branch reaches {at}.",
    "near-end": "The branch was followed to {at}, beside an end of the range that it may only tend to.",
    "runs-off": "The branch was followed to {at}, near which the solution seems to grow without bound.",
    "stalled": "The branch could not be followed beyond {at}. End the range before that value.",
    "unstarted": "The branch could not be followed from {at}, which may be a fold. Start at another value.",
    "size": "The branch was left at {at}, after {count} points. Use a shorter range.",
    "time-limit": "The time limit of {limit:g} s was used up at {at}. Raise --time-limit, or the tolerance.",
}


@dataclass(frozen=True)
class _Visit:
    """A point of the branch, as it was solved for and as continuation sees it."""

    found: Solved
    point: Point
    normal: Array | None = None  # of the plane that it was found in


def _first(problem: Problem, settings: Settings, context: Context) -> Solved:
    """Solve at the first value of the parameter. For an eigenproblem that gives the leading mode."""
    if not is_eigenproblem(problem):
        return first_solution(problem, settings, context)
    (mode,), _ = find_modes(problem, 1, settings, context)
    start = Start(
        with_values(mode.series, [mode.result.parameters[name] for name in mode.problem.solve_for]),
        mode.series.terms // 2,
    )
    return solve_task(
        Task(mode.problem, mode.problem.solve_for),
        settings,
        context,
        start if mode.status != "failed" else None,
    )


def _marches(curve: Curve, value: float) -> bool:
    try:
        return not curve.problem.solve_for and is_causal(curve.problem_at(value))
    except ProblemError:
        return False


def _point(found: Solved, parameter: float) -> Point:
    field = with_values(found.field, [parameter])
    return Point(field, found.problem.domain, np.zeros_like(field.coefficients))


class _Corrector:
    """Corrects a predicted point on a fixed mesh, and then solves there to the tolerance.

    A causal problem has no folds, and too many pieces for one Jacobian. It is solved at the predicted
    parameter, and its tangent is extrapolated from the last chord.
    """

    def __init__(self, curve: Curve, marches: bool) -> None:
        self._curve, self._marches = curve, marches
        self.refusal = ""  # why the last solve that failed did so

    def solved(self, guess: Point, value: float, width: int) -> Solved | None:
        """Solve at this value of the parameter, starting from `guess`."""
        curve, moved = self._curve, guess.moved(value - guess.parameter)
        names, series = curve.problem.solve_for, moved.field.coefficients[:, :-1]
        values = dict(zip(names[::-1], series[0, ::-1, 0].tolist(), strict=False))
        try:
            problem = with_parameters(curve.problem, {**values, curve.name: value})
        except ProblemError as error:
            self.refusal = f"{error.faults[0].message}."
            return None
        start = Start(Field(moved.on_domain(problem.domain).field.mesh, series), width, persistent=False)
        units = {name: Task(curve.problem, names).unit(name) for name in names}
        found = solve_task(Task(problem, names, units=units), curve.settings, curve.context, start)
        self.refusal = "" if found.usable else found.verdict.message
        return found if found.usable else None

    def curve_point(
        self, found: Solved, value: float, origin: Point | None, normal: Array
    ) -> ContinuationPoint[_Visit] | None:
        """Return a solution as a point of the curve, with its tangent."""
        curve, point = self._curve, _point(found, value)
        if origin and self._marches:
            before = origin.on_the_mesh_of(point)
            chord = (point.field.coefficients - before.field.coefficients) / (value - origin.parameter)
            point = replace(point, slope=chord + (chord - before.slope) * _FORESIGHT * before.slope.any())
        elif (sloped := curve.with_slope(point)) is None:
            return None
        else:
            point = sloped
        place, tangent = (curve.rows(point, each) for each in (point.field.coefficients, point.slope))
        return ContinuationPoint(place, tangent / np.sum(tangent * normal), _Visit(found, point, normal))

    def first(self, found: Solved, value: float, direction: float) -> ContinuationPoint[_Visit] | None:
        point, aside = _point(found, value), None
        normal = direction * np.sign(self._curve.rows(point, np.ones_like(point.slope)))
        normal[:-1] = 0.0
        if self._marches:
            nearby = value + direction * _DIFFERENCE * self._curve.span
            if not (other := self.solved(point, nearby, found.width)):
                return None
            aside = _point(other, nearby)
        return self.curve_point(found, value, aside, normal)

    def __call__(self, step: Step[_Visit]) -> ContinuationPoint[_Visit] | None:
        if self._curve.context.clock.expired:
            raise TimeoutError
        origin, change = step.origin.content, step.length * step.origin.rate
        guess = origin.point.moved(change)
        if not self._marches:
            if (corrected := self._curve.corrected(guess, step.normal)) is None:
                return None
            guess = corrected
            across = self._curve.along(guess, guess.slope, step.normal)
            change = min(abs(change), step.length * abs(np.sum(step.origin.tangent * step.normal) / across))
        value = _shortened(guess.parameter, abs(change)) if step.end is None else step.end
        found = self.solved(guess, value, origin.found.width)
        return self.curve_point(found, value, origin.point, step.normal) if found else None


def _shortened(value: float, step: float) -> float:
    """Round a parameter to two digits of its step."""
    return round(value, _DIGITS - 1 - math.floor(math.log10(step))) if 0 < step < math.inf else value


def _between(
    corrector: _Corrector, curve: Curve, before: ContinuationPoint[_Visit], after: ContinuationPoint[_Visit]
) -> list[Mark]:
    """Return the fold or the possible branch point between two points of the branch, if there is one.

    At a fold both the parameter's rate and the determinant of F' change sign. If only one does, a branch may
    cross.
    """
    normal, far = after.content.normal, after.content.point
    if not far.orientation or normal is None:
        return []
    if (near := curve.with_slope(before.content.point.on_the_mesh_of(far))) is None:
        return []

    def heading(point: Point) -> float:
        return float(np.sign(curve.along(point, point.slope, normal)))

    turns, flips = before.rate * after.rate < 0, near.orientation != far.orientation
    if turns != flips:
        point = narrowed(
            curve, near, far, normal, lambda point: heading(point) * point.orientation, _HALVINGS_TO_MARK
        )
        return [
            Mark(
                "possible branch point",
                _shortened(point.parameter, curve.span * 10.0 ** (1 - _MARKED_DIGITS)),
            )
        ]
    if not turns:
        return []
    point, width = (
        narrowed(curve, near, far, normal, heading, _HALVINGS_TO_START),
        after.content.found.width,
    )
    if fold := located_fold(curve, point, width):
        return [Mark("fold", fold.values[curve.name], as_solution(fold, curve.settings, curve.context))]
    point = narrowed(curve, point, far, normal, heading, _HALVINGS_TO_START)
    nearest = corrector.solved(point, point.parameter, width) or before.content.found
    return [
        Mark(
            "fold",
            nearest.problem.parameters[curve.name],
            _unlocated(as_solution(nearest, curve.settings, curve.context), curve.name),
        )
    ]


def _unlocated(near: Solution, name: str) -> Solution:
    value = near.result.parameters[name]
    message = (
        f"The branch turns near {name} = {value:.4g}, but that fold could not be located to the tolerance."
    )
    result = overruled(replace(near.result, error_estimate=None), "unresolved", message, values_hold=True)
    return replace(near, result=result)


def trace_branch(
    problem: Problem, name: str, last: float, settings: Settings, context: Context
) -> tuple[Trace, Solution]:
    """Follow the branch from the problem's own value of the parameter toward `last`. Return it with the last
    solution that was tried.
    """
    first, found = problem.parameters[name], _first(problem, settings, context)
    solution = as_solution(found, settings, context)
    if not found.usable:
        message = f"There is no first point, at {name} = {first:.10g}. {solution.message}"
        status, cause, warnings = solution.status, solution.result.cause, problem.warnings
        return Trace(
            problem, name, (), status, message, cause, settings.tolerance, context.clock.elapsed, warnings
        ), solution
    problem = problem if problem.is_complex == solution.problem.is_complex else solution.problem
    curve = Curve(solution.problem, name, abs(last - first), solution.extent, settings, context)
    corrector, marks = (
        _Corrector(curve, _marches(curve, first + _TYPICAL * (last - first))),
        [Mark("point", first, solution)],
    )
    try:
        ending = _follow(
            corrector, curve, corrector.first(found, first, math.copysign(1.0, last - first)), last, marks
        )
    except TimeoutError:
        ending = "time-limit"
    ending = "time-limit" if ending == "stalled" and context.clock.expired else ending
    ending = "unstarted" if ending == "stalled" and len(marks) == 1 else ending
    solutions = [mark.solution for mark in marks if mark.solution]
    at = f"{name} = {solutions[-1].result.parameters[name]:.10g}"
    message = _ENDINGS[ending].format(at=at, count=_MOST_POINTS, limit=settings.time_limit)
    complete, cause = ending not in ("stalled", "unstarted", "size", "time-limit"), None
    status = branch_status(complete, all(each.converged for each in solutions))
    if not complete:
        cause = ending if ending in ("size", "time-limit") else "dead-end"
        message += f" The last solve said: {corrector.refusal}" * bool(
            corrector.refusal and ending == "stalled"
        )
    elif short := next((each for each in solutions if not each.converged), None):
        cause = short.result.cause
        message += f" At {name} = {short.result.parameters[name]:.10g}: {short.message}"
    trace = Trace(
        problem,
        name,
        tuple(marks),
        status,
        message,
        cause,
        settings.tolerance,
        context.clock.elapsed,
        problem.warnings,
    )
    return trace, solutions[-1]


def _follow(
    corrector: _Corrector,
    curve: Curve,
    curve_point: ContinuationPoint[_Visit] | None,
    last: float,
    marks: list[Mark],
) -> str:
    """Add the points of the branch to `marks`, and return how it ended."""
    if curve_point is None:
        return "stalled"
    follower = Follower(corrector, curve_point, last, _STEP_CONTROL, curve_point.content.found.lowered.paired)
    for following in islice(follower, _MOST_POINTS - 1):
        curve.context.log.tell(f"point {len(marks)}, {curve.name} = {following.parameter:.6g}")
        marks += _between(corrector, curve, curve_point, following)
        marks.append(
            Mark(
                "point",
                following.parameter,
                as_solution(following.content.found, curve.settings, curve.context),
            )
        )
        curve_point = following
    return follower.ending or "size"

"""The curve of solutions as a parameter changes, on a fixed mesh. It gives only starts and directions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.field import Field, interpolate, magnitudes, relative
from ldnn_cli.collocation.basis.legendre import gauss, tensor_grid
from ldnn_cli.collocation.basis.stretch import stretched
from ldnn_cli.collocation.newton.arclength import Linear, newton_corrector
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.newton.window import Start
from ldnn_cli.collocation.operators.linearised import Linearised
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.collocation.quadrature.rule import TooLargeError
from ldnn_cli.expression.calculus import difference, variation
from ldnn_cli.expression.generated_names import auxiliary, origin
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import JUMPS, Call, Expr, Number, Unknown, call, contains, walk
from ldnn_cli.files.errors import ProblemError
from ldnn_cli.problem.loading import with_parameters
from ldnn_cli.problem.model import Interval, Problem
from ldnn_cli.problem.settings import Settings
from ldnn_cli.problem.structure import parameter_as_unknown
from ldnn_cli.problem.unknown_parameters import changes_discretisation
from ldnn_cli.solver.loop import Solved
from ldnn_cli.studies.discrete import system_at
from ldnn_cli.studies.unknown_parameters import Task, solve_task

_SAMPLE_POINTS = {1: 32, 2: 7}  # along each variable


@dataclass(frozen=True)
class Point:
    """The last unknown of `field` is the parameter, and `slope` holds the coefficients' derivative in it."""

    field: Field
    domain: tuple[Interval, ...]
    slope: Array
    orientation: float = 0.0  # the sign of the determinant at a fixed parameter, on this mesh

    @property
    def parameter(self) -> float:
        return float(self.field.coefficients[0, -1, 0])

    def moved(self, change: float) -> "Point":
        return replace(self, field=Field(self.field.mesh, self.field.coefficients + change * self.slope))

    def on_domain(self, domain: tuple[Interval, ...]) -> "Point":
        return replace(self, field=stretched(self.field, self.domain, domain), domain=domain)

    def on_the_mesh_of(self, other: "Point") -> "Point":
        values, slope = (
            interpolate(
                stretched(Field(self.field.mesh, series), self.domain, other.domain),
                other.field.mesh,
                other.field.terms,
            )
            for series in (self.field.coefficients, self.slope)
        )
        return Point(Field(other.field.mesh, values), other.domain, slope)


@dataclass(frozen=True)
class Curve:
    problem: Problem
    name: str
    span: float
    extent: list[Interval]  # stands for an infinite domain
    settings: Settings
    context: Context

    def problem_at(self, value: float) -> Problem:
        return with_parameters(self.problem, {self.name: value})

    def task(self, problem: Problem) -> Task:
        """Return the task in which the parameter is unknown too, and which is therefore one
        condition short.
        """
        return Task(problem, (*problem.solve_for, self.name), units={self.name: self.span})

    @cached_property
    def _moving(self) -> bool:
        return any(
            changes_discretisation(self.problem, name) for name in (*self.problem.solve_for, self.name)
        )

    def sample_points(self, domain: tuple[Interval, ...]) -> Array:
        """Return the points, as (points, variables), at which distances along the curve are measured."""
        low, high = np.array(domain if np.isfinite(domain).all() else self.extent).T
        shares = tensor_grid(gauss(_SAMPLE_POINTS[len(domain)])[0], len(domain)) / 2 + 1 / 2
        return np.asarray(low + shares * (high - low))

    def rows(self, point: Point, series: Array) -> Array:
        """Return the values of a series at the sample points, with a last row for the parameter. Continuation
        works on these.
        """
        rows = Field(point.field.mesh, series)(
            [Anchored(column) for column in self.sample_points(point.domain).T]
        ).T
        rows[-1] = series[0, -1, 0] * (np.arange(rows.shape[1]) == 0)
        return rows

    def along(self, point: Point, series: Array, normal: Array) -> float:
        return float(np.sum(self.rows(point, series) * normal))

    def _system(self, point: Point) -> tuple[System, Point]:
        """Discretise the equations with a last condition that fixes the parameter. The point comes back on
        the domain that they have.
        """
        names = (*self.problem.solve_for, self.name)
        values = dict(zip(names, point.field.coefficients[0, -len(names) :, 0].tolist(), strict=True))
        problem = with_parameters(self.problem, values) if self._moving else self.problem
        lowered = self.task(problem).lowered(self.settings.tolerance)
        lowered = replace(
            lowered, conditions=(*lowered.conditions, parameter_as_unknown(self.name, lowered.domain))
        )
        point = point.on_domain(problem.domain)
        return system_at(lowered, point.field, self.settings, self.context), point

    def _linearised(self, system: System, point: Point) -> tuple[Point, Array] | None:
        """Return the point with its tangent, and Newton's correction at a fixed parameter."""
        derivatives = system.derivatives(point.field.coefficients)
        linear = Linearised(system, derivatives.jacobian, point.field.coefficients)
        is_last = np.arange(system.size) == system.condition_rows.stop - 1
        correction, slope = linear.solve(
            np.stack([np.where(is_last, 0.0, -derivatives.residual), 1.0 * is_last])
        )
        if not (linear.finite and np.isfinite(correction).all() and np.isfinite(slope).all()):
            return None
        return replace(point, slope=slope, orientation=linear.orientation), correction

    def with_slope(self, point: Point) -> Point | None:
        try:
            found = self._linearised(*self._system(point))
        except (ProblemError, TooLargeError):
            return None
        return found[0] if found else None

    def corrected(self, point: Point, normal: Array) -> Point | None:
        """Return the point of the curve in the plane through this one that has this normal, or None."""
        system: System | None = None

        def linearise(point: Point) -> Linear[Point] | None:
            nonlocal system
            try:
                if system is None or self._moving:
                    system, point = self._system(point)
            except (ProblemError, TooLargeError):
                return None
            found = self._linearised(system, point)
            return Linear(*found, found[0].slope) if found else None

        def move(linear: Linear[Point], step: Array) -> tuple[Point, float]:
            assert system is not None
            field = Field(linear.point.field.mesh, linear.point.field.coefficients + step)
            scale = system.scales(field.coefficients)
            scale[-1] = self.span
            return replace(linear.point, field=field), relative(magnitudes(step), scale).max()

        # The point only starts a full solve, so seven digits are plenty.
        return newton_corrector(point, linearise, partial(self.along, normal=normal), move, tolerance=1e-7)


# ------------------------------------------------------------------------------------------------------------
# What lies between two points of a branch: a fold, or perhaps a branch point.
#
# At a fold the parameter turns back and the Jacobian's determinant changes sign. One without the other marks
# a branch point. A fold solves Moore and Spence's system, F(y) = 0 and F'(y) v = 0, which is regular there.

_NULL = "v"  # labels the auxiliary unknown that is an unknown plus its share of the null vector
_NULL_SIZE = 0.5  # of the unknown that it changes most, so that the sum does not vanish


def _halfway(curve: Curve, before: Point, after: Point, normal: Array) -> Point:
    """On the cubic through both: the chord could run onto a branch that crosses."""
    chord = after.field.coefficients - before.field.coefficients
    first, second = (
        point.slope * curve.along(point, chord, normal) / curve.along(point, point.slope, normal)
        for point in (before, after)
    )
    series = before.field.coefficients + chord / 2 + (first - second) / 8
    return replace(before, field=Field(before.field.mesh, series))


def narrowed(
    curve: Curve, before: Point, after: Point, normal: Array, side: Callable[[Point], float], halvings: int
) -> Point:
    """The last point from `before` on that has its `side`, by bisection. Both are on one mesh."""
    for _ in range(halvings):
        if (found := curve.corrected(_halfway(curve, before, after, normal), normal)) is None:
            break
        before, after = (found, after) if side(found) == side(before) else (before, found)
    return before


def _with_null_vector(lowered: Lowered, unknown: int, place: Array, amount: float) -> Lowered:
    """The last number is the parameter. The null vector has this `amount` in one unknown at one place."""
    count, varied = lowered.function_count, lowered.unknowns[:-1]
    shadows = tuple(auxiliary(name, _NULL) for name in varied)

    def null(evaluation: Unknown) -> Expr:
        return (
            difference(replace(evaluation, name=auxiliary(evaluation.name, _NULL)), evaluation)
            if evaluation.name in varied
            else Number(0.0)
        )

    scaling = null(Unknown(varied[unknown], tuple(map(Number, place.tolist()))))
    return replace(
        lowered,
        unknowns=(*varied[:count], *shadows[:count], *lowered.unknowns[count:], *shadows[count:]),
        residuals=(*lowered.residuals, *(variation(tree, null) for tree in lowered.residuals)),
        conditions=(
            *lowered.conditions,
            *(variation(tree, null) for tree in lowered.conditions),
            call("+", scaling, Number(-amount)),
        ),
        orders=lowered.orders[:count] * 2 + (0,) * (2 * lowered.parameter_count - 1),
        governs=(*lowered.governs, *(count + index for index in lowered.governs)),
        first_kind=lowered.first_kind * 2,
        parameter_count=2 * lowered.parameter_count - 1,
    )


def _has_a_variation(task: Task, lowered: Lowered) -> bool:
    """Return whether F' can be written as a tree. A jump that moves has no derivative, and the secant in a
    parameter is not exact enough.
    """
    nodes = (node for tree in (*lowered.residuals, *lowered.conditions) for node in walk(tree))
    jumps = any(isinstance(node, Call) and node.name in JUMPS and contains(node, Unknown) for node in nodes)
    return not (jumps or {*task.moving} & {*task.problem.solve_for})


def located_fold(curve: Curve, near: Point, width: int) -> Solved | None:
    """Solve the extended system F = 0, F' v = 0 for a fold near this point. Return None if that fails."""
    task = curve.task(curve.problem_at(near.parameter))
    lowered = task.lowered(curve.settings.tolerance)
    if not _has_a_variation(task, lowered):
        return None
    count, present, slope = lowered.function_count, near.field.coefficients, near.slope[:, :-1]
    sizes = magnitudes(present[:, :-1])
    shares = relative(magnitudes(slope), np.where(sizes > 0, sizes, 1.0))
    null, unknown = near.slope * _NULL_SIZE / shares.max(), int(shares.argmax())
    values = curve.rows(near, null)[unknown]
    peak = int(np.abs(values).argmax())
    shadow = (present + null)[:, :-1]
    series = np.concatenate(
        [present[:, :count], shadow[:, :count], present[:, count:], shadow[:, count:]], axis=1
    )

    def extend(lowered: Lowered) -> Lowered:
        return _with_null_vector(
            lowered, unknown, curve.sample_points(lowered.domain)[peak], float(values[peak])
        )

    start = Start(Field(near.field.mesh, series), width, persistent=False)
    found = solve_task(replace(task, extend=extend), curve.settings, curve.context, start)
    if not found.usable:
        return None
    wanted = np.array([name != auxiliary(origin(name), _NULL) for name in found.lowered.unknowns])
    return found.with_errors(lambda errors: errors * wanted, curve.settings)

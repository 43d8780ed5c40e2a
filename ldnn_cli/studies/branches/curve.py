"""The curve of solutions as a parameter changes, on a fixed mesh. It gives only starts and directions."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.field import Field, interpolate, magnitudes, relative
from ldnn_cli.collocation.basis.legendre import gauss, tensor_grid
from ldnn_cli.collocation.newton.arclength import Linear, newton_corrector
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.operators.linearised import Linearised
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.collocation.quadrature.rule import TooLargeError
from ldnn_cli.expression.numeric import Array
from ldnn_cli.files.errors import ProblemError
from ldnn_cli.problem.loading import with_parameters
from ldnn_cli.problem.model import Interval, Problem
from ldnn_cli.problem.numbers import moves_something
from ldnn_cli.problem.settings import Settings
from ldnn_cli.problem.structure import number_read
from ldnn_cli.studies.discrete import system_at
from ldnn_cli.studies.moving import stretched
from ldnn_cli.studies.numbers import Task

_PROBES = {1: 32, 2: 7}  # along each variable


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
        own, slope = (
            interpolate(
                stretched(Field(self.field.mesh, series), self.domain, other.domain),
                other.field.mesh,
                other.field.terms,
            )
            for series in (self.field.coefficients, self.slope)
        )
        return Point(Field(other.field.mesh, own), other.domain, slope)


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
        """With the parameter unknown too, and so one condition short."""
        return Task(problem, (*problem.solve_for, self.name), units={self.name: self.span})

    @cached_property
    def _moving(self) -> bool:
        return any(moves_something(self.problem, name) for name in (*self.problem.solve_for, self.name))

    def probes(self, domain: tuple[Interval, ...]) -> Array:
        """(points, variables), at which distances along the curve are measured."""
        low, high = np.array(domain if np.isfinite(domain).all() else self.extent).T
        shares = tensor_grid(gauss(_PROBES[len(domain)])[0], len(domain)) / 2 + 1 / 2
        return np.asarray(low + shares * (high - low))

    def rows(self, point: Point, series: Array) -> Array:
        """Coefficients on the point's mesh as the follower sees them."""
        rows = Field(point.field.mesh, series)([Anchored(own) for own in self.probes(point.domain).T]).T
        rows[-1] = series[0, -1, 0] * (np.arange(rows.shape[1]) == 0)
        return rows

    def along(self, point: Point, series: Array, normal: Array) -> float:
        return float(np.sum(self.rows(point, series) * normal))

    def _system(self, point: Point) -> tuple[System, Point]:
        """Its last condition reads the parameter. The point comes back on the domain that this has."""
        names = (*self.problem.solve_for, self.name)
        values = dict(zip(names, point.field.coefficients[0, -len(names) :, 0].tolist(), strict=True))
        problem = with_parameters(self.problem, values) if self._moving else self.problem
        lowered = self.task(problem).lowered(self.settings.tolerance)
        lowered = replace(lowered, conditions=(*lowered.conditions, number_read(self.name, lowered.domain)))
        point = point.on_domain(problem.domain)
        return system_at(lowered, point.field, self.settings, self.context), point

    def _linearised(self, system: System, point: Point) -> tuple[Point, Array] | None:
        """The point with its slope, and Newton's correction at a fixed parameter."""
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
        """The point of the curve in the plane through this one."""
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

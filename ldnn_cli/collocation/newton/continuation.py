"""Homotopy continuation, for when Gauss-Newton fails from the start value.

The equation y = f + K(y) is reached through y = f + a K(y), whose solutions are followed from a = 0 to 1 by
pseudo-arclength continuation. Without the integrals an unknown parameter may have no effect. So where there
is one, the Newton homotopy F(y) = (1 - a) F(y0) is used instead, with the start value y0.
"""

from itertools import islice

import numpy as np

from ldnn_cli.collocation.basis.field import relative
from ldnn_cli.collocation.newton.arclength import (
    ContinuationPoint,
    Follower,
    Linear,
    Step,
    StepControl,
    newton_corrector,
    parameter_between,
)
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.newton.gauss_newton import newton_step
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.expression.numeric import Array

_STEP_CONTROL = StepControl(longest=0.5, longest_in_parameter=0.5, turn=0.3)
_MOST_POINTS = 60


class _Homotopy:
    """The corrector of the homotopy. A point has a row of coefficients for each unknown, and a last row for
    a.
    """

    def __init__(self, system: System, start: Array) -> None:
        self._system, self._shape = system, start.shape
        self._offset = system.residual(start) if system.parameter_count else None

    def _rows(self, coefficients: Array, share: float) -> Array:
        rows = coefficients.swapaxes(0, 1).reshape(self._shape[1], -1)
        return np.vstack([rows, share * (np.arange(rows.shape[1]) == 0)])

    def coefficients(self, place: Array) -> Array:
        cells, unknowns, terms = self._shape
        return place[:-1].reshape(unknowns, cells, terms).swapaxes(0, 1)

    def _linearise(self, point: ContinuationPoint[None]) -> Linear[ContinuationPoint[None]] | None:
        """Return Newton's correction with a held fixed, and the tangent dy/da."""
        coefficients, share = self.coefficients(point.place), point.parameter
        system = self._system.with_integrals_times(share) if self._offset is None else self._system
        if (step := newton_step(system, coefficients, regularised=False)) is None or step.singular:
            return None
        if self._offset is not None:
            rate = -step.linear.solve(self._offset)
            return Linear(point, self._rows(step.correction - (1 - share) * rate, 0.0), self._rows(rate, 1.0))
        increment = 1e-6  # A forward difference is accurate enough, as the tangent only predicts.
        further = self._system.with_integrals_times(share + increment)
        rate = -step.linear.solve(
            (further.residual(coefficients) - system.residual(coefficients)) / increment
        )
        return Linear(point, self._rows(step.correction, 0.0), self._rows(rate, 1.0))

    def _corrected(self, place: Array, normal: Array, far_off: bool) -> ContinuationPoint[None] | None:
        def height(_: object, change: Array) -> float:
            return float(np.sum(change * normal))

        def move(
            linear: Linear[ContinuationPoint[None]], step: Array
        ) -> tuple[ContinuationPoint[None], float]:
            place = linear.point.place + step
            size = relative(*(self._system.scales(self.coefficients(each)) for each in (step, place))).max()
            return ContinuationPoint(place, linear.tangent / height(None, linear.tangent), None), size

        # Gauss-Newton finishes the last point, so six digits are plenty.
        return newton_corrector(
            ContinuationPoint(place, normal, None), self._linearise, height, move, 1e-6, far_off
        )

    def first(self, start: Array) -> ContinuationPoint[None] | None:
        return self._corrected(self._rows(start, 0.0), self._rows(0 * start, 1.0), far_off=True)

    def __call__(self, step: Step[None]) -> ContinuationPoint[None] | None:
        return self._corrected(step.predicted, step.normal, far_off=False)


def run_continuation(system: System, start: Array, context: Context) -> tuple[Array | None, float]:
    """Return coefficients near a solution, or None if the curve does not get to a = 1, and the largest a that
    it reached.
    """
    homotopy, reached = _Homotopy(system, start), 0.0
    if (curve_point := homotopy.first(start)) is None:
        return None, reached
    follower = Follower(homotopy, curve_point, 1.0, _STEP_CONTROL)
    for following in islice(follower, _MOST_POINTS):
        reached, curve_point = max(reached, _highest(curve_point, following)), following
        if context.clock.expired:
            break
    arrived = follower.ending == "end" and curve_point.parameter > 1 / 2
    return (homotopy.coefficients(curve_point.place), 1.0) if arrived else (None, min(reached, 1.0))


def _highest(before: ContinuationPoint[None], after: ContinuationPoint[None]) -> float:
    """Return a at a fold between two points, from the cubic through them, or else a at the second point."""
    if not before.rate > 0 > after.rate:
        return after.parameter
    return before.parameter + float(parameter_between(before, after).max())

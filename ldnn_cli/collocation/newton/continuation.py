"""When Gauss-Newton fails from the start value: reach the equation from an easier one, little by little.

The integrals are switched on from zero. Without them an unknown number may have no effect, so where there
is one, the start value's residual is taken away instead.
"""

from itertools import islice

import numpy as np

from ldnn_cli.collocation.basis.field import relative
from ldnn_cli.collocation.newton.arclength import Follower, Gait, Station, Step, parameter_between
from ldnn_cli.collocation.newton.gauss_newton import newton_step
from ldnn_cli.collocation.newton.log import Log
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.expression.numeric import Array

_GAIT = Gait(longest=0.5, longest_in_parameter=0.5, turn=0.3)
_MOST_STATIONS = 60
_MOST_CORRECTIONS, _MOST_AT_FIRST = 8, 30
_ON_THE_CURVE = 1e-6  # of each unknown
_CONTRACTION = 0.7  # of successive corrections
_DIFFERENCE = 1e-6  # in the share, for the residual's slope


class _Homotopy:
    def __init__(self, system: System, start: Array) -> None:
        self._system, self._shape = system, start.shape
        self._offset = system.residual(start) if system.numbers else None

    def _rows(self, coefficients: Array, share: float) -> Array:
        rows = coefficients.swapaxes(0, 1).reshape(self._shape[1], -1)
        return np.vstack([rows, share * (np.arange(rows.shape[1]) == 0)])

    def coefficients(self, place: Array) -> Array:
        cells, unknowns, terms = self._shape
        return place[:-1].reshape(unknowns, cells, terms).swapaxes(0, 1)

    def _linearised(self, place: Array) -> tuple[Array, Array] | None:
        """Newton's correction with the share held, and the tangent."""
        system, coefficients, share = self._system, self.coefficients(place), place[-1, 0]
        try:
            system.strength = share if self._offset is None else 1.0
            if (step := newton_step(system, coefficients, regularised=False)) is None or step.singular:
                return None
            if self._offset is not None:
                rate = -step.linear.solve(self._offset)
                return self._rows(step.correction - (1 - share) * rate, 0.0), self._rows(rate, 1.0)
            before, system.strength = system.residual(coefficients), share + _DIFFERENCE
            rate = -step.linear.solve((system.residual(coefficients) - before) / _DIFFERENCE)
            return self._rows(step.correction, 0.0), self._rows(rate, 1.0)
        finally:
            system.strength = 1.0

    def _corrected(self, place: Array, normal: Array, patient: bool) -> Station[None] | None:
        last = np.inf
        for _ in range(_MOST_AT_FIRST if patient else _MOST_CORRECTIONS):
            if (found := self._linearised(place)) is None:
                return None
            correction, tangent = found[0], found[1] / np.sum(found[1] * normal)
            correction = correction - np.sum(correction * normal) * tangent
            place = place + correction
            size = relative(
                *(self._system.scales(self.coefficients(each)) for each in (correction, place))
            ).max()
            if size < _ON_THE_CURVE:
                return Station(place, tangent, None)
            if not (patient or size < _CONTRACTION * last):
                return None
            last = size
        return None

    def first(self, start: Array) -> Station[None] | None:
        return self._corrected(self._rows(start, 0.0), self._rows(0 * start, 1.0), patient=True)

    def __call__(self, step: Step[None]) -> Station[None] | None:
        return self._corrected(step.predicted, step.normal, patient=False)


def run_continuation(system: System, start: Array, log: Log) -> tuple[Array | None, float]:
    """Coefficients near a solution if the curve gets to one, and the largest share that it reached."""
    homotopy, reached = _Homotopy(system, start), 0.0
    if (station := homotopy.first(start)) is None:
        return None, reached
    follower = Follower(homotopy, station, 1.0, _GAIT)
    for following in islice(follower, _MOST_STATIONS):
        reached, station = max(reached, _highest(station, following)), following
        if log.expired:
            break
    arrived = follower.ending == "end" and station.parameter > 1 / 2
    return (homotopy.coefficients(station.place), 1.0) if arrived else (None, min(reached, 1.0))


def _highest(before: Station[None], after: Station[None]) -> float:
    """The share at a fold between two stations, from the cubic through them; or else that of the second."""
    if not before.rate > 0 > after.rate:
        return after.parameter
    return before.parameter + float(parameter_between(before, after).max())

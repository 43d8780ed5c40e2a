"""Pseudo-arclength continuation: follow a curve of solutions as a parameter changes, also round its folds.

Each step goes along the tangent and comes back to the curve within the plane normal to it. Lengths are
measured with the parameter over its span, and each unknown over the distance that it has moved so far.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Generic, Literal, NamedTuple, TypeVar

import numpy as np

from ldnn_cli.collocation.basis.legendre import TINY
from ldnn_cli.collocation.newton.gauss_newton import undamped_newton
from ldnn_cli.expression.numeric import Array

T = TypeVar("T")
Ending = Literal["end", "near-end", "runs-off", "stalled"]

_LEAST_SCALE = 1e-3  # of an unknown's size, where it has hardly moved
_SHORTEST, _SHORTEST_AT_FIRST = 1e-5, 1e-12  # of the way gone so far; and before there is any
_CORNER = 1e-3  # of the way gone: a turn that so short a step does not soften is a corner
_MOST_GROWTH = 2.0  # of the step
_STEADY_RATE = 0.2  # the parameter's least rate within a step, over its largest; below, two folds may hide
# A curve only tends to an end that it cannot reach from this share of the span, nor from so much nearer.
_NEAR_THE_END, _MUCH_NEARER = 3e-3, 30.0
# It runs off to infinity once its scale has grown so much, and the parameter has so small a share of a step.
# Beside a slightly imperfect branch point it looks the same until that share is about the imperfection^(2/3).
_RUN_OFF, _STANDSTILL = 300.0, 3e-5
_SLOW, _LONGEST_IF_SLOW = 1e-2, 1.0  # share of a step, and the step's length then
_SAMPLES = 201  # of the cubic between two continuation points


@dataclass(frozen=True)
class ContinuationPoint(Generic[T]):
    """A point of the curve. Each array has a row for each unknown, and a last one for the parameter."""

    place: Array
    tangent: Array  # its product with the normal of the plane that it was found in is positive
    content: T

    @property
    def parameter(self) -> float:
        return float(self.place[-1, 0])

    @property
    def rate(self) -> float:
        return float(self.tangent[-1, 0])


@dataclass(frozen=True)
class Step(Generic[T]):
    """Find the point of the curve in the plane through `origin.place + length*origin.tangent`."""

    origin: ContinuationPoint[T]
    length: float
    normal: Array
    end: float | None = None  # the parameter, where the plane is one of its ends

    @property
    def predicted(self) -> Array:
        return np.asarray(self.origin.place + self.length * self.origin.tangent)


@dataclass(frozen=True)
class StepControl:
    """The limits on a continuation step, whose length adapts so that the tangent turns by about `turn`."""

    longest: float
    longest_in_parameter: float
    turn: float  # radians that a step aims at; twice as many are too many


def parameter_between(before: ContinuationPoint[T], after: ContinuationPoint[T]) -> Array:
    """Return the change of the parameter at even steps along the Hermite cubic that joins two points of the
    curve.
    """
    chord, t = after.place - before.place, np.linspace(0, 1, _SAMPLES)
    slopes = [each.rate * np.sum(chord * chord) / np.sum(each.tangent * chord) for each in (before, after)]
    return np.asarray(
        chord[-1, 0] * t * t * (3 - 2 * t) + t * (1 - t) * ((1 - t) * slopes[0] - t * slopes[1])
    )


class Linear(NamedTuple, Generic[T]):
    """The equations of a curve, linearised at a point."""

    point: T
    correction: Array  # Newton's step with the parameter held fixed
    tangent: Array


def newton_corrector(
    point: T,
    linearise: Callable[[T], Linear[T] | None],
    height: Callable[[T, Array], float],
    move: Callable[[Linear[T], Array], tuple[T, float]],
    tolerance: float,
    far_off: bool = False,
) -> T | None:
    """Find where the curve cuts a plane through `point`, by Newton's method with block elimination.

    With d the correction, t the tangent and n the plane's normal, each step is d - (n·d / n·t) t.

    Args:
        point: The predicted point.
        linearise: Gives d and t, or None if the equations cannot be linearised there.
        height: Gives the product of n with a change of the point.
        move: Takes a step, and gives the new point and the step's relative size.
        tolerance: The size of a step at which the iteration has converged.
        far_off: The point is only a guess, so the first steps need not shrink.

    Returns:
        None if the iteration does not converge. A shorter predictor step is then the cheaper cure.
    """

    def step(point: T) -> tuple[T, float] | None:
        if (linear := linearise(point)) is None:
            return None
        aside, rate = (height(linear.point, change) for change in (linear.correction, linear.tangent))
        return move(linear, linear.correction - np.divide(aside, rate) * linear.tangent)

    # Near the curve the steps shrink much faster than by 0.7, and a few are enough.
    most, contraction = (30, np.inf) if far_off else (8, 0.7)
    found, converged = undamped_newton(point, step, tolerance, most, contraction)
    return found if converged else None


class Follower(Generic[T]):
    """The predictor and the step control. Iterating over it yields the points of the curve, and `ending` says
    why it ended.
    """

    def __init__(
        self,
        corrector: Callable[[Step[T]], ContinuationPoint[T] | None],
        first: ContinuationPoint[T],
        last: float,
        control: StepControl,
        paired: Callable[[Array], Array] = np.asarray,
    ) -> None:
        """Prepare to go from `first` toward the parameter `last`, staying between the two.

        `paired` gives the two parts of a complex unknown one size, as either may be mere rounding.
        """
        self._corrector, self._first, self._control = corrector, first, control
        self._ends, self._span = sorted((first.parameter, last)), abs(last - first.parameter)
        expected = _norms(first.tangent) * self._span / (2 * abs(first.rate))
        sizes = np.append(paired(_norms(first.place[:-1])), abs(first.parameter))
        self._first_scales = self._scales = np.maximum(expected, _LEAST_SCALE * sizes)
        self.ending: Ending | None = None

    @property
    def _weights(self) -> Array:
        moving = self._scales[:-1] > 0
        scales = np.where(moving, self._scales[:-1], 1.0) * math.sqrt(max(moving.sum(), 1))
        return np.asarray(1 / np.append(scales, self._span)[:, None])

    def _length(self, change: Array) -> float:
        return float(np.linalg.norm(change * self._weights))

    def _step(self, origin: ContinuationPoint[T], length: float) -> Step[T]:
        normal = origin.tangent * self._weights / self._length(origin.tangent) * self._weights
        return Step(origin, length / self._length(origin.tangent), normal)

    def _step_to_an_end(self, origin: ContinuationPoint[T], beyond: float) -> Step[T]:
        end, normal = min(max(beyond, self._ends[0]), self._ends[1]), np.zeros_like(origin.place)
        normal[-1, 0] = math.copysign(1 / self._span, origin.rate)
        return Step(origin, (end - origin.parameter) / origin.rate, normal, end)

    def _attempt(
        self, origin: ContinuationPoint[T], length: float
    ) -> tuple[Step[T], ContinuationPoint[T] | None]:
        """Predict and correct one step, which is cut back to an end of the range if it would leave that."""
        step = self._step(origin, length)
        reached = float(step.predicted[-1, 0])
        if self._ends[0] < reached < self._ends[1]:
            found = self._corrector(step)
            if not found or self._ends[0] < (reached := found.parameter) < self._ends[1]:
                return step, found
        step = self._step_to_an_end(origin, reached)
        return step, self._corrector(step) if step.length > 0 else None

    def _turn(self, step: Step[T], found: ContinuationPoint[T]) -> tuple[float, float]:
        """Return the angle by which the tangent has turned, and twice that by which the chord has."""
        before, after = (
            tangent * self._weights / self._length(tangent)
            for tangent in (step.origin.tangent, found.tangent)
        )
        aside = self._length(found.place - step.predicted) / (step.length * self._length(step.origin.tangent))
        return math.acos(min(max(float(np.sum(before * after)), -1.0), 1.0)), 2 * math.atan(aside)

    def _may_hide_folds(self, before: ContinuationPoint[T], after: ContinuationPoint[T]) -> bool:
        """Return whether the parameter nearly stands still within a step, so that a pair of folds may lie
        there.
        """
        weighted = (
            replace(point, place=point.place * self._weights, tangent=point.tangent * self._weights)
            for point in (before, after)
        )
        rates = np.diff(parameter_between(*weighted)) * np.sign(before.rate)
        return bool(before.rate * after.rate > 0 and rates.min() < _STEADY_RATE * rates.max())

    def __iter__(self) -> Iterator[ContinuationPoint[T]]:
        curve_point, control, gone = self._first, self._control, 0.0
        length, first_miss = control.longest / 2, 0.0
        while self.ending is None:
            share = abs(curve_point.rate) / self._span / self._length(curve_point.tangent)
            longest = (
                _LONGEST_IF_SLOW if share < _SLOW and self._has_grown(_RUN_OFF**0.5) else control.longest
            )
            length = min(length, longest, control.longest_in_parameter / max(share, TINY))
            step, found = self._attempt(curve_point, length)
            turn = max(self._turn(step, found)) if found else math.inf
            tiny = length < _CORNER * gone
            smooth = (
                found and turn <= 2 * control.turn and (tiny or not self._may_hide_folds(curve_point, found))
            )
            if found and (smooth or (tiny and step.end is None)):
                curve_point, gone = found, gone + length
                length *= min(max(control.turn / max(turn, TINY), 1 / 2), _MOST_GROWTH)
                self._scales = np.maximum(self._scales, _norms(found.place - self._first.place))
                runs_off = share < _STANDSTILL and self._has_grown(_RUN_OFF)
                self.ending = "end" if step.end is not None else "runs-off" if runs_off else None
                yield curve_point
                continue
            if (
                gone
                and step.end is not None
                and (miss := abs(step.end - curve_point.parameter)) < _NEAR_THE_END * self._span
            ):
                first_miss = first_miss or miss
                if miss < first_miss / _MUCH_NEARER:
                    self.ending = "near-end"
                    return
            length = min(length, abs(step.length) * self._length(curve_point.tangent) or length) / (
                2 if found else 3
            )
            self.ending = None if length >= max(_SHORTEST * gone, _SHORTEST_AT_FIRST) else "stalled"

    def _has_grown(self, factor: float) -> bool:
        return bool(((self._scales > factor * self._first_scales) & (self._first_scales > 0)).any())


def _norms(rows: Array) -> Array:
    return np.asarray(np.hypot.reduce(rows, axis=1))

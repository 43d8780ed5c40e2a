"""Step-size and order control for a march, as in an adaptive ODE solver.

A step is one piece. Its truncation indicator is compared with a share of the tolerance. If the step is
rejected, the next attempt has more Legendre terms where the coefficients decay fast, and is otherwise shorter
or graded toward a singular point. If it is accepted, the number of terms that it really used sets the length
of the next one. Nothing here solves an equation, so each rule can be tested by itself.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Literal, NamedTuple

import numpy as np

from ldnn_cli.collocation.adaptivity.decay import (
    TELLING_TRUNCATION,
    WIDTHS,
    Decay,
    wider,
    width_for_grading,
)
from ldnn_cli.collocation.adaptivity.finished_pieces import LARGEST_VALUE, is_hopeless
from ldnn_cli.collocation.adaptivity.grading import Grader
from ldnn_cli.collocation.adaptivity.planner import Cause
from ldnn_cli.collocation.basis.approximation import Space
from ldnn_cli.collocation.basis.field import relative
from ldnn_cli.collocation.basis.legendre import EPS, inspection
from ldnn_cli.collocation.basis.mesh import FARTHEST, SHORTEST_SPAN, Edge, Piece, apart, gap, moved
from ldnn_cli.collocation.estimate.estimate import Check
from ldnn_cli.collocation.newton.window import too_large
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.sampler import finite_part
from ldnn_cli.expression.numeric import Array

# ------------------------------------------------------------------------------------------------------------
# The tolerance policy: how accurate each step must be, and how much more so in a further pass.

# Of the tolerance, for a piece's truncation indicator. Most may grow on the way. That of a graded mesh's
# element is too narrow to carry far, and that of the last piece has no way to go.
_AIM, _AIM_IF_GRADED, _AIM_AT_THE_END = 1e-2, 3e-2, 0.1
_TIGHTEST_AIM = 1e-15
# Of the tolerance, for a piece's rounding: between the first two, so that that of all adds up to the third.
_ROUNDING_OF_MANY, _ROUNDING_OF_ONE, _ROUNDING_OF_ALL = 1 / 300, 1 / 30, 1 / 3
_ROUNDING_OF_SMALL_VALUES = 0.1  # times that
_LEAST_ROUNDING = 1e-14
MOSTLY = 20  # an error this many times its rounding has another cause
_MOST_PASSES = 4
_MARGIN = 1e-2  # of the tolerance, at which a further pass aims
_STRONGEST_TIGHTENING = 1e-12
_LEAST_POWER = 0.2  # of the aim, by which the error is taken to fall


@dataclass(frozen=True)
class TolerancePolicy:
    """The local tolerances of one pass of a march, as shares of the user's global tolerance."""

    tolerance: float
    tightening: float = 1.0
    keeps_small_values: bool = False  # measure each piece against its own size, as small values grow again

    def target(self, is_graded: bool = False, last: bool = False) -> float:
        """Return the relative truncation indicator that a step may have."""
        aim = _AIM_AT_THE_END if last else _AIM_IF_GRADED if is_graded else _AIM
        return self.tolerance * aim * self.tightening

    def error_scale(self, own_size: Array, largest_size: Array) -> Array:
        """Return the size against which a step's truncation indicator is measured."""
        return np.asarray(
            np.maximum(own_size, 1 / LARGEST_VALUE if self.keeps_small_values else largest_size)
        )

    def allowed_rounding(self, share_of_growth: float) -> float:
        """Return the relative rounding error that a step may have, if it makes up this share of many like
        steps.
        """
        share = min(max(_ROUNDING_OF_ALL * share_of_growth, _ROUNDING_OF_MANY), _ROUNDING_OF_ONE)
        share = _ROUNDING_OF_ONE * _ROUNDING_OF_SMALL_VALUES if self.keeps_small_values else share
        return max(self.tolerance * share, _LEAST_ROUNDING)


class Pass(NamedTuple):
    """The outcome of a march that reached the end but missed the tolerance."""

    policy: TolerancePolicy
    estimate: float
    rounding: float
    dips: bool


def after_swamping(policy: TolerancePolicy, dips: bool, by_rounding: bool) -> TolerancePolicy | Cause:
    """Return the policy for a new pass when errors have swamped the solution, or the cause if none would
    help.
    """
    if dips and not policy.keeps_small_values:
        return replace(policy, keeps_small_values=True)
    if by_rounding:
        return "conditioning"
    if policy.target() <= _TIGHTEST_AIM:
        return "unresolved"
    return replace(policy, tightening=policy.tightening * _TIGHTEST_AIM / 2 / policy.target())


def after_passes(passes: Sequence[Pass]) -> TolerancePolicy | Cause:
    """Return the policy for a further pass, or the cause if none would help.

    The last of these passes reached the end, but its early errors grew past the tolerance. The global error
    is taken to fall like a power of the local tolerance, and two passes show that power.
    """
    policy, estimate, rounding, dips = passes[-1]
    if dips and not policy.keeps_small_values:
        return replace(policy, keeps_small_values=True)
    earlier = [each for each in passes[:-1] if replace(each.policy, tightening=policy.tightening) == policy]
    if rounding > estimate / MOSTLY and (rounding > policy.tolerance or earlier):
        return "conditioning"
    if len(earlier) + 1 >= _MOST_PASSES or (earlier and estimate > earlier[-1].estimate / 2):
        return "unresolved"
    power = 1.0  # the estimate falls like some power of the aim, and two passes show which
    if earlier:
        fall = math.log(earlier[-1].estimate / estimate) / math.log(
            earlier[-1].policy.tightening / policy.tightening
        )
        power = min(max(fall, _LEAST_POWER), 1.0)
    needed = max(_MARGIN * policy.tolerance / estimate, _STRONGEST_TIGHTENING)
    return replace(policy, tightening=policy.tightening * needed ** (1 / power))


# ------------------------------------------------------------------------------------------------------------
# Formulas for the length of the next step.

# The terms that a piece needs grow somewhat more slowly than its length: as its root beside a pole, and in
# proportion for a wave. So a length goes as the terms to this power.
_LENGTH_A_TERM = 1.3
_SAFETY = 0.85  # of the width, which the next piece is planned to use
_LEAST_GROWTH, _MOST_GROWTH = 0.8, 8.0
_MOST_GROWTH_OF_A_SPAN = 4.0  # in e-folds a misjudged length costs more
GROWTH_AFTER_TROUBLE = 1.5
_LEAST_SHARE, _MOST_SHARE = 0.25, 0.7  # of a piece that missed its target
SHARE_AFTER_FAILURE, SHARE_FOR_ROUNDING = 0.25, 0.5
_FAILURES_BEFORE_HASTE = 3  # then each further one squares the share
_APPROACH = 0.85  # of the way to a singular point ahead
_ROUNDING_SAFETY = 0.3  # of what is allowed; rounding scatters by about that much
_NOISE_TERMS = 4  # the last coefficients, which show the noise
_ABOVE_NOISE = 30.0  # a term in use stands so far above that
_STEADY = 1.3  # a smaller change between two pieces is scatter
_STRONGEST_TREND = 4.0


class StepSize(NamedTuple):
    """The length of a step, or for a logarithmic step the e-folds by which its distance from `singular_point`
    changes.
    """

    extent: float
    singular_point: Edge | None = None

    @classmethod
    def of(cls, piece: Piece, share: float = 1.0) -> "StepSize":
        return cls(share * (piece.span or piece.length), piece.singular_point)

    def end(self, left: Edge) -> Edge:
        """Return the right edge of a step of this size from `left`."""
        if self.singular_point is None:
            return moved(left, self.extent)
        distance = gap(self.singular_point, left)
        return moved(self.singular_point, distance * math.exp(math.copysign(self.extent, distance)))


def terms_used(series: Array, allowed: Array) -> int:
    """Return the number of terms that the most demanding unknown needs, if each may leave out so much.

    `series` has the shape (unknowns, terms).
    """
    sizes = np.abs(series)
    allowed = np.maximum(allowed, _ABOVE_NOISE * sizes[:, -_NOISE_TERMS:].max(axis=1))
    return max(int((np.cumsum(sizes[:, ::-1], axis=1) > allowed[:, None]).sum(axis=1).max()), 1)


def growth_factor(used: int, width: int) -> float:
    """How much longer an accepted piece could have been."""
    return float(min(max((_SAFETY * width / used) ** _LENGTH_A_TERM, _LEAST_GROWTH), _MOST_GROWTH))


def terms_needed(used: int, factor: float) -> float:
    """For a piece so many times as long as one that used these."""
    return float(used * max(factor, 0.0) ** (1 / _LENGTH_A_TERM) / _SAFETY)


def widest_worthwhile(target: float) -> int:
    """Return the width beyond which shorter steps cost less, for a singular kernel or a nested integral.

    Their rules share no panels between rows, so a step costs at least the cube of the width. More digits need
    more terms.
    """
    return 24 if target > 1e-9 else 32


def pieces_needed(terms: float, width: int) -> int:
    """Of this width, in place of one that needs so many terms."""
    return math.ceil(math.pow(terms / width, _LENGTH_A_TERM))


def growth_within_rounding(rounding: float, allowed: float, rise: float) -> float:
    """Return the largest factor on the step size at which the rounding error stays within what is allowed.

    The solution rose by the factor `rise` on this step, and rounding errors are amplified as much.
    """
    return max(1 + math.log(_ROUNDING_SAFETY * allowed / max(rounding, EPS)) / math.log(rise), _LEAST_GROWTH)


def share_after_miss(needed: float, width: int) -> float:
    """Return the factor by which to shorten a step that would have needed so many terms."""
    return float(min(max((_SAFETY * width / needed) ** _LENGTH_A_TERM, _LEAST_SHARE), _MOST_SHARE))


def share_after_failures(count: int) -> float:
    """Return the factor by which to shorten a step after so many failures of Newton's method in a row."""
    return float(SHARE_AFTER_FAILURE**2 ** max(count - _FAILURES_BEFORE_HASTE, 0))


def trend(possible: Sequence[float]) -> float:
    """Return the steady factor by which the possible step sizes change, as they do toward a singular point or
    away from one.
    """
    ratios = [after / before for before, after in itertools.pairwise(possible[-3:])] or [1.0]
    mildest = min(ratios) if ratios[0] > 1 else max(ratios)
    steady = min(ratios) > _STEADY or max(ratios) < 1 / _STEADY
    return min(max(mildest, 1 / _STRONGEST_TREND), _STRONGEST_TREND) if steady else 1.0


def next_step_size(piece: Piece, factor: float, origin: Edge, longest: float) -> StepSize:
    """Return `factor` times this piece. A step that dwarfs its distance from `origin` becomes logarithmic
    about that point.
    """
    if piece.singular_point and gap(piece.singular_point, piece.right) > 0:
        return StepSize(min(piece.span * min(factor, _MOST_GROWTH_OF_A_SPAN), longest), piece.singular_point)
    length, distance = factor * piece.length, gap(origin, piece.right)
    span = math.log1p(length / distance) if distance > 0 else 0.0
    return StepSize(min(span, longest), origin) if span >= SHORTEST_SPAN else StepSize(length)


def short_of(distance: float, left: Edge, step_size: StepSize) -> StepSize:
    """Return the step size, shortened if it would come too near to a singular point this far ahead."""
    return (
        step_size if gap(left, step_size.end(left)) < _APPROACH * distance else StepSize(_APPROACH * distance)
    )


# ------------------------------------------------------------------------------------------------------------
# The error of a step, relative to the size of the solution.

_FEATURE_SHARE = 0.03  # of an off-grid test point's response, which overstates a feature's height at worst
_STEADY_RISE = 10.0  # across one piece; then more such pieces are likely to follow
_NOISE = 0.01  # of a value
_HANDED_ON = 1 / 3  # the last part of a piece, whose size is what it hands on


class StepErrors(NamedTuple):
    """What the error estimate has found on one step, along the variable of the march.

    The sizes are absolute, with one entry for each unknown. The series have the shape (unknowns, terms).
    """

    size: Array
    error: Array
    local_rounding: Array
    truncation: Array
    series: Array  # of the corrected solution
    symptom: Array  # a series whose high degrees show where in the step the truncation error sits
    off_grid_response: Array  # its largest coefficient
    hiding: bool

    @classmethod
    def of(cls, check: Check) -> list["StepErrors"]:
        """Return the errors of each cell of a window in one variable."""
        parts = (
            check.size,
            check.error,
            check.local_rounding,
            check.truncation,
            check.reference,
            check.symptom,
        )
        off_grid = np.abs(check.perturbations[-1]).max(axis=-1)
        return [cls(*cell) for cell in zip(*parts, off_grid, check.modes.hiding.tolist(), strict=True)]


@dataclass(frozen=True)
class Attempt:
    """The measures of one attempted step. Its truncation indicator and its rounding error are relative."""

    piece: Piece
    decay: Decay  # of the worst unknown
    target: float
    size: Array
    # Beside the sizes that have been met, and not those that are only expected.
    truncation_so_far: float = 0.0
    trusted: bool = True
    hiding: bool = False
    rounding: float = 0.0
    allowed_rounding: float = math.inf
    hands_on_noise: bool = False  # its small values are all rounding, so that a gain would not show yet
    rise: float | None = None  # the factor by which it outgrew all before it, if that is steady growth
    terms_used: int = 1


@dataclass(frozen=True)
class ErrorNorm:
    """The scale of each unknown, against which the errors of a step are measured, and the floors on the local
    tolerance.
    """

    policy: TolerancePolicy
    length: float  # of the domain
    reached: Array  # each unknown's largest magnitude so far
    expected: Array  # and that from rough looks ahead
    # Floors that shorter pieces have failed to lower.
    noise: float = 0.0
    tolerated_rounding: float = 0.0
    floor: float = 0.0  # what the present slab misses by in any case, along the other variable

    @property
    def largest(self) -> Array:
        return np.asarray(np.maximum(self.reached, self.expected))

    def error_scale(self, size: Array) -> Array:
        return self.policy.error_scale(size, self.largest)

    def target(self, is_graded: bool = False, last: bool = False) -> float:
        return max(self.policy.target(is_graded, last), self.noise, self.floor)

    def expecting(self, size: Array) -> "ErrorNorm":
        """Return the norm for unknowns that are now expected to reach at least this size."""
        return replace(self, expected=np.maximum(self.expected, size))

    def informed_by(
        self, step: StepErrors, window: Sequence[StepErrors], found_a_feature: bool
    ) -> "ErrorNorm":
        """Return the norm with what an estimate shows of the solution's size, even if that step
        is rejected.
        """
        sizes, truncations = (
            np.max([each.size for each in window], axis=0),
            [each.truncation for each in window],
        )
        if (
            np.isfinite(step.error).all()
            and relative(np.array(truncations), sizes).max() < TELLING_TRUNCATION
        ):
            return self.expecting(sizes)
        if found_a_feature and not step.hiding:
            return self.expecting(_FEATURE_SHARE * step.off_grid_response)
        return self

    def measure(self, piece: Piece, step: StepErrors, width: int, target: float) -> Attempt:
        """Turn the absolute errors that the estimate found on a step into relative measures."""
        size, series = step.size, step.series
        error_scale, met = self.error_scale(size), np.maximum(size, self.reached)
        truncations = relative(step.truncation, error_scale)
        rise = float(size.max() / self.reached.max()) if self.reached.any() else 1.0
        growing = rise > _STEADY_RISE
        beside = met if growing else error_scale  # rounding grows along with the solution
        allowed = self.policy.allowed_rounding(piece.length / self.length if growing else 1.0)
        if self.policy.keeps_small_values:
            values = series @ inspection(series.shape[-1])[1].T
            beside = np.abs(values[:, -math.ceil(_HANDED_ON * values.shape[1]) :]).max(axis=1)
            if (beside < size / 2).all() and relative(step.local_rounding, size).min() > allowed:
                allowed = math.inf  # it comes from the larger values of the past, and no piece escapes those
        rounding = float(relative(step.local_rounding, np.maximum(beside, 1 / LARGEST_VALUE)).max())
        return Attempt(
            piece,
            Decay(step.symptom[truncations.argmax()], width, truncations.max()),
            target,
            size,
            truncation_so_far=float(relative(step.truncation, met).max()),
            trusted=bool(np.isfinite(step.error).all()),
            hiding=step.hiding,
            rounding=rounding,
            allowed_rounding=max(allowed, self.tolerated_rounding),
            hands_on_noise=rounding > _NOISE and bool((beside < size / 2).any()),
            rise=rise if growing else None,
            terms_used=terms_used(series, self.target() * error_scale),
        )


# ------------------------------------------------------------------------------------------------------------
# Whether a step is accepted.

_USABLE_TRUNCATION = 1e-3  # a piece that cannot be improved is accepted up to this
# A truncation indicator below that which outlasts this shrinking is noise.
_NOISE_SHRINKAGE, _LOUDEST_NOISE = 1e-3, 1e-5
_THOROUGH_AFTER = (3, 6)  # failures in a row, after which other starts and continuation are tried
_MOST_FAILURES = 9  # by then the piece has shrunk by 1e-77
_MOST_DIVERGENT = 2  # an integral diverges on a short piece as on a long one

Ruling = Literal["hiding", "untrusted", "hopeless", "missed", "noise", "rounded", "rounded anyway", "good"]


@dataclass(frozen=True)
class Retries:
    """What has been tried since the last step was accepted."""

    failures: int = 0
    first_miss: Attempt | None = None
    rounding: float = math.inf  # of the last attempt that had too much
    troubled: bool = False  # then pieces are tried one at a time, and the next grows little

    @property
    def thorough(self) -> bool:
        return self.failures in _THOROUGH_AFTER

    def is_patient(self, cause: Cause) -> bool:
        """Return whether a shorter step is worth trying after a failure with this cause."""
        return self.failures <= (_MOST_DIVERGENT if cause == "divergent" else _MOST_FAILURES)

    def after_miss(self, attempt: Attempt) -> "Retries":
        return replace(self, first_miss=self.first_miss or attempt)

    def first_size(self, attempt: Attempt, reached: Array) -> Array:
        return np.asarray(np.maximum((self.first_miss or attempt).size, reached))


def ruling(attempt: Attempt, retries: Retries, unit: float, is_graded: bool) -> Ruling:
    """Decide whether a step is accepted. `unit` is the length beside which a step may be hopelessly short.

    Returns:
        - "good": it is accepted.
        - "noise", "rounded anyway": it is accepted, as shorter steps have not lowered its truncation
          indicator or its rounding error.
        - "missed", "rounded": it is rejected for one of those two.
        - "hiding": it may step over a feature or a growing mode.
        - "untrusted": it has no error estimate.
        - "hopeless": it has shrunk to nothing without improving.
    """
    truncation, length, first = (
        attempt.decay.truncation,
        attempt.piece.length,
        retries.first_miss or attempt,
    )
    if attempt.hiding:
        return "hiding"
    if not attempt.trusted and attempt.truncation_so_far < _USABLE_TRUNCATION:
        return "untrusted"
    if is_hopeless(length / unit, truncation, first.decay.truncation):
        return "hopeless"
    if truncation > attempt.target:
        shrunk = length < _NOISE_SHRINKAGE * first.piece.length and not is_graded
        return "noise" if shrunk and first.decay.truncation / 2 < truncation < _LOUDEST_NOISE else "missed"
    # Within a piece rounding follows the largest value, and swamps small ones that may yet grow.
    if attempt.rounding > attempt.allowed_rounding:
        helps = attempt.rounding < retries.rounding / 2 or attempt.hands_on_noise
        return "rounded" if helps else "rounded anyway"
    return "good"


def is_usable(attempt: Attempt) -> bool:
    """Return whether a step that missed its target, and cannot be improved, is accepted all the same."""
    return attempt.decay.truncation <= _USABLE_TRUNCATION


# ------------------------------------------------------------------------------------------------------------
# The points at which a step must end.

_STRETCH = 1.2  # of a step, if that reaches the next edge
_SHORTEST = 1e-13  # of the way already gone: the rounding of the past swamps a shorter piece
ELEMENTS_AT_ONCE = 6  # that are trained together


class StopPoints:
    """The position of a march, its step size, and the points ahead at which a step must end.

    Those points are the breakpoints, the edges of graded meshes that have been planned, and the next event.
    """

    def __init__(self, start: float, edges: Iterable[float], step: float) -> None:
        self.start = self.here = (start, 0.0)
        self.step_size = StepSize(step)
        self.event: Edge | None = None  # where the next piece ends, in spite of the step
        self._edges: list[Edge] = [(float(point), 0.0) for point in edges]
        self._elements: dict[Edge, Piece] = {}  # the pieces of graded meshes, by their left edges

    @property
    def finished(self) -> bool:
        return not self._edges

    def is_last(self, piece: Piece) -> bool:
        return piece.right == self._edges[-1]

    def is_graded_element(self, piece: Piece) -> bool:
        return self._elements.get(piece.left) == piece

    def next_pieces(self) -> list[Piece]:
        """Return the graded elements that lie directly ahead, or else one step, evened out toward the next
        stop point.
        """
        lefts = takewhile(self._elements.__contains__, [self.here, *self._edges[: ELEMENTS_AT_ONCE - 1]])
        if elements := [self._elements[left] for left in lefts]:
            return elements
        if self.event:
            return [
                Piece(self.here, self.event, self.step_size.singular_point).between(self.here, self.event)
            ]
        step_size, edge = self.step_size, self._edges[0]
        rest = Piece(self.here, edge, step_size.singular_point)
        room = StepSize.of(rest).extent
        right = step_size._replace(extent=min(step_size.extent, room / 2)).end(self.here)
        reaches = room <= _STRETCH * step_size.extent or not (apart(self.here, right) and apart(right, edge))
        return [rest.between(self.here, edge if reaches else right)]

    def advance(self, piece: Piece, step_size: StepSize) -> None:
        """Move past an accepted piece, and take this step size for the next."""
        self.here, self.step_size, self.event = piece.right, self.step_size if self.event else step_size, None
        self._elements.pop(piece.left, None)
        if self._edges[0] == piece.right:
            self._edges.pop(0)

    def shorten(self, piece: Piece, share: float, keep_end: bool = False) -> bool:
        """Try again with this share of the piece. False if rounding allows none so short.

        With `keep_end` the piece's end stays an edge, which closes in on a rough spot by bisection.
        """
        right = piece.at(share)
        too_short = gap(self.here, right) < _SHORTEST * abs(
            gap(piece.singular_point or self.start, self.here)
        )
        if too_short or not (apart(self.here, right) and apart(right, piece.right)):
            return False
        self.cut(piece, [piece.right] if keep_end else [])
        self.step_size = StepSize.of(piece, share)
        return True

    def cut(self, piece: Piece, cuts: list[Edge]) -> None:
        """Add stop points within a rejected piece."""
        self.step_size, self.event = StepSize.of(piece), None
        self._elements.pop(piece.left, None)
        self._edges[:0] = [edge for edge in cuts if edge != self._edges[0]]

    def end_at(self, piece: Piece, event: Edge) -> None:
        """Make the next step end at an event."""
        self.step_size, self.event = self.step_size if self.event else StepSize.of(piece), event
        self._elements.pop(piece.left, None)

    def split(self, element: Piece) -> None:
        """Halve a logarithmic element that lies ahead."""
        halves = element.divided(2 if element.singular_point else 1)
        self._edges[self._edges.index(element.right) : 0] = [half.right for half in halves[:-1]]
        self._elements.update((half.left, half) for half in halves)

    def room(self) -> float:
        """Return the distance to the next stop point."""
        return gap(self.here, self._edges[0])

    def follow(self, piece: Piece, graded_mesh: list[Piece]) -> None:
        """Replace a rejected piece by the elements of a graded mesh."""
        self.cut(piece, [element.right for element in graded_mesh])
        self._elements.update((element.left, element) for element in graded_mesh)


# ------------------------------------------------------------------------------------------------------------
# The controller.

_FIRST_REACH = 4.0  # of the first attempt on a half-line
_PROMISING = 1.2  # a need this far beyond a new width is worth trying with it, as the need is only estimated
_ROUGH_FALL = 300.0  # coefficients that fall by less may have a rough spot within the piece


class StepController:
    """Chooses the length and the number of terms of the next attempt, after a rejected step and after an
    accepted one.
    """

    def __init__(self, lowered: Lowered, edges: Array, space: Space, cells: int = ELEMENTS_AT_ONCE) -> None:
        """Begin at the start of the domain. The width may grow as long as so many `cells` can be solved
        together.
        """
        start, end = lowered.domain[0]
        self.stops = StopPoints(
            start, [*edges, min(end, FARTHEST)], finite_part(start, end, _FIRST_REACH)[1] - start
        )
        self.space, self._first_width, self._cells = space, space.width, cells
        self._grader = Grader(lowered, 0, [start, *edges, end])
        self.widest = WIDTHS[space.variables][-1]
        self._origin = self.stops.start  # the last breakpoint passed
        self._possible_lengths: list[float] = []  # of the affine pieces since then

    def _set_width(self, width: int) -> None:
        for trial in (
            width,
            *(
                standard
                for standard in WIDTHS[2][::-1]
                if self.space.variables > 1 and self.space.width < standard < width
            ),
        ):
            if not too_large(space := replace(self.space, width=trial), self._cells):
                self.space = space
                return

    def widen(self, needed: float) -> bool:
        """Raise the number of terms toward what is needed, and return whether the same piece is then worth
        another try.
        """
        before = self.space.width
        self._set_width(min(wider(before, needed, self.space.variables), max(self.widest, before)))
        return self.space.width > before and needed <= _PROMISING * self.space.width

    def cut(self, piece: Piece, cuts: list[Edge]) -> None:
        self.stops.cut(piece, cuts)
        self._grader.breakpoints.update(cuts)

    def improve(self, attempt: Attempt, cuts: list[Edge], graded_target: float) -> bool:
        """Arrange a better attempt than one that missed its target, and return False if there is none.

        In order of preference it gets more terms, is cut at `cuts`, is graded toward a singular end, or is
        shortened.
        """
        piece, decay, grader = attempt.piece, attempt.decay, self._grader
        at_left, at_right = grader.ends(piece, decay)
        # What only looks singular ahead is mostly growth, which shorter steps cure.
        at_right = at_right and grader.is_singular(piece.right, rightward=False)
        singular = at_right or (at_left and grader.is_singular(piece.left, rightward=True))
        needed = decay.width_for(attempt.target)
        if not singular and self.widen(needed):
            return True
        if cuts:
            self.cut(piece, cuts)
            return True
        share = share_after_miss(needed, self.space.width)
        if at_left and not singular and grader.has_dived(piece.left):
            depth = min(grader.dive(piece.left, rightward=True), decay.depth(attempt.target))
            if self.stops.shorten(piece, min(math.exp(-depth), share)):
                return True
        elements = grader.graded_mesh(
            piece, (at_left, at_right), decay, min(graded_target, decay.truncation / 2)
        )
        if len(elements) == 1:
            return self.stops.shorten(piece, share, keep_end=decay.fall < _ROUGH_FALL)
        self.stops.follow(piece, elements)
        # No piece may be narrower than a finished one.
        least = self._first_width if piece.left == self.stops.start else self.space.width
        self._set_width(width_for_grading(least, graded_target))
        return True

    def _growth(self, attempt: Attempt, troubled: bool) -> float:
        """Return the factor from an accepted step to the next. The width is raised if that saves steps."""
        piece, used, width = attempt.piece, attempt.terms_used, self.space.width
        limit = GROWTH_AFTER_TROUBLE if troubled else math.inf
        if attempt.rise:
            limit = min(
                limit,
                growth_within_rounding(attempt.rounding, attempt.allowed_rounding, attempt.rise),
            )
        if growth_factor(used, width) < limit and not self.stops.is_graded_element(piece):
            self.widen(terms_needed(used, self.stops.room() / piece.length - 1))
        factor, alike = (
            growth_factor(used, self.space.width),
            not piece.singular_point and width == self.space.width,
        )
        self._possible_lengths = [*self._possible_lengths[-2:], factor * piece.length] if alike else []
        return min(factor * trend(self._possible_lengths), limit)

    def advance(self, attempt: Attempt, troubled: bool, distance_ahead: float) -> None:
        """Move past an accepted step and choose the next, which stays short of a singular point this far
        ahead.
        """
        piece, factor = attempt.piece, self._growth(attempt, troubled)
        if at_a_breakpoint := piece.right in self._grader.breakpoints:
            self._origin, self._possible_lengths = piece.right, []
        step_size = next_step_size(piece, factor, self._origin, self._grader.longest_span)
        if at_a_breakpoint and self.stops.is_graded_element(
            piece
        ):  # the far side of a singular point is graded afresh
            step_size = StepSize.of(Piece(self.stops.start, piece.right))
        self.stops.advance(piece, short_of(distance_ahead, piece.right, step_size))

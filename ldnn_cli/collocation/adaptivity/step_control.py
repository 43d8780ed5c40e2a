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

from ldnn_cli.collocation.adaptivity.finished_pieces import LARGEST_VALUE, is_hopeless
from ldnn_cli.collocation.adaptivity.grading import Grader
from ldnn_cli.collocation.adaptivity.planner import Cause
from ldnn_cli.collocation.adaptivity.spectrum import (
    TELLING_DEFECT,
    WIDTHS,
    Spectrum,
    wider,
    width_for_a_ladder,
)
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

# Of the tolerance, for a piece's defect. Most may grow on the way. That of a ladder's rung is too narrow to
# carry far, and that of the last piece has no way to go.
_AIM, _AIM_ON_A_LADDER, _AIM_AT_THE_END = 1e-2, 3e-2, 0.1
_TIGHTEST_AIM = 1e-15
# Of the tolerance, for a piece's rounding: between the first two, so that that of all adds up to the third.
_ROUNDING_OF_MANY, _ROUNDING_OF_ONE, _ROUNDING_OF_ALL = 1 / 300, 1 / 30, 1 / 3
_ROUNDING_OF_SMALL_VALUES = 0.1  # times that
_LEAST_ROUNDING = 1e-14
MOSTLY = 20  # an error this many times its rounding has another cause
_FAR_ROUNDING = 15  # times that of a full integral: the few large terms of a far field do not average out
_MOST_PASSES = 4
_MARGIN = 1e-2  # of the tolerance, at which a further pass aims
_STRONGEST_TIGHTENING = 1e-12
_LEAST_POWER = 0.2  # of the aim, by which the error is taken to fall


@dataclass(frozen=True)
class Care:
    tolerance: float
    tightening: float = 1.0
    keeps_small_values: bool = False  # measure each piece against its own size, as small values grow again
    compresses: bool = True  # the distant past

    def target(self, on_a_ladder: bool = False, last: bool = False) -> float:
        aim = _AIM_AT_THE_END if last else _AIM_ON_A_LADDER if on_a_ladder else _AIM
        return self.tolerance * aim * self.tightening

    def yardstick(self, own_size: Array, largest_size: Array) -> Array:
        """The size that a piece's defect is measured against."""
        return np.asarray(
            np.maximum(own_size, 1 / LARGEST_VALUE if self.keeps_small_values else largest_size)
        )

    def allowed_rounding(self, share_of_growth: float) -> float:
        """For a piece that is one of many alike, and makes up this share of them."""
        share = min(max(_ROUNDING_OF_ALL * share_of_growth, _ROUNDING_OF_MANY), _ROUNDING_OF_ONE)
        share = _ROUNDING_OF_ONE * _ROUNDING_OF_SMALL_VALUES if self.keeps_small_values else share
        return max(self.tolerance * share, _LEAST_ROUNDING)


class Pass(NamedTuple):
    care: Care
    estimate: float
    rounding: float
    dips: bool
    compressed: bool = False


def after_swamping(care: Care, dips: bool, by_rounding: bool) -> Care | Cause:
    """The care for a new pass when errors have swamped the solution, or the cause if none would help."""
    if dips and not care.keeps_small_values:
        return replace(care, keeps_small_values=True)
    if by_rounding:
        return "conditioning"
    if care.target() <= _TIGHTEST_AIM:
        return "unresolved"
    return replace(care, tightening=care.tightening * _TIGHTEST_AIM / 2 / care.target())


def after_passes(passes: Sequence[Pass]) -> Care | Cause:
    """The same when the last of these passes reached the end, but early errors grew past the tolerance."""
    care, estimate, rounding, dips, compressed = passes[-1]
    if dips and not care.keeps_small_values:
        return replace(care, keeps_small_values=True)
    if compressed and rounding > estimate / MOSTLY and estimate < _FAR_ROUNDING * care.tolerance:
        return replace(care, compresses=False)
    earlier = [each for each in passes[:-1] if replace(each.care, tightening=care.tightening) == care]
    if rounding > estimate / MOSTLY and (rounding > care.tolerance or earlier):
        return "conditioning"
    if len(earlier) + 1 >= _MOST_PASSES or (earlier and estimate > earlier[-1].estimate / 2):
        return "unresolved"
    power = 1.0  # the estimate falls like some power of the aim, and two passes show which
    if earlier:
        fall = math.log(earlier[-1].estimate / estimate) / math.log(
            earlier[-1].care.tightening / care.tightening
        )
        power = min(max(fall, _LEAST_POWER), 1.0)
    needed = max(_MARGIN * care.tolerance / estimate, _STRONGEST_TIGHTENING)
    return replace(care, tightening=care.tightening * needed ** (1 / power))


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


class Stride(NamedTuple):
    """A length, or with a focus a span in e-folds."""

    extent: float
    focus: Edge | None = None

    @classmethod
    def of(cls, piece: Piece, share: float = 1.0) -> "Stride":
        return cls(share * (piece.span or piece.length), piece.focus)

    def end(self, left: Edge) -> Edge:
        if self.focus is None:
            return moved(left, self.extent)
        distance = gap(self.focus, left)
        return moved(self.focus, distance * math.exp(math.copysign(self.extent, distance)))


def terms_used(series: Array, allowed: Array) -> int:
    """By the most demanding of the unknowns, (unknowns, terms), if each may leave out so much."""
    sizes = np.abs(series)
    allowed = np.maximum(allowed, _ABOVE_NOISE * sizes[:, -_NOISE_TERMS:].max(axis=1))
    return max(int((np.cumsum(sizes[:, ::-1], axis=1) > allowed[:, None]).sum(axis=1).max()), 1)


def growth_factor(used: int, width: int) -> float:
    """How much longer an accepted piece could have been."""
    return float(min(max((_SAFETY * width / used) ** _LENGTH_A_TERM, _LEAST_GROWTH), _MOST_GROWTH))


def terms_needed(used: int, factor: float) -> float:
    """For a piece so many times as long as one that used these."""
    return float(used * max(factor, 0.0) ** (1 / _LENGTH_A_TERM) / _SAFETY)


def pieces_needed(terms: float, width: int) -> int:
    """Of this width, in place of one that needs so many terms."""
    return math.ceil(math.pow(terms / width, _LENGTH_A_TERM))


def growth_within_rounding(rounding: float, allowed: float, rise: float) -> float:
    """The same for a piece on which the solution rises by this factor, and amplifies its rounding as much."""
    return max(1 + math.log(_ROUNDING_SAFETY * allowed / max(rounding, EPS)) / math.log(rise), _LEAST_GROWTH)


def share_after_miss(needed: float, width: int) -> float:
    """Of a piece that needed so many terms."""
    return float(min(max((_SAFETY * width / needed) ** _LENGTH_A_TERM, _LEAST_SHARE), _MOST_SHARE))


def share_after_failures(count: int) -> float:
    return float(SHARE_AFTER_FAILURE**2 ** max(count - _FAILURES_BEFORE_HASTE, 0))


def trend(possible: Sequence[float]) -> float:
    """The steady factor by which possible lengths change toward a singular point, or away from one."""
    ratios = [after / before for before, after in itertools.pairwise(possible[-3:])] or [1.0]
    mildest = min(ratios) if ratios[0] > 1 else max(ratios)
    steady = min(ratios) > _STEADY or max(ratios) < 1 / _STEADY
    return min(max(mildest, 1 / _STRONGEST_TREND), _STRONGEST_TREND) if steady else 1.0


def next_stride(piece: Piece, factor: float, origin: Edge, longest: float) -> Stride:
    """`factor` times this piece. One that dwarfs its distance from `origin` is logarithmic about that."""
    if piece.focus and gap(piece.focus, piece.right) > 0:
        return Stride(min(piece.span * min(factor, _MOST_GROWTH_OF_A_SPAN), longest), piece.focus)
    length, distance = factor * piece.length, gap(origin, piece.right)
    span = math.log1p(length / distance) if distance > 0 else 0.0
    return Stride(min(span, longest), origin) if span >= SHORTEST_SPAN else Stride(length)


def short_of(distance: float, left: Edge, stride: Stride) -> Stride:
    """The stride, unless it comes too near to a singular point this far ahead."""
    return stride if gap(left, stride.end(left)) < _APPROACH * distance else Stride(_APPROACH * distance)


# ------------------------------------------------------------------------------------------------------------
# The error of a step, relative to the size of the solution.

_FEATURE_SHARE = 0.03  # of a spot check's response, which overstates a feature's height at worst
_STEADY_RISE = 10.0  # across one piece; then more such pieces are likely to follow
_NOISE = 0.01  # of a value
_HANDED_ON = 1 / 3  # the last part of a piece, whose size is what it hands on


@dataclass(frozen=True)
class Attempt:
    """Defects and rounding are relative."""

    piece: Piece
    spectrum: Spectrum  # of the worst unknown
    target: float
    size: Array
    own_defect: float = 0.0  # beside the sizes that have been met, and not those that are only expected
    trusted: bool = True
    hiding: bool = False
    rounding: float = 0.0
    allowed_rounding: float = math.inf
    hands_on_noise: bool = False  # its small values are all rounding, so that a gain would not show yet
    rise: float | None = None  # the factor by which it outgrew all before it, if that is steady growth
    terms_used: int = 1


@dataclass(frozen=True)
class Gauge:
    care: Care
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

    def yardstick(self, size: Array) -> Array:
        return self.care.yardstick(size, self.largest)

    def target(self, on_a_ladder: bool = False, last: bool = False) -> float:
        return max(self.care.target(on_a_ladder, last), self.noise, self.floor)

    def expecting(self, size: Array) -> "Gauge":
        return replace(self, expected=np.maximum(self.expected, size))

    def informed_by(self, check: Check, cell: int) -> "Gauge":
        """With what a check shows of the solution's size, even if it missed."""
        sizes = check.size.max(axis=0)
        if np.isfinite(check.error[cell]).all() and relative(check.defect, sizes).max() < TELLING_DEFECT:
            return self.expecting(sizes)
        if len(check.cuts[0]) and not check.modes.hiding[cell]:
            return self.expecting(_FEATURE_SHARE * np.abs(check.probes[-1, cell]).max(axis=-1))
        return self

    def measure(self, piece: Piece, check: Check, cell: int, width: int, target: float) -> Attempt:
        size, series = check.size[cell], check.reference[cell]
        yardstick, met = self.yardstick(size), np.maximum(size, self.reached)
        defects = relative(check.defect[cell], yardstick)
        rise = float(size.max() / self.reached.max()) if self.reached.any() else 1.0
        growing = rise > _STEADY_RISE
        beside = met if growing else yardstick  # rounding grows along with the solution
        allowed = self.care.allowed_rounding(piece.length / self.length if growing else 1.0)
        if self.care.keeps_small_values:
            values = series @ inspection(series.shape[-1])[1].T
            beside = np.abs(values[:, -math.ceil(_HANDED_ON * values.shape[1]) :]).max(axis=1)
            if (beside < size / 2).all() and relative(check.own_rounding[cell], size).min() > allowed:
                allowed = math.inf  # it comes from the larger values of the past, and no piece escapes those
        rounding = float(relative(check.own_rounding[cell], np.maximum(beside, 1 / LARGEST_VALUE)).max())
        return Attempt(
            piece,
            Spectrum(check.symptom[cell, defects.argmax()], width, defects.max()),
            target,
            size,
            own_defect=float(relative(check.defect[cell], met).max()),
            trusted=bool(np.isfinite(check.error[cell]).all()),
            hiding=bool(check.modes.hiding[cell]),
            rounding=rounding,
            allowed_rounding=max(allowed, self.tolerated_rounding),
            hands_on_noise=rounding > _NOISE and bool((beside < size / 2).any()),
            rise=rise if growing else None,
            terms_used=terms_used(series, self.target() * yardstick),
        )


# ------------------------------------------------------------------------------------------------------------
# Whether a step is accepted.

_USABLE_DEFECT = 1e-3  # a piece that cannot be improved is accepted up to this
_NOISE_SHRINKAGE, _LOUDEST_NOISE = 1e-3, 1e-5  # a defect below that which outlasts this shrinking is noise
_THOROUGH_AFTER = (3, 6)  # failures in a row, after which other starts and continuation are tried
_MOST_FAILURES = 9  # by then the piece has shrunk by 1e-77
_MOST_DIVERGENT = 2  # an integral diverges on a short piece as on a long one

Ruling = Literal["hiding", "untrusted", "hopeless", "missed", "noise", "rounded", "rounded anyway", "good"]


@dataclass(frozen=True)
class Retries:
    """What has been tried since the last piece was finished."""

    failures: int = 0
    first_miss: Attempt | None = None
    rounding: float = math.inf  # of the last attempt that had too much
    troubled: bool = False  # then pieces are tried one at a time, and the next grows little

    @property
    def thorough(self) -> bool:
        return self.failures in _THOROUGH_AFTER

    def is_patient(self, cause: Cause) -> bool:
        return self.failures <= (_MOST_DIVERGENT if cause == "divergent" else _MOST_FAILURES)

    def after_miss(self, attempt: Attempt) -> "Retries":
        return replace(self, first_miss=self.first_miss or attempt)

    def first_size(self, attempt: Attempt, reached: Array) -> Array:
        return np.asarray(np.maximum((self.first_miss or attempt).size, reached))


def ruling(attempt: Attempt, retries: Retries, unit: float, on_a_ladder: bool) -> Ruling:
    """`unit` is the length beside which a piece may be hopelessly short."""
    defect, length, first = attempt.spectrum.defect, attempt.piece.length, retries.first_miss or attempt
    if attempt.hiding:
        return "hiding"
    if not attempt.trusted and attempt.own_defect < _USABLE_DEFECT:
        return "untrusted"
    if is_hopeless(length / unit, defect, first.spectrum.defect):
        return "hopeless"
    if defect > attempt.target:
        shrunk = length < _NOISE_SHRINKAGE * first.piece.length and not on_a_ladder
        return "noise" if shrunk and first.spectrum.defect / 2 < defect < _LOUDEST_NOISE else "missed"
    # Within a piece rounding follows the largest value, and swamps small ones that may yet grow.
    if attempt.rounding > attempt.allowed_rounding:
        helps = attempt.rounding < retries.rounding / 2 or attempt.hands_on_noise
        return "rounded" if helps else "rounded anyway"
    return "good"


def is_usable(attempt: Attempt) -> bool:
    """Of a piece that missed its target and cannot be improved."""
    return attempt.spectrum.defect <= _USABLE_DEFECT


# ------------------------------------------------------------------------------------------------------------
# The points at which a step must end.

_STRETCH = 1.2  # of a stride, if that reaches the next edge
_SHORTEST = 1e-13  # of the way already gone: the rounding of the past swamps a shorter piece
RUNGS_AT_ONCE = 6  # that are trained together


class Route:
    def __init__(self, start: float, edges: Iterable[float], step: float) -> None:
        self.start = self.here = (start, 0.0)
        self.stride = Stride(step)
        self.event: Edge | None = None  # where the next piece ends, in spite of the stride
        self._edges: list[Edge] = [(float(point), 0.0) for point in edges]
        self._rungs: dict[Edge, Piece] = {}  # the pieces of ladders, by their left edges

    @property
    def finished(self) -> bool:
        return not self._edges

    def is_last(self, piece: Piece) -> bool:
        return piece.right == self._edges[-1]

    def is_rung(self, piece: Piece) -> bool:
        return self._rungs.get(piece.left) == piece

    def next_pieces(self) -> list[Piece]:
        """The rungs that lie directly ahead, or else one stride, evened out toward the next edge."""
        lefts = takewhile(self._rungs.__contains__, [self.here, *self._edges[: RUNGS_AT_ONCE - 1]])
        if rungs := [self._rungs[left] for left in lefts]:
            return rungs
        if self.event:
            return [Piece(self.here, self.event, self.stride.focus).between(self.here, self.event)]
        stride, edge = self.stride, self._edges[0]
        rest = Piece(self.here, edge, stride.focus)
        room = Stride.of(rest).extent
        right = stride._replace(extent=min(stride.extent, room / 2)).end(self.here)
        reaches = room <= _STRETCH * stride.extent or not (apart(self.here, right) and apart(right, edge))
        return [rest.between(self.here, edge if reaches else right)]

    def advance(self, piece: Piece, stride: Stride) -> None:
        self.here, self.stride, self.event = piece.right, self.stride if self.event else stride, None
        self._rungs.pop(piece.left, None)
        if self._edges[0] == piece.right:
            self._edges.pop(0)

    def shorten(self, piece: Piece, share: float, keep_end: bool = False) -> bool:
        """Try again with this share of the piece. False if rounding allows none so short.

        With `keep_end` the piece's end stays an edge, which closes in on a rough spot by bisection.
        """
        right = piece.at(share)
        too_short = gap(self.here, right) < _SHORTEST * abs(gap(piece.focus or self.start, self.here))
        if too_short or not (apart(self.here, right) and apart(right, piece.right)):
            return False
        self.cut(piece, [piece.right] if keep_end else [])
        self.stride = Stride.of(piece, share)
        return True

    def cut(self, piece: Piece, cuts: list[Edge]) -> None:
        self.stride, self.event = Stride.of(piece), None
        self._rungs.pop(piece.left, None)
        self._edges[:0] = [edge for edge in cuts if edge != self._edges[0]]

    def end_at(self, piece: Piece, event: Edge) -> None:
        self.stride, self.event = self.stride if self.event else Stride.of(piece), event
        self._rungs.pop(piece.left, None)

    def split(self, rung: Piece) -> None:
        """Halve a logarithmic rung that lies ahead."""
        halves = rung.divided(2 if rung.focus else 1)
        self._edges[self._edges.index(rung.right) : 0] = [half.right for half in halves[:-1]]
        self._rungs.update((half.left, half) for half in halves)

    def room(self) -> float:
        return gap(self.here, self._edges[0])

    def follow(self, piece: Piece, ladder: list[Piece]) -> None:
        self.cut(piece, [rung.right for rung in ladder])
        self._rungs.update((rung.left, rung) for rung in ladder)


# ------------------------------------------------------------------------------------------------------------
# The controller.

_FIRST_REACH = 4.0  # of the first attempt on a half-line
_PROMISING = 1.2  # a need this far beyond a new width is worth trying with it, as the need is only estimated
_ROUGH_FALL = 300.0  # coefficients that fall by less may have a rough spot within the piece


class Pace:
    def __init__(self, lowered: Lowered, edges: Array, space: Space, cells: int = RUNGS_AT_ONCE) -> None:
        """The layer may widen as long as so many `cells` can be trained together."""
        start, end = lowered.domain[0]
        self.route = Route(
            start, [*edges, min(end, FARTHEST)], finite_part(start, end, _FIRST_REACH)[1] - start
        )
        self.space, self._first_width, self._cells = space, space.width, cells
        self._grader = Grader(lowered, 0, [start, *edges, end])
        self._origin = self.route.start  # the last landmark passed
        self._possible_lengths: list[float] = []  # of the affine pieces since then

    def _set_width(self, width: int) -> None:
        for own in (
            width,
            *(own for own in WIDTHS[2][::-1] if self.space.variables > 1 and self.space.width < own < width),
        ):
            if not too_large(space := replace(self.space, width=own), self._cells):
                self.space = space
                return

    def widen(self, needed: float) -> bool:
        """Whether the layer has widened, so far that the same piece is worth another try."""
        before = self.space.width
        self._set_width(wider(before, needed, self.space.variables))
        return self.space.width > before and needed <= _PROMISING * self.space.width

    def cut(self, piece: Piece, cuts: list[Edge]) -> None:
        self.route.cut(piece, cuts)
        self._grader.landmarks.update(cuts)

    def improve(self, attempt: Attempt, cuts: list[Edge], target_of_a_rung: float) -> bool:
        """Arrange a better attempt than one that missed its target. False if there is none."""
        piece, spectrum, grader = attempt.piece, attempt.spectrum, self._grader
        at_left, at_right = grader.ends(piece, spectrum)
        # What only looks singular ahead is mostly growth, which shorter strides cure.
        at_right = at_right and grader.is_singular(piece.right, rightward=False)
        singular = at_right or (at_left and grader.is_singular(piece.left, rightward=True))
        needed = spectrum.width_for(attempt.target)
        if not singular and self.widen(needed):
            return True
        if cuts:
            self.cut(piece, cuts)
            return True
        share = share_after_miss(needed, self.space.width)
        if at_left and not singular and grader.has_dived(piece.left):
            depth = min(grader.dive(piece.left, rightward=True), spectrum.depth(attempt.target))
            if self.route.shorten(piece, min(math.exp(-depth), share)):
                return True
        rungs = grader.ladder(
            piece, (at_left, at_right), spectrum, min(target_of_a_rung, spectrum.defect / 2)
        )
        if len(rungs) == 1:
            return self.route.shorten(piece, share, keep_end=spectrum.fall < _ROUGH_FALL)
        self.route.follow(piece, rungs)
        # No piece may be narrower than a finished one.
        least = self._first_width if piece.left == self.route.start else self.space.width
        self._set_width(width_for_a_ladder(least, target_of_a_rung))
        return True

    def _growth(self, attempt: Attempt, troubled: bool) -> float:
        """How much longer than an accepted piece the next can be. The layer widens if that saves pieces."""
        piece, used, width = attempt.piece, attempt.terms_used, self.space.width
        limit = GROWTH_AFTER_TROUBLE if troubled else math.inf
        if attempt.rise:
            limit = min(
                limit,
                growth_within_rounding(attempt.rounding, attempt.allowed_rounding, attempt.rise),
            )
        if growth_factor(used, width) < limit and not self.route.is_rung(piece):
            self.widen(terms_needed(used, self.route.room() / piece.length - 1))
        factor, alike = (
            growth_factor(used, self.space.width),
            not piece.focus and width == self.space.width,
        )
        self._possible_lengths = [*self._possible_lengths[-2:], factor * piece.length] if alike else []
        return min(factor * trend(self._possible_lengths), limit)

    def advance(self, attempt: Attempt, troubled: bool, distance_ahead: float) -> None:
        """Past an accepted piece, with a singular point this far ahead."""
        piece, factor = attempt.piece, self._growth(attempt, troubled)
        if at_a_landmark := piece.right in self._grader.landmarks:
            self._origin, self._possible_lengths = piece.right, []
        stride = next_stride(piece, factor, self._origin, self._grader.longest_span)
        if at_a_landmark and self.route.is_rung(piece):  # the far side of a singular point is graded afresh
            stride = Stride.of(Piece(self.route.start, piece.right))
        self.route.advance(piece, short_of(distance_ahead, piece.right, stride))

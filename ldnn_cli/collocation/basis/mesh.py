"""The pieces of the domain: edges along each variable, and the cells they make together.

Each piece has its own coordinate t in [-1, 1]. It is affine in x, or else in the logarithm of the distance
from a *singular point* outside the piece. That makes every power and logarithm of the distance smooth, so one
piece can span many decades toward a singular point, or away from it toward infinity.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.legendre import differentiation
from ldnn_cli.expression.numeric import Array

Edge = tuple[float, float]  # anchor and offset
_NO_SINGULAR_POINT = (math.nan, math.nan)
PAST_THE_EDGE = 1 + 1e-9  # in a piece's own coordinate, beyond its rounding


def gap(left: Edge, right: Edge) -> float:
    return (right[0] - left[0]) + (right[1] - left[1])


def moved(edge: Edge, step: float) -> Edge:
    point = Anchored(edge[0], edge[1] + step).settled()
    return float(point.anchor), float(point.offset)


@dataclass(frozen=True, eq=False)
class Axis:
    anchors: Array
    offsets: Array
    singular_points: Array  # (2, pieces): anchors and offsets, NaN for an affine piece

    @classmethod
    def of(cls, edges: Iterable[Edge], singular_points: Iterable[Edge | None] = ()) -> "Axis":
        anchors, offsets = np.array(list(edges), dtype=float).T
        listed = [singular_point or _NO_SINGULAR_POINT for singular_point in singular_points] or [
            _NO_SINGULAR_POINT
        ] * (len(anchors) - 1)
        return cls(anchors, offsets, np.array(listed).reshape(-1, 2).T)

    def __len__(self) -> int:
        return len(self.anchors) - 1

    def edge(self, index: int) -> Edge:
        return float(self.anchors[index]), float(self.offsets[index])

    def edges(self) -> list[Edge]:
        return list(zip(self.anchors.tolist(), self.offsets.tolist(), strict=True))

    def singular_point(self, piece: int) -> Edge | None:
        return (
            (float(self.singular_points[0, piece]), float(self.singular_points[1, piece]))
            if self.logarithmic[piece]
            else None
        )

    def part(self, first: int, stop: int) -> "Axis":
        edges = slice(first, stop + 1)
        return Axis(self.anchors[edges], self.offsets[edges], self.singular_points[:, first:stop])

    @cached_property
    def positions(self) -> Anchored:
        return Anchored(self.anchors, self.offsets if self.offsets.any() else 0.0)

    @cached_property
    def widths(self) -> Array:
        return np.asarray((self.anchors[1:] - self.anchors[:-1]) + (self.offsets[1:] - self.offsets[:-1]))

    @cached_property
    def logarithmic(self) -> Array:
        return np.asarray(~np.isnan(self.singular_points[0]))

    @cached_property
    def affine(self) -> bool:
        return not self.logarithmic.any()

    @cached_property
    def distinct_singular_points(self) -> Array:
        return np.array(sorted({*map(tuple, self.singular_points.T[self.logarithmic].tolist())})).T

    @cached_property
    def reaches(self) -> Array:
        """(2, pieces): the two edges of each piece, measured from its singular point."""
        sides = np.s_[:-1], np.s_[1:]
        return np.array(
            [
                (self.anchors[k] - self.singular_points[0]) + (self.offsets[k] - self.singular_points[1])
                for k in sides
            ]
        )

    @cached_property
    def bends(self) -> Array:
        """The rate at which log(dx/dt) rises with t: half the e-folds that a piece spans, or 0 if affine."""
        return np.where(self.logarithmic, np.log(self.reaches[1] / self.reaches[0]) / 2, 0.0)

    @cached_property
    def _inner_keys(self) -> Array:
        return self.positions.sort_key()[1:-1]

    def points(self, pieces: Array, t: Array) -> Anchored:
        """The points at local coordinates `t`, each measured from the nearer edge of its piece."""
        after, before = self.widths[pieces] * (t + 1) / 2, self.widths[pieces] * (t - 1) / 2
        if not self.affine:
            bends, bent = self.bends[pieces], self.logarithmic[pieces]
            after = np.where(bent, self.reaches[0, pieces] * np.expm1(bends * (t + 1)), after)
            before = np.where(bent, self.reaches[1, pieces] * np.expm1(bends * (t - 1)), before)
        right = after > -before
        nearer = pieces + right
        return Anchored(self.anchors[nearer], self.offsets[nearer] + np.where(right, before, after)).settled()

    def locate(self, points: Anchored) -> Array:
        """The piece of each point; the outermost pieces also take what lies beyond them."""
        if len(self) == 1:
            return np.zeros(points.shape, int)
        return np.asarray(np.searchsorted(self._inner_keys, points.sort_key(), side="right"))

    def local(self, points: Anchored, pieces: Array) -> Array:
        t = 2 * points.beyond(self.positions.at(pieces)) / self.widths[pieces] - 1
        if self.affine:
            return np.asarray(t)
        ratio = points.beyond(Anchored(*self.singular_points[:, pieces])) / self.reaches[0, pieces]
        return np.asarray(
            np.where(self.logarithmic[pieces], np.log(np.maximum(ratio, 0.0)) / self.bends[pieces] - 1, t)
        )

    def local_widths(self, pieces: Array, t: Array) -> Array:
        """Twice dx/dt: the width of the affine piece that would be as fine as this one is at `t`."""
        if self.affine:
            return np.asarray(self.widths[pieces])
        bends = self.bends[pieces]
        stretched = 2 * bends * self.reaches[0, pieces] * np.exp(bends * (t + 1))
        return np.where(self.logarithmic[pieces], stretched, self.widths[pieces])

    def widths_at(self, points: Anchored) -> Array:
        """`local_widths` at these points."""
        pieces = self.locate(points)
        return self.local_widths(pieces, self.local(points, pieces).clip(-1, 1))

    def differentiated(
        self, series: Array, pieces: Array | slice, order: int, transposed: bool = False
    ) -> Array:
        """The series of a derivative in x, but for the factor (2/local_widths)**order. A row to a piece."""
        matrix = differentiation(series.shape[-1], 1)
        for k in range(order):
            series = series @ (matrix if transposed else matrix.T) - k * self.bends[pieces, None] * series
        return series

    def at_an_end(self, pieces: Array, t: float, terms: int, order: int) -> Array:
        """Derivatives in x of the Legendre polynomials where t is 1 or -1, a row to a piece."""
        rows = self.differentiated(
            np.tile(t ** np.arange(terms), (len(pieces), 1)), pieces, order, transposed=True
        )
        return np.asarray(rows * (2 / self.local_widths(pieces, np.array(t))[:, None]) ** order)


Mesh = Sequence[Axis]


def cell_count(mesh: Mesh) -> int:
    return math.prod(map(len, mesh))


def cell_pieces(mesh: Mesh) -> tuple[Array, ...]:
    """For each variable, the piece that each cell lies in. The last variable runs fastest."""
    return np.unravel_index(np.arange(cell_count(mesh)), [len(axis) for axis in mesh])


def cell_points(mesh: Mesh, t: Array, first: int = 0) -> list[Anchored]:
    """The local points `t` (points, variables) in every cell from `first` on, flattened."""
    pieces = [np.repeat(own[first:], len(t)) for own in cell_pieces(mesh)]
    repeats = cell_count(mesh) - first
    return [axis.points(pieces[k], np.tile(t[:, k], repeats)) for k, axis in enumerate(mesh)]


def cells_across(mesh: Mesh) -> int:
    """Those of one slab, which is a piece of the first variable with all of the second."""
    return cell_count(mesh[1:])


# ------------------------------------------------------------------------------------------------------------
# One piece of an axis as the planners handle it, and the ways to cut it.

NARROWEST, FARTHEST = 1e-140, 1e140  # keeps the squares of distances within range
SHORTEST_SPAN = 1.2  # e-folds; below this a logarithmic coordinate gains nothing over an affine one
_LONGEST_SPAN = 150.0  # e-folds, on which 32 terms still follow x itself to a few digits
_LONGEST_CARRY = 4.5  # e-folds by which the rounding of a slope may grow across one piece
# Seen in the logarithm of the distance, a solution's own singularities lie near the top of a graded mesh.
# With elements this far down and this far apart, the coefficients of every piece fall by FALL_ON_A_RUNG a
# term.
_FIRST_ELEMENT, _GRADING_RATIO, FALL_ON_AN_ELEMENT = 3.0, 5.0, 2.2
_MOST_ELEMENTS = 40
_ROUNDING = 1e-13  # of an edge's position
_CLEARLY_LOGARITHMIC = 1.01 * SHORTEST_SPAN  # whatever the rounding


class Piece(NamedTuple):
    left: Edge
    right: Edge
    singular_point: Edge | None = None

    @property
    def length(self) -> float:
        return gap(self.left, self.right)

    @property
    def span(self) -> float:
        """The e-folds by which the distance from the singular point changes."""
        if self.singular_point is None:
            return 0.0
        before, after = gap(self.singular_point, self.left), gap(self.singular_point, self.right)
        return abs(math.log(abs(after)) - math.log(abs(before))) if before and after else math.inf

    def at(self, share: float) -> Edge:
        """The point at this share of the piece, in its own coordinate."""
        if self.singular_point is None:
            return moved(self.left, share * self.length)
        before, after = gap(self.singular_point, self.left), gap(self.singular_point, self.right)
        return moved(self.singular_point, before * (after / before) ** share)

    def between(self, left: Edge, right: Edge) -> "Piece":
        """A piece with this one's singular point, if it is long enough to gain from that."""
        part = Piece(left, right, self.singular_point)
        return part if SHORTEST_SPAN <= part.span < math.inf else Piece(left, right)

    def cut(self, cuts: Iterable[Edge]) -> list["Piece"]:
        edges = [self.left, *separated(self.left, cuts, self.right), self.right]
        return [self.between(*pair) for pair in itertools.pairwise(edges)]

    def divided(self, parts: int) -> list["Piece"]:
        return self.cut(self.at(k / parts) for k in range(1, parts))


def pieces_of(axis: Axis) -> list[Piece]:
    return [Piece(*pair, axis.singular_point(k)) for k, pair in enumerate(itertools.pairwise(axis.edges()))]


def axis_of(pieces: Sequence[Piece]) -> Axis:
    return Axis.of(
        [pieces[0].left, *(piece.right for piece in pieces)], (piece.singular_point for piece in pieces)
    )


def apart(a: Edge, b: Edge) -> bool:
    """Whether `b` lies beyond `a` by more than their rounding."""
    position = max(abs(a[1]), abs(b[1])) if a[0] == b[0] else max(abs(a[0]), abs(b[0]))
    return gap(a, b) > max(_ROUNDING * position, NARROWEST)


def separated(left: Edge, cuts: Iterable[Edge], right: Edge) -> list[Edge]:
    """The cuts that stand clear of their neighbours."""
    kept = [left]
    for cut in cuts:
        if apart(kept[-1], cut) and apart(cut, right):
            kept.append(cut)
    return kept[1:]


def longest_span(order: int) -> float:
    """An equation of order n carries n - 1 derivatives across a piece, and their rounding grows as x does."""
    return _LONGEST_SPAN if order < 2 else max(_LONGEST_CARRY / (order - 1), _CLEARLY_LOGARITHMIC)


def depth_of_whole_elements(depth: float, descended: float) -> float:
    """An element costs the same however deep it goes, so the last is made whole.

    Three are the most at once.
    """
    ends = [
        max(descended * _GRADING_RATIO, _FIRST_ELEMENT + descended) * _GRADING_RATIO**k - descended
        for k in range(3)
    ]
    return next((end for end in ends if end >= depth), ends[-1])


def graded_mesh(
    piece: Piece, ends: tuple[bool, bool], depth: float, longest: float, descended: float = 0
) -> list[Piece]:
    """Logarithmic pieces down to exp(-depth) of `piece` from each chosen end, and an affine tip there.

    A graded mesh that continues one which has `descended` so many e-folds goes on with its longer elements.
    """
    if all(ends):
        halves = zip(piece.divided(2), ((True, False), (False, True)), strict=False)
        return [
            element for half, end in halves for element in graded_mesh(half, end, depth, longest, descended)
        ]
    if not any(ends):
        return [piece]
    depth, elements = min(max(depth, SHORTEST_SPAN), math.log(piece.length / (2 * NARROWEST))), [0.0]
    while elements[-1] < depth and len(elements) <= _MOST_ELEMENTS:
        span = min(max((_GRADING_RATIO - 1) * (descended + elements[-1]), _FIRST_ELEMENT), longest)
        elements.append(depth if depth - elements[-1] < span + SHORTEST_SPAN else elements[-1] + span)
    singular_point, direction = (piece.left, 1) if ends[0] else (piece.right, -1)
    cuts = [moved(singular_point, direction * piece.length * math.exp(-element)) for element in elements[1:]]
    return piece._replace(singular_point=singular_point).cut(cuts[::-direction])

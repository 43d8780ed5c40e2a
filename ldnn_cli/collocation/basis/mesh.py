"""The mesh: pieces along each variable, and the cells that are their tensor products.

Each piece has a local coordinate t in [-1, 1]. It is affine in x, or else in log|x - p| for a *singular
point* p outside the piece. Every power and logarithm of |x - p| is smooth in that coordinate, so one piece
can span many decades toward a singular point, or away from it toward infinity. Such spans are measured in
e-folds, which are units of log|x - p|.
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
JUST_INSIDE = 1 - 1e-12  # a local coordinate at the end of a piece that cannot be taken for its neighbour
PAST_THE_EDGE = 1 + 1e-9  # a local coordinate that exceeds 1 by more than rounding explains


def gap(left: Edge, right: Edge) -> float:
    """Return right - left, subtracting the anchors and the offsets separately."""
    return (right[0] - left[0]) + (right[1] - left[1])


def moved(edge: Edge, step: float) -> Edge:
    """Return the point edge + step, as an anchor and an offset."""
    point = Anchored(edge[0], edge[1] + step).settled()
    return float(point.anchor), float(point.offset)


@dataclass(frozen=True, eq=False)
class Axis:
    """The partition of one variable into pieces. Edge k lies at anchors[k] + offsets[k].

    On a logarithmic piece from a to b with the singular point p, the local coordinate t is defined by x - p =
    (a - p) exp(bend (t + 1)), where bend = log((b - p)/(a - p)) / 2.
    """

    anchors: Array
    offsets: Array
    singular_points: Array  # (2, pieces): anchors and offsets, NaN for an affine piece

    @classmethod
    def of(cls, edges: Iterable[Edge], singular_points: Iterable[Edge | None] = ()) -> "Axis":
        """Return the axis with these edges. A piece is affine unless it is given a singular point."""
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
        """Return the axis that consists of the pieces `first` to `stop` - 1."""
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
        """The anchors and offsets of the singular points without repeats, as (2, points)."""
        return np.array(sorted({*map(tuple, self.singular_points.T[self.logarithmic].tolist())})).T

    @cached_property
    def reaches(self) -> Array:
        """The signed distances of each piece's two edges from its singular point, as (2, pieces)."""
        sides = np.s_[:-1], np.s_[1:]
        return np.array(
            [
                (self.anchors[k] - self.singular_points[0]) + (self.offsets[k] - self.singular_points[1])
                for k in sides
            ]
        )

    @cached_property
    def bends(self) -> Array:
        """The derivative of log(dx/dt) in t: half a piece's signed span in e-folds, or 0 if affine."""
        return np.where(self.logarithmic, np.log(self.reaches[1] / self.reaches[0]) / 2, 0.0)

    @cached_property
    def _inner_keys(self) -> Array:
        return self.positions.sort_key()[1:-1]

    def points(self, pieces: Array, t: Array) -> Anchored:
        """Return the points at local coordinates `t`, each measured from the nearer edge of its piece."""
        after, before = self.widths[pieces] * (t + 1) / 2, self.widths[pieces] * (t - 1) / 2
        if not self.affine:
            bends, bent = self.bends[pieces], self.logarithmic[pieces]
            after = np.where(bent, self.reaches[0, pieces] * np.expm1(bends * (t + 1)), after)
            before = np.where(bent, self.reaches[1, pieces] * np.expm1(bends * (t - 1)), before)
        right = after > -before
        nearer = pieces + right
        return Anchored(self.anchors[nearer], self.offsets[nearer] + np.where(right, before, after)).settled()

    def locate(self, points: Anchored) -> Array:
        """Return the piece of each point.

        An inner edge belongs to the piece on its right, and the outermost pieces also take what lies beyond
        them.
        """
        if len(self) == 1:
            return np.zeros(points.shape, int)
        return np.asarray(np.searchsorted(self._inner_keys, points.sort_key(), side="right"))

    def local(self, points: Anchored, pieces: Array) -> Array:
        """Return the local coordinates t of the points in the given pieces, without clipping to [-1, 1]."""
        t = 2 * points.beyond(self.positions.at(pieces)) / self.widths[pieces] - 1
        if self.affine:
            return np.asarray(t)
        ratio = points.beyond(Anchored(*self.singular_points[:, pieces])) / self.reaches[0, pieces]
        return np.asarray(
            np.where(self.logarithmic[pieces], np.log(np.maximum(ratio, 0.0)) / self.bends[pieces] - 1, t)
        )

    def local_widths(self, pieces: Array, t: Array) -> Array:
        """Return 2 dx/dt, the width of an affine piece with the resolution that this one has at `t`."""
        if self.affine:
            return np.asarray(self.widths[pieces])
        bends = self.bends[pieces]
        stretched = 2 * bends * self.reaches[0, pieces] * np.exp(bends * (t + 1))
        return np.where(self.logarithmic[pieces], stretched, self.widths[pieces])

    def widths_at(self, points: Anchored) -> Array:
        """Return `local_widths` at these points, each in the piece that contains it."""
        pieces = self.locate(points)
        return self.local_widths(pieces, self.local(points, pieces).clip(-1, 1))

    def differentiated(
        self, series: Array, pieces: Array | slice, order: int, transposed: bool = False
    ) -> Array:
        """Return the Legendre series of (dx/dt)^order times the `order`-th derivative in x.

        By the chain rule this is the product of the operators d/dt - k bend for k = 0, ..., order - 1.
        `series` has the shape (..., pieces, terms). With `transposed`, the transpose of the map is applied.
        """
        matrix = differentiation(series.shape[-1], 1)
        for k in range(order):
            series = series @ (matrix if transposed else matrix.T) - k * self.bends[pieces, None] * series
        return series

    def at_an_end(self, pieces: Array, t: float, terms: int, order: int) -> Array:
        """Return the `order`-th derivatives in x of the P_k at t = 1 or t = -1, as (pieces, terms)."""
        rows = self.differentiated(
            np.tile(t ** np.arange(terms), (len(pieces), 1)), pieces, order, transposed=True
        )
        return np.asarray(rows * (2 / self.local_widths(pieces, np.array(t))[:, None]) ** order)


Mesh = Sequence[Axis]


def cell_count(mesh: Mesh) -> int:
    return math.prod(map(len, mesh))


def cell_pieces(mesh: Mesh) -> tuple[Array, ...]:
    """Return, for each variable, the piece that each cell lies in. The last variable runs fastest."""
    return np.unravel_index(np.arange(cell_count(mesh)), [len(axis) for axis in mesh])


def cell_points(mesh: Mesh, t: Array, first: int = 0) -> list[Anchored]:
    """Return the points with local coordinates `t` (points, variables) in every cell from `first` on.

    The result has one flat array for each variable, ordered by cell.
    """
    pieces = [np.repeat(indices[first:], len(t)) for indices in cell_pieces(mesh)]
    repeats = cell_count(mesh) - first
    return [axis.points(pieces[k], np.tile(t[:, k], repeats)) for k, axis in enumerate(mesh)]


def cells_across(mesh: Mesh) -> int:
    """Return the number of cells in a slab: one piece of the first variable times all of the second."""
    return cell_count(mesh[1:])


# ------------------------------------------------------------------------------------------------------------
# A single piece of an axis, and the ways in which hp-adaptivity subdivides it.

NARROWEST, FARTHEST = 1e-140, 1e140  # keeps the squares of distances within range
SHORTEST_SPAN = 1.2  # e-folds; below this a logarithmic coordinate gains nothing over an affine one
_LONGEST_SPAN = 150.0  # e-folds, over which 32 terms still approximate x itself to a few digits
_LONGEST_CARRY = 4.5  # e-folds by which the rounding error of a derivative may grow across one piece
# In the logarithm of the distance, the solution's other singularities lie near the coarse end of a graded
# mesh. If the first element spans _FIRST_ELEMENT e-folds and the depth then grows by _GRADING_RATIO with each
# element, the coefficients on every element fall by the factor FALL_ON_AN_ELEMENT from term to term.
_FIRST_ELEMENT, _GRADING_RATIO, FALL_ON_AN_ELEMENT = 3.0, 5.0, 2.2
_MOST_ELEMENTS = 40
_ROUNDING = 1e-13  # edges closer than this fraction of their position count as one
_CLEARLY_LOGARITHMIC = 1.01 * SHORTEST_SPAN  # a span that rounding cannot take below SHORTEST_SPAN


class Piece(NamedTuple):
    """An interval between two edges. Its coordinate is logarithmic if it has a singular point."""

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
        """Return the point at the fraction `share` of the piece, measured in its local coordinate."""
        if self.singular_point is None:
            return moved(self.left, share * self.length)
        before, after = gap(self.singular_point, self.left), gap(self.singular_point, self.right)
        return moved(self.singular_point, before * (after / before) ** share)

    def between(self, left: Edge, right: Edge) -> "Piece":
        """Return the piece between these edges, logarithmic like this one if its span is worth that."""
        part = Piece(left, right, self.singular_point)
        return part if SHORTEST_SPAN <= part.span < math.inf else Piece(left, right)

    def cut(self, cuts: Iterable[Edge]) -> list["Piece"]:
        """Split the piece at the increasing `cuts`, skipping any that is too close to its neighbour."""
        edges = [self.left, *separated(self.left, cuts, self.right), self.right]
        return [self.between(*pair) for pair in itertools.pairwise(edges)]

    def divided(self, parts: int) -> list["Piece"]:
        """Split the piece into `parts` that are equal in its local coordinate."""
        return self.cut(self.at(k / parts) for k in range(1, parts))


def pieces_of(axis: Axis) -> list[Piece]:
    return [Piece(*pair, axis.singular_point(k)) for k, pair in enumerate(itertools.pairwise(axis.edges()))]


def axis_of(pieces: Sequence[Piece]) -> Axis:
    return Axis.of(
        [pieces[0].left, *(piece.right for piece in pieces)], (piece.singular_point for piece in pieces)
    )


def apart(a: Edge, b: Edge) -> bool:
    """Return whether `b` lies to the right of `a` by more than their rounding errors."""
    position = max(abs(a[1]), abs(b[1])) if a[0] == b[0] else max(abs(a[0]), abs(b[0]))
    return gap(a, b) > max(_ROUNDING * position, NARROWEST)


def separated(left: Edge, cuts: Iterable[Edge], right: Edge) -> list[Edge]:
    """Return those of the increasing `cuts` that are `apart` from both ends and from the last one kept."""
    kept = [left]
    for cut in cuts:
        if apart(kept[-1], cut) and apart(cut, right):
            kept.append(cut)
    return kept[1:]


def longest_span(order: int) -> float:
    """Return the most e-folds that a logarithmic piece may span in an equation of this order.

    An equation of order n carries n - 1 derivatives across a piece. The rounding error of each grows in
    proportion to the distance from the singular point.
    """
    return _LONGEST_SPAN if order < 2 else max(_LONGEST_CARRY / (order - 1), _CLEARLY_LOGARITHMIC)


def depth_of_whole_elements(depth: float, descended: float) -> float:
    """Round a further `depth` of grading, in e-folds, up to the end of an element.

    The existing mesh has `descended` so many e-folds. An element costs the same however deep it goes, so the
    last is given its full span. At most three are added at once, even if they fall short of `depth`.
    """
    ends = [
        max(descended * _GRADING_RATIO, _FIRST_ELEMENT + descended) * _GRADING_RATIO**k - descended
        for k in range(3)
    ]
    return next((end for end in ends if end >= depth), ends[-1])


def graded_mesh(
    piece: Piece, ends: tuple[bool, bool], depth: float, longest: float, descended: float = 0
) -> list[Piece]:
    """Subdivide `piece` by geometric grading toward each of the chosen `ends` (left, right).

    Logarithmic elements reach down to exp(-depth) of its length, and an affine piece covers the rest. The
    depths of their edges grow by `_GRADING_RATIO`, with spans limited to about `longest` e-folds. A mesh that
    continues one which has already `descended` so many e-folds starts with correspondingly longer elements.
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

"""The pieces of the domain: edges along each variable, and the cells they make together.

Each piece has its own coordinate t in [-1, 1]. It is affine in x, or else in the logarithm of the distance
from a *focus* outside the piece. That makes every power and logarithm of the distance smooth, so one piece
can span many decades toward a singular point, or away from it toward infinity.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.legendre import differentiation
from ldnn_cli.expression.numeric import Array

Edge = tuple[float, float]  # anchor and offset
_NO_FOCUS = (math.nan, math.nan)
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
    foci: Array  # (2, pieces): anchors and offsets, NaN for an affine piece

    @classmethod
    def of(cls, edges: Iterable[Edge], foci: Iterable[Edge | None] = ()) -> "Axis":
        anchors, offsets = np.array(list(edges), dtype=float).T
        listed = [focus or _NO_FOCUS for focus in foci] or [_NO_FOCUS] * (len(anchors) - 1)
        return cls(anchors, offsets, np.array(listed).reshape(-1, 2).T)

    def __len__(self) -> int:
        return len(self.anchors) - 1

    def edge(self, index: int) -> Edge:
        return float(self.anchors[index]), float(self.offsets[index])

    def edges(self) -> list[Edge]:
        return list(zip(self.anchors.tolist(), self.offsets.tolist(), strict=True))

    def focus(self, piece: int) -> Edge | None:
        return (float(self.foci[0, piece]), float(self.foci[1, piece])) if self.logarithmic[piece] else None

    def part(self, first: int, stop: int) -> "Axis":
        edges = slice(first, stop + 1)
        return Axis(self.anchors[edges], self.offsets[edges], self.foci[:, first:stop])

    @cached_property
    def positions(self) -> Anchored:
        return Anchored(self.anchors, self.offsets if self.offsets.any() else 0.0)

    @cached_property
    def widths(self) -> Array:
        return np.asarray((self.anchors[1:] - self.anchors[:-1]) + (self.offsets[1:] - self.offsets[:-1]))

    @cached_property
    def logarithmic(self) -> Array:
        return np.asarray(~np.isnan(self.foci[0]))

    @cached_property
    def affine(self) -> bool:
        return not self.logarithmic.any()

    @cached_property
    def distinct_foci(self) -> Array:
        return np.array(sorted({*map(tuple, self.foci.T[self.logarithmic].tolist())})).T

    @cached_property
    def reaches(self) -> Array:
        """(2, pieces): the two edges of each piece, measured from its focus."""
        sides = np.s_[:-1], np.s_[1:]
        return np.array([(self.anchors[k] - self.foci[0]) + (self.offsets[k] - self.foci[1]) for k in sides])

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
        ratio = points.beyond(Anchored(*self.foci[:, pieces])) / self.reaches[0, pieces]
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

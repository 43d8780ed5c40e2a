"""The pieces of the domain: edges along each variable, and the cells they make together."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ldnn_cli.basis.anchored import Anchored
from ldnn_cli.expression.numeric import Array

Edge = tuple[float, float]  # anchor and offset


def gap(left: Edge, right: Edge) -> float:
    return (right[0] - left[0]) + (right[1] - left[1])


def moved(edge: Edge, step: float) -> Edge:
    point = Anchored(edge[0], edge[1] + step).settled()
    return float(point.anchor), float(point.offset)


@dataclass(frozen=True, eq=False)
class Axis:
    anchors: Array
    offsets: Array

    @classmethod
    def of(cls, edges: Iterable[Edge]) -> "Axis":
        anchors, offsets = np.array(list(edges), dtype=float).T
        return cls(anchors, offsets)

    def __len__(self) -> int:
        return len(self.anchors) - 1

    def edge(self, index: int) -> Edge:
        return float(self.anchors[index]), float(self.offsets[index])

    def edges(self) -> list[Edge]:
        return list(zip(self.anchors.tolist(), self.offsets.tolist(), strict=True))

    @cached_property
    def positions(self) -> Anchored:
        return Anchored(self.anchors, self.offsets if self.offsets.any() else 0.0)

    @cached_property
    def widths(self) -> Array:
        return np.asarray(np.diff(self.anchors) + np.diff(self.offsets))

    @cached_property
    def _inner_keys(self) -> Array:
        return self.positions.sort_key()[1:-1]

    def points(self, pieces: Array, t: Array) -> Anchored:
        """The points at local coordinates `t`, each measured from the nearer edge of its piece."""
        right = t > 0
        nearer = pieces + right
        step = self.widths[pieces] * np.where(right, t - 1, t + 1) / 2
        return Anchored(self.anchors[nearer], self.offsets[nearer] + step).settled()

    def locate(self, points: Anchored) -> Array:
        """The piece of each point; the outermost pieces also take what lies beyond them."""
        return np.searchsorted(self._inner_keys, points.sort_key(), side="right")

    def local(self, points: Anchored, pieces: Array) -> Array:
        left = self.positions.each(lambda part: part[pieces])
        return np.asarray(2 * points.beyond(left) / self.widths[pieces] - 1)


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

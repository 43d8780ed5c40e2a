"""The way that a march has still to go: the edges that it must meet, and a stride between them."""

from collections.abc import Iterable
from itertools import takewhile

from ldnn_cli.collocation.adaptivity.step_size import Stride
from ldnn_cli.collocation.basis.mesh import Edge, gap
from ldnn_cli.collocation.basis.pieces import Piece, apart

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

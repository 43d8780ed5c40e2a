"""One piece of an axis as the planners handle it, and the ways to cut it."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ldnn_cli.collocation.basis.mesh import Axis, Edge, gap, moved

NARROWEST, FARTHEST = 1e-140, 1e140  # keeps the squares of distances within range
SHORTEST_SPAN = 1.2  # e-folds; below this a logarithmic coordinate gains nothing over an affine one
_LONGEST_SPAN = 150.0  # e-folds, on which 32 terms still follow x itself to a few digits
_LONGEST_CARRY = 4.5  # e-folds by which the rounding of a slope may grow across one piece
# Seen in the logarithm of the distance, a solution's own singularities lie near the top of a ladder.
# With rungs this far down and this far apart, the coefficients of every piece fall by FALL_ON_A_RUNG a term.
_FIRST_RUNG, _RUNG_RATIO, FALL_ON_A_RUNG = 3.0, 5.0, 2.2
_MOST_RUNGS = 40
_ROUNDING = 1e-13  # of an edge's position
_CLEARLY_LOGARITHMIC = 1.01 * SHORTEST_SPAN  # whatever the rounding


class Piece(NamedTuple):
    left: Edge
    right: Edge
    focus: Edge | None = None

    @property
    def length(self) -> float:
        return gap(self.left, self.right)

    @property
    def span(self) -> float:
        """The e-folds by which the distance from the focus changes."""
        if self.focus is None:
            return 0.0
        before, after = gap(self.focus, self.left), gap(self.focus, self.right)
        return abs(math.log(abs(after)) - math.log(abs(before))) if before and after else math.inf

    def at(self, share: float) -> Edge:
        """The point at this share of the piece, in its own coordinate."""
        if self.focus is None:
            return moved(self.left, share * self.length)
        before, after = gap(self.focus, self.left), gap(self.focus, self.right)
        return moved(self.focus, before * (after / before) ** share)

    def between(self, left: Edge, right: Edge) -> "Piece":
        """A piece with this one's focus, if it is long enough to gain from that."""
        part = Piece(left, right, self.focus)
        return part if SHORTEST_SPAN <= part.span < math.inf else Piece(left, right)

    def cut(self, cuts: Iterable[Edge]) -> list["Piece"]:
        edges = [self.left, *separated(self.left, cuts, self.right), self.right]
        return [self.between(*pair) for pair in itertools.pairwise(edges)]

    def divided(self, parts: int) -> list["Piece"]:
        return self.cut(self.at(k / parts) for k in range(1, parts))


def pieces_of(axis: Axis) -> list[Piece]:
    return [Piece(*pair, axis.focus(k)) for k, pair in enumerate(itertools.pairwise(axis.edges()))]


def axis_of(pieces: Sequence[Piece]) -> Axis:
    return Axis.of([pieces[0].left, *(piece.right for piece in pieces)], (piece.focus for piece in pieces))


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


def depth_of_whole_rungs(depth: float, descended: float) -> float:
    """A rung costs the same however deep it goes, so the last is made whole. Three are the most at once."""
    ends = [
        max(descended * _RUNG_RATIO, _FIRST_RUNG + descended) * _RUNG_RATIO**k - descended for k in range(3)
    ]
    return next((end for end in ends if end >= depth), ends[-1])


def ladder(
    piece: Piece, ends: tuple[bool, bool], depth: float, longest: float, descended: float = 0
) -> list[Piece]:
    """Logarithmic pieces down to exp(-depth) of `piece` from each chosen end, and an affine tip there.

    A ladder that continues one which has `descended` so many e-folds goes on with its longer rungs.
    """
    if all(ends):
        halves = zip(piece.divided(2), ((True, False), (False, True)), strict=False)
        return [rung for half, end in halves for rung in ladder(half, end, depth, longest, descended)]
    if not any(ends):
        return [piece]
    depth, rungs = min(max(depth, SHORTEST_SPAN), math.log(piece.length / (2 * NARROWEST))), [0.0]
    while rungs[-1] < depth and len(rungs) <= _MOST_RUNGS:
        span = min(max((_RUNG_RATIO - 1) * (descended + rungs[-1]), _FIRST_RUNG), longest)
        rungs.append(depth if depth - rungs[-1] < span + SHORTEST_SPAN else rungs[-1] + span)
    focus, direction = (piece.left, 1) if ends[0] else (piece.right, -1)
    cuts = [moved(focus, direction * piece.length * math.exp(-rung)) for rung in rungs[1:]]
    return piece._replace(focus=focus).cut(cuts[::-direction])

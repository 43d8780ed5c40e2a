"""How long the next piece of a march should be. Every rule is a pure function."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ldnn_cli.collocation.basis.legendre import EPS
from ldnn_cli.collocation.basis.mesh import Edge, gap, moved
from ldnn_cli.collocation.basis.pieces import SHORTEST_SPAN, Piece
from ldnn_cli.expression.numeric import Array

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


def growth(used: int, width: int) -> float:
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

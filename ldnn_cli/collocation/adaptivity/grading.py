"""Where a piece is cut: at a switch, beside a feature that the estimate found, or geometrically toward an
end.

Beside a singular point, polynomials on equal pieces converge only algebraically. On a geometrically graded
mesh they converge exponentially again.
"""

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np

from ldnn_cli.collocation.adaptivity.decay import Decay
from ldnn_cli.collocation.basis.field import Field
from ldnn_cli.collocation.basis.mesh import (
    Edge,
    Piece,
    depth_of_whole_elements,
    graded_mesh,
    longest_span,
    separated,
)
from ldnn_cli.collocation.operators.breakpoints import is_singular_at, switches
from ldnn_cli.collocation.operators.lowered import Lowered, leads_by_caputo
from ldnn_cli.expression.numeric import Array

_BRIEF = 1e-2  # of a piece
_ROUGHLY_RIGHT = 0.1  # with a larger truncation indicator, the unknowns do not show where an event happens


def known_cuts(
    lowered: Lowered, field: Field, axis: int, piece: int, found: Array, truncation: float
) -> list[Edge]:
    """Return the points within a piece at which the equation switches, or else those beside the features that
    the estimate has `found`.
    """
    left, right = field.mesh[axis].edge(piece), field.mesh[axis].edge(piece + 1)
    points = switches(lowered, field, piece) if truncation < _ROUGHLY_RIGHT else np.zeros(0)
    if not len(points):
        points = found[(found > sum(left)) & (found < sum(right))]
    return separated(left, [(float(point), 0.0) for point in points], right)


def brief_switches(lowered: Lowered, field: Field, piece: int) -> list[Edge]:
    """Return the points at which the equation switches and at once switches back. However brief, that may bar
    the unknown's way.
    """
    axis, points = field.mesh[0], switches(lowered, field, piece)
    brief = np.flatnonzero(np.diff(points) < _BRIEF * axis.widths[piece])[:1]
    return separated(
        axis.edge(piece), [(float(points[k]), 0.0) for k in (*brief, *brief + 1)], axis.edge(piece + 1)
    )


# Where the equation shows no singular point, the trouble is mostly a layer, which a deep graded mesh would
# overshoot. So the first few go down this many e-folds, and each further one twice as far as the last.
_FIRST_DIVE, _LEVEL_DIVES = 3.5, 3
_SINGULAR_DIVES = 3  # at once, for a graded mesh that goes down in stages toward a singular point


class Grader:
    """Geometric grading toward the breakpoints of one variable.

    It grades toward no other edge, as a singularity just beyond such an edge looks the same as one at it.
    Depths are in e-folds: a depth d makes the smallest element exp(-d) times as long as the piece.
    """

    def __init__(self, lowered: Lowered, axis: int, points: Iterable[float]) -> None:
        self.lowered, self.axis, orders = lowered, axis, lowered.orders_along(axis)
        self._marched = lowered.causal and not axis
        self.longest_span = longest_span(max(orders))
        # A fractional derivative remembers a wrong slope, and so makes up for it.
        local = [
            orders[unknown]
            for k, unknown in enumerate(lowered.governs)
            if axis or not leads_by_caputo(lowered, k)
        ]
        self._slopes = max([1, *local]) - 1
        self.breakpoints: set[Edge] = {(float(point), 0.0) for point in points}
        self._dives: Counter[tuple[Edge, bool]] = Counter()  # on each side of a breakpoint
        self._tops: dict[tuple[Edge, bool], float] = {}  # the length of its first graded mesh

    def ends(self, piece: Piece, decay: Decay) -> tuple[bool, bool]:
        """Return whether to grade toward the left end of the piece and toward the right one."""
        at_left, at_right = decay.troubled_ends()
        return at_left and piece.left in self.breakpoints, at_right and piece.right in self.breakpoints

    def is_singular(self, edge: Edge, rightward: bool) -> bool:
        """Return whether the equation is singular on one side of an edge. The singular diagonal of a Volterra
        kernel acts only to the right.
        """
        return is_singular_at(self.lowered, self.axis, sum(edge), rightward or not self._marched)

    def dive(self, edge: Edge, rightward: bool) -> float:
        """Return the depth for the next grading toward a breakpoint at which no singularity is known, and
        count that attempt.
        """
        self._dives[edge, rightward] += 1
        return float(_FIRST_DIVE * 2 ** max(self._dives[edge, rightward] - _LEVEL_DIVES, 0))

    def has_dived(self, edge: Edge) -> bool:
        return (edge, True) in self._dives

    def graded_mesh(self, piece: Piece, ends: tuple[bool, bool], decay: Decay, target: float) -> list[Piece]:
        """Return the elements into which the piece is graded to meet the target, or the piece alone if no end
        is chosen.
        """
        sides = [
            side
            for side, chosen in zip(((piece.left, True), (piece.right, False)), ends, strict=True)
            if chosen
        ]
        if not sides:
            return [piece]
        order, descended = max(self.lowered.orders_along(self.axis)), 0.0
        depth = decay.depth(target, self._slopes)
        if order > 1 and not self._slopes:  # such elements are short, and the power is above 1
            depth = min(depth, math.log(1 / target))
        # A march cannot come back for more depth. Any other graded mesh that carries slopes goes down in
        # stages, as their rounding grows with it.
        staged = self._slopes > (1 if self._marched else 0)
        # So does that of a first kind, if flat coefficients tell no depth: too deep a mesh makes it singular.
        staged |= any(self.lowered.first_kind) and not self._marched and decay.fall < 2
        if not staged and all(self.is_singular(*side) for side in sides):
            descended = math.log(max(self._tops.setdefault(sides[0], piece.length) / piece.length, 1.0))
            depth = depth if order > 1 else depth_of_whole_elements(depth, descended)
        else:
            dives = _SINGULAR_DIVES if staged and self.is_singular(*sides[0]) else 1
            depth = min(depth, dives * max(self.dive(*side) for side in sides))
        return graded_mesh(piece, ends, depth, self.longest_span, descended)

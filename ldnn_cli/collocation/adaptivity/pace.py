"""The length and the width of a march's next attempt, after a miss and after a success."""

import math
from dataclasses import replace

from ldnn_cli.collocation.adaptivity import step_size
from ldnn_cli.collocation.adaptivity.gauge import Attempt
from ldnn_cli.collocation.adaptivity.grading import Grader
from ldnn_cli.collocation.adaptivity.route import RUNGS_AT_ONCE, Route
from ldnn_cli.collocation.adaptivity.spectrum import WIDTHS, wider, width_for_a_ladder
from ldnn_cli.collocation.basis.approximation import Space
from ldnn_cli.collocation.basis.mesh import Edge
from ldnn_cli.collocation.basis.pieces import FARTHEST, Piece
from ldnn_cli.collocation.newton.window import too_large
from ldnn_cli.collocation.operators.bare import finite_part
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.expression.numeric import Array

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
        share = step_size.share_after_miss(needed, self.space.width)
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
        limit = step_size.GROWTH_AFTER_TROUBLE if troubled else math.inf
        if attempt.rise:
            limit = min(
                limit,
                step_size.growth_within_rounding(attempt.rounding, attempt.allowed_rounding, attempt.rise),
            )
        if step_size.growth(used, width) < limit and not self.route.is_rung(piece):
            self.widen(step_size.terms_needed(used, self.route.room() / piece.length - 1))
        factor, alike = (
            step_size.growth(used, self.space.width),
            not piece.focus and width == self.space.width,
        )
        self._possible_lengths = [*self._possible_lengths[-2:], factor * piece.length] if alike else []
        return min(factor * step_size.trend(self._possible_lengths), limit)

    def advance(self, attempt: Attempt, troubled: bool, distance_ahead: float) -> None:
        """Past an accepted piece, with a singular point this far ahead."""
        piece, factor = attempt.piece, self._growth(attempt, troubled)
        if at_a_landmark := piece.right in self._grader.landmarks:
            self._origin, self._possible_lengths = piece.right, []
        stride = step_size.next_stride(piece, factor, self._origin, self._grader.longest_span)
        if at_a_landmark and self.route.is_rung(piece):  # the far side of a singular point is graded afresh
            stride = step_size.Stride.of(Piece(self.route.start, piece.right))
        self.route.advance(piece, step_size.short_of(distance_ahead, piece.right, stride))

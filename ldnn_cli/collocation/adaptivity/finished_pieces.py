"""The finished pieces of a march with their errors, and what they show of why it cannot go on."""

import math
from dataclasses import dataclass

import numpy as np

from ldnn_cli.collocation.adaptivity.planner import Candidate, Stop
from ldnn_cli.collocation.basis.approximation import Approximation
from ldnn_cli.collocation.basis.field import relative, resized, term_count
from ldnn_cli.collocation.basis.legendre import TINY
from ldnn_cli.collocation.basis.mesh import Mesh, Piece, axis_of, cell_count
from ldnn_cli.collocation.estimate.estimate import Check
from ldnn_cli.collocation.newton.gauss_newton import Trained
from ldnn_cli.collocation.newton.window import Past
from ldnn_cli.collocation.operators.far_field import FarField
from ldnn_cli.expression.numeric import Array

_INHERITED = 100.0  # times a piece's own rounding
_HUGE = 1e50  # No quantity that levels off is likely to have grown by more.
_DIP = 100.0  # the factor by which an unknown falls and rises again
# Shares of the longest piece: one that has shrunk to nothing, and one that has not begun to.
_CROWDED, _CALM = 1e-6, 1e-3


@dataclass(frozen=True)
class _Record:
    size: Array
    error: Array
    rounding: Array
    local_rounding: Array


class FinishedPieces:
    """The accepted steps of one march, with the size and the estimated error of the solution on each.

    `past` is what the next step needs of them: their coefficients, and the errors that they hand on.
    """

    def __init__(self, start: float, unknowns: int, spatial_mesh: Mesh = ()) -> None:
        """Begin with no piece. With a spatial mesh, each piece is a slab of cells."""
        self._spatial_mesh = spatial_mesh
        self.pieces: list[Piece] = []
        self.past: Past | None = None
        self.end = start
        self.size = np.zeros(unknowns)  # each unknown's largest magnitude so far
        self._far = (None, None) if spatial_mesh else (FarField(), FarField())
        self._records: list[_Record] = []
        self._accepted: dict[Approximation, int] = {}  # each with the number of its cells that were accepted
        self._unsettled, self._residual = np.zeros(unknowns), 0.0

    def __len__(self) -> int:
        return len(self.pieces)

    @property
    def last_size(self) -> Array:
        return self._records[-1].size

    def append(self, piece: Piece, trained: Trained, check: Check, index: int) -> None:
        """Accept the piece at this `index` in the window that was solved."""
        cells = slice(index * cell_count(self._spatial_mesh), (index + 1) * cell_count(self._spatial_mesh))
        parts = check.size, check.error, check.rounding, check.local_rounding
        record = _Record(*(part[cells].max(axis=0) for part in parts))
        self.pieces.append(piece)
        self._records.append(record)
        self._accepted[trained.approximation], self.end = cells.stop, sum(piece.right)
        self.size, self._unsettled = np.maximum(self.size, record.size), check.unsettled
        self._residual, variables = max(self._residual, check.residual), 1 + len(self._spatial_mesh)
        new = Past(
            trained.corrected[cells],
            check.reference[cells],
            check.perturbations[:, cells],
            record.error.max(),
            *self._far,
        )

        def extended(before: Array, piece: Array) -> Array:
            return np.concatenate([resized(before, term_count(piece, variables), variables), piece], axis=-3)

        if (old := self.past) is not None:
            chains = extended(old.trained, new.trained), extended(old.reference, new.reference)
            new = Past(
                *chains, extended(old.perturbations, new.perturbations), max(old.error, new.error), *self._far
            )
        self.past = new

    def last_errors(self, sizes: Array) -> Array:
        return relative(self._records[-1].error, sizes)

    def ends_in_rounding(self, factor: float) -> bool:
        """Whether the last error is within this factor of what rounding explains."""
        return bool(self._records[-1].error.max() <= factor * self._records[-1].rounding.max())

    def ends_in_inherited_errors(self) -> bool:
        """Return whether the last piece's error comes from earlier pieces, and not from its own rounding."""
        return bool(np.all(self._records[-1].error > _INHERITED * self._records[-1].local_rounding))

    def errors(self, first: int = 0) -> Array:
        """Return the largest error of each unknown from the piece `first` on, relative to its largest
        magnitude.
        """
        return relative(
            np.max([record.error for record in self._records[first:]], axis=0) + self._unsettled, self.size
        )

    def candidate(self, complete: bool) -> Candidate:
        """Join the accepted pieces into one approximation."""
        parts = [approximation.leading(cells) for approximation, cells in self._accepted.items()]
        return Candidate(
            parts[0].joined(parts),
            [axis_of(self.pieces), *self._spatial_mesh],
            self.errors(),
            self._residual,
            complete,
        )

    def rounding(self) -> float:
        """Return the largest relative error that is due to rounding."""
        return float(relative(np.max([record.rounding for record in self._records], axis=0), self.size).max())

    def worst_place(self) -> float:
        errors = [relative(record.error, self.size).max() for record in self._records]
        return sum(self.pieces[int(np.argmax(errors))].left)

    def dips(self) -> bool:
        """Whether some unknown fell by orders of magnitude, and it or its error rose again."""
        sizes = np.array([record.size + record.error for record in self._records])
        before, after = np.maximum.accumulate(sizes), np.maximum.accumulate(sizes[::-1])[::-1]
        return bool(np.any(np.minimum(before, after) > _DIP * sizes))

    def is_crowded(self) -> bool:
        """Whether the pieces have shrunk to nothing, as they do on the way into a singular point."""
        return self.pieces[-1].length < _CROWDED * max(piece.length for piece in self.pieces)

    def runs_away(self, end: float) -> bool:
        """Whether a huge solution grows ever faster, and even at its present rate would overflow within a
        quarter of the way to `end`.
        """
        if len(self) < 6 or self.last_size.max() < _HUGE:
            return False
        folds = np.log([record.size.max() + TINY for record in self._records])
        rates = np.diff(folds) / [piece.length for piece in self.pieces[1:]]
        # A rate that rose by half while the logarithm doubled is no mere exponential, which may level off.
        halfway = np.argmax(folds[1:] > folds[-1] / 2)
        is_faster = 0 < 1.5 * rates[halfway] < rates[-3:].min() and folds[-1] - folds[0] > math.log(_HUGE)
        return bool(is_faster and math.log(_OVERFLOW) - folds[-1] < rates[-1] * (end - self.end) / 4)

    def blows_up(self, growth: float) -> bool:
        """Whether an unknown has grown by this factor while the pieces shrank to nothing."""
        if not self.is_crowded():
            return False
        sizes, lengths = np.array([record.size for record in self._records]), axis_of(self.pieces).widths
        return bool(np.any(sizes[-1] > growth * sizes[lengths > _CALM * lengths.max()].max(axis=0)))


# ------------------------------------------------------------------------------------------------------------
# Why a run cannot go on, read off what it has finished. A cause is named only on evidence for it.

LARGEST_VALUE = 1e280  # beyond this and its inverse, products and rounding errors leave the floats
_OVERFLOW = 1e304  # then derivatives are about to
_LARGEST_LIMIT = 1e100  # a solution that grows past this on a half-line is not going to settle
_SWAMPED = 0.03  # of the solution
_UNBOUNDED_GROWTH = 10.0
# While the pieces shrink to nothing: the growth that shows a blow-up when the march has ended there anyway,
# and that which is reason enough to end it.
_GROWTH_AT_THE_END, _GROWTH_TO_GIVE_UP = 1.5, 1e4
# A piece's share of the domain, the truncation indicator that it still has, and that over the first
# attempt's.
_HOPELESS = ((1e-15, 0.1, 1 / 3), (1e-30, 1e-3, 1 / 3), (1e-130, 1e-3, 0.0))


def is_hopeless(share_of_domain: float, truncation: float, first_truncation: float) -> bool:
    """Whether a piece has shrunk so far, to so little effect, that there is no point in going on."""
    first = min(first_truncation, 1.0)
    return any(
        share_of_domain < share and truncation > max(least, kept * first) for share, least, kept in _HOPELESS
    )


def at_a_point(first_size: Array, size: Array, where: float) -> Stop:
    """Return the reason why ever smaller pieces did not help. The solution is called unbounded only if it
    grew as they shrank.
    """
    return Stop("unbounded" if (size > _UNBOUNDED_GROWTH * first_size).any() else "unresolved", where)


def dead_end(finished: FinishedPieces, failed: Stop, linear: bool, at_a_breakpoint: bool) -> Stop:
    """Return the reason why no next step succeeds, however short.

    `failed` is why the last attempt did not.
    """
    if failed.cause == "divergent":
        return Stop("divergent")
    if not finished:  # no fold ends so short a piece
        return Stop("stuck" if failed.cause == "no-solution" else failed.cause, finished.end)
    if finished.blows_up(_GROWTH_AT_THE_END):
        return Stop("blow-up", finished.end)
    if finished.size.any() and not 1 / LARGEST_VALUE < finished.last_size.max() < LARGEST_VALUE:
        return Stop("overflow", finished.end)
    if failed.cause == "singular" and linear:
        return failed
    if failed.cause == "undefined" and (at_a_breakpoint or not finished.is_crowded()):
        return Stop("undefined", finished.end)
    if finished.is_crowded():
        return Stop("dead-end", finished.end)
    return Stop("unresolved" if failed.cause == "unresolved" else "stuck", finished.end)


def reason_to_stop(finished: FinishedPieces, end: float, sizes: Array, tolerance: float) -> Stop | None:
    """Return the reason why a march that could go on toward `end` should not, or None.

    `sizes` are the largest magnitudes that the unknowns are expected to reach.
    """
    errors = finished.last_errors(sizes)
    swamped = errors.min() > _SWAMPED and finished.ends_in_inherited_errors()
    if math.isinf(end) and finished.size.max() > _LARGEST_LIMIT:
        return Stop("unsettled")
    if errors.max() > tolerance and finished.blows_up(_GROWTH_AT_THE_END if swamped else _GROWTH_TO_GIVE_UP):
        return Stop("blow-up", finished.end)
    if finished.last_size.max() > _OVERFLOW or (
        math.isfinite(end) and not finished.is_crowded() and finished.runs_away(end)
    ):
        return Stop("overflow", finished.end)
    return Stop("conditioning", finished.end) if swamped else None

"""The finished pieces of one march."""

from dataclasses import dataclass

import numpy as np

from ldnn_cli.collocation.adaptivity.planner import Candidate
from ldnn_cli.collocation.basis.approximation import Approximation
from ldnn_cli.collocation.basis.field import relative, resized, term_count
from ldnn_cli.collocation.basis.mesh import Mesh, cell_count
from ldnn_cli.collocation.basis.pieces import Piece, axis_of
from ldnn_cli.collocation.estimate.estimate import Check
from ldnn_cli.collocation.newton.window import Past
from ldnn_cli.collocation.newton.window_solver import Trained
from ldnn_cli.collocation.operators.far_field import FarField
from ldnn_cli.expression.numeric import Array

_INHERITED = 100.0  # times a piece's own rounding
_DIP = 100.0  # the factor by which an unknown falls and rises again
# Shares of the longest piece: one that has shrunk to nothing, and one that has not begun to.
_CROWDED, _CALM = 1e-6, 1e-3


@dataclass(frozen=True)
class _Record:
    size: Array
    error: Array
    rounding: Array
    own_rounding: Array


class FinishedPieces:
    def __init__(self, start: float, unknowns: int, compress: bool = True, cross: Mesh = ()) -> None:
        """With a `cross` axis each piece is a slab of cells."""
        self._cross = cross
        self.pieces: list[Piece] = []
        self.past: Past | None = None
        self.end = start
        self.size = np.zeros(unknowns)  # each unknown's largest magnitude so far
        self._far = (FarField(), FarField()) if compress and not cross else (None, None)
        self._records: list[_Record] = []
        self._accepted: dict[Approximation, int] = {}  # each with the number of its cells that were accepted
        self._unsettled, self._residual = np.zeros(unknowns), 0.0

    def __len__(self) -> int:
        return len(self.pieces)

    @property
    def last_size(self) -> Array:
        return self._records[-1].size

    @property
    def compressed(self) -> bool:
        return any(far and far.in_use for far in self._far)

    def append(self, piece: Piece, trained: Trained, check: Check, index: int) -> None:
        """`index` counts the pieces of the window."""
        own = slice(index * cell_count(self._cross), (index + 1) * cell_count(self._cross))
        parts = check.size, check.error, check.rounding, check.own_rounding
        record = _Record(*(part[own].max(axis=0) for part in parts))
        self.pieces.append(piece)
        self._records.append(record)
        self._accepted[trained.approximation], self.end = own.stop, sum(piece.right)
        self.size, self._unsettled = np.maximum(self.size, record.size), check.unsettled
        self._residual, variables = max(self._residual, check.residual), 1 + len(self._cross)
        new = Past(
            trained.corrected[own], check.reference[own], check.probes[:, own], record.error.max(), *self._far
        )

        def extended(before: Array, piece: Array) -> Array:
            return np.concatenate([resized(before, term_count(piece, variables), variables), piece], axis=-3)

        if (old := self.past) is not None:
            chains = extended(old.trained, new.trained), extended(old.reference, new.reference)
            new = Past(*chains, extended(old.probes, new.probes), max(old.error, new.error), *self._far)
        self.past = new

    def last_errors(self, sizes: Array) -> Array:
        return relative(self._records[-1].error, sizes)

    def ends_in_rounding(self, factor: float) -> bool:
        """Whether the last error is within this factor of what rounding explains."""
        return bool(self._records[-1].error.max() <= factor * self._records[-1].rounding.max())

    def ends_in_inherited_errors(self) -> bool:
        return bool(np.all(self._records[-1].error > _INHERITED * self._records[-1].own_rounding))

    def errors(self, first: int = 0) -> Array:
        return relative(
            np.max([record.error for record in self._records[first:]], axis=0) + self._unsettled, self.size
        )

    def candidate(self, complete: bool) -> Candidate:
        parts = [approximation.leading(cells) for approximation, cells in self._accepted.items()]
        return Candidate(
            parts[0].joined(parts),
            [axis_of(self.pieces), *self._cross],
            self.errors(),
            self._residual,
            complete,
        )

    def rounding(self) -> float:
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

    def blows_up(self, growth: float) -> bool:
        """Whether an unknown has grown by this factor while the pieces shrank to nothing."""
        if not self.is_crowded():
            return False
        sizes, lengths = np.array([record.size for record in self._records]), axis_of(self.pieces).widths
        return bool(np.any(sizes[-1] > growth * sizes[lengths > _CALM * lengths.max()].max(axis=0)))

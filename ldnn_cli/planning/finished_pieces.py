"""The finished pieces of one march."""

from dataclasses import dataclass

import numpy as np

from ldnn_cli.basis.field import resized
from ldnn_cli.basis.mesh import Axis, Edge
from ldnn_cli.expression.numeric import Array
from ldnn_cli.network.ldnn import LDNN, joined
from ldnn_cli.planning.planner import Candidate
from ldnn_cli.planning.refinement import relative
from ldnn_cli.training.trainer import Trained
from ldnn_cli.training.window import Past
from ldnn_cli.verification.estimate import Check


@dataclass(frozen=True)
class _Piece:
    network: LDNN
    size: Array
    error: Array
    rounding: Array
    residual: float


class FinishedPieces:
    def __init__(self, start: float, unknowns: int) -> None:
        self.edges: list[Edge] = [(start, 0.0)]
        self.past: Past | None = None
        self.size = np.zeros(unknowns)  # each unknown's largest magnitude so far
        self._pieces: list[_Piece] = []
        self._unsettled = np.zeros(unknowns)

    def __len__(self) -> int:
        return len(self._pieces)

    @property
    def end(self) -> float:
        return sum(self.edges[-1])

    @property
    def last_size(self) -> Array:
        return self._pieces[-1].size

    def append(self, right: Edge, trained: Trained, check: Check) -> None:
        self.edges.append(right)
        self._pieces.append(
            _Piece(trained.network, check.size[0], check.error[0], check.rounding[0], check.residual)
        )
        self.size, self._unsettled = np.maximum(self.size, check.size[0]), check.unsettled
        new, old = Past(trained.corrected, check.reference, check.probes, check.error.max()), self.past

        def extended(before: Array, piece: Array) -> Array:
            return np.concatenate([resized(before, piece.shape[-1], 1), piece], axis=-3)

        if old is not None:
            chains = extended(old.trained, new.trained), extended(old.reference, new.reference)
            new = Past(*chains, extended(old.probes, new.probes), max(old.error, new.error))
        self.past = new

    def candidate(self, complete: bool) -> Candidate:
        errors = relative(
            np.max([piece.error for piece in self._pieces], axis=0) + self._unsettled, self.size
        )
        network = joined([piece.network for piece in self._pieces])
        return Candidate(
            network, [Axis.of(self.edges)], errors, max(piece.residual for piece in self._pieces), complete
        )

    def rounding(self) -> float:
        return float(relative(np.max([piece.rounding for piece in self._pieces], axis=0), self.size).max())

    def worst_place(self) -> float:
        return sum(
            self.edges[int(np.argmax([relative(piece.error, self.size).max() for piece in self._pieces]))]
        )

    def dips(self) -> bool:
        """Whether some unknown fell by orders of magnitude, and it or its error rose again."""
        sizes = np.array([piece.size + piece.error for piece in self._pieces])
        before, after = np.maximum.accumulate(sizes), np.maximum.accumulate(sizes[::-1])[::-1]
        return bool(np.any(np.minimum(before, after) > 100 * sizes))

    def is_crowded(self) -> bool:
        """Whether the pieces have shrunk to nothing, as they do on the way into a singular point."""
        widths = Axis.of(self.edges).widths
        return bool(widths[-1] < 1e-6 * widths.max())

    def blows_up(self, growth: float) -> bool:
        """Whether an unknown has grown by this factor while the pieces shrank to nothing."""
        sizes, widths = np.array([piece.size for piece in self._pieces]), Axis.of(self.edges).widths
        calm = sizes[widths > 1e-3 * widths.max()].max(axis=0)
        return bool(self.is_crowded() and np.any(sizes[-1] > growth * calm))

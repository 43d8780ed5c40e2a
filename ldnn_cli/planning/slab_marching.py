"""The planner for what is causal in one of two variables: passes of a march, ever finer across."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ldnn_cli.basis.field import Field
from ldnn_cli.basis.mesh import Axis
from ldnn_cli.expression.numeric import Array
from ldnn_cli.network.ldnn import Architecture
from ldnn_cli.operators.lowering import Lowered
from ldnn_cli.planning.care import Care
from ldnn_cli.planning.marching import Marching
from ldnn_cli.planning.pieces import Piece
from ldnn_cli.planning.planner import Stop
from ldnn_cli.planning.slab_march import SlabMarch
from ldnn_cli.planning.spectrum import WIDTHS
from ldnn_cli.planning.subdivision import Subdivider
from ldnn_cli.problem.settings import Settings
from ldnn_cli.training.window import too_large

_PROGRESS = 3.0  # by which a pass should lower the defect across, or else get further by half as much
_PATIENCE = 3  # passes in a row that do neither


class SlabMarching(Marching):
    _march: SlabMarch

    def __init__(
        self, lowered: Lowered, settings: Settings, shape: Architecture, edges: Sequence[Array]
    ) -> None:
        self._subdivider = Subdivider(lowered, edges)
        self._cross, self._known = self._subdivider.first_mesh()[1], list[Piece]()
        self._least, self._farthest, self._idle = math.inf, 0.0, 0
        if too_large(shape, len(self._cross)):
            shape = replace(shape, width=min(shape.width, WIDTHS[2][0]))
        if too_large(shape, len(self._cross)):
            self._cross = Axis.of([self._cross.edge(0), self._cross.edge(-1)])
        super().__init__(lowered, settings, shape, edges)

    def _begin(self, care: Care, expected: Array) -> SlabMarch:
        known, self._known = self._known, []
        return SlabMarch(self.lowered, self._edges[0], self._shape, care, expected, self._cross, known)

    def _verdict(self) -> Care | Stop | None:
        march = self._march
        needs, care, found = march.needs, march.gauge.care, march.candidate() if march.finished else None
        if found and found.estimate <= care.tolerance:
            return None
        if (
            found
            and march.jump
            and found.complete
            and ((found.later and found.later[1] <= care.tolerance) or not needs.rough)
        ):
            return Stop("discord")
        wanting = needs.rough or needs.drift > march.aim
        if not wanting or (
            march.stop and march.stop.cause not in ("unresolved", "unsettled", "conditioning")
        ):
            return super()._verdict()
        stop = self._refine()
        return care if stop is None else Stop("discord") if march.jump and not march.stop else stop

    def _refine(self) -> Stop | None:
        """Arrange the next pass, or say why there is none."""
        march, needs, cross = self._march, self._march.needs, self._cross
        shape, gone = march.pace.shape, march.finished.end - self.lowered.domain[0][0]
        worst = max(needs.defect, needs.drift)
        better = worst < self._least / _PROGRESS or gone > self._farthest * _PROGRESS / 2
        self._idle = 0 if better else self._idle + 1
        self._least, self._farthest = min(worst, self._least), max(gone, self._farthest)
        blame = Stop("unsettled") if needs.drift > needs.defect else needs.stop("unresolved", cross)
        if self._idle >= _PATIENCE:
            return blame
        slab = Field([march.window.mesh[0].part(0, 1), cross], np.zeros((len(cross), shape.unknowns, 1)))
        mesh, width = self._subdivider.refined(slab, needs.rough, march.aim, shape, [np.zeros(0), needs.cuts])
        finer: Axis | None = mesh[1]
        if needs.beyond and needs.drift > march.aim:
            finer = self._subdivider.extended(mesh[1], needs.beyond, needs.drift / march.aim)
        shape = replace(shape, width=width)
        if finer is None or (len(finer) == len(cross) and width <= march.pace.shape.width):
            return blame
        if too_large(shape, len(finer)):
            return replace(blame, cause="size") if blame.cause == "unresolved" else blame
        self._cross, self._shape, self._known = finer, shape, march.finished.pieces
        return None

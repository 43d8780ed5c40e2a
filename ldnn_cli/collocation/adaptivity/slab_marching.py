"""The planner for what is causal in one of two variables: passes of a march, ever finer across."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ldnn_cli.collocation.adaptivity.care import Care
from ldnn_cli.collocation.adaptivity.first_cross import (
    for_the_initial_values,
    initial_jumps,
    toward_the_jumps,
)
from ldnn_cli.collocation.adaptivity.marching import Marching
from ldnn_cli.collocation.adaptivity.planner import Stop
from ldnn_cli.collocation.adaptivity.slab_march import AIM_ACROSS, SlabMarch
from ldnn_cli.collocation.adaptivity.spectrum import WIDTHS
from ldnn_cli.collocation.adaptivity.subdivision import Subdivider
from ldnn_cli.collocation.basis.approximation import Space
from ldnn_cli.collocation.basis.mesh import Axis
from ldnn_cli.collocation.basis.pieces import axis_of, pieces_of
from ldnn_cli.collocation.estimate.estimate import Check
from ldnn_cli.collocation.estimate.pumping import pumping
from ldnn_cli.collocation.newton.window import too_large, work
from ldnn_cli.collocation.newton.window_solver import Trained
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.nesting import has_double_integrals
from ldnn_cli.expression.numeric import Array
from ldnn_cli.problem.settings import Settings

_PROGRESS, _FURTHER = 5.0, 1.5  # by which a pass should lower the defect across, or else get further
_CHEAP = 6.0  # largest windows' worth of work, up to which passes go on that do neither


class SlabMarching(Marching):
    _march: SlabMarch

    def __init__(self, lowered: Lowered, settings: Settings, space: Space, edges: Sequence[Array]) -> None:
        self._subdivider, self._first_step = Subdivider(lowered, edges), math.inf
        self._least, self._farthest, self._work = math.inf, 0.0, 0.0
        cross = self._subdivider.first_mesh()[1]
        if too_large(space, len(cross)):
            space = replace(space, width=min(space.width, WIDTHS[2][0]))
        if too_large(space, len(cross)):
            cross = Axis.of([cross.edge(0), cross.edge(-1)])
        cross, space = for_the_initial_values(
            lowered, cross, edges[1], space, AIM_ACROSS * settings.tolerance
        )
        self._cross, space = toward_the_jumps(initial_jumps(lowered, settings.tolerance), cross, space)
        super().__init__(lowered, settings, space, edges)

    def _begin(self, care: Care, expected: Array) -> SlabMarch:
        care = replace(care, tightening=min(care.tightening, 1 / pumping(self.lowered, care.tolerance)))
        return SlabMarch(
            self.lowered, self._edges[0], self._space, care, expected, self._cross, self._first_step
        )

    def review(self, trained: Trained, check: Check | None) -> None:
        self._work += work(trained.approximation.space, len(self._cross))
        super().review(trained, check)

    def _verdict(self) -> Care | Stop | None:
        march = self._march
        needs, care, found = march.needs, march.gauge.care, march.candidate() if march.finished else None
        if found and found.estimate <= care.tolerance:
            return None
        if march.jump and found and found.complete and needs.defect < (found.later or (0, found.estimate))[1]:
            return Stop("discord")
        wanting = needs.rough or needs.coarse or needs.drift > march.aim
        if not wanting or (
            march.stop and march.stop.cause not in ("unresolved", "unsettled", "conditioning")
        ):
            return super()._verdict()
        stop = self._refine()
        return care if stop is None else Stop("discord") if march.jump and not march.stop else stop

    def _refine(self) -> Stop | None:
        """Arrange the next pass, or say why there is none."""
        march, needs, cross = self._march, self._march.needs, self._cross
        space, gone = march.pace.space, march.finished.end - self.lowered.domain[0][0]
        worst = math.inf if needs.coarse else max(needs.defect, needs.drift)
        better = worst < self._least / _PROGRESS or gone > self._farthest * _FURTHER
        self._least, self._farthest = min(worst, self._least), max(gone, self._farthest)
        blame = Stop("unsettled") if needs.drift > needs.defect else needs.stop("unresolved")
        if not (better or needs.coarse) and self._work > _CHEAP:
            return blame
        longer: Axis | None = cross
        if needs.beyond and needs.drift > march.aim:
            longer = self._subdivider.extended(cross, needs.beyond, needs.drift / march.aim)
        if longer is None:
            return blame
        landmarks = {(float(point), 0.0) for point in (*self.lowered.domain[1], *self._edges[1])}
        supplied = needs.supplied(
            space,
            march.aim,
            landmarks,
            len(longer) - len(cross),
            not (march.jump or has_double_integrals(self.lowered.residuals)),
        )
        if supplied is None or (
            len(supplied[0]) == len(longer) == len(cross) and supplied[1].width <= space.width
        ):
            return replace(blame, cause="size") if blame.cause == "unresolved" else blame
        outer, inner = pieces_of(longer), pieces_of(cross)
        before = outer.index(inner[0])
        finer, space = (
            axis_of([*outer[:before], *pieces_of(supplied[0]), *outer[before + len(inner) :]]),
            supplied[1],
        )
        self._cross, self._space = finer, space
        self._first_step = march.finished.pieces[0].length if march.finished else math.inf
        if finer.logarithmic.sum() > longer.logarithmic.sum():  # a ladder shows the start's layer sooner
            self._first_step *= (finer.widths.min() / cross.widths.min()) ** max(self.lowered.across)
        return None

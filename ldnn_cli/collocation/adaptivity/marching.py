"""The planner for Volterra problems: a march, and further ones with more care if early errors have grown."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ldnn_cli.collocation.adaptivity.care import MOSTLY, Care, Pass, after_passes, after_swamping
from ldnn_cli.collocation.adaptivity.march import March
from ldnn_cli.collocation.adaptivity.planner import USELESS, Candidate, Cause, Stop, unverified
from ldnn_cli.collocation.basis.approximation import Space
from ldnn_cli.collocation.basis.field import relative
from ldnn_cli.collocation.estimate.estimate import Check
from ldnn_cli.collocation.newton.window import Window
from ldnn_cli.collocation.newton.window_solver import Trained
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.expression.numeric import Array
from ldnn_cli.problem.settings import Settings


class Marching:
    def __init__(self, lowered: Lowered, settings: Settings, space: Space, edges: Sequence[Array]) -> None:
        self.lowered, self.settings, self._space, self._edges = lowered, settings, space, edges
        self._march = self._begin(Care(settings.tolerance), np.zeros(space.unknowns))
        self.window: Window | None = self._march.window
        self.stop: Stop | None = None
        self._passes: list[Pass] = []
        self._best: Candidate | None = None

    def _begin(self, care: Care, expected: Array) -> March:
        return March(self.lowered, self._edges[0], self._space, care, expected)

    def candidate(self) -> Candidate:
        candidates = [self._march.candidate()] if self._march.finished else []
        return min(filter(None, [*candidates, self._best]), key=_shortfall)

    def preview(self, trained: Trained) -> Trained | None:
        self._remember(self._as_candidate(trained))
        worthwhile, self.window = self._march.preview(trained), self._march.window
        return worthwhile

    def review(self, trained: Trained, check: Check | None) -> None:
        march, attempt = self._march, self._as_candidate(trained)
        trusted = march.review(trained, check)
        if check and trusted:
            errors = relative(check.error.max(axis=0) + check.unsettled, check.size.max(axis=0))
            attempt = replace(attempt, errors=errors, residual=check.residual)
        self._remember(attempt)
        verdict = self._verdict() if march.ended else None
        if isinstance(verdict, Care):
            self._best, expected = (
                self.candidate(),
                march.gauge.largest if march.stop else march.finished.size,
            )
            self._march = self._begin(verdict, expected)
        elif march.ended or len(march.finished) >= self.settings.max_pieces:
            self.window, self.stop = None, verdict if march.ended else Stop("size", march.finished.end)
            return
        self.window = self._march.window

    def _as_candidate(self, trained: Trained) -> Candidate:
        return unverified(trained, self._march.window.mesh, self._march.reaches_the_end)

    def _remember(self, attempt: Candidate) -> None:
        """Until a piece is finished, an attempt is the best answer there is."""
        if not self._march.finished:
            both = attempt, self._best or attempt
            self._best = min(both, key=lambda each: (each.estimate, not each.trained, not each.complete))

    def _verdict(self) -> Care | Stop | None:
        """On a march that has ended: the care for another, or why there is none. None if all is well."""
        finished, stop, care = self._march.finished, self._march.stop, self._march.gauge.care
        next_step: Care | Cause
        if stop and stop.cause != "conditioning":
            return stop
        if stop:
            next_step, where = (
                after_swamping(care, finished.dips(), finished.ends_in_rounding(MOSTLY)),
                finished.end,
            )
        elif (estimate := float(finished.errors().max())) <= care.tolerance:
            return None
        elif not self._space.polynomial and finished.rounding() < estimate / MOSTLY:
            return Stop("training")
        else:
            self._passes.append(
                Pass(care, estimate, finished.rounding(), finished.dips(), finished.compressed)
            )
            next_step, where = after_passes(self._passes), finished.worst_place()
        return next_step if isinstance(next_step, Care) else Stop(next_step, where)


def _shortfall(candidate: Candidate) -> tuple[float, bool]:
    """Values that are good as far as they go are worth more than useless ones that go all the way."""
    useful = candidate.estimate < USELESS or candidate.later
    return candidate.estimate if useful else math.inf, candidate.complete or candidate.errors is None

"""Time stepping for Volterra and initial-value problems.

The solution at a point depends only on its past, so the pieces are solved one after another from the left,
each with the finished ones as known data. `step_control` accepts or rejects each piece and chooses the next,
and `collocation.events` looks ahead for switches and singular points. Local errors may grow along the way. So
if the estimate at the end misses the tolerance, the march is repeated with a tighter local tolerance.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ldnn_cli.collocation.adaptivity.decay import GOOD_START, TELLING_TRUNCATION, plain_misses
from ldnn_cli.collocation.adaptivity.finished_pieces import (
    FinishedPieces,
    at_a_point,
    dead_end,
    reason_to_stop,
)
from ldnn_cli.collocation.adaptivity.grading import brief_switches, known_cuts
from ldnn_cli.collocation.adaptivity.planner import (
    AT_A_SINGULAR_POINT,
    USELESS,
    Candidate,
    Cause,
    Stop,
    failure,
    without_estimate,
)
from ldnn_cli.collocation.adaptivity.step_control import (
    ELEMENTS_AT_ONCE,
    MOSTLY,
    SHARE_AFTER_FAILURE,
    SHARE_FOR_ROUNDING,
    Attempt,
    ErrorNorm,
    Pass,
    Retries,
    Ruling,
    StepController,
    StepErrors,
    TolerancePolicy,
    after_passes,
    after_swamping,
    is_usable,
    ruling,
    share_after_failures,
    widest_worthwhile,
)
from ldnn_cli.collocation.basis.approximation import Space
from ldnn_cli.collocation.basis.field import Field, relative, tail, term_count
from ldnn_cli.collocation.basis.mesh import Mesh, Piece, axis_of, cell_count
from ldnn_cli.collocation.estimate.estimate import Check
from ldnn_cli.collocation.events.extinction import ExtinctionWatch, distance_to_blow_up, softened
from ldnn_cli.collocation.events.switches import Switches
from ldnn_cli.collocation.newton.gauss_newton import Trained
from ldnn_cli.collocation.newton.window import Window
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.nesting import has_double_integrals
from ldnn_cli.collocation.quadrature.breakpoints import breakpoints_of
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Integral, free_symbols, walk
from ldnn_cli.problem.settings import Settings

_MOST_UNSETTLED_PIECES = 150, 24  # in one variable and in two, besides one for each edge known in advance
_DEARER_SLABS = 5  # beyond this share of the largest window, shorter slabs cost less than wider ones
_SETTLED = 0.1  # of the tolerance
_FLOOR_MARGIN = 2.5  # above a noise or a rounding that has been found to stay


def _has_a_singular_kernel(lowered: Lowered) -> bool:
    integrals = (node for tree in lowered.residuals for node in walk(tree) if isinstance(node, Integral))
    marks = (mark for node in integrals for mark in breakpoints_of(node.body, node.variable))
    return any(mark.kind == "singular" and len(free_symbols(mark.function)) > 1 for mark in marks)


class March:
    """One pass from the left end to the right. It has `ended` once it has arrived, or else has a `stop`.

    `window` is the next attempt: one piece, or a few elements of a graded mesh. `preview` and `review` are
    those of a `Planner`.
    """

    def __init__(
        self,
        lowered: Lowered,
        edges: Array,
        space: Space,
        policy: TolerancePolicy,
        expected: Array,
        spatial_mesh: Mesh = (),
    ) -> None:
        (start, self._end), self.lowered, self._edges = lowered.domain[0], lowered, edges
        self.finished, self.spatial_mesh = (
            FinishedPieces(start, space.unknowns, spatial_mesh),
            spatial_mesh,
        )
        self.controller = StepController(
            lowered,
            edges,
            space,
            _DEARER_SLABS * cell_count(spatial_mesh) if spatial_mesh else ELEMENTS_AT_ONCE,
        )
        self._has_double_integrals = has_double_integrals(lowered.residuals)
        if not spatial_mesh and (_has_a_singular_kernel(lowered) or self._has_double_integrals):
            self.controller.widest = widest_worthwhile(policy.target())
        # A first-kind equation differentiates its rounding, so shorter pieces only make that worse.
        tolerated = math.inf if any(lowered.first_kind) else 0.0
        self.norm = ErrorNorm(
            policy, self._end - start, self.finished.size, expected, tolerated_rounding=tolerated
        )
        self._retries, self._extinctions, self._switches = Retries(), ExtinctionWatch(), Switches(lowered)
        self._ahead = math.inf  # how far beyond the finished pieces they foresee a singular point
        self.ended = False
        self.stop: Stop | None = None
        self._plan()

    @property
    def reaches_the_end(self) -> bool:
        return math.isfinite(self._end) and self.controller.stops.is_last(self._pieces[-1])

    @property
    def _equations(self) -> Lowered:
        return softened(self.lowered, self._extinctions.levels())

    def _plan(self, warm: Field | None = None, count: int | None = None) -> None:
        """Set the next window, with at most `count` pieces and with `warm` as its start value."""
        frozen, retries = self._switches.frozen(self._equations), self._retries
        alone = retries.troubled or frozen or self.spatial_mesh or self.norm.policy.keeps_small_values
        self._pieces = self.controller.stops.next_pieces()[: 1 if alone else count]
        mesh, past = [axis_of(self.finished.pieces + self._pieces), *self.spatial_mesh], self.finished.past
        self.window = Window(
            mesh, self.controller.space, past, warm, retries.thorough, self._extinctions.levels(), frozen
        )

    def _finish(self, stop: Stop | None) -> None:
        self.ended, self.stop = True, stop

    def _field(self, coefficients: Array) -> Field:
        past = self.window.past
        return self.window.field(
            past.trained if past else None, coefficients, term_count(coefficients, len(self.window.mesh))
        )

    def _target(self, piece: Piece) -> float:
        return self.norm.target(
            self.controller.stops.is_graded_element(piece), self.controller.stops.is_last(piece)
        )

    def _ruling(self, attempt: Attempt) -> Ruling:
        return ruling(
            attempt,
            self._retries,
            min(self.norm.length, 1.0),
            self.controller.stops.is_graded_element(attempt.piece),
        )

    def preview(self, trained: Trained) -> Trained | None:
        """Reject an attempt at once if its own coefficients show that it misses the target."""
        sizes, targets = trained.sizes(self.lowered), [self._target(piece) for piece in self._pieces]
        error_scale = self.norm.error_scale(
            sizes if self.norm.policy.keeps_small_values else sizes.max(axis=0)
        )
        misses, field = (
            plain_misses(trained, error_scale, np.array(targets), self._has_double_integrals),
            self._field(trained.corrected),
        )
        if not misses:
            rough = (
                relative(tail(trained.corrected, self.controller.space.width, 1), error_scale).max()
                > targets[0]
            )
            return None if self._looks_for_a_switch(field, rough) else trained
        cell, decay = next(iter(misses.items()))
        attempt = Attempt(self._pieces[cell], decay, targets[cell], sizes[cell])
        if not cell:
            if self._ruling(attempt) != "missed" or not self._improve(attempt, field, np.zeros(0)):
                return trained
        elif self.controller.widen(max(each.width_for(targets[k]) for k, each in misses.items())):
            self._plan(field if decay.truncation < GOOD_START else None)
        else:
            self.controller.stops.split(attempt.piece)
            self._plan(count=cell)
            return trained.leading(cell)
        self.norm = (
            self.norm.expecting(sizes.max(axis=0)) if decay.truncation < TELLING_TRUNCATION else self.norm
        )
        return None

    def _looks_for_a_switch(self, field: Field, rough: bool) -> bool:
        """Return whether another attempt has been arranged, with the switches frozen or up to an event."""
        found = (
            self._switches.review(field, self.controller.stops.room() - self._pieces[0].length)
            if self.window.frozen
            else rough and self._switches.start_watching(field)
        )
        if isinstance(found, tuple):
            self.controller.stops.end_at(self._pieces[0], found)
            self._plan(field)
        elif found:
            self._plan()
        return bool(found)

    def review(self, trained: Trained, check: Check | None) -> bool:
        """Accept or reject the window, and return whether the estimate may be believed."""
        if (failed := failure(trained, check)) or check is None:
            if self._switches.start_watching(self._field(trained.corrected)):
                self._plan()
            else:
                self._after_failure(self._pieces[0], failed or Stop("undefined"))
            return False
        return self._judge(trained, check)

    def _judge(self, trained: Trained, check: Check) -> bool:
        """Judge a window that has an estimate. In one variable all its error lies along the march."""
        return self._take_steps(trained, check, StepErrors.of(check))

    def _take_steps(self, trained: Trained, check: Check, errors: Sequence[StepErrors]) -> bool:
        """Accept the steps of the window in turn until one is rejected. Each is judged by its `errors`."""
        field, width = self._field(check.series), self.window.space.width
        for cell, piece in enumerate(self._pieces):
            if not self.lowered.linear and (
                cuts := brief_switches(self._equations, field, len(self.finished))
            ):
                self.controller.cut(piece, cuts)
                self._plan()
                return False
            self.norm = self.norm.informed_by(errors[cell], errors, bool(len(check.cuts[0])))
            attempt = self.norm.measure(piece, errors[cell], width, self._target(piece))
            if not self._will_do(attempt, field, check.cuts[0]):
                return True
            self._accept(attempt, trained, check, cell)
            if self.ended:
                return True
        self._plan()
        return True

    def _will_do(self, attempt: Attempt, field: Field, found: Array) -> bool:
        """Return whether the step is accepted.

        If it is not, the next attempt or the stop has been arranged.
        """
        piece, where = attempt.piece, self.finished.end
        match self._ruling(attempt):
            case "hiding":
                self._after_hiding(piece)
            case "untrusted":
                self._after_failure(piece, Stop("stuck"))
            case "hopeless":
                first_size = self._retries.first_size(attempt, self.finished.size)
                self._finish(at_a_point(first_size, attempt.size, where))
            case "missed" if self._improve(attempt, field, found):
                pass
            case "missed" if not is_usable(attempt):
                self._finish(self._dead_end(Stop("unresolved", where)))
            case "rounded" if self.controller.stops.shorten(piece, SHARE_FOR_ROUNDING):
                self._retries = replace(self._retries, rounding=attempt.rounding)
                self._plan(field)
            case "noise":
                self.norm = replace(self.norm, noise=_FLOOR_MARGIN * attempt.decay.truncation)
                return True
            case "rounded anyway":
                self.norm = replace(self.norm, tolerated_rounding=_FLOOR_MARGIN * attempt.rounding)
                return True
            case _:
                return True
        return False

    def _improve(self, attempt: Attempt, field: Field, found: Array) -> bool:
        """Arrange a better attempt after a step that missed its target, and return False if there is none."""
        self._retries, truncation = self._retries.after_miss(attempt), attempt.decay.truncation
        # With switches frozen, they are located once the piece is resolved.
        cuts = known_cuts(
            self._equations,
            field,
            0,
            len(self.finished),
            found,
            math.inf if self.window.frozen else truncation,
        )
        if not self.controller.improve(
            attempt, cuts, max(self.norm.policy.target(is_graded=True), self.norm.floor)
        ):
            return False
        if self.controller.stops.is_graded_element(self.controller.stops.next_pieces()[0]):
            self._retries = replace(self._retries, troubled=False)
        self._plan(field if truncation < GOOD_START else None)
        return True

    def _after_hiding(self, piece: Piece) -> None:
        """Shorten a step that may have stepped over a feature or a growing mode."""
        self._retries = replace(self._retries, troubled=True)
        if self.controller.stops.shorten(piece, SHARE_AFTER_FAILURE):
            return self._plan()
        stop = self._dead_end(Stop("unresolved", self.finished.end))
        # What hides crowds the pieces too, so a dead end needs derivatives that point at it.
        unfounded = stop.cause == "dead-end" and math.isinf(self._ahead)
        return self._finish(replace(stop, cause="unresolved") if unfounded else stop)

    def _after_failure(self, piece: Piece, failed: Stop) -> None:
        """Shorten a step on which Newton's method failed, or stop if that has been tried often enough."""
        if self._retries.failures:
            self._switches.let_go()
        alone = len(self._pieces) == 1
        retries = self._retries = replace(
            self._retries, troubled=True, failures=self._retries.failures + alone
        )
        if failed.final or (alone and failed.cause in AT_A_SINGULAR_POINT):
            return self._finish(failed)
        share = share_after_failures(retries.failures)
        if not alone or (retries.is_patient(failed.cause) and self.controller.stops.shorten(piece, share)):
            return self._plan()
        return self._finish(self._dead_end(failed))

    def _dead_end(self, failed: Stop) -> Stop:
        return dead_end(self.finished, failed, self.lowered.linear, self.finished.end in self._edges)

    def _accept(self, attempt: Attempt, trained: Trained, check: Check, cell: int) -> None:
        """Add a step to the finished ones, look ahead for singular points, and end the march if it has
        arrived.
        """
        finished, stops, policy = self.finished, self.controller.stops, self.norm.policy
        finished.append(attempt.piece, trained, check, cell)
        if finished.past and not (self.lowered.linear or self.spatial_mesh):
            field = Field([self.window.mesh[0].part(0, len(finished))], finished.past.reference)
            to_extinction = self._extinctions.distance(self.lowered, field, policy.target())
            self._ahead = min(distance_to_blow_up(field), to_extinction)
            self._switches.passed(field, at_an_event=attempt.piece.right == stops.event)
        self.controller.advance(attempt, self._retries.troubled, self._ahead)
        self._retries, self.norm = Retries(), replace(self.norm, reached=finished.size)
        if math.isfinite(self._end):
            complete, endless = stops.finished, False
        else:
            settled = relative(check.unsettled, finished.size).max() <= _SETTLED * policy.tolerance
            complete = bool(settled) and attempt.piece == self._pieces[-1]
            endless = stops.finished or len(finished) > _MOST_UNSETTLED_PIECES[len(self.spatial_mesh)] + len(
                self._edges
            )
        if complete or endless:
            self._finish(None if complete else Stop("unsettled"))
        elif stop := self._reason_to_stop():
            self._finish(stop)

    def _reason_to_stop(self) -> Stop | None:
        return reason_to_stop(self.finished, self._end, self.norm.largest, self.norm.policy.tolerance)

    def candidate(self) -> Candidate:
        return self.finished.candidate(self.ended and not self.stop)


# ------------------------------------------------------------------------------------------------------------
# The planner, which repeats the march until the global error meets the tolerance.


class Marching:
    """The planner for causal problems: one march, and further ones with a tighter local tolerance
    if need be.
    """

    def __init__(self, lowered: Lowered, settings: Settings, space: Space, edges: Sequence[Array]) -> None:
        self.lowered, self.settings, self._space, self._edges = lowered, settings, space, edges
        self._march = self._begin(TolerancePolicy(settings.tolerance), np.zeros(space.unknowns))
        self.window: Window | None = self._march.window
        self.stop: Stop | None = None
        self._passes: list[Pass] = []
        self._best: Candidate | None = None

    def _begin(self, policy: TolerancePolicy, expected: Array) -> March:
        return March(self.lowered, self._edges[0], self._space, policy, expected)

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
            attempt = replace(attempt, errors=check.relative_errors, residual=check.residual)
        self._remember(attempt)
        verdict = self._verdict() if march.ended else None
        if isinstance(verdict, TolerancePolicy):
            self._best, expected = (
                self.candidate(),
                march.norm.largest if march.stop else march.finished.size,
            )
            self._march = self._begin(verdict, expected)
        elif march.ended or len(march.finished) >= self.settings.max_pieces:
            self.window, self.stop = None, verdict if march.ended else Stop("size", march.finished.end)
            return
        self.window = self._march.window

    def _as_candidate(self, trained: Trained) -> Candidate:
        return without_estimate(trained, self._march.window.mesh, self._march.reaches_the_end)

    def _remember(self, attempt: Candidate) -> None:
        """Keep the best attempt, which is the only answer there is until a step has been accepted."""
        if not self._march.finished:
            both = attempt, self._best or attempt
            self._best = min(both, key=lambda each: (each.estimate, not each.trained, not each.complete))

    def _verdict(self) -> TolerancePolicy | Stop | None:
        """After a march has ended, return the policy for another, or the reason to give up, or None if the
        tolerance is met.
        """
        finished, stop, policy = self._march.finished, self._march.stop, self._march.norm.policy
        next_step: TolerancePolicy | Cause
        if stop and stop.cause != "conditioning":
            return stop
        if stop:
            next_step, where = (
                after_swamping(policy, finished.dips(), finished.ends_in_rounding(MOSTLY)),
                finished.end,
            )
        elif (estimate := float(finished.errors().max())) <= policy.tolerance:
            return None
        elif not self._space.polynomial and finished.rounding() < estimate / MOSTLY:
            return Stop("training")
        else:
            self._passes.append(Pass(policy, estimate, finished.rounding(), finished.dips()))
            next_step, where = after_passes(self._passes), finished.worst_place()
        return next_step if isinstance(next_step, TolerancePolicy) else Stop(next_step, where)


def _shortfall(candidate: Candidate) -> tuple[float, bool]:
    """Rank candidates. Values that are good as far as they go are worth more than useless ones that go all
    the way.
    """
    useful = candidate.estimate < USELESS or candidate.later
    return candidate.estimate if useful else math.inf, candidate.complete or candidate.errors is None

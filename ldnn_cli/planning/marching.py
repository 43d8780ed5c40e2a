"""The planner for Volterra problems: piece by piece from the left, each on the finished ones.

It only keeps the books. The rules are in `step_size`, `care`, `grading` and `diagnosis`.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ldnn_cli.basis.field import Field, relative, tail
from ldnn_cli.basis.legendre import inspection
from ldnn_cli.expression.numeric import Array
from ldnn_cli.network.ldnn import Architecture
from ldnn_cli.operators.breakpoints import finite_part
from ldnn_cli.operators.lowering import Lowered
from ldnn_cli.planning import care, diagnosis, step_size
from ldnn_cli.planning.care import Care, Pass
from ldnn_cli.planning.cuts import brief_switches, known_cuts
from ldnn_cli.planning.events import Rests, Switches, distance_to_blow_up
from ldnn_cli.planning.finished_pieces import FinishedPieces
from ldnn_cli.planning.grading import Grader
from ldnn_cli.planning.pieces import FARTHEST, Piece, axis_of
from ldnn_cli.planning.planner import AT_A_SINGULAR_POINT, Candidate, Cause, Stop, failure, unverified
from ldnn_cli.planning.route import Route
from ldnn_cli.planning.spectrum import (
    GOOD_START,
    TELLING_DEFECT,
    Spectrum,
    plain_misses,
    wider,
    width_for_a_ladder,
)
from ldnn_cli.problem.settings import Settings
from ldnn_cli.training.trainer import Trained
from ldnn_cli.training.window import Window, too_large
from ldnn_cli.verification.estimate import Check

_FIRST_REACH = 4.0  # of the first attempt on a half-line
_THOROUGH_AFTER = (3, 6)  # failures in a row, after which other starts and continuation are tried
_MOST_FAILURES, _MOST_DIVERGENT = 9, 2
_FAILURES_WHILE_HELD = 1
_MOST_UNSETTLED_PIECES = 150
_SETTLED = 0.1  # of the tolerance
_USABLE_DEFECT = 1e-3  # a piece that cannot be improved is accepted up to this
_FEATURE_SHARE = 0.03  # of a spot check's response, which overstates a feature's height at worst
_PROMISING = 1.2  # a need this far beyond a new width is worth trying with it, as the need is only estimated
_ROUGH_FALL = 300.0  # coefficients that fall by less may have a rough spot within the piece
_NOISE_SHRINKAGE, _LOUDEST_NOISE = 1e-3, 1e-5  # a defect below that which outlasts this shrinking is noise
_SWAMPED, _INHERITED = (
    0.03,
    100.0,
)  # an error this share of the solution, and this many times its own rounding
_STEADY_GROWTH = 10.0  # across one piece; then more such pieces are likely to follow
_SHARE_FOR_ROUNDING = 0.5


@dataclass
class _Retries:
    """What has been tried since the last piece was finished."""

    failures: int = 0
    first_miss: tuple[float, float] | None = None  # length and defect
    first_size: Array | None = None
    rounding: float = math.inf
    troubled: bool = False  # then pieces are tried one at a time, and the next grows little


class _March:
    """The state of one pass."""

    def __init__(self, lowered: Lowered, edges: Array) -> None:
        start, end = lowered.domain[0]
        self.finished = FinishedPieces(start, len(lowered.unknowns))
        self.route = Route(
            start, [*edges, min(end, FARTHEST)], finite_part(start, end, _FIRST_REACH)[1] - start
        )
        self.grader = Grader(lowered, 0, [start, *edges, end])
        self.retries, self.rests, self.switches = _Retries(), Rests(), Switches(lowered)
        self.noise = self.tolerated_rounding = 0.0  # floors that shorter pieces have failed to lower
        self.possible_lengths: list[float] = []  # of the affine pieces since the last landmark
        self.complete = False


class Marching:
    def __init__(self, lowered: Lowered, settings: Settings, shape: Architecture, edges: Array) -> None:
        self.lowered, self.settings, self.edges, self.shape = lowered, settings, edges, shape
        self.start, self.end = lowered.domain[0]
        self.window: Window | None = None
        self.stop: Stop | None = None
        self._care, self._passes = Care(settings.tolerance), list[Pass]()
        self._expected = np.zeros(shape.unknowns)  # the solution's size, from rough looks ahead
        self._first_width = shape.width
        self._best: Candidate | None = None
        self._march = _March(lowered, edges)
        self._plan()

    def candidate(self) -> Candidate:
        march = self._march
        candidates = [march.finished.candidate(march.complete)] if march.finished else []
        return min(filter(None, [*candidates, self._best]), key=lambda candidate: candidate.estimate)

    def _plan(self, warm: Field | None = None, count: int | None = None) -> None:
        march = self._march
        held = march.switches.held()
        self._pieces = march.route.next_pieces()[: 1 if march.retries.troubled or held else count]
        mesh = [axis_of(march.finished.pieces + self._pieces)]
        thorough = march.retries.failures in _THOROUGH_AFTER
        self.window = Window(
            mesh, self.shape, march.finished.past, warm, thorough, march.rests.levels(), held
        )

    def _finish(self, stop: Stop | None) -> None:
        self.window, self.stop = None, stop

    def _field(self, coefficients: Array) -> Field:
        assert self.window is not None
        past = self.window.past
        return self.window.field(past.trained if past else None, coefficients, coefficients.shape[-1])

    def _yardstick(self, size: Array) -> Array:
        return self._care.yardstick(size, np.maximum(self._march.finished.size, self._expected))

    def _target(self, piece: Piece) -> float:
        route = self._march.route
        return max(self._care.target(route.is_rung(piece), route.is_last(piece)), self._march.noise)

    def preview(self, trained: Trained) -> Trained | None:
        sizes = trained.sizes
        targets = np.array([self._target(piece) for piece in self._pieces])
        misses = plain_misses(
            trained, self._yardstick(sizes if self._care.keeps_small_values else sizes.max(axis=0)), targets
        )
        field = self._field(trained.corrected)
        self._remember(unverified(trained, field.mesh, self._reaches_the_end()))
        if not misses:
            return None if self._looks_for_a_switch(trained, field, targets[0]) else trained
        cell, spectrum = next(iter(misses.items()))
        if cell and not self._widen(max(misses[k].width_for(targets[k]) for k in misses)):
            if self._pieces[cell].focus:
                self._march.route.split(self._pieces[cell])
            self._plan(count=cell)
            return trained.leading(cell)
        if cell or self._improve(self._pieces[0], spectrum, sizes[0], field, np.zeros(0)):
            if spectrum.defect < TELLING_DEFECT:
                self._expected = np.maximum(self._expected, sizes.max(axis=0))
            self._plan(field if spectrum.defect < GOOD_START else None)
            return None
        return trained

    def _reaches_the_end(self) -> bool:
        return math.isfinite(self.end) and self._march.route.is_last(self._pieces[-1])

    def _looks_for_a_switch(self, trained: Trained, field: Field, target: float) -> bool:
        """Whether another attempt is arranged, with switches held or up to where one is thrown."""
        switches, route = self._march.switches, self._march.route
        assert self.window is not None
        if not self.window.held:
            rough = (
                relative(tail(trained.corrected, self.shape.width, 1), self._yardstick(trained.sizes)).max()
                > target
            )
            if not (rough and switches.start_watching()):
                return False
            self._plan()
        elif isinstance(found := switches.review(field), tuple):
            route.end_at(self._pieces[0], found)
            self._plan(field)
        elif found:
            self._plan()
        else:
            return False
        return True

    def _remember(self, attempt: Candidate) -> None:
        """Until a piece is finished, an attempt is the best answer there is."""
        if not self._march.finished:
            self._best = min(
                attempt,
                self._best or attempt,
                key=lambda each: (each.estimate, not each.trained, not each.complete),
            )

    def review(self, trained: Trained, check: Check | None) -> None:
        assert self.window is not None
        failed, attempt = (
            failure(trained, check),
            unverified(trained, self.window.mesh, self._reaches_the_end()),
        )
        if failed or check is None:
            self._remember(attempt)
            return self._after_failure(self._pieces[0], failed or Stop("undefined"))
        field = self._field(check.network)
        for cell, piece in enumerate(self._pieces):
            if not self.lowered.linear and (
                cuts := brief_switches(self.lowered, field, len(self._march.finished))
            ):
                self._remember(replace(attempt, complete=False))
                self._cut(piece, cuts)
                return self._plan()
            if not self._judge(piece, check, cell, field):
                errors = relative(check.error.max(axis=0) + check.unsettled, check.size.max(axis=0))
                return self._remember(replace(attempt, errors=errors, residual=check.residual))
            if not self._accept(piece, trained, check, cell):
                return None
        return self._plan()

    def _judge(self, piece: Piece, check: Check, cell: int, field: Field) -> bool:
        """Whether the piece will do. If not, what comes next has been arranged."""
        march, size, trusted = self._march, check.size[cell], np.isfinite(check.error[cell]).all()
        if check.modes.hiding[cell]:
            self._after_hiding(piece)
            return False
        if (
            not trusted
            and relative(check.defect[cell], np.maximum(march.finished.size, size)).max() < _USABLE_DEFECT
        ):
            self._after_failure(piece, Stop("stuck"))
            return False
        if trusted and relative(check.defect, check.size.max(axis=0)).max() < TELLING_DEFECT:
            self._expected = np.maximum(self._expected, check.size.max(axis=0))
        elif len(check.cuts[0]):
            self._expected = np.maximum(
                self._expected, _FEATURE_SHARE * np.abs(check.probes[-1, cell]).max(axis=-1)
            )
        defects, target = relative(check.defect[cell], self._yardstick(size)), self._target(piece)
        spectrum = Spectrum(check.symptom[cell, defects.argmax()], self.shape.width, defects.max())
        if spectrum.defect > target and self._improve(piece, spectrum, size, field, check.cuts[0]):
            self._plan(field if spectrum.defect < GOOD_START else None)
        elif self._is_hopeless(piece, spectrum):
            first_size = size if march.retries.first_size is None else march.retries.first_size
            self._finish(diagnosis.at_a_point(first_size, size, march.finished.end))
        elif spectrum.defect > max(target, _USABLE_DEFECT):
            self._finish(self._dead_end(Stop("unresolved", march.finished.end)))
        elif self._spans_too_many_orders(piece, check, cell) and march.route.shorten(
            piece, _SHARE_FOR_ROUNDING
        ):
            self._plan(field)
        else:
            return True
        return False

    def _is_hopeless(self, piece: Piece, spectrum: Spectrum) -> bool:
        return diagnosis.is_hopeless(piece.length / min(self.end - self.start, 1.0), spectrum.defect)

    def _after_hiding(self, piece: Piece) -> None:
        self._march.retries.troubled = True
        if self._march.route.shorten(piece, step_size.SHARE_AFTER_FAILURE):
            return self._plan()
        stop = self._dead_end(Stop("unresolved", self._march.finished.end))
        return self._finish(replace(stop, cause="unresolved") if stop.cause == "dead-end" else stop)

    def _after_failure(self, piece: Piece, failed: Stop) -> None:
        retries = self._march.retries
        if self._march.switches.start_watching():
            return self._plan()
        if retries.failures >= _FAILURES_WHILE_HELD:
            self._march.switches.let_go()
        retries.troubled = True
        if len(self._pieces) > 1:
            return self._plan()
        if failed.cause in AT_A_SINGULAR_POINT:
            return self._finish(failed)
        retries.failures += 1
        patient = retries.failures <= (_MOST_DIVERGENT if failed.cause == "divergent" else _MOST_FAILURES)
        if patient and self._march.route.shorten(piece, step_size.share_after_failures(retries.failures)):
            return self._plan()
        return self._finish(self._dead_end(failed))

    def _dead_end(self, failed: Stop) -> Stop:
        finished = self._march.finished
        return diagnosis.dead_end(finished, failed, self.lowered.linear, finished.end in self.edges)

    def _widen(self, needed: float) -> bool:
        """Whether the layer has widened, so far that the same piece is worth another try."""
        shape = replace(self.shape, width=wider(self.shape.width, needed, 1))
        if shape == self.shape or too_large(shape, len(self._pieces)):
            return False
        self.shape = shape
        return needed <= _PROMISING * shape.width

    def _cut(self, piece: Piece, cuts: list[tuple[float, float]]) -> None:
        self._march.route.cut(piece, cuts)
        self._march.grader.landmarks.update(cuts)

    def _improve(self, piece: Piece, spectrum: Spectrum, size: Array, field: Field, found: Array) -> bool:
        """Arrange a better attempt at a piece that missed its target. False if there is none."""
        march, retries, target = self._march, self._march.retries, self._target(piece)
        if retries.first_miss is None:
            retries.first_miss = piece.length, spectrum.defect
            retries.first_size = np.maximum(march.finished.size, size)
        shrunk = piece.length < _NOISE_SHRINKAGE * retries.first_miss[0] and not march.route.is_rung(piece)
        if shrunk and retries.first_miss[1] / 2 < spectrum.defect < _LOUDEST_NOISE:
            march.noise = 2 * spectrum.defect
            return False
        if self._is_hopeless(piece, spectrum):
            return False
        at_left, at_right = march.grader.ends(piece, spectrum)
        # What only looks singular ahead is mostly growth, which shorter strides cure.
        at_right = at_right and march.grader.is_singular(piece.right, rightward=False)
        singular = at_right or (at_left and march.grader.is_singular(piece.left, rightward=True))
        needed = spectrum.width_for(target)
        if not singular and self._widen(needed):
            return True
        assert self.window is not None
        if cuts := known_cuts(
            self.lowered,
            field,
            0,
            len(march.finished),
            found,
            math.inf if self.window.held else spectrum.defect,
        ):
            self._cut(piece, cuts)
            return True
        if at_left and not singular and march.grader.has_dived(piece.left):
            depth = min(march.grader.dive(piece.left, rightward=True), spectrum.depth(target))
            if march.route.shorten(
                piece, min(math.exp(-depth), step_size.share_after_miss(needed, self.shape.width))
            ):
                return True
        target = self._care.target(on_a_ladder=True)
        if (
            len(
                rungs := march.grader.ladder(
                    piece, (at_left, at_right), spectrum, min(target, spectrum.defect / 2)
                )
            )
            > 1
        ):
            march.route.follow(piece, rungs)
            retries.troubled = False
            shape = replace(
                self.shape,
                width=width_for_a_ladder(self.shape.width if march.finished else self._first_width, target),
            )
            self.shape = self.shape if too_large(shape, len(rungs)) else shape
            return True
        share = step_size.share_after_miss(needed, self.shape.width)
        return march.route.shorten(piece, share, keep_end=spectrum.fall < _ROUGH_FALL)

    def _rise(self, check: Check, cell: int) -> float:
        """The factor by which the solution has outgrown all that went before."""
        before = self._march.finished.size.max()
        return float(check.size[cell].max() / before) if before else 1.0

    def _rounding(self, piece: Piece, check: Check, cell: int) -> tuple[float, float]:
        """A piece's own rounding, and what is allowed."""
        growing = self._rise(check, cell) > _STEADY_GROWTH  # then its rounding will grow along
        size = (
            np.maximum(check.size[cell], self._march.finished.size)
            if growing
            else self._yardstick(check.size[cell])
        )
        if self._care.keeps_small_values:
            values = check.reference[cell] @ inspection(check.reference.shape[-1])[1].T
            size = np.abs(values[:, -values.shape[1] // 3 :]).max(axis=1)
        rounding = relative(check.own_rounding[cell], np.maximum(size, 1 / diagnosis.LARGEST_VALUE)).max()
        allowed = self._care.allowed_rounding(piece.length / (self.end - self.start) if growing else 1.0)
        return float(rounding), math.inf if any(self.lowered.first_kind) else max(
            allowed, self._march.tolerated_rounding
        )

    def _spans_too_many_orders(self, piece: Piece, check: Check, cell: int) -> bool:
        """Within a piece rounding follows the largest value, and swamps small ones that may yet grow."""
        march, (rounding, allowed) = self._march, self._rounding(piece, check, cell)
        if rounding <= allowed:
            return False
        if helped := rounding < march.retries.rounding / 2:
            march.retries.rounding = rounding
        else:
            march.tolerated_rounding = 3 * rounding
        return helped

    def _possible_growth(self, piece: Piece, check: Check, cell: int) -> float:
        """How much longer the next piece can be. The layer widens if that saves pieces."""
        march = self._march
        allowed = max(self._care.target(), march.noise) * self._yardstick(check.size[cell])
        used, width = step_size.terms_used(check.reference[cell], allowed), self.shape.width
        rounding, most = self._rounding(piece, check, cell)
        limit = step_size.GROWTH_AFTER_TROUBLE if march.retries.troubled else math.inf
        if (rise := self._rise(check, cell)) > _STEADY_GROWTH:
            limit = min(limit, step_size.growth_within_rounding(rounding, most, rise))
        factor = step_size.growth(used, width)
        if factor < limit and not march.route.is_rung(piece):
            self._widen(step_size.terms_needed(used, (march.route.room() - piece.length) / piece.length))
            factor = step_size.growth(used, self.shape.width)
        alike = not piece.focus and width == self.shape.width
        march.possible_lengths = [*march.possible_lengths[-2:], factor * piece.length] if alike else []
        return min(factor * step_size.trend(march.possible_lengths), limit)

    def _next_stride(self, piece: Piece, factor: float) -> step_size.Stride:
        march, route, past = self._march, self._march.route, self._march.finished.past
        assert past is not None
        if piece.right in march.grader.landmarks:
            route.origin, march.possible_lengths = piece.right, []
            if route.is_rung(piece):  # the far side of a singular point is graded afresh
                return step_size.Stride(sum(piece.right) - self.start)
        stride = step_size.next_stride(piece, factor, route.origin, march.grader.longest_span)
        if self.lowered.linear:
            return stride
        field = Field([axis_of(march.finished.pieces)], past.reference)
        ahead = min(
            distance_to_blow_up(field), march.rests.distance(self.lowered, field, self._care.target())
        )
        return step_size.short_of(ahead, piece.right, stride)

    def _accept(self, piece: Piece, trained: Trained, check: Check, cell: int) -> bool:
        """Whether the march goes on from this piece."""
        march, finished, tolerance = self._march, self._march.finished, self.settings.tolerance
        factor = self._possible_growth(piece, check, cell)
        finished.append(piece, trained, check, cell)
        march.switches.passed(at_an_event=piece.right == march.route.event)
        march.route.advance(piece, self._next_stride(piece, factor))
        march.retries = _Retries()
        settled = (
            piece == self._pieces[-1]
            and relative(check.unsettled, finished.size).max() <= _SETTLED * tolerance
        )
        if settled if math.isinf(self.end) else march.route.finished:
            self._end_of_pass()
            return False
        errors = relative(check.error[cell], np.maximum(finished.size, self._expected))
        swamped = errors.min() > _SWAMPED and np.all(
            check.error[cell] > _INHERITED * check.own_rounding[cell]
        )
        stop = diagnosis.reason_to_stop(finished, self.end, errors.max() > tolerance, bool(swamped))
        endless = march.route.finished or len(finished) > _MOST_UNSETTLED_PIECES + len(self.edges)
        if math.isinf(self.end) and endless:
            self._finish(Stop("unsettled"))
        elif stop and stop.cause == "conditioning":
            by_rounding = check.error[cell].max() <= care.MOSTLY * check.rounding[cell].max()
            self._again(care.after_swamping(self._care, finished.dips(), by_rounding), finished.end)
        elif stop or len(finished) >= self.settings.max_pieces:
            self._finish(stop or Stop("size", finished.end))
        else:
            return True
        return False

    def _end_of_pass(self) -> None:
        finished = self._march.finished
        self._march.complete, estimate = True, float(finished.errors().max())
        if estimate <= self.settings.tolerance:
            return self._finish(None)
        if not self.shape.nearly_linear and finished.rounding() < estimate / care.MOSTLY:
            return self._finish(Stop("training"))
        self._passes.append(Pass(self._care, estimate, finished.rounding(), finished.dips()))
        self._expected = finished.size
        return self._again(care.after_passes(self._passes), finished.worst_place())

    def _again(self, verdict: Care | Cause, where: float) -> None:
        """March once more with this care, or stop for this cause."""
        if not isinstance(verdict, Care):
            return self._finish(Stop(verdict, where))
        self._best, self._care, self._march = (
            self.candidate(),
            verdict,
            _March(self.lowered, self.edges),
        )
        return self._plan()

"""The planner for Volterra problems: one piece at a time from the left, each on the finished ones."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ldnn_cli.basis.field import Field
from ldnn_cli.basis.legendre import inspection
from ldnn_cli.basis.mesh import Axis, Edge, gap
from ldnn_cli.expression.numeric import Array
from ldnn_cli.network.ldnn import Architecture
from ldnn_cli.operators.breakpoints import finite_part
from ldnn_cli.operators.lowering import Lowered
from ldnn_cli.planning.finished_pieces import FinishedPieces
from ldnn_cli.planning.planner import AT_A_SINGULAR_POINT, Candidate, Stop, failure, unverified
from ldnn_cli.planning.refinement import (
    SINGULAR_FALL,
    WIDTHS,
    Spectrum,
    at_a_point,
    brief_switches,
    is_hopeless,
    known_cuts,
    relative,
    wider,
)
from ldnn_cli.planning.stepping import Stepper
from ldnn_cli.problem.settings import Settings
from ldnn_cli.training.trainer import Trained
from ldnn_cli.training.window import Window, too_large
from ldnn_cli.verification.estimate import Check
from ldnn_cli.verification.half_line import FARTHEST

_AIM = 1e-3  # of the tolerance, for each piece's defect: it may grow on the way
_AIM_AT_SINGULARITY = 3e-2  # there each digit costs pieces, and the defect is too narrow to carry far
_TIGHTEST_AIM = 1e-15
_MOSTLY = 20  # an error this many times its rounding has another cause
_MOST_PASSES = 4
_FEATURE_SHARE = 0.03
_MOST_UNSETTLED_PIECES = 150
_LARGEST_VALUE = 1e280  # beyond this and its inverse, products and rounding errors leave the floats


@dataclass
class _Retries:
    """What has been tried since the last piece was finished."""

    failures: int = 0
    first_miss: tuple[float, float] | None = None  # length and defect
    first_size: Array | None = None
    rounding: float = math.inf
    outgrown: bool = False


class Marching:
    def __init__(self, lowered: Lowered, settings: Settings, shape: Architecture, edges: Array) -> None:
        self.lowered, self.settings, self.edges, self.shape = lowered, settings, edges, shape
        self.start, self.end = lowered.domain[0]
        self.window: Window | None = None
        self.stop: Stop | None = None
        self._passes: list[tuple[float, float]] = []  # the tightening of the aim in each, and its estimate
        self._tightening = 1.0
        self._expected = np.zeros(shape.unknowns)  # the solution's size, from rough looks ahead
        self._best: Candidate | None = None
        self._singular_start = self._keeps_small_values = False
        self._begin()

    def _begin(self) -> None:
        self._finished = FinishedPieces(self.start, self.shape.unknowns)
        first_step = finite_part(self.start, self.end, 4.0)[1] - self.start
        self._stepper = Stepper(self.start, [*self.edges, min(self.end, FARTHEST)], first_step)
        self._retries, self._complete = _Retries(), False
        self._noise = self._tolerated_rounding = 0.0
        self._plan()

    def _plan(self, warm: Field | None = None) -> None:
        mesh = [Axis.of([*self._finished.edges, self._stepper.next_edge()])]
        self.window = Window(
            mesh, self.shape, self._finished.past, warm, thorough=self._retries.failures in (3, 6)
        )

    def _finish(self, stop: Stop | None) -> None:
        self.window, self.stop = None, stop

    def candidate(self) -> Candidate:
        candidates = [self._finished.candidate(self._complete)] if self._finished else []
        return min(filter(None, [*candidates, self._best]), key=lambda candidate: candidate.estimate)

    def review(self, trained: Trained, check: Check | None) -> None:
        assert self.window is not None
        window, right, failed = self.window, self.window.mesh[0].edge(-1), failure(trained, check)
        may_be_barred = not (failed or self.lowered.linear)
        if (
            check
            and may_be_barred
            and (cuts := brief_switches(self.lowered, self._field(check), len(self._finished)))
        ):
            self._best = self._best or unverified(trained, window.mesh, complete=False)
            self._stepper.cut(right, cuts)
            return self._plan()
        if not self._finished:  # until a piece is finished, an attempt is the best answer there is
            attempt = unverified(trained, window.mesh, sum(right) == self.end)
            if check and not failed:
                errors = relative(check.error[0] + check.unsettled, check.size[0])
                attempt = replace(attempt, errors=errors, residual=check.residual)
            self._best = min(
                attempt,
                self._best or attempt,
                key=lambda candidate: (candidate.estimate, not candidate.trained, not candidate.complete),
            )
        if failed and failed.cause in AT_A_SINGULAR_POINT:
            return self._finish(failed)
        if failed or check is None:
            return self._after_failure(failed or Stop("undefined"), right)
        if check.modes.hiding.any():
            self._retries.outgrown = True
            if self._stepper.shorten(right, 0.25):
                return self._plan()
            stop = self._dead_end(Stop("unresolved", self._finished.end))
            return self._finish(replace(stop, cause="unresolved") if stop.cause == "dead-end" else stop)
        if self._retries.first_size is None:
            self._retries.first_size = np.maximum(self._finished.size, check.size[0])
        size, trusted = np.maximum(self._finished.size, check.size[0]), np.isfinite(check.error).all()
        if not trusted and relative(check.defect[0], size).max() < 1e-3:
            return self._after_failure(Stop("stuck"), right)
        defects = relative(check.defect[0], self._yardstick(check))
        spectrum = Spectrum(check.symptom[0, defects.argmax()], self.shape.width, defects.max())
        singular = self._stepper.is_graded(right) or (
            spectrum.fall < SINGULAR_FALL and any(spectrum.troubled_ends())
        )
        aim = self.settings.tolerance * (_AIM_AT_SINGULARITY if singular else _AIM) * self._tightening
        target = max(aim, self._noise)
        if trusted and spectrum.defect < 0.3:
            self._expected = np.maximum(self._expected, check.size[0])
        elif len(check.cuts[0]):  # a feature ahead, whose height the spot check overstates at worst
            self._expected = np.maximum(
                self._expected, _FEATURE_SHARE * np.abs(check.probes[-1, 0]).max(axis=-1)
            )
        field = self._field(check)
        if spectrum.defect > target and self._improve(spectrum, target, right, field, check.cuts[0]):
            return self._plan(field if spectrum.defect < 1e-2 else None)
        if is_hopeless(gap(self._stepper.here, right) / min(self.end - self.start, 1.0), spectrum.defect):
            return self._finish(at_a_point(self._retries.first_size, check.size[0], self._finished.end))
        if spectrum.defect > max(target, 1e-3):
            return self._finish(self._dead_end(Stop("unresolved", self._finished.end)))
        if self._spans_too_many_orders(check) and self._stepper.shorten(right, 0.4):
            return self._plan(field)
        return self._accept(trained, check, right, target)

    def _field(self, check: Check) -> Field:
        assert self.window is not None
        past = self.window.past
        return self.window.field(past.trained if past else None, check.network, check.network.shape[-1])

    def _yardstick(self, check: Check) -> Array:
        """The size that a piece's defect is measured against: its own, if small values are to grow again."""
        if self._keeps_small_values:
            return np.asarray(np.maximum(check.size[0], 1 / _LARGEST_VALUE))
        return np.asarray(np.max([self._finished.size, check.size[0], self._expected], axis=0))

    def _after_failure(self, failed: Stop, right: Edge) -> None:
        failures = self._retries.failures = self._retries.failures + 1
        hopeless = failures > (2 if failed.cause == "divergent" else 12)
        if hopeless or not self._stepper.shorten(right, 0.25 ** (1 + failures // 4 * 2)):
            return self._finish(self._dead_end(failed))
        return self._plan()

    def _dead_end(self, failed: Stop) -> Stop:
        if not self._finished or failed.cause == "divergent":
            cause = (
                "stuck" if failed.cause == "no-solution" else failed.cause
            )  # no fold ends so short a piece
            return Stop(cause, None if cause == "divergent" else self.start)
        if self._finished.blows_up(growth=1.5):
            return Stop("blow-up", self._finished.end)
        if (
            not 1 / _LARGEST_VALUE < self._finished.last_size.max() < _LARGEST_VALUE
            and self._finished.size.any()
        ):
            return Stop("overflow", self._finished.end)
        if failed.cause == "singular" and self.lowered.linear:
            return failed
        if not self._finished.is_crowded() and failed.cause != "undefined":
            return Stop("unresolved" if failed.cause == "unresolved" else "stuck", self._finished.end)
        foreseen = self._finished.end in self.edges or not self._finished.is_crowded()
        return Stop(
            "undefined" if failed.cause == "undefined" and foreseen else "dead-end", self._finished.end
        )

    def _improve(self, spectrum: Spectrum, target: float, right: Edge, field: Field, found: Array) -> bool:
        """Arrange a better attempt at a piece that missed its target. False if there is none."""
        length, stepper = gap(self._stepper.here, right), self._stepper
        first_length, first_defect = self._retries.first_miss = self._retries.first_miss or (
            length,
            spectrum.defect,
        )
        if (
            length < 1e-3 * first_length
            and first_defect / 2 < spectrum.defect < 1e-5
            and not stepper.is_graded(right)
        ):
            self._noise = 2 * spectrum.defect  # shrinking does not help, so this is noise in the equation
            return False
        if is_hopeless(length / min(self.end - self.start, 1.0), spectrum.defect):
            return False
        needed = spectrum.width_for(target)
        self._singular_start |= not self._finished and spectrum.fall < 100 and spectrum.troubled_ends()[0]
        # Near a singular point, many narrow networks cost less than fewer wide ones.
        near_start = self._singular_start and (not self._finished or length > 0.1 * gap(stepper.start, right))
        width = max(self.shape.width, WIDTHS[1][2]) if near_start else wider(self.shape.width, needed, 1)
        if width > self.shape.width and not too_large(replace(self.shape, width=width), 1):
            self.shape = replace(self.shape, width=width)
            if needed <= 1.2 * width:
                return True
        if cuts := known_cuts(self.lowered, field, 0, len(self._finished), found, spectrum.defect < 0.1):
            stepper.cut(right, cuts)
            return True
        share = min(max((0.9 * self.shape.width / needed) ** 1.2, 0.25), 0.7)
        return stepper.grade(right, spectrum, target, self.shape.width) or stepper.shorten(
            right, share, spectrum.fall < 300
        )

    def _spans_too_many_orders(self, check: Check) -> bool:
        """Within a piece rounding follows the largest value, and swamps small ones that may yet grow."""
        size, allowed = (
            self._yardstick(check),
            max(self.settings.tolerance / 30, 1e-14),
        )
        if self._keeps_small_values:
            values = check.reference[0] @ inspection(check.reference.shape[-1])[1].T
            size, allowed = np.abs(values[:, -values.shape[1] // 3 :]).max(axis=1), max(allowed / 10, 1e-14)
        rounding = relative(check.own_rounding[0], np.maximum(size, 1 / _LARGEST_VALUE)).max()
        if rounding <= max(allowed, self._tolerated_rounding) or any(self.lowered.first_kind):
            return False
        if helped := rounding < self._retries.rounding / 2:
            self._retries.rounding = rounding
        else:
            self._tolerated_rounding = 3 * rounding
        return bool(helped)

    def _accept(self, trained: Trained, check: Check, right: Edge, target: float) -> None:
        finished, stepper, length = self._finished, self._stepper, gap(self._stepper.here, right)
        finished.append(right, trained, check)
        growth = self._growth(check, target)
        if self._singular_start and 0.3 < (share := length / gap(stepper.start, right)) < 1:
            growth = math.sqrt(growth) * min(1 / (1 - share), 8.0)  # in proportion to the distance from it
        if self._retries.failures or self._retries.outgrown or math.isfinite(self._retries.rounding):
            growth = min(growth, 1.5)
        stepper.advance(right, length * growth)
        self._retries = _Retries()
        if self._has_settled(check) if math.isinf(self.end) else stepper.finished:
            return self._end_of_pass()
        if stop := self._reason_to_stop(check):
            if stop.cause == "conditioning" and self._may_keep_small_values():
                self._best = self.candidate()
                return self._begin()
            if stop.cause == "conditioning" and check.error.max() > _MOSTLY * check.rounding.max():
                return self._again_after_swamping(stop)
            return self._finish(stop)
        return self._plan()

    def _again_after_swamping(self, stop: Stop) -> None:
        """Early errors that were not rounding have swamped the solution, so aim at rounding."""
        if self.settings.tolerance * _AIM * self._tightening <= _TIGHTEST_AIM:
            return self._finish(replace(stop, cause="unresolved"))
        self._best, self._tightening = self.candidate(), _TIGHTEST_AIM / 2 / (self.settings.tolerance * _AIM)
        return self._begin()

    def _has_settled(self, check: Check) -> bool:
        return bool(relative(check.unsettled, self._finished.size).max() <= self.settings.tolerance / 10)

    def _reason_to_stop(self, check: Check) -> Stop | None:
        finished = self._finished
        errors = relative(check.error[0], np.maximum(finished.size, self._expected))
        swamped = errors.min() > 0.03 and np.all(check.error[0] > 100 * check.own_rounding[0])
        endless = self._stepper.finished or len(finished) > _MOST_UNSETTLED_PIECES + len(self.edges)
        if math.isinf(self.end) and (endless or finished.size.max() > 1e100):
            return Stop("unsettled")
        if errors.max() > self.settings.tolerance and finished.blows_up(growth=1.5 if swamped else 1e4):
            return Stop("blow-up", finished.end)
        if finished.size.max() > _LARGEST_VALUE and not self._stepper.finished:
            return Stop("overflow", finished.end)
        if swamped:
            return Stop("conditioning", finished.end)
        return Stop("size", finished.end) if len(finished) >= self.settings.max_pieces else None

    def _growth(self, check: Check, target: float) -> float:
        """How much longer the next piece can be, by how few terms this one needed."""
        series = np.abs(check.reference[0])
        allowed = np.maximum(target * self._yardstick(check), 30 * series[:, -4:].max(axis=1))
        used = max(int((np.cumsum(series[:, ::-1], axis=1) > allowed[:, None]).sum(axis=1).max()), 1)
        return float(min(max((0.88 * self.shape.width / used) ** 1.3, 0.8), 8.0))

    def _may_keep_small_values(self) -> bool:
        """Turn to accuracy beside each piece's own size, if that is untried and the solution has dipped."""
        helps = not self._keeps_small_values and self._finished.dips()
        self._keeps_small_values |= helps
        return helps

    def _end_of_pass(self) -> None:
        """If early errors have grown past the tolerance, march again with more care."""
        self._complete, finished, tolerance = True, self._finished, self.settings.tolerance
        estimate, rounding = finished.candidate(complete=True).estimate, finished.rounding()
        self._passes.append((self._tightening, estimate))
        if estimate <= tolerance:
            return self._finish(None)
        if not self.shape.nearly_linear and rounding < estimate / _MOSTLY:
            return self._finish(Stop("training"))
        if self._may_keep_small_values():
            self._best, self._passes = self.candidate(), []
            return self._begin()
        if rounding > estimate / _MOSTLY and (rounding > tolerance or len(self._passes) > 1):
            return self._finish(Stop("conditioning"))
        if len(self._passes) >= _MOST_PASSES or (
            len(self._passes) > 1 and estimate > self._passes[-2][1] / 2
        ):
            return self._finish(Stop("unresolved", finished.worst_place()))
        # The estimate falls like some power of the aim; two passes show which.
        (old_aim, old_estimate), power = self._passes[max(len(self._passes) - 2, 0)], 1.0
        if old_aim > self._tightening and old_estimate > estimate:
            power = min(
                max(math.log(old_estimate / estimate) / math.log(old_aim / self._tightening), 0.2), 1.0
            )
        self._tightening *= max(min(1e-2, 1e-2 * tolerance / estimate), 1e-12) ** (1 / power)
        self._best, self._expected = self.candidate(), finished.size
        return self._begin()

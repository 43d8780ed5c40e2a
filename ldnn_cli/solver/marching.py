"""The planner for Volterra problems: one piece at a time from the left, each on the finished ones."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ldnn_cli.network.ldnn import LDNN, Architecture, joined
from ldnn_cli.operators.breakpoints import Features, finite_part
from ldnn_cli.operators.field import Field, resized
from ldnn_cli.operators.lowering import Lowered
from ldnn_cli.operators.mesh import Axis, Edge, gap, moved
from ldnn_cli.problem.numeric import Array
from ldnn_cli.problem.settings import Settings
from ldnn_cli.solver.answer import Answer, Stop, failure
from ldnn_cli.solver.infinity import FARTHEST
from ldnn_cli.solver.refinement import WIDTHS, Spectrum, graded_cuts, known_cuts, relative, separated, wider
from ldnn_cli.solver.trainer import Trained
from ldnn_cli.solver.verification import Check
from ldnn_cli.solver.window import Past, Window, too_large

_AIM = 1e-3  # of the tolerance, for each piece's defect: it may grow on the way
_AIM_AT_SINGULARITY = 3e-2  # there each digit costs pieces, and the defect is too narrow to carry far
_MOST_PASSES = 3
_MOST_UNSETTLED_PIECES = 150


@dataclass(frozen=True)
class _Piece:
    network: LDNN
    size: Array
    error: Array
    rounding: Array
    residual: float


@dataclass
class _Retries:
    """What has been tried since the last piece was finished."""

    failures: int = 0
    gradings: int = 0
    first_miss: tuple[float, float] | None = None  # length and defect
    graded_miss: tuple[float, float] | None = None
    rounding: float = math.inf


class Marching:
    def __init__(self, lowered: Lowered, settings: Settings, shape: Architecture, features: Features) -> None:
        self.lowered, self.settings, self.features, self.shape = lowered, settings, features, shape
        self.start, self.end = lowered.domain[0]
        self.window: Window | None = None
        self.stop: Stop | None = None
        self._tightening, self._passes = 1.0, 0
        self._expected = np.zeros(shape.unknowns)  # the solution's size, from rough looks ahead
        self._best: Answer | None = None
        self._met_singularity = False
        self._begin()

    def _begin(self) -> None:
        self._passes += 1
        self._edges: list[Edge] = [(self.start, 0.0)]
        self._pieces: list[_Piece] = []
        self._past: Past | None = None
        # Edges still to be met, each with whether the piece up to it was sized by grading.
        self._ahead = [
            ((float(point), 0.0), False) for point in (*self.features.edges, min(self.end, FARTHEST))
        ]
        self._landmarks = {*self._edges, *(edge for edge, _ in self._ahead)}
        self._size = np.zeros(self.shape.unknowns)
        self._noise = self._tolerated_rounding = self._unsettled = 0.0
        self._retries = _Retries()
        self._plan(finite_part(self.start, self.end, 4.0)[1] - self.start)

    def _plan(self, step: float, warm: Field | None = None) -> None:
        here, (edge, graded) = self._edges[-1], self._ahead[0]
        room = gap(here, edge)
        if not graded and room > 1.2 * step:
            edge = (separated(here, [moved(here, min(step, room / 2))], edge) or [edge])[0]
        self.window = Window(
            [Axis.of([*self._edges, edge])], self.shape, self._past, warm, self._retries.failures in (3, 6)
        )

    def answer(self) -> Answer:
        marched = self._marched() if self._pieces else None
        if marched and not (
            self._best and self._best.errors is not None and self._best.estimate < marched.estimate
        ):
            return marched
        assert self._best is not None
        return self._best

    def _marched(self) -> Answer:
        errors = relative(
            np.max([piece.error for piece in self._pieces], axis=0) + self._unsettled, self._size
        )
        network = joined([piece.network for piece in self._pieces])
        return Answer(
            network,
            [Axis.of(self._edges)],
            errors,
            max(piece.residual for piece in self._pieces),
            not self._ahead,
        )

    def review(self, trained: Trained, check: Check | None) -> None:
        assert self.window is not None
        mesh = self.window.mesh
        left, right = mesh[0].edge(-2), mesh[0].edge(-1)
        failed = failure(trained, check)
        if not self._pieces:
            self._keep_as_fallback(trained, None if failed else check, right)
        if failed or check is None:
            return self._after_failure(failed or Stop("undefined"), left, right)
        size = np.maximum(self._size, check.size[0])
        if not np.isfinite(check.error).all() and relative(check.defect[0], size).max() < 1e-3:
            return self._after_failure(Stop("no-solution"), left, right)
        defects = relative(check.defect[0], np.maximum(size, self._expected))
        worst = int(defects.argmax())
        spectrum = Spectrum(check.symptom[0, worst], self.shape.width, defects[worst])
        singular = self._ahead[0] == (right, True) or (spectrum.fall < 1e3 and any(spectrum.troubled_ends()))
        target = self.settings.tolerance * (_AIM_AT_SINGULARITY if singular else _AIM) * self._tightening
        target, rounding = max(target, self._noise), relative(check.own_rounding[0], size).max()
        if spectrum.defect < 0.3 and np.isfinite(check.error).all():
            self._expected = np.maximum(self._expected, check.size[0])
        warm = self.window.field(self._past and self._past.trained, check.network, check.network.shape[-1])
        if spectrum.defect > target and self._retry(spectrum, target, left, right, warm):
            return None
        # On a piece where the solution grows by many orders, rounding at its large end swamps the small one.
        if rounding > max(self.settings.tolerance / 30, 1e-14, self._tolerated_rounding) and not any(
            self.lowered.first_kind
        ):
            if rounding < self._retries.rounding / 2 and separated(
                left, [moved(left, gap(left, right) / 3)], right
            ):
                self._retries.rounding, self._ahead[0] = rounding, (self._ahead[0][0], False)
                return self._plan(gap(left, right) / 2.5, warm)
            self._tolerated_rounding = 3 * rounding
        return self._accept(trained, check, right, target) if self.window else None

    def _keep_as_fallback(self, trained: Trained, check: Check | None, right: Edge) -> None:
        """Until a piece is finished, the best answer is the first attempt, or a better one as long."""
        assert self.window is not None
        errors = None if check is None else relative(check.error[0] + check.unsettled, check.size[0])
        answer = Answer(
            trained.network, self.window.mesh, errors, check and check.residual, sum(right) == self.end
        )
        if self._best is None or answer.estimate < self._best.estimate:
            self._best = answer

    def _finish(self, stop: Stop | None) -> None:
        self.window, self.stop = None, stop

    def _after_failure(self, failed: Stop, left: Edge, right: Edge) -> None:
        self._retries.failures += 1
        step = gap(left, right) / 4 ** (1 + self._retries.failures // 4 * 2)
        too_short = step < 1e-13 * (sum(left) - self.start) or not separated(left, [moved(left, step)], right)
        hopeless = self._retries.failures > (2 if failed.cause == "divergent" else 12)
        if too_short or hopeless:
            return self._finish(self._dead_end(failed))
        self._ahead[0] = (self._ahead[0][0], False)
        return self._plan(step)

    def _dead_end(self, failed: Stop, growth: float = 1.5) -> Stop:
        here = sum(self._edges[-1])
        if not self._pieces or failed.cause == "divergent":
            return replace(failed, where=self.start if failed.cause == "undefined" else None)
        sizes = np.array([piece.size for piece in self._pieces])
        widths = Axis.of(self._edges).widths
        crowded = widths[-1] < 1e-6 * widths.max()
        calm = sizes[widths > 1e-3 * widths.max()].max(axis=0)
        if (crowded and np.any(sizes[-1] > growth * calm)) or sizes.max() > 1e150:
            return Stop("blow-up", here)
        return Stop("undefined" if failed.cause == "undefined" and not crowded else "dead-end", here)

    def _retry(self, spectrum: Spectrum, target: float, left: Edge, right: Edge, field: Field) -> bool:
        """Plan a better attempt at a piece that missed its target. False if it is as good as it gets."""
        length, retries = gap(left, right), self._retries
        warm = field if spectrum.defect < 1e-2 else None
        first_length, first_defect = retries.first_miss = retries.first_miss or (length, spectrum.defect)
        if (
            length < 1e-3 * first_length
            and first_defect / 2 < spectrum.defect < 1e-5
            and not retries.gradings
        ):
            self._noise = 2 * spectrum.defect  # shrinking does not help, so this is noise in the equation
            return False
        if length < 1e-30 * (min(self.end, self.start + 1) - self.start) and spectrum.defect > 1e-3:
            self._finish(Stop("unbounded", sum(left)))
            return True
        needed = spectrum.width_for(target)
        at_left, at_right = spectrum.troubled_ends()
        # Near a singular point, many narrow networks cost less than fewer wide ones.
        self._met_singularity |= spectrum.fall < 100 and at_left and self._edges[-1][0] == self.start
        widened = replace(self.shape, width=wider(self.shape.width, 0 if self._met_singularity else needed, 1))
        if self._met_singularity and self.shape.width >= WIDTHS[1][2] and retries.gradings + len(self._pieces) < 60:
            widened = self.shape
        if widened.width > self.shape.width and not too_large(widened, 1):
            self.shape = widened
            if needed <= 1.2 * widened.width:
                self._plan(length, warm)
                return True
        planned = self._ahead[0][0] == right
        cuts = known_cuts(
            self.lowered, field, 0, len(self._edges) - 1, self.features.peaks, spectrum.defect < 0.1
        )
        # A singular point just behind the piece looks the same as one at its edge, but needs no grading.
        at_left = at_left and left in self._landmarks
        self._landmarks.update(cuts)
        if not cuts and spectrum.fall < 1e3 and (at_left or (at_right and planned and right in self._landmarks)):
            if retries.graded_miss and length < retries.graded_miss[0]:
                power = math.log(spectrum.defect / retries.graded_miss[1]) / math.log(length / retries.graded_miss[0])
                spectrum = replace(spectrum, power=max(power, 0.05))
            retries.gradings, retries.graded_miss = retries.gradings + 1, (length, spectrum.defect)
            cuts = graded_cuts(left, right, spectrum, target, self.shape.width, min(3**retries.gradings, 20))
            if cuts:
                self._ahead[0] = (self._ahead[0][0], planned and at_right)
                self._ahead[:0] = [(cut, True) for cut in cuts]
                self._plan(length, warm)
                return True
            retries.gradings -= 1
        step = length * min(max((0.9 * self.shape.width / needed) ** 1.2, 0.25), 0.7)
        if not separated(left, cuts or [moved(left, step)], right) or step < 1e-13 * (sum(left) - self.start):
            if spectrum.defect > 1e-3:
                self._finish(self._dead_end(Stop("unresolved", sum(left))))
            return False
        self._ahead[0] = (self._ahead[0][0], False)
        # Something in here is rough. Keeping the piece's end as an edge closes in on it by bisection.
        self._ahead[:0] = [
            (edge, False) for edge in (*cuts, *[right] * (spectrum.fall < 300 and not planned))
        ]
        self._plan(length if cuts else step, warm)
        return True

    def _accept(self, trained: Trained, check: Check, right: Edge, target: float) -> None:
        length = gap(self._edges[-1], right)
        self._edges.append(right)
        self._pieces.append(
            _Piece(trained.network, check.size[0], check.error[0], check.rounding[0], check.residual)
        )
        self._size = np.maximum(self._size, check.size[0])
        new = (trained.corrected, check.reference, check.probes)
        old = (
            (self._past.trained, self._past.reference, self._past.probes)
            if self._past
            else [part[..., :0, :, :] for part in new]
        )
        chains = [np.concatenate([resized(a, b.shape[-1], 1), b], axis=-3) for a, b in zip(old, new, strict=True)]
        self._past = Past(chains[0], chains[1], chains[2], max(check.error.max(), self._past.error if self._past else 0.0))
        if self._ahead[0][0] == right:
            self._ahead.pop(0)
        if math.isinf(self.end):
            self._unsettled = check.unsettled
            last_feature = max([self.start, *self.features.edges, *self.features.peaks])
            settled = relative(check.unsettled, self._size).max() <= self.settings.tolerance / 10
            if settled and sum(right) - self.start >= 2 * (last_feature - self.start):
                self._ahead.clear()
            elif (
                not self._ahead
                or len(self._pieces) > _MOST_UNSETTLED_PIECES + len(self.features.edges)
                or self._size.max() > 1e100
            ):
                self._ahead.append((right, False))
                return self._finish(Stop("unsettled"))
        if not self._ahead:
            return self._end_of_pass()
        if len(self._pieces) >= self.settings.max_pieces:
            return self._finish(Stop("size", sum(right)))
        swamped = relative(check.error[0], np.maximum(self._size, self._expected)).min() > 0.03
        if swamped and np.all(check.error[0] > 100 * check.own_rounding[0]):
            stop = self._dead_end(Stop("conditioning"))
            return self._finish(stop if stop.cause == "blow-up" else Stop("conditioning", sum(right)))
        lost = relative(check.error[0], self._size).max() > self.settings.tolerance
        if lost and self._dead_end(Stop("blow-up"), growth=1e4).cause == "blow-up":
            return self._finish(Stop("blow-up", sum(right)))
        growth = self._growth(check, target)
        if self._met_singularity and 0.3 < (share := length / gap(self._edges[0], right)) < 1:
            # Behind lies a singular point, so pieces grow in proportion to their distance from it.
            growth = math.sqrt(growth) * min(1 / (1 - share), 8.0)
        if self._retries.failures or math.isfinite(self._retries.rounding):
            growth = min(growth, 1.5)
        self._retries = _Retries()
        return self._plan(length * growth)

    def _growth(self, check: Check, target: float) -> float:
        """How much longer the next piece can be, by how few terms this one needed."""
        allowed = np.maximum(
            target * np.maximum(self._size, self._expected),
            30 * np.abs(check.reference[0, :, -4:]).max(axis=1),
        )
        tails = np.cumsum(np.abs(check.reference[0, :, ::-1]), axis=1)[:, ::-1]
        used = max(int((tails > allowed[:, None]).sum(axis=1).max()), 1)
        return float(min(max((0.88 * self.shape.width / used) ** 1.3, 0.8), 8.0))

    def _end_of_pass(self) -> None:
        """If early defects have grown past the tolerance, march again with a tighter aim."""
        answer, tolerance = self._marched(), self.settings.tolerance
        rounding = relative(np.max([piece.rounding for piece in self._pieces], axis=0), self._size).max()
        if answer.estimate <= tolerance:
            return self._finish(None)
        if rounding > answer.estimate / 10 and (rounding > tolerance or self._passes > 1):
            return self._finish(Stop("conditioning"))
        if self._passes == _MOST_PASSES or (
            self._passes > 1 and self._best and answer.estimate > self._best.estimate / 2
        ):
            worst = max(
                range(len(self._pieces)), key=lambda i: relative(self._pieces[i].error, self._size).max()
            )
            trainable = self.shape.nearly_linear and self.settings.gauss_newton_steps > 5
            return self._finish(
                Stop("unresolved", sum(self._edges[worst])) if trainable else Stop("training")
            )
        self._best, self._expected = answer, self._size
        self._tightening *= max(min(1e-2, 1e-2 * tolerance / answer.estimate), 1e-12)
        return self._begin()

"""The planner for equations in which every point may depend on every other: all pieces train together."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ldnn_cli.network.ldnn import Architecture
from ldnn_cli.operators.breakpoints import Features, finite_part
from ldnn_cli.operators.field import Field
from ldnn_cli.operators.lowering import Lowered
from ldnn_cli.operators.mesh import Axis, Edge, Mesh, cell_count, cell_pieces, gap, moved
from ldnn_cli.problem.numeric import Array
from ldnn_cli.problem.settings import Settings
from ldnn_cli.solver.answer import Answer, Stop, failure
from ldnn_cli.solver.infinity import FARTHEST, centre
from ldnn_cli.solver.refinement import WIDTHS, Spectrum, graded_cuts, known_cuts, relative, separated, wider
from ldnn_cli.solver.trainer import Trained
from ldnn_cli.solver.verification import Check
from ldnn_cli.solver.window import Window, too_large

_AIM = 1 / 30  # of the tolerance, for each piece's defect
_MOST_FAILURES = 3
_PATIENCE = 9  # rounds that do not halve the estimate
_OUTWARD = 3.0  # each further piece of a half-line ends this many times as far out


class Whole:
    def __init__(
        self, lowered: Lowered, settings: Settings, shape: Architecture, features: Sequence[Features]
    ) -> None:
        self.lowered, self.settings, self.features = lowered, settings, features
        mesh = [self._first_axis(k) for k in range(len(features))]
        if too_large(shape, cell_count(mesh)) and settings.adapt:
            shape = replace(shape, width=min(shape.width, WIDTHS[shape.variables][0]))
        if too_large(shape, cell_count(mesh)):
            mesh = [Axis.of([axis.edge(0), axis.edge(-1)]) for axis in mesh]
        self.window: Window | None = Window(mesh, shape)
        self.stop: Stop | None = None
        self._best: Answer | None = None
        self._failures: list[Stop] = []
        self._rounds = self._idle = self._gradings = 0
        self._tried_for_rounding = self._retrained = False

    def _first_axis(self, axis: int) -> Axis:
        low, high = self.lowered.domain[axis]
        features, middle = self.features[axis], centre(self.lowered)
        points = {*finite_part(low, high), *features.edges.tolist()}
        for end, unit in zip((low, high), finite_part(low, high), strict=True):
            if math.isinf(end):
                marks = (np.concatenate([features.edges, features.peaks]) - middle) / (unit - middle)
                count = math.ceil(math.log(2.5 * marks.max(initial=1.0), _OUTWARD)) + 2
                points |= {middle + (unit - middle) * _OUTWARD**k for k in range(count)}
        first, *inner, last = ((point, 0.0) for point in sorted(points))
        return Axis.of([first, *separated(first, inner, last), last])

    def answer(self) -> Answer:
        assert self._best is not None
        return self._best

    def review(self, trained: Trained, check: Check | None) -> None:
        window = self.window
        assert window is not None
        self._rounds += 1
        if (failed := failure(trained, check)) or check is None:
            assert failed is not None
            if self._best is None or self._best.errors is None:
                self._best = Answer(trained.network, window.mesh, None, None)
            return self._after_failure(window, failed)
        scale = check.size.max(axis=0)
        errors = relative(check.error.max(axis=0) + check.unsettled, scale)
        answer = Answer(trained.network, window.mesh, errors, check.residual)
        self._idle = 0 if self._best is None or answer.estimate < self._best.estimate / 2 else self._idle + 1
        if self._best is None or answer.estimate <= self._best.estimate:
            self._best = answer
        if answer.estimate <= self.settings.tolerance:
            return self._finish(None)
        return self._after_miss(window, check, scale)

    def _finish(self, stop: Stop | None) -> None:
        self.window, self.stop = None, stop

    def _go_on(self, mesh: Mesh, shape: Architecture, warm: Field | None, otherwise: Stop) -> None:
        if too_large(shape, cell_count(mesh)) or cell_count(mesh) > self.settings.max_pieces:
            return self._finish(otherwise)
        self.window = Window(mesh, shape, warm=warm)
        return None

    def _after_failure(self, window: Window, failed: Stop) -> None:
        """Too coarse a mesh can fail too, so a failure counts once it has outlasted refinement."""
        last, shape = self._failures[-1] if self._failures else None, window.architecture
        self._failures.append(failed)
        same_fold = bool(last and last.where and failed.where and abs(failed.where / last.where - 1) < 0.02)
        final = failed.cause == "divergent" or not self.settings.adapt or len(self._failures) > _MOST_FAILURES
        if final or (same_fold and len(self._failures) > 2):
            return self._finish(failed)
        if shape.width < WIDTHS[shape.variables][2]:
            return self._go_on(window.mesh, replace(shape, width=WIDTHS[shape.variables][2]), None, failed)
        return self._go_on(
            [_divided(axis, 4 // shape.variables if len(axis) < 8 else 2) for axis in window.mesh],
            shape,
            None,
            failed,
        )

    def _after_miss(self, window: Window, check: Check, scale: Array) -> None:
        tolerance, shape = self.settings.tolerance, window.architecture
        defects = relative(check.defect, scale)
        rounding, unsettled = (relative(part, scale).max() for part in (check.rounding, check.unsettled))
        worst = int(defects.max(axis=1).argmax())
        blame = self._blame(window, worst, defects.max(), rounding, unsettled)
        if not self.settings.adapt or self._idle >= _PATIENCE or blame.cause == "unbounded":
            return self._finish(blame)
        field = Field(window.mesh, check.network)
        warm = field if defects.max() < 1e-2 else None
        target = min(_AIM * tolerance, defects.max() / 10) if unsettled < tolerance / 3 else _AIM * tolerance
        # While the solution still drifts, the end of the last piece bends it; extend before chasing digits.
        target = max(target, min(1e-3 * unsettled, 1e-4), 1e-2 * min(rounding, 1e-8))
        mesh, width = self._refined(field, check, defects, target, shape)
        if unsettled > tolerance / 3:
            mesh = [self._extended(mesh[0], 1 + self._rounds // 3)]
            if np.abs(mesh[0].anchors).max() > FARTHEST:
                return self._finish(blame)
        if cell_count(mesh) > cell_count(window.mesh) or width > shape.width:
            if rounding > tolerance and defects.max() < rounding and self._idle >= 2:
                return self._finish(blame)
            return self._go_on(
                mesh,
                replace(shape, width=width),
                warm,
                replace(blame, cause="size") if blame.cause == "unresolved" else blame,
            )
        if not self._retrained and rounding < tolerance / 2:  # the quadrature may have followed a poor start
            self._retrained = True
            return self._go_on(mesh, replace(shape, width=wider(width, 0, shape.variables)), warm, blame)
        if not self._tried_for_rounding and tolerance > 1e-14:  # smaller pieces span a smaller range of sizes
            self._tried_for_rounding = True
            return self._go_on([_divided(axis, 2) for axis in mesh], shape, warm, blame)
        return self._finish(blame)

    def _blame(self, window: Window, worst: int, defect: float, rounding: float, unsettled: float) -> Stop:
        axis, piece = window.mesh[0], cell_pieces(window.mesh)[0][worst]
        where = sum(axis.edge(piece)) + axis.widths[piece] / 2
        if axis.widths[piece] < 1e-30 * axis.widths.max() and defect > 1e-3 and unsettled < 1e-3:
            return Stop("unbounded", where)
        if unsettled > max(self.settings.tolerance / 3, rounding):
            return Stop("unsettled")
        if rounding > max(self.settings.tolerance / 4, defect):
            return Stop("conditioning")
        undertrained = not self.settings.gauss_newton_steps or defect < _AIM * self.settings.tolerance
        return Stop("training") if undertrained else Stop("unresolved", where)

    def _refined(
        self, field: Field, check: Check, defects: Array, target: float, shape: Architecture
    ) -> tuple[Mesh, int]:
        variables, pieces = shape.variables, cell_pieces(field.mesh)
        rough: dict[tuple[int, int], tuple[Spectrum, float]] = {}  # by axis and piece
        for cell in np.argsort(defects.max(axis=1)):
            unknown = int(defects[cell].argmax())
            for axis in range(variables):
                spectrum = Spectrum.along(
                    check.symptom[cell, unknown], axis, variables, shape.width, defects[cell, unknown]
                )
                if spectrum.defect > max(
                    target, rough[axis, pieces[axis][cell]][1] if (axis, pieces[axis][cell]) in rough else 0
                ):
                    rough[axis, pieces[axis][cell]] = spectrum, spectrum.defect
        if not rough:
            return field.mesh, shape.width
        needed = max(spectrum.width_for(target) for spectrum, _ in rough.values())
        width = wider(shape.width, needed, variables)
        widest = WIDTHS[variables][-1]
        if (
            width > shape.width
            and needed <= 1.15 * widest
            and not too_large(replace(shape, width=width), len(defects))
        ):
            return field.mesh, width
        # Many pieces do best at a middling width, as the cost grows with the square of the total.
        width = max(shape.width, WIDTHS[variables][2])
        width = shape.width if too_large(replace(shape, width=width), 2 * len(defects)) else width
        self._gradings += 1
        cuts: list[dict[int, list[Edge]]] = [{} for _ in field.mesh]
        for (axis, piece), (spectrum, _) in rough.items():
            left, right = field.mesh[axis].edge(piece), field.mesh[axis].edge(piece + 1)
            if width == shape.width or spectrum.width_for(target) > width:
                most = min(3**self._gradings, 20) if variables == 1 else 2
                cuts[axis][piece] = (
                    known_cuts(
                        self.lowered, field, axis, piece, self.features[axis].peaks, defects.max() < 0.1
                    )
                    or graded_cuts(left, right, spectrum, target, width, most)
                    or _even_cuts(left, right, 4 if spectrum.fall < 3 and variables == 1 else 2)
                )
        return [_with_cuts(axis, own) for axis, own in zip(field.mesh, cuts, strict=True)], width

    def _extended(self, axis: Axis, count: int) -> Axis:
        edges, middle = axis.edges(), centre(self.lowered)
        for _ in range(count):
            before, after = (
                [(middle + _OUTWARD * (edges[i][0] - middle), 0.0)] * math.isinf(self.lowered.domain[0][i])
                for i in (0, -1)
            )
            edges = before + edges + after
        return Axis.of(edges)


def _even_cuts(left: Edge, right: Edge, parts: int) -> list[Edge]:
    return separated(left, [moved(left, gap(left, right) * k / parts) for k in range(1, parts)], right)


def _with_cuts(axis: Axis, cuts: dict[int, list[Edge]]) -> Axis:
    return Axis.of(edge for piece, left in enumerate(axis.edges()) for edge in (left, *cuts.get(piece, [])))


def _divided(axis: Axis, parts: int) -> Axis:
    return _with_cuts(axis, {i: _even_cuts(axis.edge(i), axis.edge(i + 1), parts) for i in range(len(axis))})

"""The planner for equations in which every point may depend on every other: all pieces train together."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ldnn_cli.basis.field import Field, relative
from ldnn_cli.basis.mesh import Axis, Mesh, cell_count, cell_pieces
from ldnn_cli.expression.numeric import Array
from ldnn_cli.network.ldnn import Architecture
from ldnn_cli.operators.lowering import Lowered
from ldnn_cli.planning.diagnosis import at_a_point, is_hopeless
from ldnn_cli.planning.planner import AT_A_SINGULAR_POINT, Candidate, Stop, failure, unverified
from ldnn_cli.planning.spectrum import GOOD_START, WIDTHS, plain_misses, wider
from ldnn_cli.planning.subdivision import Subdivider, divided, rough_pieces
from ldnn_cli.problem.settings import Settings
from ldnn_cli.training.trainer import Trained
from ldnn_cli.training.window import Window, too_large
from ldnn_cli.verification.estimate import Check

_AIM = 1 / 30  # of the tolerance, for each piece's defect
_MOST_FAILURES = 3
_MOST_PREVIEWS = 6  # refinements that are not verified first
_TELLING_DEFECT = 0.3
_PATIENCE = 12  # rounds that do not halve the estimate


class AllAtOnce:
    def __init__(
        self, lowered: Lowered, settings: Settings, shape: Architecture, edges: Sequence[Array]
    ) -> None:
        self.lowered, self.settings, self._subdivider = (
            lowered,
            settings,
            Subdivider(lowered, edges),
        )
        mesh = self._subdivider.first_mesh()
        if too_large(shape, cell_count(mesh)) and settings.adapt:
            shape = replace(shape, width=min(shape.width, WIDTHS[shape.variables][0]))
        if too_large(shape, cell_count(mesh)):
            mesh = [Axis.of([axis.edge(0), axis.edge(-1)]) for axis in mesh]
        self.window: Window | None = Window(mesh, shape)
        self.stop: Stop | None = None
        self._best: Candidate | None = None
        self._failures: list[Stop] = []
        self._rounds = self._idle = self._previews = 0
        self._first_size: Array | None = None
        self._tried_smaller = self._tried_wider = False

    def candidate(self) -> Candidate:
        assert self._best is not None
        return self._best

    def preview(self, trained: Trained) -> Trained | None:
        window, tolerance = self.window, self.settings.tolerance
        assert window is not None
        if self._previews >= _MOST_PREVIEWS or not (self.settings.adapt and self.lowered.bounded):
            return trained
        scale = trained.sizes.max(axis=0)
        misses = plain_misses(trained, scale, np.array(_AIM * tolerance))
        worst = max((spectrum.defect for spectrum in misses.values()), default=0.0)
        if not tolerance < worst < _TELLING_DEFECT:
            return trained
        field, shape = Field(window.mesh, trained.corrected), window.architecture
        rough = {(0, cell): spectrum for cell, spectrum in misses.items()}
        mesh, width = self._subdivider.refined(field, rough, _AIM * tolerance, shape, [np.zeros(0)])
        same = cell_count(mesh) == cell_count(window.mesh) and width == shape.width
        if same or not self._fits(mesh, shape := replace(shape, width=width)):
            return trained
        self._previews += 1
        self._first_size = scale if self._first_size is None else self._first_size
        self._best = self._best or unverified(trained, window.mesh)
        self.window = Window(mesh, shape, warm=field if worst < GOOD_START else None)
        return None

    def _fits(self, mesh: Mesh, shape: Architecture) -> bool:
        return not too_large(shape, cell_count(mesh)) and cell_count(mesh) <= self.settings.max_pieces

    def review(self, trained: Trained, check: Check | None) -> None:
        window = self.window
        assert window is not None
        self._rounds += 1
        if (failed := failure(trained, check)) or check is None:
            if self._best is None or self._best.errors is None:
                self._best = unverified(trained, window.mesh)
            return self._after_failure(window, failed or Stop("undefined"))
        scale = check.size.max(axis=0)
        self._first_size = scale if self._first_size is None else self._first_size
        errors = relative(check.error.max(axis=0) + check.unsettled, scale)
        candidate = Candidate(trained.network, window.mesh, errors, check.residual)
        # A feature that has just been found is progress, though it raises the estimate.
        better = self._best is None or candidate.estimate < self._best.estimate / 2
        self._idle = 0 if better else self._idle + (not any(map(len, check.cuts)))
        self._best = min(candidate, self._best or candidate, key=lambda each: each.estimate)
        if candidate.estimate <= self.settings.tolerance:
            return self._finish(None)
        return self._after_miss(window, check, scale)

    def _finish(self, stop: Stop | None) -> None:
        self.window, self.stop = None, stop

    def _go_on(self, mesh: Mesh, shape: Architecture, warm: Field | None, otherwise: Stop) -> None:
        if not self._fits(mesh, shape):
            self._finish(otherwise)
        else:
            self.window = Window(mesh, shape, warm=warm)

    def _after_failure(self, window: Window, failed: Stop) -> None:
        """Too coarse a mesh can fail too, so a failure counts once it has outlasted refinement."""
        last, shape = self._failures[-1] if self._failures else None, window.architecture
        self._failures.append(failed)
        same_fold = bool(last and last.where and failed.where and abs(failed.where / last.where - 1) < 0.02)
        final = (
            failed.cause in ("divergent", *AT_A_SINGULAR_POINT)
            or not self.settings.adapt
            or len(self._failures) > _MOST_FAILURES
        )
        # Once one mesh has resolved a linear equation's singular mode, no finer one will lose it.
        final |= failed.cause == "singular" and self.lowered.linear and last == failed
        if final or (same_fold and len(self._failures) > 2) or (shape.variables > 1 and last):
            return self._finish(failed)
        if shape.width < WIDTHS[shape.variables][2]:
            return self._go_on(window.mesh, replace(shape, width=WIDTHS[shape.variables][2]), None, failed)
        return self._go_on(divided(window.mesh, 4 if len(window.mesh[0]) < 8 else 2), shape, None, failed)

    def _after_miss(self, window: Window, check: Check, scale: Array) -> None:
        tolerance, shape = self.settings.tolerance, window.architecture
        defects = relative(check.defect, scale)
        rounding, unsettled = (relative(part, scale).max() for part in (check.rounding, check.unsettled))
        error = relative(check.error, scale).max()
        resolved = defects.max() < tolerance and 30 * max(defects.max(), rounding) < error < np.inf
        if resolved and not self.lowered.bounded:
            unsettled = max(unsettled, error)  # the integrals still feel where the pieces end
        blame, hopeless = self._blame(window, check, defects, rounding, unsettled)
        endless = (
            blame.cause == "unsettled"
            and self._rounds > 4
            and not any(check.beyond.reaches)
            and min(unsettled, defects[[0, -1]].max()) > 0.03
        )
        at_floor = (
            not check.modes.unresolved.any() and rounding > max(tolerance, defects.max()) and self._idle >= 2
        )
        if not self.settings.adapt or self._idle >= _PATIENCE or hopeless or endless or at_floor:
            return self._finish(blame)
        undertrained = not (self.settings.trains_to_the_end and shape.nearly_linear)
        if (
            undertrained
            and not check.modes.unresolved.any()
            and unsettled < tolerance
            and relative(check.error, scale).max() > 30 * defects.max()
        ):
            return self._finish(Stop("training"))
        field = Field(window.mesh, check.network)
        warm = field if defects.max() < GOOD_START else None
        target = min(_AIM * tolerance, defects.max() / 10) if unsettled < tolerance / 3 else _AIM * tolerance
        # While the solution still drifts, the end of the last piece bends it; extend before chasing digits.
        target = max(target, min(1e-3 * unsettled, 1e-4), 1e-2 * min(rounding, 1e-8))
        target *= 20 ** (shape.variables - 1)  # a sum over a square of terms overstates their largest value
        # A mode that is not resolved counts as a defect as many times over the target.
        strained = (check.modes.strain > 1) & (defects <= target)
        symptoms = np.where(strained[..., None], check.modes.series, check.symptom)
        defects = np.where(strained, 2 * check.modes.strain * target, defects)
        mesh, width = self._subdivider.refined(
            field, rough_pieces(window.mesh, symptoms, defects, target, shape), target, shape, check.cuts
        )
        halved = divided(window.mesh, 2, check.modes.hiding)
        mesh = [
            new if len(new) > len(old) else other
            for new, old, other in zip(mesh, window.mesh, halved, strict=True)
        ]
        if unsettled > tolerance / 3:
            if (longer := self._subdivider.extended(mesh[0], check.beyond, unsettled / tolerance)) is None:
                return self._finish(blame)
            mesh = [longer]
        if cell_count(mesh) > cell_count(window.mesh) or width != shape.width:
            too_many = replace(blame, cause="size") if blame.cause == "unresolved" else blame
            return self._go_on(mesh, replace(shape, width=width), warm, too_many)
        if (
            not self._tried_wider and rounding < tolerance / 2
        ):  # the quadrature may have followed a poor start
            self._tried_wider = True
            return self._go_on(mesh, replace(shape, width=wider(width, 0, shape.variables)), warm, blame)
        if not self._tried_smaller and tolerance > 1e-14:  # smaller pieces span a smaller range of sizes
            self._tried_smaller = True
            return self._go_on(divided(mesh, 2), shape, warm, blame)
        return self._finish(blame)

    def _blame(
        self, window: Window, check: Check, defects: Array, rounding: float, unsettled: float
    ) -> tuple[Stop, bool]:
        """What keeps the answer from the tolerance, and whether more pieces have no hope of curing it."""
        assert self._first_size is not None
        cell = (
            check.modes.unresolved.argmax()
            if check.modes.unresolved.any() and not defects.any()
            else defects.max(axis=1).argmax()
        )
        axis, piece = window.mesh[0], cell_pieces(window.mesh)[0][cell]
        where, tolerance = sum(axis.edge(piece)) + axis.widths[piece] / 2, self.settings.tolerance
        beside = axis.widths.max() if self.lowered.bounded else 1.0
        if is_hopeless(axis.widths[piece] / beside, defects.max()) and unsettled < 1e-3:
            return at_a_point(self._first_size, check.size[cell], where), True
        if unsettled > max(tolerance / 3, rounding):
            return Stop("unsettled"), False
        if check.modes.unresolved.any():
            return Stop("unresolved", where), False
        if rounding > max(tolerance / 4, defects.max()):
            return Stop("conditioning"), False
        undertrained = not self.settings.trains_to_the_end or defects.max() < _AIM * tolerance
        return Stop("training") if undertrained else Stop("unresolved", where), False

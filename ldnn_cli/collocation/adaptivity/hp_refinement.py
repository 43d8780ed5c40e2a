"""Global hp-adaptivity, for equations in which every point may depend on every other.

All pieces are solved together, and the error is estimated. Where the Legendre coefficients of a piece decay
fast, the degree is raised (p-refinement). Where they do not, the piece is cut (h-refinement): at a known
feature, geometrically toward a singular end, or else evenly. A half-line is lengthened until the solution has
settled. This is repeated until the estimate meets the tolerance or stops falling.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ldnn_cli.collocation.adaptivity.decay import (
    GOOD_START,
    MIDDLING_WIDTH,
    TELLING_TRUNCATION,
    WIDTHS,
    Decay,
    plain_misses,
    wider,
)
from ldnn_cli.collocation.adaptivity.finished_pieces import at_a_point, is_hopeless
from ldnn_cli.collocation.adaptivity.grading import Grader, known_cuts
from ldnn_cli.collocation.adaptivity.planner import (
    AT_A_SINGULAR_POINT,
    Candidate,
    Stop,
    failure,
    without_estimate,
)
from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.approximation import Space
from ldnn_cli.collocation.basis.field import Field, interpolate, magnitudes, relative, tail
from ldnn_cli.collocation.basis.formulas import is_formula, values_of
from ldnn_cli.collocation.basis.mesh import (
    FARTHEST,
    Axis,
    Mesh,
    Piece,
    axis_of,
    cell_count,
    cell_pieces,
    graded_mesh,
    pieces_of,
    separated,
)
from ldnn_cli.collocation.estimate.estimate import Check
from ldnn_cli.collocation.estimate.infinite_domain import Beyond
from ldnn_cli.collocation.newton.gauss_newton import Trained
from ldnn_cli.collocation.newton.window import Start, Window, too_large
from ldnn_cli.collocation.operators.lowered import Lowered, centre
from ldnn_cli.collocation.operators.lowering import TRIVIAL
from ldnn_cli.collocation.operators.sampler import finite_part
from ldnn_cli.expression.calculus import at_limits
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Expr, Integral, children, free_symbols
from ldnn_cli.problem.settings import Settings

# ------------------------------------------------------------------------------------------------------------
# The meshes: the first one, and finer or longer ones.

_OUTWARD = 3.0  # each of the first pieces of a half-line ends this many times as far out
_BEYOND_BREAKPOINTS = 2.5  # times the farthest, and a piece more
_LEAST_EXTENSION, _MOST_EXTENSION = 2.2, 10.0  # e-folds, and times those of the last extension
_LONGEST_EXTENSION = 7.0  # e-folds on one piece, across which an integral amplifies rounding by as many
_THINNEST_LAYER = 27.0  # e-folds
_SETTLED_DRIFT = 0.1  # of what is allowed
# A need this far beyond a new width is worth trying with it, by the number of variables. In two a cut makes
# four cells of one, so widening gets the benefit of the doubt.
_PROMISING = {1: 1.15, 2: 1.8}
_FLAT_FALL = 3.0  # a piece whose coefficients fall by less is cut in four
_FEW_CELLS, _MOST = 2, 0.75  # on more, the widest layer costs more than cutting does, unless most need it
_LARGEST_WAVE = 30.0  # truncation indicator
# Of the worst truncation indicator, and the most that its coefficients fall by.
_ECHO, _ECHO_FALL = 0.3, 100.0
_SPOILT = 0.3  # a truncation indicator with which one layer spoils all pieces
_MOST_CURES = 3  # rounds spent on such a layer alone

Rough = Mapping[tuple[int, int], Decay]  # by axis and piece


def span_to_settle(history: Sequence[tuple[float, float]]) -> float:
    """The e-folds to reach out by, from the distances reached so far and the excess at each.

    The excess is taken to go on falling by the same power of the distance.
    """
    if len(history) < 2 or not _SETTLED_DRIFT < history[-1][1] < history[-2][1] / 2 < math.inf:
        return _LEAST_EXTENSION * (1 + len(history) // 4)
    (near, before), (far, excess) = history[-2:]
    share = math.log(excess / _SETTLED_DRIFT) / math.log(before / excess)
    return max(min(share, _MOST_EXTENSION) * math.log(far / near), _LEAST_EXTENSION)


class Subdivider:
    """Makes the meshes of a global solve, whose edges always include the breakpoints."""

    def __init__(self, lowered: Lowered, edges: Sequence[Array]) -> None:
        self.lowered, self.edges, self._rounds = lowered, edges, 0
        self._extensions: tuple[list[tuple[float, float]], ...] = [], []
        self._graders = [Grader(lowered, k, [*lowered.domain[k], *inner]) for k, inner in enumerate(edges)]

    def first_mesh(self) -> list[Axis]:
        """Return the pieces between the breakpoints, and on a half-line a few of geometrically growing
        length.
        """
        mesh, middle = [], centre(self.lowered)
        for (low, high), edges in zip(self.lowered.domain, self.edges, strict=True):
            points = {*finite_part(low, high), *edges.tolist()}
            for end, unit in zip((low, high), finite_part(low, high), strict=True):
                if math.isinf(end):
                    marks = (edges - middle) / (unit - middle)
                    count = math.ceil(math.log(_BEYOND_BREAKPOINTS * marks.max(initial=1.0), _OUTWARD)) + 2
                    points |= {middle + (unit - middle) * _OUTWARD**k for k in range(count)}
            first, *inner, last = ((point, 0.0) for point in sorted(points))
            mesh.append(Axis.of([first, *separated(first, inner, last), last]))
        return mesh

    def admits(self, mesh: Mesh) -> bool:
        """Whether another solve's mesh has the ends and the edges that this one needs."""
        return all(
            np.isin([*filter(math.isfinite, ends), *edges], axis.anchors).all()
            and ends[0] <= axis.anchors[0] <= axis.anchors[-1] <= ends[1]
            for ends, edges, axis in zip(self.lowered.domain, self.edges, mesh, strict=True)
        )

    def graded(self, mesh: Mesh) -> Mesh:
        """Grade the mesh toward both sides of every edge, to find layers that are too thin to show on any
        even piece.
        """
        longest = self._graders[0].longest_span
        return [
            axis_of(
                [
                    element
                    for piece in pieces_of(mesh[0])
                    for element in graded_mesh(piece, (True, True), _THINNEST_LAYER, longest)
                ]
            )
        ]

    def extended(self, axis: Axis, beyond: Beyond, excess: float) -> Axis | None:
        """Lengthen a truncated half-line by logarithmic pieces, as ending it here leaves out `excess` times
        too much.

        Returns:
            None if the pieces cannot reach as far as they must.
        """
        pieces, singular_point = pieces_of(axis), (centre(self.lowered), 0.0)
        longest = min(self._graders[self.lowered.open_axis].longest_span, _LONGEST_EXTENSION)
        wanted = (
            [bool(reach) for reach in beyond.reaches]
            if any(beyond.reaches)
            else [d > _SETTLED_DRIFT for d in beyond.drifts]
        )
        for side, end, reach in zip(
            (0, -1), self.lowered.domain[self.lowered.open_axis], beyond.reaches, strict=True
        ):
            if not math.isinf(end) or (any(wanted) and not wanted[side]):
                continue
            edge, history = axis.edge(side), self._extensions[side]
            if max(distance := abs(edge[0] - singular_point[0]), reach) >= FARTHEST:
                return None
            history[:] = [] if reach else [*history, (distance, excess)]
            span = math.log(_OUTWARD * max(reach / distance, 1.0)) if reach else span_to_settle(history)
            span = min(span, math.log(2 * FARTHEST / distance))
            far = (singular_point[0] + math.copysign(distance * math.exp(span), end), 0.0)
            added = Piece(edge, far, singular_point) if side else Piece(far, edge, singular_point)
            parts = added.divided(math.ceil(span / longest))
            pieces = pieces + parts if side else parts + pieces
        return axis_of(pieces)

    def refined(
        self, field: Field, rough: Rough, target: float, space: Space, found: list[Array]
    ) -> tuple[Mesh, int]:
        """Return a mesh and a width on which every truncation indicator should meet the target.

        More terms are preferred if the decay of the coefficients promises that they suffice. Otherwise each
        `rough` piece is cut: beside the features that were `found`, geometrically toward a singular end, or
        evenly.
        """
        cells = len(field.coefficients)
        if not rough:
            return field.mesh, space.width
        if not any(map(len, found)) and (width := _width_that_will_do(rough, target, space, cells)):
            return field.mesh, width
        middling = replace(space, width=max(space.width, MIDDLING_WIDTH[space.variables]))
        width = space.width if too_large(middling, 2 * cells) else middling.width
        self._rounds += 1
        is_lost = max(decay.truncation for decay in rough.values()) > GOOD_START
        if (
            self._rounds == 1 == space.variables
            and is_lost
            and (fitted := self._for_a_known_wave(field.mesh, space, target))
        ):
            return fitted
        if space.variables == 1 and _is_a_wave(rough, cells):
            return divided(field.mesh, 2 if too_large(middling, 4 * cells) else 4), width
        worst, differential = (
            max(decay.truncation for decay in rough.values()),
            space.variables == 1 and max(self.lowered.orders) > 0,
        )
        pieces = list(map(pieces_of, field.mesh))
        aimed: dict[tuple[int, int], list[Piece]] = {}
        even: dict[tuple[int, int], list[Piece]] = {}
        for (axis, index), decay in rough.items():
            cured = width > space.width and decay.width_for(target) <= width
            # A layer of a differential equation spoils other pieces too, whose coefficients then hardly fall.
            echo = differential and decay.fall < _ECHO_FALL and decay.truncation / _ECHO < worst < _SPOILT
            if (cured or echo) and not len(found[axis]):
                continue
            piece, grader = pieces[axis][index], self._graders[axis]
            if cuts := known_cuts(self.lowered, field, axis, index, found[axis], worst):
                aimed[axis, index] = piece.cut(cuts)
                grader.breakpoints.update(cuts)
            elif len(elements := grader.graded_mesh(piece, grader.ends(piece, decay), decay, target)) > 1:
                aimed[axis, index] = elements
            else:
                even[axis, index] = piece.divided(
                    4 if decay.fall < _FLAT_FALL and space.variables == 1 else 2
                )
        # An unresolved layer of a differential equation spoils every piece, so it is cured first.
        spoilt = aimed and differential and worst > _SPOILT and self._rounds <= _MOST_CURES
        mesh = _replaced(field.mesh, aimed if spoilt else aimed | even)
        return mesh, width if space.variables == 1 else _affordable(
            replace(space, width=width), cell_count(mesh)
        )

    def _for_a_known_wave(self, mesh: Mesh, space: Space, target: float) -> tuple[Mesh, int] | None:
        """Return the fewest equal parts of the widest pieces that resolve a fast wave in the known terms or
        kernels, or None if there is no such wave or it needs too many.

        Aliased coefficients do not tell how fast a wave is, and each wrong guess would cost a large solve.
        """
        wide, variable = replace(space, width=WIDTHS[1][-1]), self.lowered.variables[0]
        known = list(dict.fromkeys(part for tree in self.lowered.residuals for part in _known_parts(tree)))
        known, parts = [part for part in known if free_symbols(part) == {variable}], 4

        def values(points: list[Anchored]) -> Array:
            return np.column_stack([values_of(term, {variable: points[0]}) for term in known])

        while known and not too_large(wide, parts * len(mesh[0])):
            series = interpolate(values, finer := divided(mesh, parts), wide.training_terms)
            missed = relative(tail(series, wide.width, 1), magnitudes(series)).max(axis=1) > max(
                target, 1e-12
            )
            if parts == 4 and not missed.all():  # A local feature is better cut out.
                break
            if not missed.any():
                return finer, wide.width
            parts = math.ceil(1.2 * parts)
        return None


def _known_parts(tree: Expr) -> Iterator[Expr]:
    """Yield the largest formulas in a tree. An oscillatory integral has the waves of its integrand at its
    limits, so those are taken.
    """
    if is_formula(tree):
        yield tree
    else:
        for part in at_limits(tree.body, tree) if isinstance(tree, Integral) else children(tree):
            yield from _known_parts(part)


def _affordable(space: Space, cells: int) -> int:
    """Return the largest width up to the present one that so many cells in two variables can afford."""
    modest = (
        standard for standard in WIDTHS[2][::-1] if not too_large(replace(space, width=standard), 2 * cells)
    )
    widths = range(min(space.width, max(next(modest, 0), WIDTHS[2][3])), WIDTHS[2][1], -1)
    return next(
        (smaller for smaller in widths if not too_large(replace(space, width=smaller), cells)),
        min(space.width, WIDTHS[2][1]),
    )


def _width_that_will_do(rough: Rough, target: float, space: Space, cells: int) -> int | None:
    """Return a width that promises to meet the target with no more pieces, or None."""
    needed = max(decay.width_for(target) for decay in rough.values())
    wide = replace(space, width=wider(space.width, needed, space.variables))
    if (
        space.variables == 1
        and wide.width == WIDTHS[1][-1]
        and cells > _FEW_CELLS
        and len(rough) < _MOST * cells
    ):
        return None
    if cells == 1 and too_large(wide, cells):  # many unknowns, for which pieces would soon be too many also
        fitting = (
            standard
            for standard in WIDTHS[space.variables]
            if not too_large(replace(space, width=standard), cells)
        )
        wide = replace(space, width=max(fitting, default=space.width))
    promising = space.width < wide.width and needed <= _PROMISING[space.variables] * wide.width
    return wide.width if promising and not too_large(wide, cells) else None


def _is_a_wave(rough: Rough, cells: int) -> bool:
    """Whether all the pieces miss alike, so that what they show of features and ends is chance."""
    lost = sum(TELLING_TRUNCATION < decay.truncation < _LARGEST_WAVE for decay in rough.values())
    return cells > _FEW_CELLS and lost >= _MOST * cells


def rough_pieces(mesh: Mesh, symptoms: Array, truncations: Array, target: float, space: Space) -> Rough:
    """Return the worst decay of each piece that misses the target, by its variable and its index."""
    rough: dict[tuple[int, int], Decay] = {}
    for axis, pieces in enumerate(cell_pieces(mesh)):
        for cell, unknown in enumerate(truncations.argmax(axis=1)):
            decay = Decay.along(
                symptoms[cell, unknown], axis, space.variables, space.width, truncations[cell, unknown]
            )
            key = axis, int(pieces[cell])
            if decay.truncation > (rough[key].truncation if key in rough else target):
                rough[key] = decay
    return rough


def _replaced(mesh: Mesh, parts: Mapping[tuple[int, int], list[Piece]]) -> Mesh:
    return [
        axis_of(
            [part for index, piece in enumerate(pieces_of(axis)) for part in parts.get((k, index), [piece])]
        )
        for k, axis in enumerate(mesh)
    ]


def divided(mesh: Mesh, parts: int, cells: Array | slice = slice(None)) -> Mesh:
    """Cut the pieces of these cells into equal parts."""
    chosen = zip(map(pieces_of, mesh), cell_pieces(mesh), strict=True)
    return _replaced(
        mesh,
        {
            (k, i): pieces[i].divided(parts)
            for k, (pieces, of_cells) in enumerate(chosen)
            for i in set(of_cells[cells])
        },
    )


# ------------------------------------------------------------------------------------------------------------
# The planner.

_AIM = 1 / 30  # of the tolerance, for each piece's truncation indicator
_MOST_FAILURES = 3
_MOST_PREVIEWS = 6  # refinements that are made without an error estimate
_PATIENCE, _PATIENCE_AT_THE_FLOOR = 12, 2  # rounds that do not halve the estimate
_SAME_FOLD = 0.02  # between the ends of two continuations
_FEW_PIECES = 8  # after a failure, fewer are cut in four and more in two
_UNEXPLAINED = 30.0  # an error this many times its truncation indicator and its rounding has another cause
_SETTLED = 1 / 3  # of the tolerance
# Such a change at the far end is not going to end if it outlasts these rounds.
_RESTLESS, _ROUNDS_TO_SETTLE = 0.03, 4
_WILD = 1e3  # a truncation indicator that only a layer far too thin for its piece causes
_ALMOST_SETTLED = 1e-3
# While the solution drifts, the end of the last piece bends it. So the target is at least this share of the
# drift, up to a limit, and likewise for rounding.
_SHARE_OF_DRIFT, _MOST_FOR_DRIFT = 1e-3, 1e-4
_SHARE_OF_ROUNDING, _MOST_FOR_ROUNDING = 1e-2, 1e-10
_PROGRESS = 10.0  # by which a round aims to lower the largest truncation indicator, at least
_SQUARE_OF_TERMS = 20.0  # by which a sum over such a square overstates their largest value
_FINEST_TOLERANCE = 1e-14  # that smaller pieces can help to reach


class Shortfall(NamedTuple):
    """What the error estimate of a round found, relative to the solution's size."""

    truncations: Array  # (cells, unknowns)
    error: float
    rounding: float
    unsettled: float

    @classmethod
    def of(cls, check: Check, tolerance: float, bounded: bool) -> "Shortfall":
        scale = check.size.max(axis=0)
        truncations = relative(check.truncation, scale)
        error, rounding, unsettled = (
            float(relative(part, scale).max()) for part in (check.error, check.rounding, check.unsettled)
        )
        if (
            not bounded
            and truncations.max() < tolerance
            and _UNEXPLAINED * max(truncations.max(), rounding) < error < np.inf
        ):
            unsettled = max(unsettled, error)  # the integrals still feel where the pieces end
        return cls(truncations, error, rounding, unsettled)

    @property
    def truncation(self) -> float:
        return float(self.truncations.max())

    def target(self, tolerance: float, variables: int) -> float:
        """Return the truncation indicator that each piece should have in the next round."""
        target = _AIM * tolerance
        if self.unsettled < _SETTLED * tolerance:
            target = min(target, self.truncation / _PROGRESS)
        drift = min(_SHARE_OF_DRIFT * self.unsettled, _MOST_FOR_DRIFT)
        rounding = min(_SHARE_OF_ROUNDING * self.rounding, _MOST_FOR_ROUNDING)
        return float(max(target, drift, rounding) * _SQUARE_OF_TERMS ** (variables - 1))


class GlobalRefinement:
    """The planner that solves on all pieces together, and refines the mesh from round to round."""

    def __init__(
        self,
        lowered: Lowered,
        settings: Settings,
        space: Space,
        edges: Sequence[Array],
        start: Start | None = None,
    ) -> None:
        self.lowered, self.settings, self._subdivider = lowered, settings, Subdivider(lowered, edges)
        mesh, self._persistent = self._subdivider.first_mesh(), start.persistent if start else True
        if start and self._subdivider.admits(start.field.mesh) and self._fits(start.field.mesh, space):
            mesh = list(start.field.mesh)
        if too_large(space, cell_count(mesh)) and settings.adapt:
            space = replace(space, width=min(space.width, WIDTHS[space.variables][0]))
        if too_large(space, cell_count(mesh)):
            mesh = [Axis.of([axis.edge(0), axis.edge(-1)]) for axis in mesh]
        self.window: Window | None = Window(mesh, space, thorough=self._persistent)
        self.stop: Stop | None = None
        self._best: Candidate | None = None
        self._failures: list[Stop] = []
        self._rounds = self._idle = self._previews = 0
        self._first_size: Array | None = None
        self._first_truncation = 0.0
        self._last_resorts = ["wider", "smaller"]

    def candidate(self) -> Candidate:
        assert self._best is not None
        return self._best

    def preview(self, trained: Trained) -> Trained | None:
        """Refine at once, without an error estimate, if the solution's own coefficients show that it misses
        the tolerance.
        """
        window, tolerance = self.window, self.settings.tolerance
        assert window is not None
        if self._previews >= _MOST_PREVIEWS or not (self.settings.adapt and self.lowered.bounded):
            return trained
        scale = trained.sizes(self.lowered).max(axis=0)
        misses = plain_misses(trained, scale, np.array(_AIM * tolerance))
        worst = max((decay.truncation for decay in misses.values()), default=0.0)
        if not tolerance < worst < TELLING_TRUNCATION:
            return trained
        field, space = Field(window.mesh, trained.corrected), window.space
        rough = {(0, cell): decay for cell, decay in misses.items()}
        mesh, width = self._subdivider.refined(field, rough, _AIM * tolerance, space, [np.zeros(0)])
        same = cell_count(mesh) == cell_count(window.mesh) and width == space.width
        if same or not self._fits(mesh, space := replace(space, width=width)):
            return trained
        self._previews, self._first_truncation = self._previews + 1, self._first_truncation or worst
        self._first_size = scale if self._first_size is None else self._first_size
        self._best = self._best or without_estimate(trained, window.mesh)
        self.window = Window(mesh, space, warm=field if worst < GOOD_START else None)
        return None

    def review(self, trained: Trained, check: Check | None) -> None:
        """Keep the approximation if it is the best so far, and then finish or refine."""
        window = self.window
        assert window is not None
        self._rounds += 1
        if (failed := failure(trained, check)) or check is None:
            if self._best is None or self._best.errors is None:
                self._best = without_estimate(trained, window.mesh)
            return self._after_failure(window, failed or Stop("undefined"))
        scale = check.size.max(axis=0)
        self._first_size = scale if self._first_size is None else self._first_size
        candidate = Candidate(
            trained.approximation,
            window.mesh,
            check.relative_errors,
            check.residual,
            seen_beyond=check.beyond.seen,
        )
        # A feature that has just been found is progress, though it raises the estimate.
        better = self._best is None or candidate.estimate < self._best.estimate / 2
        self._idle = 0 if better else self._idle + (not any(map(len, check.cuts)))
        self._best = min(candidate, self._best or candidate, key=lambda each: each.estimate)
        if candidate.estimate <= self.settings.tolerance:
            return self._finish(None)
        left = Shortfall.of(check, self.settings.tolerance, self.lowered.bounded)
        self._first_truncation = self._first_truncation or left.truncation
        if stop := self._reason_to_stop(window, check, left):
            return self._finish(stop)
        return self._refine(window, check, left)

    def _finish(self, stop: Stop | None) -> None:
        self.window, self.stop = None, stop

    def _fits(self, mesh: Mesh, space: Space) -> bool:
        # An unknown parameter adds no rows, and so takes about a third of the room that a function does.
        share = 1 - 2 / 3 * self.lowered.parameter_count / space.unknowns
        cells = cell_count(mesh)
        return not too_large(space, math.ceil(share * cells)) and cells <= self.settings.max_pieces

    def _may_have_layers(self) -> bool:
        return (
            self.lowered.bounded
            and len(self.lowered.variables) == 1
            and max(self.lowered.orders) > 1
            and len(self._subdivider.edges[0]) < _FEW_PIECES
        )

    def _go_on(self, mesh: Mesh, space: Space, warm: Field | None, otherwise: Stop) -> None:
        """Make this the next window, or stop for the reason `otherwise` if it is too large."""
        if self._fits(mesh, space):
            self.window = Window(mesh, space, warm=warm)
        else:
            self._finish(otherwise)

    def _after_failure(self, window: Window, failed: Stop) -> None:
        """Try a finer discretisation, since too coarse a one can fail too. A failure counts once it has
        outlasted refinement.
        """
        last, space = self._failures[-1] if self._failures else None, window.space
        self._failures.append(failed)
        same_fold = bool(
            last and last.where and failed.where and abs(failed.where / last.where - 1) < _SAME_FOLD
        )
        final = (
            failed.final
            or failed.cause in ("divergent", *AT_A_SINGULAR_POINT)
            or not (self.settings.adapt and self._persistent)
            or len(self._failures) > _MOST_FAILURES
        )
        final |= self.lowered.unknowns[0] == TRIVIAL  # There are only numbers, which no mesh can help.
        # Once one mesh has resolved a linear equation's singular mode, no finer one will lose it.
        final |= failed.cause == "singular" and self.lowered.linear and last == failed
        if final or (same_fold and len(self._failures) == _MOST_FAILURES) or (space.variables > 1 and last):
            return self._finish(failed)
        middling = MIDDLING_WIDTH[space.variables]
        if failed.cause == "singular" and not last and self._may_have_layers():
            return self._go_on(
                self._subdivider.graded(window.mesh),
                replace(space, width=max(space.width, middling)),
                None,
                failed,
            )
        if space.width < middling:
            return self._go_on(window.mesh, replace(space, width=middling), None, failed)
        return self._go_on(
            divided(window.mesh, 4 if len(window.mesh[0]) < _FEW_PIECES else 2), space, None, failed
        )

    def _worst_piece(self, window: Window, check: Check, left: Shortfall) -> tuple[int, float, float]:
        """Return the worst cell, and its middle and its length along the first variable."""
        unresolved = check.modes.unresolved
        cell = int(
            unresolved.argmax()
            if unresolved.any() and not left.truncation
            else left.truncations.max(axis=1).argmax()
        )
        axis, piece = window.mesh[0], cell_pieces(window.mesh)[0][cell]
        return cell, sum(axis.edge(piece)) + axis.widths[piece] / 2, axis.widths[piece]

    def _blame(self, window: Window, check: Check, left: Shortfall) -> Stop:
        """Return what keeps the answer from the tolerance: a truncated half-line, a lack of resolution,
        rounding or training.
        """
        where, tolerance = self._worst_piece(window, check, left)[1], self.settings.tolerance
        if left.unsettled > max(_SETTLED * tolerance, left.rounding):
            return Stop("unsettled")
        if check.modes.unresolved.any():
            return Stop("unresolved", where)
        if left.rounding > max(tolerance / 4, left.truncation):
            return Stop("conditioning")
        undertrained = not self.settings.trains_to_the_end or left.truncation < _AIM * tolerance
        return Stop("training") if undertrained else Stop("unresolved", where)

    def _reason_to_stop(self, window: Window, check: Check, left: Shortfall) -> Stop | None:
        """Return the reason why further refinement has no hope of meeting the tolerance, or None."""
        assert self._first_size is not None
        (cell, where, length), tolerance = self._worst_piece(window, check, left), self.settings.tolerance
        beside = window.mesh[0].widths.max() if self.lowered.bounded else 1.0
        if (
            is_hopeless(length / beside, left.truncation, self._first_truncation)
            and left.unsettled < _ALMOST_SETTLED
        ):
            return at_a_point(self._first_size, check.size[cell], where)
        resolved = not check.modes.unresolved.any()
        restless = min(left.unsettled, left.truncations[[0, -1]].max()) > _RESTLESS and not any(
            check.beyond.reaches
        )
        at_floor = resolved and left.rounding > max(tolerance, left.truncation)
        patience = _PATIENCE_AT_THE_FLOOR if at_floor else _PATIENCE
        if (
            not self.settings.adapt
            or self._idle >= patience
            or (restless and self._rounds > _ROUNDS_TO_SETTLE)
        ):
            return self._blame(window, check, left)
        undertrained = not (self.settings.trains_to_the_end and window.space.polynomial)
        unexplained = resolved and left.unsettled < tolerance and left.error > _UNEXPLAINED * left.truncation
        return Stop("training") if undertrained and unexplained else None

    def _finer(self, window: Window, check: Check, left: Shortfall) -> tuple[Mesh, int]:
        """Return a mesh and a width that resolve both the solution and the modes of the
        linearised equation.
        """
        space, target = window.space, left.target(self.settings.tolerance, len(window.mesh))
        # A mode that is not resolved counts as a truncation indicator as many times over the target.
        strained = (check.modes.strain > 1) & (left.truncations <= target)
        symptoms = np.where(strained[..., None], check.modes.series, check.symptom)
        truncations = np.where(strained, 2 * check.modes.strain * target, left.truncations)
        rough = rough_pieces(window.mesh, symptoms, truncations, target, space)
        mesh, width = self._subdivider.refined(
            Field(window.mesh, check.series), rough, target, space, check.cuts
        )
        choices = zip(mesh, window.mesh, divided(window.mesh, 2, check.modes.hiding), strict=True)
        return [new if len(new) > len(old) else halved for new, old, halved in choices], width

    def _refine(self, window: Window, check: Check, left: Shortfall) -> None:
        """Set the next window: finer where the truncation indicator asks for it, and longer if a half-line
        has not settled.
        """
        (mesh, width), blame = self._finer(window, check, left), self._blame(window, check, left)
        space, tolerance = window.space, self.settings.tolerance
        warm = Field(window.mesh, check.series) if left.truncation < GOOD_START else None
        if self._rounds == 1 and left.truncation > _WILD and self._may_have_layers():
            mesh = self._subdivider.graded(window.mesh)
        # On an outer piece that is not resolved, a change may be only its own truncation indicator.
        outer = left.truncations[[side for side in (0, -1) if np.isinf(self.lowered.domain[0][side])]].max(
            initial=0.0
        )
        drifting = any(check.beyond.reaches) or left.unsettled > min(_UNEXPLAINED * outer, _RESTLESS)
        drifting |= self.lowered.backward  # or there, the truncation indicator may be that of ending so soon
        if left.unsettled > _SETTLED * tolerance and drifting:
            if (
                longer := self._subdivider.extended(mesh[0], check.beyond, left.unsettled / tolerance)
            ) is None:
                return self._finish(blame)
            mesh = [longer, *mesh[1:]]
        if cell_count(mesh) > cell_count(window.mesh) or width != space.width:
            too_many = replace(blame, cause="size") if blame.cause == "unresolved" else blame
            return self._go_on(mesh, replace(space, width=width), warm, too_many)
        # The quadrature may have followed a poor start, and smaller pieces span a smaller range of sizes.
        promising = {"wider": left.rounding < tolerance / 2, "smaller": tolerance > _FINEST_TOLERANCE}
        if (resort := next(filter(promising.get, self._last_resorts), None)) is None:
            return self._finish(blame)
        self._last_resorts.remove(resort)
        if resort == "wider":
            return self._go_on(mesh, replace(space, width=wider(width, 0, space.variables)), warm, blame)
        return self._go_on(divided(mesh, 2), space, warm, blame)

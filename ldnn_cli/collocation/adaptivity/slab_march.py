"""Time stepping in two variables, by space-time collocation on one slab after another.

A slab is one step in time with the whole spatial mesh. It is judged as a step in one variable is, by the part
of its truncation indicator that lies along the time axis. The spatial part is cured by more Legendre terms if
that will do, and is otherwise noted for the mesh of the next pass.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ldnn_cli.collocation.adaptivity.decay import GOOD_START, WIDTHS, Decay, wider
from ldnn_cli.collocation.adaptivity.hp_refinement import Rough, Subdivider, rough_pieces
from ldnn_cli.collocation.adaptivity.march import March, Marching
from ldnn_cli.collocation.adaptivity.planner import Candidate, Stop
from ldnn_cli.collocation.adaptivity.spatial_mesh import (
    WIDTHS_ACROSS,
    SpatialRefinement,
    for_the_initial_values,
    initial_jumps,
    toward_the_jumps,
)
from ldnn_cli.collocation.adaptivity.step_control import Attempt, StepErrors, StepSize, TolerancePolicy
from ldnn_cli.collocation.basis.approximation import Space
from ldnn_cli.collocation.basis.field import Field, relative, term_count
from ldnn_cli.collocation.basis.mesh import (
    Axis,
    Piece,
    axis_of,
    gap,
    graded_mesh,
    longest_span,
    moved,
    pieces_of,
)
from ldnn_cli.collocation.estimate.estimate import Check
from ldnn_cli.collocation.estimate.slab_growth import resonant_growth
from ldnn_cli.collocation.newton.gauss_newton import Trained
from ldnn_cli.collocation.newton.window import too_large, work
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.nesting import has_double_integrals
from ldnn_cli.expression.numeric import Array
from ldnn_cli.problem.settings import Settings

AIM_ACROSS = 0.3  # of the tolerance: what a network leaves out across is not handed on
# A pass with a larger truncation indicator across would say little about the later slabs.
_WORTH_FINISHING = 1e-3
_EARLY, _STILL_EARLY = 0.01, 0.2  # of the way
_DEPTH_AT_A_JUMP = 12.0  # e-folds, after which heat has spread over less than the finest polynomial shows
_SPAN_OF_A_LAYER = 4.5  # e-folds of time on one slab, while a layer spreads from an edge
_DEEPEST_LAYER = 25.0  # e-folds; a deeper start is a power of the time, which allows longer slabs
_BESIDE_A_JUMP = 10.0  # times its height, for the truncation indicator of a series that cannot follow it
_PROMISING = 1.25  # a need this far beyond a width is worth trying with it, as it saves a pass
# A double integral costs the square of the pieces across, and a wave's coefficients fall ever faster.
_PROMISING_IF_DOUBLE = 2.5
_MUCH_BETTER = 10.0


class SlabMarch(March):
    """One pass of a march in two variables, on a fixed spatial mesh. `needs` gathers what that mesh lacks.

    If the initial values jump at a corner, or an earlier pass began with a short step, the first steps are
    graded toward the start.
    """

    def __init__(
        self,
        lowered: Lowered,
        edges: Array,
        space: Space,
        policy: TolerancePolicy,
        expected: Array,
        spatial_mesh: Axis,
        first_step: float,
    ) -> None:
        super().__init__(lowered, edges, space, policy, expected, [spatial_mesh])
        self.needs, stops = SpatialRefinement(spatial_mesh), self.controller.stops
        self._seen_beyond = True
        self.aim = AIM_ACROSS * policy.tolerance * policy.tightening
        way = self.norm.length if math.isfinite(self.norm.length) else stops.step_size.extent
        self._early = moved(stops.start, min(_EARLY * way, stops.room()))
        self.jump = max((jump.share for jump in initial_jumps(lowered, policy.tolerance)), default=0.0)
        early = Piece(stops.start, self._early)
        if self.jump:
            stops.follow(early, graded_mesh(early, (True, False), _DEPTH_AT_A_JUMP, _SPAN_OF_A_LAYER))
        elif first_step < early.length:
            depth, whole = math.log(_STILL_EARLY / _EARLY * early.length / first_step), stops.next_pieces()[0]
            whole = (
                Piece(stops.start, moved(stops.start, _STILL_EARLY * way))
                if _STILL_EARLY * way < stops.room()
                else whole
            )
            longest = _SPAN_OF_A_LAYER if depth < _DEEPEST_LAYER else longest_span(max(lowered.orders))
            stops.follow(whole, graded_mesh(whole, (True, False), depth, longest))
        else:
            stops.step_size = StepSize(min(first_step, stops.step_size.extent))
        self._plan()

    @property
    def _excused(self) -> float:
        """The truncation indicator that a jump in the initial values is allowed to cause early on."""
        return _BESIDE_A_JUMP * self.jump * (gap(self._pieces[0].left, self._early) > 0)

    def preview(self, trained: Trained) -> Trained | None:
        return trained

    def _judge(self, trained: Trained, check: Check) -> bool:
        """Split the truncation indicator into its parts in time and in space, and act on the larger.

        A large spatial part raises the width, or else ends the pass. Otherwise the slab is judged as one
        step.
        """
        window, space, size = self.window, self.window.space, check.size.max(axis=0)
        truncations = relative(check.truncation, error_scale := self.norm.error_scale(size))
        slab = [window.mesh[0].part(window.first_piece, len(window.mesh[0])), *self.spatial_mesh]
        rough = dict(rough_pieces(slab, check.symptom, truncations, 0.0, space))
        along = rough.pop((0, 0), None)
        across = {
            key: decay for key, decay in rough.items() if decay.truncation > max(self.aim, self._excused)
        }
        if check.modes.coarse is not None and check.modes.coarse.any():
            self.needs.coarse = np.flatnonzero(check.modes.coarse).tolist()
            self.needs.note({}, check, error_scale, 0.0, space.width)
            self._finish(Stop("unresolved"))
            return True
        worst = max((decay.truncation for decay in across.values()), default=0.0)
        leads = worst > (along.truncation if along else 0.0) / 2 and (
            len(check.cuts[1]) or not len(check.cuts[0])
        )
        if leads and not len(check.cuts[1]) and (width := self._wider(across)):
            self.controller.space = replace(space, width=width)
            self._plan(self._field(check.series) if truncations.max() < GOOD_START else None)
            return True
        drift = float(relative(check.unsettled, size).max()) if self.lowered.open_axis else 0.0
        # An integral to infinity magnifies the truncation at the far edge, and then more terms are the cure.
        axis, wide = self.spatial_mesh[0], replace(space, width=wider(space.width, 0, 2))
        is_magnified = self.aim < drift < 10 * truncations.max() * axis.widths.sum()
        if is_magnified and wide != space and not too_large(wide, len(axis)):
            self.controller.space = wide
            self._plan(self._field(check.series))
            return True
        if (leads and worst > _WORTH_FINISHING) or drift > max(_WORTH_FINISHING, self.aim, truncations.max()):
            self.needs.note(across if leads else {}, check, error_scale, drift, space.width)
            self._finish(Stop("unsettled") if drift > worst else self.needs.stop("unresolved"))
            return True
        sideways = (
            0.0 if len(check.cuts[0]) else max((decay.truncation for decay in rough.values()), default=0.0)
        )
        self.norm = replace(
            self.norm, floor=max(2 * min(sideways, _WORTH_FINISHING), self.aim / 2, self._excused)
        )
        before, step = len(self.finished), _in_time(check, along, truncations)
        trusted = self._take_steps(
            trained, _with_open_edge(check) if self.lowered.open_axis else check, [step]
        )
        if len(self.finished) > before:
            self.needs.note(across, check, error_scale, drift * (drift > truncations.max()), space.width)
            self._seen_beyond = check.beyond.seen and (self._seen_beyond or not self.lowered.open_axis)
        return trusted

    def _wider(self, across: Rough) -> int | None:
        """Return a width that promises to cure the spatial truncation, or None. A narrow one is raised in any
        case, as it shows little of what it lacks.
        """
        space, cells = self.controller.space, len(self.spatial_mesh[0])
        telling = replace(space, width=WIDTHS_ACROSS[0])
        anyway = telling.width if space.width < telling.width and not too_large(telling, cells) else None
        needed = max(decay.width_for(self.aim) for decay in across.values())
        wide = replace(space, width=wider(space.width, needed, 2))
        hope = _PROMISING_IF_DOUBLE if has_double_integrals(self.lowered.residuals) else _PROMISING
        promising = space.width < wide.width >= needed / hope and not too_large(wide, cells)
        return wide.width if promising else anyway

    def _improve(self, attempt: Attempt, field: Field, found: Array) -> bool:
        """Treat a slow decay as a layer at the start of the step, since stiff modes spoil the signs that
        would tell the end.
        """
        decay = replace(attempt.decay, starts_roughly=attempt.decay.is_a_layer)
        return super()._improve(replace(attempt, decay=decay), field, found)

    def _reason_to_stop(self) -> Stop | None:
        return None if self._excused else super()._reason_to_stop()

    def candidate(self) -> Candidate:
        """Return the finished slabs, with a second estimate that leaves out the start if that is
        much better.
        """
        found, pieces = replace(super().candidate(), seen_beyond=self._seen_beyond), self.finished.pieces
        start = self.controller.stops.start
        reach = _STILL_EARLY / _EARLY * gap(start, self._early)
        firsts = [
            k
            for k, piece in enumerate(pieces)
            if gap(self._early, piece.left) >= 0 and gap(start, piece.left) < reach
        ]
        if not (firsts and found.complete):
            return found
        estimate = float(self.finished.errors(firsts[0]).max())
        better = estimate * _MUCH_BETTER < found.estimate
        return replace(found, later=(sum(pieces[firsts[0]].left), estimate)) if better else found


def _in_time(check: Check, along: Decay | None, truncations: Array) -> StepErrors:
    """Return the errors of a slab as those of one step in time, by taking the largest of each over space.

    `along` is the decay of the coefficients in time, whose share of the truncation indicator is the step's.
    """
    terms, unknowns = term_count(check.reference, 2), truncations.shape[1]
    lines = (
        check.reference.reshape(-1, unknowns, terms, terms).transpose(1, 2, 0, 3).reshape(unknowns, terms, -1)
    )
    share = along.truncation / truncations.max() if along else 0.0
    return StepErrors(
        size=check.size.max(axis=0),
        error=check.error.max(axis=0),
        local_rounding=check.local_rounding.max(axis=0),
        truncation=share * check.truncation.max(axis=0),
        series=np.take_along_axis(lines, np.abs(lines).argmax(axis=-1, keepdims=True), axis=-1)[..., 0],
        symptom=np.tile(along.series if along else np.zeros(terms), (unknowns, 1)),
        off_grid_response=np.abs(check.perturbations[-1]).max(axis=(0, 2)),
        hiding=bool(check.modes.hiding.any()),
    )


def _with_open_edge(check: Check) -> Check:
    """Add the error of truncating an infinite spatial variable to the slab's own, as every slab has it."""
    return replace(
        check, error=check.error + check.unsettled, beyond=replace(check.beyond, change=0 * check.unsettled)
    )


# ------------------------------------------------------------------------------------------------------------
# The planner, which refines the spatial mesh from pass to pass.

# By which a pass should lower the truncation indicator across, or else get further.
_PROGRESS, _FURTHER = 5.0, 1.5
_CHEAP = 6.0  # largest windows' worth of work, up to which passes go on that do neither


class SlabMarching(Marching):
    """The planner for problems that evolve in one of two variables."""

    _march: SlabMarch

    def __init__(self, lowered: Lowered, settings: Settings, space: Space, edges: Sequence[Array]) -> None:
        self._subdivider, self._first_step = Subdivider(lowered, edges), math.inf
        self._least, self._farthest, self._work = math.inf, 0.0, 0.0
        spatial_mesh = self._subdivider.first_mesh()[1]
        if too_large(space, len(spatial_mesh)):
            space = replace(space, width=min(space.width, WIDTHS[2][0]))
        if too_large(space, len(spatial_mesh)):
            spatial_mesh = Axis.of([spatial_mesh.edge(0), spatial_mesh.edge(-1)])
        spatial_mesh, space = for_the_initial_values(
            lowered, spatial_mesh, edges[1], space, AIM_ACROSS * settings.tolerance
        )
        self._spatial_mesh, space = toward_the_jumps(
            initial_jumps(lowered, settings.tolerance), spatial_mesh, space
        )
        super().__init__(lowered, settings, space, edges)

    def _begin(self, policy: TolerancePolicy, expected: Array) -> SlabMarch:
        policy = replace(
            policy, tightening=min(policy.tightening, 1 / resonant_growth(self.lowered, policy.tolerance))
        )
        return SlabMarch(
            self.lowered, self._edges[0], self._space, policy, expected, self._spatial_mesh, self._first_step
        )

    def review(self, trained: Trained, check: Check | None) -> None:
        self._work += work(trained.approximation.space, len(self._spatial_mesh))
        super().review(trained, check)

    def _verdict(self) -> TolerancePolicy | Stop | None:
        march = self._march
        needs, policy, found = march.needs, march.norm.policy, march.candidate() if march.finished else None
        if found and found.estimate <= policy.tolerance:
            return None
        if (
            march.jump
            and found
            and found.complete
            and needs.truncation < (found.later or (0, found.estimate))[1]
        ):
            return Stop("discord")
        wanting = needs.rough or needs.coarse or needs.drift > march.aim
        if not wanting or (
            march.stop and march.stop.cause not in ("unresolved", "unsettled", "conditioning")
        ):
            return super()._verdict()
        stop = self._refine()
        return policy if stop is None else Stop("discord") if march.jump and not march.stop else stop

    def _refine(self) -> Stop | None:
        """Choose the spatial mesh of the next pass, or return the reason why there is none."""
        march, needs, spatial_mesh = self._march, self._march.needs, self._spatial_mesh
        space, gone = march.controller.space, march.finished.end - self.lowered.domain[0][0]
        worst = math.inf if needs.coarse else max(needs.truncation, needs.drift)
        better = worst < self._least / _PROGRESS or gone > self._farthest * _FURTHER
        self._least, self._farthest = min(worst, self._least), max(gone, self._farthest)
        blame = Stop("unsettled") if needs.drift > needs.truncation else needs.stop("unresolved")
        if not (better or needs.coarse) and self._work > _CHEAP:
            return blame
        longer: Axis | None = spatial_mesh
        if needs.beyond and needs.drift > march.aim:
            longer = self._subdivider.extended(spatial_mesh, needs.beyond, needs.drift / march.aim)
        if longer is None:
            return blame
        breakpoints = {(float(point), 0.0) for point in (*self.lowered.domain[1], *self._edges[1])}
        supplied = needs.supplied(
            space,
            march.aim,
            breakpoints,
            len(longer) - len(spatial_mesh),
            not (march.jump or has_double_integrals(self.lowered.residuals)),
        )
        if supplied is None or (
            len(supplied[0]) == len(longer) == len(spatial_mesh) and supplied[1].width <= space.width
        ):
            return replace(blame, cause="size") if blame.cause == "unresolved" else blame
        outer, inner = pieces_of(longer), pieces_of(spatial_mesh)
        before = outer.index(inner[0])
        finer, space = (
            axis_of([*outer[:before], *pieces_of(supplied[0]), *outer[before + len(inner) :]]),
            supplied[1],
        )
        self._spatial_mesh, self._space = finer, space
        self._first_step = march.finished.pieces[0].length if march.finished else math.inf
        if finer.logarithmic.sum() > longer.logarithmic.sum():  # a graded mesh shows the start's layer sooner
            self._first_step *= (finer.widths.min() / spatial_mesh.widths.min()) ** max(
                self.lowered.orders_along(1)
            )
        return None

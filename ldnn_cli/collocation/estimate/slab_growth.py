"""Stability of an equation that evolves in two variables: its growing modes, and parametric resonance."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored, join
from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.interpolation import PointEvaluator
from ldnn_cli.collocation.basis.legendre import TINY, gauss, widest_gap
from ldnn_cli.collocation.basis.mesh import Axis, cell_pieces
from ldnn_cli.collocation.enclosure.scan import Scan
from ldnn_cli.collocation.enclosure.stretches import piece_stretches, spans
from ldnn_cli.collocation.estimate.linearisation import Linearisation
from ldnn_cli.collocation.estimate.symbol import extreme_rows, followed_rates
from ldnn_cli.collocation.operators.collocation import Grid, grid_at, nodes_across
from ldnn_cli.collocation.operators.lowered import Lowered, local_coefficients, skeleton
from ldnn_cli.collocation.operators.nesting import evaluates_across, evaluates_along, has_double_integrals
from ldnn_cli.collocation.operators.nodes import Checking
from ldnn_cli.collocation.operators.sampler import Sampler, bare_sampler, finite_part
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Expr, Integral, Number, Symbol, call, map_children
from ldnn_cli.files.limits import PARTIAL_ORDER
from ldnn_cli.problem.structure import is_first_kind

# ------------------------------------------------------------------------------------------------------------
# The linearised equation in two variables, frozen at single values of the first.
#
# It sends exp(z t) v(x) to S(z) v exp(z t), where S is a matrix that acts on the Legendre coefficients of v.
# A derivative by t brings a factor z. What is remembered is taken at one rate z0, for which the quadrature is
# good, so S is a polynomial in z, and it is exact at z0 and for equations without memory.

_FADED = 15.0  # e-folds
_ENDLESS = 1e-6  # of the largest 1/(z - z0): a smaller one stands for a condition, which has no rate


@dataclass(frozen=True)
class Slice:
    """The matrix polynomial S(z) at one time, with the residual of its rows."""

    matrices: Array  # (powers of z/z0, rows, pieces * unknowns * terms)
    residual: Array
    equations: Array  # the rows that are not conditions or continuity conditions

    def solve(self, right: Array) -> Array:
        """Return S(z0)^-1 times these columns."""
        matrix = self.matrices.sum(axis=0)
        weights = 1 / np.abs(matrix).max(axis=1, keepdims=True).clip(min=TINY)
        try:
            return np.asarray(np.linalg.solve(matrix * weights, right * weights))
        except np.linalg.LinAlgError:
            return np.full(right.shape, np.nan)

    def rates(self) -> Array:
        """Return the z/z0 at which S is singular, from the eigenvalues 1/(z/z0 - 1) of a companion matrix."""
        _, first, second = self.matrices
        blocks = [first + 2 * second, second] if second.any() else [first] * bool(first.any())
        if not blocks or not np.isfinite(top := -self.solve(np.hstack(blocks))).all():
            return np.zeros(0)
        values = np.linalg.eigvals(np.vstack([top, np.eye(len(top) * (len(blocks) - 1), top.shape[1])]))
        return np.asarray(1 + 1 / values[np.abs(values) > _ENDLESS * np.abs(values).max()])


def frozen_slices(sampler: Sampler, times: Anchored, rates: Array, terms: int) -> list[Slice]:
    """Return S at each of these times, with its rate z0, for series of so many terms in the
    second variable.
    """
    lowered, spatial_mesh, count = sampler.lowered, sampler.mesh[1], len(rates)
    grids = [_grid(times, spatial_mesh, nodes_across(lowered, unknown, terms)) for unknown in lowered.governs]
    middle = spatial_mesh.part(0, 1)
    grids += [_grid(times, middle, np.zeros(1), k) for k, axis in enumerate(lowered.fixed_axes) if axis]
    time = np.concatenate([np.repeat(np.arange(count), len(grid.role) // count) for grid in grids])
    owner = np.concatenate([np.full(len(grid.role), index) for index, grid in enumerate(grids)])
    # An equation without a derivative by t is multiplied by z/z0, and what it remembers falls like z0/z.
    raised = np.isin(owner, [k for k, unknown in enumerate(lowered.governs) if not lowered.orders[unknown]])
    finished = sampler.field.coefficients
    system = System(sampler, grids, len(finished), checking=Checking(rates=rates[time]), traced=True)
    matrices = np.zeros((PARTIAL_ORDER + 1, len(time), len(spatial_mesh), lowered.function_count, terms))
    for evaluation, slope in system.sensitivities(finished[:0]):
        if evaluation.trace and evaluation.unknown < lowered.function_count:
            fading = filled(1.0 if evaluation.fading is None else evaluation.fading, slope.shape)
            weight = slope * fading * rates[time[evaluation.rows], None] ** evaluation.order
            places = evaluation.trace.last_argument._replace(
                anchor=filled(evaluation.trace.last_argument.anchor, slope.shape)
            )
            # A value that is only held beyond a half-line's last piece would feed back as no solution does.
            weight *= (places.total() >= sum(spatial_mesh.edge(0))) & (
                places.total() <= sum(spatial_mesh.edge(-1))
            ) | np.isinf(places.anchor)
            running = evaluation.evaluator.running_axis
            places = places.each(lambda part: part[:, :1]) if running == 0 else places
            evaluator = PointEvaluator([spatial_mesh], [places], terms, [evaluation.orders[1]], running == 1)
            higher = raised[evaluation.rows, None] & (fading == 1) & (evaluation.order < PARTIAL_ORDER)
            for power, part in (
                (evaluation.order, weight * ~higher),
                (evaluation.order + 1, weight * higher),
            ):
                if part.any():
                    part = part.sum(axis=1, keepdims=True) if running == 0 else part
                    evaluator.accumulate(matrices[power], evaluation.rows, part, evaluation.unknown, 0)
    flat, residual = matrices.reshape(len(matrices), len(time), -1), system.residual(finished[:0])
    continuity_conditions = _continuity_conditions(
        spatial_mesh, lowered.orders_along(1)[: lowered.function_count], terms
    )
    below = np.concatenate(
        [continuity_conditions[None], np.zeros((PARTIAL_ORDER, *continuity_conditions.shape))]
    )
    return [
        Slice(
            np.concatenate([flat[:, time == k], below], axis=1),
            np.append(residual[time == k], np.zeros(len(continuity_conditions))),
            np.append(owner[time == k] < lowered.function_count, np.zeros(len(continuity_conditions), bool)),
        )
        for k in range(count)
    ]


def forgetful(sampler: Sampler, rate: float) -> Sampler:
    """Drop from the integrals that part of the past in which a mode that grows at this rate was too small to
    matter.
    """
    lowered = sampler.lowered
    now, start = Symbol(lowered.variables[0]), Number(lowered.domain[0][0])

    def shortened(tree: Expr) -> Expr:
        if isinstance(tree, Integral) and (tree.lower, tree.upper) == (start, now) and evaluates_along(tree):
            return replace(tree, lower=call("max", start, call("+", now, Number(-_FADED / rate))))
        return map_children(tree, shortened)

    return replace(sampler, lowered=replace(lowered, residuals=tuple(map(shortened, lowered.residuals))))


def _grid(times: Anchored, spatial_mesh: Axis, t: Array, condition: int | None = None) -> Grid:
    line = spatial_mesh.points(np.repeat(np.arange(len(spatial_mesh)), len(t)), np.tile(t, len(spatial_mesh)))
    first, second = (part.ravel() for part in np.indices((len(times.anchor), len(line.anchor))))
    return grid_at([times.at(first), line.at(second)], condition=condition)


def _continuity_conditions(spatial_mesh: Axis, orders: tuple[int, ...], terms: int) -> Array:
    """Return the rows that join each unknown, and its derivatives below the highest, from piece to piece."""
    right = np.arange(1, len(spatial_mesh))
    rows = np.zeros((sum(orders), len(right), len(spatial_mesh), len(orders), terms))
    kinds = ((unknown, order) for unknown, highest in enumerate(orders) for order in range(highest))
    for block, (unknown, order) in zip(rows, kinds, strict=True):
        block[right - 1, right, unknown] = spatial_mesh.at_an_end(right, -1.0, terms, order)
        block[right - 1, right - 1, unknown] = -spatial_mesh.at_an_end(right - 1, 1.0, terms, order)
    return rows.reshape(-1, len(spatial_mesh) * len(orders) * terms)


# ------------------------------------------------------------------------------------------------------------
# Growing modes of an equation that evolves in two variables.
#
# A long slab would damp them, and pieces across that are too coarse would lack them.

_FROZEN_AT = 0.6  # on each slab, besides the times at which a local coefficient is extreme
_MOST_EXTREMES = 4
_CLEAR = 1e-4  # of a rate, or of z0: a smaller real part may be rounding, which a double root magnifies
_UNSEEN_GROWTH = 3.0  # e-folds over the whole domain, by which an unresolved mode may outgrow the others
_SHARPENING = 1.6  # of the fastest growth with twice the terms, which is 2 for first order and 16 for second
_MOST_COLUMNS, _FINE_COLUMNS = 700, 200  # of slices whose eigenvalues take a second, and a twentieth
_FINER = 8  # times the terms, at most
_POINTS_TO_RESOLVE = 2  # for each one that it takes to see a coefficient


@dataclass(frozen=True)
class Growth:
    """The cells that are too long in time, or too coarse in space, for some growing mode."""

    too_long: Array  # (cells,) along the march
    too_coarse: Array  # and across it
    unbounded: bool = False  # the finer a mode, the faster it grows


def slab_growth(at: Linearisation) -> Growth:
    """Find the growing modes from the eigenvalues of S at a few times on each slab.

    A slab is too long if a mode grows faster than its polynomial in time can follow. The spatial mesh is too
    coarse if more terms reveal a faster mode. The problem is ill-posed if the fastest growth rises with the
    number of terms without end.
    """
    axis, (start, end) = at.sampler.mesh[0], at.sampler.lowered.domain[0]
    slabs, across = (pieces[at.first :] for pieces in cell_pieces(at.sampler.mesh))
    length, times = (
        (end if np.isfinite(end) else sum(axis.edge(-1))) - start,
        _telling_times(at, np.unique(slabs)),
    )
    outgrown, coarse = np.zeros(len(axis), bool), _rough_across(at, times, length)
    if _is_harmless(at):
        return Growth(outgrown[slabs], coarse[across])
    followed, last = followed_rates(at.sampler.field, times), None
    sampler = forgetful(at.sampler, followed.min())
    for index, frozen in enumerate(frozen_slices(sampler, times, followed, sampler.field.terms)):
        rate, time = followed[index], times.at([index])
        if is_new := last is None or not np.array_equal(frozen.matrices, last):
            last, rates = frozen.matrices, frozen.rates()
        growth, folds = growth_of(rates), rate * length
        fastest, slower = growth.max(initial=0.0), growth[np.abs(rates) <= 1].max(initial=0.0)
        if is_new and fastest * folds > 1 and _sharpens(sampler, time, rate, fastest):
            return Growth(outgrown[slabs], coarse[across], unbounded=True)
        if index == len(followed) - 1 and (terms := _terms_for_short_waves(sampler)):
            coarse |= (_fastest(sampler, time, rate, terms) - fastest) * folds > _UNSEEN_GROWTH
        outgrown[axis.locate(time)] |= fastest > 1 or (fastest - slower) * folds > _UNSEEN_GROWTH
    return Growth(outgrown[slabs], coarse[across])


def growth_of(rates: Array) -> Array:
    """Return the real parts of the rates, or zero where they are negative or may be rounding."""
    return np.where(rates.real > _CLEAR * np.maximum(np.abs(rates), 1.0), rates.real, 0.0)


def _telling_times(at: Linearisation, pieces: Array) -> Anchored:
    """Return one time on each slab, and those at which a local coefficient is extreme."""
    times = [at.sampler.mesh[0].points(pieces, np.full(len(pieces), _FROZEN_AT))]
    for equation, grid in enumerate(at.grids):
        leading, others, _ = at.weighted(equation, followed_rates(at.sampler.field, grid.points[0]))
        local = others[:, : others.shape[1] // 2]
        times.append(grid.points[0].at(extreme_rows(leading, local, ~grid.at_an_end)[:_MOST_EXTREMES]))
    return join(times).at(np.unique(join(times).sort_key(), return_index=True)[1])


def _is_harmless(at: Linearisation) -> bool:
    """Return whether the leading terms outweigh all others, which rules out fast growth if there are no
    derivatives.
    """
    lowered, rates = (
        at.sampler.lowered,
        [followed_rates(at.sampler.field, grid.points[0]) for grid in at.grids],
    )
    ruled = (
        at.ruled_by_leading_term(k, rate, np.ones(len(rate), bool)).all() for k, rate in enumerate(rates)
    )
    return lowered.causal and not lowered.has_partials and all(ruled)


def _rough_across(at: Linearisation, times: Anchored, length: float) -> Array:
    """Mark the spatial pieces on which a coefficient or a kernel is both strong and too steep for
    the grid.
    """
    sampler, spatial_mesh = at.sampler, at.sampler.mesh[1]
    (along, name), rough = sampler.lowered.variables, np.zeros(len(spatial_mesh), bool)
    time, pieces = (part.ravel() for part in np.indices((len(times.anchor), len(spatial_mesh))))
    low, high = (
        Anchored(spatial_mesh.anchors[edges], spatial_mesh.offsets[edges]) for edges in (pieces, pieces + 1)
    )
    side, sites = piece_stretches(pieces, low, high, spatial_mesh, pieces), {along: times.at(time[:, None])}
    gap = widest_gap(sampler.field.terms // _POINTS_TO_RESOLVE) * np.sqrt(spans(side))
    for equation, (tree, grid) in enumerate(zip(sampler.lowered.residuals, at.grids, strict=True)):
        leading, _, size = at.weighted(equation, np.full(len(grid.role), 1 / length))
        least = _UNSEEN_GROWTH if sampler.lowered.orders[sampler.lowered.governs[equation]] else 0.5
        strong = (
            np.bincount(
                spatial_mesh.locate(grid.points[1]), size > least * np.abs(leading), len(spatial_mesh)
            )
            > 0
        )
        if strong.any() and not is_first_kind(tree, sampler.lowered.unknowns):
            scan = Scan(sampler, {name: side}, {name: gap}, sites, first_cut_only=True, outline=True)
            scan.search(skeleton(tree))
            rough |= strong & (np.bincount(pieces, scan.cut | scan.exhausted, len(spatial_mesh)) > 0)
    return rough


def _columns(sampler: Sampler) -> int:
    """Return the number of columns of S for each Legendre term."""
    return len(sampler.mesh[1]) * sampler.lowered.function_count


def _may_prefer_a_wavelength(sampler: Sampler) -> bool:
    """Return whether a band of short waves may grow fastest. In a single differential equation the smoothest
    mode does, or else growth has no bound.
    """
    lowered = sampler.lowered
    return lowered.function_count > 1 or any(
        evaluates_across(tree, lowered.variables[1]) for tree in lowered.residuals
    )


def _terms_for_short_waves(sampler: Sampler) -> int:
    """Return the number of terms for a finer look, or zero where that would show nothing or cost too much."""
    terms = sampler.field.terms
    finer = min(_FINER * terms, _FINE_COLUMNS // _columns(sampler))
    affordable = finer > terms and not has_double_integrals(sampler.lowered.residuals)
    return finer * (affordable and _may_prefer_a_wavelength(sampler))


def _fastest(sampler: Sampler, time: Anchored, rate: float, terms: int) -> float:
    """Return the fastest growth at one time, with so many terms in space."""
    nodes = max(sampler.fineness.nodes, terms)
    (frozen,) = frozen_slices(
        replace(sampler, fineness=replace(sampler.fineness, nodes=nodes)), time, np.array([rate]), terms
    )
    return float(growth_of(frozen.rates()).max(initial=0.0))


def _sharpens(sampler: Sampler, time: Anchored, rate: float, fastest: float) -> bool:
    """Whether the fastest growth keeps rising with the number of terms, as far as they can be afforded."""
    terms, most = sampler.field.terms, _MOST_COLUMNS // _columns(sampler)
    if (
        not max(sampler.lowered.orders_along(1))
        or 2 * terms > most
        or _SHARPENING * _fastest(sampler, time, rate, terms // 2) >= fastest
    ):
        return False
    while (terms := 2 * terms) <= min(
        most, (_FINER if _may_prefer_a_wavelength(sampler) else 2) * sampler.field.terms
    ):
        before, fastest = fastest, _fastest(sampler, time, rate, terms)
        if fastest < _SHARPENING * before:
            return False
    return True


# ------------------------------------------------------------------------------------------------------------
# A coefficient that oscillates in time can pump a wave, which no frozen equation shows.
#
# However faint such a wave starts it may come to matter, so nearly all that floats hold must be resolved.

_TIMES, _PLACES = 1000, 5
_TURNS = 6  # of a coefficient; fewer cannot pump much
_FLAT = 1e-6  # of its steepest, where rounding may turn it
_FAINTEST = 3e-13  # of the solution
_HORIZON = 100.0  # that is looked at, on a half-line


def resonant_growth(lowered: Lowered, tolerance: float) -> float:
    """Return the factor by which an unresolved wave is taken to grow, which is 1 unless a coefficient
    oscillates in time.
    """
    has_waves = (
        lowered.evolves
        and max(lowered.orders_along(1))
        and (max(lowered.orders) > 1 or lowered.function_count > 1)
    )
    return max(tolerance / _FAINTEST, 1.0) if has_waves and _oscillates(lowered) else 1.0


@lru_cache(maxsize=8)
def _oscillates(lowered: Lowered) -> bool:
    """Return whether some coefficient turns often enough in time to cause parametric resonance."""
    (start, end), (low, high) = finite_part(*lowered.domain[0], _HORIZON), finite_part(*lowered.domain[1])
    times = start + (end - start) * np.linspace(0, 1, _TIMES)[None] ** 2
    places = low + (high - low) * (gauss(_PLACES)[0][:, None] + 1) / 2
    sampler, sites = (
        bare_sampler(lowered),
        dict(zip(lowered.variables, map(Anchored, (times, places)), strict=True)),
    )
    for factor in (factor for tree in lowered.residuals for factor in local_coefficients(tree)):
        for line in np.diff(filled(sampler.value(factor, sites), (_PLACES, _TIMES))):
            if np.count_nonzero(np.diff(np.sign(line[np.abs(line) > _FLAT * np.abs(line).max()]))) >= _TURNS:
                return True
    return False

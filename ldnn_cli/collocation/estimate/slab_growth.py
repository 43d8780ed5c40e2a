"""Growing modes of an equation that evolves in two variables.

A long slab would damp them, and pieces across that are too coarse would lack them.
"""

from dataclasses import dataclass, replace

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored, join
from ldnn_cli.collocation.basis.legendre import widest_gap
from ldnn_cli.collocation.basis.mesh import cell_pieces
from ldnn_cli.collocation.enclosure.scan import Scan
from ldnn_cli.collocation.enclosure.stretches import piece_stretches, spans
from ldnn_cli.collocation.estimate.growth import extreme_rows, followed_rates
from ldnn_cli.collocation.estimate.linearisation import Linearisation
from ldnn_cli.collocation.estimate.slices import forgetful, frozen_slices
from ldnn_cli.collocation.operators.coefficients import skeleton
from ldnn_cli.collocation.operators.nesting import has_double_integrals, reads_across
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.expression.numeric import Array
from ldnn_cli.problem.structure import is_first_kind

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
    too_long: Array  # (cells,) along the march
    too_coarse: Array  # and across it
    unbounded: bool = False  # the finer a mode, the faster it grows


def slab_growth(at: Linearisation) -> Growth:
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
    for index, own in enumerate(frozen_slices(sampler, times, followed, sampler.field.terms)):
        rate, time = followed[index], times.at([index])
        if is_new := last is None or not np.array_equal(own.matrices, last):
            last, rates = own.matrices, own.rates()
        growth, folds = growth_of(rates), rate * length
        fastest, slower = growth.max(initial=0.0), growth[np.abs(rates) <= 1].max(initial=0.0)
        if is_new and fastest * folds > 1 and _sharpens(sampler, time, rate, fastest):
            return Growth(outgrown[slabs], coarse[across], unbounded=True)
        if index == len(followed) - 1 and (terms := _terms_for_short_waves(sampler)):
            coarse |= (_fastest(sampler, time, rate, terms) - fastest) * folds > _UNSEEN_GROWTH
        outgrown[axis.locate(time)] |= fastest > 1 or (fastest - slower) * folds > _UNSEEN_GROWTH
    return Growth(outgrown[slabs], coarse[across])


def growth_of(rates: Array) -> Array:
    return np.where(rates.real > _CLEAR * np.maximum(np.abs(rates), 1.0), rates.real, 0.0)


def _telling_times(at: Linearisation, pieces: Array) -> Anchored:
    times = [at.sampler.mesh[0].points(pieces, np.full(len(pieces), _FROZEN_AT))]
    for equation, grid in enumerate(at.grids):
        leading, others, _ = at.weighted(equation, followed_rates(at.sampler.field, grid.points[0]))
        local = others[:, : others.shape[1] // 2]
        times.append(grid.points[0].at(extreme_rows(leading, local, ~grid.at_an_end)[:_MOST_EXTREMES]))
    return join(times).at(np.unique(join(times).sort_key(), return_index=True)[1])


def _is_harmless(at: Linearisation) -> bool:
    """Without derivatives, the sizes of the terms may show it at once."""
    lowered, rates = (
        at.sampler.lowered,
        [followed_rates(at.sampler.field, grid.points[0]) for grid in at.grids],
    )
    ruled = (at.ruled_by_leading_term(k, own, np.ones(len(own), bool)).all() for k, own in enumerate(rates))
    return lowered.causal and not lowered.has_partials and all(ruled)


def _rough_across(at: Linearisation, times: Anchored, length: float) -> Array:
    """The pieces across on which a coefficient or a kernel is too steep for the grid and strong."""
    sampler, cross = at.sampler, at.sampler.mesh[1]
    (along, name), rough = sampler.lowered.variables, np.zeros(len(cross), bool)
    time, pieces = (part.ravel() for part in np.indices((len(times.anchor), len(cross))))
    low, high = (Anchored(cross.anchors[own], cross.offsets[own]) for own in (pieces, pieces + 1))
    side, sites = piece_stretches(pieces, low, high, cross, pieces), {along: times.at(time[:, None])}
    gap = widest_gap(sampler.field.terms // _POINTS_TO_RESOLVE) * np.sqrt(spans(side))
    for equation, (tree, grid) in enumerate(zip(sampler.lowered.residuals, at.grids, strict=True)):
        leading, _, size = at.weighted(equation, np.full(len(grid.role), 1 / length))
        least = _UNSEEN_GROWTH if sampler.lowered.orders[sampler.lowered.governs[equation]] else 0.5
        strong = np.bincount(cross.locate(grid.points[1]), size > least * np.abs(leading), len(cross)) > 0
        if strong.any() and not is_first_kind(tree, sampler.lowered.unknowns):
            scan = Scan(sampler, {name: side}, {name: gap}, sites, first_cut_only=True, outline=True)
            scan.search(skeleton(tree))
            rough |= strong & (np.bincount(pieces, scan.cut | scan.exhausted, len(cross)) > 0)
    return rough


def _columns(sampler: Sampler) -> int:
    """Of a slice, for each term."""
    return len(sampler.mesh[1]) * sampler.lowered.function_count


def _may_prefer_a_wavelength(sampler: Sampler) -> bool:
    """A single differential equation grows fastest in its smoothest mode, or else without bound."""
    lowered = sampler.lowered
    return lowered.function_count > 1 or any(
        reads_across(tree, lowered.variables[1]) for tree in lowered.residuals
    )


def _terms_for_short_waves(sampler: Sampler) -> int:
    """Zero where a finer look would show nothing, or cost too much."""
    terms = sampler.field.terms
    finer = min(_FINER * terms, _FINE_COLUMNS // _columns(sampler))
    affordable = finer > terms and not has_double_integrals(sampler.lowered.residuals)
    return finer * (affordable and _may_prefer_a_wavelength(sampler))


def _fastest(sampler: Sampler, time: Anchored, rate: float, terms: int) -> float:
    nodes = max(sampler.fineness.nodes, terms)
    (own,) = frozen_slices(
        replace(sampler, fineness=replace(sampler.fineness, nodes=nodes)), time, np.array([rate]), terms
    )
    return float(growth_of(own.rates()).max(initial=0.0))


def _sharpens(sampler: Sampler, time: Anchored, rate: float, fastest: float) -> bool:
    """Whether the fastest growth keeps rising with the number of terms, as far as they can be afforded."""
    terms, most = sampler.field.terms, _MOST_COLUMNS // _columns(sampler)
    if (
        not max(sampler.lowered.across)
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

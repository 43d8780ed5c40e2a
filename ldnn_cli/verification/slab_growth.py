"""Growing modes of an equation that evolves in two variables, which a long slab would damp instead."""

import numpy as np

from ldnn_cli.basis.anchored import Anchored, join
from ldnn_cli.basis.mesh import cell_pieces
from ldnn_cli.expression.numeric import Array
from ldnn_cli.operators.sampler import Sampler
from ldnn_cli.verification.growth import extreme_rows, followed_rates
from ldnn_cli.verification.linearisation import Linearisation
from ldnn_cli.verification.slices import forgetful, frozen_slices

_FROZEN_AT = 0.6  # on each slab, besides the times at which a local coefficient is extreme
_MOST_EXTREMES = 4
_CLEAR = 1e-4  # of a rate, or of z0: a smaller real part may be rounding, which a double root magnifies
_UNSEEN_GROWTH = 3.0  # e-folds over the whole domain, by which a fast oscillation outgrows the slower modes
_SHARPENING = 1.6  # of the fastest growth with twice the terms, which is 2 for first order and 16 for second
_MOST_COLUMNS = 700  # of a slice whose eigenvalues still take under a second


def slab_growth(at: Linearisation) -> tuple[Array, bool]:
    """For each cell whether its slab is too long for some growing mode, and whether growth has no bound."""
    sampler, axis = at.sampler, at.sampler.mesh[0]
    slabs, terms = cell_pieces(sampler.mesh)[0][at.first :], sampler.field.terms
    pieces, extremes, harmless = (
        np.unique(slabs),
        [],
        sampler.lowered.causal and not sampler.lowered.has_partials,
    )
    for equation, grid in enumerate(at.grids):
        rates = followed_rates(sampler.field, grid.points[0])
        harmless = harmless and all(at.ruled_by_leading_term(equation, rates, np.ones(len(rates), bool)))
        leading, others, _ = at.weighted(equation, rates)
        extremes.append(
            grid.points[0].at(
                extreme_rows(leading, others[:, : others.shape[1] // 2], ~grid.at_an_end)[:_MOST_EXTREMES]
            )
        )
    if harmless:
        return np.zeros(len(slabs), bool), False
    spaced = axis.points(pieces, np.full(len(pieces), _FROZEN_AT))
    times = join([spaced, *extremes])
    times = times.at(np.unique(times.sort_key(), return_index=True)[1])
    followed, (start, end) = followed_rates(sampler.field, times), sampler.lowered.domain[0]
    length = (end if np.isfinite(end) else sum(axis.edge(-1))) - start
    sampler = forgetful(sampler, followed.min())
    outgrown, last = np.zeros(len(axis), bool), None
    for index, own in enumerate(frozen_slices(sampler, times, followed, terms)):
        if last is None or not np.array_equal(own.matrices, last):
            last, rates = own.matrices, own.rates()
        growth, rate = growth_of(rates), followed[index]
        slower = growth[np.abs(rates) <= 1].max(initial=0.0)
        fastest = growth.max(initial=0.0)
        if fastest * rate * length > 1 and _sharpens(sampler, times.at([index]), rate, fastest):
            return outgrown[slabs], True
        outgrown[axis.locate(times.at([index]))] |= (
            fastest > 1 or (fastest - slower) * rate * length > _UNSEEN_GROWTH
        )
    return outgrown[slabs], False


def growth_of(rates: Array) -> Array:
    return np.where(rates.real > _CLEAR * np.maximum(np.abs(rates), 1.0), rates.real, 0.0)


def _sharpens(sampler: Sampler, time: Anchored, rate: float, fastest: float) -> bool:
    """Whether the fastest growth keeps rising with the number of terms."""
    terms, lowered = sampler.field.terms, sampler.lowered

    def with_terms(count: int) -> float:
        (own,) = frozen_slices(sampler, time, np.array([rate]), count)
        return float(growth_of(own.rates()).max(initial=0.0))

    if not max(lowered.across) or 2 * terms * len(sampler.mesh[1]) * lowered.function_count > _MOST_COLUMNS:
        return False
    return _SHARPENING * with_terms(terms // 2) < fastest < with_terms(2 * terms) / _SHARPENING

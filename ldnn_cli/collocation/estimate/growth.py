"""Growing modes of a causal equation, found however fast they are, and modes that no condition holds."""

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored, join
from ldnn_cli.collocation.basis.field import Field
from ldnn_cli.collocation.basis.legendre import gauss
from ldnn_cli.collocation.estimate.linearisation import Linearisation
from ldnn_cli.collocation.estimate.symbol import Reads, frozen_rows, turning
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.expression.numeric import Array

_GROWTH_A_TERM = 0.75  # e-folds on a piece; the series then has the growth right to a few per cent
_GROWTH_OF_POWERS = 0.5  # of that; the rest is left for the modes that frozen coefficients show
_FASTEST = 1e17  # e-folds on a piece; beyond, the floats of its coordinate cannot tell
_FROZEN_ROWS = 3  # on each piece, besides those where a coefficient is extreme
_DAMPING = 2.0  # e-folds by which an oscillation must fall on a piece that does not resolve it
_UNSEEN_GROWTH = 0.7  # e-folds over the whole domain, where a memory keeps damping from being told
_TILT = 1e-7  # of the boundary, away from undamped oscillations
# Without a term outside the integral, the small kinks of the kernel's model rule at high frequencies.
_FIRST_KIND_TILT, _FIRST_KIND_RANGE = 0.5, 1e3
_FADED = 45.0  # a read weighted by less than exp(-this) is left out
_INSTANT = 1e-3  # of the shortest time scale: so short a lag is none
_HORIZON = 10.0  # times the way gone, which stands for the length of a half-line


def grows(
    reads: Reads, slowest: float, shortest: float, lowered: Lowered, unresolved: float | None = None
) -> bool:
    """Whether some mode grows at a rate above `slowest`, on a scale longer than `shortest`.

    One that also oscillates faster than `slowest` counts from the rate `unresolved` on, if that is given.
    """
    tilt, fastest, low = _TILT, 1 / shortest, slowest if unresolved is None else min(unresolved, slowest)
    if any(lowered.first_kind):
        tilt, fastest, low = _FIRST_KIND_TILT, min(fastest, _FIRST_KIND_RANGE * slowest), slowest
    reads = reads.pick(low * (reads.lag - reads.lag.min(initial=np.inf)) < _FADED)
    fastest = min(fastest, reads.fastest_mode(slowest))
    reads = reads.merged(below=_INSTANT / fastest)
    decades = np.log10(fastest / slowest)

    def phases(along: Array) -> Array:
        """Up from the real axis, and from `decades` on back down to it along a circle."""
        frequency = slowest * (10 ** np.minimum(along, decades) - 1)
        corner = low + (slowest - low) * np.clip(2 - frequency / slowest, 0, 1) + frequency * (tilt + 1j)
        return reads.phases(corner * np.exp(-1j * np.angle(corner) * np.maximum(along - decades, 0.0)))

    turned = turning(phases, decades + 1)
    return turned is None or abs(turned) > np.pi / 2


def extreme_rows(leading: Array, others: Array, eligible: Array) -> Array:
    """The rows at which each term is least and largest beside the leading one."""
    eligible = eligible & (leading != 0)
    if not eligible.any():
        return np.zeros(0, int)
    ratios = np.nan_to_num(others / leading[:, None])[eligible]
    ratios = ratios[:, np.ptp(ratios, axis=0) > 0]
    return np.asarray(np.flatnonzero(eligible)[np.union1d(ratios.argmin(axis=0), ratios.argmax(axis=0))])


def followed_rates(field: Field, points: Anchored) -> Array:
    """At each point of the first variable, the fastest growth that its piece can follow."""
    return _GROWTH_A_TERM * field.terms / field.mesh[0].widths_at(points)


def outgrown(at: Linearisation, strained: Array) -> Array:
    """For each cell, whether a mode grows faster than it can follow. `strained` ones miss some mode."""
    lowered, axis = at.sampler.lowered, at.sampler.mesh[0]
    pieces, growth, chosen = np.arange(at.first, len(axis)), _GROWTH_A_TERM * at.sampler.field.terms, []
    doubtful, rows = np.zeros(len(pieces), bool), []
    for equation, grid in enumerate(at.grids):
        rates, cells = (
            followed_rates(at.sampler.field, grid.points[0]),
            axis.locate(grid.points[0]) - at.first,
        )
        doubtful[cells[~at.ruled_by_leading_term(equation, rates, ~strained[cells]) & ~grid.at_an_end]] = True
        rows.append((rates, cells))
    for equation, (grid, (rates, cells)) in enumerate(
        zip(at.grids, rows, strict=True) if doubtful.any() else ()
    ):
        leading, others, _ = at.weighted(equation, rates)
        chosen.append(grid.points[0].at(extreme_rows(leading, others, ~grid.at_an_end & doubtful[cells])))
    # On a logarithmic piece the powers of x that a higher derivative ignores are growing modes too.
    found = 2 * np.abs(axis.bends[pieces]) * (max(lowered.orders) - 1) > _GROWTH_OF_POWERS * growth
    if not chosen:
        return np.asarray(found)
    spaced = axis.points(
        np.repeat(pieces[doubtful], _FROZEN_ROWS), np.tile(gauss(_FROZEN_ROWS)[0], doubtful.sum())
    )
    points, start = join([*chosen, spaced]), Anchored(*axis.edge(0))
    length = lowered.domain[0][1] - lowered.domain[0][0]
    places = zip(
        frozen_rows(at.sampler, points),
        axis.locate(points),
        axis.widths_at(points),
        points.beyond(start),
        strict=True,
    )
    for reads, piece, width, distance in places:
        cell = piece - at.first
        # A power of the distance from the start grows on every scale, and is for `has_free_start` to judge.
        span = width if axis.logarithmic[piece] else min(width, distance)
        fast = (
            _UNSEEN_GROWTH / (length if np.isfinite(length) else _HORIZON * distance)
            if reads.has_memory
            else -_DAMPING / width
        )
        found[cell] = found[cell] or grows(
            reads, growth / span, span / _FASTEST, lowered, fast if strained[cell] else None
        )
    return np.asarray(found)


def decaying_modes(reads: Reads, outward: float, slowest: float, shortest: float, order: int) -> int:
    """How many modes decay in the direction `outward`: the index of a Wiener-Hopf operator."""
    decades = np.log10(1 / (shortest * slowest))
    turned = turning(lambda along: reads.phases(outward * slowest * (1j * (10**along - 1) - 1)), decades)
    return 0 if turned is None else round(order / 2 + turned / np.pi)

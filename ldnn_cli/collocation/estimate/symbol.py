"""Frozen-coefficient analysis of the linearised equation.

With its coefficients frozen at one point, the equation sends exp(z x) to S(z) exp(z x). The symbol S is a sum
over all the values of the unknowns that the row uses, each with its weight w, its derivative's order k and
its lag:

    S(z) = sum of w z^k exp(-z lag).

The modes are the zeros of det S. Those within a region are counted by the argument principle, from how far
det S turns along the boundary.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored, join
from ldnn_cli.collocation.basis.field import Field
from ldnn_cli.collocation.basis.legendre import gauss
from ldnn_cli.collocation.estimate.linearisation import Linearisation
from ldnn_cli.collocation.operators.collocation import grid_at
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.nesting import has_double_integrals
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.expression.numeric import Array

_POINTS_A_UNIT = 4  # of a path's parameter, which is mostly a decade
_MOST_TURN = 1.5  # radians between two points of a path; a larger turn is looked at more closely
_CLOSER_LOOKS = 9
_MOST_LOOKED_AT = 40  # turns at once; only a chain of zeros along the path gives more
_TERMS_AT_ONCE = 200_000  # of the sums for S, which bounds the memory and the wait for the clock
_RATES = 10.0 ** np.arange(1, 14, 2)  # at which the leading term is compared with the others
_STEEPEST = 4.0  # the change of a kernel across one node's share, beside its value, that is still a slope
_CANCELLING = 1e-3  # below this exponent, two terms of a series are better than the closed form
_PARTS = 8  # that a sudden turn is cut into


@dataclass(frozen=True)
class Evaluations:
    """The terms of the symbol at one point. A quadrature node counts as a linear kernel over the lags from
    `lag` to `lag + width`.
    """

    entry: Array  # equation * unknowns + unknown
    order: Array
    weight: Array
    lag: Array
    width: Array
    tilt: Array  # the change of the weight's density across the width, times the width
    unknowns: int
    check_time: Callable[[], None]

    @property
    def has_memory(self) -> bool:
        return bool(self.lag.any() or self.width.any())

    def _columns(self) -> tuple[Array, ...]:
        return self.entry, self.order, self.weight, self.lag, self.width, self.tilt

    def _with(self, columns: Iterable[Array]) -> "Evaluations":
        entry, order, weight, lag, width, tilt = columns
        return Evaluations(entry, order, weight, lag, width, tilt, self.unknowns, self.check_time)

    def pick(self, kept: Array) -> "Evaluations":
        return self._with(column[kept] for column in self._columns())

    def merged(self, below: float) -> "Evaluations":
        """Return the symbol in which all lags below this one are taken as zero."""
        near = np.abs(self.lag) + self.width < below
        kinds, kind = np.unique(np.stack([self.entry[near], self.order[near]]), axis=1, return_inverse=True)
        sums = (*kinds, np.bincount(kind.ravel(), self.weight[near]), *np.zeros((3, kinds.shape[1])))
        return self._with(map(np.append, self.pick(~near)._columns(), sums))

    def pooled(self) -> "Evaluations":
        """Return the symbol in which nodes of nearly the same lag and width are one, as nested integrals have
        thousands of them. Their lags agree to half of their width.
        """
        spread = self.width > 0
        octave = np.floor(np.log2(np.where(spread, self.width, 1.0)))
        place = np.where(spread, np.floor(2 * self.lag / 2**octave), self.lag)
        pool = np.unique(
            np.stack([self.entry, self.order, spread, octave, place]), axis=1, return_inverse=True
        )[1].ravel()
        first, shares = np.unique(pool, return_index=True)[1], np.abs(self.weight)
        lag, width = (
            np.bincount(pool, shares * each) / np.bincount(pool, shares) for each in (self.lag, self.width)
        )
        weight, tilt = (np.bincount(pool, each) for each in (self.weight, self.tilt))
        return self._with(
            (
                self.entry[first],
                self.order[first],
                weight,
                np.where(spread[first], lag, self.lag[first]),
                width,
                tilt,
            )
        )

    def fastest_mode(self, slowest: float) -> float:
        """Return a rate beyond which the leading term of a single equation outweighs all the others."""
        leading = (self.lag == 0) & (self.width == 0) & (self.order == self.order.max(initial=0))
        if self.unknowns > 1 or not leading.any():
            return math.inf
        rates, others = slowest * _RATES[:, None], self.pick(~leading)
        sizes = (np.abs(others.weight) + np.abs(others.tilt)) * np.minimum(2 / (rates * others.width), 1.0)
        rest = (sizes * rates ** (others.order - self.order.max())).sum(axis=1)
        return float(rates[2 * rest < abs(self.weight[leading].sum())].min(initial=math.inf))

    def determinants(self, terms: Array) -> Array:
        """Return the sign, or if complex the phase, of the determinant that each row of `terms`
        adds up to.
        """
        matrices = terms @ (self.entry[:, None] == np.arange(self.unknowns**2))
        return np.asarray(np.linalg.slogdet(matrices.reshape(-1, self.unknowns, self.unknowns))[0])

    def phases(self, z: Array) -> Array:
        """Return det S(z) / |det S(z)|. Each node's kernel is integrated against the exponential in closed
        form.
        """
        if len(z) > 1 and len(z) * len(self.lag) > _TERMS_AT_ONCE:
            return np.concatenate([self.phases(half) for half in np.array_split(z, 2)])
        self.check_time()
        u = z[:, None] * self.width
        small, faded = np.abs(u) < _CANCELLING, np.exp(-u)
        mean = np.where(small, 1 - u / 2, (1 - faded) / u)
        moment = np.where(small, -u / 12, (mean - (1 + faded) / 2) / u)
        terms = (self.weight * mean + self.tilt * moment) * np.exp(-z[:, None] * self.lag)
        return self.determinants(terms * z[:, None] ** self.order if self.order.any() else terms)


def frozen_rows(sampler: Sampler, points: Anchored) -> list[Evaluations]:
    """Return the symbol at each of these points, from the derivatives of the residual there."""
    lowered, count = sampler.lowered, len(points.anchor)
    if has_double_integrals(lowered.residuals):  # Their nodes are pooled in the end, so few of them will do.
        sampler = replace(sampler, fineness=replace(sampler.fineness, nodes=20, resolution=1e-4))
    grids = [grid_at([points])] * len(lowered.residuals)
    system = System(sampler, grids, 0, traced=True)
    parts, places = [], []
    for evaluation, slope in system.sensitivities(sampler.field.coefficients):
        equation, place = np.divmod(evaluation.rows, count)
        if evaluation.trace is None or equation[0] >= len(grids) or evaluation.unknown >= len(grids):
            continue
        here = points.at(place[:, None])
        weight = slope
        lag, width, tilt = here.beyond(evaluation.trace.points) + 0 * weight, *np.zeros((2, *weight.shape))
        if evaluation.trace.panel_ends is not None and weight.shape[1] > 1:
            weight, lag, width, tilt = _spread(
                weight, lag, here.beyond(evaluation.trace.panel_ends), evaluation.trace.weights
            )
        entry = equation[:, None] * len(grids) + evaluation.unknown
        lag = np.maximum(lag, 0.0) if lowered.causal else lag  # rounding must not look ahead
        columns = np.broadcast_arrays(entry, evaluation.order, weight, lag, width, tilt, place[:, None])
        parts.append([column.ravel() for column in columns[:-1]])
        places.append(columns[-1].ravel())
    entry, order, weight, lag, width, tilt = map(np.concatenate, zip(*parts, strict=True))
    evaluations, owner = (
        Evaluations(entry, order, weight, lag, width, tilt, len(grids), sampler.check_time),
        np.concatenate(places),
    )
    found = [evaluations.pick((owner == row) & (evaluations.weight != 0)) for row in range(count)]
    return [each.pooled() for each in found] if has_double_integrals(lowered.residuals) else found


def _spread(weight: Array, lag: Array, ends: Array, shares: Array) -> tuple[Array, ...]:
    """Turn quadrature nodes into adjoining intervals with a linear density, so that an exponential far too
    fast for the rule is still integrated.
    """
    shares = np.abs(shares) / np.abs(shares).sum(axis=1, keepdims=True)
    rising, width = ends[:, :1] < ends[:, 1:], shares * np.ptp(ends, axis=1, keepdims=True)
    before = np.where(rising, width.cumsum(axis=1), width[:, ::-1].cumsum(axis=1)[:, ::-1]) - width
    density = weight / width
    secants = np.diff(density) / np.diff(lag)
    left, right = np.hstack([secants[:, :1], secants]), np.hstack([secants, secants[:, -1:]])
    tilt = np.nan_to_num(
        np.where(np.abs(left - right) < np.abs(left + right) / 4, (left + right) / 2, 0.0) * width**2
    )
    tilt = np.where(np.abs(tilt) < _STEEPEST * np.abs(weight), tilt, 0.0)
    start = ends.min(axis=1, keepdims=True) + before
    centred = np.nan_to_num(tilt * (0.5 - (lag - start) / width))
    # A panel keeps its whole weight, which decides about the slowest modes.
    centred -= np.nan_to_num(np.abs(weight) * (centred.sum(axis=1) / np.abs(weight).sum(axis=1))[:, None])
    return weight + centred, start, width, tilt


def turning(phases: Callable[[Array], Array], length: float) -> float | None:
    """Return the angle by which `phases` turns from 0 to `length`, or None if a zero lies too near the path
    to tell.
    """
    along = np.linspace(0, length, int(_POINTS_A_UNIT * length) + 2)
    values = phases(along)
    for _ in range(_CLOSER_LOOKS):
        turns = np.angle(values[1:] * values[:-1].conj())
        sudden = np.flatnonzero(np.abs(turns) > _MOST_TURN)
        if not len(sudden):
            return float(np.nan_to_num(turns).sum())
        if len(sudden) > _MOST_LOOKED_AT:
            break
        between, at = (
            np.linspace(along[sudden], along[sudden + 1], _PARTS + 1)[1:-1].T.ravel(),
            np.repeat(sudden + 1, _PARTS - 1),
        )
        along, values = np.insert(along, at, between), np.insert(values, at, phases(between))
    return None


# ------------------------------------------------------------------------------------------------------------
# Growing modes of a causal equation, found however fast they are, and modes that no condition holds.

_GROWTH_A_TERM = 0.75  # e-folds on a piece; the series then has the growth right to a few per cent
_GROWTH_OF_POWERS = 0.5  # of that; the rest is left for the modes that frozen coefficients show
_FASTEST = 1e17  # e-folds on a piece; beyond, the floats of its coordinate cannot tell
_FROZEN_ROWS = 3  # on each piece, besides those where a coefficient is extreme
_DAMPING = 2.0  # e-folds by which an oscillation must fall on a piece that does not resolve it
_UNSEEN_GROWTH = 0.7  # e-folds over the whole domain, where a memory keeps damping from being told
_TILT = 1e-7  # of the boundary, away from undamped oscillations
# Without a term outside the integral, the small kinks of the kernel's model rule at high frequencies.
_FIRST_KIND_TILT, _FIRST_KIND_RANGE = 0.5, 1e3
_FADED = 45.0  # an evaluation weighted by less than exp(-this) is left out
_INSTANT = 1e-3  # of the shortest time scale: so short a lag is none
_HORIZON = 10.0  # times the way gone, which stands for the length of a half-line


def grows(
    evaluations: Evaluations,
    slowest: float,
    shortest: float,
    lowered: Lowered,
    unresolved: float | None = None,
) -> bool:
    """Whether some mode grows at a rate above `slowest`, on a scale longer than `shortest`.

    One that also oscillates faster than `slowest` counts from the rate `unresolved` on, if that is given.
    """
    tilt, fastest, low = _TILT, 1 / shortest, slowest if unresolved is None else min(unresolved, slowest)
    if any(lowered.first_kind):
        tilt, fastest, low = _FIRST_KIND_TILT, min(fastest, _FIRST_KIND_RANGE * slowest), slowest
    evaluations = evaluations.pick(low * (evaluations.lag - evaluations.lag.min(initial=np.inf)) < _FADED)
    fastest = min(fastest, evaluations.fastest_mode(slowest))
    evaluations = evaluations.merged(below=_INSTANT / fastest)
    decades = np.log10(fastest / slowest)

    def phases(along: Array) -> Array:
        """Up from the real axis, and from `decades` on back down to it along a circle."""
        frequency = slowest * (10 ** np.minimum(along, decades) - 1)
        corner = low + (slowest - low) * np.clip(2 - frequency / slowest, 0, 1) + frequency * (tilt + 1j)
        return evaluations.phases(corner * np.exp(-1j * np.angle(corner) * np.maximum(along - decades, 0.0)))

    turned = turning(phases, decades + 1)
    return turned is None or abs(turned) > np.pi / 2


def extreme_rows(leading: Array, others: Array, eligible: Array) -> Array:
    """Return the rows at which each term is least and largest beside the leading one."""
    eligible = eligible & (leading != 0)
    if not eligible.any():
        return np.zeros(0, int)
    ratios = np.nan_to_num(others / leading[:, None])[eligible]
    ratios = ratios[:, np.ptp(ratios, axis=0) > 0]
    return np.asarray(np.flatnonzero(eligible)[np.union1d(ratios.argmin(axis=0), ratios.argmax(axis=0))])


def followed_rates(field: Field, points: Anchored) -> Array:
    """Return, at each point of the first variable, the fastest rate of growth that its piece can follow."""
    return _GROWTH_A_TERM * field.terms / field.mesh[0].widths_at(points)


def outgrown(at: Linearisation, strained: Array) -> Array:
    """Mark the cells on which a mode grows faster than the polynomial can follow.

    On the `strained` cells some mode is known to be unresolved, so a weakly damped oscillation counts there
    too.
    """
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
    for evaluations, piece, width, distance in places:
        cell = piece - at.first
        # A power of the distance from the start grows on every scale, and is for `has_free_start` to judge.
        span = width if axis.logarithmic[piece] else min(width, distance)
        fast = (
            _UNSEEN_GROWTH / (length if np.isfinite(length) else _HORIZON * distance)
            if evaluations.has_memory
            else -_DAMPING / width
        )
        found[cell] = found[cell] or grows(
            evaluations, growth / span, span / _FASTEST, lowered, fast if strained[cell] else None
        )
    return np.asarray(found)


def decaying_modes(
    evaluations: Evaluations, outward: float, slowest: float, shortest: float, order: int
) -> int:
    """Count the modes that decay in the direction `outward`. This is the index of a Wiener-Hopf operator, a
    winding number of its symbol.
    """
    decades = np.log10(1 / (shortest * slowest))
    turned = turning(
        lambda along: evaluations.phases(outward * slowest * (1j * (10**along - 1) - 1)), decades
    )
    return 0 if turned is None else round(order / 2 + turned / np.pi)

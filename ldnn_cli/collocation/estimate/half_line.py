"""The equation beyond the mesh of a half-line in one variable, for the check in `infinite_domain`.

Four things are checked, out to the largest floats:

- the residual of the constant continuation, over which the linearised equation is integrated outward;
- kernels that are still strong out there;
- what an integral to infinity gathers from the tail;
- modes of the linearised equation that grow out there, or that decay with no condition to fix them.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.field import Field, largest, magnitudes, relative
from ldnn_cli.collocation.basis.legendre import EPS
from ldnn_cli.collocation.basis.mesh import Axis
from ldnn_cli.collocation.enclosure import stretches
from ldnn_cli.collocation.enclosure.ranges import Ranges
from ldnn_cli.collocation.enclosure.scan import Scan
from ldnn_cli.collocation.enclosure.unresolved_terms import can_hide
from ldnn_cli.collocation.estimate.infinite_domain import (
    NEGLIGIBLE,
    WORTH_REACHING,
    Beyond,
    Continuation,
    far_images,
    feedback_from_beyond,
    last_fading,
)
from ldnn_cli.collocation.estimate.linearisation import Linearisation
from ldnn_cli.collocation.estimate.off_grid import leaf_points
from ldnn_cli.collocation.estimate.symbol import decaying_modes, extreme_rows, frozen_rows, grows
from ldnn_cli.collocation.operators.collocation import grid_at
from ldnn_cli.collocation.operators.lowered import Lowered, centre, local_coefficients, skeleton
from ldnn_cli.collocation.operators.nodes import Checking
from ldnn_cli.collocation.operators.sampler import Sampler, bare_sampler, finite_part
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.expression.calculus import known_factor, partial
from ldnn_cli.expression.generated_names import temporary
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import (
    ONE,
    ZERO,
    Expr,
    Integral,
    Number,
    Symbol,
    Unknown,
    call,
    contains,
    map_children,
    signed_terms,
    walk,
)

# ------------------------------------------------------------------------------------------------------------
# The equation beyond the pieces of a half-line, and how far its solution moves from the continued value.

_NOISE_MARGIN = 8.0
_SINGULAR = 30 * EPS  # what a step leaves so undetermined does not move


@dataclass(frozen=True)
class FarRows:
    """The linearised equation at points beyond the mesh, and how far the solution there differs from the
    constant.
    """

    points: Anchored
    local: Array  # (points, equations, unknowns, orders): the couplings at each row's own point
    terms: Array  # and all of them
    mass: Array  # and those at other points, summed in magnitude
    usable: Array  # (points,) where nothing overflows
    change: Array  # (usable points, unknowns)
    blur: Array  # what rounding may have added to that


def far_rows(sampler: Sampler, reach: float, distances: Array) -> FarRows:
    """Evaluate the equation for the constant continuation at these distances, and integrate the change that
    its residual causes.
    """
    count, field = sampler.lowered.function_count, sampler.field
    points = Anchored(centre(sampler.lowered) + np.sign(reach) * distances)
    at = System(sampler, [grid_at([points])] * count, 0, checking=Checking()).derivatives(field.coefficients)

    def by_point(rows: Array) -> Array:
        return rows[: count * len(distances)].reshape(count, len(distances), *rows.shape[1:]).swapaxes(0, 1)

    local, mass = by_point(at.couplings.local), by_point(at.couplings.mass)
    # A continued value is a sum over the outermost piece, and each evaluation of it rounds as that does.
    summed = np.abs(field.coefficients[-1 if reach > 0 else 0]).sum(axis=1)
    residual, noise = by_point(at.residual), by_point(at.noise) + EPS / 2 * np.abs(local[..., 0]) @ summed
    terms = by_point(at.couplings.local + at.couplings.elsewhere)
    usable = np.isfinite(residual + noise).all(axis=1) & np.isfinite(terms).all(axis=(1, 2, 3))
    moving = terms.copy()  # the continued value alone changes, and not the pieces before it
    moving[..., 0] = by_point(at.jacobian[:, -1 if reach > 0 else 0, :, 0])
    moving[:, :, count:] = 0.0
    changes = _marched(sampler, reach, distances[usable], residual[usable], noise[usable], moving[usable])
    blur = _NOISE_MARGIN * np.abs(changes[..., 1:]).max(axis=-1)
    return FarRows(points, local, terms, mass, usable, changes[..., 0], blur)


def _marched(
    sampler: Sampler, reach: float, distances: Array, residual: Array, noise: Array, terms: Array
) -> Array:
    """The responses to the residual and to two samples of its rounding, by implicit Euler steps in log x.

    `terms` is (points, equations, unknowns, orders). Only a causal equation carries its slopes outward:
    in any other, a condition at infinity holds them.
    """
    lowered, field = sampler.lowered, sampler.field
    count, orders = len(lowered.unknowns), terms.shape[-1]
    sizes = sampler.lowered.paired(magnitudes(field.coefficients))
    sizes = np.where(sizes > 0, sizes, 1.0)
    state = np.zeros((orders, count, 3))  # the change and its derivatives
    for order in range(1, orders if lowered.causal else 0):
        end = field.mesh[0].at_an_end(np.array([-1]), 1.0, field.terms, order)[0]
        state[order, :, 0] = field.coefficients[-1] @ end
        state[order, :, 1:] = (EPS * np.abs(field.coefficients[-1]).sum(axis=1) * np.abs(end).max())[:, None]
    forcings = np.stack([residual, noise, noise * (-1.0) ** np.arange(lowered.function_count)], axis=-1)
    steps = np.sign(reach) * distances * np.diff(np.log(np.append(abs(reach), distances)))
    rates = (1 / steps[:, None]) ** np.arange(orders)
    matrices = np.einsum("peuk,pk->peu", terms, rates) * sizes
    largest = np.maximum(np.abs(matrices).max(axis=2, keepdims=True), np.finfo(float).tiny)
    inverses = sizes[:, None] * np.linalg.pinv(matrices / largest, rcond=_SINGULAR)
    changes = np.zeros((len(distances), count, 3))
    for index, step in enumerate(steps):
        carried = np.zeros_like(state)
        for order in range(1, orders):
            carried[order] = (carried[order - 1] + state[order - 1]) / step
        right = np.einsum("euk,kuc->ec", terms[index], carried) - forcings[index]
        changes[index] = inverses[index] @ (right / largest[index])
        state = changes[index] * rates[index][:, None, None] - carried
        state[1:] *= lowered.causal
    return changes


# ------------------------------------------------------------------------------------------------------------
# Kernels that are still strong beyond the pieces of a half-line.
#
# Out there the solution is below the tolerance, or within it of its continued value. Such a kernel may
# amplify that little without bound, or trap a mode, so the pieces must reach past it.

_FARTHEST = 1e18  # reaches; further out a power in a kernel may overflow, which would look like fading


def strength_on_a_line(lowered: Lowered, far: FarRows, scale: Array) -> Array:
    """Return the weight of the integrals over that of the local terms. Derivatives are weighed for the
    slowest mode that fits at each distance.
    """
    count, rates = lowered.function_count, 1 / np.abs(far.points.anchor - centre(lowered))
    weights = scale[:count, None] * rates[:, None, None, None] ** np.arange(far.local.shape[-1])
    local, mass = ((np.abs(part[:, :, :count]) * weights).sum(axis=3) for part in (far.local, far.mass))
    leading = local[:, np.arange(count), list(lowered.governs[:count])]
    return np.where(
        (far.usable & (rates > rates.max() / _FARTHEST))[:, None], mass.sum(axis=2) / leading, np.nan
    )


# ------------------------------------------------------------------------------------------------------------
# What an integral out to infinity gathers beyond the pieces. A tail far below the tolerance may be so long
# that it changes the solution everywhere, or makes the integral diverge.

# A kernel decays too slowly if so far out, times the distance, it is still at least this.
_FAR, _SLOWLY = 1e60, 1e-3
# An integral has no end if this share of it lies beyond that share of the decades.
_STILL_GROWING, _LATE = 0.02, 0.75
_OFF_CENTRE = 0.1  # so that the row is no symmetric kernel's zero


@lru_cache(maxsize=16)
def slowly_decaying_integrals(lowered: Lowered, direction: float) -> list[Integral]:
    """Return the integrals whose kernels decay too slowly in this direction to hide a faint tail of the
    solution.
    """
    far, sampler, found = centre(lowered) + direction * _FAR, bare_sampler(lowered), []
    row = 2 * far if lowered.causal else sum(finite_part(*lowered.domain[0])) / 2 + _OFF_CENTRE
    for tree in (*lowered.residuals, *lowered.conditions):
        for node in walk(tree, into_integrals=False):
            if (
                isinstance(node, Integral)
                and contains(node.body, Unknown)
                and not contains(node.body, Integral)
            ):
                sites = {
                    lowered.variables[0]: Anchored(np.full((1, 1), row)),
                    node.variable: Anchored(np.full((1, 1), far)),
                }
                reaches = lowered.causal or Number(direction * math.inf) in (node.lower, node.upper)
                if reaches and not abs(sampler.value(known_factor(node.body), sites).item()) * _FAR < _SLOWLY:
                    found.append(node)
    return found


def with_constant_ends(field: Field, middle: float, limits: dict[int, Array]) -> Field:
    """Return the field with one more piece at each of these sides, on which the unknowns have these constant
    values.
    """
    axis, series = field.mesh[0], list(field.coefficients)
    edges, singular_points = axis.edges(), [axis.singular_point(piece) for piece in range(len(axis))]
    for side, limit in limits.items():
        place = len(edges) * side
        edges.insert(place, (2 * sum(axis.edge(-side)) - middle, 0.0))
        singular_points.insert(place, None)
        series.insert(place, limit[:, None] * (np.arange(field.terms) == 0))
    return Field([Axis.of(edges, singular_points)], np.array(series))


def tail_contribution(at: Linearisation, sampler: Sampler, far: FarRows, limit: Array) -> tuple[Array, Array]:
    """Return how far the tail beyond the mesh moves each unknown, and the share of that from beyond each
    usable far point.

    `far` holds the changes from the values `limit`.
    """
    lowered, places = sampler.lowered, far.points.anchor[far.usable]
    (variable,), distances = lowered.variables, np.abs(places - centre(lowered))
    rows = [
        (at.system.rows_of(k), {variable: grid.points[0].at(np.s_[:, None])})
        for k, grid in enumerate(at.grids)
    ]
    conditions = at.system.condition_rows
    rows += [
        (slice(row, row + 1), {})
        for row in range(conditions.start, conditions.start + len(lowered.conditions))
    ]
    forcing, parts = np.zeros(at.system.size), np.zeros(len(places))
    for tree, (block, sites) in zip((*lowered.residuals, *lowered.conditions), rows, strict=True):
        for integral in dict.fromkeys(slowly_decaying_integrals(lowered, float(np.sign(places[-1])))):
            if (slope := partial(tree, integral)) == ZERO:
                continue
            body, shape = (
                _with_symbols(integral.body, integral.variable),
                (block.stop - block.start, len(places)),
            )
            values = []
            for change in (far.change, far.change + far.blur):
                given = {
                    temporary(name): Anchored(value[None])
                    for name, value in zip(lowered.unknowns, (limit + change).T, strict=True)
                }
                values.append(
                    filled(
                        sampler.value(body, {**sites, **given, integral.variable: Anchored(places[None])}),
                        shape,
                    )
                )
            density = np.abs(sampler.value(slope, sites)) * (
                np.abs(values[0]) - np.abs(values[1] - values[0])
            )
            steps = _between(np.where(density > 0, density, 0.0) * distances, np.log(distances))
            forcing[block] += steps.sum(axis=1)
            parts[1:] = np.maximum(parts[1:], steps.max(axis=0))
    if not parts.any():
        return np.zeros(len(limit)), parts
    late = np.log(distances) > _LATE * np.log(distances[-1]) + (1 - _LATE) * np.log(distances[0])
    if not parts[late].sum() < _STILL_GROWING * parts.sum() < np.inf:
        return np.full(len(limit), np.inf), np.ones(len(parts))
    response = largest(at.linear.solve(forcing[at.system.imposed]), 1).max(axis=0)
    return response, (parts[::-1].cumsum()[::-1] - parts) / parts.sum()


def _with_symbols(tree: Expr, variable: str) -> Expr:
    if isinstance(tree, Unknown) and tree.args == (Symbol(variable),):
        return ZERO if tree.order else Symbol(temporary(tree.name))
    return map_children(tree, lambda child: _with_symbols(child, variable))


def _between(values: Array, places: Array) -> Array:
    """Integrate between samples of a function that is exponential between them, as a power is in log x."""
    high, low = np.maximum(values[:, 1:], values[:, :-1]), np.minimum(values[:, 1:], values[:, :-1])
    folds, steps = np.log(high / low), np.diff(places)
    return np.where(low > 0, steps * high / np.maximum(folds, 1.0), high * np.minimum(steps, 1.0))


# ------------------------------------------------------------------------------------------------------------
# The linearised equation beyond the last piece of a half-line, which must have settled too.

_FROZEN_ROWS = 6  # spread over the far points, besides those where a coefficient is extreme
_LONGEST = 1e12  # reaches: a slower rate than this is rounding
# The slowest growth looked for, as a power of x. A kernel cut off at the start blurs the slower ones.
_SLOWEST_POWER, _SLOWEST_POWER_WITH_MEMORY = 0.02, 2.0
_FEATURE = 1e-2  # of the coefficients' size: a bump this high may trap a mode
_LIMIT_DISTANCES = (1e3, 1e9)  # reaches, at which the coefficients are taken for their limits
_SCATTERED = 1e-3  # of a kernel's mass: with more than this far from the diagonal, it is no convolution


def _terms(lowered: Lowered, equation: int, couplings: Array) -> tuple[Array, Array]:
    """An equation's leading coefficient and all of them, from (points, equations, unknowns, orders)."""
    unknown = lowered.governs[equation]
    return couplings[:, equation, unknown, lowered.orders[unknown]], couplings[:, equation].reshape(
        len(couplings), -1
    )


def unstable_rows(sampler: Sampler, reach: float, points: Anchored, couplings: Array, usable: Array) -> Array:
    """Return a far point at which a mode grows, so that the solution may leave its constant value however
    near it is.
    """
    lowered, distances = sampler.lowered, points.anchor - centre(sampler.lowered)
    near = np.flatnonzero(usable & (distances < _LONGEST * reach))
    chosen = near[:: 1 + len(near) // _FROZEN_ROWS]
    for equation in range(len(lowered.residuals) * bool(usable.any())):
        leading, others = _terms(lowered, equation, couplings)
        leading = leading if lowered.orders[lowered.governs[equation]] else np.ones(len(leading))
        chosen = np.union1d(chosen, extreme_rows(leading, others, usable))
    shortest = EPS * sampler.mesh[0].widths.min()
    for row, evaluations in zip(
        chosen, frozen_rows(sampler, points.at(chosen)) if len(chosen) else (), strict=True
    ):
        power = _SLOWEST_POWER_WITH_MEMORY if evaluations.width.any() else _SLOWEST_POWER
        slowest = power / min(distances[row], _LONGEST * reach)
        if np.isfinite(evaluations.weight).all() and grows(evaluations, slowest, shortest, lowered):
            return np.array([row])
    return chosen[:0]


def rows_with_features(lowered: Lowered, local: Array, usable: Array) -> Array:
    """Far points at which a coefficient has a bump. The pieces must reach past it, as it may trap a mode."""
    rows, found = np.flatnonzero(usable), np.zeros(0, int)
    for equation in range(len(lowered.residuals) * bool(len(rows))):
        leading, coefficients = _terms(lowered, equation, local[rows])
        ratios = np.nan_to_num(coefficients / leading[:, None])
        # Beside the leading coefficient only those of its own order have a size that means anything.
        order = lowered.orders[lowered.governs[equation]]
        same = np.resize(np.arange(local.shape[-1]) == order, ratios.shape[1])
        sizes = np.maximum(np.abs(ratios).max(axis=0), same)
        for signed in (ratios, -ratios):
            before, after = np.minimum.accumulate(signed), np.minimum.accumulate(signed[::-1])[::-1]
            found = np.append(
                found, rows[(signed - np.maximum(before, after) > _FEATURE * sizes).any(axis=1)]
            )
    return np.sort(found)[-1:]


def has_free_mode(sampler: Sampler, reaches: Array) -> bool:
    """Whether more modes decay toward infinity than the conditions at finite points can hold.

    A condition at infinity says nothing about those, although at the last edge it seems to.
    """
    # Coefficients that grow make the modes of a differential equation too fast to count further out.
    factors = _LIMIT_DISTANCES[: 1 if any(sampler.lowered.orders) else None]
    return any(_has_free_mode_at(sampler, factor * reaches) for factor in factors)


def _has_free_mode_at(sampler: Sampler, distances: Array) -> bool:
    lowered = sampler.lowered
    order, shortest = sum(lowered.orders), EPS * sampler.mesh[0].widths.min()
    if any(lowered.first_kind):
        return False
    decaying = 0
    for evaluations, distance in zip(
        frozen_rows(sampler, Anchored(centre(lowered) + distances)), distances, strict=True
    ):
        near, mass = np.abs(evaluations.lag) < abs(distance) / 4, np.abs(evaluations.weight)
        if not mass[~near].sum() <= _SCATTERED * mass.sum() < np.inf:
            return False
        decaying += decaying_modes(
            evaluations.pick(near), np.sign(distance), _SLOWEST_POWER / abs(distance), shortest, order
        )
    at_infinity = sum(
        all(
            isinstance(node.args[0], Number) and math.isinf(node.args[0].value)
            for node in walk(condition)
            if isinstance(node, Unknown) and node.name in lowered.unknowns[: lowered.function_count]
        )
        for condition in lowered.conditions
    )
    return bool(decaying > order * len(distances) - at_infinity)


# ------------------------------------------------------------------------------------------------------------
# The continuation that puts these together.

_DOUBLINGS = np.append(np.arange(1.0, 8), np.geomspace(8, 1000, 16))  # of the reach, at the usual far rows
_IMAGES = 6  # points of each piece that are followed out through a delay or a shift
_MOST_OFF_GRID_POINTS = 3000
_SAMPLE = 200  # of more off-grid points than that
_STILL_MOVING = 0.02  # of the whole change, in the last step: then it has no end in sight


class HalfLine(Continuation):
    """The continuation in one variable. `truncation` is the truncation indicator on the mesh."""

    def __init__(self, at: Linearisation, sampler: Sampler, truncation: Array, tolerance: float) -> None:
        super().__init__(at, sampler, tolerance)
        self._truncation = truncation
        self._distances: dict[int, Array] = {}
        self._limits: dict[int, Array] = {}  # of the unknowns at each infinite end

    def values(self, places: Array) -> Array:
        return self.sampler.field([Anchored(places)])

    def settled(self, drift: Array) -> tuple[Array, bool]:
        return drift, not np.any(drift + self._truncation > self.allowed)

    def changes(self, side: int) -> tuple[Array, Array]:
        edge, last = self.edges[side], self.values(self.centre + self.edges[[side]])[0]
        distances, unsearched, restless = _far_distances(self.sampler, edge, self.tolerance)
        far = far_rows(self.sampler, edge, distances)
        changes = _far_changes(self.sampler, edge, distances, far, restless)
        changes[0] += np.inf if unsearched else 0.0
        self._distances[side] = distances
        self._limits[side] = np.where(np.abs(last) < self.allowed, 0.0, last + far.change[-1:].sum(axis=0))
        return distances, changes

    def with_feedback(self, change: Array, reaches: list[float]) -> Beyond:
        if self.lowered.causal:  # Nothing acts backward.
            return Beyond(change, (reaches[0], reaches[1]))
        total = change
        for side in () if any(reaches) else self.open_ends:
            moved, reaches[side] = self._slow_tail(side)
            total = total + 2 * moved
        if not any(reaches):
            moved, reaches = feedback_from_beyond(self.at, self.edges, change, self.allowed)
            total = total + moved
        free_mode = has_free_mode(self.sampler, self.edges[self.open_ends])
        return Beyond(total, (reaches[0], reaches[1]), free_mode=free_mode)

    def _slow_tail(self, side: int) -> tuple[Array, float]:
        """Return how far a slowly decaying tail moves the unknowns, and the distance out to which
        it matters.
        """
        edge, distances, nothing = self.edges[side], self._distances[side], (0 * self.scale, 0.0)
        if not slowly_decaying_integrals(self.lowered, np.sign(edge)):
            return nothing
        at_limits = replace(
            self.sampler, field=with_constant_ends(self.sampler.field, self.centre, self._limits)
        )
        if not (far := far_rows(at_limits, edge, distances)).usable.any():
            return nothing
        moved, shares = tail_contribution(self.at, self.sampler, far, self._limits[side])
        matters = shares * relative(moved, self.allowed).max() > WORTH_REACHING
        return moved, distances[far.usable][min(matters.sum(), len(matters) - 1)] if matters.any() else 0.0


def _far_changes(sampler: Sampler, reach: float, distances: Array, far: FarRows, restless: bool) -> Array:
    """Return how far the unknowns have moved from their constant values at each distance from the centre.

    It is infinite where the mesh must reach in any case: at a growing mode, a bump of a coefficient or a
    strong kernel.
    """
    lowered, sizes = sampler.lowered, sampler.lowered.paired(magnitudes(sampler.field.coefficients))
    changes = np.zeros((len(distances), len(sizes)))
    if lowered.causal and sizes.any():
        changes[unstable_rows(sampler, reach, far.points, far.terms, far.usable)] = np.inf
    elif not (lowered.causal or restless):
        changes[rows_with_features(lowered, far.local, far.usable)] = np.inf
        changes[last_fading(strength_on_a_line(lowered, far, np.where(sizes > 0, sizes, 1.0)))] = np.inf
    excess, usable = (
        np.nan_to_num(np.abs(far.change) - far.blur, nan=0.0, posinf=np.inf).clip(min=0),
        distances[far.usable],
    )
    if len(usable) > 1 and (before := np.searchsorted(usable, math.sqrt(abs(reach)) * math.sqrt(usable[-1]))):
        rounding = EPS * np.where(sizes > 0, sizes, 1.0)
        excess[-1, excess[-1] * (1 - _STILL_MOVING) > excess[: before + 1].max(axis=0) + rounding] = np.inf
    changes[far.usable] += excess
    # Rows that overflow are passed over, but not those where a function has left its domain.
    changes[~far.usable & _undefined(sampler, far.points)] = np.inf
    return changes


def _far_distances(sampler: Sampler, reach: float, tolerance: float) -> tuple[Array, bool, bool]:
    """Return the distances at which to look: ever sparser ones, and those at which interval arithmetic finds
    a feature.

    The two flags say whether there were too many features in the residual, and in the coefficients alone.
    """
    lowered, axis = sampler.lowered, sampler.mesh[0]
    (variable,), farthest = lowered.variables, math.copysign(stretches.FARTHEST * min(abs(reach), 1.0), reach)
    side = stretches.make_stretches(1, anchor=centre(lowered), start=reach, stop=farthest, logarithmic=True)
    centres = axis.points(np.arange(len(axis)), np.zeros(len(axis)))
    middles, widths = {variable: centres.at(np.s_[:, None])}, np.minimum(axis.widths_at(centres), axis.widths)
    found, exhausted = [abs(reach) * 2.0**_DOUBLINGS, far_images(sampler, reach, _IMAGES)], [False, False]
    for equation, residual in enumerate(lowered.residuals):
        for kind, tree in enumerate((residual, skeleton(residual))):
            # A derivative gathers a residual over the length that it acts on, and so may an integral.
            gathers = bool(slowly_decaying_integrals(lowered, np.sign(reach)))
            own_order = 0 if kind else lowered.orders[lowered.governs[equation]]
            order = max(own_order, gathers and not kind)
            terms = [term for _, term in signed_terms(tree) if not contains(term, Integral)]
            size = sum(np.abs(sampler.value(term, middles)) for term in terms) * widths[:, None] ** own_order
            floor = NEGLIGIBLE * tolerance * np.nanmax(size)
            search = Scan(sampler, {variable: side}, {variable: 1.0}, floor=floor, order=order)
            search.search(tree)
            # A low polynomial hides nothing from even samples, but between these it may change sign twice.
            for coefficient in local_coefficients(residual) if kind else ():
                if not can_hide(coefficient):
                    search.search(call("/", ONE, coefficient))
            features = np.sort(np.abs(leaf_points(search.leaves()[0])[0][0].total() - centre(lowered)))
            too_many = bool(search.exhausted.any()) or len(features) > _MOST_OFF_GRID_POINTS
            exhausted[kind] |= too_many
            found.append(features[:: 1 + len(features) // _SAMPLE] if too_many else features)
    distances = np.unique(np.concatenate(found))
    return distances[(distances > abs(reach)) & (distances <= stretches.FARTHEST)], exhausted[0], exhausted[1]


def _undefined(sampler: Sampler, points: Anchored) -> Array:
    """Mark the points at which a function has left its domain. Intervals take zero times an overflow for
    zero, and so are NaN only there.
    """
    lowered = sampler.lowered
    ranges = Ranges(
        sampler,
        {lowered.variables[0]: stretches.make_stretches(len(points.anchor), anchor=points.anchor)},
        {},
    )
    found = np.zeros(len(ranges), bool)
    for tree in lowered.residuals:
        for _, term in signed_terms(tree):
            found |= not contains(term, Integral) and np.isnan(ranges.plain(term).low)
    return found

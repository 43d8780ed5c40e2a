"""The equation beyond the mesh of a half-line in one of two variables, for the check in `infinite_domain`.

The residual of the constant continuation is turned into a change of the solution on one line after another:
at ever larger distances, and wherever interval arithmetic shows that a feature may lie between those.
"""

import math
from dataclasses import replace

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.field import interpolate, magnitudes, relative
from ldnn_cli.collocation.basis.legendre import EPS, TINY, gauss
from ldnn_cli.collocation.basis.mesh import Axis, cells_across
from ldnn_cli.collocation.enclosure import stretches
from ldnn_cli.collocation.enclosure.scan import Scan
from ldnn_cli.collocation.estimate.infinite_domain import (
    NEGLIGIBLE,
    Beyond,
    Continuation,
    far_images,
    feedback_from_beyond,
    last_fading,
)
from ldnn_cli.collocation.estimate.linearisation import Linearisation
from ldnn_cli.collocation.estimate.off_grid import leaf_points
from ldnn_cli.collocation.estimate.slab_growth import frozen_slices, growth_of
from ldnn_cli.collocation.operators.collocation import grid_at
from ldnn_cli.collocation.operators.linearised import random_signs
from ldnn_cli.collocation.operators.lowered import Lowered, centre
from ldnn_cli.collocation.operators.nodes import Checking
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import (
    Expr,
    Integral,
    Number,
    Symbol,
    Unknown,
    contains,
    free_symbols,
    map_children,
    walk,
)

_DOUBLINGS = np.array([1.0, 2, 3, 4, 6, 9, 14, 22, 36, 60])  # of the reach
_EVEN_DOUBLINGS = np.arange(1.0, 61, 3)  # between which no bump of a kernel's strength is lost
_LINES = 3  # across the finite variable, on which that strength is taken
_IMAGES = 3  # points of each piece that are followed out through a shift
_MOST_OFF_GRID_POINTS = 1500
_ROUNDINGS = 30.0  # of a far row's terms
_SLOW_TAIL = 5.0  # times what the outer half adds to an integral, which covers a tail like x**-1.3


class HalfStrip(Continuation):
    """The continuation in two variables. `truncation` is the truncation indicator on the mesh."""

    def __init__(self, at: Linearisation, sampler: Sampler, truncation: Array, tolerance: float) -> None:
        super().__init__(at, sampler, tolerance)
        # The continued values are no more accurate than those on the mesh.
        self.tolerance = max(tolerance, float(relative(truncation, self.scale).max()))
        other, terms = _other_axis(at), sampler.field.terms
        self._line = other.points(
            np.repeat(np.arange(len(other)), terms), np.tile(gauss(terms)[0], len(other))
        )

    def values(self, places: Array) -> Array:
        values = self.sampler.field(_crossed(self.axis, places, self._line))
        return values.reshape(len(places), -1, len(self.scale))

    def settled(self, drift: Array) -> tuple[Array, bool]:
        if np.all(drift <= self.allowed):
            drift = drift + _SLOW_TAIL * _outer_integrals(self.at, self.edges / 2 + self.centre)
        return drift, not np.any(drift > self.allowed)

    def changes(self, side: int) -> tuple[Array, Array]:
        at, sampler, edge, line = self.at, self.sampler, self.edges[side], self._line
        distances = np.append(edge * 2**_DOUBLINGS, np.sign(edge) * far_images(sampler, edge, _IMAGES))
        shares, gains = _across(at, sampler, distances, line) if self.axis else _along(at, sampler, distances)
        for tree, gain in gains.items():
            places, seen = _features(at, sampler, tree, edge, NEGLIGIBLE * self.tolerance / gain)
            distances, shares = np.append(distances, places), np.append(shares, seen * gain)
        if _integrates_along(self.lowered, self.axis):
            further = np.sign(edge) * np.union1d(np.abs(distances), abs(edge) * 2**_EVEN_DOUBLINGS)
            # Over a long enough range a nonlinear integral makes something of a held value that is only
            # error.
            held = relative(np.abs(self.values(np.array([self.centre + edge]))), self.scale).max()
            if not self.lowered.linear and held < self.tolerance:
                further = further[further / edge * held < max(1e-5, 4 * held)]
            points = _crossed(self.axis, self.centre + further, line.at(np.s_[:: len(line.anchor) // _LINES]))
            strong = further[last_fading(strength_in_a_plane(sampler, points, further, at.linear.scale))]
            distances, shares = np.append(distances, strong), np.append(shares, np.full(len(strong), np.inf))
        return distances, np.where(np.isinf(shares)[:, None], np.inf, shares[:, None] * self.scale)

    def with_feedback(self, change: Array, reaches: list[float]) -> Beyond:
        if not any(reaches):
            moved, reaches = feedback_from_beyond(self.at, self.edges, change, self.allowed)
            change = change + moved
        return Beyond(change, (reaches[0], reaches[1]), seen=True)


def strength_in_a_plane(sampler: Sampler, points: list[Anchored], distances: Array, scale: Array) -> Array:
    """Return the weight of the integrals over that of the local terms, in two variables. `points` has equally
    many for each of the distances in turn.
    """
    lowered, finished, count = sampler.lowered, sampler.field.coefficients, sampler.lowered.function_count
    system = System(sampler, [grid_at(points)] * count, len(finished), checking=Checking())
    rates = [np.full(len(points[0].anchor) * count, 1 / axis.widths.sum()) for axis in sampler.mesh]
    rates[lowered.open_axis] = np.tile(1 / np.abs(points[lowered.open_axis].total() - centre(lowered)), count)
    local, mass = np.zeros((2, len(rates[0])))
    for evaluation, adjoint in system.sensitivities(finished[:0]):
        if evaluation.unknown < count:
            weights = (
                rates[0][evaluation.rows] ** evaluation.order
                * rates[1][evaluation.rows] ** evaluation.orders[1]
            )
            size = np.abs(adjoint).sum(axis=1) * scale[evaluation.unknown] * weights
            (local if evaluation.local else mass)[:] += np.bincount(evaluation.rows, size, len(mass))
    return np.asarray((mass / local).reshape(count, len(distances), -1).max(axis=2).T)


def _integrates_along(lowered: Lowered, axis: int) -> bool:
    """Return whether the equation couples different values of this variable, other than through the past of a
    march.
    """
    variable = Symbol(lowered.variables[axis])
    evaluations = (node for tree in lowered.residuals for node in walk(tree) if isinstance(node, Unknown))
    moved = any(
        evaluation.args[axis] != variable and free_symbols(evaluation.args[axis])
        for evaluation in evaluations
    )
    return moved and bool(axis or not lowered.causal)


def _other_axis(at: Linearisation) -> Axis:
    """Return the mesh of the finite variable, without the finished slabs."""
    mesh = at.sampler.mesh
    return (
        mesh[0].part(at.first // cells_across(mesh), len(mesh[0]))
        if at.sampler.lowered.open_axis
        else mesh[1]
    )


def _crossed(axis: int, places: Array, line: Anchored) -> list[Anchored]:
    """Return each of the places along the infinite variable together with all points of the line."""
    far, near = (part.ravel() for part in np.indices((len(places), len(line.anchor))))
    return [Anchored(places[far]), line.at(near)][:: -1 if axis else 1]


def _outer_integrals(at: Linearisation, halfway: Array) -> Array:
    """Return how far the unknowns move if the integrals to infinity end halfway out."""

    def shortened(tree: Expr) -> Expr:
        tree = map_children(tree, shortened)
        if not (isinstance(tree, Integral) and contains(tree, Unknown)):
            return tree
        ends: dict[Expr, Expr] = {Number(-math.inf): Number(halfway[0]), Number(math.inf): Number(halfway[1])}
        return replace(tree, lower=ends.get(tree.lower, tree.lower), upper=ends.get(tree.upper, tree.upper))

    lowered, unfinished = at.sampler.lowered, at.sampler.field.coefficients[at.first :]
    residuals, conditions = (
        tuple(map(shortened, trees)) for trees in (lowered.residuals, lowered.conditions)
    )
    if (residuals, conditions) == (lowered.residuals, lowered.conditions):
        return np.zeros(len(lowered.unknowns))
    sampler = replace(at.sampler, lowered=replace(lowered, residuals=residuals, conditions=conditions))
    missing = System(sampler, [*at.grids, *at.edge_grids], at.first).residual(
        unfinished
    ) - at.system.residual(unfinished)
    return magnitudes(at.linear.solve(missing[at.system.imposed]))


def _along(at: Linearisation, sampler: Sampler, distances: Array) -> tuple[Array, dict[Expr, float]]:
    """Return the relative change at each distance along the first variable, and that for a unit residual of
    each equation.
    """
    lowered, field, count = sampler.lowered, sampler.field, sampler.lowered.function_count
    places, spatial_mesh = Anchored(centre(lowered) + distances), field.mesh[1:]
    held = interpolate(
        lambda line: field(_crossed(0, places.anchor[:1], line[0])), spatial_mesh, field.terms
    )[:, :count]
    # The continued values are sums over the outermost cells, and round as those do.
    outermost = np.split(np.abs(field.coefficients[:, :count]), len(field.mesh[0]))[-int(distances[0] > 0)]
    summed = outermost.reshape(*held.shape, field.terms).sum(axis=-2).ravel()
    scale, shares, gains = at.linear.scale[:count], np.zeros(len(distances)), []
    for index, frozen in enumerate(frozen_slices(sampler, places, 1 / np.abs(distances), field.terms)):
        terms = np.where(
            frozen.equations & (not max(lowered.orders)), *np.abs(frozen.matrices[1::-1]) @ summed
        )
        noise = random_signs(2, len(terms), seed=0) * terms * EPS
        columns = np.column_stack([frozen.residual, *noise, terms * EPS, frozen.equations, ~frozen.equations])
        moved, *blur, inner, outer = (
            magnitudes(frozen.solve(columns).T.reshape(-1, *held.shape)) / scale
        ).max(axis=1)
        shares[index] = np.nan_to_num(moved - _ROUNDINGS * max(blur), posinf=np.inf).clip(min=0)
        gains.append((inner, outer))
        if lowered.evolves and held.any() and growth_of(frozen.rates()).max(initial=0.0) > 1:
            shares[index] = np.inf
    sides = [tree for tree, axis in zip(lowered.conditions, lowered.fixed_axes, strict=True) if axis]
    return shares, dict.fromkeys(lowered.residuals, gains[0][0]) | dict.fromkeys(sides, gains[0][1])


def _across(
    at: Linearisation, sampler: Sampler, distances: Array, times: Anchored
) -> tuple[Array, dict[Expr, float]]:
    """Do what `_along` does if the second variable is the infinite one. Out there each line evolves by
    itself, for as long as the march has.
    """
    lowered, finished = sampler.lowered, sampler.field.coefficients
    points, rate = _crossed(1, centre(lowered) + distances, times), 1 / sampler.mesh[0].widths.sum()
    initial = [k for k, axis in enumerate(lowered.fixed_axes) if axis == 0 and not at.first]
    grids = [grid_at(points, condition=k) for k in (*[None] * lowered.function_count, *initial)]
    places = np.tile(points[1].total(), len(grids))
    system = System(
        sampler, grids, len(finished), checking=Checking(rates=np.full(len(places), rate)), traced=True
    )
    holds = np.zeros(len(places))
    for evaluation, adjoint in system.sensitivities(finished[:0]):
        if evaluation.trace and not evaluation.orders[1]:
            here = (evaluation.trace.last_argument.total() == places[evaluation.rows, None]) * (
                1.0 if evaluation.fading is None else evaluation.fading
            )
            weights = (
                np.abs(adjoint * here).sum(axis=1)
                * rate**evaluation.order
                * at.linear.scale[evaluation.unknown]
            )
            holds += np.bincount(evaluation.rows, weights, len(holds))
    shape = len(grids), len(distances), -1
    shares = np.nan_to_num(relative(np.abs(system.residual(finished[:0])), holds), posinf=np.inf).reshape(
        shape
    )
    trees = [*lowered.residuals, *(lowered.conditions[k] for k in initial)]
    gains = 1 / holds.reshape(shape)[:, 0].min(axis=1).clip(min=TINY)
    return shares.max(axis=(0, 2)), dict(zip(trees, gains.tolist(), strict=True))


def _features(
    at: Linearisation, sampler: Sampler, tree: Expr, reach: float, floor: float
) -> tuple[Array, Array]:
    """Return the distances at which the samples may miss a feature of `tree`, and by how much the residual
    differs there.
    """
    lowered, other = sampler.lowered, _other_axis(at)
    far, near = lowered.variables[:: -1 if lowered.open_axis else 1]
    farthest = math.copysign(stretches.FARTHEST * min(abs(reach), 1.0), reach)
    sides = {
        far: stretches.make_stretches(
            1, anchor=centre(lowered), start=reach, stop=farthest, logarithmic=True
        ),
        near: stretches.whole_stretches(np.zeros(1, int), other.positions.at([0]), other.positions.at([-1])),
    }
    search = Scan(sampler, sides, {far: 1.0, near: 1 / sampler.field.terms}, floor=floor)
    search.search(tree)
    places, beside = (point.at(np.s_[:, None]) for point in leaf_points(search.leaves()[0])[0])
    if search.exhausted.any() or len(places.anchor) > _MOST_OFF_GRID_POINTS:
        return np.array([reach * 2]), np.array([np.inf])
    if not len(places.anchor):
        return np.zeros(0), np.zeros(0)
    usual = Anchored(np.full(places.shape, centre(lowered) + 2 * reach))
    there, nearer = (
        filled(sampler.value(tree, {far: far_points, near: beside}), places.shape)
        for far_points in (places, usual)
    )
    return places.total()[:, 0] - centre(lowered), np.nan_to_num(np.abs(there - nearer))[:, 0]

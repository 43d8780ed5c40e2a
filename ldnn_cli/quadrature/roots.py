"""The positions of landmarks, for many rows at once."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from ldnn_cli.basis import anchored
from ldnn_cli.basis.anchored import Anchored
from ldnn_cli.basis.legendre import EPS, gauss
from ldnn_cli.basis.mesh import Mesh
from ldnn_cli.expression.calculus import slope
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Expr, Symbol, Unknown, contains, free_symbols
from ldnn_cli.quadrature.landmarks import Landmark, turning_points

# Each variable's values. Arrays are (rows, 1), or (rows, nodes) for the innermost one.
Sites = Mapping[str, Anchored]

_STEEP = 30.0
_ORIGIN = Anchored(np.float64(0.0))


class Evaluator(Protocol):
    @property
    def mesh(self) -> Mesh: ...
    def value(self, tree: Expr, sites: Sites) -> Array: ...
    def exact(self, tree: Expr, sites: Sites) -> Anchored: ...
    def knots(self, owner: int | str) -> Anchored: ...
    def nudged(self, share: float) -> "Evaluator": ...


def take(sites: Sites, rows: Array) -> dict[str, Anchored]:
    return {name: point.each(lambda part: part[rows]) for name, point in sites.items()}


def spread(point: Anchored, rows: int) -> Anchored:
    """A settled point with a full (rows, k) anchor."""
    point = point.settled()
    shape = np.broadcast_shapes((rows, 1), np.shape(point.anchor), np.shape(point.offset))
    return Anchored(np.broadcast_to(point.anchor, shape), point.offset).each(
        lambda p: np.broadcast_to(p, shape)
    )


def preimages(
    tree: Expr, variable: str, targets: Anchored, sites: Sites, evaluator: Evaluator
) -> Anchored | None:
    """Where `tree` takes the values `targets`, if it is affine in the variable."""
    if tree == Symbol(variable):
        return targets
    if (rate := slope(tree, variable)) is None:
        return None
    rise = anchored.add(targets, anchored.negate(evaluator.exact(tree, {**sites, variable: _ORIGIN})))
    return anchored.divide(rise, evaluator.exact(rate, sites))


def find_roots(
    mark: Landmark, variable: str, sites: Sites, low: Anchored, high: Anchored, evaluator: Evaluator
) -> Anchored:
    """The zeros of a landmark as (rows, k), padded with NaN. They may lie outside [low, high]."""
    rows = len(low.anchor)
    if (root := preimages(mark.function, variable, _ORIGIN, sites, evaluator)) is not None:
        root = spread(root, rows)
        for candidate in (*sites.values(), low, high):  # the root of 1 - s/x is x, not its neighbour
            small = np.abs(candidate.offset) * 1e-9
            same = (np.abs(root.anchor - candidate.anchor) <= 8 * EPS * np.abs(root.anchor)) & (
                np.abs(root.offset - candidate.offset) <= small
            )
            root = spread(anchored.apply("where", Anchored(same), candidate, root), rows)
        wanted = np.isfinite(root.anchor)
        if mark.argument is not None and free_symbols(mark.argument) <= {*sites, variable}:
            there, *ends = (
                evaluator.value(mark.argument, {**sites, variable: at}) for at in (root, low, high)
            )
            variation = np.maximum(np.abs(ends[0] - there), np.abs(ends[1] - there))
            wanted = wanted & ~(variation < _STEEP * (np.abs(there) if mark.relative else 1.0))
        return root._replace(anchor=np.where(wanted, root.anchor, np.nan))
    start, stop = low.total(), high.total()
    if mark.argument is not None and not _may_be_steep(mark, variable, sites, start, stop, evaluator):
        return Anchored(np.zeros((rows, 0)))
    # Two zeros of a switch can lie between any two samples, but not without a turning point between them.
    turns = turning_points(mark.function, variable) if mark.kind == "switch" else []
    samples = [find_roots(turn, variable, sites, low, high, evaluator).total() for turn in turns]
    found = _sign_changes(
        mark.function, variable, sites, start, stop, np.hstack([start, *samples]), evaluator
    )
    roots = []
    # A zero on the diagonal or at a limit must be had exactly, and need not change sign.
    for candidate in (*sites.values(), low, high) if mark.kind != "peak" else ():
        candidate = spread(candidate, rows)
        vanishes = evaluator.exact(
            mark.function, {**sites, variable: candidate._replace(distance=np.zeros((1, 1)))}
        )
        exact = np.where(vanishes.total() == 0, candidate.anchor, np.nan)
        found = np.where(
            np.abs(found - exact) <= 1e-9 * high.beyond(low) + 1e-14 * np.abs(exact), np.nan, found
        )
        roots.append(candidate._replace(anchor=exact))
    return anchored.join([*roots, spread(Anchored(found), rows)])


def _may_be_steep(
    mark: Landmark, variable: str, sites: Sites, low: Array, high: Array, evaluator: Evaluator
) -> bool:
    """A look at a few points, which spares most equations the search for peaks."""
    assert mark.argument is not None
    if not free_symbols(mark.argument) <= {*sites, variable}:
        return True
    if free_symbols(mark.argument) == {variable}:
        low, high, sites = low.min(keepdims=True), high.max(keepdims=True), {}
    points = (low + (high - low) * (gauss(16)[0] + 1) / 2).reshape(-1, 1)
    at = {**take(sites, np.repeat(np.arange(len(low)), 16)), variable: Anchored(points)}
    values = np.broadcast_to(evaluator.value(mark.argument, at), points.shape).reshape(-1, 16)
    # Beside a narrow peak of 1/u, u changes by a good share of itself from one point to the next.
    allowed = 2 * np.abs(values).min(axis=1) if mark.relative else _STEEP
    return not bool((np.ptp(values, axis=1) <= allowed).all())


def _sign_changes(
    function: Expr, variable: str, sites: Sites, low: Array, high: Array, extra: Array, evaluator: Evaluator
) -> Array:
    """Zeros between uniform samples, to which the points `extra`, (rows, k), are added."""
    extra = np.clip(np.where(np.isnan(extra), low, extra), low, high)
    if free_symbols(function) == {variable}:  # the same for every row, so it can be sampled densely
        grid = np.union1d(np.linspace(low.min(), high.max(), 1025), extra)
        if contains(function, Unknown):
            edges = evaluator.mesh[0].positions.total()
            grid = np.union1d(grid, np.clip(np.linspace(edges[:-1], edges[1:], 33), grid[0], grid[-1]))
        grid, sites = grid[None], {}
    else:
        grid = np.sort(np.hstack([low + (high - low) * np.linspace(0, 1, 65), extra]), axis=1)
    count, samples = grid.shape

    def values(points: Array, rows: Array) -> Array:
        at = {**take(sites, rows.astype(int)), variable: Anchored(points[:, None])}
        return np.broadcast_to(evaluator.value(function, at), (len(points), 1))[:, 0]

    signs = np.sign(values(grid.ravel(), np.repeat(np.arange(count), samples))).reshape(grid.shape)
    crossing = (signs[:, :-1] * signs[:, 1:] <= 0) & (signs[:, :-1] != 0)
    rows, columns = np.nonzero(crossing)
    roots = np.full((count, crossing.sum(axis=1).max()), np.nan)
    if len(rows):
        from scipy.optimize.elementwise import find_root  # slow to import

        found = find_root(
            values, (grid[rows, columns], grid[rows, columns + 1]), args=(rows.astype(float),), maxiter=80
        )
        roots[rows, crossing.cumsum(axis=1)[rows, columns] - 1] = found.x
    return roots

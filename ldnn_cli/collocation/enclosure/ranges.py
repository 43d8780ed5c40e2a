"""Enclosures of the range of an expression over each of many boxes.

Plain interval arithmetic treats two uses of a variable as independent, and so overestimates the range of x*x
- 2*x. The arguments of functions are therefore narrowed by the mean-value form f(X) in f(c) + f'(X) (X - c),
with a few centres c. The ranges of integrals, of routines, of quotients that are 0/0,
and of unknowns within one piece, are estimated from samples,
so those are not rigorous.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache, reduce

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.field import Field
from ldnn_cli.collocation.basis.formulas import is_removable
from ldnn_cli.collocation.basis.legendre import basis, degrees, gauss, projection, tensor_grid
from ldnn_cli.collocation.basis.mesh import Axis, cell_pieces
from ldnn_cli.collocation.enclosure.evaluator import Evaluator, Piecewise, Sites
from ldnn_cli.collocation.enclosure.stretches import place_nodes, spans
from ldnn_cli.expression.calculus import derivative, difference, never_negative, slope
from ldnn_cli.expression.intervals import WHOLE_LINE, Interval, choose, enclose
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.routines import Routine
from ldnn_cli.expression.tree import (
    COMPARISONS,
    JUMPS,
    Call,
    Expr,
    Integral,
    Number,
    Sampled,
    Symbol,
    Unknown,
    call,
    children,
    contains,
    free_symbols,
    walk,
)
from ldnn_cli.problem.samples import SampledFunction

# ------------------------------------------------------------------------------------------------------------
# Unknowns and sampled functions as smooth pieces, enclosed by their coefficients.

_SMOOTH_TERMS = 6  # a stretch of samples is smooth if a polynomial of this many terms follows it


def _from_series(mesh: list[Axis], series: Array, waves_of: Array, slack: Array | float = 0.0) -> Piecewise:
    """Enclose a Legendre series on each cell by c_0 +- (sum of |c_k| for k > 0, plus `slack`).

    This holds because |P_k| <= 1. The number of waves is the mean of the degrees `waves_of`, weighted by
    |c_k|.
    """
    sizes, shape = np.abs(series[:, 1:]), [len(axis) for axis in mesh]
    spread = sizes.sum(axis=1)
    waves = np.where(spread > 0, sizes @ waves_of[1:] / spread, 1.0)
    low, high = series[:, 0] - spread - slack, series[:, 0] + spread + slack
    return Piecewise(mesh, low.reshape(shape), high.reshape(shape), waves.reshape(shape))


def of_unknown(field: Field, unknown: int, orders: Sequence[int]) -> Piecewise:
    """Return bounds on each cell for the derivative of these `orders` of one unknown."""
    mesh, terms, series = field.mesh, field.terms, field.coefficients[:, unknown]
    along = [each for each in zip(range(2), mesh, cell_pieces(mesh), orders, strict=False) if each[-1]]
    for index, axis, pieces, order in along:
        lines = np.moveaxis(series.reshape(-1, *[terms] * len(mesh)), (0, 1 + index), (-2, -1))
        series = np.moveaxis(axis.differentiated(lines, pieces, order), (-2, -1), (0, 1 + index)).reshape(
            series.shape
        )
    found = _from_series(list(mesh), series, degrees(terms, len(mesh)))
    for _, axis, pieces, order in along:
        pieces = pieces.reshape(found.low.shape)
        rates = [(2 / axis.local_widths(pieces, np.array(t))) ** order for t in (-1.0, 1.0)]
        low, high = np.min(found.low * rates, axis=0), np.max(found.high * rates, axis=0)
        found = Piecewise(found.mesh, low, high, found.waves + order * np.abs(axis.bends[pieces]))
    return found


@lru_cache(maxsize=16)
def of_samples(function: SampledFunction, order: int, detail: float) -> Piecewise:
    """Return piecewise bounds for the `order`-th derivative of a sampled function.

    Runs of samples are halved until a polynomial of `_SMOOTH_TERMS` terms fits each to `detail` of the
    function's size, at the samples and their midpoints. Twice the misfit is added to the bounds.
    """
    points = function.points
    checked = np.append(np.column_stack([points[:-1], points[:-1] + np.diff(points) / 2]), points[-1])
    wanted, t = function(checked, order), gauss(_SMOOTH_TERMS)[0]
    allowed, cuts = detail * np.abs(wanted).max(), np.array([0, len(points) - 1])
    while True:
        left, width = points[cuts[:-1]], np.diff(points[cuts])
        series = function(left[:, None] + width[:, None] * (t + 1) / 2, order) @ projection(len(t)).T
        piece = np.minimum(np.searchsorted(2 * cuts, np.arange(len(checked)), side="right"), len(left)) - 1
        fitted = (basis(2 * (checked - left[piece]) / width[piece] - 1, len(t)) * series[piece]).sum(axis=1)
        misses = np.maximum.reduceat(np.abs(fitted - wanted), 2 * cuts[:-1])
        rough = (misses > allowed) & (np.diff(cuts) > 1)
        if not rough.any():
            axis = Axis.of((point, 0.0) for point in points[cuts])
            return _from_series([axis], series, np.arange(len(t)), 2 * misses)
        cuts = np.union1d(cuts, (cuts[:-1] + cuts[1:])[rough] // 2)


# ------------------------------------------------------------------------------------------------------------
# The pieces of an unknown or a sampled function that a box reaches, and their bounds.


@dataclass(frozen=True)
class Overlap:
    """A summary of the pieces of a function that its arguments reach on each box.

    `values` encloses the function on all those pieces, `count` is their number, and `waves` is the largest of
    their `Piecewise.waves`.
    """

    values: Interval
    count: Array
    crowding: Array  # for each argument, its range over the narrowest of those pieces
    waves: Array
    skew: Array  # across the box, the e-folds by which a logarithmic piece gets finer


def overlap_of(function: Piecewise, reached: list[tuple[Anchored, Anchored, Array]]) -> Overlap:
    """Return the overlap for arguments whose ranges are given as (first end, last end, width)."""
    located = [
        (axis.locate(first), axis.locate(last))
        for axis, (first, last, _) in zip(function.mesh, reached, strict=True)
    ]
    runs = [(np.minimum(*ends), np.maximum(*ends)) for ends in located]
    crowding = [
        width / _reduced(np.minimum, axis.widths, [run])
        for axis, run, (*_, width) in zip(function.mesh, runs, reached, strict=True)
    ]
    skew = np.zeros(len(crowding[0]))
    for k, (axis, (first, last, _), (piece, _)) in enumerate(zip(function.mesh, reached, runs, strict=True)):
        if not axis.affine:
            crossed = np.abs(axis.local(last, piece).clip(-1, 1) - axis.local(first, piece).clip(-1, 1))
            crowding[k], skew = (
                np.fmax(crowding[k], crossed / 2),
                np.fmax(skew, crossed * np.abs(axis.bends[piece])),
            )
    return Overlap(
        Interval(_reduced(np.minimum, function.low, runs), _reduced(np.maximum, function.high, runs)),
        np.prod([last - first + 1 for first, last in runs], axis=0),
        np.array(crowding),
        _reduced(np.maximum, function.waves, runs),
        skew,
    )


def _reduced(combine: np.ufunc, table: Array, runs: list[tuple[Array, Array]]) -> Array:
    """Return the least or the largest entry of `table` in each block.

    `runs` gives the blocks by their first and last index along each axis.
    """
    found = table[tuple(first for first, _ in runs)]
    (several,) = reduce(np.logical_or, [last > first for first, last in runs]).nonzero()
    if len(several):
        ends, sizes = [end[several] for run in runs for end in run], np.repeat(table.shape, 2).tolist()
        keys, again = np.unique(np.ravel_multi_index(ends, sizes), return_inverse=True)
        blocks = np.column_stack(np.unravel_index(keys, sizes))
        parts = (table[tuple(map(slice, block[::2], block[1::2] + 1))] for block in blocks)
        found[several] = np.array([combine.reduce(part, axis=None) for part in parts])[again]
    return found


# ------------------------------------------------------------------------------------------------------------
# Whole expressions.

_ARITHMETIC = ("+", "neg", "*")
_SAMPLES = {1: 17, 2: 7}  # along each side, by the number of sides, where a smooth function is sampled
_EVEN_ENOUGH = 2.0  # the skew up to which evenly spaced samples follow a piece
_TOUCHING = 1e-13  # of a range: an end of a box that is a rounded root may overstep by this much


@cache
def _lattice(count: int, sides: int) -> Array:
    return tensor_grid(np.linspace(-1, 1, count), sides)


@lru_cache(maxsize=4096)
def switch_function(node: Expr) -> Expr | None:
    """Return the expression that changes sign where a call switches formulas, or None if it never does."""
    if isinstance(node, Call) and node.name in (*COMPARISONS, "min", "max"):
        return difference(*node.args)
    if isinstance(node, Call) and node.name == "floor":
        return call("sin", call("*", Number(np.pi), node.args[0]))
    return node.args[0] if isinstance(node, Call) and node.name in ("abs", "sign") else None


@dataclass
class Ranges:
    """Cached enclosures of expressions over a set of boxes.

    Each box has a stretch for each variable in `sides`, and the variables in `sites` are fixed. Unless
    `sharp`, unknowns and sampled functions are enclosed by their ranges over whole pieces, which is cheaper.
    """

    evaluator: Evaluator
    sides: Mapping[str, Array]
    sites: Sites
    sharp: bool = True
    _plain: dict[Expr, Interval] = field(default_factory=dict)
    _narrowed: dict[Expr, Interval] = field(default_factory=dict)
    _points: dict[tuple[int, tuple[str, ...]], Sites] = field(default_factory=dict)
    _values: dict[tuple[int, Expr], Array] = field(default_factory=dict)
    _overlaps: dict[Expr, Overlap] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(next(iter(self.sides.values())))

    def moving(self, node: Expr) -> tuple[str, ...]:
        """Return the names of the sides that `node` depends on."""
        return _among(node, *self.sides)

    def points(self, names: tuple[str, ...], count: int) -> Sites:
        """Return a tensor grid in each box, with `count` points along each named side, including its ends."""
        if (count, names) not in self._points:
            t = _lattice(count, len(names)) if names else np.zeros((1, 0))
            placed = {name: place_nodes(self.sides[name], t[:, k])[0] for k, name in enumerate(names)}
            self._points[count, names] = {**self.sites, **placed}
        return self._points[count, names]

    def centres(self) -> Sites:
        return {name: place_nodes(side, np.zeros(1))[0] for name, side in self.sides.items()}

    def values(self, node: Expr, count: int = 3) -> Array:
        """Return `node` on the grid of the sides that it depends on, as (boxes, points)."""
        if (count, node) not in self._values:
            names = self.moving(node)
            found = self.evaluator.value(node, self.points(names, count))
            self._values[count, node] = filled(found, (len(self), count ** len(names)))
        return self._values[count, node]

    def plain(self, node: Expr) -> Interval:
        """Return the natural interval extension of `node`, with the arguments of its functions narrowed."""
        if isinstance(node, Number):
            return Interval(node.value, node.value)
        if node not in self._plain:
            self._plain[node] = self._enclose(node)
        return self._plain[node]

    def _enclose(self, node: Expr) -> Interval:
        """Compute `plain` without its cache."""
        names = self.moving(node)
        if isinstance(node, Symbol) or not names or _is_affine(node, names):
            values = self.values(node)
            return Interval(values.min(axis=1), values.max(axis=1))
        if isinstance(node, Unknown | Sampled):
            overlap = self.overlap(node)
            if not self.sharp:
                return overlap.values
            spaced = np.max([spans(self.sides[name]) for name in names], axis=0)
            # A short box across an edge is sampled too, or else no halving would ever narrow its range.
            is_smooth = (overlap.count == 1) | (overlap.crowding.max(axis=0) <= 0.5)
            sampled = is_smooth & (overlap.skew < _EVEN_ENOUGH * spaced)
            return choose(sampled, overlap.values.within(self._sampled(node)), overlap.values)
        if isinstance(node, Integral):  # what hides inside is searched for separately
            return self._sampled(node)
        assert isinstance(node, Call)
        if isinstance(node.name, Routine) or is_removable(node):  # Intervals can do nothing with 0/0.
            return self._sampled(node)
        if node.name in ("sin", "cos") and not self.sharp and contains(node, Integral):
            return Interval(np.full(len(self), -1.0), np.ones(len(self)))  # Its phase is too dear to sample.
        if node.name in COMPARISONS:
            return enclose(node.name, self.side_taken(node), Interval(0.0, 0.0))
        if node.name == "sign":
            return enclose("sign", self.side_taken(node))
        inner = self.plain if node.name in _ARITHMETIC else self.narrowed
        return enclose(node.name, *map(inner, node.args))

    def _sampled(self, node: Expr) -> Interval:
        """Estimate the range of a function that is known to be smooth, from its values on a grid.

        Where three consecutive samples show a turning point, the range is widened by a quarter of their
        second difference.
        """
        sides = len(self.moving(node))
        count = _SAMPLES[min(sides, 2)]
        values = self.values(node, count)
        grid = values.reshape(len(self), *[count] * sides)
        rise = fall = np.zeros(len(self))
        for axis in range(1, sides + 1):
            lines = np.moveaxis(grid, axis, -1).reshape(len(self), values.shape[1] // count, count)
            bend, across = np.diff(lines, 2), np.abs(lines[..., 2:] - lines[..., :-2]) / 2
            turning = np.where(across < np.abs(bend), bend / 4, 0.0)
            rise, fall = (
                rise + np.fmax(-turning, 0).max(axis=(1, 2)),
                fall + np.fmax(turning, 0).max(axis=(1, 2)),
            )
        return Interval(np.fmin.reduce(values, axis=1) - fall, np.fmax.reduce(values, axis=1) + rise)

    def overlap(self, node: Unknown | Sampled) -> Overlap:
        """Return the pieces of an unknown or a sampled function that each box reaches."""
        if node not in self._overlaps:
            reached = [self._reached(arg) for arg in children(node)]
            self._overlaps[node] = overlap_of(self.evaluator.piecewise(node), reached)
        return self._overlaps[node]

    def _reached(self, argument: Expr) -> tuple[Anchored, Anchored, Array]:
        """Return points just inside the two ends of an argument's range, and the width of that range."""
        names = self.moving(argument)
        if len(names) <= 1 and _is_affine(argument, names):  # then its ends are known beyond a float's digits
            ends = self.evaluator.exact(argument, self.points(names, 2)).each(
                lambda part: filled(part, (len(self), 2))
            )
            first, last = ends.at(np.s_[:, 0]), ends.at(np.s_[:, 1])
        else:
            first, last = map(Anchored, self.narrowed(argument))
        width = filled(last.beyond(first), (len(self),))
        inset = np.where(np.isfinite(width), width * _TOUCHING, 0.0)
        return (
            first._replace(distance=first.distance + inset),
            last._replace(distance=last.distance - inset),
            np.abs(width),
        )

    def slope(self, node: Expr, name: str) -> Interval:
        """Enclose the derivative of `node` along one side. The result is unbounded where `node` may jump."""
        rate = derivative(node, name)
        if _is_undefined(rate):
            return WHOLE_LINE
        found, broken = self._built_from(_parts(node), rate), np.zeros(len(self), bool)
        for part in _may_jump(node):
            if isinstance(part, Unknown):
                broken |= self.overlap(part).count > 1
            else:  # rounding aside, a jump at the very end spoils the value there too
                broken |= self.narrowed(switch_function(part) or part).holds(0.0)
        return choose(broken | np.isnan(found.low), WHOLE_LINE, found)

    def _built_from(self, parts: frozenset[Expr], tree: Expr) -> Interval:
        """Enclose a derivative `tree`, narrowing only the `parts` of the original expression in it.

        To narrow the derivative's other sums would need the next derivative, and so on without end.
        """
        if tree in parts or not isinstance(tree, Call) or isinstance(tree.name, Routine):
            return self.narrowed(tree)
        return enclose(tree.name, *(self._built_from(parts, arg) for arg in tree.args))

    def narrowed(self, node: Expr) -> Interval:
        """Return the intersection of `plain` with the mean-value forms centred at three points on each side.

        The result is widened to contain the values at those points. Where terms cannot cancel, it is `plain`.
        """
        names = self.moving(node)
        if (
            not _repeats(node, names)
            or _is_affine(node, names)
            or (not self.sharp and contains(node, Unknown))
        ):
            return self.plain(node)
        if node not in self._narrowed:
            low = high = values = self.values(node)
            for name in names:
                distance, rate = self.points(names, 3)[name].distance, self.slope(node, name)
                reach = Interval(distance.min(1)[:, None] - distance, distance.max(1)[:, None] - distance)
                change = enclose("*", Interval(*(np.reshape(end, (-1, 1)) for end in rate)), reach)
                low, high = low + change.low, high + change.high
            usable = np.isfinite(values)
            centred = Interval(np.where(usable, low, -np.inf).max(1), np.where(usable, high, np.inf).min(1))
            # The samples are more exact than plain intervals where large terms cancel.
            seen = Interval(np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1))
            found = self.plain(node).within(centred)
            self._narrowed[node] = Interval(np.fmin(found.low, seen.low), np.fmax(found.high, seen.high))
        return self._narrowed[node]

    def side_taken(self, node: Call) -> Interval:
        """Enclose a call's `switch_function`, excluding zero where it only touches zero at the box's end."""
        function = switch_function(node)
        assert function is not None
        found, values = self.narrowed(function), self.values(function)
        # On a logarithmic side, a share of the range says nothing about its nearer end.
        even = ~np.any([self.sides[name]["logarithmic"] for name in self.moving(function)], axis=0)
        slack = _TOUCHING * np.where(np.isfinite(found.width) & even, found.width, 0.0)
        above = (found.low >= -slack) & (found.high > slack) & (found.low >= values.min(axis=1))
        below = (found.high <= slack) & (found.low < -slack) & (found.high <= values.max(axis=1))
        tiny = np.finfo(float).tiny
        return Interval(
            np.where(above, np.maximum(found.low, tiny), found.low),
            np.where(below, np.minimum(found.high, -tiny), found.high),
        )


@lru_cache(maxsize=16384)
def _among(node: Expr, *names: str) -> tuple[str, ...]:
    return tuple(name for name in names if name in free_symbols(node))


@lru_cache(maxsize=4096)
def _is_affine(node: Expr, names: tuple[str, ...]) -> bool:
    """Return whether `node` is affine in each name separately, so that its extremes are at corners."""
    return all(slope(node, name) is not None for name in names)


@lru_cache(maxsize=4096)
def _repeats(node: Expr, names: tuple[str, ...]) -> bool:
    """Return whether plain intervals may overestimate the range of `node`.

    That is so for a sum, whose terms may cancel, for factors that share a variable, and for multiples of
    those. A square plus a positive constant is enclosed exactly.
    """
    if not (isinstance(node, Call) and names):
        return False
    if node.name in ("*", "/") and free_symbols(node.args[0]) & free_symbols(node.args[1]) & {*names}:
        return True
    moving = [arg for arg in node.args if _among(arg, *names)]
    if node.name == "+" and never_negative(node) and len(moving) == 1:
        return _repeats(moving[0], names)
    return node.name == "+" or (node.name in ("neg", "*", "/") and any(_repeats(a, names) for a in node.args))


@lru_cache(maxsize=4096)
def _parts(tree: Expr) -> frozenset[Expr]:
    return frozenset(walk(tree)) - {tree}


@lru_cache(maxsize=4096)
def _is_undefined(tree: Expr) -> bool:
    return any(isinstance(node, Number) and np.isnan(node.value) for node in walk(tree))


@lru_cache(maxsize=4096)
def _may_jump(tree: Expr) -> tuple[Expr, ...]:
    """Return the unknowns and the discontinuous calls in `tree`, outside its integrals."""
    return tuple(
        node
        for node in walk(tree, into_integrals=False)
        if isinstance(node, Unknown) or (isinstance(node, Call) and node.name in JUMPS)
    )

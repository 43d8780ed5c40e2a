"""The points at which an expression is not smooth: their equations, from its tree, and their positions."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from ldnn_cli.collocation.basis import anchored
from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.formulas import cancels_on_the_diagonal
from ldnn_cli.collocation.basis.legendre import EPS
from ldnn_cli.collocation.enclosure.evaluator import Evaluator, Sites, spread, take
from ldnn_cli.collocation.enclosure.ranges import Ranges, switch_function
from ldnn_cli.collocation.enclosure.stretches import whole_stretches
from ldnn_cli.expression.calculus import (
    always_positive,
    at_limits,
    depends_on_a_difference,
    difference,
    never_negative,
    singular_factors,
    slope,
    vanishing_factors,
)
from ldnn_cli.expression.harmonics import is_endless
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.routines import Routine
from ldnn_cli.expression.tree import (
    Call,
    Expr,
    Integral,
    Sampled,
    Symbol,
    Unknown,
    call,
    children,
    contains,
    free_symbols,
    walk,
)

Kind = Literal["switch", "singular"]


@dataclass(frozen=True)
class Breakpoint:
    """A loss of smoothness at the zeros of `function`: a switch between formulas, or a singularity."""

    function: Expr
    kind: Kind


@lru_cache(maxsize=1024)
def breakpoints_of(tree: Expr, variable: str) -> tuple[Breakpoint, ...]:
    """Return the distinct breakpoints of `tree` as a function of `variable`."""
    found = [
        Breakpoint(factor, mark.kind)
        for mark in _marks(tree)
        for factor in vanishing_factors(mark.function)
        if variable in free_symbols(factor) and not (contains(factor, Integral) or always_positive(factor))
        # A singularity that an unknown causes shows in the samples, and halving the panels finds it.
        if mark.kind == "switch" or not contains(factor, Unknown, Sampled)
    ]
    return tuple(dict.fromkeys(found))


@lru_cache(maxsize=1024)
def arguments_of_functions(tree: Expr, variable: str) -> tuple[tuple[Expr, int | str], ...]:
    """Return the arguments of unknowns and sampled functions that depend on `variable`.

    Each is paired with its axis of the mesh, or with the name of its sampled function. Within an integral,
    the integration variable is replaced by the limits.
    """

    def visit(node: Expr) -> Iterator[tuple[Expr, int | str]]:
        if isinstance(node, Integral):
            yield from ((seen, owner) for arg, owner in visit(node.body) for seen in at_limits(arg, node))
            return
        if isinstance(node, Unknown):
            yield from ((arg, axis) for axis, arg in enumerate(node.args))
        elif isinstance(node, Sampled):
            yield node.arg, node.name
        elif isinstance(node, Call) and isinstance(node.name, Routine) and node.name.function.is_tabulated:
            yield from ((arg, node.name.argument_name(k)) for k, arg in enumerate(node.args))
        for child in children(node):
            yield from visit(child)

    return tuple(dict.fromkeys(pair for pair in visit(tree) if variable in free_symbols(pair[0])))


def _marks(tree: Expr) -> Iterator[Breakpoint]:
    """Yield a breakpoint for each switch and singularity in `tree`, taking integrands at their limits."""
    for node in walk(tree, into_integrals=False):
        if isinstance(node, Integral):
            yield from _marks(call("+", node.lower, node.upper))
            if is_endless(node) and depends_on_a_difference(node):  # A transform is singular at zero.
                yield Breakpoint(difference(*map(Symbol, sorted(free_symbols(node)))), "singular")
            for mark in _marks(node.body):
                yield from (Breakpoint(function, mark.kind) for function in at_limits(mark.function, node))
        elif (function := switch_function(node)) is not None:
            yield Breakpoint(function, "switch")
        elif isinstance(node, Call) and isinstance(node.name, Routine):
            # Nothing is known of a callable, but a kernel is most often rough at s = x, and k(u) at u = 0.
            routine = node.name.function
            if not (routine.is_tabulated or len(node.args) > 2 or contains(node, Unknown)):
                place = difference(*node.args) if len(node.args) == 2 else node.args[0]
                yield Breakpoint(place, "singular" if routine.is_singular else "switch")
        elif isinstance(node, Call):
            yield from (Breakpoint(function, "singular") for function in singular_factors(node))


# ------------------------------------------------------------------------------------------------------------
# The positions of breakpoints, for many rows at once.

_ORIGIN = Anchored(np.float64(0.0))
_PARTS = 16  # into which an interval that may hold several zeros is divided
_MOST_LEVELS = 14  # of such division, which by then has used up a float's digits
# The budget of intervals for each row. Zeros that it leaves out still show as possibly unresolved terms.
_MOST_STRETCHES = 4096
_MOST_IN_ALL = 200_000
_MOST_ITERATIONS = 80  # of Chandrupatla's method, by when bisection alone has used up a float
_SAME_ANCHOR, _SAME_OFFSET = 8 * EPS, 1e-9  # relative, between a root in closed form and a known point
_SAME_SHARE, _SAME_PLACE = 1e-9, 1e-14  # of the range and of the point, for a root found by search


def preimages(
    tree: Expr, variable: str, targets: Anchored, sites: Sites, evaluator: Evaluator
) -> Anchored | None:
    """Solve tree = targets for the variable in anchored arithmetic, or return None unless it is affine."""
    if tree == Symbol(variable):
        return targets
    if (rate := slope(tree, variable)) is None:
        return None
    rise = anchored.add(targets, anchored.negate(evaluator.exact(tree, {**sites, variable: _ORIGIN})))
    return anchored.divide(rise, evaluator.exact(rate, sites))


def find_roots(
    function: Expr, variable: str, sites: Sites, low: Anchored, high: Anchored, evaluator: Evaluator
) -> Anchored:
    """Return the zeros of `function` for each row, as (rows, k) padded with NaN.

    An affine function is solved in closed form. Otherwise the sites and the limits are tested for exact
    zeros, and the sign changes in [low, high] are searched for. The results may lie outside that interval.
    """
    rows = len(low.anchor)
    if (root := preimages(function, variable, _ORIGIN, sites, evaluator)) is not None:
        root = spread(root, rows)
        for candidate in (*sites.values(), low, high):  # the root of 1 - s/x is x, not its neighbour
            small = np.abs(candidate.offset) * _SAME_OFFSET
            same = (np.abs(root.anchor - candidate.anchor) <= _SAME_ANCHOR * np.abs(root.anchor)) & (
                np.abs(root.offset - candidate.offset) <= small
            )
            root = spread(anchored.apply("where", Anchored(same), candidate, root), rows)
        return root._replace(anchor=np.where(np.isfinite(root.anchor), root.anchor, np.nan))
    start, stop = low.total()[:, 0], high.total()[:, 0]
    if never_negative(function) or not rows:  # such as the square of a distance
        found = np.zeros((rows, 0))
    elif free_symbols(function) == {variable}:  # the same for every row
        found = _sign_changes(
            function, variable, {}, start.min(keepdims=True), stop.max(keepdims=True), evaluator
        )
    else:
        found = _sign_changes(function, variable, sites, start, stop, evaluator)
    roots = []
    # A zero on the diagonal or at a limit is needed exactly, and the function need not change sign there.
    candidates = [(point, {variable: point}) for point in (*sites.values(), low, high)]
    # On a closed curve, which is zero from one limit to the other, the diagonal comes back beyond the limits.
    candidates += [
        (Anchored(end.anchor, end.offset + point.beyond(other)), {name: other, variable: end})
        for name, point in sites.items()
        for end, other in ((low, high), (high, low))
        if cancels_on_the_diagonal(function, function) and name in free_symbols(function)
    ]
    for candidate, tested in candidates:
        candidate, tested = (
            spread(candidate, rows),
            {name: spread(point, rows) for name, point in tested.items()},
        )
        tested[variable] = tested[variable]._replace(distance=np.zeros((1, 1)))
        value = evaluator.value(function, {**sites, **tested})
        exact = np.where(value == 0, candidate.anchor, np.nan)
        found = np.where(
            np.abs(found - exact - candidate.offset)
            <= _SAME_SHARE * high.beyond(low) + _SAME_PLACE * np.abs(exact),
            np.nan,
            found,
        )
        roots.append(candidate._replace(anchor=exact))
    return anchored.join([*roots, spread(Anchored(found), rows)])


def _isolated(
    function: Expr, variable: str, sites: Sites, low: Array, high: Array, evaluator: Evaluator
) -> tuple[Array, Array, Array]:
    """Isolate the zeros by interval arithmetic and subdivision, and return the intervals' rows and ends.

    No isolated zero lies outside the intervals. The function is monotone on each, unless the budget or the
    precision ran out.
    """
    rows, done = np.arange(len(low)), []
    allowance = min(_MOST_STRETCHES * len(low), _MOST_IN_ALL)
    grid = np.linspace(low, high, _PARTS + 1, axis=1)
    if contains(function, Unknown) and len(low) == 1:  # it is smooth only within a piece
        grid = np.union1d(
            grid, np.clip(np.concatenate([axis.positions.total() for axis in evaluator.mesh]), low, high)
        )[None]
    for level in range(_MOST_LEVELS):
        evaluator.check_time()
        rows, low, high = np.repeat(rows, grid.shape[1] - 1), grid[:, :-1].ravel(), grid[:, 1:].ravel()
        ranges = Ranges(
            evaluator, {variable: whole_stretches(rows, Anchored(low), Anchored(high))}, take(sites, rows)
        )
        values, rate = ranges.narrowed(function), ranges.slope(function, variable)
        possible = values.holds(0.0) & (values.width > 0)
        divisible = high - low > _PARTS * np.spacing(np.maximum(np.abs(low), np.abs(high)))
        open_ = possible & divisible & (rate.low < 0) & (rate.high > 0)
        allowance -= _PARTS * open_.sum()
        open_ &= allowance >= 0 and level + 1 < _MOST_LEVELS
        done.append((rows[possible & ~open_], low[possible & ~open_], high[possible & ~open_]))
        if not open_.any():
            break
        rows, grid = rows[open_], np.linspace(low[open_], high[open_], _PARTS + 1, axis=1)
    rows, low, high = (np.concatenate(parts) for parts in zip(*done, strict=True))
    order = np.lexsort((low, rows))
    return rows[order], low[order], high[order]


def _sign_changes(
    function: Expr, variable: str, sites: Sites, low: Array, high: Array, evaluator: Evaluator
) -> Array:
    """Return the points at which `function` changes sign, as (rows, k) padded with NaN.

    Each bracket from `_isolated` is refined by Chandrupatla's method.
    """
    count = len(low)
    rows, low, high = _isolated(function, variable, sites, low, high, evaluator)
    if not len(rows):
        return np.zeros((count, 0))

    def values(points: Array, rows: Array) -> Array:
        at = {**take(sites, rows.astype(int)), variable: Anchored(points[:, None])}
        return np.broadcast_to(evaluator.value(function, at), (len(points), 1))[:, 0]

    before, after = np.sign(values(low, rows)), np.sign(values(high, rows))
    # A zero at the start of a bracket belongs to the one before it, unless there is none.
    follows = np.append(False, (rows[1:] == rows[:-1]) & (low[1:] == high[:-1]))
    crossing = (before * after <= 0) & ((before != 0) | ((after != 0) & ~follows))
    rows = rows[crossing]
    roots = np.full((count, np.bincount(rows, minlength=1).max()), np.nan)
    if len(rows):
        from scipy.optimize.elementwise import find_root  # slow to import

        found = find_root(
            values, (low[crossing], high[crossing]), args=(rows.astype(float),), maxiter=_MOST_ITERATIONS
        )
        roots[rows, np.arange(len(rows)) - np.searchsorted(rows, rows)] = found.x
    return roots

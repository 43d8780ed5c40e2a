"""The positions of landmarks, for many rows at once."""

import numpy as np

from ldnn_cli.collocation.basis import anchored
from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.legendre import EPS
from ldnn_cli.collocation.enclosure.evaluator import Evaluator, Sites, spread, take
from ldnn_cli.collocation.enclosure.ranges import Ranges
from ldnn_cli.collocation.enclosure.stretches import whole_stretches
from ldnn_cli.expression.calculus import slope
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Expr, Symbol, Unknown, contains, free_symbols

_ORIGIN = Anchored(np.float64(0.0))
_PARTS = 16  # of a stretch that may hold several zeros
_MOST_LEVELS = 14  # of such division, which by then has used up a float's digits
_MOST_STRETCHES = 4096  # for each row; the zeros that this leaves out still show as suspects
_MOST_IN_ALL = 200_000
_MOST_ITERATIONS = 80  # of Chandrupatla's method, by when bisection alone has used up a float
_SAME_ANCHOR, _SAME_OFFSET = 8 * EPS, 1e-9  # relative, between a root in closed form and a known point
_SAME_SHARE, _SAME_PLACE = 1e-9, 1e-14  # of the range and of the point, for a root found by search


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
    function: Expr, variable: str, sites: Sites, low: Anchored, high: Anchored, evaluator: Evaluator
) -> Anchored:
    """The zeros of a function as (rows, k), padded with NaN. They may lie outside [low, high]."""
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
    if free_symbols(function) == {variable}:  # the same for every row
        found = _sign_changes(
            function, variable, {}, start.min(keepdims=True), stop.max(keepdims=True), evaluator
        )
    else:
        found = _sign_changes(function, variable, sites, start, stop, evaluator)
    roots = []
    # A zero on the diagonal or at a limit must be had exactly, and need not change sign.
    for candidate in (*sites.values(), low, high):
        candidate = spread(candidate, rows)
        vanishes = evaluator.exact(
            function, {**sites, variable: candidate._replace(distance=np.zeros((1, 1)))}
        )
        exact = np.where(vanishes.total() == 0, candidate.anchor, np.nan)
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
    """Rows and ends of stretches outside which there is no zero, each monotone if the budget allows."""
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
    count = len(low)
    rows, low, high = _isolated(function, variable, sites, low, high, evaluator)
    if not len(rows):
        return np.zeros((count, 0))

    def values(points: Array, rows: Array) -> Array:
        at = {**take(sites, rows.astype(int)), variable: Anchored(points[:, None])}
        return np.broadcast_to(evaluator.value(function, at), (len(points), 1))[:, 0]

    before, after = np.sign(values(low, rows)), np.sign(values(high, rows))
    crossing = (before * after <= 0) & (before != 0)
    rows = rows[crossing]
    roots = np.full((count, np.bincount(rows, minlength=1).max()), np.nan)
    if len(rows):
        from scipy.optimize.elementwise import find_root  # slow to import

        found = find_root(
            values, (low[crossing], high[crossing]), args=(rows.astype(float),), maxiter=_MOST_ITERATIONS
        )
        roots[rows, np.arange(len(rows)) - np.searchsorted(rows, rows)] = found.x
    return roots

"""Evaluate a formula at anchored points in ball arithmetic, where floats have lost its digits.

Most such points are quadrature nodes that crowd around an anchor. There the formula's Taylor series about the
anchor is computed once in high precision, and summed in floats. Any other point is evaluated by itself, with
as many bits as it takes.

An anchor that is the float nearest to sqrt(2) is meant to be the zero of 2 - x^2, and the distance from there
must stay exact. So where a sum or a `DELICATE` function has a root within the rounding of the anchors, its
value at the anchors is taken off.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from flint import arb_series

from ldnn_cli.collocation.basis.anchored import Anchored, some_rows
from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.legendre import EPS
from ldnn_cli.expression.balls import (
    ARITHMETIC,
    PRECISIONS,
    as_balls,
    as_floats,
    as_meant,
    ball_function,
    constant_ball,
    is_round,
    precision,
)
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.rounding import DELICATE, ROUND_OFF, UNDERFLOW, Bounded, is_elementary, program
from ldnn_cli.expression.tree import COMPARISONS, ZERO, Call, Expr, Symbol

Sites = Mapping[str, Anchored]

_ROUNDED_ROOT = 8 * EPS  # A root that is this near to an anchor, relative to it, is meant to lie on it.
_EXACT_ROOT = 1e-50  # the distance of a root that only the balls' own rounding sets apart from the centre
# Arb has no series for these, so they are written in e = exp(u).
_HYPERBOLIC: dict[str, Callable[[Any], Any]] = {
    "expm1": lambda e: e - 1,
    "sinh": lambda e: (e - 1 / e) / 2,
    "cosh": lambda e: (e + 1 / e) / 2,
    "tanh": lambda e: (e * e - 1) / (e * e + 1),
}
_TERMS = 22  # Digits are lost within a tenth of a formula's scale, where this many terms are plenty.
_SUMMED = 1000 * ROUND_OFF  # the relative error up to which a sum of the series is accepted


def recomputed(tree: Expr, sites: Sites, floats: Bounded, wanted: Array) -> Bounded:
    """Return a formula's values and error bounds, with its `floats` mended at the `wanted` points.

    All arrays have two axes, and the sites hold just the formula's variables. A point keeps its float unless
    some precision gives a smaller bound.
    """
    value, error = (np.array(filled(part, wanted.shape)) for part in floats)
    missing = wanted.copy()
    if wanted.any() and (summed := _by_series(tree, sites, wanted)) is not None:
        found, bound = summed
        # The comparison with the floats guards against a term of a higher degree than the series has.
        good = (bound <= _SUMMED * np.abs(found)) & ~(np.abs(found - value[wanted]) > 2 * error[wanted])
        good &= np.isfinite(found)  # Just beside a branch point the coefficients overflow.
        missing[wanted] = ~good
        value[wanted & ~missing], error[wanted & ~missing] = found[good], bound[good]
    # At the highest precision a special function takes a millisecond, and only a tail would need it.
    for bits in PRECISIONS if is_elementary(tree) else PRECISIONS[:2]:
        if not len(rows := np.flatnonzero(missing.any(axis=1))):
            break
        with precision(bits):
            middle, radius = as_floats(balls := _balls(tree, some_rows(sites, rows), missing[rows]))
        tight = (radius <= ROUND_OFF * np.abs(middle)) & (np.isfinite(radius) | np.isinf(middle))
        underflows = (np.abs(middle) < UNDERFLOW) & ~np.equal(balls, 0)
        bound = np.where(np.isinf(middle), 0.0, radius + ROUND_OFF * np.abs(middle) + UNDERFLOW * underflows)
        better = tight | ((bound < error[missing]) & np.isfinite(middle))
        value[missing] = np.where(better, middle + 0.0, value[missing])
        error[missing] = np.where(better, bound, error[missing])
        missing[missing] = ~tight
    return value, error


def _uncertain(anchors: Mapping[str, Any]) -> dict[str, Any]:
    """Return each anchor where its rounding may have moved a root, and zero elsewhere.

    A round number is exact. Yet if all anchors are round, a constant may have been rounded in their place.
    """
    exact = {name: is_round(anchor) for name, anchor in anchors.items()}
    constants = reduce(operator.and_, exact.values(), True)
    return {name: anchor * (constants | (exact[name] ^ True)) for name, anchor in anchors.items()}


def _by_series(tree: Expr, sites: Sites, wanted: Array) -> Bounded | None:
    """Sum Taylor series at the `wanted` points, if each row has one anchor and only one variable moves.

    Each row's series is centred on the nearest of its variables' anchors, which is mostly the diagonal s = x.
    The error is estimated by the last three terms and by the rounding of the sum.
    """
    moving = [name for name, point in sites.items() if np.any(point.distance)]
    if len(moving) != 1 or any(np.shape(part)[1:] > (1,) for point in sites.values() for part in point[:2]):
        return None
    used, rows = np.unique(np.nonzero(wanted)[0], return_inverse=True)
    # The anchor and the offset of each variable in each row that is used, as (rows, variables, 2).
    places = np.stack(
        [np.hstack([filled(part, (len(wanted), 1))[used] for part in point[:2]]) for point in sites.values()],
        1,
    )
    distance, column = filled(sites[moving[0]].distance, wanted.shape)[wanted], list(sites).index(moving[0])
    start, first = places[:, column].copy(), distance[np.searchsorted(rows, np.arange(len(used)))]
    nearest = np.abs((start[:, None] - places).sum(axis=2) + first[:, None]).argmin(axis=1)
    places[:, column] = centre = places[np.arange(len(used)), nearest]
    shift = start - centre
    rounding = (start - (shift + (taken := start - shift))) + (taken - centre)  # by TwoSum
    distance = (shift[rows, 0] + distance) + (shift[:, 1] + rounding.sum(axis=1))[rows]
    tree = program(tree)[-1].node  # The cache is quick to find the very same object.
    series = (
        _taylor(tree, tuple(zip(sites, map(tuple, place), strict=True)), moving[0])
        for place in places.tolist()
    )
    table = np.stack(list(series), axis=-1)
    total, bound, size = np.zeros(len(rows)), np.full(len(rows), 0.0), np.abs(distance)
    for coefficient, doubt in zip(*table[:, ::-1], strict=True):
        total, bound = total * distance + coefficient[rows], bound * size + doubt[rows]
    return total, bound + UNDERFLOW * (size > 0)


@lru_cache(maxsize=16384)
def _taylor(tree: Expr, centre: tuple[tuple[str, tuple[float, float]], ...], variable: str) -> Array:
    """Return the Taylor coefficients of a formula in one variable, and each one's share of the error bound.

    The `centre` gives each variable's anchor and offset. They are NaN if the formula is not analytic there,
    or holds a function without a series in Arb.
    """
    found, has_offsets = list[Any](), any(offset for _, (_, offset) in centre)
    rounding = _ROUNDED_ROOT * abs(_uncertain({name: anchor for name, (anchor, _) in centre})[variable])
    # A centre that is tiny must not be taken for a root at zero.
    exact = min(_EXACT_ROOT, _ROUNDED_ROOT * abs(sum(dict(centre)[variable])) or _EXACT_ROOT)
    with precision(PRECISIONS[0], _TERMS):
        points: dict[str, Any] = {name: as_meant(anchor) + offset for name, (anchor, offset) in centre}
        points[variable] = arb_series([points[variable], 1])
        try:
            for node, operands in program(tree):
                args = [found[k] for k in operands]
                if not isinstance(node, Call):
                    value = points[node.name] if isinstance(node, Symbol) else constant_ball(node)
                elif node.name in ARITHMETIC or not any(isinstance(arg, arb_series) for arg in args):
                    value = ball_function(node.name, len(args), elementwise=False)(*args)
                else:  # Arb's functions of balls must never get a series, as they do not check.
                    (argument,) = args
                    value = (
                        _HYPERBOLIC[node.name](argument.exp())
                        if node.name in _HYPERBOLIC
                        else getattr(argument, node.name)()
                    )
                may_vanish = (
                    isinstance(value, arb_series) and isinstance(node, Call) and node.name in ("+", *DELICATE)
                )
                if may_vanish and (place := float(abs(value[0] / value[1]).upper())) <= max(rounding, exact):
                    # A root at the anchors is none at their offsets, and is left to the points.
                    constant = np.nan if has_offsets and place > exact else 0
                    value = arb_series([constant, *value.coeffs()[1:]], value.prec)
                found.append(value)
        except (AttributeError, TypeError, ValueError, ZeroDivisionError):
            return np.full((2, _TERMS), np.nan)
    series = found[-1]
    if not (isinstance(series, arb_series) and series.prec == _TERMS):
        return np.full((2, _TERMS), np.nan)
    middle, radius = np.array([(float(series[k]), float(series[k].rad())) for k in range(_TERMS)]).T
    return np.array(
        [middle, radius + np.abs(middle) * np.where(np.arange(_TERMS) < _TERMS - 3, 4 * ROUND_OFF, 1)]
    )


def _balls(tree: Expr, sites: Sites, wanted: Array) -> Array:
    """Return a formula's balls at the `wanted` points.

    Each step is also evaluated at the anchors and just beside them, which shows whether it has a root there.
    """
    step = 2.0**-60  # relative, and so short that the difference quotient is the derivative

    def listed(balls: Any) -> Any:
        """Return the wanted entries, of balls that are the same along an axis or are listed already."""
        return np.broadcast_to(balls, wanted.shape)[wanted] if np.ndim(balls) == 2 else balls

    def applied(name: str, args: Sequence[Any]) -> Any:
        # What is the same along a row is computed once for it, until it meets what is not.
        return ball_function(name, len(args))(*(map(listed, args) if 1 in map(np.ndim, args) else args))

    def on_its_root(at_anchors: Any, beside: Any, at_points: Any) -> tuple[Any, Any, Any]:
        (size, doubt), (change, blur) = map(as_floats, (at_anchors, applied("+", (beside, -at_anchors))))
        size, change = np.abs(size) + doubt, np.abs(change) - blur
        if np.ndim(size) != np.ndim(change):
            at_anchors, size = listed(at_anchors), listed(size)
        if not (near := (size * (step / _ROUNDED_ROOT) <= change) & (change > 0) & np.isfinite(change)).any():
            return at_anchors, beside, at_points
        shift = np.where(near, -at_anchors, 0)
        return np.where(near, at_anchors * 0, at_anchors), beside + shift, applied("+", (at_points, shift))

    uncertain = _uncertain({name: np.atleast_2d(point.anchor) for name, point in sites.items()})
    if all(point.plain for point in sites.values()):  # Such points are nobody's anchors.
        uncertain = dict.fromkeys(sites, np.zeros((1, 1)))
    uncertain = {name: listed(each) if each.shape[1] > 1 else each for name, each in uncertain.items()}
    found = list[Sequence[Any]]()  # for each step: at the anchors, beside them, and at the points
    for node, operands in program(tree):
        if isinstance(node, Symbol):
            anchor, *small = sites[node.name]
            anchor, *small = (
                listed(part) if np.shape(part)[1] > 1 else part
                for part in map(np.atleast_2d, (anchor, *filter(np.any, small)))
            )
            anchors, parts = np.frompyfunc(as_meant, 1, 1)(anchor.astype(object)), map(as_balls, small)
            # The steps differ, or else x - s would not change.
            nudge = as_balls(step * (1 + list(sites).index(node.name)) * uncertain[node.name])
            found.append((anchors, applied("+", (anchors, nudge)), applied("+", (anchors, *parts))))
        elif isinstance(node, Call):
            args, name = [found[k] for k in operands], node.name
            if name in COMPARISONS:
                difference = (applied("+", (a, -b)) for a, b in zip(*args, strict=True))
                args = [on_its_root(*difference), (constant_ball(ZERO),) * 3]
            each = [applied(name, column) for column in zip(*args, strict=True)]
            found.append(on_its_root(*each) if name == "+" or name in DELICATE else each)
        else:
            found.append((constant_ball(node),) * 3)
    # At the anchors themselves a root is exactly zero.
    off = sum(
        (np.not_equal(part, 0) for point in sites.values() for part in point[1:]), np.zeros(wanted.shape)
    )
    return np.asarray(np.where(off[wanted], listed(found[-1][2]), listed(found[-1][0])))

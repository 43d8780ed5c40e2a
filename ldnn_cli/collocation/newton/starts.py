"""Start values for Newton's method. They decide which solution is found where there are several."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.field import Field, interpolate, ripple
from ldnn_cli.collocation.events.thresholds import has_jump_events, leaning
from ldnn_cli.collocation.newton.window import Start, Window
from ldnn_cli.collocation.operators.lowered import Lowered, centre
from ldnn_cli.collocation.operators.sampler import bare_sampler, holds_unknown
from ldnn_cli.expression.calculus import explicit, simplify
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import (
    ZERO,
    Expr,
    Integral,
    Symbol,
    Unknown,
    map_children,
    map_unknowns,
)
from ldnn_cli.problem.structure import fixed_axis

_LIFT = 0.1  # of its size, which takes a start off a zero or out of a function's edge
_CONSTANTS = (1.0, 0.0, 0.5, -1.0, 4.0)  # the last resorts
_NUDGE, _NUDGE_FROM_ZERO = 1e-6, 1e-3


def starts(
    lowered: Lowered, window: Window, terms: int, deadline: float, given: Start | None
) -> Iterator[Array]:
    """Yield the coefficients to start from, best first.

    The first is the solution of an earlier round. Then comes the start that a study has `given`, the last
    value of a march, the user's guess, or else the free term of the equation. Shifted and constant values
    follow, for when that cannot be evaluated or leads nowhere.
    """
    given, plane = None if window.past else given, len(window.mesh) > 1
    for field in filter(None, (window.warm, given.field if given else None)):
        yield interpolate(
            field if lowered.bounded or plane else _continued(field, centre(lowered)),
            window.mesh,
            terms,
            window.first,
        )
    if given:
        return
    sampler, trees = bare_sampler(lowered, deadline), _guesses(lowered)

    def guess(points: list[Anchored]) -> Array:
        if window.past and plane:  # beyond the finished slabs their last values are held
            finished = [window.mesh[0].part(0, window.first_piece), window.mesh[1]]
            return Field(finished, window.past.trained)(points)
        if window.past:
            return np.tile(window.past.trained[-1].sum(axis=-1), (len(points[0].anchor), 1))
        sites = {
            name: point.each(lambda part: part[:, None])
            for name, point in zip(lowered.variables, points, strict=True)
        }
        return np.hstack(
            [np.broadcast_to(sampler.value(tree, sites), (len(points[0].anchor), 1)) for tree in trees]
        )

    first = np.nan_to_num(interpolate(guess, window.mesh, terms, window.first), posinf=0, neginf=0)
    past = window.past.trained if window.past else None
    yield (
        leaning(replace(sampler, field=window.field(past, first, terms)), window.first)
        if has_jump_events(lowered)
        else first
    )
    size = np.abs(first).sum(axis=-1).max(axis=0)
    size = np.where(size > 0, size, 1.0)
    level = np.zeros_like(first)
    level[:, : lowered.function_count, 0] = 1
    numbers = first * (np.arange(len(size)) >= lowered.function_count)[:, None]
    yield first + _LIFT * size[:, None] * level
    yield from (value * level + numbers for value in _CONSTANTS)


def nudged(start: Array) -> Array:
    """Perturb a start value slightly. The quadrature adapts to the integrand at the start value, which
    therefore must not vanish.
    """
    size = np.abs(start).sum(axis=-1, keepdims=True)
    return np.asarray(start + np.where(size > 0, _NUDGE * size, _NUDGE_FROM_ZERO) * ripple(start.shape[-1]))


def _continued(warm: Field, middle: float) -> Callable[[list[Anchored]], Array]:
    """Continue a field beyond its pieces by the power with which it decays at their end. A constant would
    swamp an integral to infinity.
    """

    def values(points: list[Anchored]) -> Array:
        found, distances = warm(points), points[0].total() - middle
        for reach in warm.mesh[0].positions.total()[[0, -1]] - middle:
            if reach and (beyond := distances / reach > 1).any():
                before, last = warm([Anchored(middle + reach * np.array([0.5, 1.0]))])
                power = np.fmin(np.log2(last / before), 0.0)
                found[beyond] *= (distances[beyond, None] / reach) ** power
        return found

    return values


@lru_cache(maxsize=8)
def _guesses(lowered: Lowered) -> list[Expr]:
    """Return an expression for each unknown: the user's guess, the equation without its integrals, a value
    from a condition, or zero.
    """
    variables = tuple(map(Symbol, lowered.variables))
    trees, numbers = [], lowered.unknowns[lowered.function_count :]

    def started(tree: Expr) -> Expr:
        return map_unknowns(
            tree,
            lambda evaluation: (
                lowered.initial_guess[evaluation.name] if evaluation.name in numbers else evaluation
            ),
        )

    # Initial values say more than those along a side.
    conditions = sorted(lowered.conditions, key=lambda tree: fixed_axis(tree, lowered.variables) == 1)
    for name in lowered.unknowns:
        free_terms = (
            _solved(_without_integrals(started(tree)), name, variables) for tree in lowered.residuals
        )
        values = (_solved(started(tree), name, None) for tree in conditions)
        trees.append(lowered.initial_guess.get(name) or next(filter(None, (*free_terms, *values)), ZERO))
    return trees


def _without_integrals(tree: Expr) -> Expr:
    def drop(node: Expr) -> Expr:
        return ZERO if isinstance(node, Integral) and holds_unknown(node) else map_children(node, drop)

    return simplify(drop(tree))


def _solved(tree: Expr, name: str, args: tuple[Expr, ...] | None) -> Expr | None:
    """Solve `tree` = 0 for the unknown, if it is a constant times one value of that unknown plus
    known terms.
    """
    evaluation, value = explicit(tree) or (None, None)
    return value if evaluation and evaluation == Unknown(name, args or evaluation.args) else None

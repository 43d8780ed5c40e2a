"""Reordering of double integrals for a march along the first variable.

The integral over that variable is put outside, and factors that do not depend on the inner variable are taken
out of the inner integral. All rows of a slab then need the same inner integrals over the past, which are
computed once.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, reduce

from ldnn_cli.expression.calculus import known_factor, simplify, unknown_factor
from ldnn_cli.expression.tree import (
    ONE,
    Call,
    Expr,
    Integral,
    Symbol,
    Unknown,
    call,
    free_symbols,
    has_nested_integrals,
    map_children,
    walk,
)


@lru_cache(maxsize=256)
def evaluates_along(integral: Integral) -> bool:
    """Return whether the integration variable is the first argument of every unknown in the integrand."""
    return all(
        node.args[0] == Symbol(integral.variable) for node in walk(integral.body) if isinstance(node, Unknown)
    )


def with_time_outside(tree: Expr) -> Expr:
    """Return `tree` with its double integrals reordered and factored, where their limits allow that."""
    if not (isinstance(tree, Integral) and isinstance(inner := unknown_factor(tree.body), Integral)):
        return map_children(tree, with_time_outside)
    outer, body = tree, call("*", known_factor(tree.body), inner.body)
    independent = outer.variable not in free_symbols(call("+", inner.lower, inner.upper))
    captured = inner.variable in free_symbols(call("+", outer.lower, outer.upper, known_factor(tree.body)))
    if captured or inner.variable == outer.variable:
        return tree
    if independent and evaluates_along(inner):
        outer, inner = inner, outer
    if not evaluates_along(replace(outer, body=body)):
        return tree
    factors = _factors(simplify(body))
    inside, outside = (
        [factor for factor in factors if (inner.variable in free_symbols(factor)) == wanted]
        for wanted in (True, False)
    )
    return replace(outer, body=_product([*outside, replace(inner, body=_product(inside))]))


def _factors(tree: Expr) -> list[Expr]:
    match tree:
        case Call("*", (left, right)):
            return _factors(left) + _factors(right)
        case Call("/", (top, bottom)):
            return [*_factors(top), call("/", ONE, bottom)]
    return [tree]


def _product(factors: list[Expr]) -> Expr:
    return reduce(lambda left, right: call("*", left, right), factors or [ONE])


def has_double_integrals(trees: Sequence[Expr]) -> bool:
    return any(map(has_nested_integrals, trees))


def evaluates_across(tree: Expr, variable: str) -> bool:
    """Return whether any unknown has a second argument other than the plain `variable`."""
    return any(isinstance(node, Unknown) and node.args[1] != Symbol(variable) for node in walk(tree))

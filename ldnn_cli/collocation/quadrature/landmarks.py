"""Where an expression stops being smooth, read off its tree."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from ldnn_cli.collocation.enclosure.ranges import switch_function
from ldnn_cli.expression.calculus import at_limits, row_formula, simplify
from ldnn_cli.expression.functions import TABLE
from ldnn_cli.expression.tree import (
    Call,
    Expr,
    Integral,
    Number,
    Sampled,
    Unknown,
    call,
    children,
    contains,
    free_symbols,
    walk,
)

Kind = Literal["switch", "singular"]


@dataclass(frozen=True)
class Landmark:
    """Something happens where `function` is zero."""

    function: Expr
    kind: Kind


@lru_cache(maxsize=1024)
def landmarks(tree: Expr, variable: str) -> tuple[Landmark, ...]:
    """The landmarks of `tree` as a function of `variable`."""
    found = [
        Landmark(factor, mark.kind)
        for mark in _marks(tree)
        for factor in _factors(mark.function)
        if variable in free_symbols(factor) and not contains(factor, Integral)
        # Where an unknown makes something singular, that shows, and refining the panels finds it.
        if mark.kind == "switch" or not contains(factor, Unknown, Sampled)
    ]
    return tuple(dict.fromkeys(found))


@lru_cache(maxsize=1024)
def arguments_read(tree: Expr, variable: str) -> tuple[tuple[Expr, int | str], ...]:
    """Arguments that move with `variable`, each with its axis of the mesh or its sampled function."""

    def visit(node: Expr) -> Iterator[tuple[Expr, int | str]]:
        if isinstance(node, Integral):
            yield from ((seen, owner) for arg, owner in visit(node.body) for seen in at_limits(arg, node))
            return
        if isinstance(node, Unknown):
            yield from ((arg, axis) for axis, arg in enumerate(node.args))
        elif isinstance(node, Sampled):
            yield node.arg, node.name
        for child in children(node):
            yield from visit(child)

    return tuple(dict.fromkeys(pair for pair in visit(tree) if variable in free_symbols(pair[0])))


def _marks(tree: Expr) -> Iterator[Landmark]:
    for node in walk(tree, into_integrals=False):
        if isinstance(node, Integral):
            yield from _marks(call("+", node.lower, node.upper))
            for mark in _marks(node.body):
                yield from (Landmark(function, mark.kind) for function in at_limits(mark.function, node))
        elif (function := switch_function(node)) is not None:
            yield Landmark(function, "switch")
        elif isinstance(node, Call):
            yield from (Landmark(function, "singular") for function in _singular_at_zeros(node))


def _singular_at_zeros(node: Call) -> list[Expr]:
    first, last = node.args[0], node.args[-1]
    if node.name == "/":
        return [last]
    if (row := TABLE.get(node.name)) and row.singular:
        return [simplify(row_formula(text, node)) for text in row.singular.split("; ")]
    whole = isinstance(last, Number) and last.value.is_integer() and last.value >= 0
    return [first] if node.name == "**" and not whole else []


def _factors(tree: Expr) -> list[Expr]:
    """Simpler expressions with the same zeros."""
    match tree:
        case Call("*", (a, b)):
            return _factors(a) + _factors(b)
        case Call(
            "neg" | "abs" | "sign" | "sqrt" | "/" | "**" | "sinh" | "tanh" | "atan" | "erf" | "expm1", (a, *_)
        ):
            return _factors(a)
        case Call("exp" | "cosh", _) | Number():
            return []
    return [tree]

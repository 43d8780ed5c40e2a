"""Where an expression stops being smooth, or hides a narrow peak, read off its tree."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from ldnn_cli.expression.calculus import derivative, simplify
from ldnn_cli.expression.tree import (
    COMPARISONS,
    ONE,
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
    substitute,
    walk,
)

Kind = Literal["switch", "singular", "peak"]

_SINGULAR_AT_ZERO = ("sqrt", "log", "gamma", "bessely0", "bessely1", "besselk0", "besselk1")
_SINGULAR_AT_ONE = ("asin", "acos", "atanh", "acosh", "log1p")
_SATURATING = ("exp", "expm1", "cosh", "sinh", "tanh", "erf", "erfc", "atan")


@dataclass(frozen=True)
class Landmark:
    """Something happens where `function` is zero."""

    function: Expr
    kind: Kind
    # A peak is narrow only if this varies widely: by an absolute amount, or beside its own size.
    argument: Expr | None = None
    relative: bool = False


def difference(a: Expr, b: Expr) -> Expr:
    return simplify(call("+", a, call("neg", b)))


def at_limits(tree: Expr, integral: Integral) -> list[Expr]:
    """A part of an integrand as it looks from outside: itself, or its values at the finite limits."""
    if integral.variable not in free_symbols(tree):
        return [tree]
    limits = [
        end
        for end in (integral.lower, integral.upper)
        if not (isinstance(end, Number) and abs(end.value) > 1e308)
    ]
    return [simplify(substitute(tree, {integral.variable: end})) for end in limits]


@lru_cache(maxsize=1024)
def landmarks(tree: Expr, variable: str) -> tuple[Landmark, ...]:
    """The landmarks of `tree` as a function of `variable`."""
    found = [
        Landmark(factor, mark.kind, mark.argument, mark.relative)
        for mark in _marks(tree, variable)
        for factor in _factors(mark.function)
        if variable in free_symbols(factor) and not contains(factor, Integral)
        # Where an unknown makes something singular, that shows, and refining the panels finds it.
        if mark.kind == "switch" or mark.argument or not contains(factor, Unknown, Sampled)
    ]
    hard = {mark.function for mark in found if mark.kind != "peak"}
    return tuple(dict.fromkeys(mark for mark in found if mark.kind != "peak" or mark.function not in hard))


def turning_points(tree: Expr, variable: str) -> list[Landmark]:
    factors = _factors(derivative(tree, variable))
    return [Landmark(factor, "peak") for factor in factors if variable in free_symbols(factor)]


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


def _marks(tree: Expr, variable: str) -> Iterator[Landmark]:
    for node in walk(tree, into_integrals=False):
        if isinstance(node, Integral):
            yield from _marks(call("+", node.lower, node.upper), variable)
            for mark in _marks(node.body, variable):
                inner = mark.argument is not None and node.variable in free_symbols(mark.argument)
                for function in at_limits(mark.function, node):
                    yield Landmark(function, mark.kind, None if inner else mark.argument, mark.relative)
        elif isinstance(node, Call):
            yield from _marks_of_call(node, variable)


def _marks_of_call(node: Call, variable: str) -> Iterator[Landmark]:
    first, last = node.args[0], node.args[-1]

    def singular(u: Expr) -> Iterator[Landmark]:
        yield Landmark(u, "singular")
        for factor in _factors(u):
            if not contains(factor, Integral):
                yield Landmark(derivative(factor, variable), "peak", factor, relative=True)

    def saturating(u: Expr) -> Iterator[Landmark]:
        if not contains(u, Integral):
            yield from (Landmark(u, "peak", u), Landmark(derivative(u, variable), "peak", u))

    if node.name in (*COMPARISONS, "min", "max"):
        yield Landmark(difference(first, last), "switch")
    elif node.name in ("abs", "sign"):
        yield Landmark(first, "switch")
    elif node.name == "/" or node.name in _SINGULAR_AT_ZERO:
        yield from singular(last)
    elif node.name in _SINGULAR_AT_ONE:
        yield from (Landmark(difference(ONE, last), "singular"), Landmark(call("+", ONE, last), "singular"))
    elif node.name == "tan":
        yield Landmark(call("cos", last), "singular")
    elif node.name in _SATURATING:
        yield from saturating(last)
    elif node.name == "**":
        if not (isinstance(last, Number) and last.value.is_integer() and last.value >= 0):
            yield from singular(first)
            yield from saturating(last)
        elif last.value > 30 and not contains(first, Integral):
            yield Landmark(derivative(first, variable), "peak")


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

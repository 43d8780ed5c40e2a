"""Write an integrand as Σ aⱼ(s) cos φⱼ(s), where each phase φⱼ is affine in s and no amplitude aⱼ
oscillates.
"""

import math
from functools import lru_cache

from ldnn_cli.expression.calculus import difference, simplify, slope
from ldnn_cli.expression.tree import (
    ONE,
    ZERO,
    Call,
    Expr,
    Integral,
    Number,
    Unknown,
    call,
    children,
    contains,
    free_symbols,
    walk,
)

Harmonics = list[tuple[Expr, Expr]]  # amplitude and phase
_MOST_TERMS = 16  # Each costs a quadrature rule of its own.


def is_wave(node: Expr, variable: str) -> bool:
    """Return whether a node is a sine or a cosine of an affine function of the variable."""
    is_circular = isinstance(node, Call) and node.name in ("sin", "cos")
    return is_circular and variable in free_symbols(node) and slope(children(node)[0], variable) is not None


def has_waves(tree: Expr, variable: str) -> bool:
    return any(is_wave(node, variable) for node in walk(tree))


def is_endless(integral: Integral) -> bool:
    return any(isinstance(end, Number) and math.isinf(end.value) for end in (integral.lower, integral.upper))


@lru_cache(maxsize=256)
def fourier_terms(integral: Integral) -> Harmonics | None:
    """Return the harmonics of a known integrand that oscillates out to an infinite limit, and
    otherwise None.
    """
    plain = (
        type(integral) is Integral
        and not integral.principal
        and not contains(integral.body, Unknown, Integral)
    )
    if not (is_endless(integral) and plain and has_waves(integral.body, integral.variable)):
        return None
    return _harmonics(integral.body, integral.variable)


def _harmonics(tree: Expr, variable: str) -> Harmonics | None:
    if not (isinstance(tree, Call) and has_waves(tree, variable)):
        return [(tree, ZERO)]
    first, last = tree.args[0], tree.args[-1]
    if is_wave(tree, variable):
        return [(ONE, first if tree.name == "cos" else difference(first, Number(math.pi / 2)))]
    if tree.name == "**" and isinstance(last, Number) and last.value in (2, 3, 4):
        return _harmonics(call("*", first, simplify(call("**", first, Number(last.value - 1)))), variable)
    parts = [terms for arg in tree.args if (terms := _harmonics(arg, variable))]
    if len(parts) < len(tree.args):
        return None
    found: Harmonics = []
    match tree.name:
        case "+":
            found = [term for terms in parts for term in terms]
        case "neg":
            found = [(call("neg", amplitude), phase) for amplitude, phase in parts[0]]
        case "/" if not has_waves(last, variable):
            found = [(call("/", amplitude, last), phase) for amplitude, phase in parts[0]]
        case "*":
            found = [term for one in parts[0] for other in parts[1] for term in _product(*one, *other)]
    return (
        [(simplify(amplitude), phase) for amplitude, phase in found]
        if 0 < len(found) <= _MOST_TERMS
        else None
    )


def _product(a: Expr, phase: Expr, b: Expr, other: Expr) -> Harmonics:
    """Multiply two harmonics, by 2 cos u cos v = cos(u + v) + cos(u - v)."""
    total = simplify(call("+", phase, other))
    if ZERO in (phase, other):
        return [(call("*", a, b), total)]
    half = call("/", call("*", a, b), Number(2.0))
    return [(half, total), (half, difference(phase, other))]

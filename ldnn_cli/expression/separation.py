"""Write an integrand as Σ kⱼ(x, s) gⱼ(s), where the kernels kⱼ are known and the gⱼ do not depend on x."""

from functools import lru_cache

from ldnn_cli.expression.calculus import difference, simplify, slope
from ldnn_cli.expression.harmonics import is_wave
from ldnn_cli.expression.tree import (
    ONE,
    Call,
    Expr,
    Integral,
    Number,
    Symbol,
    Unknown,
    call,
    children,
    contains,
    free_symbols,
    substitute,
    walk,
)

Terms = list[tuple[Expr, Expr]]  # kernel and factor


@lru_cache(maxsize=256)
def separated(integral: Integral) -> Terms | None:
    """Return the pairs (kⱼ, gⱼ), or None if the integrand cannot be written so.

    The unknowns go into the factors gⱼ. So does the oscillation of a sine or cosine whose phase is affine in
    s, by the addition theorems.
    """
    at_the_variable = (Symbol(integral.variable),)
    if contains(integral.body, Integral) or any(
        isinstance(node, Unknown) and node.args != at_the_variable for node in walk(integral.body)
    ):
        return None
    return _terms(integral.body, integral.variable, integral.lower)


def _has_a_constant_frequency(node: Expr, variable: str) -> bool:
    """Return whether a node is a sine or cosine whose phase has a constant slope in `variable`."""
    return is_wave(node, variable) and isinstance(slope(children(node)[0], variable), Number)


def _terms(tree: Expr, variable: str, origin: Expr) -> Terms | None:
    if free_symbols(tree) <= {variable} or not isinstance(tree, Call):
        return [(ONE, tree)] if free_symbols(tree) <= {variable} else [(tree, ONE)]
    if _has_a_constant_frequency(tree, variable):
        phase = simplify(substitute(tree.args[0], {variable: origin}))
        turn = simplify(call("*", slope(tree.args[0], variable) or ONE, difference(Symbol(variable), origin)))
        rate = call("cos", phase) if tree.name == "sin" else call("neg", call("sin", phase))
        return [(call(tree.name, phase), call("cos", turn)), (rate, call("sin", turn))]
    known = not contains(tree, Unknown)
    # A known sum stays whole if it can, as the terms of x - s would cancel.
    whole = (
        known
        and tree.name == "+"
        and not any(_has_a_constant_frequency(node, variable) for node in walk(tree))
    )
    parts = (
        []
        if whole or tree.name not in ("+", "*", "/", "neg")
        else [_terms(arg, variable, origin) for arg in tree.args]
    )
    found = _combined(tree.name, [part for part in parts if part]) if parts and all(parts) else None
    return found or ([(tree, ONE)] if known else None)


def _combined(name: str, parts: list[Terms]) -> Terms | None:
    """Return the terms of a sum, negation, product or quotient, from those of its operands."""
    if name == "+":
        return [term for terms in parts for term in terms]
    if name == "neg":
        return [(simplify(call("neg", kernel)), factor) for kernel, factor in parts[0]]
    # A product of sums is multiplied out only up to 16 terms, and a quotient by a sum not at all.
    if len(parts[0]) * len(parts[1]) > 16 or (name == "/" and len(parts[1]) > 1):
        return None
    return [
        (simplify(call(name, a, b)), simplify(call(name, f, g))) for a, f in parts[0] for b, g in parts[1]
    ]

"""The known functions that multiply the unknowns, which matter however small the solution is."""

import math
from dataclasses import replace
from functools import lru_cache

from ldnn_cli.collocation.operators.lowered import CAPUTO_VARIABLE, Lowered
from ldnn_cli.expression.calculus import at_limits, known_factor, partial, simplify
from ldnn_cli.expression.tree import (
    ONE,
    ZERO,
    Call,
    Expr,
    Integral,
    Number,
    Symbol,
    Unknown,
    call,
    contains,
    free_symbols,
    walk,
)


@lru_cache(maxsize=256)
def skeleton(tree: Expr) -> Expr:
    """With 1 for each unknown, and without free terms, signs and nonlinearities."""
    if isinstance(tree, Integral):
        return replace(tree, body=skeleton(tree.body))
    if not isinstance(tree, Call):
        return ONE
    parts = [skeleton(arg) if contains(arg, Unknown) else None for arg in tree.args]
    if tree.name in ("*", "/"):
        name = "*" if parts[1] else tree.name
        return simplify(call(name, *(part or arg for part, arg in zip(parts, tree.args, strict=True))))
    if tree.name == "where" and not parts[0]:
        return call("where", tree.args[0], parts[1] or ZERO, parts[2] or ZERO)
    return simplify(call("+", ZERO, *filter(None, parts)))


def leading_read(lowered: Lowered, equation: int) -> Unknown:
    """The highest derivative of the unknown that an equation stands for, at the row's own point."""
    unknown = lowered.governs[equation]
    read = Unknown(lowered.unknowns[unknown], tuple(map(Symbol, lowered.variables)), lowered.orders[unknown])
    mixed = (read.differentiated(1, across) for across in range(lowered.across[unknown], 0, -1))
    return next(
        (own for own in mixed if own in walk(lowered.residuals[equation], into_integrals=False)), read
    )


@lru_cache(maxsize=64)
def leads_locally(lowered: Lowered, equation: int) -> bool:
    return leading_read(lowered, equation) in walk(lowered.residuals[equation], into_integrals=False)


@lru_cache(maxsize=64)
def leads_by_caputo(lowered: Lowered, equation: int) -> bool:
    """Whether the highest derivative is read by fractional derivatives alone."""
    lead = leading_read(lowered, equation)
    reads = {node for node in walk(lowered.residuals[equation]) if isinstance(node, Unknown)}
    places = {node.args[0] for node in reads if (node.name, node.order) == (lead.name, lead.order)}
    return places == {Symbol(CAPUTO_VARIABLE)}


@lru_cache(maxsize=64)
def leading_coefficient(lowered: Lowered, equation: int) -> Expr:
    """The known factor of the leading term. For an integral that includes its kernel at the moving limit."""
    tree, read = lowered.residuals[equation], leading_read(lowered, equation)
    if leads_locally(lowered, equation):
        return _factor_of(read, tree)
    for node in walk(tree, into_integrals=False):
        if isinstance(node, Integral) and free_symbols(node.upper) and contains(node, Unknown):
            diagonal = at_limits(known_factor(node.body), node)[-1]
            return simplify(call("*", _factor_of(node, tree), _usable(diagonal)))
    return ONE


def local_coefficients(tree: Expr) -> list[Expr]:
    """The known factor of each unknown and derivative outside the integrals, where it is not constant."""
    reads = dict.fromkeys(node for node in walk(tree, into_integrals=False) if isinstance(node, Unknown))
    return [factor for read in reads if (factor := _factor_of(read, tree)) != ONE]


def _factor_of(term: Expr, tree: Expr) -> Expr:
    return _usable(known_factor(partial(tree, term)))


def _usable(factor: Expr) -> Expr:
    finite = all(math.isfinite(node.value) for node in walk(factor) if isinstance(node, Number))
    return factor if finite and free_symbols(factor) else ONE

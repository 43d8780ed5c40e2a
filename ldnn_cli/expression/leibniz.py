"""The derivative of a tree that holds integrals, by Leibniz's rule.

For I(x) = ∫ f(x, s) ds from a(x) to b(x), and any constant c,

    I′ = ∫ (∂f/∂x + c ∂f/∂s) ds + (b′ - c) f(x, b) - (a′ - c) f(x, a).

With c = 0 this is the usual rule. Where f is singular at s = x that would diverge, and c = 1 is taken. Then
the derivative runs along the diagonal, and a factor k(x - s) is not differentiated at all.
"""

import math
from dataclasses import replace

from ldnn_cli.expression.calculus import (
    along,
    derivative,
    difference,
    simplify,
    singular_factors,
    without_cancelling_terms,
)
from ldnn_cli.expression.generated_names import temporary
from ldnn_cli.expression.tree import (
    JUMPS,
    ONE,
    ZERO,
    Call,
    Caputo,
    Expr,
    Integral,
    Number,
    Symbol,
    call,
    free_symbols,
    map_children,
    substitute,
    walk,
)
from ldnn_cli.files.errors import ExpressionError


def leibniz(tree: Expr, variable: str) -> Expr:
    """Return the derivative of a simplified tree, by the chain rule with each integral as a further variable.

    Raises:
        ExpressionError: A part of the tree may jump, or is a fractional derivative in this variable.
    """
    symbols: dict[Expr, Symbol] = {}

    def frozen(node: Expr) -> Expr:
        if isinstance(node, Integral | Caputo):
            return symbols.setdefault(node, Symbol(temporary(f"integral {len(symbols)}")))
        if isinstance(node, Call) and node.name in JUMPS and _moves(node, variable):
            fix = "give what is differentiated a name and an equation of its own, or write the derivative out"
            raise ExpressionError("this differentiates what may jump, and the jump would be lost", fix)
        return map_children(node, frozen)

    outer = frozen(tree)
    terms = [
        call("*", derivative(outer, symbol.name), _of_an_operator(node, variable))
        for node, symbol in symbols.items()
        if variable in free_symbols(node)
    ]
    total = call("+", derivative(outer, variable), *terms) if terms else derivative(outer, variable)
    return simplify(substitute(total, {symbol.name: node for node, symbol in symbols.items()}))


def _moves(jump: Call, variable: str) -> bool:
    """Return whether the place of a jump depends on the variable.

    That of s < x does not along the diagonal.
    """
    place = difference(*jump.args) if len(jump.args) == 2 else jump.args[0]
    return variable in free_symbols(place) and derivative(place, variable) != ZERO


def _of_an_operator(node: Expr, variable: str) -> Expr:
    if isinstance(node, Integral):
        return _of_an_integral(node, variable)
    assert isinstance(node, Caputo)
    other = node.operand.args[1 - node.axis] if len(node.operand.args) > 1 else ZERO
    if variable in free_symbols(node.operand.args[node.axis]) | free_symbols(node.order):
        fix = "write out its integral, or raise its order and add the term in the initial value"
        raise ExpressionError("the derivative of caputo in its own variable is not supported", fix)
    return call(
        "*", replace(node, operand=node.operand.differentiated(1 - node.axis)), derivative(other, variable)
    )


def _of_an_integral(integral: Integral, variable: str) -> Expr:
    body, s = integral.body, integral.variable
    if is_diagonal := is_singular_on_the_diagonal(integral, variable):
        shifted, step = along(body, (variable, s))
        inside = simplify(substitute(leibniz(shifted, step), {step: ZERO}))
    else:
        inside = leibniz(body, variable)
    terms: list[Expr] = [] if inside == ZERO else [replace(integral, body=inside)]
    for sign, limit in ((1.0, integral.upper), (-1.0, integral.lower)):
        rate = difference(derivative(limit, variable), ONE if is_diagonal else ZERO)
        if rate != ZERO and not (isinstance(limit, Number) and math.isinf(limit.value)):
            value = without_cancelling_terms(simplify(substitute(body, {s: limit})))
            terms.append(call("*", simplify(call("*", Number(sign), rate)), value))
    return call("+", ZERO, *terms)


def is_singular_on_the_diagonal(integral: Integral, variable: str) -> bool:
    """Return whether a root, power, logarithm or divisor in the integrand vanishes where s is the
    variable.
    """
    nodes = (node for node in walk(integral.body, into_integrals=False) if isinstance(node, Call))
    return any(
        without_cancelling_terms(simplify(substitute(factor, {integral.variable: Symbol(variable)}))) == ZERO
        for node in nodes
        for factor in singular_factors(node)
        if {variable, integral.variable} <= free_symbols(factor)
    )

"""Caputo derivatives as integrals, for an order that is constant, that varies, or that is integrated over."""

import math
from dataclasses import replace

from ldnn_cli.expression.calculus import difference
from ldnn_cli.expression.generated_names import temporary
from ldnn_cli.expression.tree import ONE, Caputo, Expr, Integral, Number, Symbol, call

CAPUTO_VARIABLE = temporary("s")
# A varying order is kept this far below the next whole number, where the integral becomes a pole times zero.
_BELOW_WHOLE = 1e-7


def caputo_integral(node: Caputo, start: float) -> Expr:
    """Return the Caputo derivative of order a as an integral, or as a plain derivative if a is whole.

    With n = ceil(a), it is the integral of (x - s)^(n - a - 1) y^(n)(s) / Gamma(n - a) from `start` to x. An
    order that varies is taken at x, and has one such integral for each n that it passes through.
    """
    if isinstance(node.order, Number):
        whole = math.ceil(node.order.value)
        if whole == node.order.value:
            return node.operand.differentiated(node.axis, whole)
        return _integral(node, start, whole, Number(whole - node.order.value))
    least, greatest = node.reach
    wholes = range(math.floor(least) + 1, math.ceil(greatest) + 1) or [math.ceil(greatest)]
    found: Expr = ONE
    for whole in wholes:
        rest = difference(Number(float(whole)), node.order)
        rest = call("max", rest, Number(_BELOW_WHOLE)) if whole - greatest < _BELOW_WHOLE else rest
        term = _integral(node, start, whole, rest)
        found = (
            term
            if whole == wholes[0]
            else call("where", call(">", node.order, Number(whole - 1.0)), term, found)
        )
    return found


def _integral(node: Caputo, start: float, whole: int, rest: Expr) -> Expr:
    """Return the Riemann-Liouville integral of order `rest` of the derivative of order `whole`."""
    args, s = list(node.operand.args), Symbol(CAPUTO_VARIABLE)
    x, args[node.axis] = args[node.axis], s
    kernel = call("**", call("+", x, call("neg", s)), difference(rest, ONE))
    evaluation = replace(node.operand.differentiated(node.axis, whole), args=tuple(args))
    return call("/", Integral(call("*", kernel, evaluation), s.name, Number(start), x), call("gamma", rest))

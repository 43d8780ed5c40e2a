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
        return _integral(node, start, whole, None)
    least, greatest = node.reach
    wholes = range(math.floor(least) + 1, math.ceil(greatest) + 1) or [math.ceil(greatest)]
    found: Expr = ONE
    for whole in wholes:
        term = _integral(node, start, whole, _BELOW_WHOLE if whole - greatest < _BELOW_WHOLE else None)
        found = (
            term
            if whole == wholes[0]
            else call("where", call(">", node.order, Number(whole - 1.0)), term, found)
        )
    return found


def _integral(node: Caputo, start: float, whole: int, least: float | None) -> Expr:
    """Return the integral for n = `whole`, in which n - a is kept from falling below `least`."""
    rest, exponent = (difference(Number(whole - k), node.order) for k in (0.0, 1.0))
    if least:
        rest, exponent = call("max", rest, Number(least)), call("max", exponent, Number(least - 1))
    args, s = list(node.operand.args), Symbol(CAPUTO_VARIABLE)
    x, args[node.axis] = args[node.axis], s
    kernel = call("**", call("+", x, call("neg", s)), exponent)
    evaluation = replace(node.operand.differentiated(node.axis, whole), args=tuple(args))
    integral = Integral(call("*", kernel, evaluation), s.name, Number(start), x)
    if isinstance(rest, Number):
        return call("/", integral, call("gamma", rest))
    # Written so, 1/Gamma has no pole for the quadrature in the order to close in on.
    return call("*", call("/", rest, call("gamma", call("+", ONE, rest))), integral)

"""Equations for the network's own output v, where an unknown is a known weight times v."""

from collections.abc import Sequence
from dataclasses import replace

from ldnn_cli.expression.calculus import derivative, simplify
from ldnn_cli.expression.generated_names import temporary
from ldnn_cli.expression.tree import (
    ONE,
    Call,
    Expr,
    Integral,
    Number,
    Symbol,
    Unknown,
    call,
    contains,
    map_children,
    substitute,
)
from ldnn_cli.problem.powers import Power, powers_of, weight

_PLACE = Symbol(temporary("place"))


def weighted(tree: Expr, powers: Sequence[Power]) -> Expr:
    def rewritten(node: Expr) -> Expr:
        match node:
            case Call("**", (Unknown(name, (place,), 0) as read, Number(power))) if power.is_integer():
                raised = [replace(own, exponent=power * own.exponent) for own in powers_of(powers, name)]
                return call("*", weight(raised, place), call("**", read, Number(power)))
            case Unknown(name, (place,), order) if (factor := weight(powers_of(powers, name), _PLACE)) != ONE:
                product: Expr = call("*", factor, Unknown(name, (_PLACE,)))
                for _ in range(order):
                    product = derivative(product, _PLACE.name)
                return substitute(product, {_PLACE.name: place})
        return map_children(node, rewritten)

    return simplify(rewritten(tree))


def weighted_equation(tree: Expr, x: Expr, powers: Sequence[Power], unknown: str, order: int) -> Expr:
    """Divided by the growth of this derivative of its unknown, so that a residual measures v anywhere."""
    damping = damping_of(powers_of(powers, unknown), order, x)

    def damped(node: Expr) -> Expr:
        """Where the powers cancel they are left out, since intervals would not see that."""
        match node:
            case Unknown(name, args, 0) if args == (x,) and damping == damping_of(
                powers_of(powers, name), 0, x
            ):
                return call(
                    "*", weight([own for own in powers_of(powers, name) if own.exponent > 0], x), node
                )
            case Integral(body) if contains(body, Unknown):  # quadrature weighs its rows against each other
                return replace(node, body=call("*", damping, weighted(body, powers)))
            case Call("+" | "neg" as name, args):
                return Call(name, tuple(map(damped, args)))
            case Call("*" | "/" as name, (first, other)) if contains(first, Unknown):
                return call(name, damped(first), weighted(other, powers))
            case Call("*", (other, last)) if contains(last, Unknown):
                return call("*", other, damped(last))
        return call("*", damping, weighted(node, powers))

    return simplify(damped(tree))


def damping_of(powers: Sequence[Power], order: int, x: Expr) -> Expr:
    return weight(
        [replace(own, exponent=order - own.exponent) for own in powers if order > own.exponent != 0], x
    )

"""The derivative of a tree with respect to its unknowns, in a direction."""

from collections.abc import Callable
from dataclasses import replace

from ldnn_cli.expression.calculus import derivative, simplify
from ldnn_cli.expression.generated_names import temporary
from ldnn_cli.expression.tree import ZERO, Call, Expr, Integral, Symbol, Unknown, call, contains, substitute


def variation(tree: Expr, direction: Callable[[Unknown], Expr]) -> Expr:
    """Of a lowered tree, if each read changes by its `direction`. A moving jump's share is left out."""
    if isinstance(tree, Unknown):
        return direction(tree)
    if not contains(tree, Unknown):
        return ZERO
    if isinstance(tree, Integral):
        body = variation(tree.body, direction)
        return ZERO if body == ZERO else replace(tree, body=body)
    assert isinstance(tree, Call)
    slots = {temporary(index): arg for index, arg in enumerate(tree.args) if contains(arg, Unknown)}
    outer = call(
        tree.name,
        *(Symbol(temporary(k)) if temporary(k) in slots else arg for k, arg in enumerate(tree.args)),
    )
    terms = (
        call("*", substitute(derivative(outer, slot), slots), variation(arg, direction))
        for slot, arg in slots.items()
    )
    return simplify(call("+", ZERO, *terms))

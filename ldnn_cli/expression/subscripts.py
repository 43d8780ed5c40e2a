"""Partial derivatives by subscript, as in u_xx."""

import re
from collections.abc import Sequence

from ldnn_cli.expression.tree import Caputo, Expr, Symbol, Unknown, call, map_children


def split_subscript(name: str, variables: Sequence[str]) -> tuple[str, list[int]] | None:
    """The function's name and the order in each variable, if the subscript is made of these."""
    base, _, letters = name.rpartition("_")
    found = re.findall("|".join(map(re.escape, sorted(variables, key=len, reverse=True))), letters)
    spelt = base and letters and "".join(found) == letters
    return (base, [found.count(variable) for variable in variables]) if spelt else None


def with_subscript(name: str, orders: Sequence[int], variables: Sequence[str]) -> str:
    letters = "".join(variable * order for variable, order in zip(variables, orders, strict=False))
    return f"{name}_{letters}" if letters else name


def spelt_out(tree: Expr, variables: Sequence[str]) -> Expr:
    """For printing: with the variables' names where a derivative only knows their places."""
    if isinstance(tree, Caputo):
        parts = (spelt_out(part, variables) for part in (tree.operand, tree.order))
        return call("caputo", *parts, Symbol(variables[tree.axis]))
    if isinstance(tree, Unknown):
        return Unknown(with_subscript(tree.name, tree.orders, variables), tree.args)
    return map_children(tree, lambda child: spelt_out(child, variables))

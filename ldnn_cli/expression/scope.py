"""Which names an expression may use, and how subscripts such as that of u_xx name partial derivatives."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ldnn_cli.expression.functions import function_named, yields
from ldnn_cli.expression.routines import External
from ldnn_cli.expression.tree import Caputo, Expr, Symbol, Unknown, call, map_children


def split_subscript(name: str, variables: Sequence[str]) -> tuple[str, list[int]] | None:
    """Return the function's name and its order in each variable for a name such as u_xt, or else None."""
    base, _, letters = name.rpartition("_")
    found = re.findall("|".join(map(re.escape, sorted(variables, key=len, reverse=True))), letters)
    spelt = base and letters and "".join(found) == letters
    return (base, [found.count(variable) for variable in variables]) if spelt else None


def with_subscript(name: str, orders: Sequence[int], variables: Sequence[str]) -> str:
    letters = "".join(variable * order for variable, order in zip(variables, orders, strict=False))
    return f"{name}_{letters}" if letters else name


def spelt_out(tree: Expr, variables: Sequence[str]) -> Expr:
    """Return the tree with its derivatives named after the variables, as in u_xt, for printing."""
    if isinstance(tree, Caputo):
        parts = (spelt_out(part, variables) for part in (tree.operand, tree.order))
        return call("caputo", *parts, Symbol(variables[tree.axis]))
    if isinstance(tree, Unknown):
        return Unknown(with_subscript(tree.name, tree.orders, variables), tree.args)
    return map_children(tree, lambda child: spelt_out(child, variables))


class Formula(NamedTuple):
    """A function that the user defines under `functions:`, with its body still as text."""

    name: str
    arguments: tuple[str, ...]
    text: str


@dataclass(frozen=True)
class Scope:
    """The names that an expression may use, by their role."""

    variables: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()
    unknowns: tuple[str, ...] = ()
    sampled: tuple[str, ...] = ()
    # Where a bare `y` is read; its length is the number of arguments an unknown takes.
    bare_at: tuple[str, ...] = ()
    formulas: tuple[Formula, ...] = ()
    axes: tuple[str, ...] = ()  # the variables of the domain, by which an unknown's arguments are called
    externals: tuple[External, ...] = ()
    after_solving: bool = False  # then a formula may search the solution, and evaluate it at the place found

    @property
    def functions(self) -> tuple[str, ...]:
        """The user's functions: unknowns, sampled functions and formulas."""
        return (
            *self.unknowns,
            *self.sampled,
            *(formula.name for formula in self.formulas),
            *(each.name for each in self.externals),
        )

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.variables, *self.parameters, *self.functions)

    def formula(self, name: str) -> Formula | None:
        return next((formula for formula in self.formulas if formula.name == name), None)

    def built_in(self, word: str) -> str | None:
        """Return the built-in function that a word spells, unless that gives way to a name of the user's."""
        return None if yields(word) and word in self.names else function_named(word)

"""Which names an expression may use."""

from dataclasses import dataclass
from typing import NamedTuple

from ldnn_cli.expression.functions import function_named, yields


class Formula(NamedTuple):
    name: str
    arguments: tuple[str, ...]
    text: str


@dataclass(frozen=True)
class Scope:
    variables: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()
    unknowns: tuple[str, ...] = ()
    sampled: tuple[str, ...] = ()
    # Where a bare `y` is read; its length is the number of arguments an unknown takes.
    bare_at: tuple[str, ...] = ()
    formulas: tuple[Formula, ...] = ()
    axes: tuple[str, ...] = ()  # the variables of the domain, by which an unknown's arguments are called

    @property
    def functions(self) -> tuple[str, ...]:
        """The user's own, known or unknown."""
        return (*self.unknowns, *self.sampled, *(formula.name for formula in self.formulas))

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.variables, *self.parameters, *self.functions)

    def formula(self, name: str) -> Formula | None:
        return next((formula for formula in self.formulas if formula.name == name), None)

    def built_in(self, word: str) -> str | None:
        """The function that a word spells, unless that gives way to a name of the user's."""
        return None if yields(word) and word in self.names else function_named(word)

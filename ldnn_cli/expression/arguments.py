"""What the arguments of a named formula stand for.

They are values, and hide any other use of their names. The exception is one that has the name of an unknown
and is used as a function, as in L(y): y'' + y. That stands for the unknown which is given for it.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

from ldnn_cli.expression.ambiguity import raised_order
from ldnn_cli.expression.dialects.splicing import Tokens, group_end
from ldnn_cli.expression.dialects.translation import translate
from ldnn_cli.expression.functions import function_named
from ldnn_cli.expression.parser import parse_expression
from ldnn_cli.expression.scope import Formula, Scope
from ldnn_cli.expression.subscripts import split_subscript
from ldnn_cli.expression.tree import Expr, Sampled, Unknown
from ldnn_cli.files.errors import ExpressionError


def _is_called(tokens: Tokens, at: int, values: Sequence[str]) -> bool:
    """In u(1 - u) it is not: a bracket with one of these values in it is a factor."""
    if not tokens[at + 1].is_sign("(") or tokens[at + 1].spaced:
        return False
    inside = range(at + 1, group_end(tokens, at + 1) or 0)
    return not any(tokens[k].text in values and not tokens[k + 1].is_sign("(", "'") for k in inside)


@lru_cache(maxsize=256)  # a sum may call a formula thousands of times
def _operands(formula: Formula, scope: Scope) -> frozenset[str]:
    """The arguments that stand for unknowns."""
    named, found = {*formula.arguments} & {*scope.unknowns}, set()
    tokens = translate(formula.text, scope, formula.arguments) if named else []
    for at, token in enumerate(tokens):
        if token.text in named:
            fractional = at > 1 and function_named(tokens[at - 2].text) == "caputo"
            marked = fractional or tokens[at + 1].is_sign("'") or raised_order(tokens[at + 1 : at + 8])
            found |= {token.text} if marked or _is_called(tokens, at, scope.unknowns) else set()
        elif token.text not in scope.names and (partial := split_subscript(token.text, scope.axes)):
            found |= named & {partial[0]}
    return frozenset(found)


def parse_formula(formula: Formula, scope: Scope) -> Expr:
    functions = _operands(formula, scope)
    values = tuple(name for name in formula.arguments if name not in functions)

    def visible(names: Sequence[str]) -> tuple[str, ...]:
        return tuple(name for name in names if name not in values)

    inside = replace(
        scope,
        variables=(*values, *visible(scope.variables)),
        parameters=visible(scope.parameters),
        unknowns=visible(scope.unknowns),
        sampled=visible(scope.sampled),
        formulas=tuple(own for own in scope.formulas if own.name not in values),
    )
    return parse_expression(formula.text, replace(inside, bare_at=_bare_at(formula.text, values, inside)))


def _bare_at(text: str, values: tuple[str, ...], scope: Scope) -> tuple[str, ...]:
    """Where an unknown without arguments is read. Nowhere in f(k): k*y, which may mean y(k) or y(x)."""
    if {*values} <= {*scope.bare_at}:
        return scope.bare_at
    unused = not any(token.text in values for token in translate(text, scope))
    return values if unused and len(values) == len(scope.bare_at) else ()


def given_unknowns(
    formula: Formula, args: Sequence[Expr], here: Sequence[Expr], scope: Scope
) -> dict[str, str]:
    """For each operand, the unknown that this call gives for it. The variables have the values `here`."""
    functions, names = _operands(formula, scope), {}
    given = dict(zip(formula.arguments, args, strict=True))
    for name in sorted(functions):
        if not (isinstance(arg := given[name], Unknown) and arg == Unknown(arg.name, tuple(here))):
            message = f"{formula.name} uses {name} as a function, so it takes only an unknown's name for it"
            raise ExpressionError(
                message, f"rename the argument and write diff(w, x), or {name}*(...) for a product"
            )
        names[name] = arg.name
    reads = (name for name, arg in given.items() if isinstance(arg, Unknown | Sampled) and name not in names)
    _check_none_is_called(formula, tuple(reads), scope)
    return names


@lru_cache(maxsize=256)
def _check_none_is_called(formula: Formula, reads: tuple[str, ...], scope: Scope) -> None:
    """With L(w): w(x/2), L(y) would be a product."""
    tokens = translate(formula.text, scope, formula.arguments) if reads else []
    for at, token in enumerate(tokens):
        if token.text in reads and _is_called(tokens, at, [*reads, *scope.unknowns]):
            fix = f"give the argument the name of an unknown, or write {token.text}*(...) for a product"
            raise ExpressionError(f"{formula.name} takes a value for {token.text}, and not a function", fix)

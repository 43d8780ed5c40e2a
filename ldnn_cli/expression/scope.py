"""Which names an expression may use, and how variables and unknowns are inferred."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ldnn_cli.expression.functions import FUNCTIONS, constant_named, function_named
from ldnn_cli.expression.lexer import Token
from ldnn_cli.files.errors import did_you_mean


@dataclass(frozen=True)
class Scope:
    variables: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()
    unknowns: tuple[str, ...] = ()
    sampled: tuple[str, ...] = ()
    # Where a bare `y` is read; its length is the number of arguments an unknown takes.
    bare_at: tuple[str, ...] = ()


def integration_variable(tokens: Sequence[Token], opening: int) -> str | None:
    """The name after the first comma of the call whose bracket opens at `opening`."""
    depth = 0
    for at in range(opening, len(tokens) - 1):
        depth += tokens[at].is_sign("(", "[") - tokens[at].is_sign(")", "]")
        if depth == 0:
            break
        if depth == 1 and tokens[at].is_sign(","):
            return tokens[at + 1].text if tokens[at + 1].kind == "name" else None
    return None


@dataclass(frozen=True)
class _Use:
    name: str
    called: bool  # followed by a bracket or a prime
    telling: bool  # used as only an unknown is: y(x), y', caputo(y, ...)
    leading: bool  # the first word of its equation
    argument: bool  # a whole argument of a call that is not a known function


def _uses(tokens: Sequence[Token]) -> Iterator[_Use]:
    def sign(at: int, *signs: str) -> bool:
        return 0 <= at < len(tokens) and tokens[at].is_sign(*signs)

    def function(at: int) -> str | None:
        return function_named(tokens[at].text) if at >= 0 and tokens[at].kind == "name" else None

    dummies = {integration_variable(tokens, at + 1) for at in range(len(tokens)) if function(at) == "int"}
    for at, token in enumerate(tokens):
        if token.kind != "name":
            continue
        marked = sign(at + 1, "'") or (sign(at - 1, "(") and function(at - 2) == "caputo")
        plain = sign(at + 1, "(") and tokens[at + 2].kind == "name" and sign(at + 3, ")", ",")
        argument = sign(at - 1, "(") and sign(at + 1, ")", ",") and at >= 2 and not function(at - 2)
        argument = argument and (tokens[at - 2].kind == "name" or sign(at - 2, "'"))
        if token.text not in dummies or argument:
            # An integration variable that is also the variable must surface, to be refused by name.
            if token.text in dummies and at > 3:
                continue
            yield _Use(token.text, marked or sign(at + 1, "("), marked or plain, at == 0, argument)


def infer(equations: Sequence[Sequence[Token]], given: Scope) -> Scope:
    """Fill in the variable and the unknowns that `given` leaves out.

    Names that fit neither role stay undefined, and the parser reports them where they stand.
    """
    declared = {*given.variables, *given.parameters, *given.unknowns, *given.sampled}
    uses = [use for tokens in equations for use in _uses(tokens) if use.name not in declared]
    variables = given.variables or (_variable(uses),)
    unknowns = given.unknowns or _unknowns([u for u in uses if u.name not in variables], len(equations))
    return Scope(variables, given.parameters, unknowns, given.sampled, variables)


def _variable(uses: Sequence[_Use]) -> str:
    telling = {use.name for use in uses if use.telling}
    free = [use for use in uses if not (function_named(use.name) or constant_named(use.name))]
    votes: Counter[str] = Counter()
    for use in free:
        if use.name not in telling and not use.leading:
            votes[use.name] += 1000 * use.argument + 100 * (use.name in ("x", "t")) + (not use.called)
    return next((name for name, count in votes.most_common(1) if count), "x")


def _unknowns(uses: Sequence[_Use], count: int) -> tuple[str, ...]:
    def evidence(name: str) -> tuple[bool, bool, bool, int]:
        own = [use for use in uses if use.name == name]
        misspelt = len(name) > 2 and bool(did_you_mean(name, FUNCTIONS))
        leads = any(use.leading for use in own)
        return not function_named(name), not misspelt, leads, sum(use.telling for use in own)

    def possible(use: _Use) -> bool:
        if function_named(use.name):  # y1 is a Bessel function unless an unknown is still missing
            return use.telling and (len(use.name) == 2 or use.name.lower() == "gamma")
        return (use.called or use.leading) and (use.telling or not constant_named(use.name))

    names = list(dict.fromkeys(use.name for use in uses if possible(use)))
    chosen = sorted(names, key=evidence, reverse=True)[:count]
    leaders = [use.name for use in uses if use.leading and use.name in chosen]
    return tuple(dict.fromkeys([*leaders, *(name for name in names if name in chosen)]))

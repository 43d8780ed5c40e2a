"""Infer which names in the equations are the variable and the unknowns."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from ldnn_cli.expression.ambiguity import SUPERSCRIPT_ORDER, raised_order
from ldnn_cli.expression.dialects.splicing import Tokens, after_primes, group_end, listed
from ldnn_cli.expression.dialects.translation import translate
from ldnn_cli.expression.functions import (
    BINDERS,
    FUNCTIONS,
    STEP,
    constant_named,
    function_named,
    is_imaginary_unit,
    yields,
)
from ldnn_cli.expression.lexer import Token
from ldnn_cli.expression.scope import Scope, split_subscript
from ldnn_cli.files.errors import did_you_mean

_USUAL = ("x", "t")  # the usual names of a variable


def bound_variable(tokens: Sequence[Token], opening: int) -> int | None:
    """Return the index of the name after the first comma in the bracket at `opening`, or None."""
    depth = 0
    for at in range(opening, len(tokens) - 1):
        depth += tokens[at].is_sign("(", "[") - tokens[at].is_sign(")", "]")
        if depth <= 0:
            break
        if depth == 1 and tokens[at].is_sign(","):
            return at + 1 if tokens[at + 1].kind == "name" else None
    return None


def spells_the_unit(tokens: Sequence[Token], at: int) -> bool:
    """Return whether the token at `at` may be the imaginary unit: i, I, or the j of 2j."""
    token = tokens[at]
    suffix = token.text in ("j", "J") and at > 0 and tokens[at - 1].kind == "number" and not token.spaced
    return suffix or is_imaginary_unit(token.text)


def free_names(tokens: Sequence[Token]) -> list[int]:
    """Return the indices of the names that no integral or sum binds."""
    bound_until: dict[str, int] = {}
    free = []
    for at, token in enumerate(tokens):
        if token.kind != "name" or bound_until.get(token.text, -1) >= at:
            continue
        free.append(at)
        if function_named(token.text) in BINDERS and (dummy := bound_variable(tokens, at + 1)):
            bound_until[tokens[dummy].text] = max(dummy, bound_until.get(tokens[dummy].text, -1))
    return free


@dataclass(frozen=True)
class _Use:
    """One occurrence of a free name, with the evidence that it gives about the name's role."""

    name: str
    called: bool  # followed by a bracket or a prime
    like_unknown: bool  # used as only an unknown is: y(x), y', caputo(y, ...)
    leading: bool  # the first word of its equation
    argument: bool  # a whole argument of a call that is not a known function
    arguments: int
    imaginary: bool  # i, or the j of 2j, as a factor
    differentiated: bool


def _uses(tokens: Sequence[Token], is_equation: bool) -> Iterator[_Use]:
    def sign(at: int, *signs: str) -> bool:
        return 0 <= at < len(tokens) and tokens[at].is_sign(*signs)

    for at in free_names(tokens):
        caller = tokens[at - 2].text if at >= 2 and tokens[at - 2].kind == "name" else ""
        marked = sign(at + 1, "'") or (sign(at - 1, "(") and function_named(caller) == "caputo")
        marked |= (raised_order(tokens[at + 1 : at + 8]) or (0, 0))[1] == SUPERSCRIPT_ORDER
        plain = sign(at + 1, "(") and tokens[at + 2].kind == "name" and sign(at + 3, ")", ",")
        argument = sign(at - 1, "(") and sign(at + 1, ")", ",") and not _is_built_in(caller)
        opening = after_primes(tokens, at + 1)
        yield _Use(
            tokens[at].text,
            marked or sign(at + 1, "("),
            marked or plain,
            is_equation and not at,
            argument and bool(caller or sign(at - 2, "'")),
            len(listed(tokens[opening : group_end(tokens, opening) or 0])),
            spells_the_unit(tokens, at) and not marked and not (argument and not yields(caller)),
            marked,
        )


def _is_built_in(word: str) -> bool:
    return bool(function_named(word)) and not yields(word)


def infer(
    equations: Sequence[Tokens],
    given: Scope,
    some_on_parameters: bool = False,
    conditioned: bool = False,
    started: Sequence[str] = (),
) -> Scope:
    """Fill in the variable and the unknowns that `given` leaves out.

    Names that fit neither role stay undefined, and the parser reports them where they stand. The
    conditions begin with the `started` names.
    """
    uses = [use for tokens in equations for use in _uses(tokens, True) if use.name not in given.names]
    for formula in given.formulas:
        declared = (*given.names, *formula.arguments)
        uses += [use for use in _uses(translate(formula.text, given), False) if use.name not in declared]
    handed = _handed_to_formulas(equations, given, started)
    uses = [replace(use, called=True, like_unknown=True) if use.name in handed else use for use in uses]
    variables = given.variables or (_variable(uses),)
    others = [use for use in uses if use.name not in variables]
    count = sum(not some_on_parameters or _varies(tokens, variables, given) for tokens in equations)
    unknowns = given.unknowns or _unknowns(others, count, len(variables))
    if not given.unknowns and _has_partials(others, unknowns, variables, conditioned):
        unknowns = _unknowns([_of_its_function(use, variables) for use in others], count, len(variables))
    return replace(given, variables=variables, unknowns=unknowns, bare_at=variables, axes=variables)


def _handed_to_formulas(equations: Sequence[Tokens], given: Scope, started: Sequence[str]) -> set[str]:
    """Return the unknowns that look like a variable in L(y), but are shown up by y = ... or y(0) = ..."""
    arguments: dict[bool, set[str]] = {True: set(), False: set()}  # by whether a formula is called
    for tokens in equations:
        for caller, bracket, token in zip(tokens, tokens[1:], tokens[2:], strict=False):
            if (
                bracket.is_sign("(")
                and (caller.kind == "name" or caller.is_sign("'"))
                and not _is_built_in(caller.text)
            ):
                arguments[bool(given.formula(caller.text))].add(token.text)
    alone = {tokens[0].text for tokens in equations if len(tokens) > 1 and tokens[1].is_sign("=", "==")}
    return (arguments[True] - arguments[False]) & {*(alone - {*_USUAL}), *started}


def _has_partials(
    uses: Sequence[_Use], literal: Sequence[str], variables: Sequence[str], conditioned: bool
) -> bool:
    """Return whether names like u_t are partial derivatives, and not unknowns of their own.

    They are unknowns if the `literal` reading leaves none of them, nor their base, undefined; but in two
    variables with conditions they are always derivatives.
    """
    bases = {use.name: found[0] for use in uses if (found := split_subscript(use.name, variables))}
    left_out = {use.name for use in uses if not (use.name in literal or constant_named(use.name))}
    strays = {name for name in left_out if not function_named(name)} & {*bases, *bases.values()}
    return bool(strays or (bases and conditioned and len(variables) > 1))


def _of_its_function(use: _Use, variables: Sequence[str]) -> _Use:
    """Count a use of u_t as a use of the function u."""
    found = split_subscript(use.name, variables)
    return replace(use, name=found[0], called=True, like_unknown=True) if found else use


def _varies(equation: Tokens, variables: tuple[str, ...], given: Scope) -> bool:
    """Return whether an equation has a free variable, or a function written without its argument."""
    return any(
        use.name in variables
        or not (
            use.arguments
            or use.name in given.parameters
            or constant_named(use.name)
            or use.imaginary
            or function_named(use.name)
        )
        for use in _uses(equation, True)
    )


def _variable(uses: Sequence[_Use]) -> str:
    """Return the name that is most likely the variable, or x if there is no candidate."""
    like_unknown = {use.name for use in uses if use.like_unknown}
    named = {use.name for use in uses if not use.imaginary}
    votes: Counter[str] = Counter()
    for use in (use for use in uses if use.name in named):
        if not (
            _is_built_in(use.name) or constant_named(use.name) or use.name in like_unknown or use.leading
        ):
            # Being an argument outweighs being called x or t, which outweighs any other use.
            votes[use.name] += 1000 * use.argument + 100 * (use.name in _USUAL)
            votes[use.name] += not use.called
    return next((name for name, count in votes.most_common(1) if count), "x")


def _unknowns(uses: Sequence[_Use], count: int, variables: int) -> tuple[str, ...]:
    """Return up to `count` names that are most likely the unknowns, first those that begin an equation."""
    by_name: dict[str, list[_Use]] = {}
    for use in uses:
        by_name.setdefault(use.name, []).append(use)

    def evidence(name: str) -> tuple[bool, bool, bool, bool, bool, int]:
        uses = by_name[name]
        fits = all(use.arguments in (0, variables) for use in uses)
        misspelt = len(name) > 2 and name != STEP and bool(did_you_mean(name, FUNCTIONS))
        misspelt |= name == "D" and not any(use.called for use in uses)  # as in D^(1/2) y
        leads, like_unknown = any(use.leading for use in uses), sum(use.like_unknown for use in uses)
        plain = not (yields(name) or all(use.imaginary for use in uses))
        # An unknown is read more often than a step, which is hardly ever differentiated.
        is_a_step = name == STEP and not any(use.differentiated for use in uses)
        plain &= not (is_a_step and any(outweighs(other, uses) for other in names))
        return not _is_built_in(name), plain, fits, not misspelt, leads, like_unknown

    def outweighs(name: str, step: Sequence[_Use]) -> bool:
        return len(by_name[name]) > len(step) or any(use.differentiated for use in by_name[name])

    def possible(use: _Use) -> bool:
        if _is_built_in(use.name):  # y1 is a Bessel function unless an unknown is still missing
            return use.like_unknown and (len(use.name) == 2 or use.name.lower() == "gamma")
        if yields(use.name) and use.arguments > variables:
            return False
        return (use.called or use.leading) and (use.like_unknown or not constant_named(use.name))

    names = list(dict.fromkeys(use.name for use in uses if possible(use)))
    chosen = sorted(names, key=evidence, reverse=True)[:count]
    leaders = [use.name for use in uses if use.leading and use.name in chosen]
    return tuple(dict.fromkeys([*leaders, *(name for name in names if name in chosen)]))

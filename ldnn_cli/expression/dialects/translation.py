"""Translate text in any supported notation into the tokens that the parser reads."""

from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial

from ldnn_cli.expression.dialects.derivatives import DIFFERENTIAL, with_arabic_order, without_leibniz
from ldnn_cli.expression.dialects.latex import with_bracketed_arguments, without_commands
from ldnn_cli.expression.dialects.latex_lexer import is_latex, latex_tokens
from ldnn_cli.expression.dialects.splicing import (
    Tokens,
    after_primes,
    check_depth,
    depth_change,
    filled,
    group_end,
    is_name,
    split,
)
from ldnn_cli.expression.dialects.systems import with_plain_greek, without_quadrature_options, without_systems
from ldnn_cli.expression.functions import function_named
from ldnn_cli.expression.lexer import Token, check_length, indexed_name, tokenize
from ldnn_cli.expression.scope import Scope
from ldnn_cli.files.errors import ExpressionError

# ------------------------------------------------------------------------------------------------------------
# An integration variable with a prime, as in the physicists' K(x, x') y(x') dx'.


def with_primed_names(tokens: Tokens, taken: Container[str], functions: Container[str]) -> Tokens:
    """Rename x' to x_prime throughout, if it is a variable of integration."""
    dummies = {(name, primes) for name, primes in _dummies(tokens, taken) if name not in functions}
    merged, at = Tokens(), 0
    while at < len(tokens):
        token, end = tokens[at], after_primes(tokens, at + 1)
        if (token.text, end - at - 1) in dummies:
            token, at = replace(token, text=token.text + "_prime" * (end - at - 1)), end - 1
        merged.append(token)
        at += 1
    return merged


def _dummies(tokens: Tokens, taken: Container[str]) -> Iterator[tuple[str, int]]:
    """Yield the name and the number of primes of each primed variable of integration."""
    is_within_integral = False
    for at, token in enumerate(tokens[:-2]):
        is_within_integral |= token.is_sign(r"\int", r"\pv")
        is_a_factor = token.text in taken and tokens[at + 1].spaced
        if is_within_integral and token.text in ("d", DIFFERENTIAL) and not is_a_factor:
            end = after_primes(tokens, at + 2)
            has_argument = tokens[end].is_sign("(") and not tokens[end].spaced
            found = [] if has_argument else tokens[at + 1 : end]
        elif function_named(token.text) in ("int", "pv") and (closing := group_end(tokens, at + 1)):
            found = [*split(tokens[at + 2 : closing - 1], ","), []][1]
        else:
            continue
        if len(found) > 1 and found[0].kind == "name" and after_primes(found, 1) == len(found):
            yield found[0].text, len(found) - 1


# ------------------------------------------------------------------------------------------------------------
# The signs of an integral and of a sum: how far each reaches, and over which variable.

_RELATIONS = ("=", "==", ",")


def without_big_operators(tokens: Tokens, taken: Container[str]) -> Tokens:
    """Rewrite the signs of integrals and sums as calls of int, pv and sum.

    They are taken from the right, so that the innermost integral gets the first differential.
    """
    tokens = list(tokens)
    for at in reversed(range(len(tokens))):
        if (sign := tokens[at]).is_sign(r"\int", r"\pv", r"\sum"):
            middle = group_end(tokens, at + 1)
            if not (middle and (start := group_end(tokens, middle))):
                raise ExpressionError("a bracket in these limits is never closed", "close it", sign.offset)
            lower, upper = tokens[at + 2 : middle - 1], tokens[middle + 1 : start - 1]
            if sign.text != r"\sum":
                body, variable, end = _integrand(tokens, start, sign, taken)
            else:
                variable, *first = split(lower, "=")
                if not is_name(variable) or len(first) != 1:
                    raise ExpressionError("this sum has no index", r"write \sum_{k=0}^{5}", sign.offset)
                end = _term_end(tokens, start)
                body, lower = tokens[start:end], first[0]
            check_depth(body)
            tokens[at:end] = filled(sign.text[1:] + "(#, #, #, #)", sign, body, variable, lower, upper)
    return tokens


def _term_end(tokens: Tokens, start: int) -> int:
    """Return the index at which the term that begins at `start` ends."""
    depth, in_bars = 0, False
    for at in range(start, len(tokens) - 1):
        token = tokens[at]
        depth += depth_change(token)
        in_bars ^= not depth and token.is_sign("|")
        adds = token.is_sign("+", "-") and at > start and not tokens[at - 1].is_sign("*", "/", "^")
        if depth < 0 or (not depth and (token.is_sign(*_RELATIONS) or (adds and not in_bars))):
            return at
        if not depth and token.text in ("d", DIFFERENTIAL) and _may_be_differential(tokens, at):
            return at
    return len(tokens) - 1


def _may_be_differential(tokens: Tokens, at: int) -> bool:
    if tokens[at + 1].kind != "name":
        return False
    following = tokens[at + 2]
    return not (following.is_sign("'", "^") or (following.is_sign("(") and not following.spaced))


def _integrand(tokens: Tokens, start: int, sign: Token, taken: Container[str]) -> tuple[Tokens, Tokens, int]:
    """Return an integral's integrand, its variable and its end. The ds may also come first, or in a
    numerator.
    """
    depth = 0
    for at in range(start, len(tokens) - 2):
        token = tokens[at]
        depth += depth_change(token)
        if depth < 0 or (not depth and token.is_sign(*_RELATIONS)):
            break
        is_d = token.text == DIFFERENTIAL or (
            token.text == "d" and not ("d" in taken and tokens[at + 1].spaced)
        )
        if not (is_d and _may_be_differential(tokens, at)):
            continue
        before = tokens[start : at - (at > start and tokens[at - 1].is_sign("*"))]
        if before and not depth and not tokens[at + 2].is_sign("/"):
            return before, [tokens[at + 1]], at + 2
        variable = tokens[at + 1]
        tokens[at : at + 2] = filled("[1]", token)
        end = _term_end(tokens, start)
        if end > at:
            return _without_unit(tokens[start:end], at - start), [variable], end
        break
    fix = r"end the integrand with ds or \,ds, after its last term"
    raise ExpressionError("this integral has no differential", fix, sign.offset)


def _without_unit(body: Tokens, at: int) -> Tokens:
    """Remove the [1] that stands in for a differential, unless no other factor is beside it."""
    before, after = body[:at], body[at + 3 :]
    follows_a_factor = before and (before[-1].kind != "sign" or depth_change(before[-1]) < 0)
    leads_a_factor = after and (after[0].kind != "sign" or depth_change(after[0]) > 0)
    return before + after if follows_a_factor or leads_a_factor else body


# ------------------------------------------------------------------------------------------------------------
# All notations together.

_CONNECTIVES = {"and": "&", "or": "∨"}


def translate(text: str, scope: Scope, hidden: Sequence[str] = ()) -> Tokens:
    """Return the plain tokens of a text. Names in `scope` or `hidden` are the user's, and never notation."""
    return list(_translated(text, scope, tuple(hidden)))


@lru_cache(
    maxsize=256
)  # A formula is read at each of its calls, and a problem again for each of its parameters.
def _translated(text: str, scope: Scope, hidden: tuple[str, ...]) -> Tokens:
    check_length(text)
    text = without_quadrature_options(with_plain_greek(text))
    taken = frozenset((*scope.names, *hidden))
    if is_latex(text):
        tokens = _with_indexed_names(latex_tokens(text, taken), taken)
        check_depth(tokens)
        tokens = with_primed_names(without_commands(tokens, taken), taken, scope.functions)
        as_calls = partial(without_big_operators, taken=taken)
        tokens = as_calls(without_leibniz(with_arabic_order(tokens, taken), taken, scope.axes, as_calls))
        tokens = with_bracketed_arguments(tokens, scope)
        return [replace(token, text="d") if token.text == DIFFERENTIAL else token for token in tokens]
    tokens = _with_indexed_names(tokenize(text, taken), taken)
    check_depth(tokens)
    if len(tokens) > 2 and tokens[-2].is_sign(";"):
        del tokens[-2]
    tokens = with_arabic_order(with_primed_names(tokens, taken, scope.functions), taken)
    tokens = without_systems(without_leibniz(tokens, taken, scope.axes), scope, taken)
    return [
        Token("sign", _CONNECTIVES[token.text], token.offset)
        if token.text in _CONNECTIVES and token.text not in taken and token.spaced and following.spaced
        else token
        for token, following in zip(tokens, [*tokens[1:], tokens[-1]], strict=True)
    ]


def indexed_names(texts: Sequence[str], taken: Container[str]) -> list[str]:
    """Return u1 and u2 if these texts have u[1] and u[2], and no u of any other form."""
    indexed, plain = dict[str, str](), set[str]()
    for text in texts:
        with suppress(ExpressionError):  # it is reported where the text is parsed
            tokens = latex_tokens(text, taken) if is_latex(text) else tokenize(text, taken)
            for at, token in enumerate(tokens):
                is_free = token.text not in taken and not function_named(token.text)
                if (name := indexed_name(tokens, at)) and is_free and token.text not in ("D", "Derivative"):
                    indexed[name] = token.text
                else:
                    plain.add(token.text)
    return [name for name, family in indexed.items() if family not in plain]


def _with_indexed_names(tokens: Tokens, taken: Container[str]) -> Tokens:
    """Rewrite u[1] as the name u1, wherever that is known and u itself is not."""
    merged, at = Tokens(), 0
    while at < len(tokens):
        name = indexed_name(tokens, at)
        is_known = name in taken and tokens[at].text not in taken and not function_named(tokens[at].text)
        merged.append(replace(tokens[at], text=name) if name and is_known else tokens[at])
        at += 4 if is_known else 1
    return merged

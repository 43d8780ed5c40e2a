"""The signs of an integral and of a sum: how far each reaches, and over which variable."""

from collections.abc import Container

from ldnn_cli.expression.dialects.derivatives import DIFFERENTIAL
from ldnn_cli.expression.dialects.splicing import (
    Tokens,
    check_depth,
    depth_change,
    filled,
    group_end,
    is_name,
    split,
)
from ldnn_cli.expression.lexer import Token
from ldnn_cli.files.errors import ExpressionError

_RELATIONS = ("=", "==", ",")


def without_big_operators(tokens: Tokens, taken: Container[str]) -> Tokens:
    """From the right, so that the innermost integral takes the first differential."""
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
    """Its variable too, and where it ends. The differential may also come first, or in a numerator."""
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
    """The [1] that stands for a differential is kept only where nothing else is beside it."""
    before, after = body[:at], body[at + 3 :]
    follows_a_factor = before and (before[-1].kind != "sign" or depth_change(before[-1]) < 0)
    leads_a_factor = after and (after[0].kind != "sign" or depth_change(after[0]) > 0)
    return before + after if follows_a_factor or leads_a_factor else body

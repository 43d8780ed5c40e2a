"""Finding bracketed runs of tokens, and putting tokens together from a template."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

from ldnn_cli.expression.functions import BUILT_IN
from ldnn_cli.expression.lexer import Token, tokenize
from ldnn_cli.files import limits
from ldnn_cli.files.errors import ExpressionError

Tokens = list[Token]

OPENING, CLOSING = ("(", "[", "{"), (")", "]", "}")


def depth_change(token: Token) -> int:
    return token.is_sign(*OPENING) - token.is_sign(*CLOSING)


def check_depth(tokens: Sequence[Token]) -> None:
    """Refuse deep nesting and long runs of primes, which keeps every search for their end cheap."""
    depth = primes = 0
    for token in tokens:
        depth, primes = max(depth + depth_change(token), 0), (primes + 1) * token.is_sign("'")
        if depth + primes > 2 * limits.EXPRESSION_DEPTH:
            raise too_deep(token)


def too_deep(token: Token) -> ExpressionError:
    message = f"the expression nests deeper than {limits.EXPRESSION_DEPTH} levels"
    return ExpressionError(message, "simplify it", token.offset)


def group_end(tokens: Sequence[Token], opening: int) -> int | None:
    """Return the index after the bracket that closes the one at `opening`, or None if there is none."""
    if opening >= len(tokens) or not tokens[opening].is_sign(*OPENING):
        return None
    depth = 0
    for at in range(opening, len(tokens)):
        depth += depth_change(tokens[at])
        if not depth:
            return at + 1
    return None


def split(tokens: Sequence[Token], *signs: str) -> list[Tokens]:
    """Split the tokens at these signs, where they stand outside all brackets."""
    parts: list[Tokens] = [[]]
    depth = 0
    for token in tokens:
        depth += depth_change(token)
        if not depth and token.is_sign(*signs):
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def listed(tokens: Sequence[Token]) -> list[Tokens]:
    """Return the comma-separated entries if the tokens are one bracketed list, and otherwise []."""
    return split(tokens[1:-1], ",") if group_end(tokens, 0) == len(tokens) else []


def is_name(tokens: Sequence[Token]) -> bool:
    return len(tokens) == 1 and tokens[0].kind == "name"


def whole_number(tokens: Sequence[Token]) -> int | None:
    """Return the value of a number of one or two digits in any number of brackets, or else None."""
    inside = [token for token in tokens if not depth_change(token)]
    return int(inside[0].text) if len(inside) == 1 and re.fullmatch("[0-9]{1,2}", inside[0].text) else None


def after_primes(tokens: Sequence[Token], at: int) -> int:
    while at < len(tokens) and tokens[at].is_sign("'"):
        at += 1
    return at


@cache
def _pieces(template: str) -> list[Tokens]:
    return [tokenize(piece)[:-1] for piece in template.split("#")]


def filled(template: str, at: Token, *parts: Sequence[Token]) -> Tokens:
    """Return the tokens of a template with the `parts` in place of its # signs.

    The template's own tokens get the offset of `at`, and its names are marked as built in, so no user's name
    hides them.
    """
    tokens: Tokens = []
    for piece, part in zip(_pieces(template), (*parts, ()), strict=True):
        tokens += [
            Token(token.kind, BUILT_IN * (token.kind == "name") + token.text, at.offset) for token in piece
        ]
        tokens += part
    return [replace(tokens[0], spaced=at.spaced), *tokens[1:]] if tokens else []

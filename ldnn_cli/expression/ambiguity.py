"""Notation that readers would take in different ways. Each case is refused with both of its readings."""

import itertools
import re
from collections.abc import Sequence

from ldnn_cli.expression.functions import TABLE
from ldnn_cli.expression.lexer import Token
from ldnn_cli.expression.printing import show
from ldnn_cli.expression.tree import ONE, Call, Expr, Number, Symbol, call
from ldnn_cli.files.errors import ExpressionError

SUPERSCRIPT_ORDER = 6  # tokens of ⁽²⁾, which cannot be a power


def two_groupings(token: Token, first: Expr, second: Expr) -> ExpressionError:
    fix = f"write {show(first)} or {show(second)}"
    return ExpressionError("this is ambiguous: readers would bracket it in two ways", fix, token.offset)


def factor_after_quotient(token: Token, top: Expr, bottom: Expr, factor: Expr) -> ExpressionError:
    """Return the error for a factor after a quotient, as in 1/2x."""
    return two_groupings(
        token, call("*", call("/", top, bottom), factor), call("/", top, call("*", bottom, factor))
    )


def longer_exponent(token: Token, base: Expr, exponent: Expr, operator: str, rest: Expr) -> ExpressionError:
    """Return the error for an exponent whose end is unclear, as in x^1/2 and e^2x."""
    inside = call("**", base, call(operator, exponent, rest))
    return two_groupings(token, inside, call(operator, call("**", base, exponent), rest))


def longer_argument(token: Token, name: str, argument: Expr, operator: str, rest: Expr) -> ExpressionError:
    """Return the error for an argument whose end is unclear, as in sin x^2 and cos 2x."""
    inside = call(name, call(operator, argument, rest))
    return two_groupings(token, inside, call(operator, call(name, argument), rest))


def check_tower(base: Expr, sign: Token, exponent: Expr, written: Sequence[Token]) -> None:
    """Refuse a^b^c. Python's a**b**c has only one meaning, and so has a superscript."""
    if sign.text == "^" and isinstance(exponent, Call) and exponent.name == "**" and _has_bare_power(written):
        from_left = call("**", call("**", base, exponent.args[0]), exponent.args[1])
        raise two_groupings(sign, call("**", base, exponent), from_left)


def _has_bare_power(written: Sequence[Token]) -> bool:
    """Return whether a typed power sign stands outside all brackets."""
    depth = 0
    for token, following in itertools.pairwise(written):
        depth += token.is_sign("(", "[") - token.is_sign(")", "]")
        if depth == 0 and token.is_sign("^", "**") and following.offset != token.offset:
            return True
    return False


def may_be_a_root(sign: Token, exponent: Expr, following: Sequence[Token]) -> bool:
    """Return whether an exponent of ±1 is followed by a division by a number, as in x^1/2."""
    unit = sign.text == "^" and exponent in (ONE, call("neg", ONE))
    return unit and following[0].is_sign("/") and following[1].kind == "number"


def may_join_exponent(base: Expr, exponent: Token, factor: Token, factor_is_value: bool) -> bool:
    """Return whether the factor after a one-token exponent could be meant as part of it, as in e^2x."""
    exponential, numeric = isinstance(base, Number) or base == Symbol("e"), exponent.kind == "number"
    if factor.spaced:
        return exponential and (factor_is_value or (numeric and factor.kind == "sign"))
    return exponential or factor_is_value or not numeric


def check_parameter_call(
    name: Token, function: str | None, inside: Sequence[Token], variables: Sequence[str]
) -> None:
    """Refuse a parameter before a bracket if it looks like a call, as gamma(...) and k(x) do."""
    word = name.text
    if function:
        other = function.capitalize() if function == word else function
        fix = f"write {word}*(...) for the product or {other}(...) for the function"
        raise ExpressionError(f"'{word}' is both a parameter and a function", fix, name.offset)
    if inside[0].text in variables and inside[1].is_sign(")", ","):
        fix = f"write {word}*{inside[0].text} for the product, or {word} alone"
        raise ExpressionError(f"'{word}' is a parameter, not a function", fix, name.offset)


def raised_order(tokens: Sequence[Token]) -> tuple[int, int] | None:
    """Return the order in y⁽²⁾ or y^(2)(x) and its number of tokens, or None. `tokens` follow the name."""
    words = ["#" if _order_in(token) is not None else token.text for token in tokens]
    if not tokens[0].is_sign("^", "**"):
        return None
    if tokens[1].offset == tokens[0].offset:  # a superscript, which brings brackets of its own
        return (_order_in(tokens[3]) or 0, SUPERSCRIPT_ORDER) if words[1:6] == [*"((#))"] else None
    return (_order_in(tokens[2]) or 0, 4) if words[1:5] == [*"(#)("] else None


def _order_in(token: Token) -> int | None:
    return (
        int(token.text) if token.kind == "number" and token.text.isdigit() and len(token.text) < 3 else None
    )


def order_or_power(name: Token, order: int) -> ExpressionError:
    """Return the error for y^(2)(1 - y), which may be a derivative or a power."""
    derivative = name.text + "'" * order
    fix = f"write {derivative}*(...) for a derivative or {name.text}^{order}*(...) for a power"
    return ExpressionError(f"{name.text}^({order}) is ambiguous here", fix, name.offset)


def argument_or_factor(bracket: Token) -> ExpressionError:
    """Return the error for y^2(x - 1), whose bracket may be an argument or a factor."""
    return ExpressionError(
        "this bracket may be an argument or a factor", "write y(...)^2 or y^2*(...)", bracket.offset
    )


def power_or_inverse(name: str, token: Token) -> ExpressionError:
    """Return the error for sin^-1(x), which may be a power or the inverse function."""
    fix = f"write {name}(x)^p for a power" + f", or a{name}(x) for the inverse" * (f"a{name}" in TABLE)
    return ExpressionError(f"a power of '{token.text}' is ambiguous here", fix, token.offset)


def looks_inverted(tokens: Sequence[Token]) -> bool:
    """Return whether the tokens after a name begin with ^(-1)( or ^-1(."""
    return bool(re.match(r"(\^|\*\*)(-1|\(-1\))\(", "".join(token.text for token in tokens)))


def inverse_or_reciprocal(name: Token) -> ExpressionError:
    fix = f"write 1/{name.text}(...) for the reciprocal, or define the inverse under 'functions:'"
    return ExpressionError(f"this may be the inverse of {name.text} or its reciprocal", fix, name.offset)

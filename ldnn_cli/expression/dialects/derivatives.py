"""Other notations for derivatives: dy/dx, d^2y/dx^2, dy(x)/dx, d/dx (...), ∂²u/∂x∂t, ∂_t u and y^(iv)."""

import re
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, replace

from ldnn_cli.expression.dialects.splicing import (
    Tokens,
    after_primes,
    filled,
    group_end,
    is_name,
    listed,
    whole_number,
)
from ldnn_cli.expression.functions import BUILT_IN, function_named
from ldnn_cli.expression.lexer import Token
from ldnn_cli.expression.scope import split_subscript
from ldnn_cli.files import limits
from ldnn_cli.files.errors import ExpressionError

DIFFERENTIAL = BUILT_IN + "d"  # a d that cannot be a parameter
Steps = list[tuple[Token, int]]  # each variable with its order


def differentiated(operand: Tokens, variable: Token, order: int, at: Token) -> Tokens:
    """Return the tokens of a derivative, as nested `diff` or, for y and y(x), with primes.

    Primes are preferred because they mark the name as an unknown.
    """
    if order > limits.DERIVATIVE_ORDER:
        raise too_high(at.offset)
    end = after_primes(operand, 1)
    argument = [token.text for token in operand[end:]]
    plain = argument in ([], ["(", variable.text, ")"], ["[", variable.text, "]"])
    short = len(operand[0].text) == 2 and operand[0].text[1].isdigit()  # y1 is rather an unknown
    if is_name(operand[:1]) and plain and not (function_named(operand[0].text) and not short):
        return filled("#" + "'" * order + "(#)", at, operand[:end], [variable])
    for _ in range(order):
        operand = filled("diff(#, #)", at, operand, [variable])
    return operand


def too_high(offset: int | None) -> ExpressionError:
    fix = "write the equation as a system of lower order"
    return ExpressionError(f"derivatives go up to order {limits.DERIVATIVE_ORDER}", fix, offset)


def with_arabic_order(tokens: Tokens, taken: Container[str]) -> Tokens:
    """Rewrite y^(iv) with four primes. From LaTeX, the iv arrives as two names in two brackets."""
    tokens = list(tokens)
    for at in reversed(range(1, len(tokens))):
        if tokens[at].is_sign("^") and tokens[at - 1].kind == "name" and (end := group_end(tokens, at + 1)):
            inside = [token.text for token in tokens[at + 1 : end]]
            if "".join(inside).lower() in ("(iv)", "((iv))") and not any(word in taken for word in inside):
                tokens[at:end] = filled("''''", tokens[at])
    return tokens


@dataclass
class _BeforeAnIntegralError(Exception):
    """A derivative acts on the sign of an integral, which stands at `start`."""

    start: int


def without_leibniz(
    tokens: Tokens, taken: Container[str], axes: Sequence[str], as_calls: Callable[[Tokens], Tokens] = list
) -> Tokens:
    """Rewrite every derivative in Leibniz's notation with primes, subscripts or `diff`.

    `as_calls` rewrites the signs of integrals, which shows how far the derivative of one reaches.
    """
    tokens = list(tokens)
    for at in reversed(range(len(tokens))):
        if tokens[at].kind != "name":
            continue
        try:
            found = _derivative(tokens, at, taken, axes)
        except _BeforeAnIntegralError as before:
            tokens[before.start :] = as_calls(tokens[before.start :])
            found = _derivative(tokens, at, taken, axes)
        if found:
            tokens[at : found[1]] = found[0]
    return tokens


def _derivative(
    tokens: Tokens, start: int, taken: Container[str], axes: Sequence[str]
) -> tuple[Tokens, int] | None:
    """Return the tokens that replace the derivative at `start` and the index of its end, or None."""
    first = tokens[start]
    if first.text.startswith(f"{DIFFERENTIAL}_"):
        return _by_subscript(tokens, start, axes)
    for name in axes if len(axes) > 1 and not _is_a_differential(tokens, start, axes) else ():
        if point := _evaluated_at(tokens, start + 1, replace(first, text=name)):
            place = [point[0] if axis == name else [replace(first, text=axis)] for axis in axes]
            return [first, *filled("(#, #)", first, *place)], point[1]
    word = re.fullmatch(r"d([2-4]?)([^\W\d]\w*)?", "d" if first.text == DIFFERENTIAL else first.text)
    if not word or (word[2] and first.text in taken):
        return None
    order, at = (int(word[1] or 1), start + 1) if word[1] or word[2] else _order(tokens, start + 1)
    operand = [replace(first, text=word[2])] if word[2] else []
    if not operand and tokens[at].kind == "name":
        operand, at = [tokens[at]], at + 1
    end = after_primes(tokens, at)
    end = group_end(tokens, end) or end
    operand += tokens[at:end]
    if not (tokens[end].is_sign("/") and (below := _denominator(tokens, end + 1, order, taken))):
        return None
    steps, end = below
    if not operand:
        operand, end = _following_operand(tokens, end, first)
    elif is_name(operand) and not tokens[end].spaced and _is_point(tokens, end):
        return _marked(operand[0], steps, axes, first), end
    variable = steps[0][0]
    if (
        (point := _evaluated_at(tokens, end, variable))
        and is_name(operand[:1])
        and len(operand) in (1, 2 + 2 * max(len(axes), 1))
    ):
        place = [point[0] if name == variable.text else [replace(variable, text=name)] for name in axes]
        args = filled("(#, #)", first, *place) if len(axes) > 1 else filled("(#)", first, point[0])
        return [*_marked(operand[0], steps, axes, first), *args], point[1]
    return _in_steps(operand, steps, first), end


def _is_a_differential(tokens: Tokens, at: int, axes: Sequence[str]) -> bool:
    """Return whether a token is dx, a variable or follows ∂, so that a later |_{x = 0} is a derivative's."""
    return tokens[at].text.removeprefix("d") in axes or (
        at > 0 and tokens[at - 1].text.startswith(DIFFERENTIAL)
    )


def _marked(name: Token, steps: Steps, axes: Sequence[str], at: Token) -> Tokens:
    """Return a name marked as a derivative: with primes, or in two variables with a subscript."""
    if len(axes) < 2:
        return filled("#" + "'" * sum(order for _, order in steps), at, [name])
    letters = "".join(variable.text * order for variable, order in steps)
    return filled("#", at, [replace(name, text=f"{name.text}_{letters}")])


def _in_steps(operand: Tokens, steps: Steps, at: Token) -> Tokens:
    inside = listed(operand)
    operand = inside[0] if len(inside) == 1 else operand
    for variable, order in steps:
        operand = differentiated(operand, variable, order, at)
    return operand


def _by_subscript(tokens: Tokens, start: int, axes: Sequence[str]) -> tuple[Tokens, int]:
    """Rewrite ∂_t u, ∂_xx u or ∂_x^2 u, where u may have arguments. Return the tokens and their end."""
    first, (power, at) = tokens[start], _order(tokens, start + 1)
    letters = first.text.partition("_")[2]
    names, orders = (axes, found[1]) if (found := split_subscript(first.text, axes)) else ([letters], [1])
    if tokens[at].is_sign("^", "**"):
        fix = f"write caputo(u, order, {letters}) for a fractional one"
        raise ExpressionError("the order of this derivative is not a whole number", fix, first.offset)
    steps = [
        (replace(first, text=name), power * order) for name, order in zip(names, orders, strict=True) if order
    ]
    operand, end = _following_operand(tokens, at, first)
    if (
        len(axes) > 1
        and is_name(operand[:1])
        and len(listed(operand[1:])) == len(axes)
        and not function_named(operand[0].text)
    ):
        return [*_marked(operand[0], steps, axes, first), *operand[1:]], end
    return _in_steps(operand, steps, first), end


def _order(tokens: Tokens, at: int) -> tuple[int, int]:
    """Return the whole exponent at `at`, or 1 if there is none, and the index after it."""
    if tokens[at].is_sign("^", "**"):
        end = group_end(tokens, at + 1) or at + 2
        if order := whole_number(tokens[at + 1 : end]):
            return order, end
    return 1, at


def _denominator(tokens: Tokens, at: int, order: int, taken: Container[str]) -> tuple[Steps, int] | None:
    """Parse differentials such as dx dt whose orders sum to `order`. Return them and their end, or None."""
    first = tokens[at]
    if first.is_sign("(") and order > 1 and (end := group_end(tokens, at)):
        inside = _denominator(tokens, at + 1, order, taken)
        return (inside[0], end) if inside and inside[1] == end - 1 else None
    if first.kind != "name" or first.text in taken:
        return None
    if first.text in ("d", DIFFERENTIAL) and tokens[at + 1].kind == "name":
        variable, at = tokens[at + 1], at + 2
    elif word := re.fullmatch(r"d([^\W\d]\w*)", first.text):
        variable, at = replace(first, text=word[1]), at + 1
    else:
        return None
    if order > 1 and variable.text.endswith(str(order)) and not tokens[at].is_sign("^", "**"):
        return [(replace(variable, text=variable.text[:-1]), order)], at
    order_here, end = _order(tokens, at)
    if order_here >= order:
        return ([(variable, order_here)], end) if order_here == order else None
    rest = _denominator(tokens, end, order - order_here, taken) if order <= limits.DERIVATIVE_ORDER else None
    return rest and ([(variable, order_here), *rest[0]], rest[1])


def _is_point(tokens: Tokens, at: int) -> bool:
    """Return whether a bracket opens here that holds no sum, and so is an argument and not a factor."""
    end = group_end(tokens, at) if tokens[at].is_sign("(") else None
    return bool(end) and not any(token.is_sign("+", "-") for token in tokens[at + 2 : end])


def _evaluated_at(tokens: Sequence[Token], at: int, variable: Token) -> tuple[Tokens, int] | None:
    """Return the point in |_{x = 0} and the index after it, if that stands at `at`."""
    if [token.text for token in tokens[at : at + 5]] != ["|", "_", "[", variable.text, "="]:
        return None
    end = group_end(tokens, at + 2)
    return (list(tokens[at + 5 : end - 1]), end) if end else None


def _following_operand(tokens: Tokens, start: int, first: Token) -> tuple[Tokens, int]:
    """Return what d/dx acts on, which is a bracket or one function with its argument, and its end."""
    start += tokens[start].is_sign("*")
    if tokens[start].is_sign(r"\int", r"\pv"):
        raise _BeforeAnIntegralError(start)
    end = after_primes(tokens, start + 1) if tokens[start].kind == "name" else start
    end = group_end(tokens, end) or end
    following = tokens[end]
    if end == start or following.kind == "name" or following.is_sign("*", "/", "^", "**", "(", "["):
        fix = "put brackets around all that it acts on, and write any other factor before it"
        raise ExpressionError("it is not clear how far this derivative reaches", fix, first.offset)
    return tokens[start:end], end

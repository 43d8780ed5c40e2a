"""Print trees as text. Parsing the text gives the same tree."""

import math
from collections.abc import Sequence

from ldnn_cli.expression.scope import spelt_out
from ldnn_cli.expression.tree import (
    COMPARISONS,
    FORMULA,
    Call,
    Caputo,
    Equation,
    Expr,
    Integral,
    Number,
    Sampled,
    Search,
    Symbol,
    Unknown,
)

_COMPARISON, _SUM, _NEGATION, _PRODUCT, _POWER, _ATOM = range(6)


def show(node: Expr | Equation, variables: Sequence[str] = ()) -> str:
    """Return a tree or an equation as text. Partial derivatives need the names of the two `variables`."""
    if isinstance(node, Equation):
        return f"{show(node.left, variables)} = {show(node.right, variables)}"
    return _show(spelt_out(node, variables) if len(variables) > 1 else node, _COMPARISON)


def show_number(value: float | complex) -> str:
    if isinstance(value, complex):
        return f"{show_number(value.real)} {'-' if value.imag < 0 else '+'} {show_number(abs(value.imag))}j"
    whole = math.isfinite(value) and value == int(value) and abs(value) < 1e9
    return str(int(value)) if whole else repr(float(value))


def _show(node: Expr, at_least: int) -> str:
    """Return a tree as text, in brackets if its precedence is lower than `at_least`."""
    text, binding = _text(node)
    return text if binding >= at_least else f"({text})"


def _applied(name: str, *args: Expr) -> tuple[str, int]:
    return f"{name}({', '.join(map(show, args))})", _ATOM


def _text(node: Expr) -> tuple[str, int]:
    """Return a tree as text, and the precedence of its outermost operator."""
    match node:
        case Number(value):
            return show_number(value), _NEGATION if value < 0 else _ATOM
        case Symbol(name):
            return name, _ATOM
        case Unknown(name, args, (order, _)):
            return _applied(name + "'" * order, *args)
        case Sampled(name, arg, order):
            return _applied(name + "'" * order, arg)
        case Search(body, variable, lower, upper):
            return _applied(node.goal, body, Symbol(variable), lower, *[upper] * (node.goal != "limit"))
        case Integral(body, variable, lower, upper):
            return _applied("pv" if node.principal else "int", body, Symbol(variable), lower, upper)
        case Caputo(operand, order):
            return _applied("caputo", operand, order)
        case Call(name, (Number(order), *args)) if name.startswith(FORMULA):
            return _applied(name.removeprefix(FORMULA) + "'" * int(order), *args)
        case Call("+", (first, *rest)):
            return _show(first, _NEGATION) + "".join(map(_next_term, rest)), _SUM
        case Call("neg", (term,)):
            return "-" + _show(term, _PRODUCT), _NEGATION
        case Call("*" | "/" as name, (left, right)):
            return _show(left, _PRODUCT) + name + _show(right, _POWER), _PRODUCT
        case Call("**", (base, exponent)):
            return f"{_show(base, _ATOM)}**{_show(exponent, _ATOM)}", _POWER
        case Call(name, (left, right)) if name in COMPARISONS:
            return f"{_show(left, _SUM)} {name} {_show(right, _SUM)}", _COMPARISON
    return _applied(node.name, *node.args)


def _next_term(term: Expr) -> str:
    if isinstance(term, Call) and term.name == "neg":
        return " - " + _show(term.args[0], _PRODUCT)
    return " + " + _show(term, _NEGATION)

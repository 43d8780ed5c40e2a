"""What a parsed name stands for: a checked call of a function, or a helpful refusal."""

import re
from collections.abc import Sequence
from functools import reduce

from ldnn_cli.expression.functions import FUNCTIONS, SIGNATURES
from ldnn_cli.expression.lexer import Token
from ldnn_cli.expression.scope import Scope
from ldnn_cli.expression.tree import Call, Caputo, Expr, Integral, Number, Symbol, Unknown, call
from ldnn_cli.files.errors import ExpressionError, did_you_mean


def apply_function(name: str, args: Sequence[Expr], token: Token) -> Expr:
    signature = SIGNATURES.get(name, ("u",))
    usage = f"write {name}({', '.join(signature)})"
    if name in ("min", "max") and 2 < len(args) <= 10:
        return reduce(lambda a, b: call(name, a, b), args)
    if len(args) != len(signature):
        message = f"'{token.text}' takes {len(signature)} argument(s), not {len(args)}"
        raise ExpressionError(message, f"{usage}, and decimals with a point", token.offset)
    match name, args:
        case "int", (body, Symbol(variable), lower, upper):
            return Integral(body, variable, lower, upper)
        case "caputo", (Unknown(order=0) as operand, order):
            return Caputo(operand, order)
        case "pow", _:
            return call("**", *args)
        case "besselj" | "bessely" | "besseli" | "besselk", (Number(0 | 1 as order), argument):
            return call(f"{name}{order:.0f}", argument)
        case "besselj" | "bessely" | "besseli" | "besselk", _:
            raise ExpressionError("Bessel functions have order 0 or 1 here", usage, token.offset)
        case "polygamma", (Number(value), _) if value == int(value):
            return Call(name, tuple(args))
        case "int" | "caputo" | "polygamma", _:
            raise ExpressionError(f"'{token.text}' cannot take these arguments", usage, token.offset)
    return Call(name, tuple(args))


def undefined_name(token: Token, called: bool, scope: Scope, dummies: Sequence[str]) -> ExpressionError:
    name = token.text
    known = [*dummies, *scope.variables, *scope.parameters, *scope.unknowns, *scope.sampled]
    factors = _as_product(name, [*known, "pi", "e", *FUNCTIONS])
    if name in ("d", *(f"d{other}" for other in known)):
        fix = "write a derivative as y'(x), and an integral as int(f, s, lower, upper) without ds"
    elif factors:
        fix = f"write {'*'.join(factors)} if a product is meant"
        if factors[0] in FUNCTIONS:
            fix = f"write {factors[0]}({'*'.join(factors[1:])})"
        elif factors[-1].isdigit():
            fix = f"write {'*'.join(factors[:-1])}^{factors[-1]} if a power is meant"
    elif called:
        fix = did_you_mean(name, [*FUNCTIONS, *known]) or (
            "each unknown needs an equation of its own, and a sampled function an entry under 'functions:'"
        )
    else:
        usable = (
            f"; the variables here are {', '.join([*scope.variables, *dummies])}" if scope.variables else ""
        )
        fix = did_you_mean(name, [*known, "pi", "e"]) or f"give it a value under 'parameters:'{usable}"
    return ExpressionError(f"unknown {'function' if called else 'name'} '{name}'", fix, token.offset)


def _as_product(word: str, names: Sequence[str]) -> list[str]:
    """`xs` as [x, s], if the word is nothing but known names run together."""
    pattern = "|".join([*map(re.escape, sorted(names, key=len, reverse=True)), "[0-9]+"])
    factors: list[str] = re.findall(pattern, word)
    return factors if len(factors) > 1 and "".join(factors) == word else []

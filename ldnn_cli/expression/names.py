"""Turn a parsed name and its arguments into a checked call, or into an error that suggests a fix."""

import re
from collections.abc import Mapping, Sequence
from functools import reduce

from ldnn_cli.expression.functions import BUILT_IN, FUNCTIONS, arguments_of
from ldnn_cli.expression.lexer import Token
from ldnn_cli.expression.routines import External
from ldnn_cli.expression.scope import Formula, Scope, split_subscript
from ldnn_cli.expression.tree import (
    FORMULA,
    IMAGINARY,
    ONE,
    ZERO,
    Call,
    Caputo,
    Expr,
    Integral,
    Number,
    Symbol,
    Unknown,
    call,
    contains,
)
from ldnn_cli.files.errors import ExpressionError, did_you_mean

_SIGN_FIXES = {
    ",": "write 0.5 for 0,5, one equation to a line of a list, and the interval under 'domain:'",
    ">": "complete the comparison; a function with an arrow belongs under 'functions:'",
    "=": "write one equation, or here the expression alone; in a list, a space follows each dash",
    "'": "write y'(x); for the derivative of a bracket, write diff(..., x)",
    ";": "remove it; several equations go in a list under 'equations:'",
    "*": "add what is missing before it; a complex conjugate is conj(u)",
    "@": "write the expression alone; a function handle belongs under 'functions:'",
    **dict.fromkeys("{}", "use round brackets"),
}
_NOTATIONS = {
    "sinc": "it has two meanings: write sin(u)/u, or sin(pi*u)/(pi*u)",
    **{word: f"write airy{word}(u) for Airy's function, or define {word.title()}" for word in ("ai", "bi")},
    "elliptick": "systems differ on its argument: write ellipk(m), where m is the modulus squared",
    "elliptice": "systems differ on its argument: write ellipe(m), where m is the modulus squared",
    **dict.fromkeys(
        ("ellipticf", "ellipticpi"),
        "systems differ on its arguments: there is ellipkinc(phi, m), of the angle and the modulus squared",
    ),
    "igamma": "write uppergamma(a, u)",
    "gammaregularized": "write gammaincc(a, u)",
    "betaregularized": "write betainc(a, b, u), with the variable last",
    "digamma": "write polygamma(0, u)",
    **{f"{kind}v": f"write bessel{kind}(n, u)" for kind in "jyik"},
    "piecewise": "write piecewise(condition, value, ..., otherwise), or where(condition, a, b)",
    "derivative": "write y'(x), or diff(y(x), x)",
    **{f"{kind}_{n}": f"write bessel{kind}{n} for the Bessel function" for kind in "jyik" for n in "01"},
}
_WITH_ONE_MORE = {
    "gamma": "write uppergamma(a, u) or lowergamma(a, u) for an incomplete one",
    "expi": "write expint(n, u) for one of order n",
    "laguerre": "write genlaguerre(n, a, u)",
    "beta": "write beta(a, b)*betainc(a, b, u) for the incomplete one",
}
_NORMAL = ("x", "mean", "sd"), {"mean": ZERO, "sd": ONE}
NAMED_ARGUMENTS = {"normpdf": _NORMAL, "normcdf": _NORMAL}  # each with its defaults


def unexpected(token: Token) -> ExpressionError:
    if token.kind == "end":
        return ExpressionError("the expression ends too early", "complete it", token.offset)
    if token.kind == "number":
        message = f"an operator is missing before {token.text}"
        return ExpressionError(message, "write * or ^, whichever is meant", token.offset)
    what = {",": "comma", "'": "prime"}.get(token.text, f"'{token.text}'")
    fix = _SIGN_FIXES.get(token.text, "remove it, or add what is missing before it")
    return ExpressionError(f"unexpected {what}", fix, token.offset)


def in_order(
    args: Sequence[Expr],
    named: Mapping[str, Expr],
    names: Sequence[str],
    defaults: Mapping[str, Expr],
    at: Token,
) -> list[Expr]:
    """Return positional and named arguments as one list in the order of `names`, filling in defaults."""
    left = [name for name in names if name not in named]
    given = {**defaults, **dict(zip(left, args, strict=False)), **named}
    if len(args) > len(left) or not {*names} <= given.keys():
        raise ExpressionError(
            "these arguments do not fit", f"give one each for {', '.join(names)}", at.offset
        )
    return [given[name] for name in names]


def bare_arguments(formula: Formula | None, scope: Scope) -> list[Expr]:
    """Return the arguments of a function that is written without any.

    They are the variables. But if a formula's arguments are all named after variables and unknowns, it gets
    those.
    """
    here = tuple(map(Symbol, scope.bare_at))
    named: dict[str, Expr] = {name: Unknown(name, here) for name in scope.unknowns}
    named |= {symbol.name: symbol for symbol in here}
    by_name = formula and {*formula.arguments} <= named.keys()
    return [named[name] for name in formula.arguments] if formula and by_name else list(here)


def formula_call(formula: Formula, args: Sequence[Expr], order: int, token: Token) -> Expr:
    usage = f"{formula.name}({', '.join(formula.arguments)})"
    if len(args) != len(formula.arguments):
        message = f"'{formula.name}' takes {len(formula.arguments)} argument(s), not {len(args)}"
        raise ExpressionError(message, f"it is defined as {usage}", token.offset)
    if order and len(args) > 1:
        fix = f"write diff({usage}, {formula.arguments[0]})"
        raise ExpressionError("a prime does not say which variable it is for", fix, token.offset)
    return call(FORMULA + formula.name, Number(order), *args)


def external_call(external: External, args: Sequence[Expr], order: int, token: Token) -> Expr:
    """Return the call of a Python callable or of a table in two arguments."""
    name, is_tabulated = external.name, external.parts[0].function.is_tabulated
    if not args or len(args) != (external.arity or len(args)):
        message = f"'{name}' takes {external.arity or 'its'} argument(s), not {len(args)}"
        raise ExpressionError(
            message,
            f"write them in brackets, as in {name}({'x, s' if external.arity == 2 else 'x'})",
            token.offset,
        )
    if order and is_tabulated:
        raise ExpressionError(
            "a prime does not say which variable it is for", f"write diff({name}(x, s), x)", token.offset
        )
    if order:
        raise no_derivative(token.offset)
    if is_tabulated and any(contains(arg, Unknown) for arg in args):
        raise ExpressionError(
            f"the table {name} cannot take an unknown", "use a formula or a Python callable", token.offset
        )
    real, *imaginary = (Call(routine, tuple(args)) for routine in external.parts)
    return call("+", real, call("*", IMAGINARY, *imaginary)) if imaginary else real


def no_derivative(offset: int | None) -> ExpressionError:
    return ExpressionError(
        "a Python callable has no derivative", "pass its derivative as a callable of its own", offset
    )


def caputo_call(args: Sequence[Expr], axes: Sequence[str], token: Token) -> Expr:
    """Return the node for caputo(y, order). In two variables a third argument names the variable."""
    usage = f"write caputo(u, order, {axes[-1]})" if len(axes) > 1 else "write caputo(y, order)"
    if len(args) not in (3, 2 + (len(axes) > 1)):
        message = (
            f"'{token.text.removeprefix(BUILT_IN)}' takes {2 + (len(axes) > 1)} argument(s), not {len(args)}"
        )
        raise ExpressionError(message, f"{usage}, and decimals with a point", token.offset)
    operand, order, *named = args
    found = [axis for axis, name in enumerate(axes) if named == [Symbol(name)]] if named else [0]
    if not (found and isinstance(operand, Unknown) and not operand.orders[found[0]]):
        raise ExpressionError("'caputo' cannot take these arguments", usage, token.offset)
    return Caputo(operand, order, found[0])


def primed_in_a_plane(token: Token, order: int, following: Sequence[Token], axes: Sequence[str]) -> list[int]:
    """Return the order in each of two variables for u'(t), the form that the dialects give to ∂u/∂t."""
    words = [part.text for part in following]
    if words not in (["(", name, ")"] for name in axes):
        fix = "write " + " or ".join(f"{token.text}_{name * order}({', '.join(axes)})" for name in axes)
        raise ExpressionError("a prime does not say which variable it is for", fix, token.offset)
    return [order * (name == words[1]) for name in axes]


def apply_function(name: str, args: Sequence[Expr], token: Token) -> Expr:
    """Return the tree for a call of a built-in function, after checking its arguments."""
    signature = arguments_of(name)
    usage = f"write {name}({', '.join(signature)})"
    # Each further argument nests the tree deeper, so their number is limited.
    if name in ("min", "max") and 2 < len(args) <= 10:
        return reduce(lambda a, b: call(name, a, b), args)
    if name == "expint" and len(args) == 1:
        return call(name, Number(1.0), *args)
    if name == "mittag_leffler" and len(args) == 2:
        return call(name, args[0], Number(1.0), args[1])
    if name in ("normpdf", "normcdf") and len(args) in (2, 3):
        deviation = args[2] if len(args) == 3 else ONE
        standard = call(name, call("/", call("+", args[0], call("neg", args[1])), deviation))
        return call("/", standard, deviation) if name == "normpdf" else standard
    if name == "log" and len(args) == 2:
        return call("/", call("log", args[0]), call("log", args[1]))
    if len(args) != len(signature):
        message = f"'{token.text.removeprefix(BUILT_IN)}' takes {len(signature)} argument(s), not {len(args)}"
        usage = _WITH_ONE_MORE.get(name, usage) if len(args) == len(signature) + 1 else usage
        raise ExpressionError(message, f"{usage}, and decimals with a point", token.offset)
    match name, args:
        case "int" | "pv", (body, Symbol(variable), lower, upper):
            return Integral(body, variable, lower, upper, principal=name == "pv")
        case ("sum", (_, Symbol(), _, _)) | ("diff", (_, Symbol())):
            return Call(name, tuple(args))
        case "complex", (real, imaginary):
            return call("+", real, call("*", IMAGINARY, imaginary))
        case "hankel1" | "hankel2", _:
            first, second = (apply_function(kind, args, token) for kind in ("besselj", "bessely"))
            return apply_function(
                "complex", [first, second if name == "hankel1" else call("neg", second)], token
            )
        case "pow", _:
            return call("**", *args)
        case "besselj" | "bessely" | "besseli" | "besselk", (Number(0 | 1 as order), argument):
            return call(f"{name}{order:.0f}", argument)
        case "int" | "pv" | "sum" | "diff", _:
            raise ExpressionError(f"'{name}' cannot take these arguments", usage, token.offset)
    return Call(name, tuple(args))


def undefined_name(token: Token, called: bool, scope: Scope, dummies: Sequence[str]) -> ExpressionError:
    """Return the error for an undefined name, with the fix that is most likely to apply."""
    name, known = token.text, [*dummies, *scope.names]
    if name.lower() in _NOTATIONS:
        fix = _NOTATIONS[name.lower()]
    elif name == "psi" and called:
        fix = "write polygamma(0, u) for the digamma function; or if psi is an unknown, add its equation"
    elif name == "j":
        fix = "give it a value under 'parameters:'; the imaginary unit is i or 1j"
    elif name == "D":
        fix = (
            "write a derivative as y'(x), a fractional one as caputo(y, 0.5), or define D under 'parameters:'"
        )
    elif name in ("d", *(f"d{other}" for other in known)):
        fix = "write a derivative as dy/dx or y'(x), and an integral as int(f, s, lower, upper) without ds"
    elif len(scope.axes) == 1 and split_subscript(name, "xyt"):
        fix = "for a partial derivative, give the domain as {x: [0, 1], t: [0, 1]}; or else define this name"
    elif len(scope.axes) > 1 and (name in ("Delta", "Δ", "Laplacian") or name.startswith("_")):
        fix = f"write each derivative of the unknown itself, as in u_{scope.axes[0] * 2}; or define this name"
    elif found := _run_together_fix(name, called, scope, known):
        fix = found
    elif called:
        fix = _near(name, [*FUNCTIONS, *known]) or (
            f"define it under 'functions:', as in {name}(x): x^2; or if it is an unknown, add its equation"
        )
    else:
        usable = (
            f"; the variables here are {', '.join([*scope.variables, *dummies])}" if scope.variables else ""
        )
        fix = _near(name, [*known, "pi"]) or f"give it a value under 'parameters:'{usable}"
    return ExpressionError(f"unknown {'function' if called else 'name'} '{name}'", fix, token.offset)


def _near(name: str, known: Sequence[str]) -> str:
    """Suggest a known name. For a name of one or two letters, only another letter case is a likely slip."""
    return did_you_mean(name, [word for word in known if len(name) > 2 or word.lower() == name.lower()])


def _run_together_fix(name: str, called: bool, scope: Scope, known: Sequence[str]) -> str | None:
    """Suggest how to write a word such as sinx or xs that is known names run together, or return None."""
    *first, last = _as_product(name, [*known, "pi", "e", "i", *FUNCTIONS]) or [""]
    if not first or any(factor in FUNCTIONS for factor in first[1:]):
        return None
    if first[0] in FUNCTIONS:
        plain = not (called or last in FUNCTIONS or len(arguments_of(first[0])) > 1)
        return f"write {first[0]}({'*'.join([*first[1:], last])})" if plain else None
    if last.isdigit():
        return None if called else f"write {'*'.join(first)}^{last} if a power is meant"
    if (last in FUNCTIONS and not called) or (called and last in scope.parameters):
        return None
    return f"write {'*'.join([*first, last])} if a product is meant"


def _as_product(word: str, names: Sequence[str]) -> list[str]:
    """Split a word into known names and digits, as xs into [x, s]. Return [] if that is not possible."""
    pattern = "|".join([*map(re.escape, sorted(names, key=len, reverse=True)), "[0-9]+"])
    factors: list[str] = re.findall(pattern, word)
    return factors if len(factors) > 1 and "".join(factors) == word else []

"""The functions and constants of the expression language, and their other spellings."""

import math

BUILT_IN = "%"  # before a function's name, where a notation stands for it; no user's name can hide that

CONSTANTS = {"pi": math.pi, "e": math.e, "inf": math.inf}

# Functions evaluated directly, each with its derivative in the argument u.
DERIVATIVES = {
    "abs": "sign(u)",
    "sign": "0",
    "exp": "exp(u)",
    "expm1": "exp(u)",
    "log": "1/u",
    "log1p": "1/(1 + u)",
    "sqrt": "0.5/sqrt(u)",
    "sin": "cos(u)",
    "cos": "-sin(u)",
    "tan": "1 + tan(u)**2",
    "asin": "1/sqrt(1 - u**2)",
    "acos": "-1/sqrt(1 - u**2)",
    "atan": "1/(1 + u**2)",
    "sinh": "cosh(u)",
    "cosh": "sinh(u)",
    "tanh": "1 - tanh(u)**2",
    "asinh": "1/sqrt(1 + u**2)",
    "acosh": "1/sqrt(u**2 - 1)",
    "atanh": "1/(1 - u**2)",
    "erf": "2/sqrt(pi)*exp(-u**2)",
    "erfc": "-2/sqrt(pi)*exp(-u**2)",
    "erfcx": "2*u*erfcx(u) - 2/sqrt(pi)",
    "gamma": "gamma(u)*polygamma(0, u)",
    "besselj0": "-besselj1(u)",
    "besselj1": "where(u == 0, 0.5, besselj0(u) - besselj1(u)/u)",
    "bessely0": "-bessely1(u)",
    "bessely1": "bessely0(u) - bessely1(u)/u",
    "besseli0": "besseli1(u)",
    "besseli1": "where(u == 0, 0.5, besseli0(u) - besseli1(u)/u)",
    "besselk0": "-besselk1(u)",
    "besselk1": "-besselk0(u) - besselk1(u)/u",
}

# Functions that are shorthand for the ones above.
DEFINITIONS = {
    "log10": "log(u)/log(10)",
    "log2": "log(u)/log(2)",
    "cbrt": "sign(u)*abs(u)**(1/3)",
    "factorial": "gamma(u + 1)",
    "heaviside": "where(u >= 0, 1, 0)",
    "cot": "cos(u)/sin(u)",
    "sec": "1/cos(u)",
    "csc": "1/sin(u)",
    "coth": "1/tanh(u)",
    "sech": "1/cosh(u)",
    "csch": "1/sinh(u)",
    "acot": "atan(1/u)",
    "asec": "acos(1/u)",
    "acsc": "asin(1/u)",
    "acoth": "atanh(1/u)",
    "asech": "acosh(1/u)",
    "acsch": "asinh(1/u)",
}

# How to call the functions that do not take exactly one argument.
SIGNATURES = {
    "int": ("integrand", "s", "lower", "upper"),
    "caputo": ("y", "order"),
    "sum": ("term", "k", "first", "last"),
    "diff": ("expression", "x"),
    "where": ("condition", "a", "b"),
    "min": ("a", "b"),
    "max": ("a", "b"),
    "pow": ("base", "exponent"),
    "polygamma": ("order", "u"),
    **{f"bessel{kind}": ("order", "u") for kind in "jyik"},
}

_INVERTIBLE = ("sin", "cos", "tan", "cot", "sec", "csc", "sinh", "cosh", "tanh", "coth", "sech", "csch")
_ALIASES = {
    "ln": "log",
    "sgn": "sign",
    "fabs": "abs",
    "absolute": "abs",
    "power": "pow",
    "minimum": "min",
    "maximum": "max",
    "integral": "int",
    "integrate": "int",
    **dict.fromkeys(("unitstep", "heavisidetheta"), "heaviside"),
    **{f"arc{name}": f"a{name}" for name in _INVERTIBLE},
    **{f"ar{name}": f"a{name}" for name in _INVERTIBLE if name.endswith("h")},
    **{f"{kind}{order}": f"bessel{kind}{order}" for kind in "jyik" for order in "01"},
    **{f"bessel_{kind}{order}": f"bessel{kind}{order}" for kind in "jyik" for order in "01"},
}

FUNCTIONS = (*DERIVATIVES, *DEFINITIONS, *SIGNATURES)

# Files of format 1 were free to use these words. So one is a function only where a file has no use for it.
_YIELDING = ("sum", "diff", "factorial", "unitstep", "heavisidetheta")


def yields(word: str) -> bool:
    return word.lower() in _YIELDING


def function_named(word: str) -> str | None:
    """The function a word spells, in any letter case."""
    spelt = word.lower().removeprefix(BUILT_IN)
    name = _ALIASES.get(spelt, spelt)
    return name if name in FUNCTIONS else None


def constant_named(word: str) -> str | None:
    # A capital E is more often a forgotten parameter than Euler's number.
    name = {"infinity": "inf", "oo": "inf"}.get(word.lower(), word.lower())
    return name if name in CONSTANTS and word != "E" else None

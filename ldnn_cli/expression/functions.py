"""The functions and constants of the expression language. One row defines a function completely.

Formulas in a row are written in the language itself, in the function's arguments. Only the last argument of a
primitive function varies; the others are constant orders.
"""

import math
from typing import NamedTuple

from ldnn_cli.expression.generated_names import temporary

# Before a function's name, where a notation stands for it; no user's name can hide that.
BUILT_IN = temporary("")

BINDERS = ("int", "pv", "sum")  # their second argument is a variable of their own

STEP = "Theta"  # Heaviside's function in physics, and as often an unknown

CONSTANTS = {"pi": math.pi, "e": math.e, "inf": math.inf}


class Monotone(NamedTuple):
    """The shape of a function that is monotone on its domain [low, high], for interval enclosures."""

    low: float = -math.inf
    high: float = math.inf
    even: bool = False  # and monotone in the magnitude


class Wavy(NamedTuple):
    """The shape of an oscillating function, for interval enclosures.

    Its extrema lie between `first` and `last`, and are at most `height` in magnitude. On an interval shorter
    than `span` it is taken to be as simple as a parabola. Each is a formula, in which u is the largest
    magnitude on the interval.
    """

    first: str
    last: str
    height: str
    span: str = "0.5"
    low: str = "-inf"  # of its domain


class Function(NamedTuple):
    """One row of the function table."""

    arguments: str = "u"
    slope: str = ""  # the derivative, for a primitive function
    shape: Monotone | Wavy | None = None  # none where `intervals.py` has an enclosure of the same name
    singular: str = ""  # formulas, separated by ;, at whose zeros the function is singular
    routine: str = ""  # in `special.py`, NumPy or scipy.special; by default its own name
    means: str = ""  # the definition of a shorthand, which needs none of the above
    roots: str = ""  # for a polynomial, the routine in scipy.special that gives its roots
    whole: bool = False  # its first argument is a whole number
    spellings: str = ""
    accepts: str = ""  # the condition on its parameters


_ANY, _EVEN, _POSITIVE, _WITHIN_ONE = Monotone(), Monotone(even=True), Monotone(0.0), Monotone(-1.0, 1.0)
_BELOW_ONE, _AT_ONES = Monotone(high=1.0), "1 - u; 1 + u"
_AT_ZERO_UNLESS_WHOLE, _FROM_ZERO_UNLESS_WHOLE = "where(n == floor(n), 1, u)", "where(n == floor(n), -inf, 0)"


def _slope(slope: str, shape: Monotone | None = None, singular: str = "", routine: str = "") -> Function:
    return Function("u", slope, shape, singular, routine)


def _means(text: str, arguments: str = "u", spellings: str = "") -> Function:
    return Function(arguments, means=text, spellings=spellings)


def _polynomial(name: str, arguments: str = "n, u", spellings: str = "", others: str = "") -> Function:
    accepts = "0 <= n <= 100" + f" and {others}" * bool(others)
    return Function(
        arguments,
        routine=f"eval_{name}",
        roots=f"roots_{name}",
        whole=True,
        spellings=spellings,
        accepts=accepts,
    )


# The functions that format 1 already had.
_FIRST = {
    "int": Function("integrand, s, lower, upper", spellings="integral integrate"),
    "caputo": Function("y, order"),
    "where": Function("condition, a, b"),
    "min": Function("a, b", spellings="minimum"),
    "max": Function("a, b", spellings="maximum"),
    "pow": Function("base, exponent", spellings="power"),
    "abs": Function("u", "sign(u)", _EVEN, spellings="fabs absolute"),
    "sign": Function("u", "0", _ANY, spellings="sgn"),
    "exp": _slope("exp(u)", _ANY),
    "expm1": _slope("exp(u)", _ANY),
    "log": Function("u", "1/u", _POSITIVE, "u", spellings="ln"),
    "log1p": _slope("1/(1 + u)", Monotone(-1.0), _AT_ONES),
    "sqrt": _slope("0.5/sqrt(u)", _POSITIVE, "u"),
    "sin": _slope("cos(u)"),
    "cos": _slope("-sin(u)"),
    "tan": _slope("1 + tan(u)**2", None, "cos(u)"),
    "asin": _slope("1/sqrt(1 - u**2)", _WITHIN_ONE, _AT_ONES),
    "acos": _slope("-1/sqrt(1 - u**2)", _WITHIN_ONE, _AT_ONES),
    "atan": _slope("1/(1 + u**2)", _ANY),
    "sinh": _slope("cosh(u)", _ANY),
    "cosh": _slope("sinh(u)", _EVEN),
    "tanh": _slope("1/cosh(u)**2", _ANY),
    "asinh": _slope("1/sqrt(1 + u**2)", _ANY),
    "acosh": _slope("1/sqrt(u**2 - 1)", Monotone(1.0), _AT_ONES),
    "atanh": _slope("1/(1 - u**2)", _WITHIN_ONE, _AT_ONES),
    "erf": _slope("2/sqrt(pi)*exp(-u**2)", _ANY),
    "erfc": _slope("-2/sqrt(pi)*exp(-u**2)", _ANY),
    "erfcx": _slope("-2*_erfcx(1, u)", _ANY),
    "gamma": _slope("gamma(u)*polygamma(0, u)", None, "u"),
    "polygamma": Function("n, u", "polygamma(n + 1, u)", whole=True, accepts="0 <= n <= 100"),
    "besselj0": _slope("-besselj1(u)", routine="j0"),
    "besselj1": _slope("where(u == 0, 0.5, besselj0(u) - besselj1(u)/u)", routine="j1"),
    "bessely0": _slope("-bessely1(u)", None, "u", "y0"),
    "bessely1": _slope("bessely0(u) - bessely1(u)/u", None, "u", "y1"),
    "besseli0": _slope("besseli1(u)", _EVEN, routine="i0"),
    "besseli1": _slope("where(u == 0, 0.5, besseli0(u) - besseli1(u)/u)", _ANY, routine="i1"),
    "besselk0": _slope("-besselk1(u)", _POSITIVE, "u", "k0"),
    "besselk1": _slope("-besselk0(u) - besselk1(u)/u", _POSITIVE, "u", "k1"),
    "besselj": Function(
        "n, u",
        "(besselj(n - 1, u) - besselj(n + 1, u))/2",
        Wavy("-inf", "inf", "1", low=_FROM_ZERO_UNLESS_WHOLE),
        _AT_ZERO_UNLESS_WHOLE,
        "jv",
    ),
    "bessely": Function(
        "n, u", "(bessely(n - 1, u) - bessely(n + 1, u))/2", Wavy("0", "inf", "1", low="0"), "u", "bessel_y"
    ),
    "besseli": Function(
        "n, u",
        "(besseli(n - 1, u) + besseli(n + 1, u))/2",
        Wavy("0", "max(2 - n, 0)*(n < 0)", "0", low=_FROM_ZERO_UNLESS_WHOLE),
        _AT_ZERO_UNLESS_WHOLE,
        "iv",
    ),
    "besselk": Function("n, u", "-(besselk(n - 1, u) + besselk(n + 1, u))/2", _POSITIVE, "u", "kv"),
    "log10": _means("log(u)/log(10)"),
    "log2": _means("log(u)/log(2)"),
    "cbrt": _means("sign(u)*abs(u)**(1/3)"),
    "heaviside": _means("where(u >= 0, 1, 0)"),
    "cot": _means("cos(u)/sin(u)"),
    "sec": _means("1/cos(u)"),
    "csc": _means("1/sin(u)"),
    "coth": _means("1/tanh(u)"),
    "sech": _means("1/cosh(u)"),
    "csch": _means("1/sinh(u)"),
    "acot": _means("atan(1/u)"),
    "asec": _means("acos(1/u)"),
    "acsc": _means("asin(1/u)"),
    "acoth": _means("atanh(1/u)"),
    "asech": _means("acosh(1/u)"),
    "acsch": _means("asinh(1/u)"),
}

_AIRY, _AIRY_SLOPE = (
    Wavy("-inf", "0", height, "0.5/sqrt(1 + u)") for height in ("0.54", "0.6*(1 + u)**0.25")
)

# Files of format 1 were free to use these words, so one is a function only where a file has no use for it.
# Those that start with _ serve the slopes of the others.
_LATER = {
    "pv": Function("integrand, s, lower, upper"),
    "sum": Function("term, k, first, last"),
    "diff": Function("expression, x"),
    "re": Function(routine="real", spellings="real"),
    "im": Function(routine="imag", spellings="imag"),
    "conj": Function(spellings="conjugate"),
    "arg": Function(routine="angle", spellings="angle"),
    "complex": Function("re, im"),
    "hankel1": Function("n, u", spellings="hankelh1"),
    "hankel2": Function("n, u", spellings="hankelh2"),
    "floor": _slope("0", _ANY),
    "ceil": _means("-floor(-u)", spellings="ceiling"),
    "mod": _means("u - m*floor(u/m)", "u, m"),
    "factorial": _means("gamma(u + 1)"),
    "unitstep": _means("heaviside(u)", spellings="heavisidetheta"),
    "beta": _means("gamma(a)*gamma(b)/gamma(a + b)", "a, b"),
    "normcdf": _means("erfc(-u/sqrt(2))/2", spellings="pnorm ndtr"),
    "normpdf": _means("exp(-u**2/2)/sqrt(2*pi)", spellings="dnorm"),
    "airyai": Function("u", "_airyai(u)", _AIRY, routine="airy_ai"),
    "airybi": Function("u", "_airybi(u)", _AIRY, routine="airy_bi"),
    "_airyai": Function("u", "u*airyai(u)", _AIRY_SLOPE, routine="airy_ai_slope"),
    "_airybi": Function("u", "u*airybi(u)", _AIRY_SLOPE, routine="airy_bi_slope"),
    "expint": Function(
        "n, u",
        "-expint(n - 1, u)",
        _POSITIVE,
        "u",
        whole=True,
        spellings="expn expintegrale",
        accepts="-100 <= n <= 1000",
    ),
    "expi": Function("u", "exp(u)/u", None, "u", spellings="Ei expintegralei"),
    "sinint": Function(
        "u", "where(u == 0, 1, sin(u)/u)", Wavy("-inf", "inf", "1.86"), spellings="Si sinintegral"
    ),
    "cosint": Function("u", "cos(u)/u", Wavy("1", "inf", "0.48", low="0"), "u", spellings="Ci cosintegral"),
    "ellipk": _means("_ellipk(1 - u)"),  # the complement keeps its digits beside the singular point
    "_ellipk": Function("u", "-pi/8*_hyp2f1(1.5, 1.5, 2, 1 - u)", _POSITIVE, "u", "ellipkm1"),
    "ellipe": Function("u", "-pi/8*_hyp2f1(0.5, 1.5, 2, u)", _BELOW_ONE, "1 - u"),
    "ellipkinc": _means("_ellipf(m, phi)", "phi, m"),
    "ellipeinc": _means("_ellipe(m, phi)", "phi, m"),
    "_ellipf": Function("m, u", "1/sqrt(1 - m*sin(u)**2)", _ANY, routine="elliptic_f"),
    "_ellipe": Function("m, u", "sqrt(1 - m*sin(u)**2)", _ANY, routine="elliptic_e"),
    "_hyp2f1": Function("a, b, c, u", "a*b/c*_hyp2f1(a + 1, b + 1, c + 1, u)", _BELOW_ONE, "1 - u", "hyp2f1"),
    "_erfcx": Function(
        "n, u", "-2*(n + 1)*_erfcx(n + 1, u)", _ANY, routine="scaled_erfc_integral", whole=True
    ),
    "gammainc": Function("a, u", "u**(a - 1)*exp(-u)/gamma(a)", _POSITIVE, "u", accepts="a > 0"),
    "gammaincc": Function("a, u", "-u**(a - 1)*exp(-u)/gamma(a)", _POSITIVE, "u", accepts="a > 0"),
    "lowergamma": _means("gamma(a)*gammainc(a, u)", "a, u"),
    "uppergamma": _means("gamma(a)*gammaincc(a, u)", "a, u"),
    "betainc": Function(
        "a, b, u",
        "u**(a - 1)*(1 - u)**(b - 1)/beta(a, b)",
        Monotone(0.0, 1.0),
        "u; 1 - u",
        accepts="a > 0 and b > 0",
    ),
    "lambertw": Function(
        "u",
        "exp(-lambertw(u))/(1 + lambertw(u))",
        Monotone(-1 / math.e),
        "u + 1/e",
        "lambert_w",
        spellings="productlog",
    ),
    "mittag_leffler": Function(
        "a, b, u",
        "(mittag_leffler(a, a + b - 1, u) - (b - 1)*mittag_leffler(a, a + b, u))/a",
        Wavy("where(a > 1, -inf, -60)", "where(b > 0, 0, 2 - b)", "2*(1 + u)**max((1 - b)/a, 0)", "0.25"),
        spellings="mittagleffler mittaglefflere mlf",
        accepts="0 < a <= 2 and b >= -2",
    ),
    "legendre": _polynomial("legendre", spellings="legendrep"),
    "chebyshevt": _polynomial("chebyt"),
    "chebyshevu": _polynomial("chebyu"),
    "hermite": _polynomial("hermite", spellings="hermiteh"),
    "laguerre": _polynomial("laguerre", spellings="laguerrel"),
    "genlaguerre": _polynomial("genlaguerre", "n, a, u", others="a > -1"),
    "gegenbauer": _polynomial("gegenbauer", "n, a, u", "gegenbauerc", "a > -0.5"),
    "jacobi": _polynomial("jacobi", "n, a, b, u", "jacobip", "a > -1 and b > -1"),
}

TABLE = _FIRST | _LATER
FUNCTIONS = tuple(name for name in TABLE if not name.startswith("_"))

_INVERTIBLE = ("sin", "cos", "tan", "cot", "sec", "csc", "sinh", "cosh", "tanh", "coth", "sech", "csch")
_SPELLINGS = {
    **{word: name for name, row in TABLE.items() for word in (name, *row.spellings.split())},
    **{f"arc{name}": f"a{name}" for name in _INVERTIBLE},
    **{f"ar{name}": f"a{name}" for name in _INVERTIBLE if name.endswith("h")},
    **{f"{kind}{order}": f"bessel{kind}{order}" for kind in "jyik" for order in "01"},
    **{f"bessel_{kind}{order}": f"bessel{kind}{order}" for kind in "jyik" for order in "01"},
}


def function_named(word: str) -> str | None:
    """Return the function that a word spells, or None. Case counts only for spellings such as Ei and Si."""
    return _SPELLINGS.get(word) or _SPELLINGS.get(word.lower().removeprefix(BUILT_IN))


def yields(word: str) -> bool:
    """Return whether this function gives way to a user's name that is spelt the same."""
    return function_named(word) in _LATER and not word.startswith(BUILT_IN)


def arguments_of(name: str) -> list[str]:
    return TABLE[name].arguments.split(", ")


def is_imaginary_unit(word: str) -> bool:
    """Return whether a word is the imaginary unit in a file that has no other use for it."""
    return word in ("i", "I")


def constant_named(word: str) -> str | None:
    # A capital E is more often a forgotten parameter than Euler's number.
    name = {"infinity": "inf", "oo": "inf"}.get(word.lower(), word.lower())
    return name if name in CONSTANTS and word != "E" else None

"""The language's functions in ball arithmetic of any precision, by python-flint's Arb.

A ball is a midpoint with a radius that bounds its error. Arrays of balls are NumPy arrays of objects. A
function gives a ball that is not finite where it is undefined, and where the precision does not suffice to
tell.
"""

import math
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, lru_cache, reduce
from typing import Any

import numpy as np
from flint import acb, arb, ctx

from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import COMPARISONS, Call, Expr, Number, Symbol

PRECISIONS = (192, 640, 2304)  # in bits; they resolve the squares of distances of 1e-20, 1e-85 and 1e-300
_NAN = arb("nan")


@contextmanager
def precision(bits: int, terms: int = 1) -> Iterator[None]:
    """Work with so many bits and terms of a series, and leave flint's settings as they were."""
    before, ctx.prec, ctx.cap = (ctx.prec, ctx.cap), bits, terms
    try:
        yield
    finally:
        ctx.prec, ctx.cap = before


def _sign(u: arb) -> arb:
    return arb(1) if u > 0 else arb(-1) if u < 0 else u if u.is_zero() else _NAN


def _comparison(test: Callable[[float, float], bool]) -> Callable[[arb, arb], arb]:
    return lambda a, b: arb(int(test(float(sign), 0.0))) if (sign := _sign(a - b)).is_finite() else sign


def _real(z: acb) -> arb:
    return z.real if z.imag.contains(0) else _NAN


def _polygamma(order: arb, u: arb) -> arb:
    """Return ψ⁽ⁿ⁾(u), by the reflection formula for u < 0, where Arb would take |u| steps."""

    def psi(point: arb) -> arb:
        return _real(acb(point).polygamma(order))

    if not (u.mid() < 0 < order):
        return psi(u)
    fraction = u - u.mid().floor()
    return psi(fraction) - order.cos_pi() * (psi(1 - fraction) - psi(1 - u))


def _erfc_integral(order: arb, u: arb) -> arb:
    """Return exp(u²) iⁿerfc(u), by its three-term recurrence."""
    before, value = 2 / arb.pi().sqrt(), (u * u).exp() * u.erfc()
    for k in range(1, int(float(order)) + 1):
        before, value = value, (before - 2 * u * value) / (2 * k)
    return value


def _mittag_leffler(a: arb, b: arb, u: arb) -> arb:
    """Sum a hundred terms of the power series, which will do near zero, where formulas with it cancel.

    Beyond its minimum the gamma function grows ever faster, so a geometric series bounds the rest.
    """
    *first, last, following = _reciprocal_gammas(a.mid().man_exp(), b.mid().man_exp(), ctx.prec)
    if not ((ratio := abs(u * following / last)) < 0.9 and a * len(first) + b > 2):
        return _NAN
    return reduce(lambda total, each: total * u + each, first[::-1], arb(0, (last / (1 - ratio)).upper()))


@lru_cache(maxsize=64)
def _reciprocal_gammas(a: tuple[int, int], b: tuple[int, int], bits: int) -> list[arb]:
    """Return 1/Γ(ak + b) for a and b as mantissa and exponent. The balls depend on the `bits` in force."""
    return [(arb(a) * k + arb(b)).rgamma() for k in range(102)]


_SAME_NAME = (
    "exp expm1 log log1p sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh "
    "erf erfc gamma floor lambertw"
)
_BESSEL = {kind: getattr(arb, f"bessel_{kind}") for kind in "jyik"}
_FUNCTIONS: dict[str, Callable[..., arb]] = {
    **{name: getattr(arb, name) for name in _SAME_NAME.split()},
    **dict(
        zip(
            COMPARISONS,
            map(_comparison, (operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne)),
            strict=True,
        )
    ),
    **{f"bessel{kind}": lambda n, u, f=function: f(u, n) for kind, function in _BESSEL.items()},
    **{
        f"bessel{kind}{n}": lambda u, f=function, n=n: f(u, n)
        for kind, function in _BESSEL.items()
        for n in (0, 1)
    },
    **{
        f"{prefix}airy{kind}": lambda u, k=2 * index + bool(prefix): u.airy()[k]
        for prefix in ("", "_")
        for index, kind in enumerate(("ai", "bi"))
    },
    "abs": abs,
    "sign": _sign,
    "min": arb.min,
    "max": arb.max,
    "where": lambda test, a, b: (
        b if test.is_zero() else _NAN if test.contains(0) or not test.is_finite() else a
    ),
    "erfcx": lambda u: _erfc_integral(arb(0), u),
    "_erfcx": _erfc_integral,
    "polygamma": _polygamma,
    "expint": lambda n, u: u.expint(n),
    "expi": arb.ei,
    "sinint": arb.si,
    "cosint": arb.ci,
    "_ellipk": lambda u: arb.pi() / (2 * u.sqrt().agm()),
    "ellipe": lambda u: _real(acb(u).elliptic_e()),
    "_ellipf": lambda m, u: _real(acb.elliptic_f(u, m)),
    "_ellipe": lambda m, u: _real(acb.elliptic_e_inc(u, m)),
    "_hyp2f1": lambda a, b, c, u: u.hypgeom_2f1(a, b, c),
    "gammainc": lambda a, u: u.gamma_lower(a, regularized=1),
    "gammaincc": lambda a, u: u.gamma_upper(a, regularized=1),
    "betainc": lambda a, b, u: u.beta_lower(a, b, regularized=1),
    "mittag_leffler": _mittag_leffler,
}
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: reduce(operator.add, terms),
    "neg": operator.neg,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
}


@cache
def ball_function(name: str, count: int, elementwise: bool = True) -> Callable[..., Any]:
    """Return an operator or a primitive function of `count` arguments, for balls or for arrays of them."""
    function = _FUNCTIONS.get(name, lambda *_: _NAN)
    return ARITHMETIC.get(name) or (np.frompyfunc(function, count, 1) if elementwise else function)


def as_balls(values: Any) -> Array:
    """Return floats as exact balls."""
    return np.asarray(np.frompyfunc(arb, 1, 1)(np.asarray(values, float).astype(object)), object)


def _is_short_decimal(value: Any) -> Any:
    return ((value * 1e6 + 0.5) // 1 / 1e6 == value) & (abs(value) < 1e9)


def _is_whole_degrees(value: Any) -> Any:
    """Return whether a float is a multiple of pi/180, to within the rounding of a product such as 2*pi/3."""
    degrees = (value * (180 / math.pi) + 0.5) // 1
    return (abs(degrees * (math.pi / 180) - value) < 3e-16 * abs(value)) & (abs(degrees) < 1e6)


def is_round(value: Any) -> Any:
    """Return whether a float, or each of an array, stands for a short decimal or a simple fraction of pi."""
    return _is_short_decimal(value) | _is_whole_degrees(value)


def as_meant(value: float) -> arb:
    """Return a float as a ball, which holds the number that it stands for if it `is_round`.

    A domain that ends at the float nearest to 2 pi is meant to end where a closed curve closes.
    """
    if _is_whole_degrees(value):
        return round(math.degrees(value)) * arb.pi() / 180
    return arb(round(value * 1e6)) / 10**6 if _is_short_decimal(value) else arb(value)


def as_floats(balls: Any) -> tuple[Array, Array]:
    """Return the midpoints and the radii. The radius is infinite where the ball is not finite."""
    balls = np.asarray(balls, object)
    radii = np.asarray(np.frompyfunc(arb.rad, 1, 1)(balls), object).astype(float)
    return balls.astype(float), radii


def constant_ball(tree: Expr) -> Any:
    """Return the ball for a tree of numbers, each with the exact value that it was written or folded from."""
    match tree:
        case Number(value) if tree.is_exact:
            return arb(value)
        case Symbol(name):
            return arb.pi() if name == "pi" else arb.const_e()
        case Number(value):
            if tree.folded_from is not None:
                return constant_ball(tree.folded_from)
            is_decimal = math.isfinite(value) and not _is_whole_degrees(value)
            return arb(repr(float(value))) if is_decimal else as_meant(float(value))
    assert isinstance(tree, Call)
    return ball_function(tree.name, len(tree.args))(*map(constant_ball, tree.args))


def accurate_constant(tree: Expr) -> float | None:
    """Return the float nearest to a tree of numbers, or None if no precision that is tried decides it.

    A value that is too small for floats becomes the smallest of them, and not zero.
    """
    for bits in PRECISIONS:
        with precision(bits):
            if (ball := constant_ball(tree)).is_finite() and (
                ball.rel_accuracy_bits() > 55 or float(ball.rad()) == 0 == float(ball)
            ):
                return 0.0 if ball.contains(0) else float(ball) or math.copysign(5e-324, float(ball.sgn()))
    return None

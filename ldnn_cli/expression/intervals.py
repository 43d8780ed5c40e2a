"""The language's functions on intervals, for many intervals at once.

A result holds every value that the function takes where it is defined, and is NaN where it is defined
nowhere. Ends are rounded to the nearest float, as samples are, so that an exact zero stays one.
"""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ldnn_cli.expression.calculus import template
from ldnn_cli.expression.functions import TABLE, Monotone, Wavy, arguments_of
from ldnn_cli.expression.numeric import Array, evaluate, numpy_function
from ldnn_cli.expression.tree import Call, Expr, Number, Symbol


class Interval(NamedTuple):
    """The intervals [low, high], where both ends may be arrays."""

    low: Any
    high: Any

    @property
    def width(self) -> Array:
        return np.asarray(np.where(self.high > self.low, self.high - self.low, 0.0))

    @property
    def largest(self) -> Array:
        return np.asarray(np.maximum(np.abs(self.low), np.abs(self.high)))

    @property
    def smallest(self) -> Array:
        """The least magnitude."""
        return np.asarray(np.maximum(np.maximum(self.low, -self.high), 0.0))

    def holds(self, value: Any) -> Array:
        return np.asarray((self.low <= value) & (value <= self.high))

    def within(self, other: "Interval") -> "Interval":
        """Intersect two enclosures of the same quantity. Where rounding makes them disjoint, `other` is
        believed.
        """
        low, high = np.fmax(self.low, other.low), np.fmin(self.high, other.high)
        return choose(low > high, other, Interval(low, high))


WHOLE_LINE = Interval(-np.inf, np.inf)


def choose(mask: Any, a: Interval, b: Interval) -> Interval:
    return Interval(np.where(mask, a.low, b.low), np.where(mask, a.high, b.high))


def hull(a: Interval, b: Interval) -> Interval:
    return Interval(np.fmin(a.low, b.low), np.fmax(a.high, b.high))


def _between(a: Any, b: Any) -> Interval:
    return Interval(np.minimum(a, b), np.maximum(a, b))


def _at_ends(function: Callable[[Any], Any], u: Interval) -> Interval:
    return _between(function(u.low), function(u.high))


def _clipped(u: Interval, low: float, high: float) -> Interval:
    outside = np.where((u.high < low) | (u.low > high), np.nan, 0.0)
    return Interval(np.maximum(u.low, low) + outside, np.minimum(u.high, high) + outside)


def _add(a: Interval, b: Interval) -> Interval:
    return Interval(a.low + b.low, a.high + b.high)


def _negate(u: Interval) -> Interval:
    return Interval(-u.high, -u.low)


def _multiply(a: Interval, b: Interval) -> Interval:
    products = [p * q for p in a for q in b]
    low, high = reduce(np.minimum, products), reduce(np.maximum, products)
    if np.isnan(low).any():  # an infinite end is never reached, so zero times it is zero
        undefined = np.where(np.isnan(a.low) | np.isnan(b.low), np.nan, 0.0)
        products = [np.where(np.isnan(product), undefined, product) for product in products]
        low, high = reduce(np.minimum, products), reduce(np.maximum, products)
    return Interval(low, high)


def _reciprocal(u: Interval) -> Interval:
    low, high = np.divide(1.0, u.high), np.divide(1.0, u.low)
    return Interval(
        np.where((u.low < 0) & (u.high >= 0), -np.inf, low),
        np.where((u.low <= 0) & (u.high > 0), np.inf, high),
    )


def _power(base: Interval, exponent: Interval) -> Interval:
    if np.ndim(exponent.low) or exponent.low != exponent.high:
        positive = _clipped(base, 0.0, np.inf)
        found = hull(*(_between(np.power(positive.low, p), np.power(positive.high, p)) for p in exponent))
        # A negative base has real powers only at whole exponents.
        return choose((base.low < 0) & (np.floor(exponent.high) >= exponent.low), WHOLE_LINE, found)
    power = float(exponent.low)
    if power < 0:
        return _reciprocal(_power(base, Interval(-power, -power)))
    if not power.is_integer():
        base = _clipped(base, 0.0, np.inf)
    elif power % 2 == 0:
        base = Interval(base.smallest, base.largest)
    return Interval(np.power(base.low, power), np.power(base.high, power))


def _meets(u: Interval, first: float, period: float) -> Array:
    """Return whether `u` holds one of the points first + k·period, for a whole k."""
    return np.asarray(np.ceil((u.low - first) / period) <= np.floor((u.high - first) / period))


def _wave(function: Callable[[Any], Any], crest: float) -> Callable[[Interval], Interval]:
    """Return the enclosure of sine or cosine, given a point `crest` at which the function is 1."""

    def enclosure(u: Interval) -> Interval:
        ends, long = _at_ends(function, u), u.high - u.low >= 2 * np.pi
        return Interval(
            np.where(long | _meets(u, crest + np.pi, 2 * np.pi), -1.0, ends.low),
            np.where(long | _meets(u, crest, 2 * np.pi), 1.0, ends.high),
        )

    return enclosure


def _tan(u: Interval) -> Interval:
    low, high = np.tan(u.low), np.tan(u.high)
    return choose((u.high - u.low >= np.pi) | (low > high), WHOLE_LINE, Interval(low, high))


def _convex(function: Callable[[Any], Any], slope: Callable[[Any], Any], u: Interval) -> Interval:
    """Enclose a function of one sign whose magnitude has a single minimum, so that it is largest
    at an end.
    """
    ends = _at_ends(function, u)
    return choose(slope(u.low) * slope(u.high) < 0, hull(ends, Interval(0.0, 0.0)), ends)


def _holds_a_pole(u: Interval) -> Array:
    """Return whether `u` holds a pole of the gamma function, that is, one of 0, -1, -2, ..."""
    return np.asarray(np.ceil(u.low) <= np.minimum(u.high, 0.0))


_GAMMA_MINIMUM = 1.4616321449683623  # where Γ is least on the positive axis


def _gamma(u: Interval) -> Interval:
    gamma, polygamma = numpy_function("gamma"), numpy_function("polygamma")
    positive = Interval(
        gamma(np.clip(_GAMMA_MINIMUM, u.low, u.high)), np.maximum(gamma(np.abs(u.low)), gamma(u.high))
    )
    negative = _convex(gamma, lambda z: polygamma(0, z), u)
    return choose(u.low >= 0, positive, choose(_holds_a_pole(u), WHOLE_LINE, negative))


def _polygamma(order: Interval, u: Interval) -> Interval:
    polygamma, n = numpy_function("polygamma"), np.max(order.low)
    found = _convex(lambda z: polygamma(n, z), lambda z: polygamma(n + 1, z), u)
    return choose(_holds_a_pole(u) | (order.low != n) | (order.high != n), WHOLE_LINE, found)


def _oscillating(name: str, u: Interval) -> Interval:
    """Enclose a Bessel function J, or Y from 2 on, by linear interpolation and its error bound |f''| h²/8.

    The function and its second derivative both stay below 1/sqrt(max(|u|, 1)).
    """
    envelope = 1 / np.sqrt(np.maximum(u.smallest, 1.0))
    ends, bulge = _at_ends(numpy_function(name), u), envelope * (u.high - u.low) ** 2 / 8
    found = Interval(np.fmax(ends.low - bulge, -envelope), np.fmin(ends.high + bulge, envelope))
    return choose(np.isnan(u.low), u, found)


def _bessel_j(name: str, u: Interval) -> Interval:
    # Near the origin J1 rises and J0 is a cap, which keeps their values there tight.
    # The first maximum of J1 is at 1.84.
    near = _at_ends(numpy_function(name), u if name == "besselj1" else Interval(u.smallest, u.largest))
    return choose(u.largest < 1.8, near, _oscillating(name, u))


def _bessel_y(name: str, u: Interval) -> Interval:
    return hull(
        _at_ends(numpy_function(name), _clipped(u, 0.0, 2.0)), _oscillating(name, _clipped(u, 2.0, np.inf))
    )


def _truth(certain: Any, possible: Any, a: Interval, b: Interval) -> Interval:
    """Enclose a comparison: [1, 1] where it is certain, [0, 1] where it is only possible, and else [0, 0]."""
    undefined = np.where(np.isnan(a.low) | np.isnan(b.low), np.nan, 0.0)
    return Interval(certain + undefined, possible + undefined)


def _equal(a: Interval, b: Interval) -> Interval:
    return _truth((a.low >= b.high) & (a.high <= b.low), (a.low <= b.high) & (a.high >= b.low), a, b)


def _where(test: Interval, a: Interval, b: Interval) -> Interval:
    found = choose(test.largest == 0, b, choose(test.holds(0.0), hull(a, b), a))
    return choose(np.isnan(test.low), test, found)


def _expi(u: Interval) -> Interval:
    """Enclose Ei, which falls to a logarithmic pole at zero and rises from there."""
    ends = _at_ends(numpy_function("expi"), u)
    return Interval(np.where(u.holds(0.0), -np.inf, ends.low), ends.high)


def _wavy(name: str, shape: Wavy, orders: list[Any], u: Interval) -> Interval:
    """Enclose an oscillating function: between its end values and its tangents there on a short interval, and
    by its extremes on a long one.
    """
    names = arguments_of(name)

    def formula(text: str, at: Any) -> Array:
        return evaluate(template(text, name), dict(zip(names, [*orders, at], strict=True)))

    u = _clipped(u, float(np.max(formula(shape.low, 0.0))), np.inf)
    first, last, height, span = (formula(text, u.largest) for text in shape[:4])
    values = [numpy_function(name)(*orders, end) for end in u]
    slopes = [formula(TABLE[name].slope, end) for end in u]
    ends = Interval(np.fmin(*values), np.fmax(*values))
    tangents = values[0] + slopes[0] * u.width, values[1] - slopes[1] * u.width
    turning = hull(ends, Interval(np.fmin(*tangents), np.fmax(*tangents)))
    short = choose(np.sign(slopes[0]) * np.sign(slopes[1]) > 0, ends, turning)
    plain = (u.width < span) & np.isfinite(slopes[0] + slopes[1])
    found = choose(plain, short, hull(ends, Interval(-height, height)))
    # At a pole SciPy does not tell the sign.
    found = choose((u.low == 0) & ~np.isfinite(values[0]), WHOLE_LINE, found)
    return choose(np.isnan(u.low) | (u.high < first) | (u.low > last), ends, found)


_OTHERS: dict[str, Callable[..., Interval]] = {
    "+": lambda *terms: reduce(_add, terms),
    "neg": _negate,
    "*": _multiply,
    "/": lambda a, b: _multiply(a, _reciprocal(b)),
    "**": _power,
    "min": lambda a, b: Interval(np.minimum(a.low, b.low), np.minimum(a.high, b.high)),
    "max": lambda a, b: Interval(np.maximum(a.low, b.low), np.maximum(a.high, b.high)),
    "where": _where,
    "<": lambda a, b: _truth(a.high < b.low, a.low < b.high, a, b),
    "<=": lambda a, b: _truth(a.high <= b.low, a.low <= b.high, a, b),
    ">": lambda a, b: enclose("<", b, a),
    ">=": lambda a, b: enclose("<=", b, a),
    "==": _equal,
    "!=": lambda a, b: _add(Interval(1.0, 1.0), _negate(_equal(a, b))),
    "sin": _wave(np.sin, np.pi / 2),
    "cos": _wave(np.cos, 0.0),
    "tan": _tan,
    "expi": _expi,
    "gamma": _gamma,
    "polygamma": _polygamma,
    "besselj0": lambda u: _bessel_j("besselj0", u),
    "besselj1": lambda u: _bessel_j("besselj1", u),
    "bessely0": lambda u: _bessel_y("bessely0", u),
    "bessely1": lambda u: _bessel_y("bessely1", u),
}


def enclose(name: str, *args: Interval) -> Interval:
    """Return the range of an operator or a primitive function over these intervals."""
    if name in _OTHERS:
        return _OTHERS[name](*args)
    shape, orders, u = TABLE[name].shape, [order.low for order in args[:-1]], args[-1]
    if isinstance(shape, Wavy):
        return _wavy(name, shape, orders, u)
    assert isinstance(shape, Monotone)
    if shape.even:
        u = Interval(u.smallest, u.largest)
    elif shape != Monotone():
        u = _clipped(u, shape.low, shape.high)
    return _at_ends(partial(numpy_function(name), *orders), u)


def enclosure(tree: Expr, box: Mapping[str, Interval]) -> Interval:
    """Return the natural interval extension of a formula over a box. Anything but a formula is unbounded."""
    match tree:
        case Number(value):
            return Interval(value, value)
        case Symbol(name):
            return box[name]
        case Call(name, args):
            return enclose(name, *(enclosure(arg, box) for arg in args))
    return WHOLE_LINE

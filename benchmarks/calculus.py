"""Seeded problems that need calculus before they can be discretised, with solutions in closed form."""

import cmath
import math
import random
from collections.abc import Callable

from benchmarks.manufactured import Source, random_waves


def _inner_integral(rng: random.Random) -> Source:
    """A Volterra equation whose kernel exp(-a (x - s)) is written with an integral of its own."""
    u, a, xi = random_waves(rng, rng.choice([3, 10])), rng.uniform(1.5, 6), rng.uniform(-1, 1)
    wave = f"2/pi*{a!r}*cos(w*(x - s))/({a * a!r} + w^2)"
    integral = rng.choice(
        [
            f"int(int({wave}, w, 0, inf)*y(s), s, 0, x)",
            f"int(int({wave}*y(s), s, 0, x), w, 0, inf)",
            f"int(int(exp(-w*(x - s))*(x - s), w, {a!r}, inf)*y(s), s, 0, x)",
            f"int(exp(sin(s) - sin(x) - int({a!r} - cos(w), w, s, x))*y(s), s, 0, x)",
            f"int((1 - int({a!r}*x*exp({a!r}*(w*x - x)), w, s/x, 1))*y(s), s, 0, x)",
        ]
    )
    free = f"{u.text('x')} - {xi!r}*{u.convolved(-a + 0j, 0.0, None).text('x')}"
    return {"equation": f"y(x) = {free} + {xi!r}*{integral}", "exact": u.text("x")}


def _derivative_of_an_integral(rng: random.Random) -> Source:
    if rng.random() < 0.5:
        u, a = random_waves(rng, 5), rng.uniform(1.5, 6)
        free = f"{u.text('x')} + {u.convolved(-a + 0j, 0.0, None).derivative(1).text('x')}"
        return {
            "equation": f"y(x) + diff(int(exp({a!r}*(s - x))*y(s), s, 0, x), x) = {free}",
            "exact": u.text("x"),
        }
    alpha, start, power = rng.uniform(0.15, 0.85), rng.choice([0.0, rng.uniform(0.5, 2)]), rng.uniform(1, 3)
    exact = f"{start!r} + x^{power!r}"
    terms = ((start, 0.0), (1.0, power))
    free = " + ".join(
        f"{c!r}*gamma({p + 1!r})/gamma({p + 1!r} - {alpha!r})*x^({p!r} - {alpha!r})" for c, p in terms
    )
    derivative = f"diff(int((x - s)^(-{alpha!r})*y(s), s, 0, x), x)/gamma(1 - {alpha!r})"
    return {"equation": f"{derivative} + y(x) = {free} + {exact}", "exact": exact}


def _periodic(rng: random.Random) -> Source:
    """An equation for 1 + cos(nx), on which each operator acts as a factor."""
    n, lag, a = rng.randint(1, 4), rng.uniform(0.2, 9), rng.uniform(0.7, 3)
    operator, at_zero, at_n = rng.choice(
        [
            (f"y(x - {lag!r})", 1.0, cmath.exp(-1j * n * lag)),
            (f"int(y(x + s), s, 0, {lag!r})/{lag!r}", 1.0, (cmath.exp(1j * n * lag) - 1) / (1j * n * lag)),
            (f"{a!r}*int(exp({a!r}*(s - x))*y(s), s, -inf, x)", 1.0, a / (a + 1j * n)),
        ]
    )
    has_derivative = rng.random() < 0.5
    factor = 2 + at_n + 1j * n * has_derivative
    free = f"{2 + at_zero!r} + {factor.real!r}*cos({n}*x) - ({factor.imag!r})*sin({n}*x)"
    equation = "y'(x) + " * has_derivative + f"2*y(x) + {operator} = {free}"
    return {"domain": [0, "2*pi"], "equation": equation, "conditions": "periodic", "exact": f"1 + cos({n}*x)"}


def _unsettled_free_term(rng: random.Random) -> Source:
    """The kernel is exp(-s)/(1 + x)^2, so the solution is the free term plus a multiple of 1/(1 + x)^2."""
    k, xi = rng.uniform(0.5, 4), rng.uniform(-1, 1)
    free, moment = rng.choice(
        [("x^2", 2.0), ("sqrt(x + 1)", "exp(1)*uppergamma(1.5, 1)"), (f"cos({k!r}*x)", 1 / (1 + k * k))]
    )
    share = f"{xi!r}*({moment})/(1 - {xi!r}*exp(1)*expint(2, 1))"
    equation = f"y(x) = {free} + {xi!r}*int(exp(-s)/(1 + x)^2*y(s), s, 0, inf)"
    return {"domain": [0, "inf"], "equation": equation, "exact": f"{free} + {share}/(1 + x)^2"}


def _general_order(rng: random.Random) -> Source:
    """A Caputo derivative of a power, whose order is high, varies, or is integrated over."""
    kind, power = rng.choice(["high", "varying", "distributed"]), rng.choice([4.0, rng.uniform(4, 6)])
    low = rng.uniform(2.1, 3.9) if kind == "high" else rng.uniform(0.1, 1.4)
    high, factor = low + rng.uniform(0.1, 0.5) * (kind != "high"), f"gamma({power + 1!r})"
    order = f"({low!r} + {high - low!r}*x^2)"
    left, right = f"caputo(y, {order})", f"{factor}/gamma({power + 1!r} - {order})*x^({power!r} - {order})"
    if kind == "distributed":
        left = f"int(gamma({power + 1!r} - a)*caputo(y, a), a, {low!r}, {high!r})"
        right = f"{factor}*(x^{power - low!r} - x^{power - high!r})/log(x)"
    conditions = ["y" + "'" * k + "(0) = 0" for k in range(math.ceil(high))]
    return {
        "equation": f"{left} + y(x) = {right} + x^{power!r}",
        "conditions": conditions,
        "exact": f"x^{power!r}",
    }


CALCULUS: dict[str, Callable[[random.Random], Source]] = {
    "inner integral": _inner_integral,
    "derivative of an integral": _derivative_of_an_integral,
    "periodic extension": _periodic,
    "unsettled free term": _unsettled_free_term,
    "general fractional order": _general_order,
}

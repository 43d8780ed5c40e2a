"""Seeded problems with known solutions.

Each is built backward: choose what stands under the integral, integrate it in closed form, and call
the rest g. No quadrature is involved, so the solver's own cannot hide an error.
"""

import cmath
import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

Source = dict[str, Any]

# Each nonlinearity in y, with its inverse in u.
NONLINEARITIES = {
    "y": "u",
    "y**2": "sqrt(u)",
    "y**3": "u**(1/3)",
    "exp(y)": "log(u)",
    "log(y)": "exp(u)",
    "1/y": "1/u",
    "sqrt(y)": "u**2",
    "sin(y)": "asin(u)",
    "tanh(y)": "atanh(u)",
    "y/(1 + y)": "u/(1 - u)",
}


@dataclass(frozen=True)
class Waves:
    """The real part of a sum of terms c*exp(r*z)."""

    terms: tuple[tuple[complex, complex], ...]

    def text(self, z: str) -> str:
        def term(c: complex, r: complex) -> str:
            wave = f"({c.real!r}*cos({r.imag!r}*{z}) - ({c.imag!r})*sin({r.imag!r}*{z}))"
            return f"exp({r.real!r}*{z})*{wave}"

        return "(" + " + ".join(term(complex(c), complex(r)) for c, r in self.terms) + ")"

    def derivative(self, order: int) -> "Waves":
        return Waves(tuple((c * r**order, r) for c, r in self.terms))

    def at(self, z: float) -> float:
        return sum(c * cmath.exp(r * z) for c, r in self.terms).real

    def convolved(self, rate: complex, lower: float | None, upper: float | None) -> "Waves":
        """The integral of Re exp(rate*(z - s)) times this; a limit of None is z."""
        terms = []
        for c, r in self.terms:
            for q in (rate, rate.conjugate()):
                for limit, sign in ((upper, 0.5), (lower, -0.5)):
                    part = sign * c / (r - q)
                    terms.append((part, r) if limit is None else (part * cmath.exp((r - q) * limit), q))
        return Waves(tuple(terms))


def random_waves(rng: random.Random, frequency: float) -> Waves:
    """Between 0.2 and 0.8 for z >= 0, so that every nonlinearity can be inverted."""
    rates = (complex(-rng.uniform(0, 1), rng.uniform(0.3, 1) * frequency) for _ in range(2))
    return Waves(((0.5, 0), *((cmath.rect(0.15, rng.uniform(0, 6.3)), rate) for rate in rates)))


def _nonlinearity(rng: random.Random, u: str) -> tuple[str, str, float]:
    """phi as a function of y(s), the solution y for which phi(y) = u, and y's random scale."""
    phi, inverse = rng.choice(list(NONLINEARITIES.items()))
    scale = 10.0 ** rng.choice([0, 0, rng.randint(-12, 9)])
    return phi.replace("y", f"(y(s)/{scale!r})"), f"{scale!r}*({inverse.replace('u', u)})", scale


def _kernel(rng: random.Random, distance: str) -> tuple[complex, str]:
    rate = complex(-rng.uniform(1.5, 10), rng.choice([0, rng.uniform(1, 30)]))
    return rate, f"exp({rate.real!r}*{distance})*cos({rate.imag!r}*{distance})"


def random_interval(rng: random.Random) -> tuple[float, float, str]:
    """Its start and length, and the coordinate that runs from 0 to 1 over it."""
    length = rng.choice([1.0, 1.0, 2.0 ** rng.randint(-8, 8)])
    start = rng.choice([0.0, 0.0, length * rng.randint(-3, 5)])
    return start, length, f"((x - ({start!r}))/{length!r})"


def _second_kind(domain: list[Any], exact: str, factor: float, closed: str, integral: str) -> Source:
    equation = f"y(x) = {exact} - {factor!r}*({closed}) + {factor!r}*{integral}"
    return {"domain": domain, "equation": equation, "exact": exact}


def _convolution(rng: random.Random, form: str) -> Source:
    a, length, z = random_interval(rng)
    u = random_waves(rng, rng.choice([3, 10, 60] if form == "volterra" else [3, 10, 30]))
    phi, exact, scale = _nonlinearity(rng, u.text(z))
    distance = "abs(x - s)" if form == "kink" else "(x - s)"
    rate, kernel = _kernel(rng, f"{distance}/{length!r}")
    # Fredholm terms are kept contractive, so that no other solution lies nearer to g.
    xi = rng.uniform(-1, 1) * (0.3 if form == "volterra" else 0.02)
    closed = u.convolved(rate, 0.0, None).text(z)
    if form == "kink":
        closed += " + " + u.convolved(-rate, None, 1.0).text(z)
    elif form == "fredholm":
        closed, xi = u.convolved(rate, 0.0, 1.0).text(z), xi * math.exp(rate.real)
    upper = "x" if form == "volterra" else repr(a + length)
    integral = f"int({kernel}*{phi}, s, {a!r}, {upper})/{length!r}"
    return _second_kind([a, a + length], exact, scale * xi, closed, integral)


def random_powers(rng: random.Random) -> list[tuple[float, float]]:
    return [(0.5, 0.0), (rng.uniform(-0.15, 0.15), rng.uniform(0.25, 1.8)), (rng.uniform(-0.15, 0.15), 2.0)]


def power_text(powers: list[tuple[float, float]], z: str) -> str:
    return "(" + " + ".join(f"({c!r})*{z}**{p!r}" for c, p in powers) + ")"


def abel_integral(powers: list[tuple[float, float]], alpha: float) -> list[tuple[float, float]]:
    """The integral of (z - s)**-alpha times the powers."""
    return [
        (c * math.gamma(p + 1) * math.gamma(1 - alpha) / math.gamma(p + 2 - alpha), p + 1 - alpha)
        for c, p in powers
    ]


def _weakly_singular(rng: random.Random) -> Source:
    a, length, z = random_interval(rng)
    powers, alpha = random_powers(rng), rng.choice([0.5, 0.25, 0.75, 0.875, 0.125])
    phi, exact, scale = _nonlinearity(rng, power_text(powers, z))
    spellings = [
        f"((x - s)/{length!r})**(-{alpha})",
        f"exp(-{alpha}*log(abs(s - x)/{length!r}))",
        f"1/(x/{length!r} - s/{length!r})**{alpha}",
    ]
    integral = f"int({rng.choice(spellings)}*{phi}, s, {a!r}, x)/{length!r}"
    xi = rng.uniform(-0.03, 0.03) * (1 - alpha)
    return _second_kind(
        [a, a + length], exact, scale * xi, power_text(abel_integral(powers, alpha), z), integral
    )


def _singular_fredholm(rng: random.Random) -> Source:
    phi, exact, scale = _nonlinearity(rng, "(0.3 + 0.4*x)")
    alpha = rng.choice([0.0, 0.25, 0.5, 0.75])
    if alpha:
        kernel, p, q = f"abs(x - s)**(-{alpha})", 1 - alpha, 2 - alpha
        even, odd = f"(x**{p} + (1 - x)**{p})/{p}", f"((1 - x)**{q} - x**{q})/{q}"
    else:
        kernel, even = "log(abs(x - s))", "(x*log(x) + (1 - x)*log(1 - x) - 1)"
        odd = "(((1 - x)**2*log(1 - x) - x**2*log(x))/2 + (2*x - 1)/4)"
    closed = f"(0.3 + 0.4*x)*{even} + 0.4*{odd}"
    return _second_kind(
        [0, 1], exact, scale * rng.uniform(-0.005, 0.005), closed, f"int({kernel}*{phi}, s, 0, 1)"
    )


def _local_feature(rng: random.Random) -> Source:
    """A peak, a kink, a cusp or a layer in the solution."""
    c, w = rng.uniform(0.05, 0.95), 10 ** rng.uniform(-5, -1)
    shape, primitive = rng.choice(
        [
            (f"exp(-((x - {c!r})/{w!r})**2)", f"{w!r}*sqrt(pi)/2*erf((x - {c!r})/{w!r})"),
            (f"1/(1 + ((x - {c!r})/{w!r})**2)", f"{w!r}*atan((x - {c!r})/{w!r})"),
            (f"abs(x - {c!r})", f"(x - {c!r})*abs(x - {c!r})/2"),
            (f"sqrt(abs(x - {c!r}))", f"(x - {c!r})*sqrt(abs(x - {c!r}))*2/3"),
            (f"where(x <= {c!r}, 1, 0)", f"min(x, {c!r})"),
            (f"exp((x - 1)/{w!r})", f"{w!r}*exp((x - 1)/{w!r})"),
        ]
    )
    phi, exact, scale = _nonlinearity(rng, f"(0.3 + 0.4*{shape})")
    upper = rng.choice(["x", "1"])

    def at(z: str) -> str:
        return "(" + primitive.replace("(x", f"({z}") + ")"

    closed = f"(1 + x)*(0.3*{upper} + 0.4*({at(upper)} - {at('0')}))"
    return _second_kind(
        [0, 1], exact, scale * rng.uniform(-0.02, 0.02), closed, f"int((1 + x)*{phi}, s, 0, {upper})"
    )


def _first_kind(rng: random.Random) -> Source:
    if rng.random() < 0.5:
        u, (rate, kernel) = random_waves(rng, rng.choice([3, 20])), _kernel(rng, "(x - s)")
        exact, right = u.text("x"), u.convolved(rate, 0.0, None).text("x")
    else:
        powers, alpha = random_powers(rng), rng.uniform(0.2, 0.8)
        exact, kernel = power_text(powers, "x"), f"(x - s)**(-{alpha!r})"
        right = power_text(abel_integral(powers, alpha), "x")
    return {
        "domain": [0, rng.choice([1, 3])],
        "equation": f"int({kernel}*y(s), s, 0, x) = {right}",
        "exact": exact,
    }


def _integro_differential(rng: random.Random) -> Source:
    u, order, end = random_waves(rng, rng.choice([3, 15])), rng.randint(1, 4), rng.choice([1.0, 2.0])
    inner, (rate, kernel), xi = rng.randint(0, order), _kernel(rng, "(x - s)"), rng.uniform(-0.5, 0.5)
    y, primes = u.text("x"), "'" * order
    closed = u.derivative(inner).convolved(rate, 0.0, None).text("x")
    right = f"{u.derivative(order).text('x')} + {y}**3/4 - {xi!r}*{closed}"
    left = f"y{primes}(x) + y(x)**3/4 - {xi!r}*int({kernel}*y{primes[:inner]}(s), s, 0, x)"
    boundary = rng.random() < 0.5 and end == 1
    places = [(k // 2, end * (k % 2)) if boundary else (k, 0.0) for k in range(order)]
    conditions = [f"y{primes[:k]}({z}) = {u.derivative(k).at(z)!r}" for k, z in places]
    return {"domain": [0, end], "equation": f"{left} = {right}", "conditions": conditions, "exact": y}


def _system(rng: random.Random) -> Source:
    count = rng.randint(2, 4)
    waves, scales = (
        [random_waves(rng, 8) for _ in range(count)],
        [10.0 ** rng.randint(-6, 6) for _ in range(count)],
    )
    names, equations = ["u", "v", "w", "z"][:count], []
    for i, name in enumerate(names):
        j, (rate, kernel), xi = (i + 1) % count, _kernel(rng, "(x - s)"), rng.uniform(-1, 1)
        known = f"{waves[i].text('x')} - {xi!r}*{waves[j].convolved(rate, 0.0, None).text('x')}"
        integral = f"int({kernel}*{names[j]}(s)/{scales[j]!r}, s, 0, x)"
        equations.append(f"{name}(x) = {scales[i]!r}*({known} + {xi!r}*{integral})")
    exact = {name: f"{scale!r}*{u.text('x')}" for name, scale, u in zip(names, scales, waves, strict=True)}
    return {"domain": [0, rng.choice([1, 5])], "equations": equations, "exact": exact}


def _fractional(rng: random.Random) -> Source:
    order = rng.choice([rng.uniform(0.3, 0.99), rng.uniform(1.01, 1.95)])
    powers = [(rng.uniform(-1, 1), order), (rng.uniform(-1, 1), 2.0)]
    derivative = [(c * math.gamma(p + 1) / math.gamma(p + 1 - order), p - order) for c, p in powers]
    y = f"(1 + {power_text(powers, 'x')})"
    equation = f"caputo(y, {order!r}) + sin(y(x)) = {power_text(derivative, 'x')} + sin{y}"
    return {
        "domain": [0, 1],
        "equation": equation,
        "conditions": ["y(0) = 1", "y'(0) = 0"][: math.ceil(order)],
        "exact": y,
    }


def _delay(rng: random.Random) -> Source:
    u, xi, lag = random_waves(rng, 5), rng.uniform(-1, 1), rng.uniform(0.3, 1.5)
    moved = rng.choice([f"(x - {lag!r})", f"({lag / 2!r}*x)"])
    known = f"{u.derivative(1).text('x')} - {xi!r}*{u.text(moved)}**2"
    return {
        "domain": [0, 4],
        "equation": f"y'(x) = {known} + {xi!r}*y{moved}**2",
        "conditions": [f"y(0) = {u.at(0)!r}"],
        "history": u.text("x"),
        "exact": u.text("x"),
    }


def _half_line(rng: random.Random) -> Source:
    decay, reach, xi = rng.uniform(0.3, 2), rng.uniform(2.5, 5), rng.uniform(-0.8, 0.8)
    if rng.random() < 0.3:
        exact = f"1/(1 + {decay!r}*x)**2"
        return _second_kind(
            [0, "inf"], exact, xi / 4, f"exp(-x)/{3 * decay!r}", "int(exp(-x)*y(s)**2, s, 0, inf)"
        ) | {"initial_guess": exact + "*0.9"}
    closed = f"{2 * reach / (reach**2 - decay**2)!r}*exp(-{decay!r}*x) - exp(-{reach!r}*x)/{reach - decay!r}"
    return _second_kind(
        [0, "inf"], f"exp(-{decay!r}*x)", xi, closed, f"int(exp(-{reach!r}*abs(x - s))*y(s), s, 0, inf)"
    )


def _two_variables(rng: random.Random) -> Source:
    u, v, xi = random_waves(rng, 4), random_waves(rng, 4), rng.uniform(-0.3, 0.3)
    phi, inverse = rng.choice([("u(s, r)", "{}"), ("u(s, r)**2", "sqrt({})"), ("exp(u(s, r))", "log({})")])
    exact, limits = (
        inverse.format(f"{u.text('x')}*{v.text('t')}"),
        [rng.choice([None, 1.0]) for _ in range(2)],
    )
    closed = f"{u.convolved(-1.5, 0.0, limits[0]).text('x')}*{v.convolved(-1.25, 0.0, limits[1]).text('t')}"
    integral = (
        f"int(int(exp(1.5*(s - x) + 1.25*(r - t))*{phi}, r, 0, {limits[1] or 't'}), s, 0, {limits[0] or 'x'})"
    )
    return {
        "domain": {"x": [0, 1], "t": [0, 1]},
        "equation": f"u(x, t) = {exact} + {xi!r}*({integral} - {closed})",
        "exact": exact,
    }


KINDS: dict[str, Callable[[random.Random], Source]] = {
    "volterra": lambda rng: _convolution(rng, "volterra"),
    "fredholm": lambda rng: _convolution(rng, "fredholm"),
    "kinked kernel": lambda rng: _convolution(rng, "kink"),
    "singular volterra": _weakly_singular,
    "singular fredholm": _singular_fredholm,
    "peak, kink or layer": _local_feature,
    "first kind": _first_kind,
    "integro-differential": _integro_differential,
    "system": _system,
    "fractional": _fractional,
    "delay": _delay,
    "half-line": _half_line,
    "two variables": _two_variables,
}

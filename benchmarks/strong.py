"""Seeded problems that are complex, have a pole or an unbounded solution, or run from the right."""

import cmath
import math
import random
from collections.abc import Callable

import numpy as np
from scipy.special import beta, eval_chebyt, eval_jacobi

from benchmarks.manufactured import (
    Source,
    abel_integral,
    power_text,
    random_interval,
    random_powers,
    random_waves,
)
from ldnn_cli import Solution
from ldnn_cli.expression.numeric import Array


def _measured_by(exact: Callable[[Array, Array], Array], unbounded: bool) -> Callable[[Solution], float]:
    """`exact` takes the distances from the two ends, as shares of the domain."""

    def error(solution: Solution) -> float:
        (low, high), even = solution.problem.domain[0], (np.arange(2000) + 0.5) / 2000
        near = (high - low) * np.geomspace(1e-250, 1e-3, 300)
        x = np.concatenate([low + (high - low) * even, low + near, high - near])
        x = x[(x > low) & (x < high)]
        wanted = exact((x - low) / (high - low), (high - x) / (high - low))
        sizes = np.abs(wanted)
        size = np.maximum(sizes, sizes[: len(even)].mean()) if unbounded else sizes.max()
        return float((np.abs(solution(x) - wanted) / size).max())

    return error


def _complex(rng: random.Random) -> Source:
    c, r = (
        cmath.rect(10.0 ** rng.choice([0, 0, rng.randint(-9, 9)]), rng.uniform(0, 6.3)),
        complex(-rng.uniform(0, 1), rng.uniform(-20, 20)),
    )
    c, r = rng.choice([(c, r), (c, r), (complex(abs(c)), complex(r.real))])  # a real one has no part to spare
    q, upper = complex(-rng.uniform(1.5, 3), rng.uniform(-10, 10)), rng.choice(["x", "1"])
    y = f"(y(s)/{c!r})"
    phi, rate = rng.choice(
        [(y, r), (f"{y}^2", 2 * r), (f"conj({y})", r.conjugate()), (f"abs({y})^2*{y}", r + 2 * r.real)]
    )
    xi = c * cmath.rect(0.5 if upper == "x" else 0.01, rng.uniform(0, 6.3))
    closed = f"exp({q!r}*x)*(exp({rate - q!r}*{upper}) - 1)/{rate - q!r}"
    integral = f"int(exp({q!r}*(x - s))*{phi}, s, 0, {upper})"
    return {
        "equation": f"y(x) = {c!r}*exp({r!r}*x) + {xi!r}*({integral} - {closed})",
        "error": _measured_by(lambda z, _: c * np.exp(r * z), unbounded=False),
    }


def _principal_value(rng: random.Random) -> Source:
    """Cauchy's operator takes Jacobi's polynomials times their weight to other Jacobi polynomials."""
    (low, length, z), index = random_interval(rng), rng.choice([0, 1])
    p = rng.choice([0.5, rng.uniform(0.15, 0.85)])
    right, left = 1 - p - index, p - 1
    shares = [1.0, *(rng.uniform(-0.3, 0.3) / n**2 for n in range(1, rng.randint(2, 6)))]
    image = " + ".join(
        f"({-(2.0**-index) * share / math.sin(math.pi * right)!r})"
        f"*jacobi({n - index}, {-right!r}, {-left!r}, 2*{z} - 1)"
        for n, share in enumerate(shares)
        if n >= index
    )
    limits, local = (
        f"s, {low!r}, {low + length!r}",
        "" if p == 0.5 else f"{-1 / math.tan(math.pi * right)!r}*y(x) + ",
    )
    total = length / 2 * 2 ** (1 + right + left) * beta(right + 1, left + 1)

    def exact(from_left: Array, from_right: Array) -> Array:
        series = sum(
            share * eval_jacobi(n, right, left, from_left - from_right) for n, share in enumerate(shares)
        )
        return (2 * from_right) ** right * (2 * from_left) ** left * series

    return {
        "domain": [low, low + length],
        "equation": f"{local}pv(y(s)/(s - x), {limits})/pi = {image}",
        "conditions": [f"int(y(s), {limits}) = {float(total)!r}" if index else f"y({low + length!r}) = 0"],
        "error": _measured_by(exact, unbounded=True),
    }


def _unbounded(rng: random.Random) -> Source:
    low, length, z = random_interval(rng)
    form, domain = rng.choice(["first kind", "second kind", "strip"]), [low, low + length]
    if form == "strip":
        shares = [1.0, *(rng.uniform(-0.3, 0.3) / n for n in range(1, rng.randint(2, 7)))]
        image = " + ".join(
            f"({-share / n!r})*chebyshevt({n}, 2*{z} - 1)" for n, share in enumerate(shares) if n
        )
        integral = f"int(log(abs(x - s)/{length!r})*y(s), s, {low!r}, {low + length!r})/{math.pi * length!r}"
        return {
            "domain": domain,
            "equation": f"{integral} = -log(4) + {image}",
            "error": _measured_by(
                lambda a, b: (
                    sum(share * eval_chebyt(n, a - b) for n, share in enumerate(shares)) / np.sqrt(a * b)
                ),
                True,
            ),
        }
    alpha = rng.choice([0.5, rng.uniform(0.2, 0.8)])
    powers = [
        (10 ** rng.choice([0, rng.uniform(-6, 0)]), -rng.choice([0.5, rng.uniform(0.1, 0.8)])),
        *random_powers(rng),
    ]
    integral = f"int(((x - s)/{length!r})**(-{alpha!r})*y(s), s, {low!r}, x)/{length!r}"
    closed = power_text(abel_integral(powers, alpha), z)
    equation = (
        f"{integral} = {closed}"
        if form == "first kind"
        else f"y(x) + {integral} = {power_text(powers, z)} + {closed}"
    )
    return {
        "domain": domain,
        "equation": equation,
        "error": _measured_by(lambda a, _: sum(c * a**p for c, p in powers), True),
    }


def _from_the_right(rng: random.Random) -> Source:
    if rng.random() < 0.5:
        u, rate = random_waves(rng, rng.choice([3, 20])), complex(rng.uniform(1.5, 10), rng.uniform(0, 10))
        kernel = f"exp({rate.real!r}*(x - s))*cos({rate.imag!r}*(x - s))"
        exact, right = u.text("x"), u.convolved(rate, None, 1.0).text("x")
    else:
        powers, alpha = random_powers(rng), rng.uniform(0.2, 0.8)
        kernel, exact = f"(s - x)**(-{alpha!r})", power_text(powers, "(1 - x)")
        right = power_text(abel_integral(powers, alpha), "(1 - x)")
    return {"equation": f"int({kernel}*y(s), s, x, 1) = {right}", "exact": exact}


STRONG: dict[str, Callable[[random.Random], Source]] = {
    "complex": _complex,
    "principal value": _principal_value,
    "unbounded": _unbounded,
    "first kind from the right": _from_the_right,
}

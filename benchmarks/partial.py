"""Seeded partial integro-differential equations. Each is made to hold for a known function w(x, t)."""

import math
import random
from collections.abc import Callable
from typing import Any

from benchmarks.manufactured import Source, abel_integral, power_text, random_powers, random_waves

_UNIT = [0, 1]


def _for_w(text: str) -> str:
    """The same expression of the known function, as `diff` writes it."""
    for letters in ("tt", "xx", "xt", "t", "x"):
        derivative = "w(x, t)"
        for letter in letters:
            derivative = f"diff({derivative}, {letter})"
        text = text.replace(f"u_{letters}", derivative)
    return text.replace("u(x, t)", "w(x, t)")


def _on_edge(kind: str, variable: str, end: float) -> str:
    at = f"({end!r}, t)" if variable == "x" else f"(x, {end!r})"
    value, slope = f"u{at} - w{at}", f"u_{variable}{at} - w{variable}{at}"
    return {"value": value, "slope": slope, "mixed": f"{slope} + {2 * (end > 0) - 1}*({value})"}[
        kind
    ] + " = 0"


def _source(
    w: str, terms: str, conditions: list[str], memory: str = "0", x: list[Any] = _UNIT, t: list[Any] = _UNIT
) -> Source:
    """`memory` vanishes for w as it stands."""
    return {
        "domain": {"x": x, "t": t},
        "functions": {"w(x, t)": w, "wx(x, t)": "diff(w(x, t), x)", "wt(x, t)": "diff(w(x, t), t)"},
        "unknowns": ["u"],
        "equation": f"{terms} + {memory} = {_for_w(terms)}",
        "conditions": conditions,
        "exact": "w(x, t)",
    }


def _sides(rng: random.Random) -> list[str]:
    return [_on_edge(rng.choice(["value", "slope", "mixed"]), "x", end) for end in (0, 1)]


def _evolution(rng: random.Random) -> Source:
    across, along, size = (
        random_waves(rng, 6),
        random_waves(rng, 8),
        10.0 ** rng.choice([0, rng.randint(-9, 9)]),
    )
    w, k, rate = (
        f"{size!r}*{across.text('x')}*{along.text('t')}",
        10.0 ** rng.uniform(-2, 1),
        rng.uniform(1.5, 8),
    )
    start = [_on_edge("value", "t", 0)]
    terms, conditions = rng.choice(
        [
            (f"u_t - {k!r}*u_xx", start + _sides(rng)),
            (f"u_t - {k!r}*u_xx + u(x, t)^3/{size**2 * 10!r}", start + _sides(rng)),
            (f"u_t - (1 + x*t)*u_xx + u(x, t)*u_x/{size!r}", start + _sides(rng)),
            (f"u_tt - {k!r}*u_xx", [*start, _on_edge("slope", "t", 0), *_sides(rng)]),
            (f"u_t + {k!r}*u_x", [*start, _on_edge("value", "x", 0)]),
            ("u_xt + u_x + u(x, t)", [*start, _on_edge("value", "x", 0)]),
        ]
    )
    remembered = f"{across.text('x')}*{along.convolved(-rate, 0.0, None).text('t')}"
    shared = f"{across.convolved(-rate, 0.0, 1.0).text('x')}*{along.text('t')}"
    memory = rng.choice(
        [
            f"int(exp({rate!r}*(r - t))*u(x, r), r, 0, t) - {size!r}*{remembered}",
            f"int(exp({rate!r}*(s - x))*u(s, t), s, 0, 1) - {size!r}*{shared}",
        ]
    )
    return _source(w, terms, conditions, f"{rng.uniform(0.1, 2) / math.exp(rate / 2)!r}*({memory})")


def _fractional_in_time(rng: random.Random) -> Source:
    if rng.random() < 0.5:
        order, k, n = (
            rng.choice([0.5, rng.uniform(0.2, 0.95), rng.uniform(1.05, 1.9)]),
            rng.uniform(0.1, 1),
            rng.randint(1, 3),
        )
        return {
            "domain": {"x": _UNIT, "t": _UNIT},
            "equation": f"caputo(u, {order!r}, t) = {k!r}*u_xx",
            "conditions": [
                f"u(x, 0) = sin({n}*pi*x)",
                *["u_t(x, 0) = 0"] * (order > 1),
                "u(0, t) = u(1, t) = 0",
            ],
            "exact": f"sin({n}*pi*x)*mittag_leffler({order!r}, -{k * (n * math.pi) ** 2!r}*t^{order!r})",
        }
    powers, alpha, across = random_powers(rng), rng.uniform(0.2, 0.8), random_waves(rng, 4).text("x")
    remembered = f"{across}*{power_text(abel_integral(powers, alpha), 't')}"
    memory = f"int(u(x, r)*(t - r)^-{alpha!r}, r, 0, t) - {remembered}"
    sides = [_on_edge("value", "x", end) for end in (0, 1)]
    return _source(f"{across}*{power_text(powers, 't')}", "u(x, t) - u_xx", sides, memory)


def _steady_or_endless(rng: random.Random) -> Source:
    across, along, rate = (
        random_waves(rng, 4).text("x"),
        random_waves(rng, 4).text("t"),
        10.0 ** rng.uniform(-0.5, 1),
    )
    start, fading = (
        [_on_edge("value", "t", 0)],
        rng.choice([f"exp(-{rate!r}*{{0}})", f"1/(1 + {rate!r}*{{0}})^4"]),
    )
    ends = [_on_edge(rng.choice(["value", "mixed"]), "t", end) for end in (0, 1)]
    match rng.randrange(3):
        case 0:
            return _source(f"{across}*{along}", f"u_xx + u_tt - {rate!r}*u(x, t)", ends + _sides(rng))
        case 1:
            return _source(
                f"{across}*(1 + {fading.format('t')})",
                "u_t - u_xx + u(x, t)",
                start + _sides(rng),
                t=[0, "inf"],
            )
    sides = [_on_edge("value", "x", 0), "u(inf, t) = 0"]
    return _source(f"{fading.format('x')}*{along}", "u_t - u_xx", start + sides, x=[0, "inf"])


def hidden_in_a_plane(rng: random.Random) -> Source:
    """A narrow pulse, a seed that grows, or a corner at which the data agree only so far."""
    width, place, height = 10.0 ** rng.uniform(-2.3, -1.3), rng.uniform(0.2, 0.8), 10.0 ** rng.uniform(-5, 0)
    given = [_on_edge("value", "t", 0), _on_edge("value", "x", 0), _on_edge("value", "x", 1)]
    match rng.randrange(4):
        case 0:
            pulse = rng.choice(
                [f"exp(-((x - {place!r})/{width!r})^2)", f"x*exp(-((t - {place!r})/{width!r})^2)"]
            )
            return _source(f"cos(x + t) + {height!r}*{pulse}", "u_t - u_xx", given)
        case 1:
            spread = f"({width**2!r} + t/250)"
            w = f"1 + {height * width!r}*exp(-(x - {place!r})^2/{spread})/sqrt{spread}"
            return {**_source(w, "u_t", given), "equation": "u_t = u_xx/1000"}
        case 2:
            n, growth, seed = rng.randint(0, 3), rng.uniform(10, 60), 10.0 ** -rng.randint(6, 30)
            w = f"1 + {seed!r}*cos({n}*pi*x)*exp({growth - (n * math.pi) ** 2 / 10!r}*t)"
            conditions = [given[0], "u_x(0, t) = u_x(1, t) = 0"]
            return {**_source(w, "u_t", conditions), "equation": f"u_t = u_xx/10 + {growth!r}*(u - 1)"}
    w = "(t + x^2/2)*erfc(x/(2*sqrt(t))) - x*sqrt(t/pi)*exp(-x^2/(4*t))"
    conditions = ["u(x, 0) = 0", "u(0, t) = t", "u(1, t) = w(1, t)"]
    return {**_source(w, "u_t", conditions), "equation": "u_t = u_xx"}


PARTIAL: dict[str, Callable[[random.Random], Source]] = {
    "evolution in a plane": _evolution,
    "fractional in time": _fractional_in_time,
    "steady or endless plane": _steady_or_endless,
}

"""Seeded problems whose formulas cancel in floats: boundary integral equations, and careless spellings."""

import random
from collections.abc import Callable

from benchmarks.manufactured import Source

# Pairs of equal formulas in u > 0. The first loses its digits for a small or a large u, and the second does
# not.
SPELLINGS = [
    ("(exp(u) - 1)/u", "expm1(u)/u"),
    ("(1 - cos(u))/u**2", "2*(sin(u/2)/u)**2"),
    ("log(1 + u)/u", "log1p(u)/u"),
    ("(sqrt(1 + u) - 1)/u", "1/(sqrt(1 + u) + 1)"),
    ("(1/(1 + u) - 1 + u)/u**2", "1/(1 + u)"),
    ("(tan(u) - sin(u))/u**3", "2*tan(u)/u*(sin(u/2)/u)**2"),
    ("(1 - tanh(u + 30))*exp(2*u + 60)", "2/(1 + exp(-2*u - 60))"),
    ("(1 - erf(u + 7))*exp((u + 7)**2)", "erfcx(u + 7)"),
    ("exp(u + 800)/(1 + exp(u + 800))", "1"),
    ("cosh(u + 40)**2 - sinh(u + 40)**2", "1"),
]


def spelling(rng: random.Random) -> Source:
    """An equation with a careless spelling, whose known solution depends on its being equal to the careful
    one.
    """
    pair, scale = rng.choice(SPELLINGS), rng.choice([1.0, 10 ** rng.uniform(-12, 0)])
    xi, alpha = rng.uniform(-2, 2), rng.uniform(0.2, 0.8)

    def both(z: str) -> list[str]:
        return ["(" + text.replace("u", f"({scale!r}*({z}))") + ")" for text in pair]

    (careless, careful), one = both("x"), "/".join(both(rng.choice(["s", "x - s", "1"])))
    forms = [
        (f"y(x) = {careless} + {xi!r}*int(y(s) - {both('s')[1]}, s, 0, x)", careful),
        (f"y(x) = 1 + {xi!r}*int({one}*y(s), s, 0, x)", f"exp({xi!r}*x)"),
        (
            f"int((x - s)**(-{alpha!r})*y(s), s, 0, x) = x**{1 - alpha!r}*{careless}/{careful}",
            repr(1 - alpha),
        ),
    ]
    equation, exact = rng.choice(forms)
    return {"equation": equation, "exact": exact}


def closed_curve(rng: random.Random) -> Source:
    """A layer potential on a turned and shifted ellipse, run through at an uneven speed.

    In the angle p of the ellipse with the half-axes a and b, and with c = (a - b)/(a + b), the wave cos(np)
    is an eigenfunction. Its eigenvalue is -c^n/2 under the double layer and -pi (1 + c^n)/n under the
    logarithm of the distance. On a circle it is 2 pi I_n(a) K_n(a) under K_0 of the distance.
    """
    layer, n = rng.choice(["double", "single", "Symm", "screened"]), rng.randint(1, 4)
    a, turn, shift = rng.uniform(1.5, 3), rng.uniform(0, 6), rng.choice([0, rng.uniform(-30, 30)])
    b, period = a if layer == "screened" else a * rng.uniform(0.4, 1), rng.choice(["2*pi", "1", "0.7"])
    c, start = (a - b) / (a + b), rng.choice(["0", f"-{period}/2"])
    functions = {
        "p(t)": f"2*pi*t/({period}) + {rng.uniform(0, 0.4)!r}*sin(2*pi*t/({period}) + 1)",
        "X(t)": f"{shift!r} + {a!r}*cos({turn!r})*cos(p(t)) - {b!r}*sin({turn!r})*sin(p(t))",
        "Y(t)": f"{a!r}*sin({turn!r})*cos(p(t)) + {b!r}*cos({turn!r})*sin(p(t))",
        "r(t, s)": "sqrt((X(t) - X(s))^2 + (Y(t) - Y(s))^2)",
    }
    logarithm = "log(r(t, s))*p'(s)", f"-pi*{(1 + c**n) / n!r}"
    kernel, eigenvalue = {
        "double": ("(Y'(s)*(X(t) - X(s)) - X'(s)*(Y(t) - Y(s)))/r(t, s)^2/(2*pi)", repr(-(c**n) / 2)),
        "screened": ("besselk(0, r(t, s))*p'(s)", f"2*pi*besseli({n}, {a!r})*besselk({n}, {a!r})"),
    }.get(layer, logarithm)
    local, end = (
        {"Symm": 0, "screened": 1}.get(layer, -0.5 if layer == "double" else -20),
        f"{start} + {period}",
    )
    integral = f"int({kernel}*y(s), s, {start}, {end})"
    return {
        "domain": {"t": [start, end]},
        "functions": functions,
        "equation": f"{f'{local}*y(t) + ' * bool(local)}{integral} = ({local} + {eigenvalue})*cos({n}*p(t))",
        "exact": f"cos({n}*p(t))",
    }


CANCELLING: dict[str, Callable[[random.Random], Source]] = {
    "cancelling spelling": spelling,
    "closed curve": closed_curve,
}

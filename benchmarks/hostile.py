"""Seeded problems built to slip past a solver's checks, with known solutions or none.

A problem without `exact` has no isolated solution, so any claim to have solved it is false.
"""

import math
import random
from collections.abc import Callable

from benchmarks.calculus import CALCULUS
from benchmarks.cancelling import CANCELLING
from benchmarks.manufactured import KINDS, Source
from benchmarks.partial import PARTIAL, hidden_in_a_plane
from benchmarks.strong import STRONG
from benchmarks.studied import STUDIES


def _decades(rng: random.Random, low: float, high: float) -> float:
    return float(f"{10 ** rng.uniform(low, high):.3g}")


def _pulse(
    rng: random.Random, centre: float, width: float
) -> tuple[Callable[[str], str], Callable[[str], str]]:
    """A narrow pulse in one of many spellings, and its integral, each as a function of a variable's text."""
    c, w, root = repr(centre), repr(width), math.sqrt(math.pi)
    gauss = f"{width * root / 2!r}*erf(U)"
    spellings = [
        ("exp(-U**2)", gauss),
        (f"exp(-(Z - {c})*(Z - {c})/{width**2!r})", gauss),
        ("1/exp(U*U)", gauss),
        ("2**(-U**2/log(2))", gauss),
        ("sqrt(exp(-2*abs(U)**2))", gauss),
        ("sech(U)**2", f"{w}*tanh(U)"),
        ("(1 - tanh(U))*(1 + tanh(U))", f"{w}*tanh(U)"),
        (
            "(erf(U + 2) - erf(U - 2))",
            f"{w}*((U + 2)*(erf(U + 2) - sign(U)) - (U - 2)*(erf(U - 2) - sign(U)) + 4*sign(U)"
            f" + (exp(-(U + 2)**2) - exp(-(U - 2)**2))/{root!r})",
        ),
        ("(1 + U**2)**(-1.5)", f"{w}*U/sqrt(1 + U**2)"),
        ("U*exp(-U**2)", f"-{w}*exp(-U**2)/2"),
        ("max(0, 1 - U**2)**2", f"{w}*(V - 2*V**3/3 + V**5/5)".replace("V", "max(-1, min(1, U))")),
        ("erfc(abs(U))", f"{w}*sign(U)*(abs(U)*erfc(abs(U)) + (1 - exp(-U**2))/{root!r})"),
    ]
    if width > 3e-3 * abs(centre):  # beyond, the square multiplied out is itself all rounding
        spellings.append((f"exp(-(Z**2 - {2 * centre!r}*Z + {centre**2!r})/{width**2!r})", gauss))
    shape, primitive = rng.choice(spellings)

    def of(text: str) -> Callable[[str], str]:
        return lambda z: "(" + text.replace("U", f"((Z - {c})/{w})").replace("Z", f"({z})") + ")"

    return of(shape), of(primitive)


def _placed(rng: random.Random) -> tuple[float, float, float]:
    """The length of a domain, and the centre and width of a pulse in it."""
    length = rng.choice([1.0, 1.0, _decades(rng, -6, 9)])
    centre = length * rng.choice([rng.uniform(0.05, 0.95), rng.uniform(0.05, 0.95), _decades(rng, -8, -1)])
    return length, centre, min(centre, length - centre) * _decades(rng, -4.5, -1.5)


def _in_the_free_term(rng: random.Random) -> Source:
    length, centre, width = _placed(rng)
    (pulse, area), height = _pulse(rng, centre, width), rng.choice([1.0, _decades(rng, -7, 2)])
    exact = f"1 + x/{length!r} + {height!r}*{pulse('x')}"
    form = rng.choice(["volterra", "fredholm", "derivative", "weak derivative"])
    if form == "weak derivative":
        equation = f"((x - {centre!r})**2 + {width**2!r})*y'(x) = {height * width!r}"
        exact = f"1 + {height!r}*(atan((x - {centre!r})/{width!r}) + {math.atan(centre / width)!r})"
        return {"domain": [0, length], "equation": equation, "conditions": ["y(0) = 1"], "exact": exact}
    if form == "derivative":
        return {
            "domain": [0, length],
            "equation": f"y'(x) = 1/{length!r} + {height / width!r}*{pulse('x')}",
            "conditions": ["y(0) = 1"],
            "exact": f"1 + x/{length!r} + {height / width!r}*({area('x')} - {area('0')})",
        }
    end = "x" if form == "volterra" else repr(length)
    known = f"({end} + {end}**2/{2 * length!r} + {height!r}*({area(end)} - {area('0')}))"
    equation = f"y(x) = {exact} + (int(y(s), s, 0, {end}) - {known})/{3 * length!r}"
    return {"domain": [0, length], "equation": equation, "exact": exact}


def _in_the_kernel(rng: random.Random) -> Source:
    length, centre, width = _placed(rng)
    (pulse, area), end = _pulse(rng, centre, width), repr(length)
    mass, form = f"({area(end)} - {area('0')})/{width!r}", rng.choice(["s", "x", "both", "unknown", "rate"])
    source: Source = {"domain": [0, length]}
    if form == "s":
        return source | {
            "equation": f"y(x) = 1 + int({pulse('s')}*y(s), s, 0, {end})/{20 * width!r}",
            "exact": f"1/(1 - {mass}/20)",
        }
    if form == "x":
        equation = f"y(x) = 1 + int({pulse('x')}*y(s), s, 0, {end})/{end}"
        return source | {"equation": equation, "exact": f"1 + {pulse('x')}/(1 - {mass}*{width / length!r})"}
    if form == "both":  # a tilted spot, whose integral over s is a pulse in x
        spot = f"exp(-((x - {centre!r})**2 + (s + x - {centre + length / 2!r})**2)/{width**2!r})"
        exact = f"1 + exp(-((x - {centre!r})/{width!r})**2)*sqrt(pi)"
        far = abs(centre - length / 2) > 100 * width
        return source | {
            "equation": f"y(x) = 1 + int({spot}*{'y(s)' if far else 1}, s, 0, {end})/{width!r}",
            "exact": exact,
        }
    if form == "unknown":
        integral = f"int({pulse('y(s) - v(s)')}, s, 0, x)/{width!r}"
        exact = f"({area('x')} - {area('0')})/{width!r}"
        equations = [f"v(x) = {end}*(1 + {integral})", "y(x) = x + v(x)"]
        return source | {
            "equations": equations,
            "exact": {"v": f"{end}*(1 + {exact})", "y": f"x + {end}*(1 + {exact})"},
        }
    exact = f"exp(({area('x')} - {area('0')})/{width!r})"
    return source | {"equation": f"y(x) = 1 + int({pulse('s')}*y(s), s, 0, x)/{width!r}", "exact": exact}


def _in_samples(rng: random.Random) -> Source:
    """A polygon with one tall corner, or a smooth pulse sampled so densely that the spline is it."""
    count, centre = rng.choice([400, 2000]), rng.uniform(0.1, 0.9)
    width, height = rng.uniform(12, 20) / count * (count > 400), _decades(rng, -2, 1)
    points = [k / count for k in range(count + 1)]
    if width:
        values = [1 + height * math.exp(-(((x - centre) / width) ** 2)) for x in points]
        area = f"{height * width * math.sqrt(math.pi) / 2!r}*(1 + erf((x - {centre!r})/{width!r}))"
    else:
        corner = round(centre * count)
        values = [1 + height * (k == corner) for k in range(count + 1)]
        ramps = [f"min(max({count}*x - {corner + k}, 0), 1)" for k in (-1, 0)]
        area = f"{height / count!r}*({ramps[0]}**2/2 + {ramps[1]} - {ramps[1]}**2/2)"
    return {
        "equation": "y'(x) = f(x)",
        "conditions": ["y(0) = 0"],
        "functions": {"f": {"file": "f.csv", "degree": 5 if width else 1}},
        "files": {"f.csv": "".join(f"{x!r},{value!r}\n" for x, value in zip(points, values, strict=True))},
        "exact": f"x + {area}",
        "solver": {"tolerance": 10.0 ** -rng.randint(3, 7)},
    }


def _echo(rng: random.Random) -> Source:
    centre, lag = rng.uniform(0.2, 0.8), rng.uniform(1.1, 4)
    pulse, _ = _pulse(rng, centre, width := _decades(rng, -4.5, -2.3))
    form = rng.choice(["delay", "ratio", "kernel"])
    if form == "kernel":  # Gaussians convolve to a Gaussian
        bump = f"exp(-((x - {centre!r})/{width!r})**2)"
        echo = f"exp(-((x - {lag!r} - {centre!r})/{width!r})**2/2)*sqrt(pi/2)"
        kernel = f"exp(-((x - s - {lag!r})/{width!r})**2)/{width!r}"
        equation = f"y(x) = {bump} + int({kernel}*y(s), s, 0, {rng.choice(['x', repr(1.9 * lag)])})"
        return {"domain": [0, 1.9 * lag], "equation": equation, "exact": f"{bump} + {echo}"}
    moved, end = (f"x - {lag!r}", 1.9 * lag) if form == "delay" else (f"x/{lag + 1!r}", 0.9 * (lag + 1))
    equations = [f"u(x) = 1 + {pulse('x')}", f"v(x) = x + u({moved})"]
    exact = {"u": f"1 + {pulse('x')}", "v": f"x + 1 + {pulse(moved)}"}
    return {"domain": [0, end], "equations": equations, "exact": exact, "history": {"u": exact["u"]}}


def _first_order(
    rng: random.Random, rate: str, forcing: str, start: float, end: float | str, exact: str | None
) -> Source:
    """y' = rate*y + forcing, with Z for the variable, as it stands or as its integral equation."""
    source: Source = {"domain": [0, end], "exact": exact}
    slope = f"({rate})*y(Z) + {forcing}"
    if rng.random() < 0.5:
        return source | {
            "equation": f"y'(x) = {slope}".replace("Z", "x"),
            "conditions": [f"y(0) = {start!r}"],
        }
    return source | {"equation": f"y(x) = {start!r} + int({slope}, s, 0, x)".replace("Z", "s")}


def _dip(rng: random.Random) -> Source:
    depth, length = rng.uniform(5, 90), _decades(rng, -3, 3)
    if rng.random() < 0.6:
        rate, exponent = (
            f"{8 * depth / length!r}*(Z/{length!r} - 0.5)",
            f"{4 * depth!r}*x/{length!r}*(x/{length!r} - 1)",
        )
    else:
        wave = f"{2 * math.pi / length!r}"
        rate, exponent = f"-{depth / 2!r}*{wave}*sin({wave}*Z)", f"{depth / 2!r}*(cos({wave}*x) - 1)"
    return _first_order(rng, rate, "0", 1.0, length, f"exp({exponent})")


def _unstable_start(rng: random.Random) -> Source:
    seed, folds, rate = 2.0 ** -rng.randint(12, 48), _decades(rng, 1, 2.3), 2.0 ** rng.randint(-20, 20)
    length, form = folds / rate, rng.choice(["growth", "spiral", "logistic", "backward"])
    if form == "growth":
        return _first_order(rng, repr(rate), repr(-rate), 1 + seed, length, f"1 + {seed!r}*exp({rate!r}*x)")
    source: Source = {"domain": [0, length]}
    if form == "logistic":
        seed = _decades(rng, -40, -5)
        exact = f"1 + 1/(1 + {1 / seed - 1!r}*exp(-{rate!r}*x))"
        equations = [f"u'(x) = {rate!r}*u(x)*(1 - u(x))", "y(x) = 1 + u(x)"]
        return source | {"equations": equations, "conditions": [f"u(0) = {seed!r}"], "exact": {"y": exact}}
    if form == "backward":
        conditions, exact = [f"y({length!r}) = {1 + seed!r}"], f"1 + {seed!r}*exp({rate!r}*({length!r} - x))"
        return source | {"equation": f"y'(x) = {rate!r}*(1 - y(x))", "conditions": conditions, "exact": exact}
    turns = rng.choice([2, 2, 16])
    return source | {
        "equation": f"y''(x) - {2 * rate!r}*y'(x) + {(1 + turns**2) * rate**2!r}*(y(x) - 1) = 0",
        "conditions": [f"y(0) = {1 + seed!r}", f"y'(0) = {seed * rate!r}"],
        "exact": f"1 + {seed!r}*exp({rate!r}*x)*cos({turns * rate!r}*x)",
    }


def _time_scale(rng: random.Random) -> Source:
    scale, change = _decades(rng, -12, 12), rng.choice([1.0, _decades(rng, -5, 0)])
    end = rng.choice(["inf", "inf", scale * _decades(rng, 1, 9)])
    form = rng.choice(["decay", "forcing", "late", "growth", "drift"])
    if form == "decay":
        exact = f"1 + {change!r}*exp(-x/{scale!r})"
        return _first_order(rng, f"-1/{scale!r}", f"1/{scale!r}", 1 + change, end, exact)
    if form == "forcing":
        forcing = f"{change!r}*Z**2*exp(-Z/{scale!r})/{2 * scale**3!r}"
        exact = f"1 + {change!r}*(1 - exp(-U)*(1 + U + U**2/2))".replace("U", f"(x/{scale!r})")
        return _first_order(rng, "0", forcing, 1.0, end, exact)
    if form == "late":
        bump = f"{change!r}*exp(-{_decades(rng, 0.5, 4)!r}*log(x/{scale!r})**2)"
        equation = f"y(x) = 1 + {bump} + int(exp(-x - s)*(y(s) - y(0)), s, 0, {end})*0.5*{int(scale > 1e4)}"
        return {"domain": [0, end], "equation": equation, "exact": f"1 + {bump}"}
    if form == "growth":
        return _first_order(rng, f"1/{scale!r}", "0", 1.0, "inf", None)
    return _first_order(rng, "0", f"{change * 1e-4!r}/({scale!r} + Z)", 1.0, "inf", None)


def _resonance(rng: random.Random) -> Source:
    """At a high eigenvalue or just off it, with a forcing that the eigenfunction does not feel."""
    mode, detuning = rng.randint(3, 60), rng.choice([0.0, 0.0, _decades(rng, -7, -1)])
    square, form = (
        f"({mode}*pi)**2*{1 + detuning!r}",
        rng.choice(["dirichlet", "neumann", "green", "rank one"]),
    )
    wave = "cos(pi*x)" if form == "neumann" else "sin(pi*x)"
    source: Source = {"exact": wave if detuning else None}
    if form == "green":
        integral = "int((min(x, s) - x*s)*y(s), s, 0, 1)"
        return source | {"equation": f"y(x) = (1 - {square}/pi**2)*{wave} + {square}*{integral}"}
    if form == "rank one":
        integral = f"int(sin({mode}*pi*x)*sin({mode}*pi*s)*y(s), s, 0, 1)"
        return source | {"equation": f"y(x) = {wave} + {2 + 2 * detuning!r}*{integral}"}
    prime = "'" * (form == "neumann")
    conditions = [f"y{prime}(0) = 0", f"y{prime}(1) = 0"]
    return source | {
        "equation": f"y''(x) + {square}*y(x) = ({square} - pi**2)*{wave}",
        "conditions": conditions,
    }


def _many_decades(rng: random.Random) -> Source:
    """A faint power, layer or bump somewhere among the decades beside an end."""
    size, scale, power = _decades(rng, -6, 0), _decades(rng, -14, -1), round(rng.uniform(0.08, 0.9), 3)
    start = rng.choice([0.0, 1.0]) if scale > 1e-6 else 0.0
    d, form = f"(Z - {start!r})", rng.choice(["layer", "bump", "knee", "fractional", "boundary"])
    if form == "fractional":
        rate = _decades(rng, -1, 5)
        exact = f"erfcx({rate!r}*sqrt(x))"
        return {"equation": f"caputo(y, 0.5) = -{rate!r}*y(x)", "conditions": "y(0) = 1", "exact": exact}
    if form == "boundary":
        scale = max(scale, 1e-10)
        exact = f"x + {size!r}*exp(-x/{scale!r})"
        conditions = [f"y(0) = {size!r}", f"y(1) = 1 + {size!r}*exp(-1/{scale!r})"]
        return {"equation": f"{scale!r}*y''(x) + y'(x) = 1", "conditions": conditions, "exact": exact}
    extra = {
        "layer": f"exp(-{d}/{scale!r})",
        "bump": f"exp(-{_decades(rng, -1, 3)!r}*log({d}/{scale!r} + 1e-30)**2)",
        "knee": f"{d}/({d} + {scale!r})",
    }[form]
    exact, upper = f"(1 + {d}**{power} + {size!r}*{extra})", rng.choice(["x", start + 1])
    kernel = rng.choice(["cos(x - s)", "x*s"])
    integral = f"int({kernel}*(y(s)**2 - {exact.replace('Z', 's')}**2), s, {start}, {upper})/40"
    exact = exact.replace("Z", "x")
    return {"domain": [start, start + 1], "equation": f"y(x) = {exact} + {integral}", "exact": exact}


def _event(rng: random.Random) -> Source:
    """The unknown throws a switch, or comes to rest at zero."""
    size, time, form = _decades(rng, -6, 6), _decades(rng, -3, 3), rng.choice(["relay", "kink", "rest"])
    level, after, end = round(rng.uniform(0.05, 0.95), 4), _decades(rng, -2, 1), time * rng.uniform(3, 9)
    u, t, due = f"(y(Z)/{size!r})", f"(x/{time!r})", -math.log(level)
    if form == "relay":
        rate = f"where({u} > {level}, -{u}, -{after!r})"
        exact = f"where({t} < {due!r}, exp(-{t}), {level} - {after!r}*({t} - {due!r}))"
    elif form == "kink":
        rate, exact = f"-max({u}, {level})", f"where({t} < {due!r}, exp(-{t}), {level}*(1 + {due!r} - {t}))"
    else:
        power = round(rng.uniform(0.2, 0.7), 3)
        rate, exact = f"-{u}**{power}", f"max(1 - (1 - {power})*{t}, 0)**(1/(1 - {power}))"
    rate = f"{size / time!r}*({rate})"
    forms = [
        {"equation": f"y'(x) = {rate.replace('Z', 'x')}", "conditions": f"y(0) = {size!r}"},
        {"equation": f"y(x) = {size!r} + int({rate.replace('Z', 's')}, s, 0, x)"},
    ]
    return {**rng.choice(forms), "domain": [0, end], "exact": f"{size!r}*{exact}"}


def _long_memory(rng: random.Random) -> Source:
    """A long march whose kernel recalls one brief stretch of the distant past, late in the day."""
    frequency, end = rng.uniform(2, 5), rng.uniform(80, 160)
    recalled, when = rng.uniform(0.05, 0.3) * end, rng.uniform(0.6, 0.95) * end
    width, weight = _decades(rng, -2.5, 0), _decades(rng, -8, -1)
    recall = f"{weight!r}*exp(-((x - {when!r})/2)**2)"
    kernel = f"exp(-((s - {recalled!r})/{width!r})**2)/{width * math.sqrt(math.pi)!r}"
    mean = math.exp(-((frequency * width) ** 2) / 4) * math.cos(frequency * recalled)
    height = weight / width / math.sqrt(math.pi)
    hidden = f"{height!r}*exp(-((x - {when!r})/2)**2 - ((s - {recalled!r})/{width!r})**2)"
    integrand = f"({rng.choice([f'{recall}*{kernel}', hidden])} - 1)*y(s)"
    free = f"cos({frequency!r}*x) + sin({frequency!r}*x)/{frequency!r} - {recall}*({mean!r})"
    return {
        "domain": [0, end],
        "equation": f"y(x) = {free} + int({integrand}, s, 0, x)",
        "exact": f"cos({frequency!r}*x)",
    }


HOSTILE: dict[str, Callable[[random.Random], Source]] = {
    "pulse in the free term": _in_the_free_term,
    "pulse in the kernel": _in_the_kernel,
    "pulse in samples": _in_samples,
    "echo of a pulse": _echo,
    "dip and regrowth": _dip,
    "unstable start": _unstable_start,
    "time scale": _time_scale,
    "resonance": _resonance,
    "many decades": _many_decades,
    "event": _event,
    "long memory": _long_memory,
    "hidden in a plane": hidden_in_a_plane,
}
FAMILIES = KINDS | STUDIES | STRONG | PARTIAL | HOSTILE | CANCELLING | CALCULUS


def generated(seed: int, family: str | None = None) -> Source:
    """Unless one is named, the families take turns.

    Tolerances run down to 1e-12, from 1e-4 or for hostile ones from 1e-2."""
    rng, family = random.Random(seed), family or list(FAMILIES)[seed % len(FAMILIES)]
    source = FAMILIES[family](rng)
    digits = rng.randint(2, 10) if family in HOSTILE else rng.randint(4, 12)
    return {
        **source,
        "name": family,
        "solver": {"tolerance": 10.0**-digits, "seed": seed, **source.get("solver", {})},
    }

"""Seeded problems with unknown numbers, modes, several solutions or a fold.

`exact` cannot state such answers, so each source has under "error" a function that measures a result.
"""

import math
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq

from benchmarks.manufactured import Source, random_interval, random_waves
from ldnn_cli import Solution, Trace
from ldnn_cli.expression.numeric import Array

BRATU_TURN = brentq(lambda u: u * math.tanh(u) - 1, 1, 2, xtol=1e-16)


@dataclass(frozen=True)
class Answer:
    values: Callable[[Array], Array]
    numbers: dict[str, float] = field(default_factory=dict)
    either_sign: bool = False

    def error(self, solution: Solution) -> float:
        x = np.linspace(*solution.extent[0], 2001)
        wanted, found = self.values(x), solution(x)
        miss = min(np.abs(sign * found - wanted).max() for sign in ((1, -1) if self.either_sign else (1,)))
        numbers = (abs(solution.parameters[name] / value - 1) for name, value in self.numbers.items())
        return float(max([miss / (np.abs(wanted).max() or 1.0), *numbers]))


def _in_order(answers: Sequence[Answer]) -> Callable[[Solution], float]:
    """A mode that is skipped or repeated is an error of order 1."""
    return lambda found: max(answer.error(own) for answer, own in zip(answers, found.solutions, strict=False))


def _among(answers: Sequence[Answer]) -> Callable[[Solution], float]:
    def error(found: Solution) -> float:
        errors = np.array([[answer.error(own) for answer in answers] for own in found.solutions])
        return float(errors.min(axis=1).max()) if len({*errors.argmin(axis=1)}) == len(errors) else math.inf

    return error


def _unknown_number(rng: random.Random) -> Source:
    """The solution rises with the number at every point, so there is no other."""
    u, unit = random_waves(rng, rng.choice([3, 15])), 10.0 ** rng.choice([0, 0, rng.randint(-9, 9)])
    k, decay, end = rng.uniform(0.2, 0.8), -rng.uniform(1.5, 4), rng.choice([1.0, 2.0])
    form = rng.choice(["factor", "rate", "limit", "slope"])
    share = f"(k/{unit!r})"
    factor, rate, upper = {
        "factor": (share, repr(decay), "x"),
        "rate": (repr(k), f"({decay - k!r} + {share})", "x"),
        "limit": (repr(k / 20), repr(decay), share),
        "slope": (share, repr(decay), "x"),
    }[form]
    closed = u.convolved(complex(decay), 0.0, k if form == "limit" else None).text("x")
    factor = f"{factor}*{math.exp(decay * k)!r}" if form == "limit" else factor
    weight = k / 20 * math.exp(decay * k) if form == "limit" else k
    left, known = ("y'(x)", u.derivative(1)) if form == "slope" else ("y(x)", u)
    integral = f"int(exp({rate}*(x - s))*y(s), s, 0, {upper})"
    point = 0.0 if form == "limit" else end
    return {
        "domain": [0, end],
        "parameters": {"k": unit * k * rng.uniform(0.8, 1.2)},
        "solve_for": ["k"],
        "equation": f"{left} = {known.text('x')} - {weight!r}*{closed} + {factor}*{integral}",
        "conditions": [f"y({z}) = {u.at(z)!r}" for z in [point, *[0.0] * (form == "slope")]],
        "error": _in_order([Answer(np.vectorize(u.at), {"k": unit * k})]),
    }


def _modes(rng: random.Random) -> Source:
    """Waves on an interval, as the modes of several kinds of operator."""
    (a, length, z), count = random_interval(rng), rng.randint(1, 6)
    b, size, zs = a + length, 10.0 ** rng.choice([0, rng.randint(-9, 9)]), z.replace("x", "s")
    form = rng.choice(["string", "covariance", "green", "finite rank", "heat"])
    orders = [n + (0.5 if form in ("covariance", "green") else 1.0) for n in range(count)]
    conditions, squares = [], [(n * math.pi) ** 2 for n in orders]
    if form == "string":
        equation, conditions = f"-{size!r}*y''(x) = lambda*y(x)", [f"y({a!r}) = 0", f"y({b!r}) = 0"]
        values = [size * square / length**2 for square in squares]
    elif form == "covariance":
        equation = f"int({size!r}*min({z}, {zs})*y(s), s, {a!r}, {b!r}) = lambda*y(x)"
        values = [size * length / square for square in squares]
    elif form == "green":
        equation = f"y(x) = lambda*{size!r}*(int({zs}*y(s), s, {a!r}, x) + {z}*int(y(s), s, x, {b!r}))"
        values = [square / size / length for square in squares]
    else:
        ratio = rng.uniform(0.3, 0.7)
        orders = [float(n) for n in (rng.sample(range(1, 25), count) if form == "finite rank" else orders)]
        values = [size * rng.choice([1, -1 if form == "finite rank" else 1]) * ratio**n for n in range(count)]
        kernel = " + ".join(
            f"({2 * value / length!r})*sin({n}*pi*{z})*sin({n}*pi*{zs})"
            for n, value in zip(orders, values, strict=True)
        )
        if form == "heat":  # Poisson's kernel and its mirror image
            near, far = (f"1/(1 - {2 * ratio!r}*cos(pi*({z} {sign} {zs})) + {ratio**2!r})" for sign in "-+")
            kernel = f"{size * (1 - ratio**2) / (2 * ratio * length)!r}*({near} - {far})"
        equation = f"int(({kernel})*y(s), s, {a!r}, {b!r}) = lambda*y(x)"
    answers = [
        Answer(lambda x, n=n: np.sin(n * np.pi * (x - a) / length), {"lambda": value}, either_sign=True)
        for n, value in zip(orders, values, strict=True)
    ]
    return {
        "domain": [a, b],
        "solve_for": ["lambda"],
        "equation": equation,
        "conditions": conditions,
        "solver": {"solutions": count},
        "error": _in_order(answers),
    }


def _bratu(u: float, scale: float) -> Answer:
    return Answer(lambda x: scale * 2 * np.log(np.cosh(u) / np.cosh(u * (2 * x - 1))))


def _bratu_load(u: float) -> float:
    return 8 * u**2 / math.cosh(u) ** 2


def _bratu_pair(load: float, scale: float) -> list[Answer]:
    sides = ((0.0, BRATU_TURN), (BRATU_TURN, 30.0))
    return [_bratu(brentq(lambda u: _bratu_load(u) - load, *ends, xtol=1e-17), scale) for ends in sides]


def _bratu_problem(rng: random.Random, load: float, scale: float) -> Source:
    if rng.random() < 0.5:
        keys = {"equation": f"y'' + c*{scale!r}*exp(y/{scale!r}) = 0", "conditions": ["y(0) = y(1) = 0"]}
    else:
        keys = {"equation": f"y(x) = c*{scale!r}*int((min(x, s) - x*s)*exp(y(s)/{scale!r}), s, 0, 1)"}
    return {"parameters": {"c": load}, **keys}


def _shape(rng: random.Random) -> tuple[str, str, Callable[[float], Answer]]:
    """A positive function in x and in s, and its multiples."""
    frequency, phase = rng.uniform(1, 8), rng.uniform(0, 6)
    in_x, in_s = (f"(2 + cos({frequency!r}*{z} + {phase!r}))" for z in "xs")
    return in_x, in_s, lambda size: Answer(lambda x: size * (2 + np.cos(frequency * x + phase)))


def _several(rng: random.Random) -> Source:
    scale = 10.0 ** rng.choice([0, 0, rng.randint(-6, 6)])
    if rng.random() < 0.3:
        load = rng.uniform(0.5, 3.45)
        keys = {"solver": {"solutions": 2}, "error": _among(_bratu_pair(load, scale))}
        return _bratu_problem(rng, load, scale) | keys
    in_x, in_s, multiple = _shape(rng)
    roots = [n + rng.uniform(0.1, 0.9) for n in rng.sample(range(-3, 4), rng.randint(2, 3))]
    mean = f"int(y(s)/{in_s}, s, 0, 1)/{scale!r}"
    product = "*".join(f"({mean} - ({root!r}))" for root in roots)
    return {
        "equation": f"y(x) = {scale!r}*{in_x}*({mean} + {product})",
        "solver": {"solutions": 4},
        "error": _among([multiple(scale * root) for root in roots]),
    }


def _fold(rng: random.Random) -> Source:
    scale, turn = 10.0 ** rng.choice([0, 0, rng.randint(-6, 6)]), 10 ** rng.uniform(-3, 3)
    if rng.random() < 0.3:
        turn, source = _bratu_load(BRATU_TURN), _bratu_problem(rng, 1.0, scale)
        at_the_fold = _bratu(BRATU_TURN, scale)

        def pair(c: float) -> list[Answer]:
            return _bratu_pair(c, scale)
    else:
        in_x, in_s, multiple = _shape(rng)
        equation = f"y(x) = {in_x}*({scale / (4 * turn)!r}*c + int((y(s)/{in_s})^2, s, 0, 1)/{scale!r})"
        source = {"parameters": {"c": turn}, "equation": equation}

        def pair(c: float) -> list[Answer]:
            roots = (0.5 + sign * math.sqrt(max(turn - c, 0) / turn) / 2 for sign in (-1, 1))
            return [multiple(scale * root) for root in roots]

        at_the_fold = pair(turn)[0]

    def error(trace: Trace) -> float:
        if len(trace.folds) != 1:
            return math.inf
        points = (min(answer.error(own) for answer in pair(own.parameters["c"])) for own in trace.branch)
        return max(*points, Answer(at_the_fold.values, {"c": turn}).error(trace.folds[0]))

    return source | {
        "trace": ("c", turn * rng.uniform(0.4, 0.8), turn * rng.uniform(1.05, 2)),
        "error": error,
    }


STUDIES: dict[str, Callable[[random.Random], Source]] = {
    "unknown number": _unknown_number,
    "modes": _modes,
    "several solutions": _several,
    "branch with a fold": _fold,
}

"""The benchmark's equations, stated once for ldnn and once in the pieces that the peers take."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import erfcx, j0

Formula = Callable[..., Any]  # the first argument is the array module: numpy or torch


@dataclass(frozen=True)
class Case:
    """y + [y'] = g + int_0^x K phi(y) ds + int_0^b F y ds on [0, b], unless it has two variables."""

    name: str
    source: Any
    end: float
    exact: Formula
    g: Formula
    kernel: Formula | None = None
    power: int = 1  # phi(y) is y to this power
    fredholm: Formula | None = None
    initial: float | None = None  # y(0), if the equation holds y'
    convolution: bool = False
    singularity: float | None = None
    two_variables: bool = False
    caputo: float | None = None  # then the equation is caputo(y, this) = g(x, y), with no kernel
    heat: bool = False  # then it is u_t = u_xx + int_0^t K u dr, from g(x) and with cold ends

    def points(self) -> np.ndarray:
        if self.two_variables:
            return np.stack(
                [axis.ravel() for axis in np.meshgrid(*[np.linspace(0, self.end, 31)] * 2)], axis=1
            )
        return np.linspace(0, self.end, 1001)[:, None]

    def error(self, values: np.ndarray) -> float:
        return float(np.abs(np.ravel(values) - self.exact(np, *self.points().T)).max())


def _fading_hump(t: np.ndarray) -> np.ndarray:
    """Its Laplace transform is (p + 1)/((p + pi^2)(p + 1) + 20)."""
    a, b = np.roots([1, np.pi**2 + 1, np.pi**2 + 20]) + 0j
    return (((a + 1) * np.exp(a * t) - (b + 1) * np.exp(b * t)) / (a - b)).real


CASES = (
    Case(
        "exp1",
        "exp1",
        1,
        lambda m, x: m.exp(x),
        lambda m, x: m.exp(x) - m.exp(3 * x) / 3 + 1 / 3,
        lambda m, x, s: 1 + 0 * s,
        3,
    ),
    Case(
        "exp2",
        "exp2",
        1,
        lambda m, x: m.cos(x),
        lambda m, x: 1 + m.sin(x) ** 2,
        lambda m, x, s: -3 * m.sin(x - s),
        2,
    ),
    Case(
        "exp3",
        "exp3",
        1,
        lambda m, x: x**2 - 2,
        lambda m, x: -(x**6) / 30 + x**4 / 3 - x**2 + 5 * x / 3 - 5 / 4,
        lambda m, x, s: x - s,
        2,
        fredholm=lambda m, x, s: x + s,
    ),
    Case(
        "exp4",
        "exp4",
        1,
        lambda m, x: x**2 + 0.5,
        lambda m, x: -(x**4) / 10 + 5 * x**2 / 6 + 3 / 8,
        lambda m, x, s: 1 / (2 * x),
        2,
    ),
    Case(
        "integro-differential",
        {
            "domain": [0, 5],
            "equation": "y'(x) + y(x) = int(exp(s - x)*y(s), s, 0, x)",
            "conditions": "y(0) = 1",
        },
        5,
        lambda m, x: m.exp(-x) * m.cosh(x),
        lambda m, x: 0 * x,
        lambda m, x, s: m.exp(s - x),
        initial=1,
        convolution=True,
    ),
    Case(
        "Abel",
        {"equation": "y(x) = sqrt(x) + pi*x/2 - int(y(s)/sqrt(x - s), s, 0, x)"},
        1,
        lambda m, x: m.sqrt(x),
        lambda m, x: m.sqrt(x) + np.pi * x / 2,
        lambda m, x, s: -1 / m.sqrt(x - s),
        convolution=True,
        singularity=0.5,
    ),
    Case(
        "long interval",
        {"domain": [0, 50], "equation": "y(x) = 1 - int((x - s)*y(s), s, 0, x)"},
        50,
        lambda m, x: m.cos(x),
        lambda m, x: 1 + 0 * x,
        lambda m, x, s: s - x,
        convolution=True,
    ),
    Case(
        "fractional relaxation",
        {"equation": "caputo(y, 0.5) = -y", "conditions": "y(0) = 1"},
        1,
        lambda m, x: erfcx(m.sqrt(x)),
        lambda m, x, y: -y,
        initial=1,
        caputo=0.5,
    ),
    Case(
        "fractional, nonlinear",
        {
            "equation": "caputo(y, 0.7) = gamma(1.7) + 2x^1.3/gamma(2.3) + (1 + x^0.7 + x^2)^2 - y^2",
            "conditions": "y(0) = 1",
        },
        1,
        lambda m, x: 1 + x**0.7 + x**2,
        lambda m, x, y: math.gamma(1.7) + 2 * x**1.3 / math.gamma(2.3) + (1 + x**0.7 + x**2) ** 2 - y**2,
        initial=1,
        caputo=0.7,
    ),
    Case(
        "fractional, to 100",
        {
            "domain": [0, 100],
            "equation": "caputo(y, 0.5) = 3*sqrt(pi)*j0(6*sqrt(x)) + sin(6*sqrt(x)) - y",
            "conditions": "y(0) = 0",
        },
        100,
        lambda m, x: m.sin(6 * m.sqrt(x)),
        lambda m, x, y: 3 * math.sqrt(math.pi) * j0(6 * m.sqrt(x)) + m.sin(6 * m.sqrt(x)) - y,
        initial=0,
        caputo=0.5,
    ),
    Case(
        "two variables",
        {
            "domain": {"x": [0, 1], "t": [0, 1]},
            "equation": "u(x, t) = x*exp(t) - x*t/3 + int(int(x*t*s*r*u(s, r), r, 0, 1), s, 0, 1)",
        },
        1,
        lambda m, x, t: x * m.exp(t),
        lambda m, x, t: x * m.exp(t) - x * t / 3,
        lambda m, x, t, s, r: x * t * s * r,
        two_variables=True,
    ),
    Case(
        "heat with memory",
        {
            "domain": {"x": [0, 1], "t": [0, 1]},
            "equation": "u_t = u_xx - 20*int(exp(r - t)*u(x, r), r, 0, t)",
            "conditions": ["u(x, 0) = sin(pi*x)", "u(0, t) = 0", "u(1, t) = 0"],
        },
        1,
        lambda m, x, t: m.sin(np.pi * x) * _fading_hump(t),
        lambda m, x: m.sin(np.pi * x),
        lambda m, t, r: -20 * m.exp(r - t),
        two_variables=True,
        heat=True,
    ),
)

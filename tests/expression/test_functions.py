"""Every function of the language, and its derivative, against mpmath."""

import mpmath
import numpy as np
import pytest

from ldnn_cli.expression.calculus import bind, derivative
from ldnn_cli.expression.functions import FUNCTIONS, TABLE
from ldnn_cli.expression.numeric import evaluate
from ldnn_cli.expression.parser import parse_expression
from ldnn_cli.expression.scope import Scope

SPELT_OTHERWISE = {
    "abs": abs,
    "erfcx": lambda u: mpmath.exp(u**2) * mpmath.erfc(u),
    "log2": lambda u: mpmath.log(u, 2),
    "cbrt": lambda u: mpmath.sign(u) * mpmath.cbrt(abs(u)),
    "heaviside": lambda u: mpmath.mpf(int(u >= 0)),
    "unitstep": lambda u: mpmath.mpf(int(u >= 0)),
    "mod": lambda u, m: u - m * mpmath.floor(u / m),
    "normcdf": mpmath.ncdf,
    "normpdf": mpmath.npdf,
    "expi": mpmath.ei,
    "sinint": mpmath.si,
    "cosint": mpmath.ci,
    "ellipkinc": mpmath.ellipf,
    "ellipeinc": mpmath.ellipe,
    "chebyshevt": mpmath.chebyt,
    "chebyshevu": mpmath.chebyu,
    "genlaguerre": mpmath.laguerre,
    "mittag_leffler": lambda a, b, u: mpmath.fsum(u**k * mpmath.rgamma(a * k + b) for k in range(250)),
    "laguerre": lambda n, u: mpmath.laguerre(n, 0, u),
    "gammainc": lambda a, u: mpmath.gammainc(a, 0, u, regularized=True) if u > 0 else 1j,
    "gammaincc": lambda a, u: mpmath.gammainc(a, u, regularized=True) if u > 0 else 1j,
    "lowergamma": lambda a, u: mpmath.gammainc(a, 0, u) if u > 0 else 1j,
    "uppergamma": lambda a, u: mpmath.gammainc(a, u) if u > 0 else 1j,
    "betainc": lambda a, b, u: mpmath.betainc(a, b, 0, u, regularized=True) if 0 < u < 1 else 1j,
    **{
        f"bessel{kind}{order}": lambda u, kind=kind, order=order: getattr(mpmath, f"bessel{kind}")(order, u)
        for kind in "jyik"
        for order in (0, 1)
    },
}
POINTS = (-7.3, -1.7, -0.6, 0.03, 0.6, 1.7, 7.3)


def reference(name):
    return SPELT_OTHERWISE.get(name) or getattr(mpmath, name)


def tree(text):
    return bind(parse_expression(text, Scope(("x",))), {})


def real(value):
    return float(mpmath.re(value)) if mpmath.im(value) == 0 else np.nan


def calls(name):
    """Arguments for a function, with None for the one that varies."""
    row = TABLE[name]
    others = (0.75, 1.25, 2.5)[: row.arguments.count(",")]
    if name in ("mod", "ellipkinc", "ellipeinc"):
        return [(None, *others)]
    if name == "mittag_leffler":
        return [(0.75, 1.25, None), (1.75, 1, None)]
    if row.whole:
        return [(n, *others[1:], None) for n in (1, 2, 7)]
    return [(n, None) for n in (2, -1.5, 3.25)] if others and "bessel" in name else [(*others, None)]


def written(name, args, argument="x"):
    return f"{name}({', '.join(argument if arg is None else str(arg) for arg in args)})"


PRIMITIVES = [(name, args) for name, row in TABLE.items() if row.slope for args in calls(name)]
DEFINED = [name for name in FUNCTIONS if TABLE[name].slope or TABLE[name].means or TABLE[name].roots]


@pytest.mark.parametrize(
    ("name", "args"), [(name, args) for name in DEFINED if name != "polygamma" for args in calls(name)]
)
def test_values_and_derivatives(name, args):
    def wanted(x):
        return reference(name)(*(x if arg is None else arg for arg in args))

    function = tree(written(name, args))
    with mpmath.workdps(40):
        values = np.array([real(wanted(mpmath.mpf(x))) for x in POINTS])
        inside = np.array(POINTS)[np.isfinite(values)]
        slopes = [[real(mpmath.diff(wanted, mpmath.mpf(x), k)) for x in inside] for k in (1, 2)]
    assert len(inside) >= 2
    np.testing.assert_allclose(evaluate(function, {"x": POINTS}), values, rtol=1e-13)
    first = derivative(function, "x")
    np.testing.assert_allclose(evaluate(first, {"x": inside}), slopes[0], rtol=1e-9)
    np.testing.assert_allclose(evaluate(derivative(first, "x"), {"x": inside}), slopes[1], 1e-8, 1e-12)


@pytest.mark.parametrize("x", [2.9, 3.1, 40, 1e8])
def test_the_slope_of_erfcx_keeps_its_digits(x):
    with mpmath.workdps(60):
        wanted = float(2 * x * reference("erfcx")(mpmath.mpf(x)) - 2 / mpmath.sqrt(mpmath.pi))
    assert evaluate(derivative(tree("erfcx(x)"), "x"), {"x": x}) == pytest.approx(wanted, rel=1e-13, abs=0)


@pytest.mark.parametrize("order", [0, 1, 4])
def test_polygamma(order):
    function = tree(f"polygamma({order}, x)")
    for found, wanted in ((function, order), (derivative(function, "x"), order + 1)):
        values = [float(mpmath.psi(wanted, x)) for x in POINTS]
        np.testing.assert_allclose(evaluate(found, {"x": POINTS}), values, rtol=1e-11)

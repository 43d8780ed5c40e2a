"""Every function of the language, and its derivative, against mpmath."""

import mpmath
import numpy as np
import pytest

from ldnn_cli.expression.calculus import bind, derivative
from ldnn_cli.expression.functions import DEFINITIONS, DERIVATIVES
from ldnn_cli.expression.numeric import evaluate
from ldnn_cli.expression.parser import parse_expression
from ldnn_cli.expression.scope import Scope

SPELT_OTHERWISE = {
    "abs": abs,
    "erfcx": lambda u: mpmath.exp(u**2) * mpmath.erfc(u),
    "log2": lambda u: mpmath.log(u, 2),
    "cbrt": lambda u: mpmath.sign(u) * mpmath.cbrt(abs(u)),
    "heaviside": lambda u: mpmath.mpf(int(u >= 0)),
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


@pytest.mark.parametrize("name", [*DERIVATIVES, *DEFINITIONS])
def test_values_and_derivatives(name):
    function = tree(f"{name}(x)")
    with mpmath.workdps(40):
        values = np.array([real(reference(name)(mpmath.mpf(x))) for x in POINTS])
        inside = np.array(POINTS)[np.isfinite(values)]
        slopes = [real(mpmath.diff(reference(name), mpmath.mpf(x))) for x in inside]
    assert len(inside) >= 2
    np.testing.assert_allclose(evaluate(function, {"x": POINTS}), values, rtol=1e-13)
    np.testing.assert_allclose(evaluate(derivative(function, "x"), {"x": inside}), slopes, rtol=1e-9)


@pytest.mark.parametrize("order", [0, 1, 4])
def test_polygamma(order):
    function = tree(f"polygamma({order}, x)")
    for found, wanted in ((function, order), (derivative(function, "x"), order + 1)):
        values = [float(mpmath.psi(wanted, x)) for x in POINTS]
        np.testing.assert_allclose(evaluate(found, {"x": POINTS}), values, rtol=1e-11)

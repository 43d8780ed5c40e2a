from fractions import Fraction

import numpy as np
import pytest
from scipy import integrate, special

from ldnn_cli import load
from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.operators.lowering import lower
from ldnn_cli.collocation.operators.sampler import bare_sampler
from ldnn_cli.expression.calculus import bind
from ldnn_cli.expression.parser import parse_expression
from ldnn_cli.expression.scope import Scope


def value(text, x):
    tree = bind(parse_expression(text, Scope(("x",))), {})
    with np.errstate(all="ignore"):
        return bare_sampler(lower(load("exp1"))).value(tree, {"x": Anchored(np.array([[x]]))}).item()


@pytest.mark.parametrize(
    ("text", "reference"),
    [
        ("int(cos(80*x*s), s, 0, 1)", lambda: np.sin(56) / 56),
        ("int(abs(s - x), s, 0, 1)", lambda: (0.49 + 0.09) / 2),
        (
            "int(exp(s)*(x - s)**(-0.9), s, 0, x)",
            lambda: integrate.quad(np.exp, 0, 0.7, weight="alg", wvar=(0, -0.9))[0],
        ),
        (
            "int(cos(s)*log(x - s), s, 0, x)",
            lambda: integrate.quad(np.cos, 0, 0.7, weight="alg-logb", wvar=(0, 0))[0],
        ),
        ("int(1/sqrt(1 - s**2), s, -1, 1)", lambda: np.pi),
        ("int(sin(pi*s)**(-0.5), s, 0, 1)", lambda: special.beta(0.25, 0.5) / np.pi),
        ("int(exp(-1e10*(s - x)**2), s, 0, 1)", lambda: np.sqrt(np.pi) * 1e-5),
        (
            "int(exp(-1e14*((x - s) - 0.6)**2)*(1 + 1e6*(s - 0.1)), s, 0.0123, 1)",
            lambda: np.sqrt(np.pi) * 1e-7 * (1 + 1e6 * float(Fraction(0.7) - Fraction(0.6) - Fraction(0.1))),
        ),
        ("int(s**(x - 1)*exp(-s), s, 0, inf)", lambda: special.gamma(0.7)),
        ("int(1/(1 + s**2), s, -inf, inf)", lambda: np.pi),
        ("int(int(s*r, r, 0, s), s, x, 0)", lambda: -(0.7**4) / 8),
    ],
)
def test_quadrature_matches_scipy(text, reference):
    assert value(text, 0.7) == pytest.approx(reference(), rel=1e-12)

import numpy as np
import pytest
import torch
from scipy import integrate, special

from ldnn_cli import load
from ldnn_cli.operators.anchored import Anchored
from ldnn_cli.operators.breakpoints import bare_sampler, find_features
from ldnn_cli.operators.collocation import collocation_grids
from ldnn_cli.operators.field import Field
from ldnn_cli.operators.legendre import basis, gauss, projection
from ldnn_cli.operators.lowering import lower
from ldnn_cli.operators.mesh import Axis
from ldnn_cli.operators.quadrature import Fineness
from ldnn_cli.operators.sampler import Sampler
from ldnn_cli.operators.system import System
from ldnn_cli.problem.calculus import bind
from ldnn_cli.problem.parser import parse_expression
from ldnn_cli.problem.scope import Scope
from tests.catalogue import SOLVABLE


@pytest.mark.parametrize("count", [1, 2, 7, 50])
def test_gauss_rule_matches_scipy(count):
    for ours, theirs in zip(gauss(count), special.roots_legendre(count), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-14)


@pytest.mark.parametrize("order", [0, 1, 3])
def test_legendre_values_match_scipy(order):
    t = np.linspace(-1, 1, 9)
    wanted = np.stack([special.legendre(k).deriv(order)(t) for k in range(12)], axis=1)
    np.testing.assert_allclose(basis(t, 12, order), wanted, rtol=1e-11, atol=1e-9)


def test_projection_inverts_evaluation():
    np.testing.assert_allclose(projection(40) @ basis(gauss(40)[0], 40), np.eye(40), atol=3e-15)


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
        ("int(s**(x - 1)*exp(-s), s, 0, inf)", lambda: special.gamma(0.7)),
        ("int(1/(1 + s**2), s, -inf, inf)", lambda: np.pi),
        ("int(int(s*r, r, 0, s), s, x, 0)", lambda: -(0.7**4) / 8),
    ],
)
def test_quadrature_matches_scipy(text, reference):
    assert value(text, 0.7) == pytest.approx(reference(), rel=1e-12)


@pytest.mark.parametrize(
    "source",
    [
        "exp2",
        "exp3",
        "beam",
        "predator-prey",
        "chandrasekhar",
        "goursat",
        "delayed-logistic",
        "fractional-relaxation",
    ]
    + [
        SOLVABLE[name]
        for name in (
            "autoconvolution",
            "nested integrals",
            "special functions",
            "volterra-fredholm",
            "point value",
        )
    ],
)
def test_jacobian_matches_autograd_and_differences(source):
    lowered = lower(load(source))
    mesh = [Axis.of([(a, 0.0), (0.6 * a + 0.4 * b, 0.0), (b, 0.0)]) for a, b in lowered.domain]
    rng, terms = np.random.default_rng(0), 6 // len(mesh)
    start = rng.uniform(-0.02, 0.02, (2 ** len(mesh), len(lowered.unknowns), terms ** len(mesh)))
    start[..., 0] = 1
    grids = collocation_grids(lowered, mesh, 0, terms)
    with np.errstate(all="ignore"):
        system = System(Sampler(lowered, Field(mesh, start), Fineness(16)), grids, 0, "cpu")
    coefficients = torch.from_numpy(start)
    jacobian = system.derivatives(coefficients).jacobian
    torch.testing.assert_close(
        jacobian, torch.autograd.functional.jacobian(system.residual, coefficients), rtol=1e-11, atol=1e-11
    )
    step = torch.from_numpy(rng.normal(size=start.shape)) * 1e-6
    change = (system.residual(coefficients + step) - system.residual(coefficients - step)) / 2
    torch.testing.assert_close(jacobian.flatten(1) @ step.flatten(), change, rtol=1e-6, atol=1e-11)


def test_kinks_and_their_echoes_become_edges():
    source = {
        "domain": [0, 3.2],
        "equation": "y(x) = abs(x - 0.5) + int(y(s), s, max(0, x - 1), x)",
        "breakpoints": [3.1],
    }
    with np.errstate(all="ignore"):
        edges = find_features(lower(load(source)), 0, 1e-10).edges
    np.testing.assert_allclose(edges, [0.5, 1, 1.5, 2, 2.5, 3, 3.1])

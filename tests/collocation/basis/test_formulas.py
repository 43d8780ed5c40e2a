"""Formulas that cancel, overflow or underflow in floats, against mpmath and in whole solves."""

import mpmath
import numpy as np
import pytest

import ldnn_cli
from benchmarks.cancelling import SPELLINGS
from benchmarks.reliability import trial
from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.formulas import is_removable, values_and_errors, values_of
from ldnn_cli.expression.balls import as_floats, constant_ball, precision
from ldnn_cli.expression.calculus import bind
from ldnn_cli.expression.numeric import evaluate
from ldnn_cli.expression.parser import parse_expression
from ldnn_cli.expression.scope import Scope
from ldnn_cli.expression.tree import Call, Number
from ldnn_cli.report.problem_text import kind_of
from tests.expression.test_functions import PRIMITIVES

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
SMALL = np.array([[1e-140, 1e-30, 1e-9, 1e-4, 0.3]])


def tree(text):
    return bind(parse_expression(text, Scope(("u", "s"))), {}, ("u", "s"))


@pytest.mark.parametrize(("careless", "careful"), SPELLINGS)
@pytest.mark.parametrize(
    "points", [Anchored(SMALL), Anchored(np.zeros((1, 1)), 0.0, SMALL)], ids=["floats", "nodes"]
)
def test_equal_spellings_give_equal_values(careless, careful, points):
    value, bound = values_and_errors(tree(careless), {"u": points})
    true = evaluate(tree(careful), {"u": SMALL}) + 0 * SMALL
    np.testing.assert_allclose(value, true, rtol=1e-12)
    assert (np.abs(value - true) <= bound + 1e-15 * true).all()


@pytest.mark.parametrize(
    ("text", "u", "true"),
    [
        ("exp(-u)*besseli(0, u)", 1e5, lambda u: mpmath.exp(-u) * mpmath.besseli(0, u)),
        ("exp(u - 760)*exp(700)", 1.0, lambda u: mpmath.exp(u - 60)),
        ("((1 + exp(-u)) - 1)*exp(u)", 200.0, lambda u: 1),
        ("exp(-800)*exp(u + 790) - exp(-900)*exp(u + 889)", 1.0, lambda u: mpmath.exp(-9) - mpmath.exp(-10)),
        ("exp(u)/(1 + exp(u))", 736.712345678, lambda u: 1),
        ("1/cosh(u)", 1e4, lambda u: 0),
        ("(1 - mittag_leffler(0.5, -u))/u", 1e-20, lambda u: 2 / mpmath.sqrt(mpmath.pi)),
        ("u*beta(2, 170)", 1.0, lambda u: mpmath.beta(2, 170)),
        ("u*(exp(1e-9) - 1)/1e-9", 1.0, lambda u: mpmath.expm1(1e-9) / 1e-9),
        ("u*exp(800)/(1 + exp(800))", 1.0, lambda u: 1),
    ],
)
def test_against_mpmath(text, u, true):
    for point in (Anchored(np.full((1, 1), u)), Anchored(np.full((1, 1), u), 0.0, np.full((1, 3), 1e-40))):
        np.testing.assert_allclose(
            values_of(tree(text), {"u": point}), float(true(mpmath.mpf(u))), rtol=1e-13
        )


@pytest.mark.parametrize(
    ("text", "root", "rate", "order"),
    [("sin(u)", np.pi, -1, 1), ("2 - u^2", 2**0.5, -(8**0.5), 1), ("1 - cos(u)", 2 * np.pi, 0.5, 2)],
)
@pytest.mark.parametrize("part", ["offset", "distance"])
def test_a_rounded_root_is_taken_to_lie_on_its_anchor(text, root, rate, order, part):
    gaps = -SMALL[:, :3]
    found = values_of(tree(text), {"u": Anchored(np.full((1, 1), root))._replace(**{part: gaps})})
    np.testing.assert_allclose(found, rate * gaps**order, rtol=1e-8)


@pytest.mark.parametrize(("name", "args"), PRIMITIVES)
def test_every_function_has_its_ball(name, args):
    call = Call(name, tuple(Number(0.6 if arg is None else float(arg)) for arg in args))
    with precision(100):
        assert as_floats(constant_ball(call))[0] == pytest.approx(evaluate(call, {}), rel=1e-12, nan_ok=True)


@pytest.mark.parametrize("anchor", [-2.7e-33, -2.6e-60])
def test_a_tiny_anchor_is_not_the_root_beside_it(anchor):
    sites = {"u": Anchored(np.full((1, 1), anchor), 0.0, -anchor * np.array([[1e-3, 0.5]]))}
    distance = -sites["u"].total()
    with np.errstate(all="ignore"):
        root = "sqrt(1 - (1 + tanh(u)))"
        found = [values_of(tree(text), sites) for text in ("1 - (1 + tanh(u))", f"1/{root}/(1 + {root})")]
    np.testing.assert_allclose(found, [distance, distance**-0.5], rtol=1e-12)


def test_which_quotients_are_removable():
    assert all(
        is_removable(tree(text)) for text in ("sin(u)/u", "log(u)/(u - 1)", "(exp(u - s) - 1)/(u - s)")
    )
    assert not any(
        is_removable(tree(text)) for text in ("cos(u)/u", "sin(u)/u^1.5", "u/(u*(1e-9 + (u - 1)^2))")
    )


@pytest.mark.parametrize(
    "source",
    [
        {"equation": "int(y(s)/sqrt(x - s), s, 0, x) = exp(x) - 1", "exact": "exp(x)*erf(sqrt(x))/sqrt(pi)"},
        {"equation": "y(x) = 1 + int((1 - tanh(s + 25))*exp(2*s + 50)*y(s), s, 0, x)", "exact": "exp(2*x)"},
        {
            "equation": "caputo(y, 0.99995) = -y",
            "conditions": "y(0) = 1",
            "exact": "mittag_leffler(0.99995, -x^0.99995)",
        },
        {
            "domain": [790, 1700],
            "equation": "y' = y*exp(x - 800)/(1 + exp(x - 800))/1000",
            "conditions": "y(790) = (1 + exp(-10))^0.001",
            "exact": "(1 + exp(x - 800))^0.001",
        },
        {
            "equation": "y(x) = 1 - 1/sqrt(3) + int(exp(-2*s)*besseli(0, s)*y(s/(1 + s)), s, 0, inf)",
            "exact": "1",
        },
        {
            "equation": "int(2*r*y(r)/sqrt(r^2 - x^2), r, x, 1) = "
            "sqrt(1 - x^2) - x^2*log((1 + sqrt(1 - x^2))/x)",
            "exact": "1 - x",
            "solver": {"tolerance": 1e-6},
        },
    ],
)
def test_equations_that_cancel(source):
    result = ldnn_cli.solve(source).result
    assert result.relative_error <= max(result.error_estimate, 1e-13)


def test_a_source_that_underflows_is_not_taken_for_zero():
    source = {"equation": "y(x) = exp(-760) + 760*int(y(s), s, 0, x)", "solver": {"tolerance": 1e-2}}
    result = ldnn_cli.solve(source, strict=False).result
    assert (result.status, result.cause) == ("failed", "overflow")


def test_a_solution_that_vanishes_at_the_ends_is_not_called_unbounded():
    equation = "int(log(abs(x - s))*y(s), s, -1, 1) = pi/3*(x^3 - 3*x/2)"
    solution = ldnn_cli.solve({"domain": [-1, 1], "equation": equation}, tolerance=1e-5)
    x = np.array([-1, -0.3, 0.8, 1])
    np.testing.assert_allclose(solution(x), x * np.sqrt(1 - x**2), atol=1e-9)
    assert not solution.result.warnings


def test_a_pole_inside_a_special_function_needs_its_condition():
    kernel = "sign(s - x)*besselk(1, abs(s - x))"
    source = {"domain": [-1, 1], "equation": f"pv({kernel}*(y'(s) - y(s)), s, -1, 1) = 1"}
    solution = ldnn_cli.solve({**source, "conditions": "y(-1) = y(1) = 0"}, tolerance=1e-8)
    x, slope = mpmath.mpf(0.25), lambda s: solution.evaluate("y'(x) - y(x)", x=float(s)).item()
    inner = mpmath.quad(
        lambda d: mpmath.besselk(1, d) * (slope(x + d) - slope(x - d)),
        [0, 0.5],
        method="gauss-legendre",
        maxdegree=3,
    )
    outer = solution.evaluate(
        "int(besselk(1, s - 0.25)*(y'(s) - y(s)), s, 0.75, 1) - "
        "int(besselk(1, 0.25 - s)*(y'(s) - y(s)), s, -1, -0.25)"
    )
    assert float(inner) + outer == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("family", "seed"),
    [*(("closed curve", k) for k in range(6)), *(("cancelling spelling", k) for k in (52, 66, 89))],
)
def test_generated_problems(family, seed):
    found = trial(seed, family)
    assert found.converged
    assert not found.false_claim


def test_the_double_layer_is_not_called_singular():
    assert "singular" not in kind_of(ldnn_cli.load("starfish"))


def test_bessel_functions_that_overflow_in_a_kernel():
    equation = "y(x) = 1 + 250*int(besseli(2, 800 + s)*besselk(2, 800 + s)*y(s), s, 0, 1)"
    mean = mpmath.quad(lambda s: mpmath.besseli(2, 800 + s) * mpmath.besselk(2, 800 + s), [0, 1], maxdegree=2)
    assert ldnn_cli.solve({"equation": equation})(0.5) == pytest.approx(
        float(1 / (1 - 250 * mean)), rel=1e-12
    )


def test_a_constant_that_overflows_may_divide_a_formula():
    solution = ldnn_cli.solve({"equation": "y(x) = cosh(1000*x)/cosh(1000)"})
    assert solution(0.999) == pytest.approx(np.exp(-1), rel=1e-10)


def test_a_corner_of_a_curve_with_the_density_subtracted():
    source = {
        "domain": [0, "2*pi"],
        "functions": {
            "X(t)": "2*sin(t/2)",
            "Y(t)": "-sin(t)",
            "D(x, y, s)": "(Y'(s)*(x - X(s)) - X'(s)*(y - Y(s)))/((x - X(s))^2 + (y - Y(s))^2)/(2*pi)",
        },
        "equation": "int(D(X(t), Y(t), s)*(m(s) - m(t)), s, 0, 2*pi) - m(t) = X(t)*Y(t)",
    }
    field = ldnn_cli.solve(source, tolerance=1e-6).evaluate("int(D(1, 0.2, s)*m(s), s, 0, 2*pi)")
    assert field == pytest.approx(0.2, abs=1e-6)


def test_polygamma_far_to_the_left():
    """By reflection it is (pi/sin(pi u))^2, but for 1/|u|. The constant is folded in ball arithmetic."""
    assert tree("polygamma(1, -1e12 - 0.25)").value == pytest.approx(2 * np.pi**2 - 1e-12, rel=1e-14)

import numpy as np
import pytest
from scipy import stats

import ldnn_cli
from ldnn_cli.expression.calculus import bind
from ldnn_cli.expression.numeric import evaluate
from tests.conftest import write

pytestmark = pytest.mark.usefixtures("folder")


def right_side(source, x=0.7):
    problem = ldnn_cli.load(source if isinstance(source, dict) else write("p.yaml", source))
    tree = bind(problem.equations[0].right, problem.parameters, problem.variables)
    return float(evaluate(tree, {problem.variables[0]: x}))


@pytest.mark.parametrize(
    "definition",
    [
        "K[t_, u_]: t - 2 u",
        "K[t_?NumericQ, u_Real]: t - 2 u",
        "K(t_, u_): t_ - 2*u_",
        "K[t_, u_] := t - 2 u",
        "h[t_] := 2 t;\n  K[t_, u_] := t - h[u]",
        "- K(t, u) = t - 2*u",
        r"K(\tau, \mu_{0}): \tau - 2\mu_0",
        r"K\left(\tau, u\right): \tau - 2u",
        'K: "@(t,u) t - 2.*u;"',
        "K: (t, u) -> t - 2*u",
        "K := (t, u) -> t - 2*u;",
        r"K: (\tau, u) \mapsto \tau - 2u",
        'K: "lambda t, u: t - 2*u"',
        "K[t_, u_] := 2/2 t - 2 u E^0",
        "K = lambda t, u: t - 2*u",
        "K <- function(t, u) t - 2*u",
        "K: function(t, u) t - 2*u",
    ],
)
def test_a_definition_reads_in_every_dialect(definition):
    text = f"functions:\n  {definition}\nequation: y(t) = K(3*t, 1)"
    assert right_side(text) == pytest.approx(0.1)
    assert ldnn_cli.load("p.yaml").warnings == []


def test_an_argument_that_is_never_used_gets_a_warning():
    problem = ldnn_cli.load({"functions": {"k(r)": "exp(-t)", "c": "2"}, "equation": "y(t) = c(t)*k(2*t)"})
    assert [warning.split(".")[0] for warning in problem.warnings] == [
        "The function k never uses its argument r"
    ]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("normpdf(x, 1, 2)", stats.norm.pdf(0.7, 1, 2)),
        ("scipy.stats.norm.pdf(x, scale=2)", stats.norm.pdf(0.7, 0, 2)),
        ("norm.cdf(x, loc=1, scale=2)", stats.norm.cdf(0.7, 1, 2)),
        ("dnorm(x, mean = 1)", stats.norm.pdf(0.7, 1)),
        ("1/Sqrt[4] Exp[x]", np.exp(0.7) / 2),
        ("1/a^2 Sin[x] x", np.sin(0.7) * 0.7 / 4),
        ("1/(a + 1) (x + Cos[x])", (0.7 + np.cos(0.7)) / 3),
        (r"\Theta(x - 1) + 2\Theta(x)", 2),
        (r"\Sigma^2(x)", 1.7**2),
    ],
)
def test_pasted_expressions(text, value):
    source = {"equation": f"y(x) = {text}", "parameters": {"a": 2}, "functions": {r"\Sigma(t)": "1 + t"}}
    assert right_side(source) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    ("keys", "exact"),
    [
        ({"equation": "y'(t) = -y(t)", "conditions": "y(t = 0) = 1"}, "exp(-t)"),
        ({"equation": "y' = -y", "conditions": "y(tau=0) = 1"}, "exp(-tau)"),
        ({"equation": "f(x) = x + int((x - s)*f(s), s = 0 .. x, numeric)"}, "sinh(x)"),
        ({"equation": "y[x] == 1 + NIntegrate[y[s], {s, 0, x}, AccuracyGoal -> 8]"}, "exp(x)"),
        ({"equation": r"y(x) = 1 + d \int_0^x dx' y(x')", "parameters": {"d": 2}}, "exp(2x)"),
        ({"equation": r"y(x) = 1 + \int_0^x ds\, d\, y(s)", "parameters": {"d": 2}}, "exp(2x)"),
        ({"equation": r"\Theta(t) = \dot y(t) + y(t)", "conditions": "y(0) = 0"}, "1 - exp(-t)"),
        ({"equation": r"\Theta(t) = 1 + \int_0^t \Theta(s) ds"}, "exp(t)"),
        (
            {
                "equation": r"y(t) = 1 + \int_0^t \Sigma^2(t - s) y(s) ds",
                "functions": {r"\Sigma(t)": "sqrt(t)"},
            },
            "cosh(t)",
        ),
        (
            {"equations": ["y[1]' = y[2]", "y[2]' = -y[1]"], "conditions": ["y[1](0) = 0", "y[2](0) = 1"]},
            {"y[1]": "sin(x)", "y2": "cos(x)"},
        ),
        ({"equation": "u[x] == 2 x - u[1]"}, "2x - 1"),
        (
            {"domain": {"x": [0, 1], "t": [0, 1]}, "equation": "u_t = u", "conditions": "u(t = 0) = x"},
            "x*exp(t)",
        ),
    ],
)
def test_pasted_equations(keys, exact):
    assert ldnn_cli.solve({**keys, "exact": exact}, method="spectral").result.relative_error < 1e-10


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"equation": "y'(x) = y(x)", "conditions": "y(t = 0) = 1"}, "no further argument 't'"),
        ({"equation": "Theta(x) = f(x) + int(Theta(s), s, 0, x)"}, "unknown function 'f'"),
        ({"equation": "y = f(x)", "functions": {"f(x)": "t -> t"}}, "listed twice"),
        ({"equation": "y = f(x)", "functions": ["f(x) := x", "f(x) := 2"]}, "defined twice"),
        ({"equation": "y = f(x)", "functions": "f ="}, "no formula"),
        ({"equation": "y = 1/a x", "parameters": {"a": 2}}, "ambiguous"),
        ({"equation": "y = " + r"\int_0^1 " * 1000 + "y(s)" + " ds" * 1000}, "nests deeper"),
        ({"equation": "y" + "'" * 1000 + " = 1"}, "nests deeper"),
    ],
)
def test_what_has_no_single_reading_is_refused(keys, words):
    with pytest.raises(ldnn_cli.ProblemError, match=words):
        ldnn_cli.load(keys)


def test_a_lambda_without_quotes_is_told_to_get_them():
    with pytest.raises(ldnn_cli.ProblemError, match="in quotes"):
        ldnn_cli.load(write("p.yaml", "functions:\n  f: lambda x: x\nequation: y = f(x)"))


@pytest.mark.parametrize(
    ("text", "warned"), [("log(2, x + 2)", True), ("normpdf(0, 2, x)", True), ("log(x, 2)", False)]
)
def test_arguments_in_julia_s_order_get_a_warning(text, warned):
    assert (
        any("Turn them round" in own for own in ldnn_cli.load({"equation": f"y = {text}"}).warnings) == warned
    )

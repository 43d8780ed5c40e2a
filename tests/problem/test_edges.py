import pytest

import ldnn_cli
from ldnn_cli.collocation.operators.corners import incompatibility_warnings
from ldnn_cli.collocation.operators.lowering import lower
from ldnn_cli.expression.printing import show
from ldnn_cli.report.problem_text import kind_of
from tests.catalogue import PLANE, case

HEAT = ["u(x, 0) = sin(pi*x)", "u(0, t) = 0", "u(1, t) = 0"]


def read(equation, conditions=HEAT, domain=PLANE):
    return ldnn_cli.load(case(equation, None, domain, conditions))


@pytest.mark.parametrize(
    "equation",
    [
        "u_t = u_xx",
        "u_t(x, t) = u_xx(x, t)",
        "diff(u, t) = diff(u, x, 2)",
        "diff(u(x, t), t) = diff(diff(u(x, t), x), x)",
        "u_t = diff(u_x, x)",
        "du/dt = d^2u/dx^2",
        "∂u/∂t = ∂²u/∂x²",
        r"\frac{\partial u}{\partial t} = \frac{\partial^2 u(x,t)}{\partial x^2}",
        r"\partial_t u = \partial_x^2 u",
        "u_{t} = u_{xx}",
        "D[u[x, t], t] == D[u[x, t], {x, 2}]",
        "Derivative[0, 1][u][x, t] == Derivative[2, 0][u][x, t]",
        "diff(u(x, t), t) = diff(u(x, t), x$2)",
        "u(x, t).diff(t) = Derivative(u(x, t), x, 2)",
    ],
)
def test_partial_derivatives_in_every_notation(equation):
    problem = read(equation)
    assert show(problem.equations[0], problem.variables) == "u_t(x, t) = u_xx(x, t)"
    assert kind_of(problem) == "linear partial differential, order 2"


@pytest.mark.parametrize(
    "mixed", ["u_xt", "u_tx", "diff(diff(u, t), x)", r"\frac{\partial^2 u}{\partial x \partial t}"]
)
def test_mixed_derivatives(mixed):
    problem = read(f"{mixed} = u", HEAT[:2])
    assert show(problem.equations[0], problem.variables) == "u_xt(x, t) = u(x, t)"


@pytest.mark.parametrize(
    "slope",
    [
        "∂u(0, t)/∂x",
        "diff(u(0, t), x)",
        "D[u[0, t], x]",
        "diff(u, x)(0, t)",
        "u_x|_{x = 0}",
        "∂u/∂x|_{x = 0}",
    ],
)
def test_a_slope_on_an_edge(slope):
    problem = read("u_t = u_xx", [f"{slope} = u(0, t)", HEAT[0], HEAT[2]])
    assert show(problem.conditions[0], problem.variables) == "u_x(0, t) = u(0, t)"


def test_a_slope_at_a_point_in_one_variable():
    problem = read("y'' = y", ["dy(0)/dx = y(0)", "y(1) = 1"], [0, 1])
    assert show(problem.conditions[0]) == "y'(0) = y(0)"


def test_a_name_with_a_subscript_stays_a_name_where_that_makes_a_problem():
    assert read("u_t(x, t) = x + int(u_t(s, t), s, 0, 1)/2", []).unknowns == ("u_t",)


@pytest.mark.parametrize(
    ("equation", "conditions", "words"),
    [
        ("u_t = u_xx", HEAT[:2], r"missing on the edge x = 1(.|\n)*u\(1, t\) = 0"),
        ("u_t = u_xx", HEAT[1:], "missing on the edge t = 0"),
        ("u_tt = u_xx", HEAT, r"missing on the edge t = 0(.|\n)*u_t\(x, 0\) = 0"),
        ("u_t = u_xx", [*HEAT, "u(x, 1) = 0"], "surplus on the edge t = 1"),
        ("u_t = u_xx", [*HEAT, "u_x(0, t) = 1"], "surplus on the edge x = 0"),
        ("u_t = u_x", HEAT, "surplus on the edge x = 1"),
        ("u_t = u_xx", [*HEAT, "u(0, 0) = 1"], "single points"),
        ("u_t = u_xx", [*HEAT[1:], "u(x, x) = 1"], "does not run along an edge"),
        ("u_t = u_xx", [*HEAT[1:], "u(x, 0) = t"], "both variables"),
        ("u_t = u_xx", [*HEAT, "periodic"], "nothing here for 'periodic'"),
        ("u_t = u_xx", [*HEAT[:2], "diff(u(1, t)^2, x) = u(1, t)"], "does not depend on x"),
        ("u_t = u_xxx", HEAT, "above order 2"),
        ("u_t(t, x) = u_xx(t, x)", HEAT, "list t first"),
        ("caputo(u, 0.5) = u_xx", HEAT, r"caputo\(u, order, t\)"),
    ],
)
def test_faults_name_the_edge(equation, conditions, words):
    with pytest.raises(ldnn_cli.ProblemError, match=words):
        read(equation, conditions)


@pytest.mark.parametrize(
    ("conditions", "warnings"),
    [
        (HEAT, []),
        (["u(x, 0) = x", *HEAT[1:]], ["disagree at the corner x = 1, t = 0"]),
        (["u(x, 0) = x", HEAT[1], "u_x(1, t) = 0"], ["A slope jumps"]),
        (["u(x, 0) = x", HEAT[1], "int(u(s, t), s, 0, 1) = 0.5"], []),
        (["u(x, 0) = x", "periodic"], ["disagree at the corner"]),
        (["u(x, 0) = x*(x < 0.5)", *HEAT[1:]], ["jump at x = 0.5, t = 0"]),
    ],
)
def test_data_that_disagree_are_named(conditions, warnings):
    found = incompatibility_warnings(lower(read("u_t = u_xx", conditions)), 1e-10)
    assert len(found) == len(warnings)
    assert all(words in warning for words, warning in zip(warnings, found, strict=True))

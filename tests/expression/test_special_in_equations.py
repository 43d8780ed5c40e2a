"""Special functions as kernels, forcings and nonlinearities, against solutions in closed form."""

import pytest

from ldnn_cli import ProblemError, load, solve

CASES = {
    "Airy": ("y'' = -x*y", ["y(0) = airyai(0)", "y(6) = airyai(-6)"], 6, "airyai(-x)"),
    "Bessel": (
        "y(x) = besselj(2.5, x) - x^3.5*besselj(3.5, x) + int(s^3.5*y(s), s, 0, x)",
        [],
        1.5,
        "besselj(2.5, x)",
    ),
    "Lambert": ("lambertw(y(x)) = x", [], 2, "x*exp(x)"),
    "sine integral": ("y(x) = x*Si(x) + cos(x) - 1 + Si(x) - int(y(s), s, 0, x)", [], 30, "Si(x)"),
    "Mittag-Leffler": ("caputo(y, 0.6) = -mittag_leffler(0.6, -x^0.6)", ["y(0) = 1"], 3, "mlf(0.6, -x^0.6)"),
    "stairs": ("y' = floor(x)", ["y(0) = 0"], 4.5, "floor(x)*(x - (floor(x) + 1)/2)"),
    "square wave": ("y' = where(mod(x, 0.6) < 0.3, 1, -1)", ["y(0) = 0"], 2, "0.3 - |mod(x, 0.6) - 0.3|"),
    "stairs of the unknown": ("y' = floor(y)", ["y(0) = 1.5"], 0.9, "max(1.5 + x, 1 + 2x)"),
    "a start on a step": ("y' = floor(y)", ["y(0) = 1"], 1.4, "max(1 + x, 2x)"),
    "a start on a threshold": ("y' = heaviside(y - 1)", ["y(0) = 1"], 0.9, "1 + x"),
    "a start under a threshold": ("y(x) = 1 - int(y(s) <= 1, s, 0, x)", [], 0.9, "1 - x"),
    "a rest on a threshold": ("y' = where(y > 1, 1, 0)", ["y(0) = 1"], 0.9, "1"),
    "a decay to a threshold": ("y' = -1e3*where(y > 0, y, 2y)", ["y(0) = 1e-250"], 50, "1e-250*exp(-1e3*x)"),
    "a read at a jump": ("y(x) = (x > 1) + 1 + y(1)/2", [], 1.5, "(x > 1) + 2"),
    "reads at every jump": ("y(x) = 1 + ceil(x - 1) + y(ceil(x))/2", [], "0.5, 3", "2*ceil(x)"),
    "whole powers": ("y = x*floor(log10(1000)) + floor(cbrt(64)) + ceil(log2(2^29))", [], 1, "3x + 33"),
    "whole powers of steps": ("y = floor(log10(floor(x + 998.5)))", [], 3, "2 + (x >= 1.5)"),
    "elliptic kernel": ("y(x) = int(ellipk(s), s, 0, 1) + diff(Si(x), x)*x", [], 1, "2 + sin(x)"),
    "Legendre": (
        "y(x) = legendre(9, x) + x*int(s*y(s), s, 0, 1) - x*int(s*legendre(9, s), s, 0, 1)",
        [],
        1,
        "legendre(9, x)",
    ),
    "exponential integral": (
        "y(x) = (expint(2, x) + expint(2, 3 - x))/2 + int(expint(1, |x - s|)*y(s), s, 0, 3)/2",
        [],
        3,
        "1",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_answer_is_the_known_one(name):
    equation, conditions, end, exact = CASES[name]
    domain = end.split(",") if isinstance(end, str) else [0, end]
    solution = solve({"equation": equation, "conditions": conditions, "domain": domain, "exact": exact})
    assert solution.result.relative_error < 1e-10


@pytest.mark.parametrize(
    ("equation", "point"), [("y(x) = ceil(x) + y(0)/2", 0), ("y(x) = 1 + floor(x) + y(1)/2", 1)]
)
def test_a_value_at_one_point_alone_is_not_taken_for_its_limit(equation, point):
    solution = solve({"equation": equation}, strict=False)
    assert (solution.status, solution.result.cause) == ("failed", "unresolved")
    assert f"near x = {point}. " in solution.message


@pytest.mark.parametrize(
    ("written", "words"),
    [
        ("sin 3! x", "sin(factorial(3))"),
        ("Sum(x**k, (k, 3, 1))", "runs backwards"),
        ("Gamma[2, x]", "uppergamma"),
        ("5*x % 2", "mod(u, m)"),
        ("J_{1/2}(x)", "besselj(n, u)"),
        ("ellipkinc(1, y(x))", "ellipkinc(1, y(x)) is not"),
    ],
)
def test_refusals_lead_somewhere(written, words):
    with pytest.raises(ProblemError) as caught:
        load({"equation": f"y(x) = {written}"})
    assert words in str(caught.value)


@pytest.mark.parametrize(
    "call", ["besselj(x, 1)", "legendre(2.5, x)", "expint(0.5, x)", "betainc(1, y(x), x)"]
)
def test_orders_must_be_constants_that_fit(call):
    with pytest.raises(ProblemError, match="orders"):
        load({"equation": f"y(x) = {call}"})


def test_a_parameter_or_an_unknown_hides_a_function():
    problem = load({"equation": "Ei(t) = beta(1 + t) + int(Ei(s), s, 0, t)", "parameters": {"beta": 2}})
    assert problem.unknowns == ("Ei",)

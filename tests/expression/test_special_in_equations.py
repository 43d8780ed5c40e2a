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
    solution = solve({"equation": equation, "conditions": conditions, "domain": [0, end], "exact": exact})
    assert solution.result.relative_error < 1e-10


@pytest.mark.parametrize(
    "call", ["besselj(x, 1)", "legendre(2.5, x)", "expint(0.5, x)", "betainc(1, y(x), x)"]
)
def test_orders_must_be_constants_that_fit(call):
    with pytest.raises(ProblemError, match="orders"):
        load({"equation": f"y(x) = {call}"})


def test_a_parameter_or_an_unknown_hides_a_function():
    problem = load({"equation": "Ei(t) = beta(1 + t) + int(Ei(s), s, 0, t)", "parameters": {"beta": 2}})
    assert problem.unknowns == ("Ei",)

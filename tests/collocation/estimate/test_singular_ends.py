import pytest

import ldnn_cli
from tests.catalogue import case

BALL = "y'' + 2*y'/x = y"


@pytest.mark.parametrize(
    ("equation", "conditions", "exact"),
    [
        (BALL, ["y'(0) = 0", "y(1) = sinh(1)"], "sinh(x)/x"),
        ("y'' + y'/x + y = 0", ["y'(0) = 0", "y(1) = besselj0(1)"], "besselj0(x)"),
        ("y'' + y'/x + (1 - 1/x^2)*y = 0", ["y(0) = 0", "y(1) = besselj1(1)"], "besselj1(x)"),
        ("y'' + 2*y'/x + y^5 = 0", ["y'(0) = 0", "y(1) = sqrt(3)/2"], "1/sqrt(1 + x^2/3)"),
    ],
)
def test_a_condition_that_keeps_the_solution_regular(equation, conditions, exact):
    assert ldnn_cli.solve(case(equation, exact, conditions=conditions)).result.relative_error < 1e-10


@pytest.mark.parametrize(
    ("equation", "conditions"),
    [
        (BALL, ["y'(0) = 1", "y(1) = 1"]),
        (BALL, ["y(0) = 2", "y(1) = 1"]),
        ("x^2*y'' - 4*x*y' + 6*y = 0", ["y(0) = 0", "y(1) = 1"]),  # x^2 and x^3 both vanish at 0
    ],
)
def test_a_condition_that_contradicts_or_leaves_a_choice(equation, conditions):
    solution = ldnn_cli.solve(case(equation, conditions=conditions), strict=False)
    assert (solution.status, solution.result.cause) == ("failed", "singular")

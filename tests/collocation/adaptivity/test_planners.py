import math

import numpy as np
import pytest
from scipy import integrate, special

import ldnn_cli
from ldnn_cli.collocation.basis.approximation import Space
from tests.catalogue import SOLVABLE, case


def test_the_layer_widens_by_itself():
    assert ldnn_cli.solve("love", layers=[1, 4, 8, 1], tolerance=1e-6).result.layers[1] > 4


def test_values_stop_where_the_solution_blows_up():
    solution = ldnn_cli.solve(
        case("y(x) = 1 + int(y(s)**2, s, 0, x)", domain=(0, 2)), strict=False, tolerance=1e-6
    )
    np.testing.assert_allclose(solution([0.5, 0.99, 1.5]), [2, 100, np.nan], rtol=1e-6)


def test_a_jump_takes_the_side_that_its_comparison_says():
    for sign, value in (("<=", 1), ("<", 2)):
        assert ldnn_cli.solve(case(f"y(x) = where(x {sign} 0.3, 1, 2)"))(0.3) == pytest.approx(value)


def test_a_narrow_pulse_in_the_solution():
    solution = ldnn_cli.solve(case("y(x) = where((x - 0.371)**2 < 1e-12, 2, 1)"))
    assert solution([0.37099, 0.371, 0.37101]) == pytest.approx([1, 2, 1])


def test_a_plane_is_cut_along_its_second_variable():
    source = case(
        "u(x, t) = x + 1/(1.02 - t)", "x + 1/(1.02 - t)", {"x": [0, 1], "t": [0, 1]}, tolerance=1e-8
    )
    solution = ldnn_cli.solve(source, method="spectral")
    assert [len(axis) > 1 for axis in solution.mesh] == [False, True]
    assert solution.result.relative_error < 1e-8


@pytest.mark.parametrize(
    ("source", "most"),
    [
        (case("y(x) = sqrt(x) + pi*x/2 - int(y(s)/sqrt(x - s), s, 0, x)"), 4),
        (case("caputo(y, 0.1) = -y", conditions=["y(0) = 1"]), 6),
        (case("y' = -y**2", None, (0, 1e11), ["y(0) = 1"]), 8),
        (SOLVABLE["stiff chain"], 9),
        (SOLVABLE["switch at no round point"], 2),
    ],
)
def test_many_scales_take_few_pieces(source, most):
    assert ldnn_cli.solve(source).result.pieces <= most


@pytest.mark.parametrize("order", [0.1, 0.5, 0.93, 1.5])
def test_fractional_relaxation_is_mittag_lefflers_function(order):
    solution = ldnn_cli.solve(
        case(f"caputo(y, {order}) = -y", conditions=["y(0) = 1", "y'(0) = 0"][: math.ceil(order)])
    )
    x = np.append(0, np.geomspace(1e-90, 1, 91))
    wanted = sum((-(x**order)) ** k * special.rgamma(order * k + 1) for k in range(250))
    assert np.abs(solution(x) - wanted).max() < max(solution.error_estimate, 1e-14)


def test_robertsons_reactions_over_fifteen_decades():
    equations = ["a' = -0.04*a + 1e4*b*c", "b' = 0.04*a - 1e4*b*c - 3e7*b**2", "c' = 3e7*b**2"]
    solution = ldnn_cli.solve(case(equations, None, (0, 1e11), ["a(0) = 1", "b(0) = 0", "c(0) = 0"], 1e-8))

    def rates(_, y):
        first, last = -0.04 * y[0] + 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return first, -first - last, last

    x = np.geomspace(1e-5, 1e7, 13)
    wanted = integrate.solve_ivp(rates, (0, 1e7), [1, 0, 0], "Radau", x, rtol=1e-10, atol=1e-16).y.T
    assert (np.abs(solution(x) - wanted) < 1e-8 * wanted.max(axis=0)).all()
    assert solution.result.pieces < 15


def test_more_than_3600_coefficients_train_together():
    source = case(
        "y'' = -2500**2*y", "sin(2500*x)", conditions=["y(0) = 0", "y(1) = sin(2500)"], tolerance=1e-7
    )
    result = ldnn_cli.solve(source, method="spectral").result
    assert result.relative_error < 1e-7
    assert result.pieces * Space(1, result.layers[1], 1).estimate_terms > 3600

import numpy as np
import pytest

import ldnn_cli
from tests.catalogue import case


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
    assert [len(axis) > 1 for axis in solution.network.mesh] == [False, True]
    assert solution.result.relative_error < 1e-8

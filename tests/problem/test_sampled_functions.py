import numpy as np
import pytest

import ldnn_cli
from tests.conftest import save_columns, write

pytestmark = pytest.mark.usefixtures("folder")


def test_sampled_functions_beside_the_problem_file():
    x = np.linspace(0, 3, 301)
    write(
        "model/p.yaml",
        "domain: [0, 3]\nfunctions: {f: f.csv}\n"
        "equation: y(x) = f(x) + int(f(x - s)*y(s), s, 0, x)\nexact: 1\n",
    )
    save_columns("model/f.csv", "x,f", x, np.exp(-x))
    solution = ldnn_cli.solve("model/p.yaml")
    assert solution.errors.max < 1e-11
    assert "as interpolated" in solution.result.warnings[0]


def test_a_rough_sampled_function_is_solved_as_interpolated():
    x, f = np.linspace(0, 1, 9), np.random.default_rng(0).uniform(size=9)
    save_columns("f.csv", "x,f", x, f)
    solution = ldnn_cli.solve(
        {"functions": {"f": {"file": "f.csv", "degree": 1}}, "equation": "y(x) = f(x) + int(y(s), s, 0, 1)/2"}
    )
    np.testing.assert_allclose(solution(x), f + np.trapezoid(f, x), atol=1e-12)


def test_use_outside_the_samples_is_refused():
    save_columns("f.csv", "x,f", [0, 2], [0, 2])
    with pytest.raises(ldnn_cli.ProblemError, match="outside its samples"):
        ldnn_cli.load({"functions": {"f": "f.csv"}, "equation": "y(x) = int(f(x - s)*y(s), s, 0, 1)"})

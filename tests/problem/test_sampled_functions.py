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


DECADES = np.append(0, 10 ** np.arange(-4, 5.1, 0.2))


def modulus(t):
    return 2 + 1000 / (1 + 1e3 * t) ** 0.35


def sampled(x, values, equation="y(x) = f(x)", **keys):
    save_columns("f.csv", "x,f", x, values)
    return ldnn_cli.load({"functions": {"f": {"file": "f.csv", **keys}}, "equation": equation})


def test_a_spline_that_leaves_its_samples_gives_way_to_monotone_cubics():
    noisy = modulus(DECADES) * (1 + 2e-3 * np.random.default_rng(0).normal(size=len(DECADES)))
    problem, t = sampled(DECADES, noisy), np.geomspace(1e-6, 1e5, 500)
    np.testing.assert_allclose(problem.functions["f"](t), modulus(t), rtol=1e-2)
    assert "monotone cubics (PCHIP) on a logarithmic axis" in problem.warnings[0]
    for keys in ({"degree": 5}, {"interpolation": "spline"}):
        kept = sampled(DECADES, noisy, **keys)
        assert kept.functions["f"](t).min() < 0 and "Consider 'interpolation: pchip'" in kept.warnings[0]


def test_a_step_is_not_made_to_ring():
    x = np.linspace(0, 1, 21)
    function = sampled(x, x > 0.5).functions["f"]
    assert function.description == "monotone cubics (PCHIP)"
    assert np.ptp(function(np.linspace(0, 1, 500))) == 1


@pytest.mark.parametrize(
    "function", [lambda x: np.sin(50 * x), lambda x: np.exp(-200 * (x - 0.5) ** 2), np.ones_like, np.sqrt]
)
def test_a_spline_that_follows_its_samples_is_kept(function):
    x = np.linspace(0, 1, 41)
    assert sampled(x, function(x)).functions["f"].description == "a spline of degree 5"


def test_derivatives_on_a_logarithmic_axis():
    x, t = np.geomspace(1e-3, 10, 200), np.array([0.01, 0.3, 2.0])
    save_columns("f.csv", "x,f", x, np.sqrt(x))
    keys = {"domain": [1, 2], "functions": {"f": {"file": "f.csv", "axis": "log"}}, "equation": "y = f(x)"}
    function = ldnn_cli.load(keys).functions["f"]
    for order, factor in enumerate([1, 1 / 2, -1 / 4, 3 / 8]):
        np.testing.assert_allclose(function(t, order), factor * t ** (0.5 - order), rtol=1e-5)


@pytest.mark.parametrize(("keys", "low", "high"), [({"degree": 1}, 0.5, 2), ({}, 1, 100)])
def test_the_effect_of_the_interpolation_is_reported(keys, low, high):
    x = np.linspace(0, 1, 11)
    solution = ldnn_cli.solve(sampled(x, np.exp(-3 * x), "y(x) = f(x) + int(y(s), s, 0, x)", **keys))
    t = np.linspace(0, 1, 201)
    exact = (np.exp(t) + 3 * np.exp(-3 * t)) / 4
    error = np.abs(solution(t) - exact).max() / exact.max()
    assert low * error < solution.result.interpolation["effect"] < high * error
    assert "the answer changes by about" in solution.result.warnings[-1]


@pytest.mark.parametrize(
    "keys",
    [{"interpolation": "akima"}, {"axis": "loglog"}, {"interpolation": "pchip", "degree": 5}, {"sheet": "a"}],
)
def test_a_choice_that_does_not_exist_is_refused(keys):
    with pytest.raises(ldnn_cli.ProblemError, match="Fix"):
        sampled([0, 1], [0, 1], **keys)


def test_a_peak_that_smooth_samples_call_for_is_kept():
    x = np.append(np.linspace(0, 0.6, 7), np.linspace(2.5, 3.1, 7))
    assert sampled(x, np.sin(x)).functions["f"](np.pi / 2) == pytest.approx(1, abs=1e-2)

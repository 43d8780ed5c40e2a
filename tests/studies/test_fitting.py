import numpy as np
import pytest

import ldnn_cli
from tests.conftest import save_columns

pytestmark = pytest.mark.usefixtures("folder")

DECAY = {"domain": [0, 2], "equation": "y(x) = a - k*int(y(s)**2, s, 0, x)", "data": "d.csv"}
X = np.linspace(0, 2, 40)


def test_fit_recovers_noise_free_parameters():
    save_columns("d.csv", "x,y", X, 1.5 / (1 + 1.5 * 0.7 * X))
    fitted = ldnn_cli.solve({**DECAY, "parameters": {"a": 1, "k": 2}, "fit": ["a", "k"]}).fitted
    assert (fitted["a"]["value"], fitted["k"]["value"]) == pytest.approx((1.5, 0.7), rel=1e-10)


@pytest.mark.parametrize("with_sigma", [True, False])
def test_fit_agrees_with_fitting_the_closed_form(with_sigma):
    from scipy.optimize import curve_fit

    def model(x, a, k):
        return a / (1 + a * k * x)

    sigma = 0.01 * (1 + X) if with_sigma else None
    noisy = model(X, 1.5, 0.7) + np.random.default_rng(0).normal(0, 0.01, 40)
    save_columns("d.csv", "x,y,sigma" if with_sigma else "x,y", X, noisy, *[sigma] * with_sigma)
    solution = ldnn_cli.solve({**DECAY, "parameters": {"a": 1, "k": 2}, "fit": ["a", "k"]})
    values, covariance = curve_fit(
        model, X, noisy, sigma=sigma, absolute_sigma=with_sigma, xtol=1e-14, ftol=1e-14
    )
    ours = np.array([[fit["value"], fit["standard_error"]] for fit in solution.fitted.values()])
    np.testing.assert_allclose(ours, np.column_stack([values, np.sqrt(np.diag(covariance))]), rtol=1e-5)
    np.testing.assert_allclose(
        solution(X), model(X, *ours[:, 0]), atol=1e-12
    )  # noise has not bent the equation


def test_fit_of_a_condition_in_a_system_observed_in_part():
    save_columns("d.csv", "t,v", X, -3 * 2 * np.sin(2 * X))
    source = {
        "domain": [0, 2],
        "parameters": {"w": 1.8, "w2": "w^2", "start": 1},
        "equations": ["u'(t) = v(t)", "v(t) = -w2*int(u(s), s, 0, t)"],
        "conditions": "u(0) = start",
        "data": "d.csv",
        "fit": "w, start",
    }
    assert [fit["value"] for fit in ldnn_cli.solve(source).fitted.values()] == pytest.approx([2, 3], rel=1e-9)


def test_parameters_that_cannot_be_told_apart_are_named():
    save_columns("d.csv", "x,y", X, 1.5 / (1 + X))
    source = {
        **DECAY,
        "equation": "y(x) = a - k*c*int(y(s)**2, s, 0, x)",
        "parameters": {"a": 1, "k": 2, "c": 1},
        "fit": ["a", "k", "c"],
    }
    with pytest.raises(ldnn_cli.ConvergenceError, match="cannot tell k, c apart"):
        ldnn_cli.solve(source)


def test_the_bundled_fit_finds_its_true_values():
    solution = ldnn_cli.solve("growth-fit")
    for name, truth in (("k", 2), ("a", 0.2)):
        assert abs(solution.fitted[name]["value"] - truth) < 3 * solution.fitted[name]["standard_error"] < 0.1


def test_data_without_fit_is_compared_and_may_supervise():
    save_columns("d.csv", "x,y", X, 1 / (1 + X) + 0.01)
    solution = ldnn_cli.solve({**DECAY, "parameters": {"a": 1, "k": 1}}, supervised=True)
    assert solution.result.supervised
    assert solution.result.misfit["rms"] == pytest.approx(0.01, rel=1e-8)


def decay(rate, start, true, size=1.0, **keys):
    """y' = -rate*y, where the true value of k makes the rate 2."""
    x = np.linspace(0, 1, 20)
    save_columns("d.csv", "x,y", x, size * np.exp(-2 * x))
    source = {"equation": f"y(x) = {size!r} - int({rate}*y(s), s, 0, x)", "data": "d.csv", "fit": ["k"]}
    return ldnn_cli.solve({**source, "parameters": {"k": start}, **keys}, strict=False), true


@pytest.mark.parametrize(
    "arguments",
    [
        ("1e19*k", 1e-19, 2e-19),
        ("1e19*k", 0, 2e-19),
        ("k/1e19", 0, 2e19),
        ("k", 1e-13, 2),
        ("sqrt(k)", 0, 4),
        ("(2 + k)", 1e-13, 0),
        ("exp(1e12*k)", 0, np.log(2) / 1e12),
        ("k", 1, 2, 1e-170),
    ],
)
def test_a_fit_does_not_depend_on_units(folder, arguments):
    solution, true = decay(*arguments)
    assert solution.converged, solution.message
    assert solution.fitted["k"]["value"] == pytest.approx(true, rel=1e-7, abs=0 if true else 1e-9)


def test_a_root_of_the_parameter_under_the_integral(folder):
    x = np.linspace(0, 1, 20)
    save_columns("d.csv", "x,y", x, np.exp(-4 / 3 * x**1.5))
    source = {"equation": "y(x) = 1 - int(sqrt(k*s)*y(s), s, 0, x)", "parameters": {"k": 0}}
    solution = ldnn_cli.solve({**source, "data": "d.csv", "fit": ["k"]}, tolerance=1e-8)
    assert solution.fitted["k"]["value"] == pytest.approx(4, rel=1e-6)


def test_bounds(folder):
    inside, _ = decay("k", 0, 2, bounds={"k": [0, "inf"]})
    held, _ = decay("k", 1, 2, bounds={"k": [0, 1.5]})
    assert inside.fitted["k"]["value"] == pytest.approx(2, rel=1e-8)
    assert (held.status, held.fitted["k"]) == ("converged", {"value": 1.5, "standard_error": None})
    assert "held by its bound 1.5" in held.result.warnings[0]
    for bounds, words in [
        ({"k": [2, 3]}, "outside"),
        ({"k": [1, 1]}, "no room"),
        ({"c": [0, 1]}, "not fitted"),
    ]:
        with pytest.raises(ldnn_cli.ProblemError, match=words):
            decay("k", 1, 2, bounds=bounds)


def test_a_parameter_without_effect_is_still_named(folder):
    solution, _ = decay("(2 + exp(-k^2))", 100, None)
    assert "no effect" in solution.message


def test_a_fit_in_two_variables(folder):
    x, t = np.random.default_rng(0).random((2, 30))
    save_columns("d.csv", "x,t,u", x, t, np.sin(np.pi * x) * np.exp(-0.2 * np.pi**2 * t))
    source = {
        "domain": {"x": [0, 1], "t": [0, 1]},
        "equation": "u_t = k*u_xx",
        "conditions": ["u(x, 0) = sin(pi*x)", "u(0, t) = u(1, t) = 0"],
        "parameters": {"k": 0.1},
    }
    solution = ldnn_cli.solve({**source, "data": "d.csv", "fit": ["k"]})
    assert solution.fitted["k"]["value"] == pytest.approx(0.2, rel=1e-8)


@pytest.mark.parametrize("baseline", [7e5, 1e7])
def test_a_faint_signal_on_a_large_baseline(baseline):
    save_columns("d.csv", "x,y", X, baseline + 2 * np.exp(-0.7 * X))
    source = {**DECAY, "equation": f"y(x) = {baseline} + a*exp(-k*x)", "parameters": {"a": 1, "k": 1}}
    fitted = ldnn_cli.solve({**source, "fit": ["a", "k"]}).fitted
    assert (fitted["a"]["value"], fitted["k"]["value"]) == pytest.approx((2, 0.7), rel=1e-14 * baseline)


@pytest.mark.parametrize("size", [1.6e-19, 1e9])
def test_start_values_of_one_serve_data_of_any_size(size):
    save_columns("d.csv", "x,y", X, size / (1 + 0.7 * X))
    fitted = ldnn_cli.solve({**DECAY, "parameters": {"a": 1, "k": 1}, "fit": ["a", "k"]}).fitted
    assert (fitted["a"]["value"] / size, fitted["k"]["value"] * size) == pytest.approx((1, 0.7), rel=1e-9)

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

"""A fit's covariance, band and outputs, against linear regression and a generalised linear model."""

import json

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import norm, t

import ldnn_cli
from ldnn_cli import ProblemError

X, LATER = np.linspace(5, 6, 12), np.array([0.0, 5.5, 10.0])
NOISE = np.random.default_rng(1).standard_normal(12)
LINE = {
    "domain": [0, 10],
    "parameters": {"a": 0, "b": 1},
    "equation": "y(x) = a + int(b, s, 0, x)",
    "fit": ["a", "b"],
    "outputs": {"forecast": "y(10)", "twice": "2*y(x)"},
}


@pytest.mark.parametrize("sigma", [None, 0.1])
def test_a_line_has_the_statistics_of_linear_regression(ldnn, sigma):
    y = 1 + 2 * X + 0.1 * NOISE
    fit = ldnn_cli.solve({**LINE, "data": {"x": X, "y": y, **({"sigma": sigma} if sigma else {})}})
    design, later = (np.column_stack([np.ones(len(x)), x]) for x in (X, LATER))
    covariance = (sigma**2 if sigma else np.linalg.lstsq(design, y)[1][0] / 10) * np.linalg.inv(
        design.T @ design
    )
    spread = np.sqrt(np.diag(later @ covariance @ later.T))
    band = (norm.ppf(0.975) if sigma else t.ppf(0.975, 10)) * spread
    fit.save("a.ldnn")
    for found in (fit, ldnn_cli.load_solution("a.ldnn")):
        assert found.covariance == pytest.approx(covariance, rel=1e-5) and found.correlation[0, 1] < -0.99
        assert found.band(LATER) == pytest.approx(band, rel=1e-4)
        assert found.band(LATER, "twice") == pytest.approx(2 * band, rel=1e-4)
        assert found.outputs["forecast"]["standard_error"] == pytest.approx(spread[2], rel=1e-4)
    record = json.loads(ldnn("eval", "a.ldnn", "--json", "--at", "10", "--evaluate", "y(0)").out)
    assert record["band"]["y"] == pytest.approx(band[2:], rel=1e-4)
    assert record["outputs"]["y(0)"]["standard_error"] == pytest.approx(spread[0], rel=1e-4)
    assert "y_band,twice_band" in ldnn("eval", "a.ldnn", "--format", "csv").out


def test_a_parameter_on_its_bound_counts_as_known():
    fit = ldnn_cli.solve({**LINE, "bounds": {"a": [0, 1]}, "data": {"x": X, "y": 2 * X - 5, "sigma": 0.1}})
    assert np.isnan(fit.covariance[0]).all()
    assert fit.band(10.0) == pytest.approx(norm.ppf(0.975) * 10 * 0.1 / np.linalg.norm(X), rel=1e-5)


DAYS = np.arange(1.0, 21)
COUNTS = {
    "domain": [0, 20],
    "parameters": {"k": 0.2, "share": 20},
    "equation": "y(x) = 1 - k*int(y(s), s, 0, x)",
    "outputs": {"daily": "share*int(y(s), s, x - 1, x)"},
    "fit": ["k", "share"],
    "likelihood": "poisson",
}


def daily(k, share):
    return share * np.exp(-k * DAYS) * np.expm1(k) / k


def test_counts_of_an_output_have_the_poisson_likelihood():
    counts = np.random.default_rng(2).poisson(daily(0.3, 50))
    assert not counts.all()
    fit = ldnn_cli.solve({**COUNTS, "data": {"x": DAYS, "daily": counts}})
    best = minimize(
        lambda p: np.sum(daily(*p) - counts * np.log(daily(*p))), [0.3, 50], method="Nelder-Mead", tol=1e-12
    ).x
    assert [fit.parameters["k"], fit.parameters["share"]] == pytest.approx(best, rel=1e-5)
    rates = np.column_stack(
        [(daily(*(best + step)) - daily(*(best - step))) / 2e-6 for step in 1e-6 * np.eye(2)]
    )
    assert fit.covariance == pytest.approx(np.linalg.inv(rates.T @ (rates / daily(*best)[:, None])), rel=1e-3)
    pearson = (counts - daily(*best)) / np.sqrt(daily(*best))
    assert fit.result.misfit["reduced_chi_squared"] == pytest.approx(pearson @ pearson / 18, rel=1e-3)
    panels = {axes.get_title(): axes for axes in fit.plot().axes}
    assert panels["Residuals of the data"].lines[0].get_ydata() == pytest.approx(pearson, abs=1e-3)
    assert "95% band" in panels["daily"].get_legend_handles_labels()[1]
    trials = panels["Misfit"].lines[0].get_ydata()
    assert 2 < len(trials) < 40 and trials[-1] == pytest.approx(min(trials)) and trials[0] > trials[-1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"data": {"x": DAYS, "daily": DAYS / 2}}, "whole number"),
        ({"data": {"x": DAYS, "daily": -DAYS}}, "whole number"),
        ({"data": {"x": DAYS, "daily": DAYS, "sigma": 1}}, "no sigma"),
        ({"data": {"x": DAYS - 1, "daily": DAYS}}, "daily is observed at 0"),
        ({"data": {"x": DAYS, "daily": DAYS}, "likelihood": "cauchy"}, "no likelihood"),
    ],
)
def test_bad_counts(keys, message):
    with pytest.raises(ProblemError, match=message):
        ldnn_cli.solve({**COUNTS, **keys})


def test_only_a_fit_has_a_band():
    solution = ldnn_cli.solve("exp2")
    assert solution.covariance is None
    with pytest.raises(ProblemError, match="no band"):
        solution.band(0.5)

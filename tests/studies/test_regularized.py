import json

import numpy as np
import pytest

import ldnn_cli
from tests.conftest import save_columns, write

X, S = np.linspace(-0.2, 1.2, 90), (np.arange(2000) + 0.5) / 2000
TRUTH = np.exp(-60 * (S - 0.4) ** 2)
CLEAN = (np.exp(-50 * (X[:, None] - S) ** 2) * TRUTH).mean(axis=1)
BLUR = "equation: int(exp(-50*(x - s)^2)*y(s), s, 0, 1) = f(x)\nfunctions: {f: f.csv}\n"

pytestmark = pytest.mark.usefixtures("folder")


def blurred(keys, noise=1e-3, unit=1.0):
    save_columns("f.csv", "x,f", X, unit * (CLEAN + np.random.default_rng(3).normal(0, noise, len(X))))
    return write("p.yaml", f"{BLUR}regularize: {keys}")


@pytest.mark.parametrize(
    "keys", ["auto", "{noise: 1e-3}", "{order: 2}", "{nonnegative: true}", "{weight: 0.01}"]
)
def test_noisy_data(keys):
    solution = ldnn_cli.solve(blurred(keys))
    assert (solution.status, solution.converged, solution.error_estimate) == ("regularized", False, None)
    assert np.linalg.norm(solution(S) - TRUTH) < 0.06 * np.linalg.norm(TRUTH)
    assert solution.result.regularization["noise"] == pytest.approx(1e-3, rel=0.25)
    assert (solution(S).min() >= 0) == ("nonnegative" in keys)


def test_the_misfit_is_that_of_the_network_and_meets_the_noise():
    solution = ldnn_cli.solve(blurred("{noise: 2e-3}"))
    model = (np.exp(-50 * (X[:, None] - S) ** 2) * solution(S)).mean(axis=1)
    misfit = np.sqrt(np.mean((model - np.loadtxt("f.csv", delimiter=",", skiprows=1)[:, 1]) ** 2))
    assert solution.result.regularization["misfit"] == pytest.approx(misfit, rel=1e-4)
    assert misfit == pytest.approx(2e-3, rel=0.01)


def test_units_do_not_matter():
    usual, tiny = (ldnn_cli.solve(blurred("{nonnegative: true}", unit=unit))(S) / unit for unit in (1, 1e-30))
    np.testing.assert_allclose(tiny, usual, atol=1e-8)


def test_the_band_holds_the_solution_without_noise():
    noisy = ldnn_cli.solve(blurred("{weight: 0.003, noise: 1e-3}"))
    clean = ldnn_cli.solve(blurred("{weight: 0.003}", noise=0.0))
    shares = np.abs(noisy(S) - clean(S)) / noisy.report(S[:, None]).band["y"]
    assert 0.2 < np.sqrt(np.mean(shares**2)) < 0.8


def test_too_small_a_noise_is_not_believed():
    solution = ldnn_cli.solve(blurred("{noise: 1e-5}"))
    assert np.abs(solution(S) - TRUTH).max() < 0.1
    assert "more than the stated noise" in solution.result.warnings[0]


def test_a_formula_and_the_message_that_leads_here():
    source = {"equation": "int(exp(x*s)*y(s), s, 0, 1) = (exp(x + 1) - 1)/(x + 1)", "exact": "exp(x)"}
    assert "regularize: auto" in ldnn_cli.solve(source, strict=False).message
    assert ldnn_cli.solve(source | {"regularize": "auto"}).result.relative_error < 1e-3


def test_every_output(ldnn):
    words = ("--at", "0.4", "-o", "y.csv", "--plot", "y.svg", "--save", "y.ldnn", "--json")
    outcome = ldnn("solve", blurred("auto"), *words)
    result = json.loads(outcome.out)
    assert (outcome.status, result["status"], "bias" in result["message"]) == (0, "regularized", True)
    row = [0.4, *result["values"]["y"], *result["band"]["y"]]
    assert np.loadtxt("y.csv", delimiter=",", skiprows=1).tolist() == row
    assert json.loads(ldnn("eval", "y.ldnn", "--at", "0.4", "--json").out)["band"] == result["band"]
    assert "band of y" in ldnn("eval", "y.ldnn", "--plot", "z.svg").out
    assert ldnn("batch", "p.yaml", "--jobs", "1").status == ldnn("compare", "p.yaml").status == 0


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (BLUR + "regularize: maybe", "write auto"),
        (BLUR + "regularize: {noise: -1}", "must be positive"),
        (BLUR + "regularize: {order: 3}", "no order 3"),
        (BLUR + "regularize: {nois: 1}", "noise"),
        (BLUR.replace("y(s)", "y(s)^2") + "regularize: auto", "linear"),
        (BLUR.replace("= f", "+ y(x) = f") + "regularize: auto", "beyond the end"),
        (BLUR + "regularize: auto\nconditions: y(0) = 0", "no conditions"),
    ],
)
def test_refusals(text, said):
    blurred("auto")
    with pytest.raises(ldnn_cli.ProblemError, match=said):
        ldnn_cli.load(write("p.yaml", text))


def test_samples_keep_their_noise_however_they_are_read():
    usual = ldnn_cli.solve(blurred("{noise: 1e-3}"))(S)
    x, f = np.loadtxt("f.csv", delimiter=",", skiprows=1).T
    save_columns("g.csv", "x,g", 5 - 1000 * x[::-1], f[::-1])
    written = BLUR.replace("= f(x)", "*(2 + x)/70 = f(5 - 1000*x)*(2 + x)/70").replace("f.csv", "g.csv")
    other = ldnn_cli.solve(write("q.yaml", written + "regularize: {noise: 1e-3}"))(S)
    np.testing.assert_allclose(other, usual, atol=1e-6)
    with pytest.raises(ldnn_cli.ProblemError, match="at which points"):
        ldnn_cli.load(write("r.yaml", BLUR.replace("f(x)", "f(x^2)") + "regularize: auto"))


def test_a_fit_that_explains_nothing_says_so():
    blurred("auto")
    solution = ldnn_cli.solve(
        write("q.yaml", BLUR.replace("= f", "= -f") + "regularize: {nonnegative: true}")
    )
    assert "almost none of the data" in solution.result.warnings[0]

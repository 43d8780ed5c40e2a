import numpy as np
import pytest

import ldnn_cli
from ldnn_cli.problem.tables import read_function, read_observations
from tests.conftest import write

pytestmark = pytest.mark.usefixtures("folder")

CLEAN = "x,y\n0,1.5\n0.25,2.25\n0.5,-0.125\n1,4\n"
DECAY = {"domain": [0, 2], "equation": "y(x) = a - k*int(y(s)**2, s, 0, x)", "data": "d.csv"}
X = np.linspace(0, 2, 40)


def observations(content, unknowns=("y",)):
    content = content if isinstance(content, bytes) else content.encode()
    return read_observations(content, "d.csv", ("x",), unknowns, [(0, 1)])


def save(name, header, *columns):
    np.savetxt(name, np.column_stack(columns), delimiter=",", header=header, comments="")


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le")),
        ("Température à 20°\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ", "),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("\n", "\n\n,\n"),
        CLEAN.replace("-", "−").replace("4", "４"),
        f"```csv\n{CLEAN}```\n",
        CLEAN.replace("x,y", "X,Y"),
        CLEAN.replace("x,y", '"x [m]","y(x)"'),
        CLEAN.replace("x,y", "# x,y"),
        CLEAN.replace("x,y\n", ""),
        CLEAN.replace("x,y\n", "x,y\n[s],[m]\n"),
        "sep=,\nRun 7, second try\n# saved 2024\n" + CLEAN,
        "Samples,4\nRate,100\n\n" + CLEAN,
        "y,x\n4,1\n1.5,0\n-1.25E-01,0.5\n2.25,0.25\n",
        ",x,y\n0,0,1.5\n1,0.25,2.25\n2,0.5,-0.125\n3,1,4\n",
        'x,y\n"0","1,5"\n"0,25","2,25"\n"0,5","-0,125"\n1,4\n',
    ],
)
def test_tables_as_people_save_them(content):
    data = observations(content)
    assert (data.points[:, 0].tolist(), data.values.tolist()) == ([0, 0.25, 0.5, 1], [1.5, 2.25, -0.125, 4])


def test_missing_values_are_skipped_and_counted():
    data = observations("x,u,v\n0,,NaN\n0.5,2,#N/A\n1,3,4\n", ("u", "v"))
    assert (data.unknown.tolist(), data.values.tolist()) == ([0, 0, 1], [2, 3, 4])
    assert data.warnings == ("d.csv: skipped 3 missing value(s)",)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN + "0.75,abc\n", "row 6, column 2: 'abc' is not a number"),
        (CLEAN + "0,75,3,5\n", "row 6, column 3"),
        ("x,y\n0,25,1,5\n0,75,2,5\n", "row 2, column 3: this row has more"),
        (CLEAN + "7,1\n", "row 6, column 1: this point lies outside"),
        ("x;y\n0;1,234\n1;2,345\n", "row 2, column 2: it is ambiguous"),
        ("x;y\n0.5;1,25\n1;2\n", "ambiguous"),
        ("0,1,2\n1,2,3\n", "without a header"),
        ("t,y\n0,1\n1,2\n", "no column is named 'x'"),
        ("x,y,y\n0,1,2\n1,2,3\n", "a second column"),
        ("x,y,sigma\n0,1,0\n1,2,1\n", "row 2, column 3: sigma must be positive"),
        ("x y sigma\n0 1 1\n0.5 1\n1 2 1\n", "which is ambiguous"),
        ("x,y\n", "no rows"),
    ],
)
def test_ambiguous_tables_are_refused(content, words):
    with pytest.raises(ldnn_cli.ProblemError, match=words):
        observations(content)


def test_a_function_has_one_value_at_a_point():
    with pytest.raises(ldnn_cli.ProblemError, match="row 6, column 2: a second, different value"):
        read_function((CLEAN + "0.5,7\n").encode(), "f.csv", "f", 5)


def test_fit_recovers_noise_free_parameters():
    save("d.csv", "x,y", X, 1.5 / (1 + 1.5 * 0.7 * X))
    fitted = ldnn_cli.solve({**DECAY, "parameters": {"a": 1, "k": 2}, "fit": ["a", "k"]}).fitted
    assert (fitted["a"]["value"], fitted["k"]["value"]) == pytest.approx((1.5, 0.7), rel=1e-10)


@pytest.mark.parametrize("with_sigma", [True, False])
def test_fit_agrees_with_fitting_the_closed_form(with_sigma):
    from scipy.optimize import curve_fit

    def model(x, a, k):
        return a / (1 + a * k * x)

    sigma = 0.01 * (1 + X) if with_sigma else None
    noisy = model(X, 1.5, 0.7) + np.random.default_rng(0).normal(0, 0.01, 40)
    save("d.csv", "x,y,sigma" if with_sigma else "x,y", X, noisy, *[sigma] * with_sigma)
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
    save("d.csv", "t,v", X, -3 * 2 * np.sin(2 * X))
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
    save("d.csv", "x,y", X, 1.5 / (1 + X))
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
    save("d.csv", "x,y", X, 1 / (1 + X) + 0.01)
    solution = ldnn_cli.solve({**DECAY, "parameters": {"a": 1, "k": 1}}, supervised=True)
    assert solution.result.supervised
    assert solution.result.misfit["rms"] == pytest.approx(0.01, rel=1e-8)


def test_sampled_functions_beside_the_problem_file():
    x = np.linspace(0, 3, 301)
    write(
        "model/p.yaml",
        "domain: [0, 3]\nfunctions: {f: f.csv}\n"
        "equation: y(x) = f(x) + int(f(x - s)*y(s), s, 0, x)\nexact: 1\n",
    )
    save("model/f.csv", "x,f", x, np.exp(-x))
    solution = ldnn_cli.solve("model/p.yaml")
    assert solution.errors.max < 1e-11
    assert "as interpolated" in solution.result.warnings[0]


def test_a_rough_sampled_function_is_solved_as_interpolated():
    x, f = np.linspace(0, 1, 9), np.random.default_rng(0).uniform(size=9)
    save("f.csv", "x,f", x, f)
    solution = ldnn_cli.solve(
        {"functions": {"f": {"file": "f.csv", "degree": 1}}, "equation": "y(x) = f(x) + int(y(s), s, 0, 1)/2"}
    )
    np.testing.assert_allclose(solution(x), f + np.trapezoid(f, x), atol=1e-12)


def test_use_outside_the_samples_is_refused():
    save("f.csv", "x,f", X, X)
    with pytest.raises(ldnn_cli.ProblemError, match="outside its samples"):
        ldnn_cli.load({"functions": {"f": "f.csv"}, "equation": "y(x) = int(f(x - s)*y(s), s, 0, 1)"})

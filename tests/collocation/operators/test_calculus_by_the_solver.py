"""The calculus that is done on an equation before it is discretised, against closed forms."""

import numpy as np
import pytest
import torch
from scipy import special

import ldnn_cli
from ldnn_cli.collocation.operators.lowering import rewritings

PERIOD = [0, "2*pi"]
SOLVABLE = {
    # Derivatives of integrals
    "moving limit": {
        "equation": "diff(int(exp(x - s)*y(s), s, 0, x), x) = exp(x)*(1 + x)",
        "exact": "exp(x)",
    },
    "two moving limits": {"equation": "y(x) + d/dx int(y(s), s, x/2, x) = 7*x/4", "exact": "x"},
    "second derivative": {
        "equation": "diff(int((x - s)*y(s)^3, s, 0, x), x, 2) + y(x) = x^3 + x",
        "exact": "x",
    },
    "primed formula": {
        "functions": {"M(x)": "int(x*s*y(s), s, 0, 1)"},
        "equation": "y(x) = x - 1/3 + M'(x)",
        "exact": "x",
    },
    "LaTeX": {"equation": r"\frac{d}{dx} \int_0^x (1 + x) y(s) \, ds = 1 + 2x", "exact": "1"},
    "Mathematica": {"equation": "D[Integrate[(1 + x) y[s], {s, 0, x}], x] == 1 + 2 x", "exact": "1"},
    "Riemann-Liouville": {
        "equation": "diff(int(y(s)*(x - s)^(-1/3), s, 0, x), x)/gamma(2/3) + y(x) = x^(2/3)/gamma(5/3) + x",
        "exact": "x",
    },
    "Riemann-Liouville from a value": {
        "equation": "diff(int(y(s)/sqrt(x - s), s, 0, x), x) + y(x) = 3/sqrt(x) + 2*sqrt(x) + 3 + x",
        "exact": "3 + x",
    },
    "Riemann-Liouville of a small order": {
        "equation": "diff(int(y(s)*(x - s)^(-0.02), s, 0, x), x) + y(x) = x^(-0.02) + 1",
        "exact": "1",
    },
    "Riemann-Liouville with a root": {
        "equation": "diff(int(y(s)/sqrt(pi*(x - s)), s, 0, x), x) + y(x) = 1",
        "exact": "1 - erfcx(sqrt(x))",
        "solver": {"tolerance": 1e-8},
    },
    "subdiffusive relaxation": {
        "equation": "y' = -diff(int(y(s)/sqrt(pi*(x - s)), s, 0, x), x)",
        "conditions": "y(0) = 1",
        "exact": "erfcx(sqrt(x))",
        "solver": {"tolerance": 1e-8},
    },
    "in two variables": {
        "domain": {"x": [0, 1], "t": [0, 1]},
        "equation": "u(x, t) + diff(int(exp(t - r)*u(x, r), r, 0, t), t) = x*(2 + t)*exp(t)",
        "exact": "x*exp(t)",
    },
    "defined outright": {
        "equations": ["S(x) = int(y(s), s, 0, x)", "S'(x) + y(x) = 2*cos(x)"],
        "exact": {"S": "sin(x)", "y": "cos(x)"},
    },
    # Periodic unknowns
    "shifted": {
        "domain": PERIOD,
        "equation": "y(x) + y(x + pi/2)/2 = sin(x) + cos(x)/2",
        "conditions": "periodic",
        "exact": "sin(x)",
    },
    "delayed": {
        "domain": PERIOD,
        "equation": "y' + y(x - 1) + y = cos(x) + sin(x - 1) + sin(x)",
        "conditions": "periodic",
        "exact": "sin(x)",
    },
    "convolved": {
        "domain": PERIOD,
        "equation": "y(x) + int(y(x + s), s, -1, 1) = (1 + 2*sin(1))*cos(x)",
        "conditions": "periodic",
        "exact": "cos(x)",
    },
    "remembered for ever": {
        "domain": PERIOD,
        "equation": "y(x) + int(exp(s - x)*y(s), s, -inf, x) = (3*cos(x) + sin(x))/2",
        "conditions": "periodic",
        "exact": "cos(x)",
    },
    "remembered over many periods": {
        "equation": "y(x) = cos(2*pi*x) + int(exp((s - x)/2)*y(s), s, -inf, x)/4",
        "conditions": "periodic",
        "exact": "re(exp(2i*pi*x)/(1 - 1/(2 + 8i*pi)))",
    },
    "remembered and delayed": {
        "domain": [0, "2*pi"],
        "equation": "y'(x) + 2*y(x) + y(x - 1) = cos(x) + int(exp(s - x)*y(s), s, -inf, x)",
        "conditions": "periodic",
        "exact": "re(exp(i*x)/(i + 2 + exp(-i) - 1/(1 + i)))",
    },
    "remembered from long ago": {
        "equation": "y(x) = cos(2*pi*x) + int((exp(-9*s) + exp(-400*(s - 30)^2))*y(x - s), s, 0, inf)",
        "conditions": "periodic",
        "exact": "re(exp(2i*pi*x)/(1 - 1/(9 + 2i*pi) - sqrt(pi)/20*exp(-pi^2/400)))",
    },
    "periodic on the whole line": {
        "equation": "y(x) = cos(2*pi*x) + int(exp(-abs(x - s))*y(s), s, -inf, inf)/4",
        "conditions": "periodic",
        "exact": "cos(2*pi*x)/(1 - 0.5/(1 + 4*pi^2))",
    },
    # Integrals that hold no unknown
    "of a difference": {
        "equation": "y(x) = 1 + int(int(exp(w*(x - s))*(x - s), w, 0, 1)*y(s) + y(s), s, 0, x)",
        "exact": "(1 + exp(2*x))/2",
    },
    "of two variables": {
        "equation": "y(x) = 1 - x/2 + int(int(x*s*cos(w*x*s), w, 0, 1)*x*s/sin(x*s)*y(s), s, 0, 1)",
        "exact": "1",
    },
    "between moving limits": {
        "equation": "y(x) = exp(-x^2) + int(exp(-int(2*r, r, s, x))*y(s), s, 0, x)",
        "exact": "exp(x - x^2)",
    },
    "of the unknown between moving limits": {
        "equation": "y(x) = 1 - x^3/3 + int(int(y(r), r, s, x)^2, s, 0, x)",
        "exact": "1",
    },
    "under a root": {
        "equation": "y(x) = 1 - 2*sqrt(x) + int(y(s)/sqrt(int(1 + 0*r, r, s, x)), s, 0, x)",
        "exact": "1",
    },
    "exchanged": {
        "equation": "y(x) = 1 + int(int(2/pi*cos(w*(x - s))/(1 + w^2)*y(s), s, 0, x), w, 0, inf)",
        "exact": "1 + x",
    },
    # Fractional orders
    "order 3.5": {
        "equation": "caputo(y, 3.5) + y = 24*sqrt(x)/gamma(1.5) + x^4",
        "conditions": "y(0) = y'(0) = y''(0) = y'''(0) = 0",
        "exact": "x^4",
        "solver": {"tolerance": 1e-8},
    },
    "varying order": {
        "equation": "caputo(y, 1 - x/2) = 2*x^(1 + x/2)/gamma(2 + x/2)",
        "conditions": "y(0) = 0",
        "exact": "x^2",
        "solver": {"tolerance": 1e-8},
    },
    "distributed order": {
        "equation": "int(gamma(4 - a)*caputo(y, a), a, 0.2, 1.5) = 6*(x^2.8 - x^1.5)/log(x)",
        "conditions": "y(0) = y'(0) = 0",
        "exact": "x^3",
        "solver": {"tolerance": 1e-6},
    },
    # Free terms that do not settle
    "growing": {
        "domain": [0, "inf"],
        "equation": "y(x) = x^2 + int(exp(-x - s)*y(s), s, 0, inf)",
        "exact": "x^2 + 4*exp(-x)",
    },
    "growing exponentially": {
        "domain": [0, "inf"],
        "equation": "y(x) = exp(x/2) + int(exp(-x - s)*y(s), s, 0, inf)",
        "exact": "exp(x/2) + 4*exp(-x)",
    },
    "oscillating": {
        "domain": [0, "inf"],
        "equation": "y(x) = sin(x) + int(exp(-x - s)*y(s), s, 0, inf)",
        "exact": "sin(x) + exp(-x)",
    },
}


@pytest.mark.parametrize("name", SOLVABLE)
def test_the_answer_is_within_its_estimate(name):
    result = ldnn_cli.solve(SOLVABLE[name]).result
    assert result.relative_error <= max(result.error_estimate, 1e-13)


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("moving limit", "With the derivatives written out: "),
        ("Riemann-Liouville from a value", "For a bounded solution: y(0) = 3"),
        ("defined outright", "With the definitions put in: y(x) + y(x) = 2*cos(x)"),
        ("shifted", "With the periodic extension: "),
        ("of a difference", "Computed once, as a function of s - x: "),
        ("of two variables", "Computed once, as a function of s and x: "),
        ("between moving limits", "With running integrals: "),
        ("exchanged", "With the order of integration exchanged: "),
        ("growing", "The network holds y minus "),
    ],
)
def test_check_says_what_was_rewritten(name, said):
    assert any(line.startswith(said) for line in rewritings(ldnn_cli.load(SOLVABLE[name])))


def test_a_file_that_gives_all_its_conditions_is_read_as_it_stands():
    assert not rewritings(
        ldnn_cli.load({"equations": ["v = y'", "v' = -y"], "conditions": ["y(0) = 0", "v(0) = 1"]})
    )


@pytest.mark.parametrize(
    ("text", "true"),
    [
        ("int(sin(k*w)/w, w, 0, inf)", lambda k: np.pi / 2 + 0 * k),
        ("int(cos(k*w)/(1 + w^2), w, -inf, inf)", lambda k: np.pi * np.exp(-k)),
        (
            "int(sin(k*w)^2/w^2, w, 1, inf)",
            lambda k: np.sin(k) ** 2 + k * (np.pi / 2 - special.sici(2 * k)[0]),
        ),
        (
            "int(cos(k*w)*exp(-(w - 900)^2), w, 0, inf)",
            lambda k: np.sqrt(np.pi) * np.exp(-(k**2) / 4) * np.cos(900 * k),
        ),
        ("int(cos(k*w)*exp(-w)/sqrt(w), w, inf, 0)", lambda k: -np.sqrt(np.pi / (1 - 1j * k)).real),
    ],
)
def test_fourier_integrals(text, true):
    k = np.array([1e-6, 0.3, 2.0, 500.0])
    np.testing.assert_allclose(ldnn_cli.solve("exp1").evaluate(text, k=k), true(k), atol=1e-11)


def test_a_wave_that_does_not_decay_diverges():
    result = ldnn_cli.solve({"equation": "y(x) = int(cos((1 + x)*w), w, 0, inf)"}, strict=False).result
    assert (result.status, result.cause) == ("failed", "divergent")


def test_a_table_misses_no_narrow_feature():
    # The kernel is a pulse of unit area at x - s = 0.37, so the equation is y(x) = 1 + y(x - 0.37)/2 from
    # there on.
    kernel = "int(exp(-((x - s - 0.37)/1e-4)^2)*w, w, 0, 1)/sqrt(pi)/1e-4"
    solution = ldnn_cli.solve(
        {"domain": [0, 0.7], "equation": f"y(x) = 1 + int({kernel}*y(s), s, 0, x)"}, tolerance=1e-6
    )
    np.testing.assert_allclose(solution([0.3, 0.6]), [1, 1.5], atol=1e-6)


def test_a_free_term_is_part_of_every_view_of_the_solution(tmp_path):
    source = {
        "domain": [0, "inf"],
        "parameters": {"c": 1},
        "equation": "y(x) = c*x^2 + int(exp(-x - s)*y(s), s, 0, inf)",
        "outputs": {"total": "int(exp(-s)*y(s), s, 0, inf)"},
    }
    solution, x = ldnn_cli.solve(source), np.array([0.0, 2.0, 1e3])
    true = x**2 + 4 * np.exp(-x)
    solution.save(tmp_path / "y.ldnn")
    for found in (
        solution(x),
        ldnn_cli.load_solution(tmp_path / "y.ldnn")(x),
        solution.evaluate("y(x)", x=x),
    ):
        np.testing.assert_allclose(found, true, rtol=1e-10)
    np.testing.assert_allclose(solution.network(torch.tensor(x[:, None])).detach()[:, 0], true, rtol=1e-10)
    np.testing.assert_allclose(solution(x, derivative=1), 2 * x - 4 * np.exp(-x), rtol=1e-8)
    assert solution.outputs["total"]["value"] == pytest.approx(4, rel=1e-10)
    c = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    ldnn_cli.solve(source, parameters={"c": c})(x[:2]).sum().backward()
    assert c.grad.item() == pytest.approx(true[:2].sum(), rel=1e-6)


@pytest.mark.parametrize(
    ("equation", "said"),
    [
        ("y(x) = diff(int(abs(x - s)*y(s), s, 0, 1), x, 2)", "may jump"),
        ("y(x) = diff(caputo(y, 0.5), x)", "derivative of caputo"),
        ("caputo(y, 4.5) = 1", "between 0 and 4"),
        ("caputo(y, x - 0.5) = 1", "between 0 and 4"),
        ("y(x) = int(caputo(y, 0.5), s, 0, x)", "needs its argument"),
    ],
)
def test_what_is_refused(equation, said):
    with pytest.raises(ldnn_cli.ProblemError, match=said):
        ldnn_cli.load({"equation": equation})


def test_a_search_to_infinity_does_not_stop_at_the_cut_off():
    equation = "y(x) = (x - 100)^2 - 1 + int(exp(-x - s)*y(s), s, 0, inf)/1e4"
    solution = ldnn_cli.solve({"domain": [0, "inf"], "equation": equation})
    assert solution.evaluate("root(y(t), t, 0, inf)") == pytest.approx(99, rel=1e-10)
    assert np.isnan(solution.evaluate("minimum(y(t), t, 0, inf)"))

"""Formulas of the solution: each value against a closed form, and each estimate against the true error."""

import csv
import io
import json
from math import e, erf, exp, gamma, log, pi, sin, sqrt
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erfcx, lambertw

import ldnn_cli
from ldnn_cli import ProblemError
from tests.conftest import write

PEAK = {"domain": [0, 5], "equation": "y(t) = t - int((2 + t - s)*y(s), s, 0, t)"}  # t exp(-t)
WAVE = {"domain": [0, 10], "equation": "y'' = -y", "conditions": ["y(0) = 0", "y'(0) = 1"]}
DECAY = {"domain": [0, "inf"], "equation": "y(x) = 1 - int(y(s), s, 0, x)"}
ABEL = {"equation": "int(y(s)/sqrt(x - s), s, 0, x) = 1"}  # 1/(pi sqrt(x))
HEAT = {
    "domain": {"x": [0, 1], "t": [0, 0.1]},
    "equation": "u_t = u_xx",
    "conditions": ["u(x, 0) = sin(pi*x)", "u(0, t) = 0", "u(1, t) = 0"],
}
RELAXATION = {"equation": "caputo(y, 0.5) = -y", "conditions": "y(0) = 1"}  # erfcx(sqrt(x))
STRING = {"solve_for": ["lambda"], "equation": "-y'' = lambda*y", "conditions": "y(0) = y(1) = 0"}

CASES = {
    "a peak": (
        PEAK,
        {
            "int(y(t), t, 0, 5)": 1 - 6 * exp(-5),
            "y(2)/y(1)": 2 / e,
            "y'(2)": -exp(-2),
            "y''(0)": -2,
            "maximum(y(t), t, 0, 5)": 1 / e,
            "max(y, t, 2, 5)": 2 * exp(-2),
            "argmax(y(s), s, 0, 5)": 1,
            "argmin(y'(t), t, 0, 5)": 2,
            "minimum(y(t), t, 0.5, 5)": 5 * exp(-5),
            "root(y(t) - 0.2, t, 0, 5)": -lambertw(-0.2).real,
            "root(y(t) = 0.2, t, 1, 5)": -lambertw(-0.2, -1).real,
            "root(y(t) - 0.367879, t, 0, 5)": -lambertw(-0.367879).real,
            "y(argmax(y(t), t, 0, 5)/2)": exp(-0.5) / 2,
            "int(y(s), s, 0, root(y'(t), t, 0, 5))": 1 - 2 / e,
            "root(int(y(s), s, 0, t) - 1 + 3*exp(-2), t, 0, 5)": 2,
            "argmin(abs(y(t) - 0.2), t, 0, 1)": -lambertw(-0.2).real,
            "max(y(1), y(2), y(3), y(4))": 1 / e,
            r"\int_0^1 e^{s} y(s)\,ds": 0.5,
            "int(y(s)*exp(s)/sqrt(1 - s), s, 0, 1)": 4 / 3,
            "pv(y(s)*exp(s)/(s - 1), s, 0, 3)": 3 + log(2),
            "int(y(s)*exp(-i*s), s, 0, 5)": (1 - (6 + 5j) * np.exp(-5 - 5j)) / (1 + 1j) ** 2,
            "int(y(s)*exp(-1e6*(s - 2.3)^2), s, 0, 5)": sqrt(pi) / 1e3 * exp(2.5e-7 - 2.3) * (2.3 - 5e-7),
            "sum(y(k), k, 1, 2)": 1 / e + 2 / e**2,
        },
    ),
    "a wave": (
        WAVE,
        {
            "root(y(x), x, 0.1, 10)": pi,
            "root(y(x)/y'(x) - 1, x, 1, 10)": 5 * pi / 4,
            "argmax(x*0.01 + y(x), x, 0, 10)": 2 * pi + np.arccos(-0.01),
            "int(abs(y(x)), x, 0, 2*pi)": 4,
            "argmax(int(y(s)*sin(k*s), s, 0, pi), k, 0, 0.5)": 0.5,
            "int(y(x) > 0.5, x, 0, pi)": 2 * pi / 3,
        },
    ),
    "a half-line": (
        DECAY,
        {
            "int(y(s), s, 0, inf)": 1,
            "int(y(s)^2, s, 0, inf)": 0.5,
            "argmax(x*y(x), x, 0, inf)": 1,
            "root(y(x) - 0.5, x, 0, inf)": log(2),
            "int((1 - y(s))/(1 + s)^2, s, 0, inf)": 0.5963473623231941,
            "1 + y(inf)": 1,
            "int(s^2*y(s), s, 0, inf)": 2,
            "int(y(s)*cos(s/5), s, 0, inf)": 1 / 1.04,
            "int(y(s)*cos(300*s), s, 0, inf)": 1 / 90001,
            "int(y(s)*log(y(s)), s, 0, inf)": -1,
            "int(y(s)*cos(3*s), s, 0, inf)": 0.1,
        },
    ),
    "the whole line": (
        {
            "domain": ["-inf", "inf"],
            "solve_for": ["E"],
            "equation": "-y'' + x^2*y = E*y",
            "conditions": "y(-inf) = y(inf) = 0",
        },
        {
            "int(s^2*y(s)^2, s, -inf, inf)/int(y(s)^2, s, -inf, inf)": 0.5,
            "int(s*y(s), s, -inf, inf)": 0,
            "argmin(y'(x), x, -inf, inf)": 1,
        },
    ),
    "a limit that is not zero": (
        {"domain": [0, "inf"], "equation": "y' = pi - y", "conditions": "y(0) = 0"},
        {
            "int(s*(pi - y(s)), s, 0, inf)": pi,
            "int(cos(s)*(pi - y(s)), s, 0, inf)": pi / 2,
            "int(s^2*(pi - y(s))^2, s, 0, inf)": pi**2 / 4,
            "int(y'(s), s, 0, inf)": pi,
        },
    ),
    "a half-strip": (
        {**HEAT, "domain": {"x": [0, 1], "t": [0, "inf"]}},
        {"int(t*u(0.5, t), t, 0, inf)": pi**-4, "u(0.5, 0.1)": exp(-(pi**2) / 10)},
    ),
    "an unbounded solution": (
        ABEL,
        {
            "int(y(s), s, 0, 1)": 2 / pi,
            "y'(0.25)": -4 / pi,
            "limit(y(x)*sqrt(x), x, 0)": 1 / pi,
            "minimum(y(x), x, 0, 1)": 1 / pi,
            "root(y(x) - 1, x, 0, 1)": pi**-2,
        },
    ),
    "a fractional equation": (
        {"equation": "caputo(y, 0.5) = 1", "conditions": "y(0) = 0"},
        {"int(y(s), s, 0, 1)": 2 / 3 / gamma(1.5), "caputo(y(0.5), 0.5)": 1},
    ),
    "a singular start": (
        {"domain": [0, 5], "equation": "y(t) = sqrt(t)*exp(-t) + 0*int(y(s), s, 0, t)"},
        {
            "root(y'(t), t, 0, 5)": 0.5,
            "root(y(t) - t/e, t, 0, 5)": 1,
            "int(y(s)*log(y(s))*exp(s)/sqrt(s), s, 0, 1)": -1,
        },
    ),
    "a crack": (
        {
            "domain": [-1, 1],
            "equation": "pv(y(s)/(s - x), s, -1, 1) = pi",
            "conditions": "int(y(s), s, -1, 1) = 0",
        },
        {"limit(y(x)*sqrt(1 - x^2), x, 1)": 1, "limit(y(x)*sqrt(1 - x^2), x, -1)": -1},
    ),
    "a jump": (
        {"equation": "y(x) = where(x <= 0.5, x, 0) + 0*int(y(s), s, 0, 1)"},
        {
            "y(0.5)": 0.5,
            "maximum(y(x), x, 0, 1)": 0.5,
            "argmax(y(x), x, 0, 1)": 0.5,
            "root(y(x) - 0.1, x, 0.2, 1)": 0.5,
        },
    ),
    "a delay": (
        {"domain": [0, 2], "equation": "y'(t) = -y(t - 1)", "history": 1},
        {"int(y(s), s, -1, 1)": 1.5, "y(-0.5)": 1, "minimum(y(t), t, 0, 2)": -0.5},
    ),
    "a complex unknown": (
        {"domain": [0, 2], "equation": "y' = i*y", "conditions": "y(0) = 1"},
        {
            "y(1)": np.exp(1j),
            "sqrt(int(abs(y(s))^2, s, 0, 2))": sqrt(2),
            "argmax(im(y(x)), x, 0, 2)": pi / 2,
            "arg(y(1))": 1,
        },
    ),
    "two variables": (
        HEAT,
        {
            "int(u(x, 0.1), x, 0, 1)": 2 / pi * exp(-(pi**2) / 10),
            "u_x(0, 0.05)": pi * exp(-(pi**2) / 20),
            "int(int(u(x, t), x, 0, 1), t, 0, 0.1)": 2 / pi**3 * (1 - exp(-(pi**2) / 10)),
            "root(u(0.5, t) - 0.5, t, 0, 0.1)": log(2) / pi**2,
            "maximum(maximum(t*u(x, t), x, 0, 1), t, 0, 0.1)": exp(-(pi**2) / 10) / 10,
        },
    ),
    "a mode": (STRING, {"sqrt(lambda)": pi, "int(y(s)^2, s, 0, 1)": 0.5}),
    "a free boundary": (
        {
            "domain": [0, "L"],
            "solve_for": ["L"],
            "equation": "y' = y",
            "conditions": ["y(0) = 1", "y(L) = 2"],
        },
        {"y'(L)": 2, "int(y(s), s, 0, L)": 1, "2*L": log(4)},
    ),
    "parameters alone": (
        {"solve_for": ["u"], "parameters": {"v": "2*u"}, "equation": "u^2 = 2"},
        {"erf(v)": erf(sqrt(8))},
    ),
}


@pytest.mark.parametrize("tolerance", [1e-10, 1e-5])
@pytest.mark.parametrize("name", CASES)
def test_values_and_their_estimates(name, tolerance):
    source, wanted = CASES[name]
    outputs = {f"q{index}": text for index, text in enumerate(wanted)}
    solution = ldnn_cli.solve({**source, "outputs": outputs}, tolerance=tolerance)
    for key, text in outputs.items():
        entry = solution.outputs[key]
        error = abs(complex(entry["value"], entry.get("imaginary", 0)) - wanted[text])
        assert error <= 3 * entry["error_estimate"] + 4e-16, text
        assert entry["error_estimate"] < 3e3 * tolerance * max(abs(wanted[text]), 1), text


def test_outputs_use_earlier_ones():
    outputs = {
        "density": "y(t)/int(y(s), s, 0, 5)",
        "mean": "int(s*density(s), s, 0, 5)",
        "variance": "int((s - mean)^2*density(s), s, 0, 5)",
        "skew": "int((s - mean)^3*density(s), s, 0, 5)/variance^1.5",
        "fourth": "int((s - mean - 0*skew)^4*density(s), s, 0, 5)",
        "when": "argmax(density, t, 0, 5)",
        "after": "y(t)*(t > when)",
        "slope": "after(2) + y'(2*when)",
    }
    solution = ldnn_cli.solve({**PEAK, "outputs": outputs})
    x, weights = np.polynomial.legendre.leggauss(40)
    t = 2.5 * (x + 1)
    weights = weights * t * np.exp(-t) / (weights @ (t * np.exp(-t)))
    moments = [weights @ (t - weights @ t) ** k for k in (2, 3, 4)]
    wanted = {
        "mean": weights @ t,
        "variance": moments[0],
        "skew": moments[1] / moments[0] ** 1.5,
        "fourth": moments[2],
        "when": 1,
        "slope": exp(-2),
    }
    assert {name: entry["value"] for name, entry in solution.outputs.items()} == pytest.approx(
        wanted, abs=1e-9
    )
    assert list(solution.report().values) == ["y", "density", "after"]


@pytest.mark.parametrize(
    ("source", "text", "reason"),
    [
        (PEAK, "root(y(t) - 1, t, 0, 5)", "no change of sign"),
        (PEAK, "root(1/y'(t), t, 0, 5)", "no change of sign"),
        (PEAK, "int(y(s)/(s - 1)^2, s, 0, 2)", "diverges"),
        (PEAK, "y(10*argmax(y(t), t, 0, 5))", "outside the domain"),
        (PEAK, "sqrt(-y(1))", "undefined"),
        (DECAY, "int(1 - y(s), s, 0, inf)", "toward infinity"),
        (DECAY, "int((1 - y(s))/(1 + s), s, 0, inf)", "toward infinity"),
        (
            {"domain": [0, "inf"], "equation": "y' = -y^2", "conditions": "y(0) = 1"},
            "int(y(s), s, 0, inf)",
            "toward infinity",
        ),
        (ABEL, "y(0)*sqrt(0)", "take a limit"),
        (ABEL, "limit(y(x), x, 0)", "no limit"),
        (PEAK, "int(sqrt(y(s) - 0.2), s, 0, 1)", "undefined"),
        (DECAY, "root(y(x), x, 0, inf)", "no change of sign"),
        (RELAXATION, "y'(0)", "infinite there"),
        (RELAXATION, "caputo(y(0), 0.5)", "undefined"),
        (ABEL, "y(0)", "infinite"),
        (ABEL, "maximum(y(x), x, 0, 1)", "infinite"),
        (ABEL, "int(y(s)^2, s, 0, 1)", "diverges"),
    ],
)
def test_what_has_no_value_gets_none(source, text, reason):
    solution = ldnn_cli.solve({**source, "outputs": {"q": text}})
    assert solution.outputs["q"] == {"value": None, "error_estimate": None}
    assert any(reason in warning for warning in solution.result.warnings if "output q" in warning)


def test_two_peaks_of_one_height_show_in_the_estimate():
    entry = ldnn_cli.solve({**WAVE, "outputs": {"q": "argmax(y(x), x, 0, 10)"}}).outputs["q"]
    assert sin(entry["value"]) == pytest.approx(1) and entry["error_estimate"] > 1


def test_a_failed_run_has_no_outputs():
    source = {
        "domain": [0, 2],
        "equation": "y(x) = 1 + int(y(s)^2, s, 0, x)",
        "outputs": {"q": "y(1.5)", "c": "2*y(x)"},
    }
    solution = ldnn_cli.solve(source, strict=False)
    assert solution.outputs["q"]["value"] is None
    assert set(solution.report().to_json()["values"]["c"]) == {None}
    with pytest.raises(ProblemError, match="has failed"):
        solution.evaluate("y(0.5)")


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ({"y": "y(1)"}, "names two different things"),
        ({"a": "b", "b": "1"}, "unknown name 'b'"),
        ({"a": "y(6)"}, "beyond the end of its domain"),
        ({"F(k)": "int(y(s)*cos(k*s), s, 0, 1)"}, "move it to 'functions:'"),
        ({"a": "argmax(y(t))"}, "needs its variable and both limits"),
        ({"a": "argmax(y(t), t, 0)"}, "cannot take these arguments"),
        ({"a": "maximum(i*y(t), t, 0, 1)"}, "must be real"),
        ({"2a": "1"}, "not a name"),
    ],
)
def test_bad_outputs(outputs, message):
    with pytest.raises(ProblemError, match=message):
        ldnn_cli.load({**PEAK, "outputs": outputs})


def test_released_spellings_keep_their_meaning(folder):
    source = {
        "parameters": {"root": 2},
        "equation": "y(x) = root + maximum(0.1, x, 0, 0.5)",
        "outputs": {"q": "root*y(1)"},
    }
    assert ldnn_cli.solve(source).outputs["q"]["value"] == pytest.approx(6)
    write("a.yaml", "expect: &a 2*x\nequation: y(x) = 2*x\nexact: *a\n")
    problem = ldnn_cli.load("a.yaml")
    assert not problem.expectations and "holds an anchor" in problem.warnings[0]


def test_evaluate_broadcasts_its_arguments():
    solution, k = ldnn_cli.solve({**PEAK, "outputs": {"top": "y(1)"}}), np.linspace(0.5, 3, 6).reshape(2, 3)
    text = "int(y(s)*exp(s)/s*cos(k*s), s, 0, t)"
    found, errors = (method(text, k=k, t=[[1], [2]]) for method in (solution.evaluate, solution.error_of))
    assert found.shape == errors.shape == (2, 3)
    assert (np.abs(found - np.sin(k * [[1], [2]]) / k) < 3 * errors).all() and errors.max() < 1e-8
    assert solution.evaluate("top") == pytest.approx(1 / e) and np.shape(solution.evaluate("top")) == ()
    assert solution.evaluate("y(t)*i", t=[1]) == pytest.approx([1j / e])
    assert solution.evaluate("root(y(t) - c, t, 0, 1)", c=[0.1, 0.2]) == pytest.approx(
        -lambertw([-0.1, -0.2]).real
    )
    assert np.isnan(solution.evaluate("y(t)", t=[6, np.nan])).all() and solution.evaluate(
        "y(t)", t=[]
    ).shape == (0,)
    for arguments, message in (
        ({}, "depends on t"),
        ({"t": 1, "top": 2}, "already a name"),
        ({"t": [1, 2], "k": [1, 2, 3]}, "broadcast"),
    ):
        with pytest.raises(ProblemError, match=message):
            solution.evaluate("y(t)", **arguments)


FILE = """
domain: [0, 2]
parameters: {k: 1}
equation: y(x) = 1 - k*int(y(s), s, 0, x)
outputs:
  area: int(y(s), s, 0, 2)
  wave: y(1)*i
  rate: -y'(x)
  last: int(y(s), s, x - 1, x)
"""


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_outputs_reach_every_report(ldnn):
    write("a.yaml", FILE)
    record = json.loads(
        ldnn(
            "solve",
            "a.yaml",
            "--json",
            "--at",
            "0,2",
            "--save",
            "a.ldnn",
            "--evaluate",
            "y(2)",
            "--evaluate",
            "half = area/2",
        ).out
    )
    area = 1 - exp(-2)
    wanted = {"area": area, "wave": 0, "y(2)": exp(-2), "half": area / 2}
    assert {name: entry["value"] for name, entry in record["outputs"].items()} == pytest.approx(wanted)
    assert record["outputs"]["wave"]["imaginary"] == pytest.approx(1 / e)
    assert record["values"]["rate"] == pytest.approx([1, exp(-2)])
    assert record["values"]["last"] == [None, pytest.approx(1 / e - exp(-2))]
    again = json.loads(
        ldnn(
            "eval", "a.ldnn", "--json", "--at", "0,2", "--evaluate", "half*rate(0)", "--evaluate", "y(x)^2"
        ).out
    )
    assert again["outputs"].pop("half*rate(0)")["value"] == pytest.approx(area / 2)
    assert again["values"].pop("y(x)^2") == pytest.approx([1, exp(-4)])
    assert (again["outputs"], again["values"]) == (record["outputs"], record["values"])
    for form in ("table", "markdown", "latex"):
        assert "0.86466471676" in ldnn("solve", "a.yaml", "--format", form).out
    (row,) = rows_of(ldnn("solve", "a.yaml", "--format", "csv", "--at", "2").out)
    assert list(row) == [
        "x",
        "y",
        "rate",
        "last",
        "area",
        "area_error_estimate",
        "Re wave",
        "Im wave",
        "wave_error_estimate",
    ]
    assert float(row["area"]) == pytest.approx(area)
    assert "output area = int(y(s), s, 0, 2)" in ldnn("check", "a.yaml").out
    assert ldnn("solve", "a.yaml", "--plot", "a.png", "--phase", "y,rate").status == 0
    assert ldnn("compare", "a.yaml", "--baseline", "spectral", "--baseline", "adm").status == 0
    bad = ldnn("solve", "a.yaml", "--evaluate", "z(1)")
    assert bad.status == 2 and "--evaluate" in bad.err


def test_sweeps_and_traces_have_outputs(ldnn):
    write("a.yaml", FILE)
    rows = rows_of(ldnn("batch", "a.yaml", "--sweep", "k=1,2", "--at", "1", "--jobs", "1").out)
    assert [float(row["area"]) for row in rows] == pytest.approx([(1 - exp(-2 * k)) / k for k in (1, 2)])
    assert [float(row["rate"]) for row in rows] == pytest.approx([k * exp(-k) for k in (1, 2)])
    for point in json.loads(
        ldnn("trace", "a.yaml", "-p", "k=1:2", "--json", "-o", "t.csv", "--plot", "t.png").out
    )["branch"]:
        k = point["parameters"]["k"]
        assert point["outputs"]["area"]["value"] == pytest.approx((1 - exp(-2 * k)) / k)
    assert "area" in ldnn("trace", "a.yaml", "-p", "k=1:1.1").out


def test_each_mode_has_its_outputs(folder):
    solution = ldnn_cli.solve({**STRING, "outputs": {"n": "sqrt(lambda)/pi", "square": "y^2"}}, solutions=3)
    solution.save("a.ldnn")
    for found in (solution, ldnn_cli.load_solution("a.ldnn")):
        assert [each.outputs["n"]["value"] for each in found.solutions] == pytest.approx([1, 2, 3])
        assert found.report().to_json()["solutions"][1]["outputs"]["n"]["value"] == pytest.approx(2)
        assert found.solutions[1].evaluate("square(0.25)") == pytest.approx(1)


@pytest.mark.parametrize(
    ("expect", "holds"),
    [
        ({"y(1)": "0.3679"}, True),
        ({"y(1)": "0.3678"}, False),
        ({"y(1)": "0.36790"}, False),
        ({"y(1)": "3.68e-1", "y(0)": "0 +- 0"}, True),
        ({"y(1)": "0,368"}, True),
        ({"y(1)": "0.37 +- 1e-2"}, True),
        ({"y(1)": "0.37 ± 1e-3"}, False),
        ({"y(1)": "0.37 +/- 1%"}, True),
        ({"y(1)": "0.37 +- 0.1%"}, False),
        ({"y(1)": "1/e"}, True),
        ({"y(1)": "1/e + 1e-8"}, False),
        ({"y(1) - i*y(2)": "0.368 - 0.2707i"}, True),
        ({"y(1) - i*y(2)": "0.368 - 0.2708i"}, False),
        ({"y(1) - i*y(2)": "0.368"}, False),
        ({"i*y(1)": "0.368j"}, True),
        ({"root(y(t) - 1, t, 0, 5)": "1.0"}, False),
    ],
)
def test_expected_values(expect, holds):
    solution = ldnn_cli.solve({**PEAK, "expect": expect}, strict=False)
    assert (solution.status, solution.result.cause) == (
        ("converged", None) if holds else ("inaccurate", "unexpected")
    )


def test_the_error_estimate_is_allowed_for():
    solution = ldnn_cli.solve({**WAVE, "expect": {"y(10)": "sin(10)"}}, tolerance=1e-3)
    assert 1e-12 < abs(solution(10) - sin(10)) < solution.result.expect[0]["error_estimate"]


def test_a_useless_estimate_confirms_nothing():
    assert (
        ldnn_cli.solve({**WAVE, "expect": {"argmax(y(x), x, 0, 10)": "4.0"}}, strict=False).result.cause
        == "unexpected"
    )


def test_roots_of_derivatives_beside_a_singular_start():
    solution = ldnn_cli.solve(RELAXATION)
    wanted = (
        brentq(lambda x: erfcx(sqrt(x)) - 0.5, 0.1, 1),
        brentq(lambda x: erfcx(sqrt(x)) - 1 / sqrt(pi * x) + 1, 0.01, 1),
    )
    found = [solution.evaluate(f"root({text}, x, 0, 1)") for text in ("caputo(y(x), 0.5) + 0.5", "y'(x) + 1")]
    assert found == pytest.approx(wanted, abs=1e-8)


def test_a_batch_shows_warnings(ldnn, folder):
    write("a.yaml", FILE + "expect: {y(0): 1}\n")
    assert "which is 0.5" in ldnn("batch", "a.yaml", "--junit", "r.xml", "--jobs", "1").err
    assert "which is 0.5" in (folder / "r.xml").read_text()


def test_eigenvalues_can_be_pinned():
    assert ldnn_cli.solve({**STRING, "expect": {"lambda": ["9.8696", "4*pi^2"]}}, solutions=2).converged
    with pytest.raises(ldnn_cli.ConvergenceError, match=r"lambda of solution 2: expected 39\.4, got 39\.478"):
        ldnn_cli.solve({**STRING, "expect": {"lambda": ["9.8696", "39.4"]}}, solutions=2)
    with pytest.raises(ldnn_cli.ConvergenceError, match="has no value"):
        ldnn_cli.solve({**STRING, "expect": {"lambda": ["9.8696", "39.48"]}})


def test_a_miss_fails_the_command_and_the_batch(ldnn, folder):
    write("a.yaml", FILE + "expect:\n  area: 0.8646\n  y(1): exp(-k)\n")
    done = ldnn("solve", "a.yaml", "--json")
    record = json.loads(done.out)
    assert (done.status, record["cause"], [each["passed"] for each in record["expect"]]) == (
        1,
        "unexpected",
        [False, True],
    )
    assert ldnn("batch", "a.yaml", "--junit", "r.xml", "--jobs", "1").status == 1
    failure = ElementTree.parse(folder / "r.xml").find(".//failure")
    assert failure.get("type") == "unexpected" and "expected 0.8646, got 0.86466471676" in failure.get(
        "message"
    )
    assert ldnn("solve", "a.yaml", "--set", "k=1").status == 1
    other = ldnn("solve", "a.yaml", "--set", "k=2", "--json")
    assert (
        other.status == 0
        and "not checked for area" in other.err
        and len(json.loads(other.out)["expect"]) == 1
    )


@pytest.mark.parametrize(("value", "status"), [("0.3678794", 0), ("0.37", 1)])
def test_reference_data_can_be_pinned(ldnn, value, status):
    write("d.csv", f"x,y\n0,1\n1,{value}\n")
    write("a.yaml", FILE + "data: d.csv\nexpect: {misfit: 0 +- 1e-6}\n")
    assert ldnn("solve", "a.yaml").status == status


@pytest.mark.parametrize(
    ("expect", "message"),
    [
        ({"y": "1.0"}, "not one number"),
        ({"C": "1.0"}, "unknown name 'C'"),
        ({"y(1)": "1.0 +- -1"}, "negative"),
        ({"y(1)": "1/0"}, "finite"),
        ({"y(1)": "about 1"}, "unknown"),
    ],
)
def test_bad_expectations(expect, message):
    with pytest.raises(ProblemError, match=message):
        ldnn_cli.load({**PEAK, "expect": expect})


def test_a_whole_number_is_warned_of():
    assert "which is 0.5" in ldnn_cli.load({**PEAK, "expect": {"y(0)": 0}}).warnings[0]

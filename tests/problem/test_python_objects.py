"""Arrays, tables, callables and earlier solutions as the input of a problem."""

import math
import pickle
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline
from scipy.special import hankel1

import ldnn_cli
from ldnn_cli import ProblemError
from tests.conftest import write

X = np.linspace(0, 1, 7)
FREDHOLM = "y(x) = 1 + int(K(x, s)*y(s), s, 0, 1)/2"
GRID = np.linspace(0, 1, 41)


def as_callable_and_as_text(source, name, function, text, **settings):
    found, wanted = (
        ldnn_cli.solve({**source, "functions": entry}, **settings)
        for entry in ({name.partition("(")[0]: function}, {name: text})
    )
    points = np.linspace(*found.extent[0], 23) if len(found.extent) == 1 else found.default_points()
    error = np.abs(found(points) - wanted(points)).max() / np.abs(wanted(points)).max()
    assert error <= 2 * (found.error_estimate + wanted.error_estimate)
    return found


@pytest.mark.parametrize(
    ("source", "name", "function", "text"),
    [
        ({"equation": FREDHOLM}, "K(x, s)", lambda x, s: np.cos(3 * x * s), "cos(3*x*s)"),
        ({"equation": FREDHOLM}, "K(x, s)", lambda x, s: np.exp(-np.abs(x - s)), "exp(-abs(x - s))"),
        ({"equation": FREDHOLM}, "K(x, s)", np.minimum, "min(x, s)"),
        ({"equation": FREDHOLM}, "K(x, s)", lambda x, s: 0.5, "0.5 + 0*x*s"),
        ({"equation": FREDHOLM}, "K(x, s)", lambda x, s: np.exp(2j * x * s), "exp(2j*x*s)"),
        ({"equation": FREDHOLM}, "K(x, s)", lambda x, s: np.log(np.abs(x - s)), "log(abs(x - s))"),
        ({"equation": FREDHOLM}, "K(x, s)", lambda x, s: hankel1(0, np.abs(x - s)), "hankel1(0, abs(x - s))"),
        ({"equation": FREDHOLM}, "K(x, s)", np.vectorize(lambda x, s: math.sin(x + s)), "sin(x + s)"),
        ({"equation": "y(x) = 1 - int(k(x - s)*y(s), s, 0, x)"}, "k(u)", lambda u: u**-0.5, "u^-0.5"),
        (
            {"domain": [0, 60], "equation": "y(x) = sin(x) - int(k(x - s)*y(s), s, 0, x)"},
            "k(u)",
            lambda u: np.exp(-u),
            "exp(-u)",
        ),
        ({"equation": "y(x) = 1 + int(g(y(s)), s, 0, x)"}, "g(u)", np.sin, "sin(u)"),
        ({"equation": "y' = g(x, y)", "conditions": "y(0) = 1"}, "g(x, u)", lambda x, y: x - y**3, "x - u^3"),
        ({"equation": "y(x) = f(x) + int(x*s*y(s), s, 0, 1)"}, "f(x)", np.sqrt, "sqrt(x)"),
        ({"equation": "y(x) = f(x) + int(y(s), s, 0, x)"}, "f(x)", lambda x: np.abs(x - 0.3), "abs(x - 0.3)"),
        ({"equation": "y(x) = exp(x) + int(y(s), s, 0, x)"}, "exp(x)", np.cos, "cos(x)"),
        (
            {"domain": [0, "inf"], "equation": "y(x) = f(x) - int(y(s), s, 0, x)"},
            "f(x)",
            lambda x: np.exp(-2 * x),
            "exp(-2*x)",
        ),
        ({"domain": [0, 3], "equation": "y' = -y(x - 1)", "history": "h(x)"}, "h(x)", np.cos, "cos(x)"),
        (
            {"solve_for": ["m"], "equation": "int(K(x, s)*y(s), s, 0, 1) = m*y(x)"},
            "K(x, s)",
            np.minimum,
            "min(x, s)",
        ),
        (
            {"domain": {"x": [0, 1], "t": [0, 1]}, "equation": "u(x, t) = f(x, t) + int(u(s, t), s, 0, 1)/2"},
            "f(x, t)",
            lambda x, t: np.sin(x + 2 * t),
            "sin(x + 2*t)",
        ),
    ],
)
def test_a_callable_gives_what_its_formula_does(source, name, function, text):
    found = as_callable_and_as_text(source, name, function, text)
    assert any("only sampled" in warning for warning in found.result.warnings)


def test_a_callable_nonlinearity_trains_in_torch():
    as_callable_and_as_text(
        {"equation": "y(x) = 1 + int(g(y(s)), s, 0, x)"},
        "g(u)",
        np.sin,
        "sin(u)",
        gauss_newton_steps=0,
        tolerance=1e-8,
    )


def test_a_callable_is_called_anew_in_each_solve():
    state = {"a": 1.0}
    source = {"equation": "y(x) = f(x) + f(0)", "functions": {"f": lambda x: state["a"] + x}}
    first = ldnn_cli.solve(source)(0)
    state["a"] = 2.0
    assert (first, ldnn_cli.solve(source)(0)) == pytest.approx((2, 4))


def test_a_saved_model_keeps_its_values_without_the_callable(ldnn):
    source = {
        "equation": FREDHOLM,
        "functions": {"K": lambda x, s: x * s},
        "outputs": {"q": "int(K(2, s)*y(s), s, 0, 1)"},
    }
    solution = ldnn_cli.solve(source)
    solution.save("a.ldnn")
    opened = ldnn_cli.load_solution("a.ldnn")
    assert (opened(X) == solution(X)).all() and opened.outputs == solution.outputs
    assert opened.evaluate("int(y(s), s, 0, 1)") == pytest.approx(1.15)
    assert ldnn("eval", "a.ldnn", "--plot", "a.png").status == 0
    for use in (lambda: opened.evaluate("K(1, 1)*y(0)"), lambda: ldnn_cli.solve(opened.problem)):
        with pytest.raises(ProblemError, match="K was a Python callable"):
            use()


def test_tables_as_arrays_travel_with_the_model(folder):
    source = {
        "equation": "y(x) = f(x) + int(K(x, s)*y(s), s, 0, 1)",
        "functions": {
            "f": (GRID, np.exp(GRID) - GRID**2),
            "K": (GRID, GRID[::-2], np.outer(GRID**2, GRID[::-2])),
        },
    }
    solution = ldnn_cli.solve(source)
    assert (
        solution(X) == pytest.approx(np.exp(X), abs=1e-9) and solution.result.interpolation["effect"] < 1e-6
    )
    solution.save("a.ldnn")
    assert ldnn_cli.load_solution("a.ldnn").evaluate("diff(K(x, s), x)", x=0.3, s=0.7) == pytest.approx(0.42)
    assert ldnn_cli.solve(pickle.loads(pickle.dumps(solution.problem)))(X) == pytest.approx(
        np.exp(X), abs=1e-9
    )


def test_a_spike_in_a_table_is_not_missed():
    fine, table = np.linspace(0, 1, 401), np.zeros((2, 401))
    table[:, 137] = 200
    source = {
        "equation": "y(x) = 1 + int(K(x, s)*y(s), s, 0, 1)",
        "functions": {"K": {"table": ([0, 1], fine, table), "degree": 1}},
    }
    assert ldnn_cli.solve(source)(0.5) == pytest.approx(2, abs=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        "x,s,K\n" + "".join(f"{x},{s},{x * s + x}\n" for x in (0, 0.5, 1) for s in (0, 0.25, 0.5, 1)),
        "s,K,x\n" + "".join(f"{s},{x * s + x},{x}\n" for s in (1, 0.25, 0) for x in (0, 0.5, 1)),
        "x\\s,0,0.5,1\n0,0,0,0\n0.5,0.5,0.75,1\n1,1,1.5,2\n",
        ",0,0.5,1\n0,0,0,0\n0.5,0.5,0.75,1\n1,1,1.5,2\n",
        "x/s;0;0,5;1\n0;0;0;0\n0,5;0,5;0,75;1\n1;1;1,5;2\n",
        "0 0 0.5 1\n0 0 0 0\n0.5 0.5 0.75 1\n1 1 1.5 2\n",
    ],
)
def test_a_table_in_two_arguments_from_csv(folder, text):
    write("k.csv", text)
    write("a.yaml", f"functions:\n  K(x, s): k.csv\nequation: {FREDHOLM}\n")
    assert ldnn_cli.solve("a.yaml")(X) == pytest.approx(1 + 9 * X / 7, abs=1e-10)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,s,K\n0,0,1\n0,1,1\n1,0,1\n", r"no value at \(1, 1\)"),
        ("x,s,K\n0,0,1\n0,1,1\n1,0,1\n1,1,1\n1,1,2\n", "another value"),
        ("x,s,K\n0,0,1\n0.1,1,1\n1,0.3,1\n0.7,0.2,1\n", "do not form a grid"),
        ("1,2,3,4\n2,3,4,5\n3,4,5,6\n", "no margins"),
        ("a,b,c,d\n2,3,4,5\n3,4,5,6\n", "second argument"),
        ("x,s,K\n0,0,1\n0,0.5,1\n1,0,1\n1,0.5,1\n", "argument 2 of K.* outside its samples"),
    ],
)
def test_bad_tables_in_two_arguments(folder, text, message):
    write("k.csv", text)
    with pytest.raises(ProblemError, match=message):
        ldnn_cli.load({"functions": {"K(x, s)": "k.csv"}, "equation": FREDHOLM})


def test_data_as_arrays():
    seen = np.exp(-0.7 * X)
    seen[3] = np.nan
    source = {"parameters": {"k": 1}, "equation": "y' = -k*y", "conditions": "y(0) = 1", "fit": ["k"]}
    solution = ldnn_cli.solve({**source, "data": {"x": X, "y": torch.tensor(seen), "sigma": 0.1}})
    assert solution.parameters["k"] == pytest.approx(0.7, abs=1e-9) and solution.result.misfit["count"] == 6
    many = np.linspace(0, 1, 50_001)
    assert np.array_equal(ldnn_cli.load({**source, "data": {"x": many, "y": many / 3}}).data.values, many / 3)


def test_numbers_of_every_kind(folder):
    write("f.csv", "0,0\n1,1\n")
    parameters = {
        "a": np.float32(0.5),
        "b": np.array(2),
        "c": Fraction(1, 4),
        "d": Decimal("0.125"),
        "z": np.complex64(1j),
        "w": torch.tensor(3.0),
    }
    source = {
        "domain": np.array([0, 1]),
        "breakpoints": np.array([0.5]),
        "parameters": parameters,
        "functions": {"f": Path("f.csv")},
        "equation": "y(x) = a + b + c + d + z + w + f(x)",
        "solver": {"layers": np.array([1, 8, 16, 2]), "device": torch.device("cpu")},
    }
    assert ldnn_cli.solve(source, parameters={"b": np.int64(4)})(0) == pytest.approx(7.875 + 1j)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"functions": {"f": object()}}, "functions.f.*type object"),
        ({"functions": {"f": X}}, "does not say where"),
        ({"functions": {"f": (X, X[1:])}}, "not a table"),
        ({"functions": {"f": (X, X * 1j)}}, "complex"),
        ({"functions": {"f": (X, ["a"] * 7)}}, "not an array of numbers"),
        ({"functions": {"f": lambda x, s: (x - s) ** -0.5}}, "singular factor in the equation"),
        ({"functions": {"f": math.sin}}, "numpy.vectorize"),
        ({"functions": {"f": lambda x, s: x}}, "takes 2 argument"),
        ({"functions": {"f": lambda x: x[:1] * [1, 2, 3]}}, "f failed for arguments"),
        ({"functions": {"f": lambda x: None}}, "returned NoneType"),
        ({"functions": {"f": CubicSpline(X, X)}, "equation": "y(x) = f'(x)"}, "no derivative"),
        ({"functions": {"f": np.sin}, "equation": "y(x) = diff(f(2*x), x)"}, "no derivative"),
        (
            {"functions": {"f": np.sin}, "equation": "y'' = y(x - 1)", "history": "f(x)"},
            "derivative of the history",
        ),
        ({"exact": np.sin}, "exact.*type ufunc"),
        ({"parameters": {"k": X}}, "type ndarray"),
        ({"parameters": {"k": {1, 2}}}, "type set"),
        ({"parameters": {"k": torch.ones((), requires_grad=True)}}, "gradient would be lost"),
        ({"data": {"x": X, "y": X[1:]}}, "one length"),
    ],
)
def test_bad_objects(keys, message):
    with pytest.raises(ProblemError, match=f"(?s){message}"):
        ldnn_cli.solve({"equation": "y(x) = f(x)", "functions": {"f": "x"}, **keys})


BRATU = {"parameters": {"a": 1}, "equation": "y'' + a*exp(y) = 0", "conditions": "y(0) = y(1) = 0"}


def test_a_start_keeps_to_its_branch():
    upper = ldnn_cli.solve(BRATU, solutions=2).solutions[1]
    for a in (1.5, 2):
        upper = ldnn_cli.solve(BRATU, parameters={"a": a}, start=upper)
    assert upper(0.5) == pytest.approx(2 * np.log(np.cosh(8.507199570713026 / 4)), abs=1e-9)


def test_a_start_picks_its_mode():
    source = {
        "parameters": {"c": 1},
        "solve_for": ["m"],
        "equation": "-c*y'' = m*y",
        "conditions": "y(0) = y(1) = 0",
    }
    third = ldnn_cli.solve(source, solutions=3).solutions[2]
    assert ldnn_cli.solve(source, parameters={"c": 1.1}, start=third).parameters["m"] == pytest.approx(
        9.9 * np.pi**2
    )


@pytest.mark.parametrize(
    "name",
    [
        "exp1",
        "abel",
        "half-line",
        "heat-memory",
        "growth-fit",
        "aerofoil",
        "auction",
        "kerr-pulse",
        "superconducting-gap",
    ],
)
def test_any_solution_can_start_its_own_problem(name):
    first = ldnn_cli.solve(name)
    again, points = ldnn_cli.solve(name, start=first), first.default_points()
    assert again.table(points) == pytest.approx(first.table(points), rel=1e-7, abs=1e-7, nan_ok=True)


@pytest.mark.parametrize(
    ("start", "message"), [(X, "cannot be a ndarray"), ("predator-prey", "other unknowns")]
)
def test_bad_starts(start, message):
    with pytest.raises(ProblemError, match=message):
        ldnn_cli.solve(BRATU, start=ldnn_cli.solve(start) if isinstance(start, str) else start)

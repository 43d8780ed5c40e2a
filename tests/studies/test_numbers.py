import json
import math

import numpy as np
import pytest
from scipy.integrate import quad

import ldnn_cli
from tests.catalogue import case
from tests.conftest import write

GROWTH = "y'(x) = k*y(x)"


def sought(equation, conditions=(), start=None, **keys):
    return case(
        equation, conditions=conditions, solve_for=["k"], parameters={"k": start} if start else {}, **keys
    )


NUMBERS = {
    "a rate": (sought(GROWTH, ["y(0) = 1", "y(1) = 2"], exact="2^x"), math.log(2)),
    "a tiny rate": (sought("y' = 1e15*k*y", ["y(0) = 1", "y(1) = 2"], 1e-15), 1e-15 * math.log(2)),
    "a factor on an integral": (sought("y(x) = 1 + k*int(y(s), s, 0, x)", ["y(1) = exp(3)"]), 3),
    "by an equation": (sought(["y(x) = k*x", "int(y(s)^2, s, 0, 1) = 3"]), 3),
    "no function": (sought("int(exp(k*s), s, 0, 1)*k = 1"), math.log(2)),
    "a limit": (sought("int(s^2, s, 0, k) = 9"), 3),
    "the end of the domain": (
        sought("y'' = -y", ["y(0) = 0", "y'(0) = 1", "y(k) = 0"], 3, domain=[0, "k"]),
        math.pi,
    ),
    "a delay": (sought("y'(x) = -y(x - k)", ["y(0) = 1", "y(1) = 1/8"], 0.6, history=1), 0.5),
    "a fractional order": (
        sought("caputo(y, k) = 1", ["y(0) = 0", "y(1/4) = 1/sqrt(pi)"], 0.6, tolerance=1e-8),
        0.5,
    ),
}


@pytest.mark.parametrize("name", NUMBERS)
def test_the_estimate_covers_the_number(name):
    source, wanted = NUMBERS[name]
    solution = ldnn_cli.solve(source)
    assert abs(solution.parameters["k"] / wanted - 1) <= max(solution.error_estimate, 1e-15)


def test_a_number_that_is_zero():
    solution = ldnn_cli.solve(sought(GROWTH, ["y(0) = 1", "y(1) = 1"]))
    assert solution.parameters["k"] == 0
    assert "k is zero to within" in solution.result.warnings[0]


def test_a_number_that_the_conditions_leave_free():
    solution = ldnn_cli.solve(sought("y' = k*(y - 1)", ["y(0) = 1", "y(1) = 1"]), strict=False)
    assert (solution.status, solution.result.cause) == ("failed", "conditioning")


@pytest.mark.parametrize("conditions", [["y(0) = 1"], ["y(0) = 1", "y(1) = 2", "y(1/2) = 3"]])
def test_conditions_are_counted(ldnn, conditions):
    outcome = ldnn("solve", write("p.yaml", json.dumps(sought("y' = k*y^2", conditions))))
    assert outcome.status == 2
    assert "2" in outcome.err
    assert str(len(conditions)) in outcome.err


def test_a_problem_without_a_function_goes_through_every_output(ldnn):
    words = ("--at", "0.5", "-o", "gap.csv", "--plot", "gap.svg", "--save", "gap.ldnn")
    assert "Solved for" in ldnn("solve", "superconducting-gap", *words).out
    gap = json.loads(ldnn("eval", "gap.ldnn", "--json").out)["parameters"]["Delta"]
    total = quad(lambda xi: math.tanh(math.hypot(xi, gap) / 0.04) / math.hypot(xi, gap), 0, 1, epsabs=1e-13)[
        0
    ]
    assert 0.3 * total == pytest.approx(1, abs=1e-12)
    assert np.loadtxt("gap.csv", skiprows=1) == gap
    compared = ldnn("compare", "superconducting-gap", "--format", "csv").out
    assert f"ldnn,converged,Delta,,,{gap!r}" in compared


@pytest.mark.parametrize("start", [0.3, 1])
def test_a_number_inside_a_divergent_integral_is_no_root(start):
    solution = ldnn_cli.solve(sought("int(1/(k - s), s, 0, 1) = 1", start=start))
    assert solution.status == "converged"
    assert solution.parameters["k"] == pytest.approx(math.e / (math.e - 1), rel=1e-10)


def test_a_pole_is_no_root():
    found = ldnn_cli.solve({"equation": "1/(y(x) - 2) = int(y(s), s, 0, 1) - 2"}, solutions=3)
    assert [own(0.5) for own in found.solutions] == pytest.approx([1, 3])


def test_a_number_that_places_a_narrow_peak():
    k = ldnn_cli.solve(sought("int(1e-3/((k - s)^2 + 1e-6), s, 0, 1) = 3", start=0.1)).parameters["k"]
    assert math.atan(1e3 * k) + math.atan(1e3 * (1 - k)) == pytest.approx(3, abs=1e-12)


@pytest.mark.parametrize(
    ("equation", "conditions", "wanted"),
    [
        ("u_t = -k*u", ["u(0, 1) = 0.5", "u(x, 0) = 1 + x"], math.log(2)),
        ("u_xx + u_tt = sin(2*pi*x) + k - 2", ["periodic in x", "periodic in t", "u(0, 0) = 0"], 2),
    ],
)
def test_a_measurement_at_a_point_of_an_edge(equation, conditions, wanted):
    source = {"domain": {"x": [0, 1], "t": [0, 1]}, "equation": equation, "conditions": conditions}
    solution = ldnn_cli.solve({**source, "solve_for": ["k"]}, tolerance=1e-7)
    assert solution.parameters["k"] == pytest.approx(wanted, rel=1e-7)


def test_a_real_end_of_a_complex_problem():
    source = case("y'(x) = (i - 1)*y(x)", None, (0, "T"), ["y(0) = 1", "abs(y(T)) = 0.5"], solve_for=["T"])
    assert ldnn_cli.solve(source).parameters["T"] == pytest.approx(math.log(2), rel=1e-10)

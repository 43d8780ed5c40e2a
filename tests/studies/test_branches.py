import json
import math

import numpy as np
import pytest

import ldnn_cli
from tests.catalogue import case

BRATU = ("-e", "y'' + k*exp(y) = 0", "-c", "y(0) = y(1) = 0")
CUBIC = {"parameters": {"a": 0, "u": -1.5}, "solve_for": ["u"], "equation": "u^3 - u = a"}


def test_both_of_bratus_solutions_smallest_first():
    source = case("y'' + exp(y) = 0", conditions=["y(0) = y(1) = 0"])
    found = ldnn_cli.solve(source, solutions=3)
    assert [own(0.5) for own in found.solutions] == pytest.approx([0.1405392144, 4.0914672462], abs=1e-9)
    assert "cannot tell whether there are others" in found.result.warnings[-1]


def test_three_solutions_with_zero_among_them():
    found = ldnn_cli.solve({"equation": "y(x) = x*int(5*y(s)^3, s, 0, 1)"}, solutions=4)
    assert [own(1.0) for own in found.solutions] == pytest.approx([0, 0.8**0.5, -(0.8**0.5)], abs=1e-12)
    assert not any("identically zero" in warning for warning in found.result.warnings)


def test_solutions_that_are_not_isolated_are_left_out():
    found = ldnn_cli.solve("exp4", solutions=2)
    assert [own(0.0) for own in found.solutions] == pytest.approx([0.5])
    assert "is left out" in found.result.warnings[-1]


def test_bratus_fold_and_the_way_back(ldnn):
    words = ("--parameter", "k=2.5:4", "--at", "0.5", "--json", "-o", "b.csv", "--plot", "b.svg")
    outcome = ldnn("trace", *BRATU, *words)
    result = json.loads(outcome.out)
    assert (outcome.status, result["format"], result["status"]) == (0, 1, "converged")
    (fold,) = result["folds"]
    assert abs(fold["parameters"]["k"] / 3.513830719125162 - 1) <= fold["error_estimate"] <= 1e-10
    loads, peaks = np.array([[own["parameters"]["k"], own["values"]["y"][0]] for own in result["branch"]]).T
    np.testing.assert_allclose(8 * np.arccosh(np.exp(peaks / 2)) ** 2 / np.exp(peaks), loads, rtol=1e-9)
    assert (np.diff(peaks) > 0).all()
    assert loads[0] == loads[-1] == 2.5
    rows = np.genfromtxt("b.csv", delimiter=",", names=True)
    assert rows["k"][rows["fold"] == 0].tolist() == loads.tolist()
    assert np.flatnonzero(rows["fold"]).tolist() == [fold["after"] + 1]


@pytest.mark.parametrize("direction", [1, -1])
def test_two_folds_of_a_number(direction):
    source = {**CUBIC, "parameters": {"a": 0, "u": -1.5 * direction}}
    trace = ldnn_cli.trace(source, "a", -direction, direction)
    turn = direction * 2 / 27**0.5
    assert [fold.parameters["a"] for fold in trace.folds] == pytest.approx([turn, -turn], rel=1e-12)
    assert trace.branch[-1].parameters["a"] == direction


def test_two_folds_close_together():
    trace = ldnn_cli.trace({**CUBIC, "equation": "u^3 - u/100 = a"}, "a", -1, 1)
    assert [fold.parameters["a"] for fold in trace.folds] == pytest.approx([2e-3 / 27**0.5, -2e-3 / 27**0.5])


@pytest.mark.parametrize(("equation", "first", "last"), [("u^3 - a*u = -1e-6", -1, 1), ("u^2 = a", 1, 1e-4)])
def test_a_sharp_bend_is_not_taken_for_an_asymptote(equation, first, last):
    end = ldnn_cli.trace({**CUBIC, "equation": equation}, "a", first, last).branch[-1].parameters
    assert (end["a"], end["u"]) == (last, pytest.approx(-math.sqrt(last), rel=1e-5))


def test_a_branch_point_is_marked(ldnn):
    outcome = ldnn("trace", "buckled-rod", "-p", "load=5:12")
    (line,) = (line for line in outcome.out.splitlines() if line.endswith("possible branch point"))
    assert float(line.split()[0]) == pytest.approx(math.pi**2, abs=1e-4)


def test_a_branch_that_ends_keeps_its_points():
    source = {"parameters": {"a": 0}, "equation": "y(x) = 1 + sqrt(1 - a)*int(y(s), s, 0, x)"}
    trace = ldnn_cli.trace(source, "a", 0.9, 2, strict=False, tolerance=1e-6)
    assert (trace.status, trace.cause) == ("failed", "dead-end")
    for own in trace.branch:
        assert own(1.0) == pytest.approx(math.exp(math.sqrt(1 - own.parameters["a"])), rel=1e-6)
    assert trace.branch[-1].parameters["a"] > 0.99


def test_no_first_point(ldnn):
    words = ("-e", "y(x) = k + int(y(s)^2, s, 0, 1)", "-p", "k=1:2", "--plot", "b.svg", "-o", "b.csv")
    outcome = ldnn("trace", *words)
    assert (outcome.status, "There is no first point" in outcome.out) == (1, True)
    with pytest.raises(ldnn_cli.ConvergenceError, match="no first point"):
        ldnn_cli.trace({"parameters": {"k": 1}, "equation": words[1]}, "k", 1, 2)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (("bratu", "-p", "lambda"), "two ends"),
        (("bratu", "-p", "lambda=0:4:10"), "two ends"),
        (("bratu", "-p", "lambda=1:1"), "different"),
        (("bratu", "-p", "lambda=0:inf"), "finite"),
        (("bratu", "-p", "mu=0:1"), "mu"),
        (("harvest", "-p", "rate=0:1"), "solved for"),
        (("growth-fit", "-p", "k=0:1"), "does not fit"),
        (("karhunen-loeve", "-p", "length=1:2"), "scales it"),
    ],
)
def test_bad_ranges(ldnn, words, said):
    outcome = ldnn("trace", *words)
    assert (outcome.status, said in outcome.err) == (2, True)


def test_a_complex_branch_whose_solution_stays_real():
    conditions = ["y(0) = y(1) = 0", "y'(0) = 1"]
    source = case("-y'' + i*a*y = k*y", conditions=conditions, solve_for=["k"], parameters={"a": 0})
    last = ldnn_cli.trace(source, "a", 0.5, 2).marks[-1].solution
    assert last.parameters["k"] == pytest.approx(np.pi**2 + 2j, rel=1e-10)


def test_a_search_that_the_clock_cuts_short_says_so(monkeypatch):
    def out_of_time(task, first, settings, context):
        context.clock.time_limit = 0.0
        return []

    monkeypatch.setattr("ldnn_cli.studies.branches.several._candidates", out_of_time)
    solution = ldnn_cli.solve("bratu", solutions=2)
    assert len(solution.solutions) == 1 and "cut the search" in solution.result.warnings[-1]

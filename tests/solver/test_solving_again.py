"""Warm starts, and the trials of a fit. The work is counted, and not timed."""

import csv
import json

import numpy as np
import pytest

import ldnn_cli
from ldnn_cli.solver import loop
from ldnn_cli.studies.fitting import fit
from tests.conftest import write

BRATU = {"parameters": {"a": 1}, "equation": "y'' + a*exp(y) = 0", "conditions": "y(0) = y(1) = 0"}
WAVE = {"domain": [0, 60], "parameters": {"k": 1}, "equation": "y(x) = 1 - k^2*int((x - s)*y(s), s, 0, x)"}


def counted(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args: calls.append(1) or function(*args))
    return calls


def stages(solution):
    return [stage["name"] for stage in solution.result.stages]


def test_a_warm_start_goes_straight_to_gauss_newton(monkeypatch):
    first = ldnn_cli.solve("love")
    estimates = counted(monkeypatch, loop, "estimate_error")
    warm = ldnn_cli.solve("love", parameters={"d": 0.52}, start=first)
    assert (stages(first), stages(warm)) == (["adam", "lbfgs", "gauss-newton"], ["gauss-newton"])
    assert len(estimates) == 1
    x = np.linspace(-1, 1, 21)
    np.testing.assert_allclose(warm(x), ldnn_cli.solve("love", parameters={"d": 0.52})(x), rtol=1e-10)


def test_a_sweep_sheds_the_width_that_it_no_longer_needs():
    solution = first = ldnn_cli.solve("love", parameters={"d": 0.3})
    for d in (1, 2, 4):
        solution = ldnn_cli.solve("love", parameters={"d": d}, start=solution)
    assert solution.result.layers[1] < first.result.layers[1]


@pytest.mark.parametrize(("k", "is_near"), [(0.99, True), (4.0, False)])
def test_an_earlier_march_is_solved_again_as_a_whole_if_its_mesh_will_do(monkeypatch, k, is_near):
    first, x = ldnn_cli.solve(WAVE), np.linspace(0, 60, 500)
    estimates = counted(monkeypatch, loop, "estimate_error")
    again = ldnn_cli.solve(WAVE, parameters={"k": k}, start=first)
    assert first.result.pieces > 1
    assert (len(estimates) == 1) == is_near
    assert np.abs(again(x) - np.cos(k * x)).max() <= min(3 * again.error_estimate, 1e-10)


def test_a_warm_sweep_stays_on_its_branch(ldnn):
    """Without --warm the guess leads to the lower solution at a = 0.2."""
    source = json.dumps({**BRATU, "initial_guess": "8*x*(1 - x)"})
    command = "batch", write("p.yaml", source), "--sweep", "a=3,2,1,0.5,0.2", "--at", "0.5"
    outcome = ldnn(*command, "--warm")
    heights = [float(row["y"]) for row in csv.DictReader(outcome.out.splitlines())]
    assert outcome.status == 0
    assert heights == sorted(heights)
    assert heights[2] == pytest.approx(4.091467246189260, rel=1e-10)
    assert ldnn_cli.solve(write("p.yaml", source), parameters={"a": 0.2})(0.5) < 1 < heights[-1]


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ((), "add --sweep"),
        (("--sweep", "d=1,2", "--jobs", "2"), "drop --jobs"),
        (("--resume", "--out", "o"), "drop --resume"),
    ],
)
def test_a_warm_sweep_needs_a_sweep_and_one_worker(ldnn, flags, said):
    outcome = ldnn("batch", write("p.yaml", "equation: y = 1"), "--warm", *flags)
    assert outcome.status == 2
    assert said in outcome.err


def test_a_loop_leaves_zero_again():
    source = {"parameters": {"T": 2}, "solve_for": "m", "equation": "m = tanh(m/T)"}
    hot = ldnn_cli.solve(source)
    m = ldnn_cli.solve(source, parameters={"T": 0.5}, start=hot).parameters["m"]
    assert (hot.parameters["m"], m) == (0.0, pytest.approx(0.957504024077269))


def test_each_row_of_a_warm_grid_begins_anew(ldnn):
    path = write("p.yaml", "parameters: {k: 2, h: 0, m: 0.9}\nsolve_for: m\nequation: m = tanh(k*m + h)")
    outcome = ldnn("batch", path, "--sweep", "k=2,3", "--sweep", "h=0,-3,-0.1", "--warm")
    assert [np.sign(float(row["m"])) for row in csv.DictReader(outcome.out.splitlines())] == [1, -1, -1] * 2


def test_a_fit_solves_in_full_only_at_its_start_and_its_end(monkeypatch):
    solves = counted(monkeypatch, fit, "solve_once")
    quick = ldnn_cli.solve("growth-fit")
    assert len(solves) == 2
    monkeypatch.setattr(fit, "can_fix_the_mesh", lambda _: False)
    for name, entry in ldnn_cli.solve("growth-fit").fitted.items():
        assert quick.fitted[name] == pytest.approx(entry, rel=1e-7)
    assert len(solves) > 6


def test_a_fit_takes_a_new_mesh_when_its_solution_outgrows_the_old():
    x = np.linspace(0, 1, 60)
    source = {
        "parameters": {"k": 3},
        "equation": "y(x) = 1 - k*int(y(s)^2, s, 0, x)",
        "data": {"x": x, "y": 1 / (1 + 400 * x)},
        "fit": "k",
    }
    solution = ldnn_cli.solve(source)
    assert solution.fitted["k"]["value"] == pytest.approx(400, rel=1e-8)
    assert np.abs(solution(x) - 1 / (1 + 400 * x)).max() < 1e-9

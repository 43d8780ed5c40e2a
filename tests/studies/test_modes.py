import json
import math

import numpy as np
import pytest
from scipy.special import jn_zeros

import ldnn_cli
from tests.catalogue import case

PI2, HELD = math.pi**2, ["y(0) = 0", "y(1) = 0"]
STRING = "-y''(x) = k*y(x)"


def modes(count, equation, conditions=(), **keys):
    source = case(equation, conditions=conditions, solve_for=["k"], **keys)
    return ldnn_cli.solve(source, strict=False, solutions=count)


SPECTRA = {
    "a string": ((STRING, HELD), {}, [PI2, 4 * PI2, 9 * PI2]),
    "the square of a wave number": (("y'' + k^2*y = 0", HELD), {}, [math.pi, 2 * math.pi]),
    "nearest to the start first": ((STRING, HELD), {"parameters": {"k": 150}}, [16 * PI2, 9 * PI2]),
    "falling": (("int(min(x, s)*y(s), s, 0, 1) = k*y(x)",), {}, [4 / PI2, 4 / 9 / PI2]),
    "rising": (("y(x) = k*int(min(x, s)*y(s), s, 0, 1)",), {}, [PI2 / 4, 9 * PI2 / 4]),
    "a singular end": (("y'' + y'/x + k*y = 0", ["y'(0) = 0", "y(1) = 0"]), {}, jn_zeros(0, 2) ** 2),
    "a thin layer": (
        ("-y'' + 2*y = k*y", ["y'(0) = -y(0)", "y(1000) = 0"]),
        {"domain": [0, 1000]},
        [1],
    ),
    "a distant well": (
        ("-y'' - (2*sech(x)^2 + 6*sech(x - 60)^2)*y = k*y", ["y(-inf) = 0", "y(inf) = 0"]),
        {"domain": ["-inf", "inf"], "tolerance": 1e-6},
        [-4],
    ),
    "a kernel that reaches far": (
        ("int((exp(-x - s) + 4*x*s/1e12*exp(-(x + s)/1e4))*y(s), s, 0, inf) = k*y(x)",),
        {"domain": [0, "inf"], "tolerance": 1e-6},
        np.linalg.eigvalsh([[0.5, 2e-6 / 1.0001**2], [2e-6 / 1.0001**2, 1]])[1:],
    ),
    "a peak where the other mode is zero": (
        ("int(((x < 0.5)*(s < 0.5) + 3e3*exp(-9e6*((x - 0.77)^2 + (s - 0.77)^2)))*y(s), s, 0, 1) = k*y(x)",),
        {"tolerance": 1e-6},
        [math.sqrt(math.pi / 2)],
    ),
    "a periodic pole": (
        ("pv(cot((x - s)/2)*y'(s), s, 0, 2*pi)/(2*pi) + y(x) = k*y(x)", "periodic"),
        {"domain": [0, "2*pi"]},
        [1, 2, 2],
    ),
    "the whole line": (
        ("-y'' + x^2*y = k*y", ["y(-inf) = 0", "y(inf) = 0"]),
        {"domain": ["-inf", "inf"], "tolerance": 1e-8},
        [1, 3],
    ),
}


@pytest.mark.parametrize("name", SPECTRA)
def test_none_is_skipped_or_repeated(name):
    problem, keys, wanted = SPECTRA[name]
    found = modes(len(wanted), *problem, **keys)
    assert found.converged
    for mode, value in zip(found.solutions, wanted, strict=True):
        assert abs(mode.parameters["k"] / value - 1) <= max(mode.error_estimate, 1e-15)
        assert mode.largest == pytest.approx(1, abs=1e-8)


def test_a_singular_kernel():
    """The critical slab of half-thickness 1, a benchmark of neutron transport."""
    assert ldnn_cli.solve("critical-slab").parameters["c"] == pytest.approx(1.277101824, abs=2e-9)


def test_a_double_eigenvalue_has_independent_modes():
    found = modes(3, STRING, "periodic")
    assert found.converged
    assert [own.parameters["k"] for own in found.solutions] == pytest.approx([0, 4 * PI2, 4 * PI2], abs=1e-9)
    x = np.linspace(0, 1, 50)
    assert np.linalg.cond([own(x) for own in found.solutions]) < 10
    assert any("eigenvalue of 2 modes" in warning for warning in found.result.warnings)


def test_a_condition_scales_the_modes():
    found = modes(2, STRING, [*HELD, "int(y(s)^2, s, 0, 1) = 1"])
    assert [abs(own(0.25)) for own in found.solutions] == pytest.approx([1, math.sqrt(2)], abs=1e-10)


def test_a_kernel_of_finite_rank_has_few():
    found = modes(4, "int(x*s*y(s), s, 0, 1) = k*y(x)")
    assert [own.parameters["k"] for own in found.solutions] == pytest.approx([1 / 3])
    assert "Only 1 of 4" in found.result.warnings[-1]


def test_a_volterra_operator_has_none():
    assert modes(1, "int(y(s), s, 0, x) = k*y(x)").result.cause == "no-eigenvalue"


def test_all_modes_reach_every_output(ldnn):
    words = ("--solutions", "2", "--at", "1", "-o", "m.csv", "--plot", "m.svg", "--save", "m.ldnn", "--json")
    result = json.loads(ldnn("solve", "karhunen-loeve", *words).out)
    listed = [[own["parameters"]["lambda"], own["values"]["y"][0]] for own in result["solutions"]]
    for (value, _), turn in zip(listed, (lambda w: 1 / w, lambda w: -w), strict=True):
        w = math.sqrt(2 / value - 1)
        assert math.tan(w) == pytest.approx(turn(w), rel=1e-9)
    assert result["error_estimate"] == max(own["error_estimate"] for own in result["solutions"])
    assert np.loadtxt("m.csv", delimiter=",", skiprows=1)[:, [1, 3]].tolist() == listed
    assert json.loads(ldnn("eval", "m.ldnn", "--at", "1", "--json").out)["solutions"] == result["solutions"]
    assert "solution 2" in ldnn("eval", "m.ldnn").out
    ldnn("batch", "karhunen-loeve", "--solutions", "2", "--at", "1", "-o", "all.csv", "--jobs", "1")
    assert np.genfromtxt("all.csv", delimiter=",", names=True)["lambda"].tolist() == [
        own[0] for own in listed
    ]


def test_a_real_operator_with_complex_eigenvalues():
    found = modes(2, "int(sin(x - s)*y(s), s, 0, 2*pi) = k*y(x)", domain=[0, "2*pi"])
    assert [own.parameters["k"] for own in found.solutions] == pytest.approx([1j * math.pi, -1j * math.pi])
    assert [own(1.0) for own in found.solutions] == pytest.approx(np.exp([-1j, 1j]))


def test_a_leaky_end_and_a_complex_scaling():
    found = modes(1, "y'' + k^2*y = 0", ["y(0) = 0", "y'(1) = 0.5i*k*y(1)", "y'(0) = 1"])
    k = math.pi / 2 - 1j * math.atanh(0.5)
    assert abs(found.parameters["k"] / k - 1) <= found.error_estimate <= 1e-10
    assert found(0.5) == pytest.approx(np.sin(k / 2) / k, rel=1e-10)


def test_a_double_complex_eigenvalue():
    found = modes(3, "-i*y''(x) = k*y", "periodic")
    assert [own.parameters["k"] for own in found.solutions] == pytest.approx(
        [0, 4j * PI2, 4j * PI2], abs=1e-9
    )
    assert np.linalg.cond([own(np.linspace(0, 1, 50)) for own in found.solutions]) < 10


def rectangle(length, start):
    return {
        "domain": {"x": [0, length], "y": [0, 1]},
        "solve_for": ["k"],
        "parameters": {"k": start},
        "equation": "-u_xx - u_yy = k*u",
        "conditions": [f"u(0, y) = u({length}, y) = 0", "u(x, 0) = u(x, 1) = 0"],
    }


def test_a_nearer_mode_that_is_too_fine_is_not_passed_over():
    """It has 19 half-waves, at 45.499. The nearest that the mesh holds is at 45.795."""
    assert ldnn_cli.solve(rectangle(10, 45.5), strict=False).result.cause == "no-eigenvalue"


def test_a_double_eigenvalue_whose_first_network_is_coarse():
    found = ldnn_cli.solve(rectangle(1, 257), tolerance=1e-6)
    assert found.parameters["k"] == pytest.approx(26 * PI2, rel=1e-6)


def test_a_ground_state_that_oscillates_fast():
    found = modes(1, "-y'' + 60i*y' + 901*y = k*y", "periodic", domain=[0, "2*pi"], tolerance=1e-8)
    assert found.converged
    assert found.parameters["k"] == pytest.approx(1, abs=1e-8)


def test_modes_that_no_finer_spectrum_has_confirmed_are_no_success(monkeypatch):
    monkeypatch.setattr("ldnn_cli.studies.eigenproblems.modes._MOST_SPECTRA", 1)
    source = case("-y'' = k*y", conditions=["y(0) = y(1) = 0"], solve_for=["k"])
    solution = ldnn_cli.solve(source, solutions=3, strict=False)
    assert (solution.status, solution.result.cause) == ("inaccurate", "unresolved")
    assert "may have been skipped" in solution.message
    assert solution.parameters["k"] == pytest.approx(np.pi**2, rel=1e-10)


def test_a_place_in_the_order_that_is_not_confirmed_is_no_success(monkeypatch):
    monkeypatch.setattr("ldnn_cli.studies.eigenproblems.modes.LARGEST", 12)
    monkeypatch.setattr("ldnn_cli.studies.eigenproblems.modes._FEWEST_TERMS", {1: 20})
    found = modes(1, STRING, HELD)
    assert (found.status, found.result.cause) == ("inaccurate", "size")
    assert "may have been skipped" in found.message
    assert found.parameters["k"] == pytest.approx(PI2)

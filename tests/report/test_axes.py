"""The scales of a figure's axes, phase portraits, and the echo of named formulas."""

import numpy as np
import pytest

import ldnn_cli
from tests.conftest import write


@pytest.mark.parametrize(
    ("domain", "formula", "scales"),
    [
        ([0, 1], "exp(x)", ("linear", "linear")),
        ([0, 15], "exp(x)", ("linear", "log")),
        ([0, 15], "exp(-x)", ("linear", "log")),
        ([0, 15], "exp(x)*sin(x)", ("linear", "linear")),
        ([0, 1], "x^2", ("linear", "linear")),
        ([-10, 10], "exp(-x^2)", ("linear", "linear")),
        ([1e-3, 1e3], "1/(1 + x)^2", ("log", "log")),
        ([1e-3, 1e3], "1 + 1/(1 + x)", ("log", "linear")),
        ([1e-3, 10], "sin(x)", ("linear", "linear")),
    ],
)
def test_scales_follow_the_solution(domain, formula, scales):
    (axes,) = ldnn_cli.solve({"domain": domain, "equation": f"y(x) = {formula}"}).plot(panels="solution").axes
    assert (axes.get_xscale(), axes.get_yscale()) == scales


def test_scales_can_be_chosen():
    solution = ldnn_cli.solve({"domain": [0, 15], "equation": "y(x) = exp(x)", "exact": "exp(x)"})
    axes = solution.plot(xscale="log", yscale="linear").axes[0]
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "linear") and axes.lines[0].get_xdata().min() > 0


def test_a_phase_portrait(ldnn):
    source = {
        "domain": [0, 7],
        "equation": "y'' = -y",
        "conditions": ["y(0) = 1", "y'(0) = 0"],
        "outputs": {"v": "y'"},
    }
    axes = ldnn_cli.solve(source).plot(phase=("y", "v"), panels="solution").axes[1]
    assert np.hypot(*axes.lines[0].get_data()) == pytest.approx(1) and (
        axes.get_xlabel(),
        axes.get_ylabel(),
    ) == ("y", "v")
    for words, message in (
        (["--phase", "y,z", "--plot", "a.png"], "name two of y"),
        (["--yscale", "log"], "add --plot"),
        (["--yscale", "ln", "--plot", "a.png"], "no scale"),
    ):
        done = ldnn("solve", "exp2", *words)
        assert done.status == 2 and message in done.err


def test_the_echo_keeps_named_formulas(ldnn):
    write(
        "a.yaml",
        "functions:\n  K(x, s): exp(s - x)\n  f: 3x^2\nequation: y(x) = f'(x) + int(K(x, s)*y(s), s, 0, x)\n",
    )
    out = ldnn("check", "a.yaml").out
    for line in ("y(x) = f'(x) + int(K(x, s)*y(s), s, 0, x)", "K(x, s) = exp(s - x)", "f(x) = 3*x**2"):
        assert line in out


def test_a_band_that_reaches_zero_still_holds_its_curve():
    source = {
        "domain": [0, 100],
        "parameters": {"a": 100, "k": 0.1},
        "equation": "N(t) = a - k*int(N(s), s, 0, t)",
    }
    data = {"t": range(1, 9), "N": [81, 68, 54, 45, 38, 29, 25, 21]}
    fit = ldnn_cli.solve({**source, "fit": ["a", "k"], "likelihood": "poisson", "data": data})
    axes = fit.plot().axes[0]
    (band,) = axes.collections[0].get_paths()
    assert (
        axes.get_yscale() == "log"
        and band.vertices[:, 1].min() > 0
        and band.contains_point((60, float(fit(60))))
    )


def test_output_columns_in_two_variables():
    source = {
        "domain": {"x": [0, 1], "t": [0, 1]},
        "equation": "u(x, t) = x*t",
        "outputs": {"mass": "int(u(x, t), x, 0, 1)", "flux": "-u_x"},
    }
    panels = {axes.get_title(): axes for axes in ldnn_cli.solve(source).plot(panels="solution").axes}
    t, mass = panels["mass"].lines[0].get_data()
    assert mass == pytest.approx(t / 2) and panels["flux"].collections

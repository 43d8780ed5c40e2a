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

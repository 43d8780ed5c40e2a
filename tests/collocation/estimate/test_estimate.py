from fractions import Fraction

import numpy as np
import pytest

import ldnn_cli
from benchmarks.hostile import FAMILIES
from benchmarks.reliability import trial
from ldnn_cli.collocation.adaptivity.hp_refinement import Subdivider
from tests.catalogue import case


@pytest.mark.parametrize("seed", range(len(FAMILIES)))  # one of each; `make reliability` has fifty
def test_manufactured_problems(seed, monkeypatch):
    # A slow machine would use up the benchmark's short limit, and a run that gives up claims nothing.
    monkeypatch.setattr("benchmarks.reliability.SECONDS", 300)
    outcome = trial(seed)
    wanted = ("converged", None) if outcome.solvable else ("failed", "singular")
    assert (outcome.status, outcome.cause) == wanted
    assert not outcome.false_claim


def test_errors_fall_geometrically_with_the_width():
    source = case("y(x) = 1 - int(y(s)**2, s, 0, x)", "1/(1 + x)")
    runs = [
        ldnn_cli.solve(source, strict=False, adapt=False, layers=[1, width, 8, 1]) for width in (4, 8, 12)
    ]
    errors = np.array([run.result.relative_error for run in runs])
    # The pole at -1 gives the rate 3 + sqrt(8) for each degree.
    np.testing.assert_allclose((errors[:-1] / errors[1:]) ** 0.25, 3 + np.sqrt(8), rtol=0.15)
    assert all(
        run.status == "inaccurate" and 1 < run.error_estimate / run.result.relative_error < 5 for run in runs
    )


def test_the_estimate_counts_the_rounding_of_a_moved_argument():
    source = case(["u(x) = exp(-((x - 0.77)/3e-5)**2)", "v(x) = u(x/2.81)"], domain=(0, 2.5), tolerance=1e-6)
    solution, points = ldnn_cli.solve(source), 0.77 * 2.81 + np.linspace(-2e-4, 2e-4, 41)
    wanted = [
        np.exp(-(float((Fraction(x) / Fraction(2.81) - Fraction(0.77)) / Fraction(3e-5)) ** 2))
        for x in points
    ]
    assert np.abs(solution(points)[:, 1] - wanted).max() < solution.error_estimate


@pytest.mark.parametrize(("level", "tolerance"), [(0.4902, 1e-6), (0.999999, 1e-8)])
def test_the_estimate_counts_where_a_switch_is_really_thrown(level, tolerance):
    """The second level is barely reached, which magnifies every error in the place of the switch."""
    crossed = f"where(x < asin({level}), 0, min(x, pi - asin({level})) - asin({level}))"
    exact, conditions = {"u": "sin(x)", "v": crossed}, ["u(0) = 0", "v(0) = 0"]
    solution = ldnn_cli.solve(
        case(["u' = cos(x)", f"v' = where(u > {level}, 1, 0)"], exact, (0, 3), conditions, tolerance),
        strict=False,
    )
    assert solution.result.relative_error <= max(2 * solution.error_estimate, 1e-14) < 1e-6


FAR_KERNELS = {
    "it amplifies far out": (
        "y(x) = exp(-x) + 0.999999*int(4*x*s/1e18*exp(-(x + s)/1e6)*y(s), s, 0, inf)",
        "exp(-x) + 0.999999*4*x/1e18*exp(-x/1e6)/(1 + 1e-6)^2/1e-6",
    ),
    "it only fades": (
        "y(x) = exp(-x) + 1.9999*int(exp(-(x + s)/1e12)/1e12*y(s), s, 0, inf)",
        "exp(-x) + 1.9999e-12/(1 - 1.9999/2)*exp(-x/1e12)",
    ),
    "it gathers a faint tail": (
        "y(x) = exp(-x) + 1e-21*x*exp(-x/1e9) + exp(-x)*int(exp(-s/1e9)*y(s), s, 0, inf)/2",
        "exp(-x)*(1 + 1.25e-4)/(1 - 0.5/(1 + 1e-9)) + 1e-21*x*exp(-x/1e9)",
    ),
    "it has a tall peak": (
        "y(x) = exp(-x) + 1e-12*exp(-x/1e3) + exp(-x)*int(1e8*exp(-(s - 300)^2)*y(s), s, 0, inf)",
        "exp(-x)*(1 + 1e-4*sqrt(pi)*exp(-0.3 + 0.25e-6)) + 1e-12*exp(-x/1e3)",
    ),
}


@pytest.mark.parametrize("name", FAR_KERNELS)
def test_the_pieces_reach_past_a_strong_kernel(name):
    solution = ldnn_cli.solve(case(*FAR_KERNELS[name], (0, "inf"), tolerance=1e-8))
    points = np.append(0, np.geomspace(1e-2, 1e14, 60))
    assert np.abs(solution(points) - solution.exact(points[:, None])[:, 0]).max() < 1e-8


def test_a_mode_that_is_trapped_far_out_makes_the_operator_singular():
    equation = "y(x) = exp(-x) + int(4*x*s/1e18*exp(-(x + s)/1e6)*y(s), s, 0, inf)"
    assert ldnn_cli.solve(case(equation, domain=(0, "inf")), strict=False).result.cause == "singular"


def test_a_strong_kernel_far_out_is_seen_in_two_variables(monkeypatch):
    reaches = []
    monkeypatch.setattr(
        Subdivider, "extended", lambda self, axis, beyond, _: reaches.append(beyond.reaches[1])
    )
    equation = "u(x, t) = exp(-3*x) + int(4*x*s/1e18*exp(-(x + s)/1e6)*u(s, t), s, 0, inf)"
    source = {"domain": {"x": [0, "inf"], "t": [0, 1]}, "equation": equation}
    solution = ldnn_cli.solve(source, strict=False, tolerance=1e-3)
    # The patch keeps the pieces from reaching the kernel, which bounds the work.
    assert (solution.status, solution.result.cause) == ("failed", "unsettled")
    assert reaches[0] > 1e6


def test_a_delay_carries_the_solution_beyond_where_it_has_settled():
    source = case(["u' = -u", "v' = -v + u(x - 200)"], None, (0, "inf"), ["u(0) = 1", "v(0) = 1"], history=0)
    assert ldnn_cli.solve(source)(201.0)[1] == pytest.approx(np.exp(-1), rel=1e-10)


@pytest.mark.parametrize("factor", ["1.003", "2*x/(1e6 + x)"])
def test_a_slow_or_distant_free_mode_is_found(factor):
    source = case(f"y(x) = exp(-2*x) + {factor}*int(exp(x - s)*y(s), s, x, inf)", domain=(0, "inf"))
    assert ldnn_cli.solve(source, strict=False, tolerance=1e-6).result.cause == "singular"


@pytest.mark.parametrize(
    "source",
    [
        case("y(x) = 1/x^2 + int(y(s)*x/s^2, s, x, inf)/2", "1.2/x^2", (1, "inf")),
        case(
            "1.25*y'(x) = y(x) - int(y(s)*exp(s - x), s, 0, x) - exp(-x)",
            "0.8*exp(-x/5)",
            (0, "inf"),
            ["y(inf) = 0"],
        ),
    ],
    ids=["Mellin", "ruin"],
)
def test_overflow_and_rounding_far_out_raise_no_alarm(source):
    assert ldnn_cli.solve(source).result.relative_error < 1e-10
